"""What `auto` promises about its budget, whichever solvers it uses; and that its parts compose."""

import importlib
import itertools

import numpy as np
import pytest
from helpers import box, rosenbrock, solve, spent_by_solver
from scipy.optimize import rosen_der

import ccray
from ccray._engine.policy import offers
from ccray.subsolvers.local.curvature import Dense, LimitedMemory
from ccray.subsolvers.local.gradients import Adapted, Forward, Given
from ccray.subsolvers.local.line_fit import OrFitted
from ccray.subsolvers.local.line_searches import InOneBatch, Parabolic, Wolfe
from ccray.subsolvers.local.quasi_newton import QuasiNewton

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def smooth_groups(x):
    return float((((x - 0.7).reshape(-1, 10) @ ROTATION) ** 2 @ np.logspace(0, 3, 10)).sum())


def only_offer(monkeypatch, solver):
    table = offers.OFFERS
    for name in list(table):
        monkeypatch.delitem(table, name)
    monkeypatch.setitem(table, "mine", offers.Offer(lambda part: solver, offers.Scope.WHOLE, offers.Start.AT_ONCE))


@pytest.mark.parametrize(
    ("derivatives", "curvature", "search"),
    list(
        itertools.product(
            [Given(), Forward(), Adapted()],
            [LimitedMemory(10), Dense()],
            [Parabolic(), Wolfe(), InOneBatch(), OrFitted(Parabolic())],
        )
    ),
    ids=lambda part: type(part).__name__,
)
def test_every_composed_descent_solves_a_curved_valley_from_one_row_of_the_table(
    monkeypatch, derivatives, curvature, search
):
    only_offer(monkeypatch, QuasiNewton(derivatives, curvature, search))
    jac = rosen_der if isinstance(derivatives, Given) else None
    result = solve(rosenbrock, box(3), jac=jac, max_evals=6000, target=1e-7)
    assert result.fun <= 1e-7
    assert set(spent_by_solver(result)) == {"mine"}


def test_a_given_gradient_keeps_the_wide_search():
    widths = []

    def batch(points):
        widths.append(len(points))
        return np.array([rosenbrock(x) for x in points])

    jac = lambda points: np.array([rosen_der(x) for x in points])  # noqa: E731
    result = solve(batch, box(20), batch=True, jac=jac, parallelism=16, max_evals=20_000, target=1e-8)
    assert result.fun <= 1e-8
    assert np.median(widths) >= 8


def test_a_generous_budget_does_not_delay_the_answer():
    tight, generous = (solve(smooth_groups, box(100), max_evals=n, target=1e-8) for n in (20_000, 600_000))
    assert max(tight.fun, generous.fun) <= 1e-8
    assert generous.nfev <= 1.5 * tight.nfev


def test_the_history_says_who_gained_what():
    result = solve(smooth_groups, box(40), max_evals=5000)
    rows = result.history.to_pylist()
    assert all(len(row["solvers"]) == len(row["gains"]) == len(row["group_evals"]) for row in rows)
    assert set(spent_by_solver(result)) <= set(offers.OFFERS)
    assert sum(sum(row["gains"]) for row in rows) == pytest.approx(rows[0]["fun"] - result.fun, rel=0.5)
    labels = {label.get_text() for label in ccray.plot(result, kind="budget").axes[0].get_yticklabels()}
    assert {"gradient", "grouping"} <= labels


@pytest.mark.parametrize(
    ("module", "name"), [("cmaes", "CMAES"), ("lbfgs", "LBFGS"), ("coordinate", "CoordinateSearch"), ("de", "DE")]
)
def test_released_import_paths_name_the_same_classes(module, name):
    assert getattr(importlib.import_module(f"ccray.subsolvers.{module}"), name) is getattr(ccray, name)
