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
    mode: int = 0
    modified: int = 0  # in nanoseconds: `make` and many simulators decide by it what to compute again
    content: bytes | None = None  # None for a folder or a link
    link: str | None = None  # its target


class Workdir(NamedTuple):
    """The folder as it was when the run began."""

    entries: list[Entry]
    prefix: str  # of the copies' names
    source: str

    def copy(self) -> Path:
        """It lies in the temporary folder, and the caller removes it."""
        folder = Path(tempfile.mkdtemp(prefix=self.prefix))
        for entry in self.entries:
            path = folder / entry.name
            if entry.link is not None:
                path.symlink_to(entry.link)
            elif entry.content is None:
                path.mkdir()
            else:
                path.write_bytes(entry.content)
                path.chmod(entry.mode | 0o600)
        for entry in self.entries:  # afterwards, since filling a folder changes its time
            if entry.link is None:
                os.utime(folder / entry.name, ns=(entry.modified, entry.modified))
        return folder


def read_workdir(folder: Path, output: Path | None) -> Workdir:
    """Links that lead out of it are followed, so no copy can write to their files. The run's `output` is left out."""
    if not folder.is_dir():
        raise InputError(f"workdir must be a folder, but there is none at {folder}.")
    if output and output.resolve() == folder.resolve():
        raise InputError(
            f"output and workdir are both {folder}, and a workdir is never written. Choose another output."
        )
    try:
        paths, size = [], 0
        for path, link in _walk(folder, folder.resolve(), {output.resolve()} if output else set()):
            paths.append((path, link))
            size += 0 if link else path.stat().st_size
            if size > MOST_BYTES or len(paths) > MOST_FILES:
                raise InputError(
                    f"workdir {folder} holds more than {MOST_BYTES // 10**6} MB or {MOST_FILES:,} files. Each worker "
                    "gets a copy. Move out what the model only reads, and give it by an absolute path."
                )
        entries = [_entry(path, link, folder) for path, link in paths]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename} in workdir: {error.strerror}.") from None
    return Workdir(entries, f"ccray-work-{secrets.token_hex(6)}-", str(folder))


def _entry(path: Path, link: Path | None, folder: Path) -> Entry:
    name = path.relative_to(folder)
    if link is not None:
        return Entry(str(name), link=str(link) if link.is_absolute() else os.path.relpath(link, name.parent))
    found = path.stat()
    return Entry(str(name), found.st_mode & 0o777, found.st_mtime_ns, None if path.is_dir() else path.read_bytes())


def _walk(folder: Path, root: Path, skipped: set[Path]) -> Iterator[tuple[Path, Path | None]]:
    """Each path, and for a link that stays one its target: relative to `root` if inside it, and otherwise absolute."""
    skipped = skipped | {folder.resolve()}  # a link may lead back to a parent
    for path in folder.iterdir():
        target = Path(os.path.realpath(path))
        if path.is_symlink() and target.is_relative_to(root):
            yield path, target.relative_to(root)
        elif not path.exists():
            yield path, target
        elif path.is_file():
            yield path, None
        elif path.is_dir() and target not in skipped:
            yield path, None
            yield from _walk(path, root, skipped)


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
