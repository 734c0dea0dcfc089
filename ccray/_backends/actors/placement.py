"""Decides how a round's turns are laid over the workers. No choice here can change a result."""

from ccray._evaluation.turn import Outcome, Turn

# All in seconds.
_SLOW_EVALUATION = 2e-3  # from here on every turn is spread
_WORTH_WATCHING = 0.1  # from here on even a serial job is, so that checkpoints see each evaluation
_SLOW_BATCH = 4e-3  # from here on a turn is spread if workers would otherwise be idle
_LONG_TURN = 0.05

_USUAL_BATCH = 50


class Placement:
    def __init__(self, *, counted: bool) -> None:
        """`counted`: the user named the number of workers, and so may want one for each member of an ensemble."""
        self._counted = counted
        self._batch_sizes: dict[tuple[int, ...], float] = {}

    def note(self, turn: Turn, outcome: Outcome) -> None:
        self._batch_sizes[turn.seed] = outcome.spent / max(outcome.batches, 1)

    def spreads(self, turn: Turn, turns: int, workers: int, cost: float) -> bool:
        """Whether this turn's batches go to all workers, at `cost` seconds an evaluation."""
        capabilities = turn.job.capabilities
        if capabilities.serial:
            return cost >= _WORTH_WATCHING
        if cost >= _SLOW_EVALUATION:
            return True
        batch = self._batch_sizes.get(turn.seed, min(turn.limit, _USUAL_BATCH))
        if members := capabilities.members:
            if self._counted and workers // (members * turns) == 1:
                return False
            batch = members * turn.job.offspring_count()
        return workers > turns and cost * batch >= _SLOW_BATCH

    @staticmethod
    def relays(turns: list[Turn], workers: int) -> bool:
        """Whether turns that are not spread have an actor for each member."""
        ensembles = all(turn.job.capabilities.members and turn.replay is None for turn in turns)
        return ensembles and workers >= sum(turn.job.capabilities.members for turn in turns)

    @staticmethod
    def bundles(turns: dict[int, Turn], workers: int, cost: float) -> list[dict[int, Turn]]:
        """Short turns share a message, in even loads. Long ones go singly, to whichever actor is free."""
        longest_first = sorted(turns, key=lambda k: -turns[k].allowance)
        if not 0 < workers < len(turns) or turns[longest_first[0]].allowance * cost > _LONG_TURN:
            return [{k: turns[k]} for k in longest_first]
        bundles: list[dict[int, Turn]] = [{} for _ in range(workers)]
        loads = [0] * workers
        for k in longest_first:
            lightest = loads.index(min(loads))
            bundles[lightest][k] = turns[k]
            loads[lightest] += turns[k].allowance
        return bundles
