"""What the driver asks of a backend."""

from typing import Protocol

from ccray._evaluation.turn import Outcome, Task


class Backend(Protocol):
    @property
    def lost(self) -> Exception | None:
        """Why it can compute nothing more, if it cannot."""

    def run(self, tasks: list[Task]) -> list[Outcome | None]:
        """Tasks that share one context. None stands for one that was not begun, or not handed in, before a stop."""

    def close(self) -> None: ...
