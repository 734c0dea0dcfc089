"""Models that report their cost term by term."""

import json
import threading

import numba
import numpy as np
import pytest
from helpers import assert_same_run, command, solve, spent_by_solver, sphere, stop_after
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import ccray
from ccray._evaluation.colouring import colour
from ccray.subsolvers.local.sparse_steps import Quadratic, _by_active_sets, least_in_box


def box(dim, reach=5.0):
    return [(-reach, reach)] * dim


def pairs(x):
    return 100 * (x[..., 1::2] - x[..., ::2] ** 2) ** 2 + (1 - x[..., ::2]) ** 2


def banded(x):
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


def sites(x):
    return (np.cumsum(x.reshape(-1, 4) - 1, axis=1) ** 2).sum(axis=1)


def ripples(x):
    z = np.cumsum(x.reshape(-1, 2) - 1.3, axis=1)
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(axis=1)


def by_site(dim):
    return np.arange(dim).reshape(-1, 4)


@pytest.mark.parametrize(
    "model",
    [pairs, lambda x: banded(x) ** 2, lambda x: (x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3],
    ids=["pairs", "band", "arrow"],
)
def test_a_thousand_variables_in_400_evaluations(model):
    x0 = np.full(1000, -1.0)
    target = 1e-8 * model(x0).sum()
    result = solve(model, box(1000), x0=x0, terms=True, max_evals=400, target=target)
    assert result.fun <= target
    assert (result.terms == model(result.x)).all() and result.fun == result.terms.sum()


def test_a_budget_that_ends_inside_a_gradient_costs_no_dense_jacobian():
    pattern = np.arange(100_000).reshape(-1, 50)
    result = solve(lambda x: ((x - 1) ** 2).reshape(-1, 50).sum(axis=1), box(100_000), terms=pattern, max_evals=30)
    assert result.nfev == 30


def test_bounds_that_hold_many_variables():
    matrix = sparse.diags_array([np.ones(200), -0.9 * np.ones(199)], offsets=[0, 1]).tocsr()
    data = np.random.default_rng(0).normal(size=200)
    least = 2 * optimize.lsq_linear(matrix.toarray(), data, (0, 1), "bvls").cost
    result = solve(lambda x: (matrix @ x - data) ** 2, [(0, 1)] * 200, terms=True, max_evals=150)
    assert result.fun == pytest.approx(least, rel=1e-9)


def test_a_dense_term_does_not_spoil_the_colours():
    result = solve(
        lambda x: np.append(sites(x), 50 * (x.mean() - 1) ** 2), box(1000), terms=True, max_evals=200, target=1e-9
    )
    assert result.fun < 1e-8


def test_a_dense_term_that_disagrees_is_probed_in_the_end():
    weights = np.random.default_rng(0).uniform(0, 1, 80)
    result = solve(lambda x: np.append((x - 1) ** 2, (weights @ x) ** 2), box(80), terms=True, max_evals=600)
    assert result.fun == pytest.approx(weights.sum() ** 2 / (1 + weights @ weights), rel=1e-8)


def test_terms_that_read_everything_cost_little_more_than_their_sum():
    mixing = np.random.default_rng(0).normal(size=(60, 30))
    options = {"bounds": box(30), "target": 1e-8, "max_evals": 20_000}
    by_term = solve(lambda x: (mixing @ (x - 1)) ** 2, terms=True, **options)
    assert by_term.nfev <= 1.15 * solve(lambda x: np.sum((mixing @ (x - 1)) ** 2), **options).nfev


def test_a_link_that_was_dormant_at_the_start_is_found():
    def model(x):
        own, other = x[:50], x[50:]
        return np.append((own - 3 + np.maximum(own - 1, 0) * other) ** 2, (other - 1) ** 2)

    result = solve(model, box(100), terms=True, max_evals=1000, target=1e-12)
    assert result.fun < 1e-12


@pytest.mark.parametrize("integers", [False, True])
def test_the_sum_is_minimised_where_a_given_pattern_is_wrong(integers):
    """Each site is content at 1, but burdens the next one by as much as it takes."""

    def model(x):
        return (x - 1) ** 2 + 4 * np.roll(x, 1)

    result = solve(model, box(6), terms=np.arange(6)[:, None], integrality=integers, max_evals=1500, target=1e-10)
    assert result.x == pytest.approx(-1, abs=1e-5)


def test_a_banded_fit_needs_fewer_evaluations_than_unknowns():
    fit = ccray.least_squares(banded, box(3000), x0=-np.ones(3000), max_evals=400, seed=1, workers=1)
    assert fit.fun < 1e-20


def test_constraints_use_the_same_pattern_and_curvature():
    aims = np.random.default_rng(0).normal(0, 2, (200, 2))

    def model(x):
        return ((x.reshape(-1, 2) - aims) ** 2).sum(axis=1), (x.reshape(-1, 2) ** 2).sum(axis=1) - 1, []

    result = solve(ccray.Problem.from_model(model, box(400), terms=True), max_evals=200)
    assert result.success and result.terms.size == 200
    assert result.fun == pytest.approx((np.maximum(np.linalg.norm(aims, axis=1) - 1, 0) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"eval_timeout": 60}])
def test_declared_terms_get_the_same_solver(options):
    def term(k, x):
        return 100 * (x[2 * k + 1] - x[2 * k] ** 2) ** 2 + (1 - x[2 * k]) ** 2

    problem = ccray.Problem.from_terms(term, np.arange(300).reshape(-1, 2), box(300))
    result = solve(problem, max_evals=300, target=1e-6, **options)
    assert result.fun <= 1e-6 and result.terms is None
    assert_same_run(result, solve(problem, max_evals=300, target=1e-6))


@pytest.mark.parametrize(("method", "subsolver"), [("decc", None), ("decc", "cma-es"), ("decc", "mts-ls1")])
def test_the_papers_groups_share_evaluations(method, subsolver):
    options = {"bounds": box(32), "method": method, "subsolver": subsolver, "max_evals": 1000}
    shared, alone = solve(sites, terms=True, **options), solve(lambda x: sites(x).sum(), **options)
    assert shared.nfev == 1000 and shared.fun < alone.fun / 4


def test_random_groups_share_evaluations_where_they_have_no_term_in_common():
    options = {"bounds": box(64), "method": "decc-rag", "max_evals": 5000}
    shared, alone = (
        solve(lambda x: (x - 1) ** 2, terms=True, **options),
        solve(lambda x: np.sum((x - 1) ** 2), **options),
    )
    assert shared.fun < alone.fun / 10


def test_rugged_and_integer_groups_share_evaluations():
    assert solve(ripples, box(40), terms=True, max_evals=1500).fun < 30
    assert solve(sites, box(120, 9), terms=True, integrality=True, max_evals=500, target=3).fun <= 3


def test_one_failing_group_does_not_stop_the_others():
    def model(x):
        if x[0] > 1.5:
            raise RuntimeError("no mesh")
        return sites(x)

    result = solve(
        model, box(32), terms=by_site(32), method="decc", subsolver="cma-es", on_error="skip", max_evals=1000
    )
    assert result.nfail and result.fun < 1e-3


def test_an_error_in_the_model_ends_shared_turns_and_their_threads():
    calls, before = iter(range(150)), threading.active_count()
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: sites(x) + 0 * (1 / (149 - next(calls))), box(32), terms=by_site(32), method="decc")
    assert threading.active_count() == before


def test_under_noise_a_given_pattern_is_used_and_a_missing_one_is_asked_for():
    rng = np.random.default_rng(0)

    def model(x):
        return sites(x) + 0.3 * rng.normal(size=25)

    told, untold = (solve(model, box(100), terms=terms, max_evals=800) for terms in (by_site(100), True))
    assert sites(told.x).sum() < min(15, sites(untold.x).sum() / 5)
    assert "pattern in terms= would help" in untold.message and "would help" not in told.message


@pytest.mark.parametrize("form", ["batch", "njit", "named", "matrix", "problem"])
def test_every_form_of_model_gives_the_same_run(form):
    pattern = np.arange(40).reshape(-1, 2)
    options = {"fun": pairs, "bounds": box(40), "terms": pattern, "max_evals": 500}
    changes = {
        "batch": {"batch": True},
        "njit": {"fun": numba.njit(lambda x: 100 * np.square(x[1::2] - np.square(x[::2])) + np.square(1 - x[::2]))},
        "named": {"fun": lambda p: pairs(p["x"]), "bounds": {"x": ccray.Real(-5, 5, shape=40)}},
        "matrix": {"terms": np.repeat(np.eye(20, dtype=int), 2, axis=1)},
        "problem": {"fun": ccray.Problem(pairs, box(40), terms=pattern), "bounds": None, "terms": None},
    }
    assert_same_run(solve(**options), solve(**options | changes[form]))


@pytest.mark.parametrize("terms", [True, np.arange(24).reshape(-1, 2)])
def test_ask_and_tell_a_folder_and_a_resume_give_the_same_run(terms, tmp_path):
    options = {"bounds": box(24), "terms": terms, "max_evals": 900, "seed": 1}
    whole = solve(ripples, **options)
    assert {"partitioned", "gradient"} <= set(spent_by_solver(whole))
    solve(ripples, **options, output=tmp_path / "run", callback=stop_after(whole.nit - 3))
    assert_same_run(whole, solve(ripples, **options, output=tmp_path / "run", resume=True))
    assert (ccray.load(tmp_path / "run").terms == whole.terms).all()
    for most in (1, 400, 900):
        with ccray.Optimizer(**options, output=tmp_path / "told", resume=True) as optimizer:
            while not optimizer.done and optimizer.result.nfev < most:
                for trial in optimizer.ask(50):
                    optimizer.tell(trial, ripples(trial.x))
    assert_same_run(whole, optimizer.result)


def test_the_first_trial_may_fail_before_the_terms_are_counted():
    with ccray.Optimizer(box(8), terms=True, n_ineq=1, seed=1) as optimizer:
        optimizer.tell(optimizer.ask()[0], np.nan)
        [trial] = optimizer.ask()
        optimizer.tell(trial, (sites(trial.x), [-1], []))
        [trial] = optimizer.ask()
        with pytest.raises(ccray.InputError, match="has 3 terms, but the run has 2"):
            optimizer.tell(trial, ([1, 2, 3], [-1], []))
        assert optimizer.result.terms.size == 2 and optimizer.result.nfail == 1


def test_decompose_reads_the_groups_off_the_terms():
    order = np.random.default_rng(0).permutation(2000)
    found = ccray.decompose(lambda x: sites(x[order]), box(2000), terms=True, seed=1, workers=1)
    assert found.verified and found.nfev < 400
    assert sorted(map(sorted, found.groups)) == sorted(map(sorted, order.reshape(-1, 4)))


@settings(max_examples=25, deadline=None)
@given(st.integers(2, 300), st.integers(0, 2**32))
def test_no_variable_that_a_term_reads_is_missed(dim, seed):
    rng = np.random.default_rng(seed)
    reads = [rng.choice(dim, min(rng.integers(1, 4), dim), replace=False) for _ in range(dim // 2 + 1)]
    found = ccray.decompose(lambda x: [np.prod(x[i] + 7) for i in reads], box(dim), terms=True, seed=1, workers=1)
    assert all(i.size == 1 or any(set(i) <= set(component) for component in found.components) for i in reads)


@given(st.integers(1, 150), st.floats(0.01, 0.9), st.integers(0, 2**32))
def test_colours_are_the_greedy_ones(dim, density, seed):
    pattern, expected = np.random.default_rng(seed).random((12, dim)) < density, []
    for j in range(dim):
        taken = {expected[i] for i in range(j) if (pattern[:, i] & pattern[:, j]).any()}
        expected.append(min(set(range(dim)) - taken))
    assert colour(*pattern.nonzero(), pattern.shape, dim).tolist() == expected
    assert colour(*pattern.nonzero(), pattern.shape, max(expected)) is None


@pytest.mark.parametrize("factorises", [True, False])
def test_a_step_is_the_least_point_in_its_box(factorises):
    rng = np.random.default_rng(0)
    root = sparse.vstack([sparse.random_array((40, 30), density=0.1, rng=rng), sparse.eye_array(30)]).tocsr()
    column, data, ends = rng.normal(size=(30, 1)), rng.normal(size=70), np.full(30, 0.3)
    quadratic = Quadratic(-(root.T @ data), sparse.csr_array(root.T @ root), column)
    expected = optimize.lsq_linear(np.vstack([root.toarray(), column.T]), np.append(data, 0), (-0.3, 0.3), "bvls").x
    assert _by_active_sets(quadratic, -ends, ends, np.arange(30), factorises) == pytest.approx(expected, abs=1e-5)
    assert least_in_box(quadratic._replace(matrix=-quadratic.matrix), -ends, ends) is None


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([[0, 1], [2, 3], [4, 5]], "returned 2 values, but the pattern in terms= has 3 rows"),
        ([[0, 1], [2, 8]], r"terms\[1\] holds index 8"),
        (np.ones((2, 7)), r"shape \(2, 7\)"),
        ([[0, 1], [2.5]], r"terms\[1\] must be a list of integers"),
        ("yes", "terms must be True"),
        (2, "terms must be True"),
        (None, "terms=True"),
    ],
)
def test_a_pattern_that_does_not_fit_is_named(terms, message):
    with pytest.raises(ccray.InputError, match=message):
        solve(sites, box(8), terms=terms)


def test_a_changing_length_is_refused_and_nan_fails_the_point():
    with pytest.raises(ccray.InputError, match=r"terms=.* returned 3 values a point, after 2"):
        solve(lambda x: np.ones(2 + bool(x.any())), box(8), terms=True)
    result = solve(lambda x: np.where(x[0] > 0.5, [np.nan, 0], sites(x)), box(8), terms=True, max_evals=600)
    assert result.nfail and result.x[0] <= 0.5 and np.isfinite(result.terms).all()


def test_the_command_line_runs_resumes_and_is_told(tmp_path):
    (model := tmp_path / "model.py").write_text("def cost(x):\n    return (x - 1) ** 2\n")
    np.savetxt(bounds := tmp_path / "bounds.csv", box(8), delimiter=",")
    np.savetxt(pattern := tmp_path / "pattern.csv", np.eye(8), delimiter=",")
    given = "--bounds", bounds, "--term-pattern", pattern, "--max-evals", 5, "-o", tmp_path / "run"
    assert command("run", f"{model}:cost", *given).returncode == 0
    assert json.loads(command("resume", tmp_path / "run", "--max-evals", 40, "--json").stdout)["fun"] < 1e-10

    folder, told = tmp_path / "told", tmp_path / "told.txt"
    [trial] = json.loads(command("ask", folder, "--bounds", bounds, "--terms", "--json").stdout)["trials"]
    told.write_text(f"id,t1,t0\n{trial['id']},3,4\n")
    assert json.loads(command("tell", folder, told, "--json").stdout)["fun"] == 7
    [trial] = json.loads(command("ask", folder, "--json").stdout)["trials"]
    told.write_text(json.dumps([{"id": trial["id"], "terms": [4, 3, 0]}]))
    assert "has 3 terms, but the run has 2" in command("tell", folder, told).stderr
    assert ccray.load(folder).terms.tolist() == [4, 3]


def test_wide_declared_terms_are_left_to_their_groups_when_the_budget_is_ample():
    groups = np.arange(600).reshape(-1, 150)
    problem = ccray.Problem.from_terms(lambda k, x: sphere(x[groups[k]]), groups, box(600))
    ample, tight = (solve(problem, max_evals=evals, target=1e-9) for evals in (100_000, 2000))
    assert spent_by_solver(ample)["declared-terms"] < 10 < spent_by_solver(tight)["declared-terms"]
    assert max(ample.fun, tight.fun) <= 1e-9
