"""What the driver asks of a backend."""

from typing import Protocol

from ccray._evaluation.turn import Outcome, Task

Done = list[tuple[int, Outcome]]  # with their tasks' numbers


class Backend(Protocol):
    @property
    def lost(self) -> Exception | None:
        """Why it can compute nothing more, if it cannot."""

    def submit(self, tasks: list[Task]) -> None: ...

    def collect(self) -> Done:
        """Waits for at least one task. It returns none after a stop, or if only the caller can compute more."""

    def wait_for_late_points(self) -> bool:
        """Waits a while for those that the search has gone on without. False if only the caller can compute them."""

    def halt(self) -> Done:
        """Gives up all tasks, and returns what they have got."""

    def close(self) -> None: ...


def run_alone(backend: Backend, task: Task) -> Outcome | None:
    backend.submit([task])
    return next((outcome for _, outcome in backend.collect() or backend.halt()), None)
