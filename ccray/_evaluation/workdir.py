"""Private copies of the folder in which a model reads and writes its files."""

import contextlib
import os
import secrets
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ccray._model.errors import InputError

MOST_BYTES, MOST_FILES = 500_000_000, 20_000  # the folder is held in memory, and copied for each worker
_in_use = threading.RLock()  # a process has one working folder, so overlapping runs take it in turns


class Entry(NamedTuple):
    name: str  # relative
    mode: int
    content: bytes | None  # None for a folder


class Workdir(NamedTuple):
    """The folder as it was when the run began."""

    entries: list[Entry]
    prefix: str  # of the copies' names
    source: str

    def copy(self) -> Path:
        """It lies in the temporary folder, and the caller removes it."""
        folder = Path(tempfile.mkdtemp(prefix=self.prefix))
        for name, mode, content in self.entries:
            if content is None:
                (folder / name).mkdir()
            else:
                (folder / name).write_bytes(content)
                (folder / name).chmod(mode | 0o600)
        return folder


def read_workdir(folder: Path, output: Path | None) -> Workdir:
    """Links are followed, so that no copy can write through one. The run's own `output` is left out."""
    if not folder.is_dir():
        raise InputError(f"workdir must be a folder, but there is none at {folder}.")
    if output and output.resolve() == folder.resolve():
        raise InputError(
            f"output and workdir are both {folder}, and a workdir is never written. Choose another output."
        )
    try:
        paths, size = [], 0
        for path in _walk(folder, {output.resolve()} if output else set()):
            paths.append(path)
            size += path.stat().st_size
            if size > MOST_BYTES or len(paths) > MOST_FILES:
                raise InputError(
                    f"workdir {folder} holds more than {MOST_BYTES // 10**6} MB or {MOST_FILES:,} files. Each worker "
                    "gets a copy. Move out what the model only reads, and give it by an absolute path."
                )
        entries = [
            Entry(
                str(path.relative_to(folder)), path.stat().st_mode & 0o777, None if path.is_dir() else path.read_bytes()
            )
            for path in paths
        ]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename} in workdir: {error.strerror}.") from None
    return Workdir(entries, f"ccray-work-{secrets.token_hex(6)}-", str(folder))


def _walk(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    skipped = skipped | {folder.resolve()}  # a link may lead back to a parent
    for path in folder.iterdir():
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in skipped:
            yield path
            yield from _walk(path, skipped)


@contextlib.contextmanager
def _entered(folder: Path) -> Iterator[None]:
    with _in_use, contextlib.chdir(folder):
        yield


def inside(folder: Path | None) -> contextlib.AbstractContextManager[None]:
    return _entered(folder) if folder else contextlib.nullcontext()


@contextlib.contextmanager
def same_folder_after() -> Iterator[None]:
    """A model may change the working folder."""
    with _in_use:
        before = os.getcwd() if os.path.isdir(os.curdir) and os.stat(os.curdir).st_nlink else None
    try:
        yield
    finally:
        with _in_use, contextlib.suppress(OSError):
            if before:
                os.chdir(before)
