"""An ensemble's turn with each member in an actor of its own.

The whole turn is submitted at once as a graph of calls. Each generation takes the references to the last
one's offspring as arguments, so they pass from actor to actor and never through the driver.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray

from ccray._backends.actors.pool import Actor, Pool, is_loss
from ccray._backends.actors.worker import HELD
from ccray._evaluation.interpreted import Halted
from ccray._evaluation.job import Gate, Job, OneOff, Report
from ccray._evaluation.ranking import better
from ccray._evaluation.turn import Outcome, Turn
from ccray._numerics.types import Array
from ccray.subsolvers._protocol import Ensemble, EnsembleState


@dataclass(frozen=True)
class Start(OneOff):
    """Makes an ensemble's first state, and evaluates nothing."""

    ensemble: Ensemble

    def start(self, gate: Gate, rng: np.random.Generator) -> EnsembleState:
        return self.ensemble.start(gate, rng)


@dataclass(frozen=True)
class Generation(Job):
    """The job of one member between two exchanges of offspring. Its state is the member and its latest brood."""

    ensemble: Ensemble
    first: bool
    last: bool
    offspring: tuple[Any, ...] = ()

    def start(self, gate: Gate, rng: np.random.Generator) -> None:
        raise AssertionError("the ensemble has started its members")

    def evolve(self, state: list[Any], gate: Gate) -> None:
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

    def __init__(self, turn: Turn, context: Any, idle: list[Actor], end: float) -> None:
        """It takes its actors out of `idle`."""
        assert turn.state
        members, self._ensemble = turn.state.members, turn.job
        self._keys = [(turn.slot, k) for k in range(len(members))]
        self._homes, states = [], []
        for key, member in zip(self._keys, members, strict=True):
            home = next((actor for actor in idle if actor.held.get(key) is member), idle[0])
            if len(idle) > 1:
                idle.remove(home)
            self._homes.append(home)
            states.append(HELD if home.held.pop(key, None) is member else member)
        self._steps: list[Any] = []  # in the order of an in-process turn
        size, left, offspring = turn.job.offspring_count(), turn.limit, list[Any]()
        generations = math.ceil(min(turn.allowance, turn.limit) / (size * len(members)))
        for generation in range(generations + 1):
            job, previous, offspring = Generation(turn.job, generation == 0, generation == generations), offspring, []
            for key, home, state in zip(self._keys, self._homes, states, strict=True):
                step = turn._replace(job=job, state=HELD if generation else state, limit=min(size, left))
                left -= step.limit
                brood, outcome = home.handle.generation.options(num_returns=2).remote(
                    step, context, end, key, *previous
                )
                offspring.append(brood)
                self._steps.append(outcome)
        self.last_steps = self._steps[-len(members) :]

    def outcome(self, pool: Pool) -> Outcome | None:
        """Once the last steps are done. None if an actor was lost."""
        try:
            steps = ray.get(self._steps)
        except Exception as error:
            if is_loss(error):
                return None
            raise
        members = [step.state for step in steps[-len(self._homes) :]]
        whole = _join(self._ensemble, EnsembleState(members), steps)
        for key, home, member in zip(self._keys, self._homes, members, strict=True):
            pool.note_state(key, None if whole.halted else member, home)
        return whole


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
        whole.near_miss = min(whole.near_miss, step.near_miss)
        whole.seconds += step.seconds
        whole.halted |= step.halted
        whole.error, whole.first_failure = (whole.error or step.error, whole.first_failure or step.first_failure)
    whole.trace, whole.journal = np.concatenate(trace), np.concatenate(journal) if journal else None
    whole.report = Report(columns=ensemble.report(state))
    return whole
