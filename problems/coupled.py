"""Eighteen constrained problems of any size, with the structure of Table II in the VIIC paper.

This is not the suite of Sayed et al., whose formulas are not available: the functions are ccray's own.
Six objectives each come with g1, with g1 and g2, and with all three constraints.

With z = x - o, every constraint is a convex function that is zero at z = 0, and every objective is
b(z) + p.z, where b >= 0, b(0) = 0, and p is minus a positive combination of the constraints' gradients
at 0. On the feasible set p.z >= 0 by convexity, so the optimum is 0, at o, with every constraint active.
"""

import numpy as np

from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import kernel, lean_kernel, reduction
from ccray._numerics.types import Array
from ccray._numerics.vectors import dot, square
from ccray.problems._bases import rosenbrock
from ccray.problems._instances import Request, Suite, benchmark

_HALF_WIDTH = 10.0
_MULTIPLIER = 10.0  # each constraint's multiplier at the optimum
_BLOCK = 30  # variables per term, where the term is a sum of smaller ones
_ELLIPTIC, _PREFIXES, _ROSENBROCK, _RIPPLED_PREFIXES, _SQUARES, _TRIPLES, _PAIRS, _SLOPE = range(8)


@reduction
def _linked_squares(z: Array, size: int) -> float:
    """The sum, over runs of `size` entries, of the square of the run's sum."""
    result = 0.0
    for start in range(0, z.size - size + 1, size):
        result += square(z[start] + z[start + 1] + (z[start + 2] if size == 3 else 0.0))
    return result


@reduction
def _ripples(z: Array) -> float:
    result = 0.0
    for j in range(z.size):
        result += 2 * square(vmath.sinpi(z[j] / 2))
    return result


@lean_kernel
def _term(k: int, x: Array, table: Array, order: Array, numbers: Array, count: int, scratch: Array) -> float:
    """Rows of `table` are (kind, start, size, output); rows of `numbers` are the shift and a coefficient."""
    kind, start, size = table[k, 0], table[k, 1], table[k, 2]
    z, indices, shift, given = (scratch[4 + len(table) :][:size], order[start:], numbers[0][start:], numbers[1][start:])
    for j in range(size):
        z[j] = x[indices[j]] - shift[j]
    if kind == _SLOPE:
        return dot(z, given)
    if kind >= _SQUARES:
        quadratic = dot(z, z) if kind == _SQUARES else _linked_squares(z, 3 if kind == _TRIPLES else 2)
        scratch[4 + k] = 0.1 * quadratic + dot(z, given)
        return 0.0
    if kind == _ROSENBROCK:
        return rosenbrock(z, 1.0)
    ripples, running = _ripples(z) if kind == _RIPPLED_PREFIXES else 0.0, 0.0
    for j in range(size):
        running = z[j] = z[j] * given[j] if kind == _ELLIPTIC else running + z[j]
    return dot(z, z) + ripples


@kernel
def _outer(x: Array, objective: float, table: Array, order: Array, numbers: Array, count: int, scratch: Array) -> Array:
    scratch[0], scratch[1], scratch[2], scratch[3] = objective, 0.0, 0.0, 0.0
    for k in range(len(table)):
        if table[k, 3]:
            scratch[table[k, 3]] += scratch[4 + k]
    return scratch[: 1 + count]


def _runs(variables: Array, size: int, overlap: int = 0) -> list[Array]:
    return [variables[start : start + size] for start in range(0, max(variables.size - overlap, 1), size - overlap)]


def _objective(number: int, dim: int) -> tuple[list[tuple[int, Array]], list[Array]]:
    """Its terms as (kind, variables), and its sets of interacting variables."""
    everything = np.arange(dim)
    half, rest = everything[: dim // 2], everything[dim // 2 :]
    spliced = np.argsort(everything % 7, kind="stable")  # neighbours in a group lie seven apart
    kind, groups, separable = (
        (_ELLIPTIC, [], everything),
        (_PREFIXES, _runs(half, 10), rest),
        (_ROSENBROCK, _runs(half, 5), rest),
        (_PREFIXES, _runs(half, 10, overlap=2), rest),
        (_PREFIXES, _runs(spliced, 10, overlap=2), everything[:0]),
        (_RIPPLED_PREFIXES, _runs(spliced, 20, overlap=5), everything[:0]),
    )[number]
    terms = [(kind, group) for group in groups] + [(_ELLIPTIC, run) for run in _runs(separable, _BLOCK) if run.size]
    return terms, groups


def _build(request: Request) -> Problem:
    dim, rng = request.size(1000, least=20), request.rng()
    objective, count = divmod(request.number - 1, 3)
    terms, groups = _objective(objective, dim)
    everything = np.arange(dim)
    fives = everything[everything % 10 < 5]
    triples = everything[: dim // 10 * 10].reshape(-1, 10)[:, 4:7]
    pairs = np.column_stack([everything[: dim // 2 : 5], everything[: dim // 2 : 5] + dim // 2 + dim % 2])
    constraints = [(_SQUARES, fives), (_TRIPLES, triples.ravel()), (_PAIRS, pairs.ravel())][: count + 1]
    groups = groups + [*triples] * (count >= 1) + [*pairs] * (count >= 2)

    shift, pull = rng.uniform(-0.6, 0.6, dim) * _HALF_WIDTH, np.zeros(dim)
    scales = 10 ** rng.uniform(0, 1.5, dim)
    rows = [(kind, variables, scales[variables], 0) for kind, variables in terms]
    for output, (kind, variables) in enumerate(constraints, 1):
        slopes = np.zeros(dim)
        slopes[variables] = rng.uniform(0.5, 1.5, variables.size)
        pull -= _MULTIPLIER * slopes
        rows += [(kind, run, slopes[run], output) for run in _runs(variables, _BLOCK)]
    rows += [(_SLOPE, run, pull[run], 0) for run in _runs(np.flatnonzero(pull), _BLOCK)]

    order = np.concatenate([row[1] for row in rows])
    starts = np.cumsum([0, *(row[1].size for row in rows)])
    table = np.array(
        [(kind, start, run.size, output) for (kind, run, _, output), start in zip(rows, starts, strict=False)]
    )
    numbers = np.array([shift[order], np.concatenate([row[2] for row in rows])])
    args = table, order.astype(np.uint64), numbers, count + 1
    all_terms = Terms(_term, [row[1] for row in rows], args, _outer, 4 + len(rows) + _BLOCK)
    name = f"{request.name} (instance {request.instance} of ccray's own suite, not that of Sayed et al.)"
    return benchmark(
        name, all_terms, np.tile([-_HALF_WIDTH, _HALF_WIDTH], (dim, 1)), 0.0, groups, inequalities=count + 1
    )


SUITE = Suite("ccray's own constrained suite, any size (1000 variables by default)", _build, 18)
