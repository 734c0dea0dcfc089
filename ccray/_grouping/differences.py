"""The interaction test of differential grouping, in batches.

Two points, `a` and `b`, differ in every variable under study. The *effect* of a set of variables is the change in the
outputs when it moves from a to b. If that effect depends on where other variables stand, they interact.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ccray._grouping.protocol import rounding_bound
from ccray._numerics.types import Array

T = TypeVar("T")
_BATCH_NUMBERS = 2_000_000


class OutOfEvaluations(Exception):
    pass


class Request(NamedTuple):
    """Asks for the effect of `members` with each of these prefixes of `others` moved to b."""

    members: Array
    others: Array
    prefixes: Array


Search = Generator[Request, Array, T]  # it receives an array [prefix, effect or size of the values, output]


class Differences:
    def __init__(self, gate: Any, rng: np.random.Generator, centre: Array, moving: Array) -> None:
        """Variables outside the mask `moving` stay at `centre`."""
        self._gate, self._centre, self._moving = gate, centre, moving
        # A linear constraint adds no interaction, so only the other outputs are looked at.
        self._columns = np.flatnonzero([True, *~gate.rows.linear])
        self._bound = rounding_bound(gate.dim)
        self._rows = max(1, _BATCH_NUMBERS // (gate.x.size + gate.outputs.size))
        self.usable = self._choose_points(rng)

    def _choose_points(self, rng: np.random.Generator) -> bool:
        """Inside the box, since a model is often undefined at its corners. False for noise, or only NaN."""
        gate = self._gate
        scale = gate.scale * self._moving
        for reach in 0.5 ** np.arange(8):
            self.a = np.clip(
                self._centre + 0.02 * reach * scale * rng.uniform(-1, 1, scale.size), gate.lower, gate.upper
            )
            step = reach * scale * rng.uniform(0.15, 0.3, scale.size) * rng.choice([-1, 1], scale.size)
            inside = (gate.lower < self.a + step) & (self.a + step < gate.upper)
            self.b = np.where(inside, self.a + step, self.a - step)
            self.at_a, self.at_b, *again = self._measure(np.array([self.a, self.b, self.a, self.b]))
            if np.isfinite([self.at_a, self.at_b]).all():
                # A constraint is often near zero by cancellation, so its size is taken from both points.
                self._floor = np.maximum(abs(self.at_a), abs(self.at_b)) * (self._columns > 0)
                first = np.array([self.at_a, self.at_b])
                return bool((abs(first - again) <= self._bound * abs(first)).all())
        return False

    def _measure(self, points: Array) -> Array:
        if len(points) > self._gate.left:
            raise OutOfEvaluations
        return self._gate.measure(points)[:, self._columns]

    def clarity(self, first: Array, second: Array) -> Array:
        """How far two effects differ, in units of their rounding error. Above 1 they interact, as with NaN."""
        with np.errstate(all="ignore"):
            gap = abs(first[..., 0, :] - second[..., 0, :])
            ratio = gap / (self._bound * (first[..., 1, :] + second[..., 1, :] + self._floor))
        return np.where(gap == 0, 0, np.nan_to_num(ratio, nan=np.inf)).max(axis=-1)

    def screen(self) -> Array:
        """Each variable's clarity against all the others together, for two evaluations a variable."""
        variables, clarity = np.flatnonzero(self._moving), np.zeros(self.a.size)
        if 2 * variables.size > self._gate.left:
            raise OutOfEvaluations
        for chosen in np.split(variables, range(self._rows, variables.size, self._rows)):
            raised = self._gate.measure_probes(self.a, chosen, self.b[chosen])[:, self._columns]
            lowered = self._gate.measure_probes(self.b, chosen, self.a[chosen])[:, self._columns]
            clarity[chosen] = self.clarity(_effect(self.at_a, raised), _effect(lowered, self.at_b))
        return clarity

    def partners(self, members: Array, others: Array, guessed: int = 0) -> Search[Array]:
        """Those of `others` that interact with `members`. The first `guessed` are tested one by one.

        It halves intervals of `others` whose two ends give different effects. The effect at a midpoint
        serves both halves, so a halving costs two evaluations: ERDG's saving, at every step.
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
            middles = (starts[wide] + stops[wide]) // 2
            effects = yield Request(members, others, middles)
            starts, stops = np.concatenate([starts[wide], middles]), np.concatenate([middles, stops[wide]])
            before, after = np.concatenate([before[wide], effects]), np.concatenate([effects, after[wide]])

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
            requests = {}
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
