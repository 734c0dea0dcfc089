"""The actors of a run: placed by Ray, replaced when they die, and added as nodes join."""

import contextlib
import functools
import logging
import math
import queue
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ccray._backends.actors import internals, shipping
from ccray._backends.actors.capacity import Capacity, capacity, cpus_of_others, held_cpus
from ccray._backends.actors.session import Session
from ccray._backends.actors.worker import Worker
from ccray._backends.staffing import Staffing
from ccray._evaluation.setup import Setup
from ccray._evaluation.watch import Watch
from ccray._model.errors import InputError

MOST_ATTEMPTS = 4
_SUSPICIOUS = 2  # losses of a worker by the same work
# In seconds.
_NODE_CHECK = 2.0
_STRAGGLERS = 20.0  # that the first round waits for more actors, after the last that became ready
_FOR_A_NODE = 30.0  # when none fits a worker, and no autoscaler is starting one
_FOR_RESOURCES = 900.0  # when nodes are coming, or other jobs hold what a worker needs
_QUIETLY = 10.0  # after which a wait for the first worker is mentioned
_FOR_CLEANING = 20.0
_log = logging.getLogger("ccray")


class WorkersLost(Exception):
    pass


@dataclass(eq=False)
class Actor:
    handle: Any
    resources: dict[str, float]
    ready: bool = False
    loaded: bool = False
    node: str | None = None  # once it is loaded
    rests_until: float = 0.0  # it has been far slower than the others
    calls: list[Any] = field(default_factory=list)  # the running one, and any that is queued behind it
    held: dict[Any, Any] = field(default_factory=dict)  # the coordinator's copies of the states that it holds


def is_loss(error: BaseException) -> bool:
    """Of an actor, a node or an object, by any cause, as opposed to an exception in the actor's code."""
    cause = getattr(error, "cause", None) if isinstance(error, ray.exceptions.RayTaskError) else error
    return isinstance(cause, ray.exceptions.RayError) and (cause is error or is_loss(cause))


class Pool:
    """All of its state changes on the driver's thread, in `pump`. Ray's threads only post to `_events`."""

    def __init__(self, setup: Setup, payload: bytes, staffing: Staffing, session: Session, watch: Watch) -> None:
        self._staffing, self._session, self._watch = staffing, session, watch
        self._taken, code = cpus_of_others(staffing), shipping.gather()
        self._can_grow, self._draining = not internals.started_here(), set[str]()
        self.capacity = self._capacity()
        self._isolated = False  # whether the workers run the model in a child process
        self._class = ray.remote(Worker)
        self.to_load = ray.put(code), ray.put(payload), session.environment, setup.threads
        self._prefixes = [code.prefix, *([setup.workdir.prefix] if setup.workdir else [])]
        self._hosts: dict[str, str] = {}  # by node, of all that have had an actor
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._checked, self._progressed = -math.inf, time.monotonic()
        self._failed_starts, self._said = 0, set[str]()
        self.on_loss: Callable[[Actor, bool], None] = lambda actor, blamed: None  # True if its work may be at fault
        self._holders: dict[Any, Actor] = {}  # by the key of a state
        self._outdated: set[Actor] = set()  # those that hold a state which has since moved on
        self.sizes: list[int] | None = None
        # Sets in order of arrival, so that all get their share.
        self.actors: dict[Actor, None] = {}
        self.idle: dict[Actor, None] = {}
        self.on_one_piece: dict[Actor, None] = {}

    def ready(self) -> list[Actor]:
        return [actor for actor in self.actors if self._takes_work(actor)]

    def nodes(self) -> list[str]:
        return sorted({actor.node for actor in self.actors if actor.node} - self._draining)

    def _takes_work(self, actor: Actor) -> bool:
        rested = actor.rests_until < time.monotonic() or len(self.actors) == 1
        return actor.ready and rested and actor.node not in self._draining and actor in self.actors

    def update(self, actor: Actor, *, on_piece: bool = True) -> None:
        """After its calls or its readiness have changed."""
        calls = len(actor.calls) if self._takes_work(actor) else -1
        for actors, belongs in ((self.idle, calls == 0), (self.on_one_piece, calls == 1 and on_piece)):
            if belongs:
                actors.setdefault(actor)
            else:
                actors.pop(actor, None)

    def note_state(self, key: Any, state: Any, holder: Actor | None) -> None:
        """A population's latest state is with this actor, or with none. Its last holder can let the old one go."""
        if (last := self._holders.pop(key, None)) and last is not holder:
            last.held.pop(key, None)
            self._outdated.add(last)
        if holder:
            self._holders[key], holder.held[key] = holder, state

    def _drop_outdated_states(self) -> None:
        for actor in self._outdated.intersection(self.idle):
            actor.handle.keep_only.remote(list(actor.held))
        self._outdated = {actor for actor in self._outdated if actor.calls and actor in self.actors}

    def count_attempt(self, attempts: int) -> None:
        """Some work has lost its worker so many times. If the model is crashing it, a child process shows where."""
        if attempts >= MOST_ATTEMPTS:
            raise WorkersLost(f"The same work killed or lost its worker {attempts} times.")
        if attempts >= _SUSPICIOUS and not self._isolated:
            self._isolated = True
            self._say("crash", "the model seems to crash its worker, so from here on it runs in a child process.")
            for actor in self.actors:  # an actor's calls keep their order, so this precedes all further work
                actor.handle.isolate.remote()

    def _capacity(self) -> Capacity:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["NodeID"] not in self._draining]
        return capacity(self._staffing, nodes, self._taken, can_grow=self._can_grow)

    def when_done(self, reference: Any, action: Callable[[Any], None]) -> None:
        """`action` gets the future."""
        reference.future().add_done_callback(lambda future: self._events.put(functools.partial(action, future)))

    def expect(self, actor: Actor, reference: Any, on_reply: Callable[[Any], None], cancelled: Any = None) -> None:
        """`cancelled`, if given, is called in place of `on_reply` for a call that was cancelled."""

        def handle(future: Any) -> None:
            if actor not in self.actors:
                return
            if not (error := future.exception()):
                on_reply(future.result())
            elif cancelled and isinstance(getattr(error, "cause", None) or error, ray.exceptions.TaskCancelledError):
                cancelled()
            elif is_loss(error):
                self._lose(actor, error)
            else:
                raise error

        self.when_done(reference, handle)

    def pump(self, wait: float = 0.05) -> None:
        """Handles the events that have arrived, waiting a little for the first."""
        if time.monotonic() - self._checked > _NODE_CHECK and not self._watch.due():
            self._follow_nodes()
        with contextlib.suppress(queue.Empty):
            self._events.get(timeout=wait)()
            while True:
                self._events.get_nowait()()

    def wait_until_started(self) -> None:
        self.pump(0)
        while len(ready := self.ready()) < max(self.capacity.fitting, 1) and not self._watch.due():
            if ready and time.monotonic() - self._progressed > _STRAGGLERS:
                self._say("slow", f"{len(ready)} workers have started, and the others will join as they can.")
                return
            self.pump()

    def prepare(self, sizes: list[int]) -> None:
        """Has every actor compile as soon as the constraints' sizes are known, not inside its first call."""
        self.sizes = sizes
        self.check_idle_actors()
        self.wait_until_started()

    def check_idle_actors(self) -> None:
        """They may be on a node that has just died, and must not use up a turn's retries."""
        for actor in list(self.idle):
            actor.ready = False
            self.update(actor)
            self.expect(actor, actor.handle.prepare.remote(self.sizes), functools.partial(self._note_ready, actor))

    def _note_ready(self, actor: Actor, reply: Any) -> None:
        if isinstance(reply, Exception):
            raise reply
        if reply:
            self._hosts[reply[0]], self._failed_starts, actor.node = reply[1], 0, reply[0]
        actor.ready, actor.loaded, self._progressed = True, True, time.monotonic()
        self.update(actor)

    def _lose(self, actor: Actor, error: BaseException) -> None:
        self.remove(actor)
        self._checked = -math.inf
        self._failed_starts += not actor.loaded
        if self._failed_starts >= MOST_ATTEMPTS * self.capacity.wanted and not any(a.loaded for a in self.actors):
            raise WorkersLost(f"Workers keep dying as they start: {error}")
        self._draining = internals.draining_nodes()
        staying = {node["NodeID"] for node in ray.nodes() if node["Alive"]} - self._draining
        self.on_loss(actor, actor.node in staying and not getattr(error, "preempted", False))
        self.check_idle_actors()

    def remove(self, actor: Actor) -> None:
        if actor.loaded:
            self._progressed = time.monotonic()
        del self.actors[actor]
        self.update(actor)
        ray.kill(actor.handle)

    def _follow_nodes(self) -> None:
        self._checked = time.monotonic()
        self._draining = internals.draining_nodes()
        for actor in [actor for actor in self.actors if actor.node in self._draining and not actor.calls]:
            self.remove(actor)
        self._drop_outdated_states()
        if self._taken and self.actors and all(actor.loaded for actor in self.actors):  # then our own share is known
            ours = sum(actor.resources.get("CPU", 0) for actor in self.actors)
            self._taken = min(self._taken, max(held_cpus() - ours, 0))
        self.capacity = room = self._capacity()
        if not any(actor.loaded for actor in self.actors):
            self._bound_the_wait()
        if not self._staffing.resources and room.resources["CPU"] < 1:
            others = f", since other jobs hold {self._taken:g}" if self._taken else ""
            self._say("share", f"{room.wanted} workers will share {room.cpus} CPUs{others}.")
        elif room.fitting < room.wanted:
            fit = f"{room.fitting} of {room.wanted} workers with {room.resources} fit the cluster"
            self._say("fit", f"{fit}. The others will start as there is room.")
        # With more or fewer nodes, each worker's share of a CPU changes.
        outdated = [actor for actor in self.actors if actor.resources != room.resources and not actor.calls]
        for actor in outdated:
            if not actor.loaded or len(self.ready()) > 1:
                self.remove(actor)
        while len(self.actors) < room.wanted:
            self._start(room.resources)

    def _bound_the_wait(self) -> None:
        """While there is no worker at all."""
        room, waited = self.capacity, time.monotonic() - self._progressed
        hopeless = self._session.embedded or (waited > _FOR_A_NODE and not internals.nodes_are_coming())
        if (room.fitting or not hopeless) and waited < _FOR_RESOURCES:
            if waited > _QUIETLY:
                self._say("wait", f"still waiting for Ray to start a worker with {room.resources}.")
            return
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        most = {name: max(node.get(name, 0) for node in nodes) for name in room.resources}
        text = f"Ray has no room for a worker with {room.resources}: the most that a node has is {most}"
        text += ", and other jobs hold it." if room.fitting else "."
        if self._hosts:
            raise WorkersLost(text)
        raise InputError(f"{text} Add a node that has enough, or change resources_per_worker.")

    def _say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            _log.warning("ccray: %s", text)

    def _start(self, resources: dict[str, float]) -> None:
        custom = dict(resources)
        options = {
            "num_cpus": custom.pop("CPU", 0),
            "num_gpus": custom.pop("GPU", 0),
            "memory": custom.pop("memory", None),
        }
        handle = self._class.options(**options, resources=custom, scheduling_strategy="SPREAD").remote()
        self.actors[actor := Actor(handle, resources)] = None
        loading = handle.load.remote(*self.to_load, self.sizes, self._isolated)
        self.expect(actor, loading, functools.partial(self._note_ready, actor))

    def close(self) -> None:
        for actor in list(self.actors):
            self.remove(actor)
        # A killed actor cannot remove its own folders.
        others = {host: node for node, host in self._hosts.items() if host != socket.gethostname()}
        alive = {node["NodeID"] for node in ray.nodes() if node["Alive"]} if others else set()
        remove = ray.remote(num_cpus=0, max_retries=0)(shipping.remove_folders)
        places = [NodeAffinitySchedulingStrategy(node, soft=False) for node in others.values() if node in alive]
        if tasks := [remove.options(scheduling_strategy=place).remote(self._prefixes) for place in places]:
            ray.wait(tasks, num_returns=len(tasks), timeout=_FOR_CLEANING)
        shipping.remove_folders(self._prefixes)
