"""An ensemble's turn with each member in an actor of its own.

The whole turn is submitted at once as a graph of calls. Each generation takes the references to the last
one's offspring as arguments, so they pass from actor to actor and never through the driver.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray

from ccray._backends.actors.link import LOST
from ccray._evaluation.interpreted import Halted
from ccray._evaluation.job import Job, OneOff, Report
from ccray._evaluation.ranking import better
from ccray._evaluation.turn import Outcome, Turn
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Ensemble, EnsembleState


@dataclass(frozen=True)
class Start(OneOff):
    """Makes an ensemble's first state, and evaluates nothing."""

    ensemble: Ensemble

    def start(self, gate: Any, rng: np.random.Generator) -> EnsembleState:
        return self.ensemble.start(gate, rng)


@dataclass(frozen=True)
class Generation(Job):
    """The job of one member between two exchanges of offspring. Its state is the member and its latest brood."""

    ensemble: Ensemble
    first: bool
    last: bool
    offspring: tuple[Any, ...] = ()

    def start(self, gate: Any, rng: np.random.Generator) -> None:
        raise AssertionError("the ensemble has started its members")

    def evolve(self, state: list[Any], gate: Any) -> None:
        member = state[0]
        if any(brood is None for brood in self.offspring):
            raise Halted
        if self.first:
            self.ensemble.begin_turn(member, gate)
        else:
            self.ensemble.select(member, gate, *(np.concatenate(part) for part in zip(*self.offspring, strict=True)))
        if not self.last:
            points = self.ensemble.breed(member, gate)
            state[1] = points, gate.measure(points)


class Graph:
    """A turn that has been submitted. `end` is a wall-clock time, as the calls start at unknown times."""

    def __init__(self, turn: Turn, context: Any, handles: Iterator[Any], end: float) -> None:
        assert turn.state
        self._members: list[Any] = list(turn.state.members)
        self._ensemble = turn.job
        self._steps: list[Any] = []  # in the order of an in-process turn
        homes = [next(handles) for _ in self._members]
        size, left, offspring = turn.job.offspring_count(), turn.limit, list[Any]()
        generations = math.ceil(min(turn.allowance, turn.limit) / (size * len(homes)))
        for generation in range(generations + 1):
            job, previous, offspring = Generation(turn.job, generation == 0, generation == generations), offspring, []
            for k, home in enumerate(homes):
                step = turn._replace(job=job, state=None, limit=min(size, left))
                left -= step.limit
                call = home.generation.remote(step, context, end, self._members[k], *previous)
                self._members[k], brood, outcome = call
                offspring.append(brood)
                self._steps.append(outcome)
        self.futures = [member.future() for member in self._members]

    def outcome(self) -> Outcome | None:
        """Once the futures are done. None if an actor was lost."""
        try:
            return _join(
                self._ensemble, EnsembleState([future.result() for future in self.futures]), ray.get(self._steps)
            )
        except Exception as error:
            if isinstance(getattr(error, "cause", None) or error, LOST):
                return None
            raise


def _join(ensemble: Ensemble, state: EnsembleState, steps: list[Outcome]) -> Outcome:
    whole = Outcome(state, steps[0].start, steps[0].leader, steps[0].best, shift=steps[0].shift)
    trace, journal = [whole.trace], list[Array]()
    for step in steps:
        improving = [
            better(violation, value, *whole.best.key) or step is steps[0] for _, violation, value in step.trace
        ]
        trace.append(step.trace[np.array(improving, bool)] + [whole.spent, 0, 0])
        if step.journal is not None and sum(len(part) for part in journal) == whole.spent and not whole.halted:
            journal.append(step.journal)
        if better(*step.leader.key, *whole.leader.key):
            whole.leader, whole.shift = step.leader, step.shift
        whole.best = step.best if better(*step.best.key, *whole.best.key) else whole.best
        whole.spent += step.spent
        whole.nans += step.nans
        whole.seconds += step.seconds
        whole.halted |= step.halted
        whole.error, whole.first_failure = (whole.error or step.error, whole.first_failure or step.first_failure)
    whole.trace, whole.journal = np.concatenate(trace), np.concatenate(journal) if journal else None
    whole.report = Report(columns=ensemble.report(state))
    return whole
