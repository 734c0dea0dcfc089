"""Whether more evaluations are likely to pay, with the evidence. `benchmarks/verdicts.py` calibrates the rule."""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from ccray._engine.coordinator import Coordinator
from ccray._engine.record import Phase
from ccray._numerics.types import Array

# The last stretch of a run must have gained next to nothing. It is a share of the evaluations:
_STRETCH = 0.1
_LONG_STRETCH = 0.5  # where gains come in rare jumps: with integers, or once a restart has found a better valley
_SHOWN_STRETCH = 0.25  # for the message
# It must also have room for two steps, and a step needs a probe of each variable unless the model gives more.
_STEPS, _CHEAP_STEP = 2, 5
_NEGLIGIBLE = 1e-7  # of the whole gain
_SMALL = 0.01  # of the value, since after a very poor start every later gain is a tiny share of the whole
_CLEAR = 1.0  # errors of one evaluation, by which a noisy result must beat the start
_VANISHED = (1e-10, 1e-6)  # of the whole gain, and as a number: a value may fall towards 0 for ever


class Verdict(NamedTuple):
    word: Literal["converged", "unfinished", "unimproved"]
    evidence: str


def curve_of(run: Coordinator) -> Array:
    """Rows of (evaluations, violation, value). A run of an earlier release begins with a row for each round."""
    pieces = run.state.evaluated.curve
    curve = np.concatenate([np.zeros((0, 3)), *pieces])
    rounds = [row for row in run.state.history if row.nfev < (curve[0, 0] if len(curve) else np.inf)]
    earlier = [(row.nfev, 0.0 if row.feasible else row.maxcv, row.fun) for row in rounds if np.isfinite(row.fun)]
    return np.concatenate([np.reshape(earlier, (-1, 3)), curve])


def verdict_of(run: Coordinator, curve: Array, noise: float, *, flawed: bool) -> Verdict:
    """`noise` is the error of one evaluation near the best point. A `flawed` run has no feasible, finite answer."""
    feasible = curve[(curve[:, 1] == 0) & np.isfinite(curve[:, 2])]
    if flawed or not len(feasible):
        return Verdict("unfinished", "")
    if run.exhausted or not run.free.size or run.has_stopped_paying:  # the message has said so
        return Verdict("converged", "")
    best, gain = feasible[-1, 2], feasible[0, 2] - feasible[-1, 2]
    if run.setup.problem.residuals and run.accuracy.repeats and best <= _vanished(gain):
        return Verdict("converged", f"The sum of squares has fallen to {best:.2g}, and cannot fall below 0.")
    if not run.accuracy.repeats:
        return _under_noise(run, feasible, noise)
    if gain <= max(np.nan_to_num(noise), 0.0) and not curve[0, 1]:
        return _at_the_start(run)
    return _by_last_gains(run, feasible)


def _vanished(gain: float) -> float:
    return min(_VANISHED[0] * gain, _VANISHED[1])


def _evaluations(run: Coordinator) -> int:
    return run.state.evaluated.nfev - run.state.evaluated.njev


def _gain_over(run: Coordinator, feasible: Array, evals: float) -> float:
    """Of the last so many evaluations; infinite if there was no feasible point before them."""
    earlier = feasible[feasible[:, 0] <= _evaluations(run) - evals]
    return float(abs(earlier[-1, 2] - feasible[-1, 2])) if len(earlier) else np.inf


def _restarts_have_won(run: Coordinator) -> bool:
    return run.state.schedule.structure is not None and run.schedule.restarts_have_won


def _shows_valleys(run: Coordinator) -> bool:
    state = run.state
    seen = state.schedule.structure is not None and run.schedule.has_seen_valleys
    return bool(seen or state.other_valleys or state.schedule.traits.rugged)


def _stretch(run: Coordinator) -> int:
    traits, jumps = run.state.schedule.traits, run.reals.size < run.free.size or _restarts_have_won(run)
    step = _CHEAP_STEP if traits.terms or traits.gradients or traits.declared_terms else run.free.size
    return max(
        int((_LONG_STRETCH if jumps or not run.method.adaptive else _STRETCH) * _evaluations(run)), _STEPS * step
    )


def _was_cut_off(run: Coordinator, stretch: int) -> bool:
    """Whether a descent under constraints was still on its way. Its iterates may be infeasible, and so gain nothing
    for some steps, which are all that the stretch of a short run holds."""
    ledger, traits = run.state.schedule.ledger, run.state.schedule.traits
    return bool(traits.constrained and ledger and ledger.in_step.any() and stretch > _STRETCH * _evaluations(run))


def _by_last_gains(run: Coordinator, feasible: Array, least: float = 0.0) -> Verdict:
    """A gain counts as at least `least`."""
    best, gain, stretch = feasible[-1, 2], feasible[0, 2] - feasible[-1, 2], _stretch(run)
    lately = max(_gain_over(run, feasible, stretch), least)
    if lately > min(_NEGLIGIBLE * gain, max(_SMALL * abs(best), _vanished(gain))):
        return Verdict("unfinished", _still_gaining(run, feasible, stretch))
    found = f"gave {_share(lately / gain)} of the gain" if lately else "gained nothing"
    if _shows_valleys(run):
        reason = "the model shows signs of several valleys, so a longer run may find a better one"
    elif _was_cut_off(run, stretch):
        reason = "the descent had not come to its end"
    elif run.method.subsolver:
        reason = "this method may have stalled short of a minimum"
    else:
        return Verdict("converged", f"Converged: the last {stretch:,} evaluations {found}.")
    return Verdict("unfinished", f"The last {stretch:,} evaluations {found}, but {reason}.")


def _still_gaining(run: Coordinator, feasible: Array, stretch: int) -> str:
    shown, gain = _SHOWN_STRETCH * _evaluations(run), feasible[0, 2] - feasible[-1, 2]
    if stretch >= _evaluations(run):
        return "There were too few evaluations to tell whether more would pay."
    if (lately := _gain_over(run, feasible, max(shown, stretch))) == np.inf:
        return "The first feasible point came too late to tell whether more evaluations would pay."
    part = "quarter of the" if shown >= stretch else f"{stretch:,}"
    return f"Still improving: the last {part} evaluations gave {_share(lately / gain)} of the gain, or {lately:.2g}."


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{share:.1g}"


def _at_the_start(run: Coordinator) -> Verdict:
    """A plateau cannot be told from a minimum, so the start counts as one only if a descent has shown it."""
    if run.is_solved and not _shows_valleys(run):
        return Verdict("converged", "Converged: the start meets the first-order conditions, and no point was better.")
    return Verdict("unimproved", f"None of {_evaluations(run):,} evaluations was clearly better than the start.")


def _under_noise(run: Coordinator, feasible: Array, noise: float) -> Verdict:
    """The start's value rests on the few samples that showed the noise, so a gain within one error may be luck."""
    first, record = run.state.first_outputs, run.state.evaluated
    opening = itertools.takewhile(lambda row: row.phase in (Phase.START, Phase.ACCURACY), run.state.history)
    gain = [feasible[0, 2], *(row.fun for row in opening if np.isfinite(row.fun))][-1] - record.fun
    if not gain > _CLEAR * noise and (first is None or not run.rows or not run.rows.violations(first[1:]).any()):
        if np.isnan(noise):
            return Verdict("unfinished", "There were too few evaluations to tell a gain from the noise.")
        return Verdict(
            "unimproved", f"The gain over the start is not clear of the noise, {noise:.2g} in one evaluation."
        )
    if noise <= _NEGLIGIBLE * gain:
        return _by_last_gains(run, feasible, least=noise)
    return Verdict(
        "unfinished",
        f"The gain is {gain:.3g}, beside noise of {noise:.2g}. More evaluations may average out more of it.",
    )
