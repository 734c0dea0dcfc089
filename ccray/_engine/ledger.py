"""The arithmetic of the schedule by contribution. Only ratios of differences in merit are compared, so the
objective's sign, offset and scale do not matter.

A population's *rate* r is its gain per evaluation. After a turn that measured r',

    r <- r'                 if r' >= r
    r <- sqrt(r r')         if 0 < r' < r, since one poor turn may be luck
    r <- fade r             if r' = 0

and a rate that would gain less than the merit's error in such a turn is 0. An untried population's is infinite.

Each round serves one `Aim`. With shares s of the budget, and n evaluations spent for aim a, the credits move by
n (s - [aim = a]), and the next round serves the aim with the most credit: a deficit round robin.
"""

import enum
from dataclasses import dataclass, field

import numpy as np

from ccray._engine.tuning import TUNING
from ccray._model.state import versioned
from ccray._numerics.types import Array

_TUNING = TUNING.schedule


class Aim(enum.IntEnum):
    EXPLOIT = 0  # the best rates
    REVISIT = 1  # those that have waited longest, so that none starves on an old measurement
    EXPLORE = 2  # restarts, which gain nothing until a run ends, by what they promise


def next_rate(rate: float, measured: float, evals: int, error: float, *, converged: bool) -> float:
    if not measured < rate < np.inf:
        return measured
    if measured > 0:
        rate = np.sqrt(measured) * np.sqrt(rate)
    else:
        rate *= _TUNING.converged_fade if converged else _TUNING.fade
    return rate if rate * evals > error else 0.0


@versioned("ledger", 1)
@dataclass
class Ledger:
    """Each array but `credit` has an entry per population."""

    rate: Array
    promise: Array  # of an explorer: what its next restart may gain
    proven: Array  # whether its restarts have found several valleys
    spent: Array
    last: Array  # the round of its last turn
    explorer: Array  # whether it restarts, and so is scheduled by its promise
    family: Array  # one number for all populations on the same variables
    optional: Array  # whether its first turn may be put off
    piece: Array  # whether it is the local search of a piece of a chain or grid
    trial_budget: float  # the evaluations after which first turns are put off
    scouting: bool  # whether the explorer is a scout, which has a fixed share
    credit: Array = field(default_factory=lambda: np.zeros(len(Aim)))
    round: int = 0

    def carry_over(self, old: "Ledger", ours: list[int], theirs: list[int]) -> None:
        """Takes what `old` has measured of its populations `theirs`, which are `ours` here."""
        for name in ("rate", "promise", "proven", "spent", "last"):
            getattr(self, name)[ours] = getattr(old, name)[theirs]
        self.credit, self.round = old.credit, old.round

    def promised_rates(self) -> Array:
        """An explorer's next run costs about as much as all its runs so far."""
        return self.promise / (self.spent + 1)

    def best_known_promise(self) -> float:
        """The untried promise everything, and are left out."""
        return float(self.promise[np.isfinite(self.promise)].max(initial=0))

    def shares(self, able: Array) -> Array:
        """Of the budget, per `Aim`."""
        best, promised = self.rate[able].max(), self.promised_rates()
        revisit, scout = _TUNING.revisit_share, TUNING.portfolio.scout_share
        if best == np.inf:
            return np.array([1.0, 0.0, 0.0])
        if self.scouting and promised.any():
            return np.array([1 - scout - revisit, revisit, scout] if best else [0.0, 1 - scout, scout])
        exploring = self.explorer.any() and not self.scouting
        if best == 0:
            return np.array([0.0, *_TUNING.stalled_shares] if exploring else [0.0, 1.0, 0.0])
        if (promised[self.proven] > best).any():
            explore = _TUNING.proven_explore_share
        else:
            explore = _TUNING.explore_share if exploring else 0.0
        return np.array([1 - revisit - explore, revisit, explore])

    def aim(self, able: Array) -> Aim:
        return Aim(int(np.where(self.shares(able) > 0, self.credit, -np.inf).argmax()))

    def urgency(self, able: Array, aim: Aim) -> Array:
        """Per population."""
        if aim == Aim.EXPLOIT:
            urgency = self.rate
        elif aim == Aim.REVISIT:
            urgency = np.where(self.explorer, 0, self.round + 1 - self.last)
        elif self.promise.any():
            urgency = self.promised_rates()
        else:
            urgency = self.explorer / (self.spent + 1)
        return np.where(able, urgency, 0)

    def charge(self, able: Array, aim: Aim) -> Array:
        """By how much each evaluation of the next round moves the credits."""
        return self.shares(able) - (np.arange(len(Aim)) == aim)

    def note_turn(self, k: int, gained: float, evals: int, error: float, *, converged: bool) -> None:
        before = self.rate[k]
        rate = next_rate(before, gained / max(evals, 1) if gained > error else 0.0, evals, error, converged=converged)
        if 0 < before < np.inf and 0 < rate < np.inf and not converged:
            # Populations on the same variables draw on one stock of gain, so their rates move together.
            trend = min(rate, _TUNING.largest_rise * before) / before
            self.rate[self.family == self.family[k]] *= trend**_TUNING.shared_trend
        self.rate[k], self.last[k] = rate, self.round
        self.spent[k] += evals

    def put_off(self, k: int) -> None:
        """The population is not revisited until the run has had several times as many rounds."""
        self.last[k] = _TUNING.put_off * self.round

    def end_trials(self) -> None:
        """Once first turns have had their budget, optional ones wait to be revisited."""
        if self.spent.sum() > self.trial_budget:
            self.rate[self.optional & (self.rate == np.inf)] = 0

    def wake(self) -> None:
        self.rate[~self.explorer & (self.rate == 0)] = np.finfo(float).tiny
