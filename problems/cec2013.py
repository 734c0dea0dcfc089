"""Li, Tang, Omidvar, Yang and Qin, "Benchmark Functions for the CEC'2013 Special Session and Competition
on Large-Scale Global Optimization", as the organisers' C++ computes them."""

from typing import NamedTuple

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._numerics.types import Array
from ccray.problems import _data
from ccray.problems._blocks import ACKLEY, ELLIPTIC, RASTRIGIN, ROSENBROCK, SCHWEFEL, SPHERE, Part, build
from ccray.problems._instances import Request, Suite, random_rotation

_FAMILY = (ELLIPTIC, RASTRIGIN, ACKLEY, SCHWEFEL)
_BASES = (*_FAMILY[:3], *_FAMILY * 2, ROSENBROCK, SCHWEFEL, SCHWEFEL, SCHWEFEL)
_HALF_WIDTHS = {RASTRIGIN: 5.0, ACKLEY: 32.0}
_UNGROUPED, _PARTLY_GROUPED, _OVERLAPPING, _CONFLICTING = (1, 2, 3, 12, 15), (4, 5, 6, 7), (13, 14), 14


class _Instance(NamedTuple):
    shift: Array
    order: Array
    sizes: list[int]
    weights: Array
    rotations: dict[int, Array]
    overlap: int


def _read(request: Request, dim: int) -> _Instance:
    assert request.data
    number = request.number
    path = _data.find(request.data, f"F{number}-xopt.txt", f"f{number:02}.mat")

    def field(name: str, count: int) -> Array:
        if path.suffix == ".mat":
            return _data.read_mat(path, name, count)
        return _data.read(path.with_name(f"F{number}-{name}.txt"), count, one_per_line=name in ("xopt", "s", "w"))

    shift = field("xopt", 1000 if number == _CONFLICTING else dim)
    if number in _UNGROUPED:
        return _Instance(shift, np.arange(dim), [], np.zeros(0), {}, 0)
    count, covered = (7, 300) if number in _PARTLY_GROUPED else (20, 1000)
    sizes = field("s", count)
    if sizes.sum() != covered or not set(sizes) <= {25, 50, 100}:
        raise InputError(f"The group sizes beside {path} must be 25, 50 or 100 and sum to {covered}: got {sizes}.")
    rotations = {size: field(f"R{size}", size * size).reshape(size, size).T for size in (25, 50, 100)}
    order = _data.permutation(path.with_name(f"F{number}-p.txt") if path.suffix == ".txt" else path, field("p", dim))
    return _Instance(shift, order, list(map(int, sizes)), field("w", count), rotations, 5 * (number in _OVERLAPPING))


def _draw(request: Request, dim: int, half_width: float) -> _Instance:
    """Groups of 25, 50 and 100, smaller below 900 variables, with weights 10^(3 N(0, 1))."""
    rng, number = request.rng(), request.number
    unit = min(25, max(2, dim // 36))
    overlap = max(1, unit // 5) * (number in _OVERLAPPING)
    left = 0 if number in _UNGROUPED else (max(2, 3 * dim // 10) if number in _PARTLY_GROUPED else dim) - overlap
    sizes = []
    while left:
        size = unit * int(rng.choice([1, 1, 2, 4]))
        sizes.append(size if left - (size - overlap) >= 2 else left + overlap)
        left -= sizes[-1] - overlap
    shift = 0.8 * rng.uniform(-half_width, half_width, sum(sizes) if number == _CONFLICTING else dim)
    rotations = {size: random_rotation(rng, size) for size in sorted(set(sizes))}
    order = np.arange(dim) if number in _UNGROUPED else rng.permutation(dim)
    return _Instance(shift, order, sizes, 10 ** (3 * rng.standard_normal(len(sizes))), rotations, overlap)


def _build(request: Request) -> Problem:
    number, base = request.number, _BASES[request.number - 1]
    half_width, usual = _HALF_WIDTHS.get(base, 100.0), 905 if number in _OVERLAPPING else 1000
    dim = request.official_size(usual) if request.data else request.size(usual, 2 if number in _UNGROUPED else 4)
    instance = _read(request, dim) if request.data else _draw(request, dim, half_width)

    parts, start = [], 0
    for k, size in enumerate(instance.sizes):
        group = instance.order[start - k * instance.overlap :][:size]
        shift = instance.shift[start : start + size] if number == _CONFLICTING else instance.shift[group]
        parts.append(Part(base, group, shift, instance.weights[k], instance.rotations[size], irregular=True))
        start += size
    if (rest := instance.order[start:]).size:
        parts.append(Part(SPHERE if number == 7 else base, rest, instance.shift[rest], irregular=True))
    optimum = None if number == _CONFLICTING else 0.0
    return build(request.label(bool(request.data)), parts, dim, half_width, optimum)


SUITE = Suite(
    "CEC 2013 large-scale, 1000 variables; official with data",
    _build,
    15,
    budget=lambda dim: 3000 * (1000 if dim == 905 else dim),
    reads_data=True,
)
