"""Brings the user's own modules to actors, on this machine or another."""

import os
import secrets
import shutil
import socket
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

_MOST_BYTES = 20_000_000


class File(NamedTuple):
    root: str
    content: bytes


class Code(NamedTuple):
    host: str
    folder: str
    roots: list[str]  # the driver's import path, without installed packages
    files: dict[str, File]  # the Python files in those roots, by relative path
    prefix: str  # of the folders that they are written to

    def install(self) -> None:
        """Makes the modules importable here. A real folder comes before a copy, since it has data and compiled
        extensions too: the driver's, if this machine shares it, or a `working_dir` that Ray has brought."""
        brought = [entry for entry in sys.path if "runtime_resources" in entry and "site-packages" not in entry]
        if os.path.isdir(self.folder) and (socket.gethostname() == self.host or not brought):
            os.chdir(self.folder)
        shared = [root for root in self.roots if self._is_shared(root)]
        inner = [str(Path(entry, root)) for entry in brought for root in self._roots_inside_folder()]
        copies = []
        if missing := {name: file for name, file in self.files.items() if file.root not in shared}:
            copies.append(tempfile.mkdtemp(prefix=self.prefix))
            for name, file in missing.items():
                path = Path(copies[0], name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(file.content)
        sys.path[:0] = [*shared, *filter(os.path.isdir, inner), *brought, *copies]

    def _is_shared(self, root: str) -> bool:
        """Another machine may have a folder of that name with other contents."""
        if not os.path.isdir(root) or socket.gethostname() == self.host:
            return os.path.isdir(root)
        try:
            return all(
                Path(root, name).read_bytes() == file.content for name, file in self.files.items() if file.root == root
            )
        except OSError:
            return False

    def _roots_inside_folder(self) -> list[Path]:
        return [Path(root).relative_to(self.folder) for root in self.roots if Path(root).is_relative_to(self.folder)]


def remove_folders(prefixes: list[str]) -> None:
    """Those that a run's workers have made on this machine."""
    for prefix in prefixes:
        for folder in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            shutil.rmtree(folder, ignore_errors=True)


def gather() -> Code:
    """Takes the modules that are loaded, and then their siblings, which a function may import later."""
    installed = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    roots = [
        root
        for root in dict.fromkeys(Path(entry).resolve() for entry in sys.path)
        if root.is_dir() and "site-packages" not in root.parts and not any(map(root.is_relative_to, installed))
    ]
    loaded: dict[str, Path] = {}
    siblings: dict[str, Path] = {}
    tops = {name.partition(".")[0] for name in sys.modules} - {"ccray", "__main__"}
    ours = Path(__file__).resolve().parents[3]
    for root in reversed(roots):
        for path in sorted(root.glob("*.py")):
            (loaded if path.stem in tops else siblings)[path.name] = path
        for folder in sorted(root.glob("*/")):
            wanted = folder.name in tops or (root != ours and os.path.isfile(folder / "__init__.py"))
            if wanted and folder.name != "ccray":
                found = {str(path.relative_to(root)): path for path in sorted(folder.rglob("*.py"))}
                (loaded if folder.name in tops else siblings).update(found)
    files, room = {}, _MOST_BYTES
    for name, path in (loaded | siblings).items():
        if os.access(path, os.R_OK) and path.is_file() and path.stat().st_size <= room:
            files[name] = File(str(path.parents[len(Path(name).parts) - 1]), path.read_bytes())
            room -= len(files[name].content)
    return Code(socket.gethostname(), os.getcwd(), list(map(str, roots)), files, f"ccray-code-{secrets.token_hex(6)}-")
