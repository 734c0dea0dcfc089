"""The driver's hold on one actor. Requests go by its line if it has one, and otherwise as Ray calls.

The actor reads its line inside one long Ray call, `serve`. So Ray still reports its death or its node's,
and its requests run on the same thread whichever way they come.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import ray

from ccray._backends.actors import line
from ccray._backends.actors.events import Action, Events

LOST = (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError, ray.exceptions.ActorUnschedulableError)
INLINE_BYTES = 90_000  # Ray sends an argument under 100 kB with the call, which is far sooner than through its store


class _Awaited(NamedTuple):
    on_reply: Callable[[Any], None]
    on_loss: Action


class Link:
    """It has one request out at a time."""

    def __init__(self, handle: Any, node: str, events: Events, on_death: Callable[["Link"], None]) -> None:
        self.handle, self.node = handle, node
        self.ready = False  # whether it has answered since it was last in doubt
        self._events, self._on_death = events, on_death
        self._awaited: _Awaited | None = None
        self._line: line.Line | None = None
        self._serving = self._closed = False

    @property
    def idle(self) -> bool:
        return self._awaited is None

    def ask(self, request: bytes, stored: Any, on_reply: Callable[[Any], None], on_loss: Action) -> None:
        """`request` is for `Worker.answer`; `stored` is None, or a last argument for it from the object store."""
        if self._line is None or stored is not None:
            parcels = (request[start : start + INLINE_BYTES] for start in range(0, len(request), INLINE_BYTES))
            self.call(self.released().answer.remote(stored, *parcels), on_reply, on_loss)
            return
        self._awaited = _Awaited(on_reply, on_loss)
        if not self._serving:
            self._serving = True
            self._follow(self.handle.serve.remote(), lambda whole: None if whole else self._die())
        self._send(self._line, request)

    def call(self, reference: Any, on_reply: Callable[[Any], None], on_loss: Action) -> None:
        """Awaits a Ray call."""
        self._awaited = _Awaited(on_reply, on_loss)
        self._follow(reference, self._deliver)

    def released(self) -> Any:
        """The actor's handle, for Ray calls: an empty message ends `serve`, which they would wait behind."""
        if self._line and self._serving:
            self._serving = False
            self._send(self._line, b"")
        return self.handle

    def connect(self, invitation: line.Invitation) -> None:
        """Dials in a thread, since a firewall may make that slow. The actor counts as busy meanwhile."""

        def attach(connected: line.Line | None) -> None:
            if connected and self._closed:
                connected.close()
            elif connected:
                self._line = connected
                self._events.watch(connected, self._receive)
            self._deliver(None)

        def dial() -> None:
            self._events.post(functools.partial(attach, line.dial(invitation)))

        self.ready, self._awaited = False, _Awaited(lambda _: None, lambda: None)
        threading.Thread(target=dial, name="ccray-dial", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        if self._line:
            self._events.forget(self._line)
            self._line.close()
            self._line = None
        ray.kill(self.handle)

    def _follow(self, reference: Any, on_result: Callable[[Any], None]) -> None:
        def settle(future: Any) -> None:
            try:
                result = future.result()
            except LOST:
                self._die()
            else:
                on_result(result)

        reference.future().add_done_callback(lambda future: self._events.post(lambda: settle(future)))

    def _send(self, connection: line.Line, message: bytes) -> None:
        try:
            connection.send(message)
        except line.Broken:
            self._events.post(self._die)

    def _receive(self) -> None:
        try:
            reply = self._line and self._line.receive()
        except line.Broken:
            self._die()
        else:
            self._deliver(reply)

    def _deliver(self, reply: Any) -> None:
        if self._awaited and not self._closed:
            awaited, self._awaited, self.ready = self._awaited, None, True
            awaited.on_reply(reply)

    def _die(self) -> None:
        if not self._closed:
            self._on_death(self)
            if self._awaited:
                self._awaited.on_loss()
