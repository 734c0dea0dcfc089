"""Gradients, residuals and smooth constraints."""

import json
import logging

import numpy as np
import pytest
from helpers import Recorder, assert_same_run, box, command, solve, sphere, stop_after
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import ccray

TIMES = np.linspace(0, 4, 30)
TRUE = np.array([2.0, 1.3, 0.5, 0.2])


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES)


def misfit(p):
    return decay(p) - decay(TRUE)


def banded(x):
    return (3 - 2 * x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)


def fit(residuals, bounds, **options):
    return ccray.least_squares(residuals, bounds, **{"seed": 1, "workers": 1, "max_evals": 1000, **options})


@pytest.mark.parametrize("parallelism", [None, 32])
def test_hock_and_schittkowskis_71_from_an_infeasible_start(parallelism):
    limits = NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40])
    options = {"x0": [1, 5, 5, 1], "constraints": limits, "eq_tol": 1e-8, "parallelism": parallelism, "max_evals": 400}
    result = solve(lambda x: x[0] * x[3] * x[:3].sum() + x[2], [(1, 5)] * 4, **options)
    assert result.success and result.fun == pytest.approx(17.0140173, rel=1e-7)


def test_inconsistent_linearisations_are_survived():
    ring = NonlinearConstraint(lambda x: x @ x, 1, 1)  # it has no slope at the start
    result = solve(lambda x: x.sum(), box(4, 2), constraints=ring, eq_tol=1e-8, max_evals=600)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-6)


def test_many_sparse_equalities_as_a_black_box():
    links = {"type": "eq", "fun": lambda x: x[::2] + 2 * x[1::2] - 1}
    result = solve(lambda x: x @ x, box(300), constraints=links, eq_tol=1e-9, max_evals=12_000)
    assert result.success and result.fun == pytest.approx(30, rel=1e-6)


@pytest.mark.parametrize("joint", [False, True])
def test_a_gradient_is_used_and_counted(joint):
    fun, jac = Recorder((lambda x: (rosen(x), rosen_der(x))) if joint else rosen), Recorder(rosen_der)
    result = solve(fun, box(50, 2), jac=joint or jac, max_evals=1200)
    assert result.fun < 1e-10 and result.nfev + result.njev == 1200
    assert (result.nfev, result.njev) == (len(fun.values), len(jac.values))


def test_a_wrong_gradient_is_reported_and_not_used(caplog):
    with caplog.at_level(logging.WARNING, "ccray"):
        result = solve(sphere, box(10), jac=lambda x: 0.3 - x)
    assert "jac looks wrong" in caplog.text and "jac looks wrong" in result.message and result.fun < 1e-12


def test_scipys_jacs_arrive_through_scipy_method():
    jac = Recorder(lambda x: -2 * x)
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": jac}
    options = {"max_evals": 200, "seed": 1, "workers": 1}
    given = {"jac": np.ones_like, "bounds": box(49), "constraints": ball, "options": options}
    result = optimize.minimize(np.sum, np.full(49, 0.1), method=ccray.scipy_method, **given)
    assert result.fun == pytest.approx(-7, abs=1e-6) and len(jac.values) == result.njev > 0


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: solve(sphere, box(4), jac=lambda x: x[:3]), "jac"),
        (lambda: solve(sphere, box(4), jac=True), "gradient"),
        (lambda: fit(misfit, [(0, 3)] * 4, jac=lambda p: np.ones((4, 30))), "jac"),
        (lambda: fit(misfit, [(0, 3)] * 4, jac_sparsity=np.ones((29, 4))), "jac_sparsity"),
        (lambda: fit(lambda x: x[: 2 + bool(x.any())], box(4)), "residual function"),
    ],
)
def test_a_wrong_shape_is_named(call, text):
    with pytest.raises(ccray.InputError, match=text):
        call()


def test_nan_in_a_gradient_is_a_failed_point():
    result = solve(sphere, box(6), jac=lambda x: 2 * (x - 0.3) * (np.nan if x[0] > 0.2 else 1))
    assert result.fun < 1e-12 and result.nfail


@pytest.mark.parametrize("parallelism", [None, 16])
def test_a_fit_finds_its_parameters(parallelism):
    result = fit(misfit, [(0, 3)] * 4, x0=[1, 1, 1, 0.1], max_evals=400, parallelism=parallelism)
    assert result.x == pytest.approx(TRUE, abs=1e-6)
    assert result.residuals.tolist() == misfit(result.x).tolist() and result.fun == np.square(result.residuals).sum()


def test_a_constrained_fit_resumes_and_loads(tmp_path):
    options = {"constraints": LinearConstraint([1, 0, 1, 0], -np.inf, 2.4), "x0": [1, 1, 1, 0.1]}
    whole = fit(misfit, [(0, 3)] * 4, **options)
    fit(misfit, [(0, 3)] * 4, output=tmp_path, callback=stop_after(4), **options)
    assert_same_run(whole, fit(misfit, [(0, 3)] * 4, output=tmp_path, resume=True, **options))
    assert whole.x[0] + whole.x[2] == pytest.approx(2.4) and ccray.load(tmp_path).residuals.size == 30


@pytest.mark.parametrize(("known", "budget"), [(False, 500), (True, 100)])
def test_a_banded_system_costs_few_probes(known, budget):
    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300)) if known else None
    assert fit(banded, box(300, 2), x0=-np.ones(300), jac_sparsity=pattern, max_evals=budget).fun < 1e-12


def test_a_budget_below_the_number_of_variables_still_gains():
    matrix = np.random.default_rng(0).normal(size=(20, 400))
    assert fit(lambda x: matrix @ x - 1, box(400), max_evals=200).fun < 1e-6


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("x0", [None, [0.5, -0.5]])
def test_the_objective_is_not_called_where_a_kept_constraint_is_broken(linear, x0):
    def model(x):
        assert x[1] - x[0] >= 1e-6
        return x @ x - np.log(x[1] - x[0])

    kind, gap = (LinearConstraint, [-1, 1]) if linear else (NonlinearConstraint, lambda x: x[1] - x[0])
    result = solve(model, box(2), x0=x0, constraints=kind(gap, 1e-6, np.inf, keep_feasible=True), max_evals=600)
    assert result.success and result.fun == pytest.approx(0.5, abs=1e-8)


def test_a_generator_of_constraints_and_an_array_of_args():
    limits = (
        {"type": "ineq", "fun": lambda x, k, least: x[int(k)] - least, "args": np.array([k, 0.5])} for k in (0, 1)
    )
    assert solve(sphere, box(3), constraints=limits, max_evals=300).x == pytest.approx([0.5, 0.5, 0.3], abs=1e-6)


def test_residuals_from_the_command_line(tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef r(x): return x**3 - 0.125\ndef j(x): return np.diag(3 * x**2)\n"
    )
    (tmp_path / "b.csv").write_text("0 2\n" * 3)
    flags = ["--bounds", "b.csv", "--residuals", "--jac", "m.py:j", "--max-evals", 40, "-o", "run"]
    assert not command("run", "m.py:r", *flags, cwd=tmp_path).returncode
    result = json.loads(command("resume", "run", "--max-evals", 80, "--json", cwd=tmp_path).stdout)
    assert result["fun"] < 1e-20 and result["njev"] > 0 and result["nfev"] + result["njev"] == 80


@pytest.mark.parametrize("held", [0, 10])
def test_many_workers_probe_a_whole_hessian_and_save_steps(held, monkeypatch):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(30, 30)))[0] * np.logspace(0, 2.5, 30)
    best = np.r_[np.ones(held), rng.uniform(-0.8, 0.8, 30 - held)]

    def bowl(x):
        return np.square((x - best) @ turn).sum() + 1e4 * (1 - x[:held]).sum()

    def run():
        return solve(bowl, box(30), subsolver=ccray.LBFGS(), parallelism=64, target=1e-3, max_evals=50_000)

    probed = run()
    monkeypatch.setattr("ccray.subsolvers.local.probed_hessian._MOST_VARIABLES", 0)
    assert probed.fun <= 1e-3 and probed.nfev < 0.7 * run().nfev
