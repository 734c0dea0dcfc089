"""What the driver's thread waits on: actions that other threads post, and lines that have a message."""

import collections
import contextlib
import selectors
import socket
from collections.abc import Callable

from ccray._backends.actors.line import Line

Action = Callable[[], None]


class Events:
    def __init__(self) -> None:
        self._posted: collections.deque[Action] = collections.deque()
        self._selector = selectors.DefaultSelector()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._selector.register(self._ear, selectors.EVENT_READ, lambda: self._ear.recv(4096))

    def post(self, action: Action) -> None:
        """The only method for other threads."""
        self._posted.append(action)
        with contextlib.suppress(OSError):  # it is ringing already, or the run is over
            self._bell.send(b"!")

    def watch(self, line: Line, on_message: Action) -> None:
        self._selector.register(line, selectors.EVENT_READ, on_message)

    def forget(self, line: Line) -> None:
        self._selector.unregister(line)

    def handle(self, wait: float) -> None:
        """Runs what has arrived, waiting so many seconds for the first."""
        for key, _ in self._selector.select(0 if self._posted else wait):
            key.data()
        while self._posted:
            self._posted.popleft()()

    def close(self) -> None:
        for resource in (self._selector, self._bell, self._ear):
            resource.close()
