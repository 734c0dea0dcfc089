"""A function that can wait in the middle of compiled code, which a generator cannot."""

import threading
from collections.abc import Callable


class Coroutine:
    """It has a thread, but runs only while its owner waits in `run` or `resume`. So nothing needs a lock."""

    def __init__(self) -> None:
        self._go, self._back = threading.Lock(), threading.Lock()
        self._go.acquire()
        self._back.acquire()
        self._work: Callable[[], None] | None = None
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._serve, name="ccray-turn", daemon=True)
        self._thread.start()

    def run(self, work: Callable[[], None]) -> None:
        """Returns when the work pauses or ends."""
        self._work = work
        self.resume()

    def resume(self) -> None:
        self._go.release()
        self._back.acquire()
        error, self._error = self._error, None
        if error:
            raise error

    def pause(self) -> None:
        """For the work to call."""
        self._back.release()
        self._go.acquire()

    def close(self) -> None:
        """Once the work has ended."""
        self._go.release()
        self._thread.join()

    def _serve(self) -> None:
        self._go.acquire()
        while self._work:
            try:
                self._work()
            except BaseException as error:
                self._error = error
            self._work = None
            self.pause()
