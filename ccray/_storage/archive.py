"""JSON with arrays in it, in one .npz file: an outline, and the bytes of all the arrays in the outline's order.

The zip format's checksums catch damage.
"""

import json
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from ccray._numerics.types import Array, Json

_ARRAY = "__array__"


def write(file: IO[bytes], content: Json) -> None:
    arrays: list[Array] = []

    def outline(array: Array) -> Json:
        arrays.append(array)
        return {_ARRAY: [np.lib.format.dtype_to_descr(array.dtype), array.shape]}

    text = json.dumps(content, default=outline).encode()
    with zipfile.ZipFile(file, "w") as archive:
        _write_bytes(archive, "outline.npy", len(text), [text])
        _write_bytes(archive, "arrays.npy", sum(array.nbytes for array in arrays), (a.tobytes() for a in arrays))


def _write_bytes(archive: zipfile.ZipFile, name: str, size: int, pieces: Iterable[bytes]) -> None:
    with archive.open(name, "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "|u1", "fortran_order": False, "shape": (size,)})
        for piece in pieces:
            member.write(piece)


def read(path: Path) -> Json:
    with zipfile.ZipFile(path) as archive, archive.open("arrays.npy") as stream:
        np.lib.format.read_magic(stream)
        np.lib.format.read_array_header_1_0(stream)

        def restore(entry: Json) -> Any:
            if _ARRAY not in entry:
                return entry
            described, shape = entry[_ARRAY]
            kind = np.dtype(described if isinstance(described, str) else list(map(tuple, described)))
            return np.frombuffer(stream.read(kind.itemsize * math.prod(shape)), kind).reshape(shape).copy()

        with archive.open("outline.npy") as member:
            text = np.lib.format.read_array(member, allow_pickle=False).tobytes()
        content = json.loads(text, object_hook=restore)
        stream.read()  # the checksum is verified at the end of the stream
        return content
