"""Turns Ctrl-C and SIGTERM into an orderly stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from ccray._evaluation.watch import Watch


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

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if on_main_thread and signal.getsignal(n) is not None]
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)
