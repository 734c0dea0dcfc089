"""Integers, choices, log scales, missing bounds and names."""

import itertools
import json

import numba
import numpy as np
import pytest
from helpers import PRESETS, Recorder, assert_same_run, box, command, rosenbrock, solve, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray
from ccray._model.problem import definition_of
from ccray._tools import variable_files
from ccray.subsolvers.discrete.integer_programme import Programme
from ccray.subsolvers.discrete.integer_programme import solve as solve_programme

pytestmark = pytest.mark.filterwarnings("error")
MIXED = {"integrality": [1, 1, 0, 0, 0], "log_scale": [0, 0, 1, 0, 0]}
MIXED_BOUNDS = [(-4.5, 9.2), (0, None), (1e-9, 1e3), (None, None), (-1, 1)]
MIXED_START = [0, 2, 0.3, 0, 0]


def term(k, x):
    miss = np.log(x[2] / 2e-6) if k == 2 else x[k] - (3.3, 17.0, 0.0, -40.0, 0.5)[k]
    return miss * miss


def mixed(x):
    return sum(term(k, x) for k in range(5))


def is_allowed(points):
    inside = (points >= [-4, 0, 1e-9, -np.inf, -1]) & (points <= [9, np.inf, 1e3, np.inf, 1])
    return inside.all() and np.isfinite(points).all() and (points[:, :2] == np.round(points[:, :2])).all()


@pytest.mark.parametrize("method", [*PRESETS, "l-bfgs", "coordinate"])
def test_every_method_takes_every_kind(method):
    recorder = Recorder(mixed)
    result = solve(recorder, MIXED_BOUNDS, x0=MIXED_START, method=method, max_evals=20_000, **MIXED)
    assert is_allowed(np.array(recorder.points)) and recorder.points[0].tolist() == MIXED_START
    assert result.nfev == len(recorder.points) == 20_000 and mixed(result.x) == result.fun == min(recorder.values)
    assert result.fun < (0.09 + 1e-10 if method == "auto" else 3)


@given(st.sampled_from(PRESETS), st.integers(1, 600), st.booleans(), st.floats(1e-9, 1e3), st.integers(0, 9))
def test_the_guarantees_hold_on_any_budget(method, budget, constrained, rate, seed):
    recorder, x0 = Recorder(mixed), [9, 0, rate, 5, 1]
    limits = [NonlinearConstraint(lambda x: x[0] - x[1], 0, np.inf)] * constrained
    result = solve(
        recorder, MIXED_BOUNDS, x0=x0, method=method, max_evals=budget, seed=seed, constraints=limits, **MIXED
    )
    assert is_allowed(np.array(recorder.points)) and result.nfev == len(recorder.points) == budget
    assert result.success and mixed(result.x) == result.fun <= mixed(x0) and recorder.points[0].tolist() == x0


def test_every_form_of_model_gives_the_same_run():
    def loop(x):
        return (x[0] - 3.3) * (x[0] - x[1]) + x[1] * x[1] + abs(x[2] - 2e-6) + x[3] * (x[3] - x[4])

    options = {"bounds": MIXED_BOUNDS, "constraints": LinearConstraint([[1, 1, 1e3, 0, 0]], 4, 9), **MIXED}
    plain = solve(loop, **options)
    assert plain.success and 4 <= plain.x[:3] @ [1, 1, 1e3] <= 9
    assert_same_run(plain, solve(numba.njit(loop), **options))
    assert_same_run(plain, solve(lambda rows: [loop(row) for row in rows], batch=True, **options))
    terms = ccray.Problem.from_terms(numba.njit(term), [[k] for k in range(5)], MIXED_BOUNDS, **MIXED)
    assert terms((result := solve(terms)).x) == result.fun == pytest.approx(0.09)


def test_a_run_with_every_kind_resumes_to_the_same_bits(tmp_path):
    calls = itertools.count()

    def interrupted(x):
        if next(calls) in (3, 40, 900):
            raise KeyboardInterrupt
        return mixed(x)

    options = {"bounds": MIXED_BOUNDS, "x0": MIXED_START, **MIXED}
    results = [solve(interrupted, output=tmp_path, resume=True, **options) for _ in range(4)]
    assert_same_run(solve(mixed, **options), results[-1])
    with pytest.raises(ccray.InputError, match="different problem"):
        solve(mixed, output=tmp_path, resume=True, **options | {"log_scale": None})


def test_integers_are_searched_and_not_asked_for_twice():
    goal = np.arange(30) % 7 - 3
    recorder = Recorder(lambda x: float((np.cumsum(x - goal) ** 2).sum()))
    result = solve(recorder, box(30, 20), integrality=True, max_evals=1900)
    assert result.nfev - len({x.tobytes() for x in recorder.points}) == 1  # the test of whether it repeats
    assert solve(recorder.fun, box(30, 20), integrality=True, max_evals=30_000, target=0).x.tolist() == goal.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_an_integer_move_is_judged_after_the_reals_have_followed(seed):
    rng = np.random.default_rng(seed)
    goal, coupling = rng.integers(-8, 9, 24), rng.standard_normal((6, 24)) / 8

    def valley(x):
        return float(1e6 * np.square(x[24:] - coupling @ x[:24]).sum() + np.square(x[:24] - goal).sum())

    result = solve(valley, box(30, 10), integrality=np.arange(30) < 24, max_evals=40_000, target=1e-6, seed=seed)
    assert result.x[:24].tolist() == goal.tolist()


def test_a_lone_integer_among_reals():
    """It has no pairs of moves, and at a bound no Newton step."""
    result = solve(
        lambda x: rosenbrock(x[1:]) + x[0], box(4, 2), integrality=[True, False, False, False], max_evals=9000
    )
    assert result.fun == pytest.approx(-2)


@pytest.mark.parametrize("method", PRESETS)
@pytest.mark.parametrize("constraints", [(), NonlinearConstraint(np.sum, 3, 9)])
def test_a_small_space_ends_the_run(method, constraints):
    recorder = Recorder(sphere)
    result = solve(
        recorder, [(0, 3), (-1, 1), (2, 2), (0, 4)], integrality=True, method=method, constraints=constraints
    )
    assert len({x.tobytes() for x in recorder.points}) == 60 and result.nfev <= 62
    assert result.status == 0 and "All 60 points" in result.message
    assert result.fun == min(sphere(x) for x in recorder.points if not constraints or 3 <= x.sum() <= 9)


def test_groups_of_integers_are_found():
    def paired(x):
        return float(x @ x + x[0] * x[5] + (x[2] == x[3]))

    found = ccray.decompose(paired, [(0, 1)] * 8, integrality=True, seed=1)
    assert {*map(frozenset, found.groups)} == {frozenset([0, 5]), frozenset([2, 3])}


@pytest.mark.parametrize("equality", [False, True])
def test_a_knapsack_against_milp(equality):
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 30, (3, 60))
    values, room = weights.mean(axis=0) + rng.uniform(0, 10, 60), weights.sum(axis=1)
    limits = [LinearConstraint(weights, ub=room), *[LinearConstraint(np.ones(60), 50, 50)] * equality]
    best = optimize.milp(-values, integrality=1, bounds=(0, 4), constraints=limits, options={"mip_rel_gap": 1e-3}).fun
    result = solve(lambda x: -(values @ x), [(0, 4)] * 60, integrality=True, constraints=limits, max_evals=10_000)
    assert result.success and result.fun == pytest.approx(best, rel=0.01)


@given(st.integers(0, 999))
def test_a_sweeps_programme_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    costs, slopes, owners = rng.uniform(-1, 0.3, 6), rng.random((6, 2)), np.repeat(np.arange(3), 2)
    counts = solve_programme(Programme(costs, slopes, np.full(2, -np.inf), np.ones(2), owners, np.full(6, 2.0)), 99)
    allowed = [c for c in map(np.array, itertools.product(range(3), repeat=6)) if not (c[::2] * c[1::2]).any()]
    allowed = [c.tolist() for c in allowed if (c @ slopes <= 1).all()]
    assert counts.tolist() in allowed and costs @ counts <= min(costs @ c for c in allowed) + 1


def test_the_truss_against_a_dense_solve():
    truss = ccray.problems.get("truss", 34)
    ends, slants, lengths, loads, sag = definition_of(truss).terms.args
    x = np.random.default_rng(0).integers(0, 40, 34).astype(float)
    strain = np.zeros((34, loads.shape[1]))
    np.put_along_axis(strain, ends, slants / lengths[:, None], axis=1)
    strain = strain[:, 10:]
    moved = np.linalg.solve(strain.T * (1e3 * 1.1**x * lengths) @ strain, loads[:, 10:].T)
    naive = [*abs(1e3 * strain @ moved).max(axis=1) - 1, *abs(moved[:-11:-2]).max(axis=1) / sag - 1]
    assert truss.constraints(x)[0] == pytest.approx(naive) and truss(x) == pytest.approx(lengths @ 1.1**x)


def test_named_variables(tmp_path):
    materials = {"steel": (7.8, 3.0), "oak": (0.7, -2.0), "glass": (2.5, 1.0), "foam": (0.1, 9.0)}

    def cost(p):
        assert type(p["bolts"]) is int and type(p["rate"]) is float and p["layers"].dtype.kind == "i"
        density, thickness = materials[p["material"]]
        fit = density + 5 * (p["thickness"] - thickness) ** 2 + np.log10(p["rate"] / 1e-5) ** 2 + abs(p["bolts"] - 6)
        return fit + ((p["layers"] - 2) ** 2).sum() + sum(f(1.0) for f in p["laws"])

    bounds = {"material": ccray.Choice(list(materials)), "thickness": (-10, 10), "rate": ccray.Real(1e-9, 1, log=True)}
    bounds |= {"bolts": ccray.Integer(1, None), "layers": ccray.Integer(0, 5, (2, 2))}
    bounds["laws"] = ccray.Choice([np.exp, np.log, np.cos], shape=2)
    x0 = {"material": "steel", "thickness": 3, "rate": 0.1, "bolts": 1, "layers": 0, "laws": [np.exp, np.cos]}
    seen, limit = [], {"type": "ineq", "fun": lambda p: 5 - p["bolts"]}
    result = solve(
        cost, bounds, x0=x0, constraints=limit, max_evals=1e5, target=1.1 + 5e-7, output=tmp_path, callback=seen.append
    )
    assert cost(result.params) == result.fun == pytest.approx(1.1, abs=1e-6) and cost(seen[-1].params) == result.fun
    assert (result.params["material"], result.params["bolts"], result.x[0]) == ("foam", 5, 3)
    stored = ccray.load(tmp_path).params
    assert stored["laws"].tolist() == ["log", "log"] and stored["layers"].tolist() == [[2, 2], [2, 2]]
    assert ccray.Problem(cost, bounds)(x0) == cost(seen[0].params)
    printed = command("show", tmp_path, "--x").stdout
    assert printed.startswith("name,value,option\nmaterial,3,(foam)\n") and '"layers[1, 0]",2' in printed
    (tmp_path / "x.csv").write_text(printed)
    assert variable_files.read_point(tmp_path / "x.csv", 10).tolist() == result.x.tolist()


def test_choices_have_no_order():
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(20.0), (15, 1)), axis=1)
    bounds = {"pick": ccray.Choice(range(20), shape=15)}
    assert solve(lambda p: costs[np.arange(15), p["pick"].astype(int)].sum(), bounds, max_evals=3000).fun == 0
    batched = solve(
        lambda p: costs[np.arange(15), p["pick"].astype(int)].sum(axis=1), bounds, batch=True, max_evals=3000
    )
    assert batched.fun == 0


@pytest.mark.parametrize("unit", [1e-3, 1e5, np.tile([1e-3, 1e5], 5)])
@pytest.mark.parametrize("bounds", [None, [(0, None)] * 10, optimize.Bounds(-np.inf, 1e6)])
def test_an_unbounded_variable_finds_its_scale(unit, bounds):
    result = solve(lambda x: rosenbrock(x / unit), bounds, x0=np.zeros(10), max_evals=30_000, target=1e-12)
    assert result.status == 1


@pytest.mark.parametrize("method", ["auto", "de", "cma-es"])
@pytest.mark.parametrize("fall", [lambda v: -v, lambda v: -np.log1p(abs(v)), lambda v: -(v**2)])
def test_an_objective_that_falls_for_ever_says_so(fall, method):
    result = solve(
        lambda p: fall(p["v"]) + p["w"] ** 2 * 0, {"w": (0, 1), "v": (None, None)}, method=method, max_evals=1e5
    )
    assert (result.success, result.status) == (False, 4) and "falls for ever as x['v']" in result.message


def test_a_variable_with_no_effect_does_not_run_away():
    result = solve(lambda x: rosenbrock(x[:4]), None, x0=np.zeros(8), max_evals=40_000)
    assert result.success and result.fun < 1e-20


def test_decades_are_solved_on_a_log_scale_and_hinted_at_without(caplog):
    times, rates = np.geomspace(1e-3, 1e8, 60), np.array([1e-7, 1e-4, 1e-1, 1e2])

    def misfit(k):
        return float(((np.exp(-np.outer(times, k)) - np.exp(-np.outer(times, rates))).sum(axis=1) ** 2).sum())

    bounds = [(1e-9, 1e3)] * 4
    assert all(solve(misfit, bounds, log_scale=[True] * 4, seed=k, max_evals=6000).fun < 1e-15 for k in range(3))
    assert not caplog.text and "log_scale" in solve(misfit, bounds, max_evals=9).message and "decades" in caplog.text


def test_bounds_that_leave_nothing_free_say_so():
    message = solve(sphere, [(0, 0), (5, 5)]).message
    assert "No variable was free" in message and "Bounds(lower, upper)" in message and "budget" not in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1), (0.2, 0.8)], "integrality": True}, r"bounds\[1\].*no integer"),
        ({"log_scale": [False, True]}, r"bounds\[1\].*above 0"),
        ({"integrality": [True]}, "integrality has shape .* 2 variables"),
        ({"log_scale": [0, 2]}, "True or False"),
        ({"integrality": [0, 1], "x0": [0.5, 0.5]}, r"x0\[1\].*integer"),
        ({"bounds": None, "x0": [0, np.inf]}, r"x0\[1\]"),
        ({"bounds": {"n": ccray.Integer(1.2, 1.8)}}, r"bounds\['n'\].*no integer"),
        ({"bounds": {"k": ccray.Real([1, 0], 9, True, 2)}}, r"bounds\['k\[1\]'\].*above 0"),
        ({"bounds": {"c": ccray.Choice("ab")}}, "'c'.*as a list"),
        ({"bounds": {"c": ccray.Choice([])}}, "'c'.*no options"),
        ({"bounds": {"c": ["a", "b"]}}, "'c'.*Choice"),
        ({"bounds": {"c": ccray.Choice(["a", "b"])}, "x0": {"c": "z"}}, r"x0\['c'\].*not one of its options"),
        ({"bounds": {"a": (0, 1), "b": (0, 1)}, "x0": {"a": 0}}, "no value for 'b'"),
        ({"bounds": {"width": (0, 1)}, "x0": {"widht": 0}}, "Did you mean 'width'"),
        ({"bounds": {"a": ccray.Real(0, 1, shape=10**9)}}, "at most 1,000,000"),
        ({"bounds": {"a": (0, 1)}, "integrality": True}, "their own kind"),
        ({"bounds": {"a": (0, 1)}, "fun": numba.njit(lambda x: 0.0)}, "@njit"),
    ],
)
def test_bad_variables_are_refused_by_name(options, message):
    recorder = Recorder(sphere)
    with pytest.raises(ccray.InputError, match=message):
        solve(**{"fun": recorder, "bounds": box(2), **options})
    assert not recorder.points


def test_a_bounds_file_with_names_types_and_missing_limits(tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy as np\ndef f(x):\n    return (x[0] - 2.2) ** 2 + np.log(x[1] / 1e-5) ** 2 + (x[2] + 300) ** 2\n"
    )
    (tmp_path / "b.csv").write_text(
        "Name;Type;Low;High;Log\n@bolts;integer;0;inf;\nrate;real;1e-9;1,5;yes\nshift;;;;no\n"
    )
    line = ["run", "m.py:f", "--bounds", "b.csv", "--max-evals", 50, "--seed", 1, "--workers", 1, "-o", "run"]
    assert command(*line, cwd=tmp_path).returncode == 0
    params = json.loads(command("resume", "run", "--max-evals", 3000, "--json", cwd=tmp_path).stdout)["params"]
    assert params == {"@bolts": 2, "rate": pytest.approx(1e-5), "shift": pytest.approx(-300)}
    assert command("show", "run", "--x", cwd=tmp_path).stdout.startswith("name,value\n'@bolts,2\nrate,")
    flags = command("run", "cec2010:f1", "--dim", 4, "--integrality", "0,2-3", "--max-evals", 500, "--json").stdout
    assert [value.is_integer() for value in json.loads(flags)["x"]] == [True, False, True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,low,high,type\na,0,1,int\nb,0,1,intger", "line 3.*real or integer"),
        ("low,high,log\n1,2,maybe", "line 2.*yes or no"),
        ("name,low,high\na,0", "line 2, has 2 cells"),
        ("low,high\n0,1,5", "decimal comma"),
        ("low,high\n0,#N/A", "line 2.*#N/A"),
    ],
)
def test_unclear_bounds_files_are_refused(text, message, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(ccray.InputError, match=message):
        variable_files.read_bounds(tmp_path / "b.csv")


def test_a_name_in_an_unknown_encoding_is_not_garbled_silently(tmp_path, caplog):
    (tmp_path / "b.csv").write_bytes("name,low,high\nlänge,0,2\n".encode("cp1252"))
    assert variable_files.read_bounds(tmp_path / "b.csv").bounds.tolist() == [[0, 2]]
    assert "Save the file as UTF-8" in caplog.text
