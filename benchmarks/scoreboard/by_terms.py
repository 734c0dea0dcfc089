"""Models that report their cost term by term. The first four are the usual partially separable test functions."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from scoreboard.case import Case

_BUDGETS = (0.2, 0.4, 1)
_BDQRTIC_LEAST = 3983.81795057  # of 1000 variables


def arwhead(x: np.ndarray) -> np.ndarray:
    return (x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3


def bdqrtic(x: np.ndarray) -> np.ndarray:
    weighted = x[:-4] ** 2 + 2 * x[1:-3] ** 2 + 3 * x[2:-2] ** 2 + 4 * x[3:-1] ** 2 + 5 * x[-1] ** 2
    return (3 - 4 * x[:-4]) ** 2 + weighted**2


def broyden_residuals(x: np.ndarray) -> np.ndarray:
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


def broydn3d(x: np.ndarray) -> np.ndarray:
    return broyden_residuals(x) ** 2


def rosenbrock_pairs(x: np.ndarray) -> np.ndarray:
    return 100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2


SMOOTH = {arwhead: 1.0, bdqrtic: 1.0, broydn3d: -1.0, rosenbrock_pairs: -1.2}  # with every variable's start


def bearing_cells(x: np.ndarray) -> np.ndarray:
    """The built-in `bearing`, with a term for each cell: its two links to earlier neighbours, and its load."""
    side = round(np.sqrt(x.size))
    ds, dy, pressure = 2 * np.pi / (side + 1), 20 / (side + 1), np.pad(x.reshape(side, side), 1)
    angles = ds * np.arange(side + 2)[:, None]
    weights, here = (1 + 0.1 * np.cos(angles)) ** 3, pressure[1:, 1:]
    across = (weights[:-1] + weights[1:]) / (4 * ds**2) * (here - pressure[:-1, 1:]) ** 2
    along = weights[1:] / (2 * dy**2) * (here - pressure[1:, :-1]) ** 2
    return (ds * dy * (across + along - 0.1 * np.sin(angles[1:]) * here)).ravel()


def _case(model: Callable[[np.ndarray], np.ndarray], dim: int, least: float = 0.0, **more: object) -> Case:
    case = Case(model, np.tile([-5.0, 5.0], (dim, 1)), least, options={"terms": True}, budgets=_BUDGETS)
    return dataclasses.replace(case, **more)


def _smooth(model: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> Case:
    return _case(model, 1000, _BDQRTIC_LEAST * (model is bdqrtic), x0=np.full(1000, SMOOTH[model]))


def bearing(rng: np.random.Generator) -> Case:
    return _case(bearing_cells, 2500, -0.180491, bounds=np.tile([0.0, 1.0], (2500, 1)), most_digits=6)


def _rotated(rng: np.random.Generator, groups: int, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """From a point, a row of rotated distances to the optimum for each group. The groups' variables are scattered."""
    order, optimum = rng.permutation(groups * size), rng.uniform(-4, 4, groups * size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return lambda x: (x - optimum)[order].reshape(groups, size) @ rotation


def rugged(rng: np.random.Generator) -> Case:
    z = _rotated(rng, 40, 5)
    return _case(lambda x: ((d := z(x)) ** 2 + 10 - 10 * np.cos(2 * np.pi * d)).sum(axis=1), 200, budgets=(3, 10, 30))


def integer(rng: np.random.Generator) -> Case:
    optimum, mixing = rng.integers(-15, 16, 200), np.eye(4) + 0.4 * rng.normal(size=(4, 4))
    case = _case(lambda x: abs((x - optimum).reshape(50, 4) @ mixing).sum(axis=1), 200, budgets=(1, 3, 10))
    return dataclasses.replace(case, bounds=4 * case.bounds, integer=np.ones(200, bool), most_digits=4)


def weakly_coupled(rng: np.random.Generator) -> Case:
    """The pattern that is given leaves out each site's link to the next."""
    optimum = rng.uniform(-3, 3, 200)

    def model(x: np.ndarray) -> np.ndarray:
        z = (x - optimum).reshape(50, 4)
        return (np.cumsum(z + 0.05 * np.roll(z, 1, axis=0), axis=1) ** 2).sum(axis=1)

    return _case(model, 200, options={"terms": np.arange(200).reshape(50, 4)}, budgets=(1, 10))


def rounded(rng: np.random.Generator) -> Case:
    def model(x: np.ndarray) -> np.ndarray:
        return np.round(broydn3d(x), 6)

    return _case(model, 300, x0=np.full(300, -1.0), true_value=lambda x: broydn3d(x).sum(), budgets=(0.5, 2))


def constrained(rng: np.random.Generator) -> Case:
    """Each pair must stay in a disc, and the least is known in closed form."""
    aims = rng.normal(0, 2, (150, 2))

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
        return ((x.reshape(150, 2) - aims) ** 2).sum(axis=1), (x.reshape(150, 2) ** 2).sum(axis=1) - 1, []

    least = float((np.maximum(np.linalg.norm(aims, axis=1) - 1, 0) ** 2).sum())
    return _case(model, 300, least, form="model", budgets=(0.5, 2))


def banded_fit(rng: np.random.Generator) -> Case:
    return _case(broyden_residuals, 3000, form="residuals", x0=np.full(3000, -1.0), options={}, budgets=(0.13,))


PROBLEMS = {model.__name__: functools.partial(_smooth, model) for model in SMOOTH} | {
    make.__name__: make for make in (bearing, rugged, integer, weakly_coupled, rounded, constrained, banded_fit)
}
