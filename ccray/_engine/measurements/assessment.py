"""The rounds that deal with the model's error: measuring it, and choosing the result where it is random."""

import numpy as np

from ccray._engine.measurements.accuracy import Findings, Measure, due_measurement, note_findings, note_samples
from ccray._engine.measurements.base import Measurement
from ccray._engine.record import Phase
from ccray._engine.rounds.racing import Assess, Assessment, Average, assessment_evals
from ccray._engine.rounds.run import Round, Run
from ccray._engine.seeds import Stream
from ccray._evaluation import sampling
from ccray._evaluation.error_estimate import MOST_EVALS
from ccray._evaluation.turn import Turn
from ccray._model.constraints import Rows
from ccray._model.errors import InputError
from ccray._numerics.types import Array


class ModelError(Measurement):
    phase = Phase.ACCURACY

    def due(self, run: Run) -> bool:
        return _next_measurement(run) is not None and not run.opens_with_a_fit()

    def take(self, run: Run) -> Round[None]:
        job = _next_measurement(run)
        assert job and run.rows
        return _measure_error(run, job, run.rows)


class NoisyResult(Measurement):
    """Under random noise, the result is chosen and evaluated afresh after each round, and at the end."""

    phase = Phase.ASSESSMENT

    def due(self, run: Run) -> bool:
        return run.available <= 0 or run.state.unassessed is not None

    def take(self, run: Run) -> Round[None]:
        assert run.rows
        return _assess(run, run.rows, last=run.available <= 0)


def _next_measurement(run: Run) -> Measure | None:
    state = run.state
    if state.measured.count and not run.reals.size and run.accuracy.repeats:
        return None  # there is no line to measure along, and a point is not to be asked for again
    value = run.outputs()[0]
    return due_measurement(state.measured, run.setup.noise, value, state.revision, state.record.nfev, run.budget)


def _measure_error(run: Run, job: Measure, rows: Rows) -> Round[None]:
    state, before = run.state, run.accuracy
    outcome = yield from run.take_one(job, min(MOST_EVALS, max(run.remaining // 2, 2)), stream=Stream.ACCURACY)
    findings: Findings = outcome.state
    if state.resumed_at == state.revision and before.repeats and state.measured.count:
        _refuse_changed_model(run.outputs(), findings)
    if not findings.accuracy.repeats and len(findings.repeats):
        state.outputs = sampling.centre(findings.repeats)
        if not (state.record.averaged and state.lagrangian):
            state.record.settle(state.x, findings.repeats, rows)
    note_findings(state.measured, findings, run.outputs()[0], state.revision, state.record.nfev, outcome.spent)
    if (before.inexact, before.repeats) != (run.accuracy.inexact, run.accuracy.repeats):
        suited = run.schedule.suited
        run.schedule.note_change(outdated=lambda slot: suited(slot, before) != suited(slot, run.accuracy))


def _refuse_changed_model(stored: Array, findings: Findings) -> None:
    """A model that gave `stored` before a resume, and now always gives something else, is not a noisy one."""
    fresh = findings.repeats
    if not findings.accuracy.repeats and len(fresh) > 2 and (fresh == fresh[0]).all() and (fresh[0] != stored).any():
        raise InputError(
            f"The stored run is of a different problem: where it had the value {stored[0]:.17g}, the model now always "
            f"gives {fresh[0, 0]:.17g} or other constraint values. Has its data changed? To start a new run from the "
            "best point, pass x0=ccray.load(folder).x and another folder."
        )


def note_context(run: Run, spent: int, *, gained: bool) -> None:
    """After a round of turns, which gained clearly or did not."""
    state = run.state
    state.measured.stalled |= not gained
    if run.accuracy.repeats:
        return
    state.average = Average(state.x, spent) if gained or not state.average else state.average.including(state.x, spent)


def _assess(run: Run, rows: Rows, *, last: bool) -> Round[None]:
    """Without multipliers the context is the result. With them, it and the last round's find challenge that."""
    state, free, space = run.state, run.free, run.space
    spent, find = state.unassessed or (0, state.x)
    candidates = [state.record.x, state.x, find] if state.lagrangian else [state.x]
    average = None
    if last and state.average:
        average = np.where(space.choice, state.x, space.snap(np.clip(state.average.x, space.lower, space.upper)))[free]
    fresh, evals = assessment_evals(spent)
    job = Assess([x[free] for x in candidates], run.target, last, average)
    turn = Turn(job, None, free, fresh, run.remaining if last else min(evals, run.available))
    [outcome] = yield from run.take([turn], run.context())

    run.count([(turn, outcome)])
    assessment: Assessment = outcome.state
    state.unassessed = None
    if len(assessment.samples):
        state.record.settle(run.whole(free, assessment.best), assessment.samples, rows)
    if len(samples := assessment.context_samples):
        state.outputs = sampling.centre(samples)
        note_samples(state.measured, samples, run.setup.noise)
