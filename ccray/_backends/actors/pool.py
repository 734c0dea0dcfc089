"""The actors of a run: placed over the nodes, replaced when they die, and added as nodes join."""

import collections
import logging
import math
import os
import time
from typing import Any

import ray
from ray.util import client
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ccray._backends.actors import shipping
from ccray._backends.actors.events import Events
from ccray._backends.actors.link import Link
from ccray._backends.actors.worker import Worker, request
from ccray._evaluation.watch import Watch

MOST_ATTEMPTS = 4
_NODE_CHECK_SECONDS = 2.0
_STRAGGLER_SECONDS = 60.0  # how long the first round waits for the last actors once one is ready
_log = logging.getLogger("ccray")


class WorkersLost(Exception):
    pass


class Pool:
    """All of its state changes on the driver's thread, in `pump`. Other threads only post to `events`."""

    def __init__(self, payload: bytes, count: int, environment: dict[str, str], watch: Watch) -> None:
        self._count, self._watch = count, watch
        self._setup = ray.put(shipping.gather()), ray.put(payload), environment, _lines_allowed()
        self._checked = -math.inf
        self._failed_starts = 0
        self._warned = False
        self.events = Events()
        self.sizes: list[int] | None = None
        self.actors: list[Link] = []

    def idle(self) -> list[Link]:
        return [actor for actor in self.actors if actor.idle]

    def ready(self) -> list[Link]:
        return [actor for actor in self.actors if actor.ready]

    def pump(self, wait: float = 0.05) -> None:
        """Handles the events that have arrived, waiting a little for the first."""
        if time.monotonic() - self._checked > _NODE_CHECK_SECONDS and not self._watch.due():
            self._follow_nodes()
        self.events.handle(wait)

    def wait_until_started(self) -> None:
        since = time.monotonic()
        self.pump(0)
        while len(self.ready()) < max(len(self.actors), 1) and not self._watch.due():
            since = since if self.ready() else time.monotonic()
            if time.monotonic() - since > _STRAGGLER_SECONDS:
                return
            self.pump()

    def prepare(self, sizes: list[int]) -> None:
        """Has every actor compile as soon as the constraints' sizes are known, not inside its first call."""
        if self.sizes is None:
            self.sizes = sizes
            self._call_on_idle_actors(request("prepare", sizes))
            self.wait_until_started()

    def check_idle_actors(self) -> None:
        """They may be on a node that has just died, and must not use up a turn's retries."""
        self._call_on_idle_actors(request("ping"))

    def _call_on_idle_actors(self, message: bytes) -> None:
        for actor in self.idle():
            actor.ready = False
            actor.ask(message, None, lambda _: None, lambda: None)

    def _lose(self, actor: Link) -> None:
        self._remove(actor)
        self._checked = -math.inf
        self.check_idle_actors()

    def _remove(self, actor: Link) -> None:
        self.actors.remove(actor)
        actor.close()

    def _follow_nodes(self) -> None:
        self._checked = time.monotonic()
        cpus = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        cpus = {node: count for node, count in cpus.items() if count} or dict.fromkeys(cpus, 1)
        total = max(1, int(sum(cpus.values())))
        wanted = total if self._count < 0 else self._count
        if wanted > total and not self._warned:
            self._warned = True
            _log.warning("ccray: %d workers will share %d CPUs.", wanted, total)
        load = collections.Counter(actor.node for actor in self.actors)

        def emptiest() -> str:
            return min(cpus, key=lambda node: ((load[node] + 1) / cpus[node] > 1, load[node] / cpus[node]))

        for actor in self.idle():  # a crowded node gives actors up to one that has joined
            crowding, other = load[actor.node] / cpus.get(actor.node, 1), emptiest()
            if crowding > max(1, (load[other] + 1) / cpus[other]) and len(self.ready()) > 1:
                self._remove(actor)
                load[actor.node] -= 1
                load[other] += 1
                self._start(other)
        while len(self.actors) < wanted:
            load[node := emptiest()] += 1
            self._start(node)

    def _start(self, node: str) -> None:
        def started(reply: Any) -> None:
            self._failed_starts = 0
            if isinstance(reply, Exception):
                raise reply
            if reply:
                actor.connect(reply)

        # Not soft: for a node that has only just joined, Ray would quietly choose another. This fails, and is retried.
        placement = NodeAffinitySchedulingStrategy(node, soft=False)
        handle = Worker.options(scheduling_strategy=placement).remote()  # type: ignore[attr-defined]
        self.actors.append(actor := Link(handle, node, self.events, self._lose))
        actor.call(handle.load.remote(*self._setup, self.sizes), started, self._failed_to_start)

    def _failed_to_start(self) -> None:
        self._failed_starts += 1
        if self._failed_starts >= MOST_ATTEMPTS * max(len(self.actors), 1) and not self.ready():
            raise WorkersLost("Workers keep dying as they start.")

    def halt(self) -> None:
        for actor in self.actors:
            actor.handle.halt.remote()

    def close(self) -> None:
        for actor in list(self.actors):
            self._remove(actor)
        self.events.close()


def _lines_allowed() -> bool:
    """A line would bypass Ray's encryption, and a Ray Client is outside the cluster's network."""
    encrypted = os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")
    return os.environ.get("CCRAY_DIRECT_LINES") != "0" and not encrypted and not client.ray.is_connected()
