"""What user code has returned in a turn, so that a turn which was cut short can be replayed without calling it."""

import numpy as np
from scipy import sparse

from ccray._numerics.types import Array

_MOST_NUMBERS = 2_000_000  # per turn, which keeps a checkpoint small
_FAILED, _DENSE, _SPARSE = range(3)


class Journal:
    """A row per evaluation. A matrix of derivatives is packed into rows of the same width, between those."""

    def __init__(self, parts: list[Array], replay: Array | None, width: int) -> None:
        self.parts, self._replay, self._width = parts, np.zeros((0, width)) if replay is None else replay, width
        self._length = 0
        self._shift = 0  # from a number of evaluations to its row

    def replayed(self, spent: int, count: int) -> Array:
        return self._replay[spent + self._shift :][:count]

    def write(self, spent: int, chunk: Array) -> None:
        """Appends what is new of the rows that follow `spent` evaluations, until the journal is full."""
        written = self._length - spent - self._shift
        if 0 <= written < len(chunk) and self._length * self._width < _MOST_NUMBERS:
            self.parts.append(chunk[written:].copy())
            self._length += len(chunk) - written

    def replayed_numbers(self, spent: int) -> Array | None:
        numbers = self._replay[spent + self._shift :].ravel()
        return numbers[1 : 1 + int(numbers[0])] if numbers.size else None

    def write_numbers(self, spent: int, numbers: Array, evals: int) -> None:
        """`evals` is how many evaluations they count as."""
        rows = np.zeros((numbers.size // self._width + 1, self._width))
        rows.ravel()[: 1 + numbers.size] = np.append(numbers.size, numbers)
        self.write(spent, rows)
        self._shift += len(rows) - evals


def packed(matrix: Array | None) -> Array:
    if matrix is None:
        return np.array([_FAILED], float)
    if not sparse.issparse(matrix):
        return np.append(_DENSE, matrix)
    rows = sparse.csr_array(matrix)
    return np.concatenate([[_SPARSE], rows.indptr, rows.indices, rows.data])


def unpacked(numbers: Array, shape: tuple[int, int]) -> Array | None:
    if numbers[0] != _SPARSE:
        return numbers[1:].reshape(shape).copy() if numbers[0] == _DENSE else None
    starts, entries = np.split(numbers[1:], [shape[0] + 1])
    columns, values = np.split(entries, 2)
    return sparse.csr_array((values.copy(), columns.astype(int), starts.astype(int)), shape)
