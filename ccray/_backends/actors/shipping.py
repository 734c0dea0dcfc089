"""Brings the user's own modules to actors, on this machine or another."""

import os
import socket
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

_MOST_BYTES = 20_000_000


class Code(NamedTuple):
    host: str
    folder: str
    roots: list[str]  # the driver's import path, without installed packages
    files: dict[str, bytes]  # the Python files in those roots, by relative path

    def install(self) -> tempfile.TemporaryDirectory[str] | None:
        """Makes the modules importable here. The caller keeps the folder that this may return."""
        if socket.gethostname() == self.host and all(map(os.path.isdir, [self.folder, *self.roots])):
            os.chdir(self.folder)
            sys.path[:0] = self.roots
            return None
        folder = tempfile.TemporaryDirectory(prefix="ccray-code-")
        for name, text in self.files.items():
            path = Path(folder.name, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text)
        sys.path.insert(0, folder.name)
        return folder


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
            files[name] = path.read_bytes()
            room -= len(files[name])
    return Code(socket.gethostname(), os.getcwd(), list(map(str, roots)), files)
