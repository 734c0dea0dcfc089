"""Decides whether a turn runs whole in a worker, or is spread: its population then stays in a breeder, and its batches
go to all workers. No choice here can change a result."""

from ccray._backends.actors.pace import Pace
from ccray._backends.actors.pool import Actor
from ccray._evaluation.logged import WORTH_WRITING
from ccray._evaluation.turn import Outcome, Task, Turn

# All in seconds.
_SLOW_EVALUATION = 2e-3  # from here on every turn is spread
_WORTH_WATCHING = 0.1  # from here on even a serial job is, so that the driver sees each evaluation
_SLOW_BATCH = 8e-3  # from here on a turn is spread if workers would otherwise be idle
_LONG_TURN = 0.05

_USUAL_BATCH = 50
_UNEVEN = 1.15  # times the mean load, up to which a turn stays with the actor that holds its population


class Placement:
    def __init__(self, *, counted: bool, shares_calls: bool) -> None:
        """`counted`: the user named the number of workers, and so may want one for each member of an ensemble."""
        self._counted, self._shares_calls = counted, shares_calls
        self._batch_sizes: dict[int, float] = {}  # by slot

    def note(self, turn: Turn, outcome: Outcome) -> None:
        if turn.slot >= 0:
            self._batch_sizes[turn.slot] = outcome.spent / max(outcome.batches, 1)

    def spreads(self, task: Task, place: int, turns: int, workers: int, pace: Pace) -> bool:
        """The turn is one of several that are placed together."""
        turn, book, cost = task.turn, task.journal.book, pace.cost
        capabilities, logs = turn.job.capabilities, book.writer is not None
        # Only the driver has the log, and a costly evaluation must reach it at once.
        if book.has_entries or (logs and (cost >= WORTH_WRITING or not pace.is_known)) or self._shares_calls:
            return True
        if capabilities.serial:
            return cost >= _WORTH_WATCHING
        if cost >= _SLOW_EVALUATION or (self._counted and 0 < capabilities.members * turns <= workers):
            return True
        batch = self._batch_sizes.get(turn.slot, min(turn.limit, _USUAL_BATCH))
        left_over = place >= turns - turns % max(workers, 1)
        return left_over and cost * batch >= _SLOW_BATCH

    @staticmethod
    def bundles(tasks: list[Task], actors: list[Actor], cost: float) -> list[tuple[Actor | None, list[Task]]]:
        """With the actors that they prefer. Short turns share a call, in even loads; long ones go singly."""
        tasks = sorted(tasks, key=lambda task: -task.turn.allowance)
        if not actors:
            return [(None, [task]) for task in tasks]
        loads, most = dict.fromkeys(actors, 0), _UNEVEN * sum(task.turn.allowance for task in tasks) / len(actors)
        bundles: dict[Actor, list[Task]] = {}
        for task in tasks:
            turn = task.turn
            home = next((a for a in actors if turn.state is not None and a.held.get(turn.slot) is turn.state), None)
            if home is None or (loads[home] and loads[home] + turn.allowance > most):
                home = min(actors, key=loads.__getitem__)
            loads[home] += turn.allowance
            bundles.setdefault(home, []).append(task)
        if not tasks or tasks[0].turn.allowance * cost <= _LONG_TURN:
            return [*bundles.items()]
        places = [(k, home, task) for home, bundle in bundles.items() for k, task in enumerate(bundle)]
        return [(home, [task]) for _, home, task in sorted(places, key=lambda place: place[0])]
