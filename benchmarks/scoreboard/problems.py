"""The problems of each kind, generated from a seed: their size, optimum, rotations, weights and grouping."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from scoreboard import functions as f
from scoreboard.case import Case

Maker = Callable[[np.random.Generator], Case]
HALF_WIDTH = 5.0


def _blocks(
    rng: np.random.Generator,
    shapes: Any,
    count: int,
    size: int,
    condition: float = 1.0,
    *,
    rotated: Any = True,
    overlap: int = 0,
    spread: float = 1.0,
) -> f.Blocks:
    """`shapes` and `rotated` repeat over the blocks. Their weights span a factor of `spread`."""
    dim = count * (size - overlap) + overlap
    members = rng.permutation(dim)[np.arange(count)[:, None] * (size - overlap) + np.arange(size)]
    stretch = np.sqrt(condition) ** np.linspace(0, 1, size)[:, None]
    matrices = [
        stretch * (np.linalg.qr(rng.normal(size=(size, size)))[0] if turn else np.eye(size))
        for turn in np.resize(rotated, count)
    ]
    weights = spread ** rng.permutation(np.linspace(1, 0, count))
    return f.Blocks(rng.uniform(-4, 4, dim), members, np.array(matrices), weights, np.resize(shapes, count))


def _box(dim: int) -> np.ndarray:
    return np.tile([-HALF_WIDTH, HALF_WIDTH], (dim, 1))


def blocks(*shape: Any, error: int = f.EXACT, size: float = 0.0, integers: float = 0.0, **options: Any) -> Maker:
    """`size` is that of the error, and `integers` their share of the variables."""

    def make(rng: np.random.Generator) -> Case:
        parts = _blocks(rng, *shape, **options)
        dim = parts.optimum.size
        integer = rng.permutation(dim) < integers * dim
        parts.optimum[integer] = np.round(parts.optimum[integer])
        first = f.value(np.zeros(dim), parts, f.EXACT, 0.0)
        args = parts, error, size * (first if error == f.ABSOLUTE_NOISE else 1.0)
        case = Case(f.value, _box(dim), 0.0, args, integer=integer if integers else None)
        return dataclasses.replace(case, true_value=lambda x: f.value(x, parts, f.EXACT, 0.0))

    return make


def unbounded(inner: Maker) -> Maker:
    def make(rng: np.random.Generator) -> Case:
        case = inner(rng)
        return dataclasses.replace(case, bounds=np.inf * case.bounds, x0=rng.uniform(-1, 1, len(case.bounds)))

    return make


def with_gradient(inner: Maker) -> Maker:
    """Central differences stand in for an adjoint, and count as one evaluation."""

    def make(rng: np.random.Generator) -> Case:
        case = inner(rng)
        steps = 1e-6 * np.eye(len(case.bounds))

        def jac(x: np.ndarray, *args: Any) -> np.ndarray:
            return np.array([f.value(x + h, *args) - f.value(x - h, *args) for h in steps]) / 2e-6

        return dataclasses.replace(case, options={"jac": jac}, budgets=(1, 3, 10, 30))

    return make


def limited(*shape: Any, rows: int, reads: int, equalities: int = 0, curvature: float = 0.1, **options: Any) -> Maker:
    """Each constraint `reads` so many variables. Half of the inequalities bind."""

    def make(rng: np.random.Generator) -> Case:
        parts = _blocks(rng, *shape, **options)
        dim = parts.optimum.size
        slopes = rng.normal(size=(rows, dim)) * (rng.random((rows, dim)).argsort(axis=1) < reads) / np.sqrt(reads)
        binds = (np.arange(rows) < equalities) | (np.arange(rows) % 2 == 0)
        args = parts, slopes, curvature, ~binds * rng.uniform(0.5, 2, rows), binds * rng.uniform(1, 5, rows), equalities
        return Case(f.constrained, _box(dim), 0.0, args, "model")

    return make


def knapsack(items: int, rows: int, most: int) -> Maker:
    def make(rng: np.random.Generator) -> Case:
        weights = rng.integers(1, 100, (rows, items)).astype(float)
        values, room = weights.mean(axis=0) + rng.uniform(0, 50, items), np.floor(0.3 * most * weights.sum(axis=1))
        relaxed = optimize.linprog(-values, weights, room, bounds=(0, most))
        bounds, integer = np.tile([0.0, most], (items, 1)), np.ones(items, bool)
        case = Case(lambda x: (-values @ x, weights @ x - room, []), bounds, relaxed.fun, form="model", integer=integer)
        return dataclasses.replace(case, x0=np.zeros(items), budgets=(3, 10, 30, 100))

    return make


def built_in(name: str, dim: int, least: float | None = None, most: int = 1000) -> Maker:
    def make(rng: np.random.Generator) -> Case:
        import ccray

        problem = ccray.problems.get(name, dim, instance=int(rng.integers(2, 10**6)))
        case = Case(
            lambda x: (problem(x), *problem.constraints(x)),
            np.column_stack([problem.lower, problem.upper]),
            problem.optimum if least is None else least,
            form="model",
            options={"problem": problem},
        )
        return dataclasses.replace(case, budgets=tuple(each for each in case.budgets if each <= most))

    return make


def fit(curve: Callable[[np.ndarray], np.ndarray], low: Any, high: Any, off: float, digits: int = 0) -> Maker:
    """To exact data, from a start that is `off` by that share."""

    def make(rng: np.random.Generator) -> Case:
        truth = rng.uniform(low, high)
        data, x0 = curve(truth), truth * (1 + off * rng.uniform(-1, 1, truth.size))

        def residuals(x: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return (np.round(curve(x), digits) if digits else curve(x)) - data

        case = Case(residuals, np.inf * _box(truth.size), 0.0, form="residuals", x0=x0, budgets=(3, 10, 30, 100))
        return dataclasses.replace(case, true_value=lambda x: float(np.square(curve(x) - data).sum()))

    return make


_T = np.linspace(0, 10, 100)
_MIXING = np.random.default_rng(0).normal(size=(80, 30)) / 5


def _peaks(x: np.ndarray) -> np.ndarray:
    height, place, width = x.reshape(3, -1)
    return np.exp(-(((_T[:, None] - place) / width) ** 2)) @ height


def _banded(x: np.ndarray) -> np.ndarray:
    return x * (2 + 5 * x**2) - np.convolve(x * (1 + x), [1, 0, 1, 1, 1])[1:-3]


_PEAKS = np.r_[np.ones(4), 1.5:8:2, np.full(4, 0.5)], np.r_[np.full(4, 2), 2:9:2, np.ones(4)]
_GROUPS, _DENSE = (f.QUARTIC, 6, 10, 1e2), (f.QUADRATIC, 1, 30, 1e3)

KINDS: dict[str, dict[str, Maker]] = {
    "smooth": {
        "separable": blocks(f.QUARTIC, 10, 10, 1e4, rotated=False),
        "ellipsoid": blocks(f.QUADRATIC, 1, 40, 1e4),
        "quartic": blocks(f.QUARTIC, 1, 72, 1e2),
        "valley": blocks(f.ROSENBROCK, 1, 20),
        "cumulative": blocks(f.CUMULATIVE, 1, 60, rotated=False),
        "wiggly": blocks(f.WIGGLY, 1, 30, 1e4),
        "unbounded": unbounded(blocks(*_DENSE)),
        "with jac": with_gradient(blocks(f.ROSENBROCK, 1, 30, rotated=False)),
    },
    "grouped": {
        "ellipsoids": blocks(f.QUADRATIC, 8, 15, 1e4),
        "quartics": blocks(f.QUARTIC, 20, 5, 1e2),
        "valleys": blocks(f.ROSENBROCK, 10, 6, rotated=False),
        "half separable": blocks(f.QUADRATIC, 6, 20, 1e3, rotated=[True, False]),
        "unequal": blocks(f.QUARTIC, 8, 12, 1e2, spread=1e8),
        "wiggly": blocks(f.WIGGLY, 5, 20, 1e5, spread=1e4),
    },
    "overlapping": {
        "chain": blocks(f.QUADRATIC, 220, 2, 1e2, overlap=1),
        "band": blocks(f.QUARTIC, 30, 4, 1e2, overlap=2),
        "pieces": blocks(f.QUADRATIC, 12, 22, 1e3, overlap=3, spread=1e3),
        "cumulative pieces": blocks(f.CUMULATIVE, 6, 15, overlap=4, spread=1e2),
    },
    "rugged": {
        "separable": blocks(f.RASTRIGIN, 6, 10, 3, rotated=False),
        "rastrigin": blocks(f.RASTRIGIN, 1, 30),
        "rastrigin groups": blocks(f.RASTRIGIN, 6, 15),
        "funnel": blocks(f.FUNNEL, 1, 72),
        "funnel groups": blocks(f.FUNNEL, 8, 8, 10),
        "ackley": blocks(f.ACKLEY, 1, 30),
        "one rugged group": blocks([f.RASTRIGIN, f.QUADRATIC, f.QUARTIC, f.QUADRATIC], 4, 15),
        "cluster": built_in("morse", 39, -42.439863),
    },
    "kinked": {
        "separable": blocks(f.ABSOLUTE, 6, 10, 1e2, rotated=False),
        "dense": blocks(f.ABSOLUTE, 1, 20, 1e2),
        "pairs": blocks(f.ABSOLUTE, 20, 2, 1e2),
        "largest": blocks(f.LARGEST, 1, 40, rotated=False),
        "largest of groups": blocks(f.LARGEST, 5, 8),
    },
    "inexact": {
        "float32 groups": blocks(*_GROUPS, error=f.FLOAT32),
        "six digits": blocks(*_DENSE, error=f.SIX_DIGITS),
        "rounded inputs": blocks(*_GROUPS, error=f.FOUR_DECIMALS_IN),
        "tolerance chain": blocks(f.ROSENBROCK, 1, 30, rotated=False, error=f.TOLERANCE, size=1e-5),
        "tolerance separable": blocks(f.QUADRATIC, 5, 10, 1e4, rotated=False, error=f.TOLERANCE, size=1e-5),
        "six digits rugged": blocks(f.RASTRIGIN, 3, 15, error=f.SIX_DIGITS),
    },
    "noisy": {
        "sphere": blocks(f.QUADRATIC, 1, 30, error=f.RELATIVE_NOISE, size=0.1),
        "ellipsoid": blocks(*_DENSE, error=f.RELATIVE_NOISE, size=0.01),
        "groups": blocks(*_GROUPS, error=f.RELATIVE_NOISE, size=0.01),
        "additive": blocks(f.QUADRATIC, 4, 10, 10, error=f.ABSOLUTE_NOISE, size=0.003),
        "rugged": blocks(f.FUNNEL, 1, 20, error=f.RELATIVE_NOISE, size=0.03),
    },
    "integer": {
        "separable": blocks(f.QUADRATIC, 5, 10, 1e2, rotated=False, integers=1),
        "coupled": blocks(f.QUADRATIC, 1, 30, 30, integers=1),
        "mixed": blocks(f.QUADRATIC, 1, 24, 1e2, integers=0.5),
        "mixed groups": blocks(f.QUARTIC, 6, 8, 10, integers=0.3),
        "rugged": blocks(f.RASTRIGIN, 3, 10, integers=0.6),
        "knapsack": knapsack(60, 3, 4),
    },
    "constrained": {
        "linear": limited(f.QUADRATIC, 1, 30, 1e2, rows=16, reads=30, curvature=0.0),
        "curved": limited(f.QUARTIC, 1, 20, 10, rows=10, reads=20),
        "equalities": limited(f.QUARTIC, 5, 6, 10, rows=12, reads=4, equalities=6),
        "shared resource": limited(f.QUADRATIC, 8, 8, 1e2, rows=2, reads=64, equalities=1, curvature=0.0),
        "rugged": limited(f.FUNNEL, 2, 10, rows=4, reads=20),
        "kinked": limited(f.ABSOLUTE, 4, 5, rows=4, reads=10),
        "spliced": built_in("coupled:f15", 220, most=300),
        "spliced rugged": built_in("coupled:f17", 40),
    },
    "fits": {
        "decays": fit(
            lambda x: np.exp(-np.outer(_T, x[:3])) @ x[3:], [0.05, 0.5, 3, 1, 1, 1], [0.1, 1, 5, 9, 9, 9], 0.7
        ),
        "peaks": fit(_peaks, *_PEAKS, 0.12),
        "peaks, rounded": fit(_peaks, *_PEAKS, 0.12, digits=5),
        "banded": fit(_banded, np.full(100, 0.3), np.ones(100), 0.9),
        "dense": fit(lambda x: np.tanh(_MIXING @ x), np.full(30, -1), np.ones(30), 1.5),
    },
}
