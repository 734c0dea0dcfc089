"""Models on which a plausible search ends somewhere else, and calls that a success."""

import runpy
import warnings

import numpy as np
import pytest
from helpers import ROOT, box, rosenbrock, solve, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray

NIST = runpy.run_path(ROOT / "benchmarks/nist.py")


@pytest.mark.parametrize("start", [0, 1])
def test_every_certified_fit_is_reached_without_bounds(official, start):
    paths = sorted((official / "nist").glob("*.dat"))
    assert len(paths) == 27
    for path in paths:
        data = NIST["read"](path)
        fit = ccray.least_squares(data.residuals, x0=data.starts[start], seed=1, workers=1, target=data.target)
        assert fit.fun <= data.target and "error" not in fit.message, path.name


def test_parameters_of_very_different_sizes_are_fitted_and_found_exact():
    x, truth = np.linspace(10, 850, 100), np.array([1.0, -0.12, 4e-3, -6e-3, 2.4e-4])

    def curve(b):
        return (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2)

    data = curve(truth) + 0.01 * np.sin(x)
    fit = ccray.least_squares(lambda b: curve(b) - data, x0=[2, -0.1, 3e-3, -1e-3, 1e-4], seed=1, workers=1)
    assert fit.x == pytest.approx(truth, rel=0.05) and fit.noise < 1e-12 and "error" not in fit.message


@pytest.mark.parametrize("x0", [None, [1, 0, 0]])
@pytest.mark.parametrize(
    "constraints",
    [
        [{"type": "ineq", "fun": lambda x: x.sum() - 1}, {"type": "ineq", "fun": lambda x: 1 - x.sum()}],
        [LinearConstraint(np.ones(3), 1, np.inf), LinearConstraint(np.ones(3), -np.inf, 1)],
        NonlinearConstraint(lambda x: [x.sum(), x[0], -3 * x.sum()], -np.inf, [1, 5, -3]),
    ],
)
def test_opposing_inequalities_are_an_equality(constraints, x0):
    result = solve(lambda x: np.sum((x - 1) ** 2), [(0, 1)] * 3, x0=x0, constraints=constraints)
    assert result.success and result.fun == pytest.approx(4 / 3, abs=2e-4) and "as an equality" in result.message


def test_inequalities_with_room_between_them_hold_exactly():
    limits = [LinearConstraint(np.ones(3), 1 - 1e-6, np.inf), LinearConstraint(np.ones(3), -np.inf, 1)]
    result = solve(lambda x: np.sum((x - 1) ** 2), [(0, 1)] * 3, constraints=limits)
    assert result.success and result.maxcv == 0


@pytest.mark.parametrize("answer", [3.0, 4e-3, 3e17, 7e36])
@pytest.mark.parametrize("pair", [(-1e38, 1e38), (0, 1e99)])
@pytest.mark.parametrize("dim", [1, 5])
def test_a_vast_range_hides_no_answer(pair, answer, dim):
    result = solve(lambda x: np.sum((x - answer) ** 2), [pair] * dim)
    assert result.success and result.x == pytest.approx(answer, rel=1e-5) and not result.nfail


def test_vast_values_are_no_mark_of_failure():
    result = solve(lambda x: (x[0] - 3) ** 2, [(0, 1e99)], method="de")
    assert result.success and result.fun < 1e180


@pytest.mark.parametrize("constant", [0.0, 1e6, 1e10])
@pytest.mark.parametrize("integrality", [False, True])
def test_a_constant_objective_searches_for_a_feasible_point(constant, integrality):
    ball = NonlinearConstraint(lambda x: np.sum((x - 7) ** 2), -np.inf, 0.1)
    assert solve(lambda x: constant, box(4, 10), constraints=ball, integrality=integrality).success


@pytest.mark.parametrize("jac", [False, True])
def test_the_unit_of_an_inexact_objective_changes_nothing(jac):
    def scaled(factor):
        limit = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=(lambda x: 2 * x) if jac else "2-point")
        return solve(lambda x: factor * float(np.float32(rosenbrock(x))), box(10, 2), constraints=limit).fun / factor

    assert scaled(2.0**-40) == pytest.approx(scaled(1.0), rel=1e-4) == scaled(2.0**40)


@pytest.mark.parametrize("seed", range(3))
def test_integers_meet_linear_equalities(seed):
    limits = LinearConstraint([[34, 26, 21, 12, 14], [4, 5, 3, 9, 33]], [741, 435], [741, 435])
    result = solve(lambda x: x @ [6, 6, 5, 5, 8], [(0, 20)] * 5, integrality=True, constraints=limits, seed=seed)
    assert result.success and result.fun == 216


@pytest.mark.parametrize("seed", range(12))
def test_a_sum_of_decays_does_not_end_early_in_a_local_minimum(seed):
    times = np.logspace(-5, 5, 60)

    def curve(rates):
        return np.exp(-np.outer(times, rates)) @ [1.0, 2.0, 3.0, 4.0]

    data = curve([3e2, 1e-3, 2e4, 0.5])
    result = ccray.minimize(
        lambda x: np.sum((curve(x) - data) ** 2), [(1e-6, 1e6)] * 4, log_scale=True, seed=seed, workers=1
    )
    assert result.fun < 1e-10 or "stopped paying" not in result.message


@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_machines_that_differ_in_their_last_bits_do_not_make_a_model_random(kind):
    rng, bit = np.random.default_rng(0), np.finfo(kind).eps

    def model(x):
        wobble = 1 + bit * rng.integers(-1, 2)
        value = sphere(x) + 1 if kind == "float32" else sphere(x * wobble)
        return float(np.dtype(kind).type(value * wobble)), [], [(x[0] + 5) * (wobble if kind == "float64" else 1) - 5.3]

    result = solve(ccray.Problem.from_model(model, box(4)), x0=[0.3, 0, 0, 0])
    assert "does not repeat" not in result.message and result.x == pytest.approx(0.3, abs=2e-3)


def test_a_model_that_is_nan_everywhere_warns_of_nothing():
    with warnings.catch_warnings(action="error"):
        assert not solve(lambda x: np.nan, None, x0=[1.0, 2.0], max_evals=300).success
