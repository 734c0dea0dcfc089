"""The engine's contract, and the formulas of the schedule and of the multiplier update."""

import random

import numpy as np
import pytest
from helpers import box, rosenbrock, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import ccray
from ccray._backends.local import LocalBackend
from ccray._engine.constraints.lagrangian import AugmentedLagrangian, first_lagrangian, next_multipliers
from ccray._engine.coordinator import Coordinator
from ccray._engine.engine import Engine
from ccray._engine.method import resolve_method
from ccray._engine.policy.ledger import SHARED_TREND, Ledger, Queue, Roster, next_rate
from ccray._engine.policy.offers import Start
from ccray._engine.record import Record
from ccray._engine.state import first_state
from ccray._engine.stopping import reason_to_stop
from ccray._evaluation.journal import Book
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Context, Outcome
from ccray._evaluation.watch import Watch
from ccray._model.constraints import Rows, parse_constraints
from ccray._model.problem import definition_of


def test_the_users_error_outlasts_later_reports_of_its_task():
    setup, error = Setup(definition_of(ccray.Problem(rosenbrock, box(4)))), ValueError("mine")
    method = resolve_method("de", None, None, setup.problem)
    engine = Engine(Coordinator(setup, method, 1, 100, -np.inf, first_state(setup, method, 1, None, ())), Book())
    [task] = engine.issue()
    engine.commit([(task.number, Outcome.given_up(error)), (task.number, Outcome.given_up())])
    assert engine.cut_short() is error


@pytest.mark.parametrize(("name", "parallelism"), [("auto", 4), ("auto", 32), ("decc-rag", 4), ("decc-rag", 32)])
def test_tasks_may_be_computed_and_committed_in_any_order(name, parallelism):
    problem = ccray.Problem(lambda x: sum(map(rosenbrock, x.reshape(4, 4))), box(16))
    setup = Setup(definition_of(problem))
    method = resolve_method(name, None, None, setup.problem)._replace(parallelism=parallelism)
    coordinator = Coordinator(setup, method, 1, 9000, -np.inf, first_state(setup, method, 1, None, ()))
    engine, backend, rng = Engine(coordinator, Book()), LocalBackend(setup, Watch()), random.Random(0)
    out, numbers, most_contexts = [], [], 0
    while reason_to_stop(coordinator, None) is None:
        out += engine.issue()
        most_contexts = max(most_contexts, len(coordinator.state.schedule.flights))
        if not engine.round_ended:
            task = out.pop(rng.randrange(len(out)))
            numbers.append(task.number)
            engine.commit([(task.number, backend.take(task.turn, task.context, task.journal))])
    assert not out and len(set(numbers)) == len(numbers) > len(coordinator.state.history)
    assert most_contexts == (2 if (name, parallelism) == ("auto", 32) else 1)
    whole = solve(problem, method=name, max_evals=9000, parallelism=parallelism)
    assert coordinator.state.record.x.tolist() == whole.x.tolist() and whole.nfev == 9000


@pytest.mark.parametrize(
    ("rate", "measured", "error", "converged", "expected"),
    [
        (np.inf, 2.0, 0, False, 2.0),
        (1.0, 5.0, 0, False, 5.0),
        (9.0, 4.0, 0, False, 6.0),
        (1.0, 0.0, 0, False, 0.3),
        (1.0, 0.0, 0, True, 0.01),
        (1.0, 0.0, 31, False, 0.0),
    ],
)
def test_a_rate_rises_at_once_and_falls_by_degrees(rate, measured, error, converged, expected):
    assert next_rate(rate, measured, 100, error, converged=converged) == pytest.approx(expected)


def ledger(rates, gain=0.0, grounded=False):
    """The last population restarts, and the first three share their variables."""
    count = len(rates) + 1
    numbers, book = np.arange(count), Ledger.blank(count)
    book.rate[:], book.gain[-1], book.grounded[-1] = [*rates, 0.0], gain, grounded
    starts = np.full(count, Start.LATER)
    return book, Roster(
        numbers, np.maximum(numbers, 2), starts, numbers == count - 1, numbers < 0, np.zeros(count), np.ones(count)
    )


@pytest.mark.parametrize(
    ("books", "shares"),
    [
        (ledger([np.inf, 1.0]), [1, 0, 0]),
        (ledger([1.0, 2.0], gain=9.0), [0.82, 0.1, 0.08]),
        (ledger([1.0, 2.0], gain=9.0, grounded=True), [0.1, 0.1, 0.8]),
        (ledger([1.0, 20.0], gain=9.0, grounded=True), [0.82, 0.1, 0.08]),
        (ledger([0.0, 0.0]), [0, 1 / 9, 8 / 9]),
    ],
)
def test_restarts_lead_only_once_their_forecast_is_grounded_and_best(books, shares):
    book, roster = books
    assert len(shares) == len(Queue)
    assert book.priorities(roster, np.ones(3, bool))[0] == pytest.approx(shares)


def test_only_older_rates_on_the_same_variables_follow_a_trend():
    book, roster = ledger([1.0, 4.0, 4.0, 4.0])
    book.last[:4] = 5, 3, 7, 3
    book.note_turn(0, roster, 1600.0, 100, 0.0, converged=False)
    assert book.rate[:4].tolist() == pytest.approx([16, 4 * 16**SHARED_TREND, 4, 4])


@given(st.floats(-9, 9), st.floats(0, 9), st.floats(0.1, 9))
def test_the_multiplier_update_is_the_textbooks(value, multiplier, penalty):
    given = [np.array([number]) for number in (value, multiplier, penalty)]
    assert next_multipliers(*given, 0, 0) == pytest.approx(multiplier + penalty * value, abs=1e-12)
    assert next_multipliers(*given, -np.inf, 0) == pytest.approx(max(0, multiplier + penalty * value), abs=1e-12)
    assert next_multipliers(*given, 0, np.inf) == pytest.approx(min(0, multiplier + penalty * value), abs=1e-12)


def lagrangian_at(outputs):
    rows = Rows(parse_constraints(NonlinearConstraint(sum, -np.inf, [0, 0]), 1), [2], 0.0)
    context = Context(np.zeros(1), np.array(outputs), [2])
    return AugmentedLagrangian(rows, first_lagrangian(rows, np.array([1.0, 1.0, 2.0]), context, 1, 0))


def end_period(lagrangian, x, outputs):
    nfev = lagrangian.state.period_start + 100
    lagrangian.note(nfev, 0.0)
    return lagrangian.update(np.array([x]), np.array(outputs), Record(np.zeros(1), nfev=nfev))


def test_multipliers_converge_to_the_true_ones():
    """(x - 2)^2 under x - 1 <= 0, whose multiplier is 2, and under x - 5 <= 0, which has slack."""
    lagrangian = lagrangian_at([0.0, 1.0, -3.0])
    assert lagrangian.state.penalties.tolist() == [10, 2.5]
    for _ in range(12):
        multiplier, penalty = lagrangian.state.multipliers[0], lagrangian.state.penalties[0]
        x = (4 - multiplier + penalty) / (2 + penalty)
        outputs = [(x - 2) ** 2, x - 1, x - 5]
        assert lagrangian.merit(outputs) == pytest.approx(
            outputs[0] + penalty / 2 * (x - 1 + multiplier / penalty) ** 2
        )
        end_period(lagrangian, x, outputs)
    assert lagrangian.state.multipliers == pytest.approx([2, 0], abs=1e-6)


def test_a_penalty_grows_only_where_the_violation_stays():
    lagrangian = lagrangian_at([0.0, 1.0, 1.0])
    end_period(lagrangian, 0.5, [0.0, 0.9, 0.1])
    assert lagrangian.state.penalties.tolist() == [30, 2.5]


def test_a_period_that_strays_is_undone():
    lagrangian = lagrangian_at([0.0, 1.0, 1.0])
    x, outputs = end_period(lagrangian, 0.5, [-99.0, 50.0, 0.5])
    assert (x.tolist(), outputs.tolist()) == ([0], [0, 1, 1])
    assert lagrangian.state.penalties.tolist() == [100, 2.5] and not lagrangian.state.multipliers.any()


@given(st.floats(allow_nan=True), st.floats(-9, 0), st.floats(0, 9))
def test_the_violation_formula(value, low, high):
    rows = Rows(parse_constraints(NonlinearConstraint(sum, [low, low], [high, low]), 1), [2], 0.5)
    naive = [max(low - value, value - high, 0) - 0.5 * (low == high), abs(value - low) - 0.5]
    expected = [np.inf] * 2 if np.isnan(value) else np.maximum(naive, 0).tolist()
    assert rows.violations(np.full(2, value)).tolist() == expected
