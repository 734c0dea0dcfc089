"""Issues the coordinator's turns as numbered tasks, and commits their outcomes in order, however they arrive.

Rounds of turns overlap: the next *flight* is planned when an earlier one has landed, never when a worker happens to
be free. Apart from launching flights, a round changes the state only once all its tasks are back. One that is cut
short therefore leaves the state as it was. Planned again, it finds in the log what it had evaluated, and goes on as if
nothing had happened.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._engine.policy.schedule import Flight
from ccray._engine.record import Phase, Record
from ccray._engine.rounds.run import Round, Step
from ccray._engine.seeds import Stream
from ccray._evaluation.journal import Best, Book, Journal
from ccray._evaluation.turn import Outcome, Task


class Engine:
    def __init__(self, coordinator: Coordinator, book: Book) -> None:
        self.coordinator, self.state, self._book = coordinator, coordinator.state, book
        self._with_late_points: list[Journal] = []  # of tasks that are on record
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
            if number in self._outcomes and self._outcomes[number].error:
                continue  # another worker has reported its part of a task that the user's code has ended
            self._outcomes[number] = outcome
            if not outcome.halted:
                journal = self.tasks[number].journal
                outcome.spent -= journal.reused + journal.dropped
                outcome.recalled += journal.reused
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
        journals = [self.tasks[number].journal for number in self._own]
        for number in self._own:
            del self.tasks[number], self._outcomes[number]
            self._flights.pop(number, None)
        self._with_late_points += [journal for journal in journals if journal.skipped]
        self.take_late_points()
        if self._book.has_entries:
            self._close_old_entries(journals)
        if state.partial and state.record.nfev >= state.partial.nfev and not self._book.by_number:
            best = Best(
                state.partial.key, state.partial.point(self.coordinator.space, state.starts), state.partial.outputs
            )
            if self.coordinator.accuracy.repeats and not state.schedule.flights:
                state.record.consider(best, self.coordinator.space)  # a replay that has strayed may have missed it
            state.partial = None

    def _close_old_entries(self, journals: list[Journal]) -> None:
        """Those from before a resume that the search has passed by still count."""
        book, numbers = self._book, np.array(list(self._book.by_number), np.int64)
        for number in numbers[self.state.counts(numbers)].tolist():
            self.state.record.count(book.by_number.pop(number))
        if self.coordinator.phase == Phase.EVOLVE and not any(journal.reused for journal in journals):
            book.by_point = {}

    @property
    def awaits_late_points(self) -> bool:
        return any(journal.late for journal in self._with_late_points)

    def take_late_points(self) -> None:
        """Their turns have counted them, but did not know their values."""
        for journal in self._with_late_points:
            self.state.record.consider(journal.best, self.coordinator.space)
            self.state.record.nans, journal.late_nans = self.state.record.nans + journal.late_nans, 0
        self._with_late_points = [journal for journal in self._with_late_points if journal.late]

    def so_far(self) -> Record:
        """The record with all that unfinished tasks have evaluated, and with the points that the user has added."""
        state, space = self.state, self.coordinator.space
        record = dataclasses.replace(
            state.record, milestones=dict(state.record.milestones), curve=[*state.record.curve]
        )
        for number, task in sorted(self.tasks.items()):
            outcome = self._outcomes.get(number)
            if outcome and outcome.spent and outcome.spent + task.journal.reused >= task.journal.spent:
                record.add(task.context.x, task.turn.indices, outcome)
                record.nfev -= task.journal.reused * outcome.halted
            else:
                record.add_unfinished(task.journal, space)
        if state.partial and state.partial.nfev > record.nfev:  # a replay has yet to catch up
            record = dataclasses.replace(state.partial, curve=[*state.partial.curve])
        for best in [*(journal.best for journal in self._with_late_points), *(added.best for added in state.added)]:
            record.consider(best, space)
        return record

    def cut_short(self) -> BaseException | None:
        """Gives up all tasks. What they have evaluated counts. Returns the first error in user code among them."""
        self.take_late_points()
        if self.tasks:
            self.state.partial = self.so_far()
        errors = [outcome.error for _, outcome in sorted(self._outcomes.items())]
        self._round, self._ready, self.tasks, self._outcomes, self._flights = None, [], {}, {}, {}
        return next(filter(None, errors), None)

    @contextlib.contextmanager
    def counting_unfinished(self) -> Iterator[None]:
        """Within it, `state.evaluated` is up to date. That depends on timing, so the search must not see it."""
        before = self.state.partial
        if self.tasks or self.state.added or self._with_late_points:
            self.state.partial = self.so_far()
        try:
            yield
        finally:
            self.state.partial = before

    def _plan(self, step: Step, number: int, *, background: bool = False) -> list[int]:
        numbers, phase = [], "merge" if self.coordinator.phase == Phase.EVOLVE else self.coordinator.phase.value
        for turn in step.turns:
            scenarios = self.coordinator.seed, int(Stream.SCENARIOS), number
            turn = turn._replace(scenarios=scenarios, solver=turn.solver or phase)
            self.tasks[number] = Task(number, turn, step.context, Journal(number, turn.solver, self._book), background)
            self._ready.append(self.tasks[number])
            numbers.append(number)
            number += turn.limit
        self.state.issued = max(self.state.issued, number)
        return numbers
