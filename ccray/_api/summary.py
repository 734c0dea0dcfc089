"""Turns the state of a run into its result, with a message that says why it stopped and what is wrong."""

from typing import Any

import numpy as np

from ccray._api.result import Fit, IntermediateResult, Result, details_of
from ccray._api.sensitivities import constraint_table, gradient_of
from ccray._api.verdict import curve_of, verdict_of
from ccray._engine.coordinator import Coordinator
from ccray._engine.posterior import posterior_of
from ccray._engine.record import HistoryRow, Phase, Record
from ccray._engine.state import RunState
from ccray._engine.stopping import Status
from ccray._evaluation import markers
from ccray._evaluation.error_estimate import POINTS
from ccray._grouping.structure import Structure
from ccray._model.accuracy import ROUNDING
from ccray._numerics.types import Array

_MESSAGES = {
    Status.BUDGET: "The evaluation budget is spent.",
    Status.TARGET: "The target is reached.",
    Status.TIME: "The time limit is reached.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.WORKERS_LOST: "The run stopped because its workers kept dying.",
    Status.ERROR: "An exception stopped the run.",
    Status.RUNNING: "The run is in progress, or was killed.",
}
_FAR_BETTER = 1e-3  # of the value, and of all that the run has gained
_ORDERLY_ENDS = (Status.BUDGET, Status.TARGET, Status.TIME)


def intermediate_result(coordinator: Coordinator) -> IntermediateResult:
    state, record = coordinator.state, coordinator.state.evaluated
    problem = coordinator.setup.problem
    x = record.point(problem.space, state.starts)
    return IntermediateResult(
        x=x,
        params=problem.variables.params(x),
        fun=problem.sign * record.fun,
        nfev=record.nfev - record.njev,
        nit=len(state.history),
        maxcv=record.maxcv(coordinator.rows),
    )


def final_result(coordinator: Coordinator, status: Status, given: float | None, **more: Any) -> Result:
    """`given` is the user's figure for the objective's error, if any."""
    state, record = coordinator.state, coordinator.state.evaluated
    noise = _noise(state) if given is None else given
    no_context = state.outputs is not None and np.isnan(state.outputs[0])
    all_failed = no_context and record.fun >= min(state.marker, markers.FIRST_CEILING)
    flaw, message = _flaw(record, coordinator, all_failed, _message(coordinator, status))
    if (runaway := state.runaway) is not None:
        name = coordinator.setup.problem.variables.name(runaway, "x")
        goes, extreme = ("rises", "maximum") if coordinator.setup.problem.maximize else ("falls", "minimum")
        flaw, message = (
            Status.NO_FINITE_VALUE,
            f"The objective {goes} for ever as {name} goes to infinity, so it has no {extreme}. Bound that variable.",
        )
    ended = status in _ORDERLY_ENDS
    problem, rows, posterior = coordinator.setup.problem, coordinator.rows, None
    count = rows.parts if rows else 0
    if problem.residuals:
        posterior = posterior_of(problem, state, record.outputs[1 : 1 + count])
        more["residuals"] = posterior.own_residuals.copy()
    curve = curve_of(coordinator)
    verdict = verdict_of(coordinator, curve, noise, flawed=flaw is not None)
    constraints, columns = constraint_table(coordinator, converged=verdict.word == "converged")
    result = Result(
        intermediate_result(coordinator),
        success=ended and flaw is None,
        status=int(flaw if ended and flaw else status),
        message=message
        + (verdict.evidence and f" {verdict.evidence}")
        + ("" if flaw == Status.NO_FINITE_VALUE else _error_note(coordinator))
        + _failures(record)
        + _near_miss(state, problem.sign)
        + (posterior.caveat if posterior else "")
        + "".join(f" {text}" for warning in WARNINGS.values() if (text := warning(coordinator))),
        verdict=verdict.word,
        constraints=constraints,
        jac=gradient_of(coordinator),
        convergence=convergence_table(curve, problem.sign),
        terms=problem.sign * record.outputs[1 : 1 + count] if problem.reports_terms else None,
        njev=record.njev,
        noise=noise,
        nfail=record.nans,
        first_failure=record.first_failure,
        groups=[group.copy() for group in coordinator.groups()],
        separable=coordinator.structure().separable.copy(),
        history=_history_table(state.history, problem.sign, names_solvers=coordinator.method.subsolver is None),
        **more,
    )
    details, variables = details_of(result), problem.variables
    details.columns, details.maximize, details.slots = columns, problem.maximize, variables.slots
    details.bounds, details.structure = np.column_stack([variables.lower, variables.upper]), learned_structure(state)
    return Fit.of(result, posterior) if posterior else result


def _message(coordinator: Coordinator, status: Status) -> str:
    hint = coordinator.setup.problem.variables.hint()
    if status == Status.BUDGET and hint and not coordinator.free.size:
        return hint
    message = _MESSAGES[status]
    if status == Status.BUDGET and coordinator.exhausted:
        message = f"All {coordinator.space.count():,.0f} points have been evaluated, so none is better."
    elif status == Status.BUDGET and coordinator.remaining > 0 and coordinator.has_stopped_paying:
        idle = coordinator.state.record.nfev - coordinator.state.last_gain[0]
        message = (
            f"Further search has stopped paying: the last {idle:,} evaluations gained nothing. Give max_evals to go on."
        )
    elif status == Status.BUDGET and coordinator.remaining > 0 and coordinator.state.idle_rounds:
        message = "The search could find no further point to evaluate."
    return f"{message} {hint}" if hint else message


def _flaw(record: Record, coordinator: Coordinator, all_failed: bool, message: str) -> tuple[Status | None, str]:
    """What keeps the best point from being an answer, and the message with that added."""
    rows, maximize = coordinator.rows, coordinator.setup.problem.maximize
    if record.fun == -np.inf:
        value, extreme = ("inf", "maximum") if maximize else ("-inf", "minimum")
        return Status.NO_FINITE_VALUE, f"The objective returned {value}, so it has no finite {extreme}."
    if not np.isfinite(record.fun):
        message += f" No finite value was found in {record.nfev:,} evaluations: all were NaN, infinite or failed."
        return Status.NO_FINITE_VALUE, message
    if all_failed:
        beyond = f"more than {-record.fun:g}" if maximize else f"less than {record.fun:g}"
        message += f" No evaluation gave {beyond}, which looks like the model's mark of a failure."
        return Status.NO_FINITE_VALUE, message
    if rows and not record.feasible:
        worst = int(rows.violations(record.outputs[1:]).argmax())
        distance = rows.distances(record.outputs[1:])[worst]
        message += " No feasible point was found."
        return Status.INFEASIBLE, f"{message} The worst constraint is {rows.name(worst)}, violated by {distance:.6g}."
    return None, message


def _noise(state: RunState) -> float:
    """The error of one evaluation of the objective near the best point; NaN if it was never measured."""
    record, measured = state.evaluated, state.measured
    if not (measured.lines and np.isfinite(record.fun)):
        return np.nan
    if record.averaged > POINTS:
        return record.spread
    return max(float(measured.accuracy.errors(record.outputs)[0]), ROUNDING * abs(record.fun))


def _error_note(coordinator: Coordinator) -> str:
    """What the model's error has meant for the run."""
    state, accuracy, record = coordinator.state, coordinator.accuracy, coordinator.state.evaluated
    if not accuracy.inexact:
        return ""
    text = ""
    if record.averaged:
        text += f" The model does not repeat its values, so `fun` is the mean of {record.averaged} fresh evaluations."
    if state.learned and not state.learned.structure.verified:
        text += " The error hid which variables interact, so the groups are a guess."
    problem = coordinator.setup.problem
    if problem.reports_terms and problem.sparsity is None and not (accuracy.repeats or coordinator.pattern):
        text += (
            " Noise hides which variables each term depends on, so only the sum was searched."
            " Giving that pattern in terms= would help."
        )
    return text


def jac_warning(coordinator: Coordinator) -> str | None:
    check, rows = coordinator.state.jac_check, coordinator.rows
    if check is None or check.output is None or rows is None:
        return None
    if check.output > rows.residuals:
        name = f"The jac of {rows.name(check.output - 1)}"
    else:
        name = f"jac, for residual {check.output - 1}," if check.output else "jac"
    return (
        f"{name} looks wrong: along a test line it gives the slope {check.claimed:.6g}, but differences give "
        f"{check.measured:.6g}. So no jac is used, which costs more evaluations."
    )


def constraint_warning(coordinator: Coordinator) -> str | None:
    check, rows, eq_tol = coordinator.state.constraint_check, coordinator.rows, coordinator.setup.eq_tol
    if check is None or rows is None:
        return None
    sentences = []
    if check.swallowed is not None:
        sentences.append(
            f"The equality {rows.name(check.swallowed)} was off by at most {check.largest:.2g} at points far apart, "
            f"which is within eq_tol={eq_tol:g}, so it hardly limits the search. Scale it up, or lower eq_tol."
        )
    if check.opposed is not None:
        sentences.append(
            f"{rows.name(check.opposed[0])} and an opposite inequality leave no room between them, so they are held "
            f"as an equality, to within eq_tol={eq_tol:g}."
        )
    return " ".join(sentences) or None


WARNINGS = {Phase.JAC_CHECK.value: jac_warning, Phase.CONSTRAINT_CHECK.value: constraint_warning}  # by a round's phase


def _near_miss(state: RunState, sign: float) -> str:
    record, (value, violation) = state.evaluated, state.evaluated.near_miss
    first = next((row.fun for row in state.history if row.feasible), record.fun)
    if (
        not record.feasible
        or record.averaged
        or not record.fun - value > _FAR_BETTER * max(abs(record.fun), first - record.fun)
    ):
        return ""
    return (
        f" A point with the far better value {sign * value:.6g} broke the constraints by only {violation:.2g}."
        " A wider tolerance would accept such points."
    )


def _failures(record: Record) -> str:
    text = ""
    if record.nans and np.isfinite(record.fun):
        text += f" {record.nans:,} evaluations failed or gave NaN, and ranked last."
    if record.first_failure:
        text += f" The first failure (whole in `first_failure`): {record.first_failure.strip().splitlines()[-1]}"
    return text


def _history_table(rows: list[HistoryRow], sign: float, *, names_solvers: bool) -> Any:
    """A history whose turns are all from an earlier release keeps the columns that it had."""
    import pyarrow as pa

    whole, real, lists = pa.int64(), pa.float64(), pa.list_(pa.int64())
    kinds = {"round": whole, "phase": pa.string(), "nfev": whole, "fun": real, "maxcv": real, "feasible": pa.bool_()}
    kinds |= {"groups": lists, "group_evals": lists}
    if any(row.solvers for row in rows) or (names_solvers and not any(row.groups for row in rows)):
        kinds |= {"solvers": pa.list_(pa.string()), "gains": pa.list_(real)}
    kinds |= {name: real for row in rows for name in row.columns if name not in kinds}
    return pa.Table.from_pylist(
        [{**row._asdict(), "fun": sign * row.fun, **row.columns} for row in rows], pa.schema(kinds)
    )


def convergence_table(curve: Array, sign: float) -> Any:
    import pyarrow as pa

    return pa.table({"nfev": curve[:, 0].astype(np.int64), "fun": sign * curve[:, 2], "violation": curve[:, 1].copy()})


def learned_structure(state: RunState) -> Structure | None:
    return state.learned.structure if state.learned and state.learned.structure.independent else None
