"""The actors in which populations live while the workers evaluate their offspring.

A breeder reserves nothing, since it works for a moment between batches. A population stays with one breeder, and each
member of an ensemble with one of its own. A turn is a pure function of its answers, so when a breeder is lost the turn
begins again on another, and is given the answers that it has had.
"""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ccray._backends.actors.pool import MOST_ATTEMPTS, Pool, WorkersLost, is_loss
from ccray._backends.actors.worker import HELD, Breeder
from ccray._backends.host import Answer, Brood
from ccray._backends.spread import Spreader
from ccray._evaluation.turn import Outcome, Task
from ccray.subsolvers._protocol import EnsembleState, Member

_WORKERS_EACH = 16  # that one breeder feeds: a batch takes it about as long as a Ray call takes the driver


@dataclass(eq=False)
class _Home:
    handle: Any
    held: dict[Any, Any] = field(default_factory=dict)  # the coordinator's copies of the states that it holds


@dataclass(eq=False)
class _Hosted:
    """A turn, in one actor or in one for each member."""

    task: Task
    keys: list[tuple[int, int]]
    answers: list[bytes] = field(default_factory=list)
    requests: int = 0  # that the driver has had
    attempts: int = 0
    given: int = 0  # of the answers, in this attempt
    waits: bool = False  # for the next answer
    step: object = None  # tells the replies to the latest calls from older ones


class Breeders:
    def __init__(
        self, pool: Pool, spreader: Spreader, stored: Callable[[Any], Any], seconds_left: Callable[[], float]
    ) -> None:
        """`stored` gives the reference of a context."""
        self._pool, self._spreader, self._stored, self._seconds_left = pool, spreader, stored, seconds_left
        self._class, self._started = ray.remote(Breeder), 0
        self._homes: list[_Home] = []
        self._home_of: dict[tuple[int, int], _Home] = {}  # by slot and member
        self._hosted: dict[int, _Hosted] = {}

    def warm_up(self) -> None:
        """Starts the first while the opening measurements run."""
        if not self._homes:
            self._start()

    def begin(self, task: Task) -> None:
        keys = [(task.turn.slot, k) for k in range(max(task.turn.job.capabilities.members, 1))]
        self._hosted[task.number] = hosted = _Hosted(task, keys)
        self._attempt(hosted)

    def answer(self, task: Task, answer: Answer) -> None:
        hosted = self._hosted[task.number]
        hosted.answers.append(pickle.dumps(answer, 4))
        self._give_answer(hosted)

    def drop(self, task: Task) -> None:
        hosted = self._hosted.pop(task.number)
        hosted.step = None

    def close(self) -> None:
        for home in self._homes:
            ray.kill(home.handle)
        self._homes, self._home_of = [], {}

    def _attempt(self, hosted: _Hosted) -> None:
        turn, references, hosted.given, hosted.waits = hosted.task.turn, [], 0, False
        for key in hosted.keys:
            home = self._home(key, hosted.keys)
            job = Member(turn.job, key[1]) if len(hosted.keys) > 1 else turn.job
            state = HELD if turn.state is not None and home.held.pop(key, None) is turn.state else turn.state
            # Only a job can be the user's own code. States are plain, and the plain pickler is far quicker.
            own = cloudpickle.dumps(job), pickle.dumps(turn._replace(job=None, state=state), 4)
            context, width = self._stored(hosted.task.context), self._spreader.points_at_once
            references.append(home.handle.begin.remote(key, self._seconds_left(), *own, context, width))
        self._expect(hosted, references)

    def _home(self, key: tuple[int, int], siblings: list[tuple[int, int]]) -> _Home:
        if key not in self._home_of:
            counts = dict.fromkeys(self._homes, 0)
            for home in self._home_of.values():
                counts[home] += 1
            taken = [self._home_of.get(other) for other in siblings]
            free = [home for home in self._homes if home not in taken]
            wanted = max(len(self._pool.nodes()), math.ceil(len(self._pool.actors) / _WORKERS_EACH))
            if not free or (len(self._homes) < wanted and all(counts.values())):
                self._home_of[key] = self._start()
            else:
                self._home_of[key] = min(free, key=counts.__getitem__)
        return self._home_of[key]

    def _start(self) -> _Home:
        """They go round the nodes that have workers."""
        nodes, self._started = self._pool.nodes(), self._started + 1
        place = NodeAffinitySchedulingStrategy(nodes[self._started % len(nodes)], soft=True) if nodes else None
        self._homes.append(home := _Home(self._class.options(num_cpus=0, scheduling_strategy=place).remote()))
        self._pool.when_done(home.handle.load.remote(*self._pool.to_load), _raise_refusal)
        return home

    def _give_answer(self, hosted: _Hosted) -> None:
        if hosted.waits and hosted.given < len(hosted.answers):
            answer, hosted.given, hosted.waits = hosted.answers[hosted.given], hosted.given + 1, False
            self._call(hosted, lambda handle, key: handle.answer.remote(key, answer))

    def _call(self, hosted: _Hosted, call: Callable[[Any, Any], Any]) -> None:
        self._expect(hosted, [call(self._home_of[key].handle, key) for key in hosted.keys])

    def _expect(self, hosted: _Hosted, references: list[Any]) -> None:
        hosted.step = step = object()
        replies: dict[int, Any] = {}

        def note(place: int, home: _Home, future: Any) -> None:
            if hosted.step is not step:
                return
            if error := future.exception():
                if not is_loss(error):
                    raise error
                # A member whose argument was lost with another's actor is sound, but is as quickly replaced.
                self._lose(home)
                return
            replies[place] = future.result()
            if len(replies) == len(references):
                self._go_on(hosted, [replies[k] for k in range(len(replies))], references)

        for place, (key, reference) in enumerate(zip(hosted.keys, references, strict=True)):
            self._pool.when_done(reference, functools.partial(note, place, self._home_of[key]))

    def _go_on(self, hosted: _Hosted, replies: list[Any], references: list[Any]) -> None:
        if outcomes := [pickle.loads(reply) for reply in replies if isinstance(reply, bytes)]:
            self._finish(hosted, outcomes)
        elif isinstance(replies[0], Brood):
            self._call(hosted, lambda handle, key: handle.trade.remote(key, *references))
        else:
            hosted.waits = True
            if hosted.given == hosted.requests:
                hosted.requests += 1
                self._spreader.receive(hosted.task, replies[0], references[0])
            self._give_answer(hosted)

    def _finish(self, hosted: _Hosted, outcomes: list[Outcome]) -> None:
        outcome = next((outcome for outcome in outcomes if outcome.halted), outcomes[0])
        if len(hosted.keys) > 1 and not outcome.halted:
            outcome.state = EnsembleState([own.state.members[k] for k, own in enumerate(outcomes)])
            outcome.report = dataclasses.replace(outcome.report, columns=hosted.task.turn.job.report(outcome.state))
        for key in hosted.keys if not outcome.halted else ():
            self._home_of[key].held[key] = outcome.state
        del self._hosted[hosted.task.number]
        self._spreader.receive(hosted.task, outcome)

    def _lose(self, home: _Home) -> None:
        self._homes.remove(home)
        ray.kill(home.handle)
        self._home_of = {key: other for key, other in self._home_of.items() if other is not home}
        for hosted in [h for h in self._hosted.values() if not all(key in self._home_of for key in h.keys)]:
            hosted.attempts += 1
            if hosted.attempts >= 2 * MOST_ATTEMPTS:  # one loss may take several members, one after another
                raise WorkersLost(f"The same population lost its actor {hosted.attempts} times.")
            self._attempt(hosted)


def _raise_refusal(future: Any) -> None:
    if not future.exception() and (error := future.result()):
        raise error
