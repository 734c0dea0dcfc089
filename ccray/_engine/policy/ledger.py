"""What `auto` has measured of each population, and the priorities that follow. Only ratios of differences in merit are
compared, so the objective's sign, offset and scale do not matter.

A population's *rate* r is its gain per evaluation. After a turn that measured r',

    r <- r'                 if r' >= r
    r <- sqrt(r r')         if 0 < r' < r, since one poor turn may be luck
    r <- fade r             if r' = 0

and a rate that would gain less than the merit's error in such a turn is 0, until that error has fallen far.

Each round serves one `Queue`. With shares s of the budget, and n evaluations spent for queue q, the credits move by
n (s - [queue = q]), and the next round serves the queue with the most credit: a deficit round robin.
"""

import enum
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from ccray._engine.policy.offers import Start
from ccray._evaluation.job import Forecast
from ccray._model.state import versioned
from ccray._numerics.types import Array

TRIAL_SHARE = 0.1  # of the budget: enough to correct a stale rate, and cheap if none is
FORECAST_SHARES = (0.08, 0.8)  # to find out whether there are other valleys; and once a grounded forecast leads
FADE, CONVERGED_FADE = 0.3, 0.01  # of a rate after a turn with no gain, which may be bad luck unless it has converged
SHARED_TREND = 0.8  # under 1, so that a neglected population is tried again as the others slow down
LARGEST_RISE = 1e6  # of a rate, as far as it is passed on to the populations on the same variables
UNTRIED = 0.3  # of the latest rate on its variables: a solver's assumed rate, until it has been tried somewhere
RESTART_FLOOR = 0.4  # of the best forecast on the same variables, since no one can foresee which restart will win
LEAST_SUCCESS = 0.05  # of the most successful: a solver whose runs grow may yet win
ERROR_FALL = 1e3  # once the merit's error has fallen so far, a turn may gain what could not show before
AFTER_CHANGE_SHARE = 0.15  # of the evaluations: the most that a population gets by going first after each change
_LEAST = np.finfo(float).tiny


class Queue(enum.IntEnum):
    RATE = 0  # the highest rates
    TRIAL = 1  # those that have waited longest, so that none starves on an old measurement, or on none
    FORECAST = 2  # the highest forecasts, for solvers that gain nothing until a run ends


class Roster(NamedTuple):
    """What follows from each population's offer and variables."""

    offer: Array  # its number
    family: Array  # one number for all populations on the same variables
    start: Array
    restarts: Array
    by_feasibility: Array
    least: Array  # evaluations, under which it cannot pay
    share: Array  # of all the variables


@versioned("gain-ledger", 2, restart_before=2)
@dataclass
class Ledger:
    """Up to `credit`, each array has an entry per population."""

    rate: Array  # NaN until it is measured, and inf while it brings a first feasible point nearer
    level: Array  # the latest rate above 0 that was measured on its variables, by any population
    edge: Array  # its solver's rate over that level, as first turns on other variables have shown it
    nearby: Array  # the rate at which others have lately gained by moving its variables
    hidden: Array  # the rate that the merit's error could have hidden in its last turn
    error: Array  # which was this
    changed: Array  # whether the merit has jumped since its last turn
    gain: Array  # its forecast
    evals: Array
    grounded: Array
    in_step: Array
    spent: Array
    won_at: Array  # what it had spent when it last gained
    wins: Array  # its turns that have gained, other than in the middle of a step
    last: Array  # the round of its last turn
    credit: Array = field(default_factory=lambda: np.zeros(len(Queue)))
    round: int = 0

    @classmethod
    def blank(cls, count: int) -> "Ledger":
        rate, edge = np.full((2, count), np.nan)
        level, nearby, hidden, error, gain, spent, won_at, wins, last = np.zeros((9, count))
        changed, grounded, in_step = np.zeros((3, count), bool)
        measured = rate, level, edge, nearby, hidden, error, changed
        return cls(*measured, gain, np.ones(count), grounded, in_step, spent, won_at, wins, last)

    def carry_over(self, old: "Ledger", ours: list[int], theirs: list[int]) -> None:
        """Takes what `old` has measured of its populations `theirs`, which are `ours` here."""
        for name in [entry.name for entry in fields(self)][:-2]:
            getattr(self, name)[ours] = getattr(old, name)[theirs]
        self.credit, self.round = old.credit, old.round

    def pressing(self, roster: Roster) -> Array:
        """A mask of the populations that go before all others."""
        returns = self.changed & (roster.start == Start.AFTER_EACH_CHANGE)
        returns &= self.spent <= AFTER_CHANGE_SHARE * self.spent.sum()
        return self.in_step | returns | (self.rate == np.inf) | (np.isnan(self.rate) & (roster.start != Start.LATER))

    def expected_rates(self, roster: Roster) -> Array:
        # A level may date from the first steep fall, so it is no more than the best rate that any population has now.
        level = np.minimum(self.level, self.rate[np.isfinite(self.rate) & ~roster.restarts].max(initial=0) or np.inf)
        assumed = np.where(roster.restarts, 0.0, level * np.nan_to_num(self.edge, nan=UNTRIED))
        unveiled = ~roster.restarts & (self.error > ERROR_FALL * self.error[self.last.argmax()])
        rates = np.maximum(
            np.where(np.isnan(self.rate), assumed, self.rate), np.maximum(self.nearby, self.hidden * unveiled)
        )
        rates = np.maximum(rates, np.where(self.grounded & ~roster.restarts, self.gain / self.evals, 0.0))
        return np.maximum(rates, _LEAST * (self.changed & ~roster.restarts))

    def forecast_rates(self, roster: Roster) -> Array:
        """One that has won in the later part of its life is level with the best forecast on its variables. Those that
        look for other valleys of the same variables are then weighed by how often each has found one."""
        best, most_wins = np.zeros((2, self.gain.size))
        np.maximum.at(most_wins, roster.family, self.wins * roster.restarts)
        success = np.maximum((self.wins + 1) / (most_wins[roster.family] + 1), LEAST_SUCCESS)
        np.maximum.at(best, roster.family, np.where(roster.restarts & (self.gain < np.inf), self.gain, 0.0))
        floor = np.where(3 * self.won_at > self.spent, 1.0, RESTART_FLOOR) * best[roster.family]
        gains = np.where(
            roster.restarts, np.maximum(self.gain, floor) * success, np.where(self.grounded, 0.0, self.gain)
        )
        return np.where(roster.restarts & np.isnan(self.rate), np.inf, gains / self.evals)

    def priorities(self, roster: Roster, able: Array, *, solved: bool = False) -> tuple[Array, Array]:
        """Each queue's share of the budget, and a row for each with the priority of every population.

        Where the best point is `solved`, meeting the first-order conditions, only another valley can be better, and
        solvers that keep to the constraints reach its bottom far sooner than an augmented Lagrangian does.
        """
        if (pressing := self.pressing(roster) & able).any():
            first = np.where(pressing, np.inf, np.where(able, self.expected_rates(roster), 0.0))
            return np.array([1.0, 0.0, 0.0]), first[None]
        rates, forecasts = (np.where(able, found(roster), 0.0) for found in (self.expected_rates, self.forecast_rates))
        leads = solved or not rates.any() or (self.gain / self.evals > rates.max())[self.grounded & able].any()
        if not forecasts.any():
            forecasts = (roster.restarts & able) / (self.spent + 1)
        if solved:
            forecasts = forecasts * np.where(roster.by_feasibility, 1.0, LEAST_SUCCESS)
        waits = np.where(able & ~roster.restarts, (self.round + 1 - self.last) * np.sqrt(roster.share), 0.0)
        shares = np.array([0.0, TRIAL_SHARE * waits.any(), FORECAST_SHARES[int(leads)] * forecasts.any()])
        shares[Queue.RATE] = (1 - shares.sum()) * rates.any()
        return shares / shares.sum(), np.array([rates, waits, forecasts])

    def note_turn(self, k: int, roster: Roster, gained: float, evals: int, error: float, *, converged: bool) -> None:
        before, measured = self.rate[k], gained / max(evals, 1) if gained > error else 0.0
        rate, family = next_rate(before, measured, evals, error, converged=converged), roster.family == roster.family[k]
        if np.isnan(before) and self.level[k]:
            siblings, edge = roster.offer == roster.offer[k], np.clip(measured / self.level[k], CONVERGED_FADE**2, 10)
            self.edge[siblings] = np.sqrt(edge * np.nan_to_num(self.edge[k], nan=edge))
        if 0 < before < np.inf and 0 < rate < np.inf and not converged:
            # Populations on the same variables draw on one stock of gain, so older rates follow this one.
            self.rate[family & (self.last <= self.last[k])] *= (
                min(rate, LARGEST_RISE * before) / before
            ) ** SHARED_TREND
        self.rate[k], self.last[k], self.nearby[k], self.changed[k] = rate, self.round, 0.0, False
        self.hidden[k], self.error[k] = error / max(evals, 1), error
        self.spent[k] += evals
        if 0 < measured < np.inf:
            self.level[family], self.won_at[k] = self.rate[family & np.isfinite(self.rate)].max(), self.spent[k]
            self.wins[k] += not self.in_step[k]

    def note_forecast(self, k: int, forecast: Forecast, error: float) -> None:
        self.gain[k] = forecast.gain if forecast.gain >= error else 0.0
        self.evals[k], self.grounded[k], self.in_step[k] = max(forecast.evals, 1), forecast.grounded, forecast.in_step

    def note_change(self, which: Array, restarted: Array) -> None:
        """Both are masks. What a restarted population has measured no longer holds."""
        self.changed |= which
        self.rate[restarted], self.in_step[restarted] = np.nan, False


def next_rate(rate: float, measured: float, evals: int, error: float, *, converged: bool) -> float:
    if not measured < rate < np.inf:
        return measured
    rate = np.sqrt(measured) * np.sqrt(rate) if measured > 0 else rate * (CONVERGED_FADE if converged else FADE)
    return rate if rate * evals > error else 0.0
