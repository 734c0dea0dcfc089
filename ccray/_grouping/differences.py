"""The interaction test of differential grouping, in batches.

Two points, `a` and `b`, differ in every variable under study. The *effect* of a set of variables is the change in the
outputs when it moves from a to b. If that effect depends on where other variables stand, they interact.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ccray._evaluation.error_estimate import Ladder, resolution_of, with_readings
from ccray._evaluation.job import Gate
from ccray._grouping.protocol import rounding_bound
from ccray._numerics.types import Array

T = TypeVar("T")
_BATCH_NUMBERS = 2_000_000
_HALVINGS = 12  # of the distance from a to b, at most
_EXPLODED, _EXPLOSION = 1e3, 100  # a value this far above the context's, that falls this much at half the distance
_MOST_PARTS = 32  # of an interval
_ERRORS = 3  # standard deviations that each of four values may be off: the sum is then beyond chance


class OutOfEvaluations(Exception):
    pass


class Request(NamedTuple):
    """Asks for the effect of `members` with each of these prefixes of `others` moved to b."""

    members: Array
    others: Array
    prefixes: Array


class Screening(NamedTuple):
    """Per variable, in units of the error."""

    clarity: Array  # of its interaction with all the others together
    signal: Array  # its own effect, which an interaction seldom exceeds


Search = Generator[Request, Array, T]  # it receives an array [prefix, effect or size of the values, output]


class Differences:
    def __init__(self, gate: Gate, rng: np.random.Generator, centre: Array, moving: Array) -> None:
        """Variables outside the mask `moving` stay at `centre`."""
        self._gate, self._centre, self._moving = gate, centre, moving
        # A linear constraint adds no interaction, so only the other outputs are looked at.
        self._columns = np.flatnonzero([True, *gate.rows.nonlinear])
        self._rows = max(2 * gate.width, _BATCH_NUMBERS // (gate.x.size + gate.outputs.size))
        self.inexact, self.width, self._searches = gate.accuracy.inexact, gate.width, 1
        self.usable = self._choose_points(rng)

    def _choose_points(self, rng: np.random.Generator) -> bool:
        """Inside the box, since a model is often undefined at its corners, and short of where it explodes, which
        would hide all else. False if it gives only NaN, or its error cannot be allowed for."""
        gate = self._gate
        scale = gate.scale * self._moving
        near, far = rng.uniform(-1, 1, scale.size), rng.uniform(0.15, 0.3, scale.size) * rng.choice([-1, 1], scale.size)

        def place(reach: float) -> Array:
            a, step = np.clip(self._centre + 0.02 * reach * scale * near, gate.lower, gate.upper), reach * scale * far
            # Integers stay where they are at a, and move by whole steps.
            a = np.where(gate.grain > 0, self._centre, a)
            step = np.where(gate.grain > 0, np.sign(step) * np.maximum(np.round(abs(step)), 1), step)
            inside = (gate.lower < a + step) & (a + step < gate.upper)
            return np.array([a, np.where(inside, a + step, a - step)])

        if gate.accuracy.glitches:
            return False
        usual, values = abs(gate.outputs[self._columns]), self._measure(place(1.0))
        for reach in 0.5 ** np.arange(_HALVINGS):
            finite = np.isfinite(values).all()
            if finite and not (abs(values) / _EXPLODED > usual).any():
                break
            nearer = self._measure(place(reach / 2))
            if finite and not (abs(values).max(axis=0) / _EXPLOSION > abs(nearer).max(axis=0)).any():
                break
            values = nearer
        else:
            return False
        (self.a, self.b), (self.at_a, self.at_b) = place(reach), values
        # A constraint is often near zero by cancellation, so its size is taken from both points.
        self._floor = abs(values).max(axis=0) * (self._columns > 0)
        return self._allow_for_error(rng, values)

    def _allow_for_error(self, rng: np.random.Generator, values: Array) -> bool:
        """Sets the bound on each value's error, from the model's accuracy at the context and at b."""
        gate, accuracy = self._gate, self._gate.accuracy
        if accuracy.inexact:
            ladder = Ladder(gate, rng, self.b, glitches=False)
            readings = {output: ladder.read(output, 0, sceptical=False) for output in self._columns.tolist()}
            accuracy = with_readings(accuracy, {k: r for k, r in readings.items() if r and r.error}, gate.outputs.size)
        zeros = np.zeros(gate.outputs.size)
        resolution = zeros + accuracy.resolution
        if not (accuracy.inexact or gate.grain.any()):  # rounding so coarse that no line showed it, or none was tried
            resolution[0] = resolution_of(values[:, 0]) if values[:, 0].any() else 0.0
        self.inexact = bool(accuracy.inexact or resolution[0])
        relative = np.maximum(_ERRORS * (zeros + accuracy.relative), resolution / 2)
        self._relative = np.maximum(rounding_bound(gate.dim), relative[self._columns])
        self._absolute = _ERRORS * np.maximum(zeros + accuracy.absolute, gate.accuracy.absolute)[self._columns]
        if accuracy.inexact:
            return True
        again = self._measure(np.array([self.a, self.b]))
        return bool((abs(values - again) <= 2 * self._relative * abs(values)).all())

    def _bound(self, sizes: Array) -> Array:
        """On the error of four values, whose sizes add up to this."""
        return np.maximum(self._relative * (sizes + self._floor), 4 * self._absolute)

    def _measure(self, points: Array) -> Array:
        if len(points) > self._gate.left:
            raise OutOfEvaluations
        return self._gate.measure(points)[:, self._columns]

    def clarity(self, first: Array, second: Array) -> Array:
        """How far two effects differ, in units of their error. Above 1 they interact, as with NaN."""
        with np.errstate(all="ignore"):
            gap = abs(first[..., 0, :] - second[..., 0, :])
            ratio = gap / self._bound(first[..., 1, :] + second[..., 1, :])
        return np.where(gap == 0, 0, np.nan_to_num(ratio, nan=np.inf)).max(axis=-1)

    def screen(self, variables: Array) -> Screening:
        """For two evaluations a variable."""
        if 2 * variables.size > self._gate.left:
            raise OutOfEvaluations
        found = Screening(np.zeros(self.a.size), np.zeros(self.a.size))
        for chosen in np.split(variables, range(self._rows, variables.size, self._rows)):
            raised = self._gate.measure_probes(self.a, chosen, self.b[chosen])[:, self._columns]
            lowered = self._gate.measure_probes(self.b, chosen, self.a[chosen])[:, self._columns]
            effects = _effect(self.at_a, raised), _effect(lowered, self.at_b)
            found.clarity[chosen] = self.clarity(*effects)
            found.signal[chosen] = np.maximum(
                *(self.clarity(effect, np.where([[0], [1]], effect, 0)) for effect in effects)
            )
        return found

    def pairs_interact(self, pairs: Array) -> Array:
        """For each row of two variables, at three evaluations each."""
        points = np.tile(self.a, (len(pairs), 3, 1))
        for point, (first, second) in zip(points, pairs, strict=True):
            point[0::2, first], point[1:, second] = self.b[first], self.b[second]
        values = self._measure(points.reshape(-1, self.a.size)).reshape(len(pairs), 3, -1)
        return self.clarity(_effect(self.at_a, values[:, 0]), _effect(values[:, 1], values[:, 2])) > 1

    def partners(self, members: Array, others: Array, guessed: int = 0) -> Search[Array]:
        """Those of `others` that interact with `members`. The first `guessed` are tested one by one.

        It halves intervals of `others` whose two ends give different effects. The effect at a midpoint
        serves both halves, so a halving costs two evaluations: ERDG's saving, at every step. With workers to spare,
        it cuts each interval into more parts.
        """
        ends = np.unique([*range(guessed + 1), others.size])
        effects = yield Request(members, others, ends)
        starts, stops, before, after = ends[:-1], ends[1:], effects[:-1], effects[1:]
        found = []
        while True:
            differs = self.clarity(before, after) > 1
            found.append(starts[differs & (stops - starts == 1)])
            wide = differs & (stops - starts > 1)
            if not wide.any():
                return others[np.sort(np.concatenate(found))]
            parts = int(np.clip(self.width // (2 * self._searches * wide.sum()), 2, _MOST_PARTS))
            cuts = starts[wide] + (stops - starts)[wide] * np.arange(parts + 1)[:, None] // parts
            ends, places = np.unique(cuts, return_inverse=True)
            new = ~np.isin(ends, cuts[[0, -1]])
            effects = np.empty((ends.size, *before.shape[1:]))
            places = places.reshape(cuts.shape)
            effects[places[0]], effects[places[-1]] = before[wide], after[wide]
            effects[new] = yield Request(members, others, ends[new])
            starts, stops = cuts[:-1].ravel(), cuts[1:].ravel()
            before, after = effects[places[:-1].ravel()], effects[places[1:].ravel()]

    def interact(self, members: Array, others: Array) -> Search[bool]:
        if not others.size:
            return False
        effects = yield Request(members, others, np.array([0, others.size]))
        return bool(self.clarity(*effects) > 1)

    def run(self, searches: Sequence[Search[T]]) -> list[T]:
        """Advances searches in step, so that their evaluations share batches."""
        results: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
        while answers:
            requests, self._searches = {}, len(answers)
            for k, answer in answers.items():
                try:
                    requests[k] = searches[k].send(answer)
                except StopIteration as finished:
                    results[k] = finished.value
            answers = dict(zip(requests, self._answer(list(requests.values())), strict=True))
        return [results[k] for k in range(len(searches))]

    def _answer(self, requests: list[Request]) -> Iterator[Array]:
        values, batch = [np.zeros((0, self._columns.size))], []
        for point in (point for request in requests for point in self._points(request)):
            batch.append(point)
            if len(batch) == self._rows:
                values.append(self._measure(np.array(batch)))
                batch.clear()
        if batch:
            values.append(self._measure(np.array(batch)))
        left = np.concatenate(values)
        for request in requests:
            low, high, left = np.split(left, [request.prefixes.size, 2 * request.prefixes.size])
            back = np.argsort(np.argsort(request.prefixes))
            yield _effect(low[back], high[back])

    def _points(self, request: Request) -> Iterator[Array]:
        """In rising order of prefix: neighbouring points then differ little, which saves terms."""
        for members_at in (self.a, self.b):
            point, moved = self.a.copy(), 0
            point[request.members] = members_at[request.members]
            for prefix in np.sort(request.prefixes):
                point[request.others[moved:prefix]] = self.b[request.others[moved:prefix]]
                moved = prefix
                yield point.copy()


def _effect(low: Array, high: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.stack([high - low, abs(high) + abs(low)], axis=-2)
