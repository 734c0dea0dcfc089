"""Issues the coordinator's turns as numbered tasks, and commits their outcomes in order, however they arrive.

A round changes the state only once all its tasks are back. One that is cut short therefore leaves the state as it
was, with a journal of what each task had evaluated. Planned again, it replays those journals and goes on as if
nothing had happened.
"""

import dataclasses

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._engine.course import Play, Step
from ccray._engine.state import RunState
from ccray._evaluation.turn import Outcome, Task
from ccray._model.state import copied


class Engine:
    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator, self.state = coordinator, coordinator.state
        self._play: Play[None] | None = None  # the round in progress
        self._ready: list[Task] = []
        self._tasks: list[Task] = []  # all of the round's so far
        self._step_start = 0  # where those that are out begin among them
        self._outcomes: dict[int, Outcome | None] = {}  # by task number

    def issue(self) -> list[Task]:
        """The tasks that can be computed now. There are none while some are still out."""
        if self._play is None:
            self._play, self._tasks, self._outcomes = self.coordinator.play_round(), [], {}
            self._plan(next(self._play))
        ready, self._ready = self._ready, []
        return ready

    def commit(self, number: int, outcome: Outcome | None) -> None:
        """None stands for a task that was given up. An error in user code is raised once its round is on record."""
        assert self._play
        self._outcomes[number] = outcome
        if len(self._outcomes) < len(self._tasks):
            return
        outcomes = [self._outcomes[task.number] for task in self._tasks[self._step_start :]]
        whole = [outcome for outcome in outcomes if outcome and not outcome.halted]
        if len(whole) < len(outcomes):
            self.cut_short()
            if error := next((outcome.error for outcome in outcomes if outcome and outcome.error), None):
                raise error from error.__cause__
            return
        try:
            self._plan(self._play.send(whole))
        except StopIteration:
            self._play = None
            self.state.tasks += len(self._tasks)
            self.state.journals, self.state.partial = [], None

    def cut_short(self) -> None:
        """Gives up the round in progress, if any. What it has evaluated counts, and is kept for a replay."""
        if self._play is None:
            return
        self._play, self._ready = None, []
        partial = copied(self.state.record)
        for task in self._tasks:
            if outcome := self._outcomes.get(task.number):
                partial.add(task.context.x, task.turn.indices, outcome)
            if task.turn.replay is not None and len(task.turn.replay) > sum(map(len, task.journal)):
                task.journal[:] = [task.turn.replay]
        if partial.nfev >= self.state.evaluated.nfev:
            self.state.partial = partial

    def _plan(self, step: Step) -> None:
        journals, self._step_start = self.state.journals, len(self._tasks)
        for turn in step.turns:
            place = len(self._tasks)
            if place == len(journals):
                journals.append([])
            replay = np.concatenate(journals[place]) if journals[place] else None
            journals[place] = []
            task = Task(self.state.tasks + place, turn._replace(replay=replay), step.context, journals[place])
            self._tasks.append(task)
        self._ready = self._tasks[self._step_start :]

    def evaluations(self) -> int:
        """So far, with those of the tasks that are out."""
        journalled = sum(len(part) for journal in self.state.journals for part in journal)
        return max(self.state.record.nfev + journalled, self.state.evaluated.nfev)

    def snapshot(self) -> RunState:
        """The state to checkpoint. A backend may be adding to the journals meanwhile."""
        journals = [list(journal) for journal in self.state.journals]
        return dataclasses.replace(self.state, journals=[[np.concatenate(j)] if j else [] for j in journals])
