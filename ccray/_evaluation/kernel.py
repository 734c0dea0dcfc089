"""The compiled half of the gate: it counts, clips, computes what is compiled, and ranks.

It holds the last point evaluated, `x`, with the value of every *unit*: a term of the objective or a row of
a linear constraint. A move marks the units that read the moved variables, and only those are computed again.
What must be computed in Python is staged in chunks and handed to one callback.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np

from ccray._evaluation import memo, ranking
from ccray._evaluation.calls import ALLOWANCE, ASKED, DATA, ENTRY, LIMIT, RECALLED, SPENT
from ccray._model.space import Pins, from_logarithm
from ccray._numerics.jit import c_function, helper, inline, lean_kernel
from ccray._numerics.native import address_of, call, integers_at, loader, reals_at
from ccray._numerics.types import Array
from ccray._numerics.vectors import clip, copy, differences, fill

# Requests to the Python callback, other than a positive number of staged points.
POLL, FAILED, FULL = 0, -1, -2
# Rows of `keys`, `parts` and `kept`: the turn's best point by merit, and by feasibility then objective.
LEADER, BEST = 0, 1

_STATUS_FIELDS = np.dtype(
    [
        *((name, np.int64) for name in ("size", "terms", "dirty", "touched", "nans", "traced", "batches", "depth")),
        *((name, np.int64) for name in ("callback", "poll_in", "staged", "term_adapter", "term_data")),
        ("compiled", np.bool_),  # whether units and `calls` are computed here
        ("augmented", np.bool_),  # whether the merit is the augmented Lagrangian
        ("explain", np.bool_),  # whether Python wants to hear of the next exception in compiled code
        ("bulk", np.float64),  # the share of a group that, once moved, marks all of its units without a search
        ("decodes", np.bool_),  # whether some variables are integers or logarithms
        ("recalls", np.bool_),  # whether known points are taken from the memo
        ("hash", np.int64),  # of x
        ("target", np.float64),
        ("sign", np.float64),  # of a compiled objective: -1 to maximise it
        # Marks of failure: outputs from `huge` up may be one, and `marker` and those from `ceiling` up are.
        *((name, np.float64) for name in ("huge", "marker", "ceiling", "peak")),
        *(
            (name, np.float64) for name in ("near_value", "near_violation")
        ),  # of the best point that is barely infeasible
        ("peaks", np.int64),  # how often the highest of the others, `peak`, has come
    ],
    align=True,
)
STATUS = np.dtype((np.record, _STATUS_FIELDS))


class Memory(NamedTuple):
    status: Array
    handle: Array
    x: Array
    spare: Array  # the copy of x that a user's compiled function may overwrite
    # The group whose turn it is, in the first `status.size` entries.
    indices: Array
    lower: Array
    upper: Array
    part: Array  # as the search has it
    grain: Array
    touched: Array  # the units that read any of its variables
    # Decoding, and the memo.
    is_log: Array
    pins: Pins
    table: memo.Table
    rows: Array  # per point of a chunk: its row of the table, or -1; and whether it was known
    # Units.
    reader_starts: Array
    readers: Array
    is_dirty: Array
    dirty: Array
    tree: Array  # term k is leaf k of a binary heap of sums
    row_starts: Array
    row_variables: Array
    row_weights: Array
    row_columns: Array
    calls: Array  # per compiled function: adapter, data, first column, whether it gets a copy of x
    current: Array  # the outputs at x
    # Chunks.
    staging: Array
    outputs: Array
    # Ranking.
    limits: Array
    keys: Array
    parts: Array
    kept: Array
    trace: Array  # per improvement of the best point: evaluations spent, violation, objective


_INTEGERS, _REALS, _TABLE = numba.int64[::1], numba.float64[::1], numba.float64[:, ::1]
_KINDS = {
    "status": numba.from_dtype(STATUS)[::1],
    **dict.fromkeys(("calls", "rows"), numba.int64[:, ::1]),
    "pins": numba.types.NamedUniTuple(_TABLE, 2, Pins),
    "table": numba.types.NamedTuple([_INTEGERS, _INTEGERS, _TABLE, _INTEGERS], memo.Table),
    **dict.fromkeys(("x", "spare", "lower", "upper", "part", "grain", "tree", "row_weights", "current"), _REALS),
    **dict.fromkeys(("staging", "outputs", "limits", "keys", "parts", "kept", "trace"), _TABLE),
}
_load = loader(numba.types.NamedTuple([_KINDS.get(name, _INTEGERS) for name in Memory._fields], Memory))


@inline
def _mark(m: Memory, unit: int) -> None:
    if not m.is_dirty[unit]:
        m.is_dirty[unit] = 1
        m.dirty[m.status[0].dirty] = unit
        m.status[0].dirty += 1


@inline
def _mark_readers(m: Memory, variable: int) -> None:
    for entry in range(m.reader_starts[variable], m.reader_starts[variable + 1]):
        _mark(m, m.readers[entry])


@inline
def _allowed(m: Memory, j: int, position: float) -> float:
    position = clip(position, m.lower[j], m.upper[j])
    return np.floor(position + 0.5) if m.grain[j] else position


@inline
def _set(m: Memory, variable: int, value: float) -> None:
    if m.status[0].recalls:
        m.status[0].hash += memo.share(variable, value) - memo.share(variable, m.x[variable])
    m.x[variable] = value
    _mark_readers(m, variable)


@inline
def _move_one(m: Memory, j: int, position: float) -> None:
    position, variable = _allowed(m, j, position), m.indices[j]
    if position != m.part[j]:
        m.part[j] = position
        _set(m, variable, from_logarithm(position, m.pins, variable) if m.is_log[variable] else position)


@inline
def _move_all(m: Memory, point: Array) -> None:
    part, x, indices, lower, upper = m.part, m.x, m.indices, m.lower, m.upper
    if m.status[0].decodes:
        for j in range(point.size):
            _move_one(m, j, point[j])
        return
    if m.readers.size:
        changed = 0
        for j in range(point.size):
            changed += clip(point[j], lower[j], upper[j]) != part[j]
        if changed < m.status[0].bulk * point.size:
            for j in range(point.size if changed else 0):
                _move_one(m, j, point[j])
            return
        for i in range(m.status[0].touched):
            _mark(m, m.touched[i])
    for j in range(point.size):
        part[j] = clip(point[j], lower[j], upper[j])
    for j in range(point.size):
        x[np.uint64(indices[j])] = part[j]


@inline
def _refresh_units(m: Memory) -> bool:
    """False if a term failed; it then stays dirty, as its value is unknown."""
    status, tree, leaves = m.status[0], m.tree, m.tree.size // 2
    climb = 4 * status.dirty < status.terms  # otherwise adding up the whole tree is cheaper
    succeeded = True
    while status.dirty:
        unit = m.dirty[status.dirty - 1]
        if unit < status.terms:
            leaf = address_of(tree) + 8 * (leaves + unit)
            if call(status.term_adapter, (unit, address_of(m.x), status.term_data, leaf)):
                succeeded = False
                break
            node = (leaves + unit) // 2
            while climb and node:
                tree[node] = tree[2 * node] + tree[2 * node + 1]
                node //= 2
        else:
            row, total = unit - status.terms, 0.0
            for entry in range(m.row_starts[row], m.row_starts[row + 1]):
                total += m.row_weights[entry] * m.x[np.uint64(m.row_variables[entry])]
            m.current[m.row_columns[row]] = total
        m.is_dirty[unit] = 0
        status.dirty -= 1
    if not climb:
        for node in range(leaves - 1, 0, -1):
            tree[node] = tree[2 * node] + tree[2 * node + 1]
    m.current[0] = tree[1]
    return succeeded


@inline
def _compute(m: Memory) -> bool:
    """Brings the compiled columns of `current` up to date. False if user code raised."""
    if not _refresh_units(m):
        return False
    for c in range(m.calls.shape[0]):
        x = m.x
        if m.calls[c, 3]:
            x = m.spare
            copy(m.x, x)
        if call(m.calls[c, 0], (0, address_of(x), m.calls[c, 1], address_of(m.current) + 8 * m.calls[c, 2])):
            return False
    m.current[0] *= m.status[0].sign
    return True


@inline
def _keep(m: Memory, slot: int, violation: float, value: float, outputs: Array) -> bool:
    if not ranking.is_better(violation, value, m.keys[slot, 0], m.keys[slot, 1]):
        return False
    m.keys[slot, 0], m.keys[slot, 1] = violation, value
    copy(outputs, m.kept[slot])
    return True


@inline
def _marks_failure(m: Memory, outputs: Array, violation: float) -> bool:
    status, size = m.status[0], outputs[0]
    if violation >= status.huge:
        for c in outputs[1:]:
            size = max(size, abs(c))
    if not status.huge <= size < np.inf:
        return False
    if size == status.marker or size >= status.ceiling:
        return True
    if size >= status.peak:
        status.peaks = status.peaks + 1 if size == status.peak else 1
        status.peak = size
    return False


@inline
def _record(m: Memory, outputs: Array, fresh: bool) -> tuple[float, bool, bool]:
    """Ranks one point, and counts it if it is `fresh`: its merit, whether it leads, and whether it is the best.

    A mark of failure ranks by its value as a result, but becomes NaN for the search.
    """
    status = m.status[0]
    m.handle[SPENT if fresh else RECALLED] += 1
    m.handle[ASKED] = 0
    lead_violation, merit, violation, value = ranking.keys_of(outputs, m.limits, status.augmented)
    if fresh and violation == np.inf:
        for c in outputs:
            if c != c:
                status.nans += 1
                break
    if 0 < violation <= ranking.BARELY and value < status.near_value:
        status.near_value, status.near_violation = value, violation
    is_best = _keep(m, BEST, violation, value, outputs)
    if is_best and status.traced < m.trace.shape[0]:
        entry = m.trace[status.traced]
        entry[0], entry[1], entry[2] = m.handle[SPENT], violation, value
        status.traced += 1
    if fresh and _marks_failure(m, outputs, violation):
        fill(outputs, np.nan)
        return np.inf, False, is_best
    return merit, _keep(m, LEADER, lead_violation, merit, outputs), is_best


def _enter(data: int, count: int, points: int, coordinates: int, positions: int, merits: int, raw: int) -> int:
    """Evaluates `count` rows at `points`, or, given `coordinates`, that many probes around one row."""
    m = _load(data)
    status, handle, size, width = m.status[0], m.handle, m.status[0].size, m.current.size
    probed, places, results = (integers_at(coordinates, count), reals_at(positions, count), reals_at(merits, count))
    base = reals_at(points, size)
    fill(results, np.inf)
    status.batches += 1
    leading = best = -1
    done = 0
    while done < count and handle[SPENT] < handle[LIMIT]:
        room, taken, fresh = min(handle[LIMIT] - handle[SPENT], max(status.staged, 1)), 0, 0
        while done + taken < count and fresh < room and taken < len(m.rows):
            i = done + taken
            if i == 0 or not coordinates:
                _move_all(m, reals_at(points + 8 * size * i, size))
            elif probed[i - 1] != probed[i]:
                _move_one(m, probed[i - 1], base[probed[i - 1]])
            if coordinates:
                _move_one(m, probed[i], places[i])
            row, known = memo.find(m.table, status.hash) if status.recalls else (-1, False)
            m.rows[taken, 0], m.rows[taken, 1] = row, known
            taken += 1
            if known:
                continue
            if status.staged:
                if fresh and not fresh % len(m.staging):
                    call(status.callback, (FULL,))
                copy(m.x, m.staging[fresh % len(m.staging)])
            fresh += 1
            if status.compiled:
                succeeded = _compute(m)
                copy(m.current, m.outputs[fresh - 1])
                if not succeeded:
                    fill(m.outputs[fresh - 1], np.nan)
                    if status.explain and not call(status.callback, (FAILED,)):
                        fresh -= 1
                        break
                status.poll_in -= 1
                if status.poll_in <= 0 and not call(status.callback, (POLL,)):
                    break
        ready = call(status.callback, (fresh,)) if status.staged and fresh else fresh
        fresh = 0
        for t in range(taken):
            row, known = m.rows[t, 0], m.rows[t, 1]
            if not known and fresh == ready:  # the turn was halted
                break
            outputs = m.table.outputs[row] if known else m.outputs[fresh]
            results[done], leads, is_best = _record(m, outputs, not known)
            leading, best = done if leads else leading, done if is_best else best
            if not known and row >= 0:
                copy(outputs, m.table.outputs[row])
            if raw:
                copy(outputs, reals_at(raw + 8 * width * done, width))
            fresh += not known
            done += 1
    for slot, i in ((LEADER, leading), (BEST, best)):
        if i >= 0:
            source, part = reals_at(points + (0 if coordinates else 8 * size * i), size), m.parts[slot]
            for j in range(size):
                part[j] = _allowed(m, j, source[j])
            if coordinates:
                part[probed[i]] = _allowed(m, probed[i], places[i])
    if ranking.is_on_target(m.keys[BEST, 0], m.keys[BEST, 1], status.target):
        handle[LIMIT] = handle[SPENT]
    if status.batches == status.depth:
        handle[ALLOWANCE] = min(handle[ALLOWANCE], max(handle[SPENT], 1))
    return done


@functools.cache
def entry_point() -> Any:
    return c_function(_enter, cache=True)


@lean_kernel
def enter(handle: Array, points: Array, coordinates: Array, positions: Array, merits: Array, raw: Array) -> None:
    """The entry point for Python. Empty `coordinates` or `raw` are left out."""
    probed = address_of(coordinates) if coordinates.size else 0
    outputs = address_of(raw) if raw.size else 0
    arguments = (
        handle[DATA],
        merits.size,
        address_of(points),
        probed,
        address_of(positions),
        address_of(merits),
        outputs,
    )
    call(handle[ENTRY], arguments)


@helper
def _list_touched(m: Memory, indices: Array) -> None:
    """Borrows the second bit of `is_dirty` to list each unit once."""
    count = 0
    for variable in indices:
        for entry in range(m.reader_starts[variable], m.reader_starts[variable + 1]):
            unit = m.readers[entry]
            if m.is_dirty[unit] < 2:
                m.is_dirty[unit] += 2
                m.touched[count] = unit
                count += 1
    for i in range(count):
        m.is_dirty[m.touched[i]] -= 2
    m.status[0].touched = count


@lean_kernel
def aim(data: int, context: Array, indices: Array, part: Array, whole: bool) -> None:
    """Returns x to the decoded context and selects a group. Unless `whole`, only the last group can have moved."""
    m = _load(data)
    if whole and differences(context, m.x):
        for variable in range(context.size):
            if m.x[variable] != context[variable]:
                m.x[variable] = context[variable]
                _mark_readers(m, variable)
    for j in range(0 if whole else m.status[0].size):
        variable = m.indices[j]
        if m.x[variable] != context[variable]:
            m.x[variable] = context[variable]
            _mark_readers(m, variable)
    m.status[0].size = indices.size
    for j in range(indices.size):
        m.indices[j] = indices[j]
        m.part[j] = m.parts[LEADER, j] = m.parts[BEST, j] = part[j]
    _list_touched(m, indices)
