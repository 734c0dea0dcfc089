"""Methods against known optima, and the properties of the schedule and the merge."""

import numba
import numpy as np
import pytest
from helpers import Recorder, assert_same_run, box, rosenbrock, solve, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray
from ccray.subsolvers._registry import SUBSOLVERS


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_every_subsolver_solves_a_sphere(subsolver):
    assert solve(sphere, box(8), method=subsolver, max_evals=1e5, target=1e-8).fun <= 1e-8


@pytest.mark.parametrize("method", ["cma-es", "l-bfgs", "auto"])
def test_a_badly_conditioned_rotated_function(method):
    assert solve(ccray.problems.get("cec2015:f1", 10), method=method, max_evals=30_000).fun == pytest.approx(
        100, abs=1e-8
    )


def test_restarts_leave_local_minima():
    problem = ccray.problems.get("cec2015:f4", 6)
    single, restarted = (
        solve(problem, method="cma-es", subsolver=ccray.CMAES(restarts=r), max_evals=2e5) for r in (False, True)
    )
    assert restarted.fun < 401 < single.fun


@pytest.mark.parametrize("selection", ["random", "block", "moving-block", "sequential", "roulette"])
def test_mvmo_converges_with_each_selection_and_no_local_search(selection):
    settings = ccray.MVMOSH(particles=10, selection=selection, local_chance=0)
    assert solve(sphere, box(8), method="mvmo-sh", subsolver=settings, max_evals=20_000).fun < 1e-4


def test_mos_shifts_participation_to_the_better_technique():
    settings = ccray.MOS(techniques=["coordinate", ccray.SolisWets()], step_evals=4000, transfer=0.3)
    history = solve(ccray.problems.get("cec2013:f1", 100), method="mos", subsolver=settings, max_evals=8000).history
    first, second = (
        history[f"participation_{name}"].drop_null().to_numpy() for name in ("coordinatesearch", "soliswets")
    )
    assert first[0] == 0.5 and first[-1] > 0.8 and first + second == pytest.approx(1)


@pytest.mark.parametrize("name", ["cec2010:f2", "cec2010:f9", "cec2010:f13", "cec2013:f7", "cec2013:f12"])
def test_auto_solves_benchmarks(name):
    assert solve(ccray.problems.get(name, 200), max_evals=1.5e6, target=1e-8).fun <= 1e-8


@pytest.mark.parametrize("dim", [2, 10, 100, 1000])
def test_auto_does_well_on_ten_evaluations_a_variable(dim):
    def bowl(x):
        """Unequal weights and a quartic part, so that no one gradient or parabola solves it."""
        z = x - np.sin(np.arange(dim) + 1) / 2
        return float(np.linspace(1, 10, dim) @ (z**2 + z**4))

    assert solve(bowl, box(dim), max_evals=10 * dim).fun < 0.003 * bowl(np.zeros(dim))
    assert solve(rosenbrock, [(-5, 3)] * dim, max_evals=10 * dim).fun < 0.02 * rosenbrock(-np.ones(dim))


def test_auto_ignores_the_scale_of_the_objective_and_the_units_of_the_variables():
    problem, units = ccray.problems.get("cec2013:f4", 40), 2.0 ** np.arange(-20, 20)
    plain = solve(problem, max_evals=20_000)
    scaled = solve(lambda x: problem(x / units) * 2.0**-30, np.outer(units, [-100, 100]), max_evals=20_000)
    assert scaled.history["group_evals"].equals(plain.history["group_evals"]) and (scaled.x / units == plain.x).all()


def test_the_budget_follows_contribution_under_any_offset_and_starves_no_group():
    @numba.njit
    def unequal(x, offset):
        value = offset + (x[60:].sum() - 1) ** 2
        for i in range(59):
            value += 100 * (x[i] ** 2 - x[i + 1]) ** 2 + (x[i] - 1) ** 2
        return value

    for offset in (0.0, -1e4, 1e4):
        result = solve(unequal, [(-3, 2)] * 120, args=(offset,), max_evals=30_000)
        rounds = [row for row in result.history.to_pylist() if row["fun"] - offset > 1e-3]
        spent = np.bincount(
            *(
                np.array([v for row in rounds for v in row[name]]) + (name == "groups")
                for name in ("groups", "group_evals")
            )
        )
        assert spent[1] > 4 * spent[2] > 0


def test_a_maximum_is_not_mistaken_for_separable():
    centre = np.random.default_rng(0).uniform(-3, 3, 60)
    assert solve(numba.njit(lambda x: np.abs(x - centre).max()), box(60, 5), max_evals=1e5).fun < 1e-3


def test_merging_is_verified_and_stays_cheap_with_many_groups():
    """Each group alone would remove the whole error, so adding their moves overshoots."""
    recorder = Recorder(lambda x: float((x.sum() - 3) ** 2))
    assert solve(recorder, box(16), method="decc", max_evals=20_000).fun == min(recorder.values) < 1e-8
    rows = solve(
        sphere, box(400), method="decc", grouping=ccray.Static(200), max_evals=70_000, noise=0
    ).history.to_pylist()
    assert len(rows[1]["groups"]) >= 100 and rows[1]["nfev"] - rows[0]["nfev"] - sum(rows[1]["group_evals"]) < 20


def test_rag_mixes_only_the_half_that_gained_least():
    groups, rng = list(np.arange(42).reshape(6, 7)), np.random.default_rng(1)
    rag, gains = ccray.RAG(groups=6, period=100), np.array([5, 0, 9, 1, 2, 7])
    assert rag.regroup(groups, gains, 99, rng) == {}
    mixed = rag.regroup(groups, gains, 100, rng)
    assert sorted(mixed) == [1, 3, 4] and mixed[1].tolist() != groups[1].tolist()
    assert sorted(np.concatenate([*mixed.values()])) == [*groups[1], *groups[3], *groups[4]]


def test_groups_that_do_not_divide_the_dimension():
    for grouping in ("static", "rag", ccray.VIIC(groups=8)):
        assert sorted(map(len, solve(sphere, box(30), method="decc", grouping=grouping).groups)) == [3] * 2 + [4] * 6


def test_groups_trade_a_shared_resource():
    weights = np.linspace(1, 10, 300)
    result = solve(
        numba.njit(lambda x: weights @ x**2),
        box(300, 5),
        constraints=LinearConstraint(np.ones(300), 100, 100),
        max_evals=1e5,
    )
    assert result.success and result.fun == pytest.approx(100**2 / (1 / weights).sum(), rel=1e-5)


def test_hundreds_of_equalities_and_thousands_of_inequalities():
    goal = np.random.default_rng(0).uniform(-1, 1, 600)
    equal = NonlinearConstraint(numba.njit(lambda x: x[:400:2] - x[1:400:2]), 0, 0)
    below = NonlinearConstraint(
        numba.njit(lambda x: (x[400:].repeat(10) + 2) ** 2), -np.inf, np.tile(np.arange(4, 14), 200)
    )
    result = solve(
        numba.njit(lambda x: ((x - goal) ** 2).sum()), box(600, 2), constraints=[equal, below], max_evals=2e5
    )
    optimum = ((goal[:400:2] - goal[1:400:2]) ** 2).sum() / 2 + (np.maximum(goal[400:], 0) ** 2).sum()
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-3)


def test_the_chain_and_the_bearing():
    chain = solve(ccray.problems.get("chain", 200), max_evals=6e5)
    assert chain.success and chain.fun == pytest.approx(5.06848, rel=1e-3)
    assert solve(ccray.problems.get("bearing"), max_evals=8e5, target=-0.180491 * (1 - 1e-4)).status == 1


def test_echt_finds_a_known_constrained_optimum():
    limits = [NonlinearConstraint(np.prod, 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)]
    result = solve(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2], [(1, 5)] * 4, constraints=limits, method="echt-de", max_evals=6e4
    )
    assert result.success and result.fun == pytest.approx(17.0140, abs=5e-3)


def test_terms_are_recomputed_only_where_variables_moved_and_never_drift():
    calls = np.zeros(40, int)

    def term(k, x, calls):
        calls[k] += 1
        return (x[k] - 0.3) * (x[k] - 0.3) * 10.0 ** (k % 7) + x[k] * x[(k + 1) % 40]

    variables, results = [[k, (k + 1) % 40] for k in range(40)], []
    for function in (term, numba.njit(term)):
        problem = ccray.Problem.from_terms(function, variables, box(40), args=(calls,))
        calls[:] = 0
        results.append(solve(problem, method="mts-ls1", max_evals=5000))
        assert calls.sum() < 3 * 5000 and problem(results[-1].x) == results[-1].fun
    assert results[0].fun == pytest.approx(results[1].fun)
    assert "grouping" not in solve(problem).history["phase"].to_pylist()
    assert_same_run(solve(problem), solve(problem, grouping="declared"))


def test_a_term_that_reads_an_undeclared_variable_is_caught():
    with pytest.raises(ccray.InputError, match=r"Term 2 reads x\[7\]"):
        ccray.Problem.from_terms(lambda k, x: x[k] + (k == 2) * x[7], [[k] for k in range(9)], box(9))


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit])
def test_a_failing_term_is_raised_or_skipped(wrap):
    def term(k, x):
        if x[k] > 0.9:
            raise ValueError("mine")
        return (x[k] - 0.3) ** 2

    problem = ccray.Problem.from_terms(wrap(term), [[k] for k in range(5)], box(5))
    with pytest.raises(ValueError, match="mine"):
        solve(problem, method="de")
    result = solve(problem, method="de", on_error="skip")
    assert result.nfail and problem(result.x) == result.fun < 1e-3


@pytest.mark.parametrize(("fun", "generations"), [(sphere, 20), (lambda x: float(x.sum() ** 2 + x @ x), 5)])
def test_turns_are_short_only_where_groups_interact(fun, generations):
    def stop(result):
        if result.nit == 8:
            raise StopIteration

    result = solve(fun, box(64), method="decc-rag", max_evals=1e6, callback=stop, noise=0)
    assert result.history["group_evals"][-1].as_py() == [50 * generations] * 8
