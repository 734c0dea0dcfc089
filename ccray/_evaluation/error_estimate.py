"""Measures a model's error, after More and Wild, "Estimating Computational Noise".

Along a short line the true function is a parabola, so what a fit leaves over is error, whether it is random or comes
from rounded inputs, rounded outputs or an inner solver. Lines come in lengths 30 times apart, the *rungs*:

- If most values on a line are equal, it is under the grain of some rounding, and the next longer one is tried.
- If the residual falls with the length, it was only a bend or a kink, and the next shorter one is tried.
- If it does not fall, it is the error.
"""

from typing import NamedTuple

import numpy as np

from ccray._evaluation import sampling
from ccray._evaluation.job import Gate
from ccray._model.accuracy import ROUNDING, Accuracy, Grid
from ccray._numerics.types import Array

POINTS = 8  # on a line, which leaves five degrees of freedom
MOST_EVALS = 16 * POINTS
_LENGTH, _RATIO = 1e-6, 30.0  # of rung 0, in step scales; and from one rung to the next
_SIZES = 10  # of a variable without useful bounds: the most that its step scale counts for here
_TOP_RUNG = 3  # a longer line would show the function's own shape
_STEADY = 8  # a residual that falls less from rung to rung is error: a kink's falls 30 times
_FLOAT64 = 100 * ROUNDING  # relative errors up to this are those of ordinary arithmetic
_MOST_DIGITS = 13  # values with more are not printed ones
_UNIFORM = 12**0.5  # gaps per standard deviation of a rounding error; the true gap may be a tenth of the largest
_WILD = 1e3  # times the median on a line: a mark of failure
_AGREEMENT = 3  # two estimates of one error differ by up to this factor
_LARGEST_RELATIVE = 0.3  # an error that is a larger share of the value says that the value is near 0 by chance


_AWAY = 0.05  # step scales
_GRID_TESTS = 20  # variables
_GRIDS = [Grid(2, 24, True), *(Grid(10, digits, floating) for digits in range(1, 11) for floating in (False, True))]


class Reading(NamedTuple):
    """Of one output."""

    error: float  # 0 if there is none beyond that of float64
    level: float  # the size of the values that had it
    resolution: float = 0.0
    rung: int = 0
    grainy: bool = False  # it has all its digits, but short steps leave it unchanged


class _Line:
    """The outputs at some points on a line, and what a parabola leaves of them."""

    def __init__(self, places: Array, outputs: Array, reach: float) -> None:
        """`reach` is the line's length in units of the rounding of x."""
        kept = np.isfinite(outputs).all(axis=1)
        if kept.any():
            sizes = abs(outputs[:, 0])
            kept &= sizes / _WILD <= np.median(sizes[kept])
        self.usable = kept.sum() > 5
        self.values = values = outputs[kept] if self.usable else np.zeros_like(outputs)
        self.level = abs(values).max(axis=0)
        self.flat = 2 * np.count_nonzero(np.diff(values, axis=0), axis=0) < len(values) - 1
        basis, _ = np.linalg.qr(np.vander(places[kept] if self.usable else places, 3))
        changes = values - values[0]
        residuals = changes - basis @ (basis.T @ changes)
        self.residual = np.hypot.reduce(residuals, axis=0) / np.sqrt(len(values) - 3)
        self.exact = self.residual <= _FLOAT64 * (self.level + np.ptp(values, axis=0) / (reach * ROUNDING))


class Ladder:
    """Lines of every rung from x in one direction, each evaluated when first wanted."""

    def __init__(self, gate: Gate, rng: np.random.Generator, x: Array, glitches: bool) -> None:
        # A step scale that is only a guess may be many times a variable's size, and a line so long would take the
        # function's own shape for an error.
        sizes = np.maximum(abs(x), np.where(gate.first_x == 0, 1.0, abs(gate.first_x)))
        scale = np.where(gate.guessed, np.minimum(gate.scale, _SIZES * sizes), gate.scale)
        self._gate, self._x, self._glitches = gate, x, glitches
        # Uneven places, or a periodic error could pass for a smooth one. None is at x, which may lie on a kink.
        self._places = (np.arange(1, POINTS + 1) - 0.6 * rng.random(POINTS)) / POINTS
        direction = (1 - gate.grain) * scale * rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size)
        end = x + _LENGTH * _RATIO**_TOP_RUNG * direction
        self._direction = np.where((gate.lower <= end) & (end <= gate.upper), direction, -direction)
        self._grain = ROUNDING * max(float((abs(x) / scale * (1 - gate.grain)).max()), 1e-10)
        self._lines: dict[int, _Line] = {}
        self.witness: tuple[Array, Array] | None = None  # a point on the first line, and its outputs

    def _length(self, rung: int) -> float:
        return _LENGTH * _RATIO**rung

    def line(self, rung: int) -> _Line | None:
        """None past either end of the ladder, or of the evaluations."""
        gate, reach = self._gate, self._length(rung) / self._grain
        if rung not in self._lines:
            if rung > _TOP_RUNG or reach < 1e3 or gate.left < POINTS or not self._direction.any():
                return None
            points = self._x + np.outer(self._length(rung) * self._places, self._direction)
            if self._glitches:
                outputs = sampling.agreed(lambda chosen: gate.measure(points[chosen]), POINTS)
            else:
                outputs = gate.measure(points)
            self._lines[rung] = _Line(self._places, outputs, reach)
            if self.witness is None:
                with np.errstate(invalid="ignore"):
                    oddest = int(np.nan_to_num(abs(outputs[:, 0] - np.median(outputs[:, 0]))).argmax())
                self.witness = points[oddest], outputs[oddest]
        return self._lines[rung] if self._lines[rung].usable else None

    def read(self, output: int, rung: int, *, sceptical: bool) -> Reading | None:
        """None if the lines tell nothing. If `sceptical`, a residual must hold steady over three rungs, not two."""
        line, rounded = self.line(rung), False
        while line and line.flat[output]:
            if output and not line.level[output]:  # a constraint such as max(0, c), which has slack
                return None
            rung, rounded = rung + 1, True
            line = self.line(rung)
        while line:
            level, error = float(line.level[output]), float(line.residual[output])
            resolution = resolution_of(line.values[:, output])
            gap = resolution * level
            # Just above a flat line, a residual beyond the gap between values is likely the function's own bend.
            if resolution and (error <= gap or (rounded and not self._steady(output, rung + 1))):
                return Reading(float(np.clip(error, gap / _UNIFORM / 10, gap / _UNIFORM)), level, resolution, rung)
            if line.exact[output]:
                return Reading(0.0, level)
            below = self.line(rung - 1)
            if below and below.flat[output]:
                return self._above_the_grain(output, rung)
            if self._steady(output, rung) and not (sceptical and not self._steady(output, rung + 1)):
                return Reading(error, level, 0.0, rung)
            line, rung = below, rung - 1
        return None

    def slopes(self) -> Array | float:
        """Of each output, per step scale, along the longest line so far."""
        rung = max((rung for rung, line in self._lines.items() if line.usable), default=None)
        return 0.0 if rung is None else np.ptp(self._lines[rung].values, axis=0) / self._length(rung)

    def _steady(self, output: int, rung: int) -> bool:
        line, below = self.line(rung), self.line(rung - 1)
        return bool(line and below and line.residual[output] < _STEADY * below.residual[output])

    def _above_the_grain(self, output: int, rung: int) -> Reading:
        """On the first line that is not flat, only some rounded inputs have changed. The next shows them all."""
        if self._steady(output, rung + 1):
            rung += 1
        line = self._lines[rung]
        return Reading(float(line.residual[output]), float(line.level[output]), 0.0, rung, grainy=True)


def resolution_of(values: Array) -> float:
    """The largest relative gap between neighbours, if the values are float32 or have few digits; otherwise 0."""
    for digits in range(1, _MOST_DIGITS + 1):
        if all(float(f"{value:.{digits}g}") == value for value in values):
            return 10.0 ** (1 - digits)
    with np.errstate(over="ignore"):
        return float(np.finfo(np.float32).eps) if (values.astype(np.float32) == values).all() else 0.0


def find_grid(gate: Gate, rng: np.random.Generator) -> Grid | None:
    """The usual rounding of inputs, if any, that leaves every bit of the objective as it is. It is tried away from
    the context, which may lie on a coarser grid by chance."""
    if gate.grain.any() or (gate.stretch(gate.x) != 1).any():  # the search does not have the model's inputs
        return None
    x = np.clip(gate.x + _AWAY * gate.scale * rng.uniform(-1, 1, gate.x.size), gate.lower, gate.upper)
    [outputs] = gate.measure(x)
    for grid in sorted(_GRIDS, key=lambda grid: -np.median(grid.spacing(x))):
        point = np.clip(grid.nearest(x), gate.lower, gate.upper)
        if gate.left and (point != x).any() and gate.measure(point)[0, 0] == outputs[0]:
            # A grid that is too fine changes nothing either, but then neither does a step along it.
            tested = rng.permutation(x.size)[:_GRID_TESTS]
            steps = np.where(gate.upper - point > point - gate.lower, 1, -1) * grid.spacing(point)
            values = gate.measure_probes(point, tested, (point + steps)[tested])[:, 0]
            return grid if np.isfinite(values).any() and (values != outputs[0]).all() else None
    return None


def is_short(value: float) -> bool:
    """Whether a value has so few digits that it may have been rounded."""
    return resolution_of(np.array([value])) > 0


def beyond_float64(errors: Array, levels: Array) -> Array:
    return errors > _FLOAT64 * levels


def with_readings(old: Accuracy, readings: dict[int, Reading], width: int) -> Accuracy:
    """An error is taken to be relative, until it turns out not to have fallen with the value."""
    absolute, relative, resolution = (np.zeros(width) + part for part in (old.absolute, old.relative, old.resolution))
    for output, (error, level, gap, *_) in readings.items():
        share, before = error / level if level else np.inf, relative[output]
        resolution[output] = gap
        if not error:
            absolute[output] = relative[output] = 0.0
        elif share > (_AGREEMENT * before if before else _LARGEST_RELATIVE):
            absolute[output] = error
        else:
            agrees = before and share > before / _AGREEMENT
            absolute[output], relative[output] = 0.0, np.sqrt(share * before) if agrees else share
    return old._replace(absolute=absolute, relative=relative, resolution=resolution)
