"""Issues the coordinator's turns as numbered tasks, and commits their outcomes in order, however they arrive.

Rounds of turns overlap: the next *flight* is planned when an earlier one has landed, never when a worker happens to
be free. Apart from launching flights, a round changes the state only once all its tasks are back. One that is cut
short therefore leaves the state as it was, with a journal of what each task had evaluated. Planned again, it replays
those journals and goes on as if nothing had happened.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._engine.policy.schedule import Flight
from ccray._engine.rounds.run import Round, Step
from ccray._engine.seeds import Stream
from ccray._engine.state import RunState
from ccray._evaluation.turn import Outcome, Task
from ccray._model.state import copied


class Engine:
    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator, self.state = coordinator, coordinator.state
        self.tasks: dict[int, Task] = {}  # all whose evaluations are not yet on record
        self._outcomes: dict[int, Outcome] = {}
        self._flights: dict[int, list[int]] = {}  # their tasks, by the first one's number
        self._ready: list[Task] = []
        self.round_ended = False  # since the last `issue`
        # Of the round in progress.
        self._round: Round[None] | None = None
        self._own: list[int] = []
        self._awaited: list[int] = []
        self._missing: set[int] = set()
        self._span = 0  # the numbers that its own steps have taken

    def issue(self) -> list[Task]:
        """The tasks that have become ready. It may finish a round whose flight was back already."""
        self.round_ended = False
        if self._round is None:
            self._round, self._own, self._span = self.coordinator.next_round(), [], 0
            first = next(self._round)
            for flight in self.state.schedule.flights:
                if flight.number not in self._flights:
                    step = self.coordinator.step_of(flight)
                    self._flights[flight.number] = self._plan(step, flight.number, background=flight.background)
            self._await(first)
            self._proceed()
        ready, self._ready = self._ready, []
        return ready

    def commit(self, done: Iterable[tuple[int, Outcome]]) -> None:
        """Outcomes, with their tasks' numbers. After a halted one, only `cut_short` can end its round."""
        for number, outcome in done:
            self._outcomes[number] = outcome
            if not outcome.halted:
                self._missing.discard(number)
        self._proceed()

    def _await(self, step: Step | Flight) -> None:
        if isinstance(step, Flight):
            self._awaited = self._flights[step.number]
        else:
            self._awaited = self._plan(step, self.state.tasks + self._span)
            self._span += sum(turn.limit for turn in step.turns)
        self._own += self._awaited
        self._missing = {n for n in self._awaited if n not in self._outcomes or self._outcomes[n].halted}

    def _proceed(self) -> None:
        while self._round and not self._missing:
            try:
                self._await(self._round.send([self._outcomes[number] for number in self._awaited]))
            except StopIteration:
                self._end_round()

    def _end_round(self) -> None:
        state, self._round, self.round_ended = self.state, None, True
        state.tasks += self._span
        for number in self._own:
            del self.tasks[number], self._outcomes[number], state.replays[number]
            self._flights.pop(number, None)
        if state.partial and (not state.schedule.flights or state.record.nfev >= state.partial.nfev):
            state.partial = None

    def cut_short(self) -> BaseException | None:
        """Gives up all tasks. What they have evaluated counts, and is kept for a replay. Returns the first error in
        user code among them."""
        partial, errors = copied(self.state.record) if self.tasks else None, []
        for number, task in sorted(self.tasks.items()):
            if partial and (outcome := self._outcomes.get(number)):
                partial.add(task.context.x, task.turn.indices, outcome)
                errors.append(outcome.error)
            if task.turn.replay is not None and len(task.turn.replay) > sum(map(len, task.journal)):
                task.journal[:] = [task.turn.replay]
        if partial and partial.nfev >= self.state.evaluated.nfev:
            self.state.partial = partial
        self._round, self._ready, self.tasks, self._outcomes, self._flights = None, [], {}, {}, {}
        return next(filter(None, errors), None)

    def _plan(self, step: Step, number: int, *, background: bool = False) -> list[int]:
        replays, numbers = self.state.replays, []
        for turn in step.turns:
            if replays.get(number):
                turn = turn._replace(replay=np.concatenate(replays[number]))
            replays[number] = []
            turn = turn._replace(scenarios=(self.coordinator.seed, int(Stream.SCENARIOS), number))
            self.tasks[number] = Task(number, turn, step.context, replays[number], background)
            self._ready.append(self.tasks[number])
            numbers.append(number)
            number += turn.limit
        self.state.issued = max(self.state.issued, number)
        return numbers

    def evaluations(self) -> int:
        """So far, with those of the tasks that are out."""
        journalled = sum(len(part) for journal in self.state.replays.values() for part in journal)
        return max(self.state.record.nfev + journalled, self.state.evaluated.nfev)

    def snapshot(self) -> RunState:
        """The state to checkpoint."""
        replays = {number: [np.concatenate(journal)] for number, journal in self.state.replays.items() if journal}
        return dataclasses.replace(self.state, replays=replays)
