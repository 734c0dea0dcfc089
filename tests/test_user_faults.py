"""Faults that users of other optimisers report. Those about Ray and resuming are in the files of those names."""

import os
import subprocess
import sys
import threading
import time
import tracemalloc

import numba
import numpy as np
import pytest
from helpers import PRESETS, Recorder, box, is_alive, rosenbrock, solve, sphere, wait_for
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import ccray
from ccray.subsolvers._registry import SUBSOLVERS


@pytest.mark.parametrize("method", PRESETS)
def test_nan_ranks_last_and_is_counted(method):
    recorder = Recorder(lambda x: np.nan if x[0] > -0.2 else sphere(x))
    result = solve(recorder, box(4), method=method)
    assert result.success and result.fun == np.nanmin(recorder.values)
    assert result.nfail == np.isnan(recorder.values).sum() > 0


def test_nothing_but_nan_is_a_failure_that_says_why():
    result = solve(lambda x: np.nan, box(4), max_evals=500)
    assert not result.success and "No finite value" in result.message and result.nfail == 500


@pytest.mark.parametrize("method", ["auto", "de", "echt-de"])
def test_a_nan_constraint_is_infeasible(method):
    result = solve(
        sphere, box(3), method=method, constraints={"type": "ineq", "fun": lambda x: np.nan if x[0] > -0.1 else 1}
    )
    assert result.success and result.x[0] <= -0.1


def fragile(x):
    if x[0] > 0.5:
        raise ValueError("mine")
    return ((x - 0.3) ** 2).sum()


@pytest.mark.parametrize("fun", [fragile, numba.njit(fragile)])
def test_the_users_exception_passes_or_is_skipped(fun):
    with pytest.raises(ValueError, match="mine") as caught:
        solve(fun, box(4), method="de")
    assert type(caught.value) is ValueError and caught.value.ccray_x[0] > 0.5
    result = solve(fun, box(4), method="de", on_error="skip")
    assert result.success and result.fun < 1e-3 and result.nfail > 0
    assert "Traceback" in result.first_failure and "mine" in result.message


def test_failures_before_the_constraints_are_sized_are_skipped():
    limit = NonlinearConstraint(lambda x: [fragile(x), x[1]], -np.inf, [1, 0])
    result = solve(sphere, box(2), x0=[0.9, 0], constraints=limit, on_error="skip")
    assert result.success and result.x == pytest.approx([0.3, 0], abs=1e-3)


def test_a_hung_evaluation_is_ended_with_the_program_it_started(tmp_path):
    def hangs(x):
        if x[0] > 0.9:
            child = subprocess.Popen(["sleep", "1000"])
            (tmp_path / str(child.pid)).touch()
            child.wait()
        return sphere(x)

    result = solve(hangs, box(3), method="de", max_evals=100, eval_timeout=0.7)
    assert result.success and result.nfail == len(list(tmp_path.iterdir())) > 0 and "eval_timeout" in result.message
    wait_for(lambda: not any(is_alive(int(path.name)) for path in tmp_path.iterdir()), 10)
    assert "time limit" in solve(lambda x: time.sleep(1e6), box(3), eval_timeout=1e5, max_time=0.5).message


def overwrites(x):
    x -= 0.3
    return x @ x


@pytest.mark.parametrize("fun", [overwrites, numba.njit(overwrites)])
def test_an_objective_may_overwrite_x(fun):
    result = solve(fun, box(20), constraints=NonlinearConstraint(fun, 0.01, np.inf), method="decc", max_evals=20_000)
    assert fun(result.x.copy()) == result.fun >= 0.01


def test_saved_points_stay_as_they_were():
    recorder, seen = Recorder(sphere), []
    solve(recorder, box(5), callback=seen.append)
    assert [sphere(x) for x in recorder.points] == recorder.values
    assert len(seen) > 3 and all(sphere(result.x) == result.fun for result in seen)


@pytest.mark.parametrize("wrap", [lambda v: np.array([v]), lambda v: np.array([[v]]), lambda v: [v], np.float32, round])
def test_anything_of_size_one_is_accepted(wrap):
    assert solve(lambda x: wrap(sphere(x)), box(2)).fun < 1e-6


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ((1.0, "info"), r"tuple of shape \(2,\)"),
        (None, "NoneType"),
        (np.ones(2), r"shape \(2,\)"),
        ("1", "str"),
        (1j, "complex"),
    ],
)
def test_other_returns_are_refused_at_the_first_call(value, message):
    recorder = Recorder(lambda x: value)
    with pytest.raises(ccray.InputError, match=message):
        solve(recorder, box(2), on_error="skip")
    assert len(recorder.points) == 1


def test_a_compiled_objective_that_returns_a_vector_is_refused():
    with pytest.raises(ccray.InputError, match=r"shape \(2,\)"):
        solve(numba.njit(lambda x: 2 * x), box(2))


def test_compiled_functions_take_any_arguments_and_share_their_arrays():
    @numba.njit
    def counted(x, calls, weights, power=2):
        calls[0] += 1
        return (weights[1] * np.abs(x - weights[0]) ** power).sum()

    calls = np.zeros(1, int)
    limits = NonlinearConstraint(numba.njit(lambda x: np.array([x[0], x[1] + x[2]])), -np.inf, 0)
    result = solve(counted, box(3), args=(calls, (0.5, 2)), constraints=limits)
    assert calls[0] == result.nfev and result.x == pytest.approx([0, 0, 0], abs=1e-3)
    typed = numba.njit("float64(float64[:])")(lambda x: abs(x[0] - 0.5))
    assert solve(typed, box(1)).fun < 1e-9


def test_batches_have_one_row_per_point():
    two = NonlinearConstraint(lambda rows: rows[:, :2], -np.inf, [0.1, 0.2])
    result = solve(lambda rows: ((rows - 0.3) ** 2).sum(axis=1), box(50), batch=True, constraints=two, max_evals=20_000)
    assert result.x[:3] == pytest.approx([0.1, 0.2, 0.3], abs=1e-3)
    with pytest.raises(ccray.InputError, match="one row per point"):
        solve(
            lambda rows: rows[:, 0], box(5), batch=True, constraints=NonlinearConstraint(lambda rows: rows.T[:2], 0, 1)
        )
    with pytest.raises(ccray.InputError, match="each of the 1 rows"):
        solve(lambda columns: columns.sum(axis=0), box(5), batch=True)


def test_fixed_variables_arrive_exactly():
    recorder = Recorder(sphere)
    assert solve(recorder, [(0.1, 0.1), (0, 2)]).x == pytest.approx([0.1, 0.3])
    assert {x[0] for x in recorder.points} == {0.1}
    assert solve(sphere, [(1, 1), (2, 2)]).nfev == 1
    assert not solve(sphere, [(1, 1)], constraints={"type": "eq", "fun": lambda x: x}).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (1, -1)]}, r"bounds\[1\].*swap"),
        ({"bounds": [(np.inf, np.inf)]}, r"bounds\[0\].*finite"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, r"bounds\[1\].*Give numbers"),
        ({"bounds": (np.zeros(3), np.ones(3))}, r"Bounds\(lower, upper\)"),
        ({"bounds": (0, 1)}, "pair per variable"),
        ({"bounds": None}, "bounds is missing"),
        ({"bounds": np.broadcast_to([0, 1], (10**9, 2))}, "at most 1,000,000"),
        ({"fun": "sphere"}, "must be a function"),
        ({"x0": [0, 2]}, r"x0\[1\] is 2"),
        ({"x0": [0]}, "2 variables"),
        ({"method": "decc_rag"}, "Did you mean 'decc-rag'"),
        ({"grouping": "statik"}, "Did you mean 'static'"),
        ({"grouping": "declared"}, "has none"),
        ({"grouping": [[0]]}, "variable 1 in no group"),
        ({"grouping": [[0, 1], [1]]}, "more than once"),
        ({"grouping": [[0, 2]]}, "index 2"),
        ({"subsolver": "cmaes"}, "Did you mean 'cma-es'"),
        ({"subsolver": ccray.DE}, "instance"),
        ({"max_evals": 0.5}, "whole number"),
        ({"max_time": -1}, "seconds"),
        ({"workers": 0}, "workers must be"),
        ({"seed": -1}, "seed"),
        ({"on_error": "skipp"}, "Did you mean 'skip'"),
        ({"resume": True}, "needs output"),
        ({"constraints": lambda x: x}, "NonlinearConstraint"),
        ({"constraints": {"type": "le", "fun": sum}}, "eq, ineq"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, "2 variables"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, "no value can satisfy"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options, message, tmp_path):
    recorder = Recorder(sphere)
    with pytest.raises(ccray.InputError, match=message):
        solve(**{"fun": recorder, "bounds": box(2), **options})
    assert not recorder.points


def test_settings_are_checked_and_misspellings_get_a_suggestion():
    with pytest.raises(ccray.InputError, match="Did you mean 'groups'"):
        ccray.RAG(group=4)
    with pytest.raises(ccray.InputError, match=r"DE\.cr must be"):
        ccray.DE(cr=2)
    with pytest.raises(ccray.InputError, match="Did you mean 'cec2013'"):
        ccray.problems.get("cec2103:f1")
    assert ccray.RAG(period=3e5) == ccray.RAG(8, 300_000)


@pytest.mark.parametrize("method", PRESETS)
def test_an_optimum_beyond_the_box_is_met_at_the_bound(method):
    def inside_only(x):
        assert (abs(x) <= 1).all()
        return float(((x - 3) ** 2).sum())

    assert solve(inside_only, Bounds(-1, 1), x0=np.zeros(4), method=method, max_evals=20_000).x == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (0.5,)},
        {"type": "eq", "fun": lambda x: x[0] - 0.5},
        NonlinearConstraint(lambda x: x[0], 0.5, np.inf),
        LinearConstraint([[1, 0, 0], [0, 1, 1]], [0.5, -1], [np.inf, 1]),
        [LinearConstraint(sparse.csr_matrix([[-1, 0, 0]]), ub=-0.5)],
        Bounds([0.5, -1, -1], 1),
    ],
)
def test_every_scipy_form_has_scipys_sign(constraint):
    result = solve(lambda x: float(x @ x), box(3), constraints=constraint)
    assert result.success and result.x == pytest.approx([0.5, 0, 0], abs=2e-4)


@pytest.mark.parametrize("method", ["auto", "decc", "echt-de"])
def test_with_no_feasible_point_the_least_violating_is_returned(method):
    limits = [NonlinearConstraint(lambda x: x[1], -1, 1), NonlinearConstraint(lambda x: x[::-1], [-1, 2], np.inf)]
    result = solve(sphere, box(2), constraints=limits, method=method, max_evals=10_000)
    assert not result.success and "constraints[1] row 1" in result.message
    assert result.maxcv == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", PRESETS)
def test_an_equality_is_met_and_the_true_objective_reported(method):
    result = solve(
        lambda x: float(x @ x),
        box(10),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        method=method,
        max_evals=60_000,
    )
    assert result.success and abs(result.x.sum() - 1) <= 1e-4
    assert result.fun == result.x @ result.x == pytest.approx(0.1, rel=0.1 if method != "auto" else 1e-3)


def test_one_costly_call_may_yield_everything():
    recorder = Recorder(lambda x: (x @ x, [0.5 - x[0]], x[1] - x[2] - 0.2))
    problem = ccray.Problem.from_model(recorder, box(3))
    result = solve(problem)
    assert len(recorder.points) == result.nfev and result.x == pytest.approx([0.5, 0.1, -0.1], abs=1e-3)
    g, h = problem.constraints([0, 0, 0])
    assert (g.tolist(), h.tolist()) == ([0.5], [-0.2])
    compiled = numba.njit(lambda x: (x @ x, np.array([0.5 - x[0]]), np.zeros(0)))
    assert solve(ccray.Problem.from_model(compiled, box(3))).fun == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "decc-rag", "decc-viic"])
def test_the_time_limit_is_checked_between_evaluations(method):
    starts = []

    def slow(x):
        starts.append(time.monotonic())
        time.sleep(0.1)
        return sphere(x)

    result = solve(slow, box(1000), method=method, max_evals=3e6, max_time=1)
    assert "time limit" in result.message and result.nfev == len(starts) <= 10


@pytest.mark.parametrize("grouping", ["rdg", "viic", ccray.VIIC(search="original")])
@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: x[0] + 2}])
def test_the_target_may_be_reached_in_any_phase(grouping, constraints):
    for lucky in [*range(1, 12), *range(12, 200, 7)]:
        calls = iter(range(1, 10**6))

        def model(x, calls=calls, lucky=lucky):
            return -1.0 if next(calls) == lucky else x.sum() ** 2

        result = solve(model, box(10), grouping=grouping, constraints=constraints, target=-1)
        assert (result.status, result.fun) == (1, -1)


def test_the_target_ends_the_run():
    result = solve(sphere, box(10), target=1e-3, max_evals=1e6)
    assert result.success and result.status == 1 and result.fun <= 1e-3 and result.nfev < 2000


@pytest.mark.parametrize("method", ["auto", "cma-es"])
def test_memory_is_near_linear_in_a_fully_coupled_problem(method):
    coupled = numba.njit(lambda x: (x - 0.3).sum() ** 2 + (x - 0.3) @ (x - 0.3))
    solve(coupled, box(600), method=method)
    tracemalloc.start()
    result = solve(coupled, box(20_000), method=method, max_evals=5e4 if method == "auto" else 3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6 and result.history.nbytes < 1e6


def test_what_cannot_be_pickled_is_named_before_ray_starts():
    lock = threading.Lock()
    with pytest.raises(ccray.InputError, match="lock"):
        solve(lambda x: lock and 0.0, box(2), workers=2)


def test_kernels_work_with_a_cold_shared_cache_a_damaged_one_and_none(tmp_path):
    script = (
        "import numpy as np; from ccray._engine.constraints.repair import _project as p; s = np.zeros(1);"
        "p(np.arange(2), np.zeros(1, int), np.ones(1), np.ones((3, 1)), np.array([[-2.], [2.]]), 5, s);"
        "assert s[0] == 1"
    )

    def start(**variables):
        return subprocess.Popen(
            [sys.executable, "-c", script], env={**os.environ, **variables}, stderr=subprocess.PIPE, text=True
        )

    def finish(process):
        text = process.communicate()[1]
        assert process.returncode == 0, text
        return text

    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert "compiling" in "".join(map(finish, [start(**cache), start(**cache)]))
    assert "compiling" not in finish(start(**cache))
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"half written")
    assert "compiling" in finish(start(**cache))
    finish(start(NUMBA_CACHE_DIR="/proc/unwritable", NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator"))


def test_scipy_can_call_ccray_with_either_callback():
    points, results = [], []
    options = {
        "method": ccray.scipy_method,
        "bounds": Bounds(-2, 2),
        "options": {"maxfev": 4000, "seed": 1, "workers": 1},
    }
    old = optimize.minimize(optimize.rosen, np.zeros(4), callback=points.append, **options)
    new = optimize.minimize(
        optimize.rosen, np.zeros(4), callback=lambda intermediate_result: results.append(intermediate_result), **options
    )
    assert old.fun == new.fun == results[-1].fun < 1e-6 and (points[-1] == old.x).all()
    with pytest.warns(optimize.OptimizeWarning, match="Did you mean 'max_evals'"):
        optimize.minimize(optimize.rosen, np.zeros(2), **options | {"options": {"max_eval": 5}})


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: 0.2 - x[0]}])
@pytest.mark.parametrize("technique", SUBSOLVERS)
def test_any_subsolver_works_in_a_relay(technique, constraints):
    relay = ccray.MOS(techniques=["mts-ls1", technique], step_evals=10_000)
    result = solve(sphere, box(4), method="mos", subsolver=relay, constraints=constraints, max_evals=8000)
    assert result.success and result.fun == pytest.approx(0.01 if constraints else 0, abs=1e-3)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_start_where_the_model_fails_is_ordinary(failure, side):
    @numba.njit
    def term(k, x):
        return (x[k] - x[min(k + 1, 299)]) ** 2 - np.log(side * x[k]) if side * x[k] > 0 else failure

    problem = ccray.Problem.from_terms(term, [[k, min(k + 1, 299)] for k in range(300)], box(300))
    result = solve(problem, max_evals=60_000)
    assert result.success and result.fun < 1e-8


def test_a_model_that_fails_everywhere_spends_its_budget_and_says_so():
    problem = ccray.Problem(lambda x: np.nan, box(300), groups=[[k, k + 1] for k in range(299)])
    result = solve(problem, max_evals=30_000)
    assert (result.status, result.nfev) == (4, 30_000)


@pytest.mark.parametrize("subsolver", [None, "sansde"])
def test_auto_regroups_when_its_grouping_does(subsolver):
    first, later = (
        solve(rosenbrock, box(32), grouping=ccray.RAG(period=period), subsolver=subsolver, max_evals=20_000)
        for period in (10**6, 500)
    )
    assert {*map(tuple, first.groups)} != {*map(tuple, later.groups)} and later.fun < 31
    assert sorted(np.concatenate(later.groups)) == list(range(32))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda gate: gate.measure_probes(gate.x, np.array([2]), np.zeros(1)), "numbered 0 to 1"),
        (lambda gate: gate.measure_probes(gate.x, np.array([-1]), np.zeros(1)), "numbered 0 to 1"),
        (lambda gate: gate.measure_probes(gate.x, np.array([0.5]), np.zeros(1)), "coordinate 0.5"),
        (lambda gate: gate.measure_probes(gate.x, np.array([0, 1]), np.zeros(1)), "one position for each"),
        (lambda gate: gate.measure_probes(np.zeros((0, 2)), np.array([0]), np.zeros(1)), "one point"),
        (lambda gate: gate.evaluate(np.zeros(3)), "2 columns"),
        (lambda gate: gate.measure("points"), "array of numbers"),
        (lambda gate: gate.key(np.zeros(9)), "one row of"),
    ],
)
def test_what_crosses_the_public_gate_is_checked(misuse, message):
    class Careless(ccray.subsolvers.Subsolver):
        def start(self, gate, rng):
            return {}

        def evolve(self, state, gate):
            misuse(gate)

    with pytest.raises(ccray.InputError, match=message):
        solve(sphere, box(4), method="decc", grouping=ccray.Static(2), subsolver=Careless())


def test_a_problem_is_frozen():
    problem = ccray.Problem(sphere, box(2), groups=[[0, 1]])
    for name in ("lower", "upper", "dim", "groups"):
        with pytest.raises(AttributeError):
            setattr(problem, name, getattr(problem, name))
    with pytest.raises(ValueError, match="read-only"):
        problem.lower[0] = 0
    problem.groups[0][0] = 1
    assert problem.groups[0].tolist() == [0, 1]
