"""Kinks, plateaus, many valleys, and tiny budgets."""

import itertools
import warnings

import numpy as np
import pytest
from helpers import assert_same_run, box, solve, spent_by_solver, sphere
from scipy import optimize

import ccray
from ccray._storage import checkpoint
from ccray.subsolvers.direct.sparse_moves import _draw_by_worth
from ccray.subsolvers.evolution.restarts import Funnel

SHIFT = np.random.default_rng(0).uniform(-0.5, 0.5, 100)
MIXING = np.random.default_rng(1).standard_normal((40, 20))
DATA = 4 * np.random.default_rng(2).standard_normal(40)


def test_the_largest_of_many_distances():
    assert solve(lambda x: abs(x - SHIFT).max(), box(100), max_evals=60_000, target=1e-6).status == 1


def absolute_residuals(x):
    return float(abs(MIXING @ x - DATA).sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"jac": lambda x: MIXING.T @ np.sign(MIXING @ x - DATA)}, {"parallelism": 16, "max_evals": 20_000}],
    ids=["differences", "jac", "wide"],
)
def test_a_fit_in_absolute_residuals_meets_the_linear_programme(options):
    """No variable runs along its kinks, and some end at a bound."""
    limits = {"A_ub": np.block([[MIXING, -np.eye(40)], [-MIXING, -np.eye(40)]]), "b_ub": np.r_[DATA, -DATA]}
    exact = optimize.linprog([0] * 20 + [1] * 40, **limits, bounds=box(20) + [(0, None)] * 40)
    found = [solve(absolute_residuals, box(20), seed=seed, **{"max_evals": 8000} | options).fun for seed in range(5)]
    assert (abs(exact.x[:20]) == 1).any() and np.median(found) == pytest.approx(exact.fun, rel=2e-5)


def test_a_run_among_kinks_resumes_to_the_bit(tmp_path):
    options = {"max_evals": 4000, "output": tmp_path}
    solve(absolute_residuals, box(20), callback=lambda result: result.nfev > 2000, **options)
    populations = checkpoint.read(tmp_path / "checkpoint.npz")[1].state.schedule.populations
    assert any(getattr(population.state, "bfgs", None) for population in populations)
    resumed = solve(absolute_residuals, box(20), resume=True, **options)
    assert_same_run(solve(absolute_residuals, box(20), max_evals=4000), resumed)


def test_groups_whose_gains_do_not_add_up_are_searched_together():
    """The error hides some links of the chain. In its pieces alone, the median is over 300."""
    chain = ccray.problems.get("cec2010:f20@error-1e-5", 100)
    assert np.median([solve(chain, max_evals=20_000, seed=seed).fun for seed in range(7)]) < 200


def test_kinked_valleys_in_pairs():
    def pairs(x):
        a, b = (x - SHIFT[:20]).reshape(-1, 2).T
        return (20 * abs(a - b) + abs(a + b)).sum()

    assert solve(pairs, box(20), max_evals=60_000, target=1e-6).status == 1


def test_kinks_that_the_first_probes_miss_are_found_when_the_search_sticks():
    def pairs(x):
        distances = abs(x[2:] - SHIFT[2:42]).reshape(-1, 2).sum(axis=1)
        return (x[0] - x[1]) ** 2 + np.maximum(distances, 0.05).sum()  # separable, except near the answer

    assert len(ccray.decompose(pairs, [(-1, 1)] * 42, seed=1, workers=1).components) < 5
    result = solve(pairs, [(-1, 1)] * 42, max_evals=60_000)
    found = [group for group in result.groups if len(group) == 2 and group[0] // 2 == group[1] // 2]
    assert len(found) > 15 and result.fun < 1 + 1e-6


def test_ripples_do_not_trap_a_modest_budget():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]

    def rastrigin(x):
        z = rotation @ (x - 6 * SHIFT[:60])
        return (z * z + 10 - 10 * np.cos(2 * np.pi * z)).sum()

    local = solve(rastrigin, box(60, 5), method="l-bfgs", max_evals=9000)
    assert solve(rastrigin, box(60, 5), max_evals=9000).fun < local.fun / 2


@pytest.mark.parametrize("parallelism", [None, 32])
def test_one_evaluation_a_variable_is_put_to_use(parallelism):
    weights = np.logspace(0, 6, 400)
    result = solve(lambda x: weights @ (x - 0.3) ** 2, box(400), max_evals=400, parallelism=parallelism)
    assert result.fun < 0.6 * 0.09 * weights.sum()


def test_a_smooth_model_still_gets_its_gradient_on_a_tiny_budget():
    assert solve(sphere, box(1000), max_evals=2000).fun < 1e-6


def test_a_smooth_coupled_model_is_left_to_gradients_once_they_are_affordable():
    result = solve(lambda x: float(np.sum(np.cumsum(x - 1) ** 2)), box(100), max_evals=2000)
    assert spent_by_solver(result)["gradient"] > 1500


@pytest.mark.parametrize("worth", [[0.0] * 5, [1.0, 4.0, 0.0, 25.0, 9.0]])
def test_sparse_moves_draw_variables_as_numpy_does(worth):
    rng, chances, count = np.random.default_rng(1), np.sqrt(worth) + 1e-9, 4000
    ours = np.empty((count, 5), np.int64)
    for row in ours:
        _draw_by_worth(np.array(worth), rng.random(5), row)
    theirs = np.array([rng.choice(5, 5, replace=False, p=chances / chances.sum()) for _ in range(count)])
    assert (np.sort(ours) == np.arange(5)).all()
    assert np.argsort(ours).mean(axis=0) == pytest.approx(np.argsort(theirs).mean(axis=0), abs=0.1)


def test_morse_against_a_naive_sum_and_its_best_cluster_of_13():
    problem = ccray.problems.get("morse", 39)
    x = np.random.default_rng(0).uniform(-2, 2, 39)
    e = np.array([np.exp(6 * (1 - np.linalg.norm(a - b))) for a, b in itertools.combinations(x.reshape(-1, 3), 2)])
    assert problem(x) == pytest.approx((e * (e - 2)).sum(), rel=1e-12)
    assert solve(problem, max_evals=1e6, target=-42.4398).status == 1  # the icosahedron has -42.439863


def test_the_wind_farms_published_layout_and_a_better_one():
    angles = np.concatenate([[0], np.arange(5) / 5, np.arange(10) / 10]) * 2 * np.pi
    radii, problem = np.repeat([0, 650, 1300], [1, 5, 10]), ccray.problems.get("windfarm")
    layout = np.append(radii * np.cos(angles), radii * np.sin(angles))
    assert problem(layout) == pytest.approx(-366_941.6, abs=0.1) and problem.constraints(layout)[0].max() < 1e-9
    result = solve(problem, max_evals=40_000, target=-405_000)
    assert result.status == 1 and result.maxcv == 0


def test_hopping_does_not_starve_the_restarts_of_cma_es():
    def ripples(x):
        z = np.cumsum(x - 0.3)
        return float((z * z - np.cos(20 * z)).sum())

    spent = spent_by_solver(solve(ripples, box(10), max_evals=30_000))
    assert min(spent["hopping"], spent["explorer"] + spent["funnel"]) > 1500


def test_hopping_in_one_variable_warns_of_nothing():
    with warnings.catch_warnings(action="error"):
        result = solve(lambda x: float(x[0] ** 2 - 10 * np.cos(3 * x[0])), [(-7, 20)], max_evals=8000)
    assert result.fun == pytest.approx(-10)


def test_gains_in_the_last_bits_do_not_hold_the_budget():
    """Otherwise one group's coordinate search creeps on, one round after another, and nothing else gets a turn."""
    history = solve(ccray.problems.get("cec2010:f14"), max_evals=3e6).history.to_pydict()
    late = [evals for evals, fun in zip(history["group_evals"], history["fun"], strict=True) if fun < 1e-16]
    assert sum(sum(evals) for evals in late if len(evals) > 1) > sum(map(sum, late)) / 2


def test_rugged_groups_on_a_short_budget_leave_the_valley_of_the_start():
    """Descents in each group stop at 758, in the valley of the start."""
    problem = ccray.problems.get("cec2010:f15", 100)
    assert np.median([solve(problem, max_evals=6000, seed=seed).fun for seed in range(5)]) < 740


def test_rugged_groups_on_a_modest_budget_are_explored_after_one_descent():
    """If the descents go on first, the median is 1300."""
    problem = ccray.problems.get("cec2010:f15", 300)
    assert np.median([solve(problem, max_evals=60_000, seed=seed).fun for seed in range(5)]) < 1000


def test_the_wiggles_of_one_valley_are_not_taken_for_many():
    problem = ccray.problems.get("cec2013:f8", 200)
    assert np.median([solve(problem, max_evals=120_000, seed=seed).fun for seed in range(5)]) < 1


def test_separable_variables_are_found_on_a_small_budget():
    problem = ccray.problems.get("cec2010:f7")
    result = solve(problem, max_evals=16_000)
    assert result.separable.size == 950
    assert result.fun < 1e8  # as one group, 3e9


def test_a_small_budget_is_not_spent_on_screening_coupled_variables():
    history = solve(ccray.problems.get("cec2010:f19"), max_evals=16_000).history.to_pydict()
    at = history["phase"].index("grouping")
    assert history["nfev"][at] - history["nfev"][at - 1] < 100


def test_a_modest_budget_is_not_spent_on_testing_the_groups():
    assert solve(ccray.problems.get("cec2010:f7"), max_evals=50_000).fun < 1e-8


def circles(count):
    i, j = np.triu_indices(count, 1)

    def packing(z):
        return -z[-1], z[-1] ** 2 - (z[i] - z[j]) ** 2 - (z[count + i] - z[count + j]) ** 2, []

    return ccray.Problem.from_model(packing, [(0, 1)] * (2 * count + 1))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_descent_that_has_nearly_converged_does_not_run_through_other_constraints(seed):
    result = solve(circles(22), max_evals=5000, seed=seed)
    assert result.fun < -0.24 and spent_by_solver(result)["sqp"] < 2000


@pytest.mark.parametrize("x0", [None, [0.5] * 18 + [0]])
def test_circles_that_start_in_one_place_part_at_once(x0):
    problem = circles(9)
    assert solve(problem, x0=x0, max_evals=1000).fun < -0.35
    assert solve(problem, x0=x0, max_evals=10_000).fun == pytest.approx(-0.5, abs=1e-6)  # a grid of three by three


def test_grouping_stops_when_a_sample_shows_that_all_is_coupled():
    mixing = np.random.default_rng(0).normal(size=(100, 100))
    result = solve(lambda x: float(((mixing @ (x - 0.3)) ** 2).sum()), box(100), max_evals=10_000)
    rows = result.history.to_pylist()
    spent = [row["nfev"] - last["nfev"] for last, row in itertools.pairwise(rows) if row["phase"] == "grouping"]
    assert 0 < sum(spent) < 60 and len(result.groups) == 1


def test_a_diagonal_run_stays_diagonal_when_many_workers_widen_it():
    forms = []

    class Watched(Funnel):
        def _take_generations(self, state, gate, calibrate):
            forms.append(
                (state.run.weights.size, bool(state.run.scalars[0]["diagonal"]), state.run.covariance.size < 900)
            )
            if forms[-1][1] == forms[-1][2]:  # otherwise the kernel would write past its arrays
                super()._take_generations(state, gate, calibrate=calibrate)

    solve(
        lambda x: float(x @ x),
        box(30),
        x0=np.ones(30),
        subsolver=Watched(scans=False),
        parallelism=256,
        max_evals=40_000,
    )
    assert forms[0][0] > 50 and all(diagonal == small for _, diagonal, small in forms) and forms[0][1]
