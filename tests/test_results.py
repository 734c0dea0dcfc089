"""What a result says of its answer, and how a new run builds on it."""

import logging

import numpy as np
import pytest
from helpers import Recorder, box, rosenbrock, solve, sphere

import ccray


def test_an_optimum_an_unfinished_run_and_an_unimproved_start_get_different_verdicts():
    rng = np.random.default_rng(0)
    solved, cut = solve(sphere, box(10)), solve(rosenbrock, box(30, 2), max_evals=1000)
    lost = solve(lambda x: 1e-6 * sphere(x) + rng.normal(), box(30), max_evals=1000)
    flat = solve(lambda x: float(x.min() < 0.99), box(30), max_evals=1000)
    assert [run.verdict for run in (solved, cut, flat)] == ["converged", "unfinished", "unimproved"]
    assert "Still improving" in cut.message and lost.verdict != "converged" and "noise" in lost.message
    assert flat.success and "converged" in solved._repr_html_()


def test_an_infeasible_answer_is_never_called_converged():
    result = solve(ccray.Problem.from_model(lambda x: (sphere(x), {"out of reach": 2 - x[0]}, {}), box(3)))
    assert not result.success and result.verdict == "unfinished" and "out of reach" in result.message


def test_a_small_budget_is_met_with_advice(caplog):
    with caplog.at_level(logging.WARNING, "ccray"):
        solve(lambda x: (x - 0.3) ** 2, box(100), max_evals=200, terms=True)
        assert not caplog.text
        solve(sphere, box(100), max_evals=200)
    assert all(word in caplog.text for word in ("terms=", "shape", "jac"))


@pytest.mark.parametrize("form", ["model", "dict"])
def test_named_constraints_come_back_with_their_multipliers(tmp_path, form):
    if form == "model":
        problem = ccray.Problem.from_model(lambda x: (sphere(x), {"cap": x[0] - 0.1, "far": x[1] - 0.9}, {}), box(3))
    else:
        limits = {"cap": lambda x: 0.1 - x[0], "far": lambda x: 0.9 - x[1]}
        problem = ccray.Problem(sphere, box(3), constraints={k: {"type": "ineq", "fun": g} for k, g in limits.items()})
    for result in (solve(problem, output=tmp_path), ccray.load(tmp_path)):
        cap, far = result.constraints.to_pylist()
        assert (cap["name"], cap["active"], far["name"], far["active"]) == ("cap", True, "far", False)
        assert abs(cap["multiplier"]) == pytest.approx(0.4, rel=1e-3) and abs(far["value"]) == pytest.approx(0.6, 1e-4)
        assert result.jac == pytest.approx([-0.4, 0, 0], abs=1e-4)


def test_a_fit_returns_its_jacobian():
    matrix = np.random.default_rng(0).normal(size=(8, 3))
    fit = ccray.least_squares(lambda x: matrix @ x - 1, box(3, 5), max_evals=100, seed=1, workers=1)
    assert fit.jac == pytest.approx(matrix, abs=1e-5)


def test_maximize_keeps_the_users_sign(tmp_path):
    high = solve(lambda x: -rosenbrock(x), box(5), maximize=True, target=-1e-3, output=tmp_path)
    low = solve(rosenbrock, box(5), target=1e-3)
    assert high.x.tobytes() == low.x.tobytes() and high.fun == -low.fun == ccray.load(tmp_path).fun
    assert high.history["fun"].to_pylist() == [-value for value in low.history["fun"].to_pylist()]
    assert max(high.evaluations["fun"].to_pylist()) == high.fun == high.convergence["fun"].to_pylist()[-1]


def test_a_warm_start_takes_the_point_and_no_value(tmp_path):
    old = solve(sphere, box(6), output=tmp_path)
    model = Recorder(lambda x: 5 + sphere(x - 0.1))
    new = solve(model, box(6), warm_start=tmp_path)
    assert np.array_equal(model.points[0], old.x) and new.fun == pytest.approx(5)


def test_a_warm_start_takes_the_best_point_that_fits_or_else_clips(tmp_path):
    old = solve(first := Recorder(sphere), box(2), method="de", max_evals=500, output=tmp_path)
    fitting = [x for x in first.points if abs(x).max() <= 0.25]
    solve(model := Recorder(sphere), box(2, 0.25), warm_start=old, max_evals=5)
    assert np.array_equal(model.points[0], min(fitting, key=sphere))
    solve(model := Recorder(sphere), [(2, 3)] * 2, warm_start=old, max_evals=5)
    assert model.points[0].tolist() == [2, 2]
    with pytest.raises(ccray.InputError, match="2 variables"):
        solve(sphere, box(3), warm_start=old)


def test_a_warm_start_keeps_the_groups_as_a_guess():
    def blocks(x, shift=0.0):
        return sum(rosenbrock(block + shift) for block in x.reshape(-1, 5))

    old = solve(blocks, box(40, 2), max_evals=8000)
    same = solve(lambda x: blocks(x, 0.2), box(40, 2), warm_start=old, max_evals=12_000, target=1e-6)
    coupled = solve(lambda x: rosenbrock(x + 0.2), box(40, 2), warm_start=old, max_evals=40_000, target=1e-6)
    assert "grouping" in old.history["phase"].to_pylist() and "grouping" not in same.history["phase"].to_pylist()[:12]
    assert same.fun < 1e-6 and coupled.fun < 1e-6


def test_an_added_point_is_logged_and_can_be_the_best(tmp_path):
    with ccray.Optimizer(box(4), max_evals=20, seed=1, output=tmp_path) as optimizer:
        optimizer.add([0.3] * 4, 0.0)
        while not optimizer.done:
            for trial in optimizer.ask(4):
                optimizer.tell(trial, sphere(trial.x))
    result = ccray.load(tmp_path)
    assert (result.fun, result.nfev) == (0, 20) and result.evaluations["solver"].to_pylist().count("added") == 1


def test_a_descent_that_the_budget_has_cut_off_is_not_called_converged():
    def pipes(diameters):
        return float(f"{1e5 * np.sum(diameters**1.5):.6g}"), [float(f"{np.sum(1e-3 / diameters**5):.6g}") - 25], []

    problem = ccray.Problem.from_model(pipes, [(0.05, 0.6)] * 6)
    least = 6e5 * (6e-3 / 25) ** 0.3
    for evals in range(30, 120, 5):
        result = solve(problem, max_evals=evals)
        assert result.verdict != "converged" or result.fun < 1.01 * least
