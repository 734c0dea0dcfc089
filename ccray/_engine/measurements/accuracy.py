"""When to measure the model's error, and the job that does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._evaluation import error_estimate, sampling
from ccray._evaluation.derivatives import finite, inward
from ccray._evaluation.error_estimate import POINTS, Ladder, Reading, beyond_float64, with_readings
from ccray._evaluation.job import Capabilities, Gate, OneOff
from ccray._model.accuracy import EXACT, ROUNDING, Accuracy
from ccray._model.state import versioned
from ccray._numerics.types import Array

_TUNING = TUNING.accuracy


@versioned("measured", 1)
@dataclass
class Measured:
    accuracy: Accuracy = EXACT
    count: int = 0
    spent: int = 0
    lines: int = 0  # measurements that went beyond repeating the context
    rung: int = 0  # the length of line at which the objective's error showed
    grainy: bool = False  # it has shown that inputs are rounded, and their grid has been looked for
    first_level: float = 0.0  # the objective's size at the start
    # At the last measurement.
    level: float = 0.0
    nfev: int = 0
    revision: int = -1
    # Since then.
    stalled: bool = False  # a round has gained nothing
    suspect: bool = False  # it may have taken a mark of failure for an error


class Findings(NamedTuple):
    accuracy: Accuracy
    reading: Reading | None  # of the objective; None if no line was measured
    repeats: Array  # the outputs of fresh evaluations at the context


def due_measurement(
    measured: Measured, noise: float | None, value: float, revision: int, nfev: int, budget: int
) -> "Measure | None":
    """`noise` is the user's figure for the objective, if any, and `value` the objective at the context."""
    if noise == 0 or budget < _TUNING.least_budget or not np.isfinite(value):
        return None
    accuracy = measured.accuracy
    if not measured.count:
        return Measure(measured, noise, lines=bool(noise) or _TUNING.first_share * budget >= 1 + POINTS)
    if measured.suspect:
        return Measure(measured, noise)
    if not measured.lines:
        hinted = measured.stalled or (revision != measured.revision and error_estimate.is_short(value))
        return Measure(measured, noise) if hinted and budget - nfev >= 3 * POINTS else None
    if measured.count == 1 and not accuracy.inexact and revision != measured.revision and not measured.stalled:
        # A start is often a special point, such as 0, at which rounded inputs are still exact.
        return Measure(measured, noise) if 2 * measured.spent <= _TUNING.first_share * budget else None
    share, wait = _TUNING.inexact_pace if accuracy.inexact else _TUNING.exact_pace
    if revision == measured.revision or measured.spent > share * nfev:
        return None
    moved = not measured.level / _TUNING.level_change <= abs(value) <= measured.level * _TUNING.level_change
    if (accuracy.inexact and moved) or (measured.stalled and nfev >= wait * measured.nfev):
        return Measure(measured, noise)
    return None


def note_findings(measured: Measured, findings: Findings, value: float, revision: int, nfev: int, spent: int) -> None:
    measured.accuracy, measured.level, measured.nfev, measured.revision = findings.accuracy, abs(value), nfev, revision
    if findings.reading is not None:
        measured.lines, measured.rung = measured.lines + 1, findings.reading.rung
        measured.grainy |= findings.reading.grainy
    measured.count += 1
    measured.spent += spent
    measured.stalled = measured.suspect = False


def note_samples(measured: Measured, samples: Array, noise: float | None) -> None:
    """Fresh values at the context keep a random error up to date. They are few, so the estimate moves half way."""
    accuracy = measured.accuracy
    if len(samples) < TUNING.noise.least_fresh or accuracy.glitches:
        return
    middle = sampling.centre(samples)
    errors = np.sqrt(sampling.spread(samples)) * np.sqrt(accuracy.errors(middle))
    outputs = [k for k in np.flatnonzero(errors * accuracy.random).tolist() if k or not noise]
    readings = {k: Reading(float(errors[k]), abs(float(middle[k]))) for k in outputs}
    measured.accuracy, measured.level = with_readings(accuracy, readings, middle.size), abs(float(middle[0]))


@dataclass(frozen=True)
class Measure(OneOff):
    """Repeats the context, to see whether the model does; then reads each output's error from lines through it."""

    measured: Measured
    noise: float | None
    lines: bool = True

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(repeats_points=True)

    def start(self, gate: Gate, rng: np.random.Generator) -> Findings:
        old = EXACT if self.measured.suspect and self.measured.accuracy.repeats else self.measured.accuracy
        repeats = sampling.sample(gate, gate.x, 1)
        seen = [np.vstack([gate.outputs, repeats])]
        readings: dict[int, Reading] = {}
        lined = self.lines and old.repeats and not _differ(seen[0]).any()
        ladder = Ladder(gate, rng, gate.x, glitches=False) if lined else None
        if ladder:
            readings = self._read(gate, ladder, old)
            if ladder.witness and (not readings or any(reading.error for reading in readings.values())):
                point, outputs = ladder.witness  # an odd value on a line may have been a glitch
                seen.append(np.vstack([outputs, sampling.sample(gate, point, 1)]))
                if 0 in readings and readings[0].grainy and not self.measured.grainy:
                    old = old._replace(grid=error_estimate.find_grid(gate, rng))
        accuracy = old
        if not old.repeats or any(_differ(samples).any() for samples in seen):
            repeats = np.vstack([repeats, sampling.sample(gate, gate.x, min(POINTS, gate.left // 2))])
            accuracy, readings = self._read_random(gate, rng, old, seen, repeats)
            lined = True
        reading = readings.get(0, Reading(0.0, 0.0)) if lined else None
        sizes = finite(abs(gate.outputs))
        sizes = np.maximum(sizes, ladder.slopes()) if ladder else sizes
        accuracy = self._concluded(accuracy, readings, gate.outputs.size)
        return Findings(accuracy if accuracy is EXACT else accuracy._replace(sizes=sizes), reading, repeats)

    def _read(self, gate: Gate, ladder: Ladder, old: Accuracy) -> dict[int, Reading]:
        measured = self.measured
        # An error that is smooth on short lines shows only on longer ones.
        rung = measured.rung if old.inexact else max(measured.lines - 1, 0) % 3
        sceptical = measured.lines > 1 and not old.inexact
        outputs = np.flatnonzero([True, *gate.rows.nonlinear]).tolist()
        readings = {output: ladder.read(output, rung, sceptical=sceptical) for output in outputs}
        found = {output: reading for output, reading in readings.items() if reading}
        if (
            0 in found and not old.inexact
        ):  # near its optimum an exact model shows the rounding of the large terms that cancel there
            floor = _TUNING.cancellation * ROUNDING * measured.first_level
            found[0] = found[0] if found[0].error > floor else Reading(0.0, found[0].level)
        if gate.rows.terms and 0 in found:
            found |= _read_terms(ladder, found[0], gate.rows.terms)
        return found

    def _read_random(
        self, gate: Gate, rng: np.random.Generator, old: Accuracy, seen: list[Array], repeats: Array
    ) -> tuple[Accuracy, dict[int, Reading]]:
        """Some output has differed between two calls at one point."""
        seen = [np.vstack([seen[0], repeats[1:]]), *seen[1:]]
        seen = [samples for samples in seen if np.isfinite(samples).all()]
        last_bits = self._last_bits(gate, rng, seen) if old.repeats else 0.0
        differing = [beyond_float64(np.ptp(s, axis=0) - last_bits, abs(s).max(axis=0)) for s in seen]
        random = old.random | np.any(differing, axis=0)
        if len(repeats) < 3:
            repeats = np.vstack([gate.outputs, repeats])
        middle, errors = np.median(repeats, axis=0), sampling.spread(repeats)
        usual = (repeats == middle).mean(axis=0) > 0.5
        glitches = bool(np.any(random) and usual.all() and len(repeats) > 4 and self._is_wild(seen, middle))
        accuracy = old._replace(random=random, glitches=glitches or (old.glitches and not _all_differ(repeats)))
        readings = {}
        if accuracy.glitches or (usual[1:] & gate.rows.nonlinear).any() or usual[0]:
            readings = self._read(gate, Ladder(gate, rng, gate.x, accuracy.glitches), old)
        if not accuracy.glitches:
            for output in np.flatnonzero(errors * (random | (errors > last_bits))).tolist():
                readings[output] = Reading(float(errors[output]), abs(float(middle[output])))
        return accuracy, readings

    def _last_bits(self, gate: Gate, rng: np.random.Generator, seen: list[Array]) -> Array | float:
        """Per output, by how much two machines may differ that only round otherwise.

        An output near 0 is what is left of larger terms, and has their rounding. A step shows how large they are.
        """
        values = np.vstack([gate.outputs, *seen])
        step = inward(
            gate, gate.x, np.maximum(_TUNING.term_step * gate.scale * rng.uniform(0.5, 1, gate.x.size), gate.grain)
        )
        change = finite(abs(gate.measure(gate.x + step)[0] - gate.outputs))
        terms = np.maximum(change / _TUNING.term_step, finite(abs(gate.outputs)))
        single = (values.astype(np.float32) == values).all(axis=0) & (values != np.round(values)).any(axis=0)
        in_float32 = _TUNING.float32_bits * np.finfo(np.float32).eps * finite(abs(gate.outputs))
        return np.maximum(_TUNING.cancellation * ROUNDING * terms, single * in_float32)

    @staticmethod
    def _is_wild(seen: list[Array], middle: Array) -> bool:
        """Rounded noise also repeats itself most of the time, but strays only to neighbouring values."""
        return not all(map(error_estimate.is_short, seen[0][:, 0])) or any(
            (np.ptp(samples, axis=0) > 1e-3 * abs(middle)).any() for samples in seen
        )

    def _concluded(self, accuracy: Accuracy, readings: dict[int, Reading], width: int) -> Accuracy:
        accuracy = with_readings(accuracy, readings, width)
        absolute, relative = np.array(accuracy.absolute), np.array(accuracy.relative)
        if self.noise:
            absolute[0], relative[0] = self.noise, 0.0
        known = bool(accuracy.grid or np.any(accuracy.random))  # these hold, whatever one reading shows
        if not (known or absolute.any() or relative.any()):
            return EXACT
        inexact = bool(absolute.any() or beyond_float64(relative, np.ones(1)).any() or known)
        return accuracy._replace(absolute=absolute, relative=relative, inexact=inexact)


def _read_terms(ladder: Ladder, objective: Reading, count: int) -> dict[int, Reading]:
    """From the line that showed the error of their sum. A term that is flat there is given an even share of that."""
    line, terms = ladder.line(objective.rung), slice(1, 1 + count)
    if line is None or not objective.error:
        return dict.fromkeys(range(1, 1 + count), Reading(0.0, 0.0))
    errors = np.where(line.flat[terms], objective.error / np.sqrt(count), line.residual[terms] * ~line.exact[terms])
    return dict(enumerate(map(Reading, errors.tolist(), line.level[terms].tolist()), start=1))


def _differ(samples: Array) -> Array:
    """Per output. An evaluation that failed tells nothing."""
    samples = samples[np.isfinite(samples).all(axis=1)]
    return (samples != samples[:1]).any(axis=0)


def _all_differ(samples: Array) -> bool:
    return len(np.unique(samples, axis=0)) == len(samples) > POINTS // 2
