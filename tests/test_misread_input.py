"""Input that could be taken for something else is read by its labels, or refused with both readings."""

import json
import os
import pickle

import numba
import numpy as np
import pandas as pd
import pint
import pytest
from helpers import Recorder, box, command, fresh_command, solve, sphere
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import ccray
from ccray._tools import trials
from ccray._tools.variable_files import read_bounds, read_point

UNITS = pint.UnitRegistry()
TIMES = np.linspace(0, 1, 20)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - 3 * np.exp(-7 * TIMES)


@pytest.mark.parametrize(
    "bounds", [([0, 1], [5, 10]), ((0, 1), (5, 10)), [[0, 1], [5, 10]], [*np.array([[0, 1], [5, 10]])]]
)
def test_a_fit_refuses_bounds_that_may_be_lower_and_upper(bounds):
    for build in (
        lambda: ccray.least_squares(decay, bounds, [1, 6]),
        lambda: ccray.Problem.from_residuals(decay, bounds),
    ):
        with pytest.raises(ccray.InputError, match=r"Bounds\(\[0, 1\], \[5, 10\]\).*\[\(0, 1\), \(5, 10\)\]"):
            build()


@pytest.mark.parametrize(
    "entrance",
    [
        lambda b: solve(sphere, b),
        ccray.Optimizer,
        lambda b: ccray.Problem(sphere, b),
        lambda b: ccray.decompose(sphere, b),
    ],
)
def test_every_entrance_refuses_a_tuple_of_lower_and_upper(entrance):
    with pytest.raises(ccray.InputError, match="list of pairs"):
        entrance(([0, 1], [5, 10]))


def test_bounds_with_one_reading_go_on_working():
    options = {"seed": 1, "workers": 1, "max_evals": 200}
    for bounds in (Bounds([0, 1], [5, 10]), [(0, 5), (1, 10)], np.array([[0, 5], [1, 10]]), ([0, 20], [1, 10])):
        assert ccray.least_squares(decay, bounds, [1, 6], **options).x == pytest.approx([3, 7])
    assert solve(sphere, ((0, 1), (5, 10))).x == pytest.approx([0.3, 5])
    through_scipy = optimize.minimize(
        sphere, [1, 6], method=ccray.scipy_method, bounds=([0, 1], [5, 10]), options=options
    )
    assert through_scipy.x == pytest.approx([0.3, 5])


def test_one_pair_of_bounds_serves_every_variable_through_scipy():
    result = optimize.minimize(
        sphere, [3, 3, 3], method=ccray.scipy_method, bounds=[(1, 2)], options={"max_evals": 300}
    )
    assert result.x.tolist() == [1, 1, 1]


def test_labels_decide_the_order_of_a_series():
    named, start = {"a": (0, 3), "b": (0, 3)}, pd.Series({"b": 2.0, "a": 1.0})
    assert solve(lambda p: p["a"], named, x0=start, max_evals=1).params == {"a": 1, "b": 2}
    assert ccray.Optimizer(named, start).ask()[0].x == {"a": 1, "b": 2}
    assert ccray.Problem(lambda p: p["a"], named)(start) == 1
    table = pd.DataFrame({"low": [0, 0], "high": [3, 3]}, index=["a", "b"])
    assert solve(sphere, table, x0=start, max_evals=1).x.tolist() == [1, 2]
    assert solve(sphere, table, integrality=pd.Series({"b": True, "a": False})).x == pytest.approx([0.3, 0])
    assert solve(sphere, box(2, 3), x0=start, max_evals=1).x.tolist() == [2, 1]  # these variables have no names
    with pytest.raises(ccray.InputError, match="'c'"):
        solve(lambda p: p["a"], named, x0=pd.Series({"c": 2.0, "a": 1.0}))


def test_labels_decide_the_order_of_a_gradient():
    def jac(p):
        return pd.Series({"b": 2 * (p["b"] - 2), "a": 20 * (p["a"] - 1)})

    result = solve(lambda p: 10 * (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2, {"a": (0, 3), "b": (0, 3)}, jac=jac)
    assert result.njev > 2 and "looks wrong" not in result.message


@pytest.mark.parametrize("text", ["name,value\nb,2\na,1\n", "b,a\n2,1\n", "B;2\nA;1\n", "unit,name,x\nm,b,2\nm,a,1\n"])
def test_labels_decide_the_order_of_a_start_file(text, tmp_path):
    (tmp_path / "x0.csv").write_text(text)
    assert read_point(tmp_path / "x0.csv", 2, ["a", "b"]).tolist() == [1, 2]


def test_labels_decide_the_order_of_a_run_folder_and_of_a_bounds_file(tmp_path):
    solve(lambda p: 0, {"b": (0, 3), "a": (0, 3)}, x0=[2, 1], max_evals=1, output=tmp_path / "run")
    (tmp_path / "model.py").write_text("import ccray\nproblem = ccray.Problem(lambda p: 0, {'a': (0, 9), 'b': (0, 9)})")
    (tmp_path / "bounds.csv").write_text("name,low,high\nb,2,3\na,0,1\n")
    flags = ["--x0", "run", "--bounds", "bounds.csv", "--max-evals", 1, "--json"]
    assert json.loads(command("run", "model.py:problem", *flags, cwd=tmp_path).stdout)["params"] == {"a": 1, "b": 2}


@pytest.mark.parametrize("text", ["name,initial,upper\na,1,2\nb,1,3\n", "lower,guess\n1,2\n", "x0,1,2,3\nmax,4,5,6\n"])
def test_a_heading_that_contradicts_its_place_is_refused(text, tmp_path):
    (tmp_path / "bounds.csv").write_text(text)
    with pytest.raises(ccray.InputError, match="has the heading"):
        read_bounds(tmp_path / "bounds.csv")


def test_rows_that_are_labelled_as_sides_are_read_so(tmp_path):
    (tmp_path / "bounds.csv").write_text(",a,b\nlower,0,1\nupper,5,10\n")
    assert read_bounds(tmp_path / "bounds.csv").bounds.tolist() == [[0, 5], [1, 10]]
    for table in (pd.DataFrame({"initial": [1], "upper": [2]}), pd.DataFrame([[0, 1], [5, 9]], ["lower", "upper"])):
        with pytest.raises(ccray.InputError, match=r"heading|Transpose"):
            solve(sphere, table)


def told(folder, text, bounds=None, **options):
    """The result after the first trial, which is at the centre."""
    with ccray.Optimizer(bounds or {"f": (0, 4), "g0": (0, 6)}, output=folder / "run", **options) as optimizer:
        optimizer.ask()
    (folder / "told").write_text(text)
    return trials.tell(folder / "run", folder / "told")


@pytest.mark.parametrize(
    "text",
    [
        "id,f,g0,value\n0,2.0,3.0,7\n",
        "id,f,g0,f\n0,2.0,3.0,7\n",
        "id,f\n0,7\n",
        'id,note,f\n0,"first line\nsecond, ""quoted"" line",7\n',
        '[{"id": 0.0, "f": 7}]',
        '[{"id": "0", "f": 7}]',
    ],
)
def test_tell_finds_the_objective(text, tmp_path):
    assert told(tmp_path, text).fun == 7


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,f,g0\n0,2.0,3.0\n", {}, "needs id, f"),
        ("id,f,g0,value\n0,2.0,3.0,7\n", {"n_ineq": 1}, "needs id, f, g0"),
        ("id,x0,x1,f\n0,0.5,0.0,7\n", {"bounds": box(2)}, "another run"),
        ("id,x0\n0,0.0\n", {"bounds": box(1)}, "needs id, f"),
        ('[{"id": 0.5, "f": 7}]', {}, "not a whole number"),
        ('[{"id": 0, "f": 7, "g": [true]}]', {"n_ineq": 1}, "Subtract"),
    ],
)
def test_tell_never_takes_a_variable_for_an_output(text, options, message, tmp_path):
    with pytest.raises(ccray.InputError, match=message):
        told(tmp_path, text, **options)


def test_ask_prints_any_name_as_text_in_any_locale(tmp_path):
    (tmp_path / "bounds.csv").write_text("name,low,high\nd\u00e9bit,0,1\n=1+1,0,1\n", encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    printed = fresh_command(
        "ask", "run", "--bounds", "bounds.csv", cwd=tmp_path, env=ascii_only, encoding="utf-8"
    ).stdout
    assert printed.splitlines()[0] == "id,d\u00e9bit,'=1+1"


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": {"type": "ineq", "fun": lambda x: x[0] >= 1}},
        {"constraints": {"type": "eq", "fun": numba.njit(lambda x: x[0] == 1)}},
        {"constraints": NonlinearConstraint(lambda x: [x[1], bool(x[0] >= 1)], 0, np.inf)},
        {"fun": ccray.Problem.from_model(lambda x: (sphere(x), x > 1, []), box(2))},
    ],
)
def test_a_comparison_is_refused_as_a_constraint(options):
    with pytest.raises(ccray.InputError, match="Subtract instead"):
        solve(**{"fun": sphere, "bounds": box(2, 2)} | options)


def test_a_comparison_that_must_be_true_has_one_reading():
    assert solve(sphere, box(2, 2), constraints=NonlinearConstraint(lambda x: x[0] >= 0, 1, 1)).x[0] >= 0
    optimizer = ccray.Optimizer(box(2), n_ineq=1)
    with pytest.raises(ccray.InputError, match="Subtract instead"):
        optimizer.tell(optimizer.ask()[0], (1.0, [True], []))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"a": ccray.Real(1 * UNITS.mm, 2 * UNITS.m)}},
        {"bounds": {"a": ccray.Integer(np.timedelta64(1, "s"), np.timedelta64(1, "h"))}},
        {"bounds": np.array([[1, 2]]) * UNITS.m},
        {"bounds": np.array([[1, 2]], "m8[s]")},
        {"x0": np.array([1.0]) * UNITS.mm},
        {"bounds": {"a": (0, 2)}, "x0": {"a": 1 * UNITS.mm}},
        {"constraints": NonlinearConstraint(sphere, 1 * UNITS.mm, 2 * UNITS.m)},
        {"constraints": NonlinearConstraint(sphere, 0, np.timedelta64(1, "h"))},
        {"max_time": np.timedelta64(5, "m")},
    ],
)
@pytest.mark.filterwarnings("ignore:The unit of the quantity")
def test_units_are_never_dropped(options):
    with pytest.raises(ccray.InputError, match=r"has units|must be a number"):
        solve(**{"fun": sphere, "bounds": box(1)} | options)


@pytest.mark.parametrize(
    "options", [{"bounds": [(0, 1e16)], "integrality": True}, {"bounds": {"n": ccray.Integer(-1e16, 0)}}]
)
def test_an_integer_beyond_what_floats_hold_is_refused(options):
    with pytest.raises(ccray.InputError, match=r"2\*\*51"):
        solve(sphere, **options)


@pytest.mark.parametrize("bounds", [[(0, 1)] * 2, {"a": ccray.Real(0, 1, shape=2), "k": ccray.Choice([len, max])}])
def test_a_changed_trial_or_another_optimizers_is_refused(bounds):
    optimizer, other = ccray.Optimizer(bounds, seed=1), ccray.Optimizer(bounds, seed=1)
    [trial], [foreign] = optimizer.ask(), other.ask()
    travelled = pickle.loads(pickle.dumps(trial))
    (trial.x["a"] if isinstance(trial.x, dict) else trial.x)[0] = 1
    for wrong, message in ((trial, "not the point"), (foreign, "another Optimizer")):
        with pytest.raises(ccray.InputError, match=message):
            optimizer.tell(wrong, 5.0)
    optimizer.tell(travelled, 1.0)
    assert optimizer.result.fun == 1


@pytest.mark.parametrize(
    "equality", [{"type": "eq", "fun": lambda x: 1e-5 * (x[0] - 1)}, LinearConstraint([1e-5, 0], 0, 0)]
)
def test_an_equality_that_eq_tol_swallows_gets_a_warning(equality, caplog):
    assert "eq_tol" in solve(sphere, box(2, 2), constraints=equality).message and "eq_tol" in caplog.text
    assert "eq_tol" not in solve(sphere, box(2, 2), constraints=equality, eq_tol=1e-9).message


def test_an_equality_that_merely_holds_at_the_start_gets_none():
    assert "eq_tol" not in solve(sphere, box(2), constraints=LinearConstraint([1, -1], 0, 0)).message


@pytest.mark.parametrize("began_in_python", [False, True])
def test_resume_refuses_a_problem_whose_own_bounds_have_changed(began_in_python, tmp_path):
    model = "import ccray\nproblem = ccray.Problem(lambda x: float(x @ x), [({}, 3)] * 2)"
    (tmp_path / "model.py").write_text(model.format(-3))
    if began_in_python:
        solve(lambda x: float(x @ x), box(2, 3), max_evals=50, output=tmp_path / "run")
    else:
        assert command("run", "model.py:problem", "--max-evals", 50, "-o", "run", cwd=tmp_path).returncode == 0
    (tmp_path / "model.py").write_text(model.format(1.0))
    done = command("resume", "run", "--max-evals", 99, "--problem", "model.py:problem", cwd=tmp_path)
    assert done.returncode == 2 and "different problem" in done.stderr


@pytest.mark.parametrize("in_workdir", [True, False])
def test_resuming_refuses_changed_data(in_workdir, tmp_path):
    (case := tmp_path / "case").mkdir()
    (case / "data").write_text("0.3")
    path = "data" if in_workdir else str(case / "data")

    def model(x):
        return float(((x - np.loadtxt(path)) ** 2).sum() + np.loadtxt(path))

    options = {"output": tmp_path / "run", "resume": True, "workdir": case if in_workdir else None}
    solve(model, box(2), max_evals=500, **options)
    (case / "data").write_text("0.6")
    with pytest.raises(ccray.InputError, match="different problem"):
        solve(model, box(2), max_evals=9000, **options)


def test_a_random_term_is_refused_for_that_reason():
    with pytest.raises(ccray.InputError, match="different values at one point"):
        ccray.Problem.from_terms(lambda k, x: x[k] + np.random.random(), [[0], [1]], box(2))


def test_sizes_past_the_limits_are_refused_at_once():
    recorder = Recorder(lambda x: (0.0, np.zeros(2_000_000), []))
    with pytest.raises(ccray.InputError, match="at most 1,000,000"):
        solve(ccray.Problem.from_model(recorder, box(2)))
    assert len(recorder.points) == 1
    with pytest.raises(ccray.InputError, match="1,000,000 options"):
        solve(sphere, {"k": ccray.Choice(range(10**9))})
