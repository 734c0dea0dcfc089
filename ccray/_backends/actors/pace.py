"""What an evaluation costs, when work is overdue, and whether its worker or its points were the cause."""

_REMEMBERED = (0.2, 50)  # seconds of work, and at least so many evaluations, in the estimate of the cost
_LEAST_OVERDUE = (1.0, 60.0)  # seconds: for a piece, and for whole turns, which may have to compile
_OVERDUE = 8  # times the expected seconds: of log-normal durations with sigma 0.8, one in 700 is longer
_SLOWER = 4  # times what another worker took for the same points: the worker is then slow, and not the points
_REST = 20  # times what it took, so that trying a slow worker again loses a twentieth of the time at most


class Pace:
    def __init__(self, cost: float) -> None:
        self.cost, self.is_known = cost, cost > 0  # seconds per evaluation, lately
        self._seconds = self._evaluations = 0.0
        self._slowest = 0.0  # piece that two workers have both needed long for

    def note(self, seconds: float, evals: int) -> None:
        if evals:
            self._seconds, self._evaluations = self._seconds + seconds, self._evaluations + evals
            self.cost, self.is_known = self._seconds / self._evaluations, True
            kept = min(1.0, max(_REMEMBERED[0] / max(self._seconds, 1e-9), _REMEMBERED[1] / self._evaluations))
            self._seconds, self._evaluations = kept * self._seconds, kept * self._evaluations

    def overdue_after(self, evals: int, *, whole_turns: bool) -> float:
        return max(_LEAST_OVERDUE[whole_turns], _OVERDUE * self.cost * evals, 2 * self._slowest)

    def rest_after(self, seconds: float, quickest: float) -> float:
        """For a worker that took so long over points that others have had too: how long it should get no work."""
        if seconds > _SLOWER * quickest:
            return _REST * seconds
        if seconds > quickest > _OVERDUE * self.cost / 2:
            self._slowest = max(self._slowest, quickest)
        return 0.0
