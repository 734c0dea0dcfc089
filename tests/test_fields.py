"""Fields and schedules, priors, a fit's uncertainty, catalogue sizes, and nearly feasible points."""

import pickle
import runpy

import numpy as np
import pytest
from helpers import ROOT, assert_same_run, box, solve, spent_by_solver, stop_after
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, sparse

import ccray
from ccray._model.prior import parse_priors
from ccray._model.problem import definition_of

SIDE = 16
FIELD = {"k": ccray.Real(-9, 9, shape=(SIDE, SIDE))}


def fit(residuals, bounds=None, **options):
    return ccray.least_squares(residuals, bounds, **{"seed": 1, "workers": 1, "max_evals": 1000, **options})


def covariance(shape, sd, length):
    cells = np.indices(shape).reshape(len(shape), -1)
    return sd**2 * np.exp(-abs(cells[:, :, None] - cells[:, None]).sum(axis=0) / length)


def blurred_data(seed):
    """A field from its prior, the sensors that average it, and what they read."""
    rng, prior = np.random.default_rng(seed), covariance((SIDE, SIDE), 1.5, 6)
    truth, sensors = np.linalg.cholesky(prior) @ rng.normal(size=SIDE**2), covariance((SIDE, SIDE), 1, 2)[::7]
    return truth, sensors, sensors @ truth + rng.normal(size=len(sensors)), prior


def test_a_smooth_control_of_1000_steps_in_500_evaluations():
    wanted = np.sin(7 * np.linspace(0, 1, 1000) ** 2)
    response = signal.lfilter([0.02], [1, -0.98], np.eye(1000), axis=0)

    def cost(u):
        return np.mean((signal.lfilter([0.02], [1, -0.98], u) - wanted) ** 2) + 0.01 * np.mean(u**2)

    least = cost(np.linalg.solve(response.T @ response + 0.01 * np.eye(1000), response.T @ wanted))
    assert solve(cost, box(1000, 5), max_evals=500).fun - least < 0.01 * (cost(np.zeros(1000)) - least)


def test_modes_keep_bounds_and_constraints():
    wanted = 2 * np.sin(np.linspace(0, 6, 600))
    budget = optimize.NonlinearConstraint(np.mean, 0.2, np.inf)
    result = solve(
        lambda u: np.mean((u - wanted) ** 2), box(600), x0=np.full(600, 0.3), constraints=budget, max_evals=400
    )
    shift = optimize.brentq(lambda s: np.clip(wanted + s, -1, 1).mean() - 0.2, 0, 2)
    assert result.success and result.fun < 1.05 * np.mean((np.clip(wanted + shift, -1, 1) - wanted) ** 2)


@pytest.mark.parametrize("as_fit", [False, True])
def test_modes_cost_little_where_nothing_is_smooth(as_fit):
    rng = np.random.default_rng(0)
    mixing, optimum = rng.normal(size=(300, 300)), rng.uniform(-1, 1, 300)
    if as_fit:
        result = fit(lambda x: mixing @ (x - optimum), box(300), max_evals=900)
    else:
        result = solve(lambda x: np.sum((mixing @ (x - optimum)) ** 2), box(300), max_evals=900)
    assert 0 < spent_by_solver(result)["modal-fit" if as_fit else "modes"] <= 90


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.floats(0.1, 9), st.floats(0.1, 20))
def test_a_priors_algebra_against_its_dense_covariance(shape, sd, length):
    variables = definition_of(ccray.Problem(np.sum, {"k": ccray.Real(-1, 1, shape=tuple(shape))})).variables
    [field] = parse_priors({"k": ccray.Prior(sd, length)}, variables, np.zeros(variables.dim))
    root, expected = field.coloured(np.eye(field.size)), covariance(shape, sd, length)
    assert root.T @ root == pytest.approx(expected) and field.variances() == pytest.approx(expected.diagonal())
    assert field.whitened(root) == pytest.approx(np.eye(field.size), abs=1e-9)
    assert field.whitening() @ root.T == pytest.approx(np.eye(field.size), abs=1e-9)


@pytest.mark.parametrize("given", ["nothing", "jac", "jac_sparsity"])
def test_a_linear_fit_with_a_prior_is_the_textbooks(given):
    _, sensors, data, prior = blurred_data(0)
    options = {"nothing": {}, "jac": {"jac": lambda p: sensors}, "jac_sparsity": {"jac_sparsity": sensors != 0}}[given]
    result = fit(lambda p: sensors @ p["k"].ravel() - data, FIELD, prior={"k": ccray.Prior(1.5, 6)}, **options)
    posterior = np.linalg.inv(sensors.T @ sensors + np.linalg.inv(prior))
    assert result.x == pytest.approx(posterior @ sensors.T @ data, abs=1e-4)
    assert result.residuals == pytest.approx(sensors @ result.x - data)
    assert result.fun == pytest.approx(
        result.residuals @ result.residuals + result.x @ np.linalg.solve(prior, result.x)
    )
    assert result.stderr == pytest.approx(np.sqrt(posterior.diagonal()), rel=1e-3)
    assert sparse.csr_array(result.jac).toarray() == pytest.approx(sensors, abs=1e-4)


def test_with_fewer_evaluations_than_cells_the_errors_cover_the_truth():
    covered = []
    for seed in range(4):
        truth, sensors, data, _ = blurred_data(seed)
        result = fit(
            lambda p, s=sensors, d=data: s @ p["k"].ravel() - d, FIELD, prior={"k": ccray.Prior(1.5, 6)}, max_evals=150
        )
        covered.append(np.mean(abs(result.x - truth) < 2 * result.stderr))
    assert 0.88 <= np.mean(covered) <= 0.99 and result.jac is None and (result.stderr < 1.5).all()
    assert result.samples(4000).std(axis=0) == pytest.approx(result.stderr, rel=0.08)


@pytest.mark.parametrize("count", [4, 50])
def test_a_prior_from_samples(count):
    samples = np.random.default_rng(0).normal(size=(count, 6)) @ np.triu(np.ones((6, 6))) + 1
    result = fit(lambda x: x[:1] - 2, box(6, 20), prior=ccray.Prior.from_samples(samples))
    assert np.isfinite(result.stderr).all()
    if count > 6:
        deviation = result.x - samples.mean(axis=0)
        assert result.fun == pytest.approx(
            result.residuals[0] ** 2 + deviation @ np.linalg.solve(np.cov(samples.T), deviation)
        )


def test_a_prior_on_100000_cells_needs_no_square_matrix():
    field, rows = {"k": ccray.Real(-5, 5, shape=(400, 250))}, np.linspace(-1, 1, 20)
    result = fit(
        lambda p: 30 * (p["k"].reshape(20, -1).mean(axis=1) - rows),
        field,
        prior={"k": ccray.Prior(1, 80)},
        max_evals=60,
    )
    assert result.fun < 0.1 * 900 * rows @ rows and result.samples(2).shape == (2, 100_000)


@pytest.mark.parametrize(
    ("bounds", "prior", "message"),
    [
        (FIELD, lambda: {"k": ccray.Prior(0)}, "must be positive"),
        (FIELD, lambda: {"k": ccray.Prior(1, -1)}, "length"),
        (FIELD, lambda: {"k": ccray.Prior(np.ones(3))}, r"sd of shape \(3,\)"),
        (FIELD, lambda: {"k": ccray.Prior(1, [1, 2, 3])}, "3 lengths"),
        (FIELD, lambda: {"k": ccray.Prior(1, mean=np.nan)}, "finite"),
        (FIELD, lambda: {"q": ccray.Prior(1)}, "'q'"),
        (FIELD, lambda: ccray.Prior(1), "a dict"),
        (box(3), lambda: {"k": ccray.Prior(1)}, "one ccray.Prior"),
        (box(3), lambda: ccray.Prior.from_samples(np.eye(4)), r"samples of shape \(4,\)"),
        (box(3), lambda: ccray.Prior.from_samples(np.ones((5, 3))), "all agree"),
        ({"k": ccray.Integer(0, 3)}, lambda: {"k": ccray.Prior(1)}, "integer"),
    ],
)
def test_a_bad_prior_is_refused_before_any_evaluation(bounds, prior, message):
    with pytest.raises(ccray.InputError, match=message):
        fit(lambda x: pytest.fail("evaluated"), bounds, prior=prior())


def test_nists_certified_deviations(official):
    read = runpy.run_path(str(ROOT / "benchmarks/nist.py"))["read"]
    for path in sorted((official / "nist").glob("*.dat")):
        data = read(path)
        if path.stem != "Lanczos1":  # its residuals are at the rounding of float64
            assert fit(data.residuals, x0=data.starts[1]).stderr == pytest.approx(data.deviations, rel=0.01), path.name


def test_errors_are_curve_fits_on_a_log_scale_and_infinite_where_the_data_do_not_decide(tmp_path):
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, 30)
    expected = np.sqrt(optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, data)[1].diagonal())
    bounds = {"a": (0, 9), "b": (0, 9), "k": ccray.Real(1e-3, 10, log=True), "unused": (0, 1), "fixed": (1, 1)}
    result = fit(lambda p: (p["a"] + p["b"]) * np.exp(-p["k"] * t) - data, bounds, output=tmp_path)
    assert result.stderr == pytest.approx([np.inf, np.inf, expected[1], np.inf, 0], rel=1e-3)
    for copy in (ccray.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert copy.stderr.tolist() == result.stderr.tolist() and (copy.jac == result.jac).all()
        assert np.array_equal(copy.samples(3), result.samples(3), equal_nan=True)


def test_a_large_sparse_fit_has_errors_too():
    data = np.random.default_rng(0).normal(size=(3, 3000))
    result = fit(lambda x: (x - data).ravel(), box(3000, 9), max_evals=150)
    assert result.stderr.mean() == pytest.approx(np.sqrt(data.var(axis=0, ddof=1).mean() / 3), rel=0.02)


def test_an_integer_of_a_large_sparse_fit_has_no_error():
    data, whole = np.random.default_rng(0).normal(size=(3, 3000)), np.arange(3000) == 0
    options = {"integrality": whole, "jac_sparsity": sparse.vstack([sparse.eye_array(3000)] * 3), "max_evals": 150}
    result = fit(lambda x: (x - data).ravel(), box(3000, 9), **options)
    assert (np.isnan(result.stderr) == whole).all() and (np.isnan(result.samples(2)) == whole).all()


def test_too_few_evaluations_to_know_the_errors_are_said():
    result = fit(lambda x: np.cumsum(x - 0.5), box(20), max_evals=8)
    assert np.isnan(result.stderr).all() and result.jac is None and "too few evaluations" in result.message


def test_a_fit_in_modes_resumes_to_the_bit(tmp_path):
    _, sensors, data, _ = blurred_data(0)
    options = {"bounds": FIELD, "prior": {"k": ccray.Prior(1.5, 6)}, "max_evals": 150}

    def misfit(p):
        return np.nan * data if p["k"][0, 0] > 3 else sensors @ p["k"].ravel() - data

    fit(misfit, **options, output=tmp_path, callback=stop_after(3))
    whole, resumed = fit(misfit, **options), fit(misfit, **options, output=tmp_path, resume=True)
    assert_same_run(whole, resumed)
    assert (whole.stderr == resumed.stderr).all()
    with pytest.raises(ccray.InputError, match="or a prior"):
        fit(misfit, **options | {"prior": {"k": ccray.Prior(1, 6)}}, output=tmp_path, resume=True)


def test_pipes_come_near_the_bound_of_their_exact_programme():
    problem = ccray.problems.get("pipes", 60)
    sizes = [np.where(np.arange(60) == j, size, 9) for j in range(60) for size in range(10)]
    base = np.append(problem(np.full(60, 9)), problem.constraints(np.full(60, 9))[0])
    effects = (
        np.array([np.append(problem(x), problem.constraints(x)[0]) for x in sizes]) - base
    )  # they add up in a tree
    one_each = np.kron(np.eye(60), np.ones(10))
    bound = base[0] + optimize.linprog(effects[:, 0], effects[:, 1:].T, -base[1:], one_each, np.ones(60)).fun
    result = solve(problem, max_evals=600)
    assert result.success and bound <= result.fun < 1.03 * bound


def test_one_dear_step_ends_feasible_and_near_the_optimum():
    rng = np.random.default_rng(0)
    prices, store = rng.uniform(1, 3, 220), optimize.NonlinearConstraint(lambda x: np.cumsum(x - 0.4), -3, 3)

    def cost(x):
        return -prices @ (x - 0.15 * x**2)

    exact = optimize.LinearConstraint(np.tri(220), 0.4 * np.arange(1, 221) - 3, 0.4 * np.arange(1, 221) + 3)
    options = {"x0": np.full(220, 0.4), "bounds": [(0, 1)] * 220}
    least = solve(cost, jac=lambda x: -prices * (1 - 0.3 * x), constraints=exact, max_evals=60, **options).fun
    result = solve(cost, constraints=store, max_evals=400, **options)
    assert result.success and result.maxcv == 0 and result.fun < 0.995 * least


def test_ineq_tol_admits_a_barely_infeasible_point_and_the_message_points_to_it():
    limit = optimize.NonlinearConstraint(lambda x: 1e-8 * x[0], -np.inf, 0)
    strict, tolerant = (solve(lambda x: -x[0], box(2), constraints=limit, ineq_tol=tol) for tol in (0, 1e-7))
    assert strict.success and strict.maxcv == 0 and "far better value" in strict.message
    assert tolerant.success and tolerant.fun == -1 and tolerant.maxcv == 1e-8 and "far better" not in tolerant.message
    with pytest.raises(ccray.InputError, match="ineq_tol"):
        solve(lambda x: x[0], box(2), ineq_tol=-1)
