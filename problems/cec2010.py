"""Tang, Li, Suganthan, Yang and Weise, "Benchmark Functions for the CEC'2010 Special Session and
Competition on Large-Scale Global Optimization"."""

import math

import numpy as np

from ccray._model.problem import Problem
from ccray._numerics.types import Array
from ccray.problems import _data
from ccray.problems._blocks import ACKLEY, ELLIPTIC, RASTRIGIN, ROSENBROCK, SCHWEFEL, SPHERE, Part, build
from ccray.problems._instances import Request, Suite, random_rotation

_DIM, _GROUP = 1000, 50
_FAMILY = (ELLIPTIC, RASTRIGIN, ACKLEY, SCHWEFEL, ROSENBROCK)
_BASES = (*_FAMILY[:3], *_FAMILY * 3, *_FAMILY[3:])
_HALF_WIDTHS = {RASTRIGIN: 5.0, ACKLEY: 32.0}


class _JavaRandom:
    """The generator behind the official data: java.util.Random, seeded without its scrambling."""

    def __init__(self, seed: int) -> None:
        self._state = seed
        self._spare: list[float] = []

    def _bits(self, count: int) -> int:
        self._state = (25214903917 * self._state + 11) % 2**48
        return self._state >> (48 - count)

    def _uniform(self) -> float:
        return (self._bits(26) * 2**27 + self._bits(27)) / 2**53

    def index(self) -> int:
        while (drawn := self._bits(31)) >= 2**31 - 2**31 % _DIM:
            continue
        return drawn % _DIM

    def normal(self) -> float:
        while not self._spare:
            a, b = 2 * self._uniform() - 1, 2 * self._uniform() - 1
            if 0 < (q := a * a + b * b) < 1:
                self._spare = [value * math.sqrt(-2 * math.log(q) / q) for value in (b, a)]
        return self._spare.pop()


def _recompute(number: int, low: float, high: float) -> tuple[Array, Array, Array]:
    random, half = _JavaRandom(number), (high - low) / 2
    shift: list[float] = []
    while len(shift) < _DIM:
        if low <= (drawn := low + half + half * random.normal()) <= high:
            shift.append(drawn)
    order = list(range(_DIM))
    for _ in range(8001):
        j = random.index()
        while (k := random.index()) == j:
            continue
        order[j], order[k] = order[k], order[j]
    rows = np.array([random.normal() for _ in range(_GROUP**2)]).reshape(_GROUP, _GROUP)
    for i, row in enumerate(rows):
        for earlier in rows[:i]:
            row -= (row * earlier).sum() * earlier
        row /= math.sqrt((row * row).sum())
    return np.array(shift[::-1]), np.array(order), rows[::-1, ::-1]


def _read(request: Request, grouped: bool, rotated: bool) -> tuple[Array, Array, Array]:
    assert request.data
    path = _data.find(request.data, f"f{request.number:02}_o{'p' * grouped}{'m' * rotated}.mat")
    order = _data.permutation(path, _data.read_mat(path, "p", _DIM)) if grouped else np.arange(_DIM)
    matrix = _data.read_mat(path, "M", _GROUP**2).reshape(_GROUP, _GROUP) if rotated else np.eye(_GROUP)
    return _data.read_mat(path, "o", _DIM), order, matrix


def _build(request: Request) -> Problem:
    number, base = request.number, _BASES[request.number - 1]
    half_width = _HALF_WIDTHS.get(base, 100.0)
    high = half_width - (base == ROSENBROCK)
    grouped = 4 <= number <= 18
    rotated = grouped and base in _FAMILY[:3]
    dim = request.official_size(_DIM) if request.data else request.size(_DIM, least=4 if grouped else 2)
    size = min(_GROUP, max(2, dim // 4))
    official = dim == _DIM and request.instance == 1
    if request.data:
        shift, order, matrix = _read(request, grouped, rotated)
    elif official:
        shift, order, matrix = _recompute(number, -half_width, high)
    else:
        rng = request.rng()
        shift, order, matrix = (rng.uniform(-half_width, high, dim), rng.permutation(dim), random_rotation(rng, size))

    parts = [Part(base, np.arange(dim), shift)]
    if grouped:
        count = (1, dim // (2 * size), dim // size)[(number - 4) // 5]
        *groups, rest = np.split(order, size * np.arange(1, count + 1))
        weight = 1e6 if number <= 8 else 1.0
        parts = [Part(base, group, shift[group], weight, matrix if rotated else None) for group in groups]
        if rest.size:
            parts.append(Part(base if rotated else SPHERE, rest, shift[rest]))
    return build(request.label(official), parts, dim, half_width, 0.0)


SUITE = Suite("CEC 2010 large-scale, 1000 variables; official without data", _build, 20, reads_data=True)
