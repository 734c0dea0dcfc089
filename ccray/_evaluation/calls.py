"""The gate as a compiled kernel sees it: a few integers, among them the address of its entry point."""

from typing import NamedTuple

from ccray._model.accuracy import Error
from ccray._numerics.jit import inline
from ccray._numerics.native import address_of, call
from ccray._numerics.types import Array

ENTRY, DATA, SPENT, ALLOWANCE, LIMIT, RECALLED, ASKED = range(7)
HANDLE_SIZE = 7
MOST_ASKED = 1000  # times in a row that a subsolver may ask whether to go on, without proposing a point
MOST_RECALLED = 3  # times the allowance: a subsolver that keeps proposing known points has nothing new to try


class Box(NamedTuple):
    """A group's part of the `Space`."""

    lower: Array
    upper: Array
    scale: Array
    grain: Array  # 1 for an integer, and 0 for a real


@inline
def error_at(error: Error, value: float) -> float:
    """`Error.at`, for kernels."""
    return max(error.absolute, error.relative * abs(value))


def still_open(handle: Array) -> bool:
    """Every subsolver's loop asks this, so one that has stopped evaluating is ended here and cannot hang the run."""
    handle[ASKED] += 1
    within = handle[SPENT] < handle[ALLOWANCE] and handle[SPENT] < handle[LIMIT]
    return within and handle[RECALLED] < MOST_RECALLED * handle[ALLOWANCE] and handle[ASKED] <= MOST_ASKED


is_open = inline(still_open)


@inline
def evaluate(handle: Array, points: Array, merits: Array) -> None:
    """Fills `merits` from the first `merits.size` rows of the contiguous array `points`."""
    call(handle[ENTRY], (handle[DATA], merits.size, address_of(points), 0, 0, address_of(merits), 0))


@inline
def probe(handle: Array, base: Array, coordinates: Array, positions: Array, merits: Array) -> None:
    """Merit i is that of `base` with variable `coordinates[i]` at `positions[i]`. A probe costs O(1)."""
    moves = address_of(coordinates), address_of(positions)
    call(handle[ENTRY], (handle[DATA], merits.size, address_of(base), moves[0], moves[1], address_of(merits), 0))


@inline
def measure(handle: Array, points: Array, merits: Array, outputs: Array) -> None:
    """Like `evaluate`, and also fills the rows of `outputs` with the objective and the constraint values."""
    call(handle[ENTRY], (handle[DATA], merits.size, address_of(points), 0, 0, address_of(merits), address_of(outputs)))
