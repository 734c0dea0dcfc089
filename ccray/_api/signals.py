"""Turns Ctrl-C and SIGTERM into an orderly stop."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ccray._evaluation.watch import Watch

_replaced: list[dict[int, Any]] = []  # the handlers that ours stand in for, oldest first


def _restore(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


def _restore_in_child() -> None:
    """A model's own child, such as a `multiprocessing` worker, must die when it is told to."""
    while _replaced:
        _restore(_replaced.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)


@contextlib.contextmanager
def handled(numbers: tuple[int, ...], handler: Callable[[int, Any], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {n: old for n in numbers if (old := signal.getsignal(n)) is not None}
    _replaced.append(before)
    _restore(dict.fromkeys(before, handler))
    try:
        yield
    finally:
        _restore(_replaced.pop() if _replaced else {})


@contextlib.contextmanager
def orderly_stops(watch: Watch) -> Iterator[None]:
    """The signal sets a flag, and interrupts only user code, so ccray's own state is never half changed.

    SIGTERM is delivered again on leaving: whoever sent it wants the process to end.
    """
    received: list[int] = []

    def handle(number: int, _: Any) -> None:
        received.append(number)
        watch.stopped = True
        if watch.in_user_code or received.count(signal.SIGINT) > 3:
            watch.in_user_code = False
            raise KeyboardInterrupt

    try:
        with handled((signal.SIGINT, signal.SIGTERM), handle):
            yield
    finally:
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect on leaving."""
    received: list[int] = []
    try:
        with handled((signal.SIGINT,), lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(signal.SIGINT)
