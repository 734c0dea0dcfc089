"""A program written against the first release: every function, argument, result field and flag.

It passes on that release too. Add to it, but never change what it holds.
"""

import dataclasses
import json
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import command
from scipy import optimize

import ccray
from ccray.subsolvers import Gate, Subsolver

BOUNDS = [(-1, 2)] * 4
LIMIT = optimize.LinearConstraint([[1, 0, 0, 0]], -np.inf, 0.25)
FIELDS = "x fun maxcv success status message nfev nit seconds nfail first_failure groups separable history seed method"
SETTINGS = {
    "RAG": {"groups": 2, "period": 100},
    "RDG": {"max_evals": 500},
    "Static": {"groups": 2},
    "VIIC": {"groups": 2, "search": "annealing", "neighbour": "strategy2", "exchange": 0.5, "size": 2, "max_evals": 50},
    "CMAES": {"population": 8, "sigma": 0.2, "restarts": False, "growth": 3.0, "full_up_to": 2},
    "CoordinateSearch": {"step": 0.1, "shortest_hop": 0.01},
    "DE": {"population": 10, "f": 0.6, "cr": 0.8},
    "ECHTDE": {"population": 8, "epsilon_until": 0.5, "epsilon_power": 3.0, "tolerance_until": 0.6},
    "LBFGS": {"memory": 4},
    "MOS": {"techniques": (ccray.MTSLS1(),), "step_evals": 900, "transfer": 0.1, "least_share": 0.2},
    "MTSLS1": {"step": 0.4, "left": 0.6, "right": 0.3, "shrink": 2.0, "reset": 0.2},
    "MVMOSH": {"particles": 6, "archive": 4, "scale_start": 2.0, "scale_end": 9.0, "good_start": 0.6, "good_end": 0.3}
    | {"mutated_start": 2, "mutated_end": 1, "shape_increment": 0.1, "selection": "block"}
    | {"local_chance": 0.1, "local_from": 0.4, "local_to": 0.8},
    "SaNSDE": {"population": 10},
    "SolisWets": {"step": 0.1, "successes": 4, "failures": 3, "expand": 2.0, "contract": 0.5},
}


def cost(x, centre=0.5):
    return ((x - centre) ** 2).sum(axis=-1)


def call_both_ways(function, **arguments):
    return function(*arguments.values()), function(**arguments)


def test_minimize_load_and_plot(tmp_path):
    seen = []
    first, again = call_both_ways(
        ccray.minimize,
        **{"fun": cost, "bounds": BOUNDS, "args": (0.75,), "x0": [0, 0, 0, 0], "constraints": [LIMIT], "eq_tol": 1e-6},
        **{"batch": True, "method": "decc", "grouping": [[0, 1], [2, 3]], "subsolver": "cma-es", "max_evals": 3e3},
        **{"max_time": 600, "target": -1, "seed": 5, "workers": 1, "address": None, "output": tmp_path / "run"},
        **{"resume": True, "on_error": "skip", "eval_timeout": 60, "callback": seen.append, "progress": False},
    )
    assert isinstance(first, optimize.OptimizeResult) and first["fun"] == first.fun == pytest.approx(0.25, abs=1e-4)
    assert {"x", "fun", "nfev", "nit", "maxcv"} <= set(seen[-1]) and len(seen) == first.nit
    for result in (first, again, *call_both_ways(ccray.load, folder=tmp_path / "run")):
        assert {*FIELDS.split(), "problem"} <= set(result) and result.x.tolist() == first.x.tolist()
        assert (result.success, result.status, result.nfev, result.nfail, result.maxcv) == (True, 0, 3000, 0, 0)
        assert (result.seed, result.method, result.problem, result.first_failure) == (5, "decc", "cost", None)
        assert [group.tolist() for group in result.groups] == [[0, 1], [2, 3]] and not result.separable.size
    columns = ["round", "phase", "nfev", "fun", "maxcv", "feasible", "groups", "group_evals"]
    assert first.history.column_names == columns and {"start", "pricing", "evolve"} <= {*first.history[1].to_pylist()}
    for kind in ("convergence", "violation", "budget", "structure"):
        figures = call_both_ways(ccray.plot, runs=[first, tmp_path / "run"], kind=kind, output=tmp_path / "a.png")
        assert all(figure.axes for figure in figures)


def test_decompose_and_the_scipy_method():
    options = {"grouping": "rdg", "constraints": LIMIT, "max_evals": 900, "seed": 2, "workers": 1}
    for found in call_both_ways(ccray.decompose, fun=lambda x: x[0] * x[1] + x @ x, bounds=BOUNDS, **options):
        assert found.groups[0].tolist() == found.components[0].tolist() == [0, 1] and found.separable.tolist() == [2, 3]
        assert found.verified and 0 < found.nfev <= 900 and found.seed == 2
    points, options = [], {"maxfev": 900, "disp": False, "seed": 1, "workers": 1}
    direct = ccray.scipy_method(cost, np.zeros(4), (0.75,), BOUNDS, LIMIT, points.append, **options)
    through = optimize.minimize(
        cost, np.zeros(4), (0.75,), ccray.scipy_method, bounds=BOUNDS, constraints=LIMIT, tol=1, options=options
    )
    assert direct.fun == through.fun == cost(points[-1], 0.75) == pytest.approx(0.25, abs=1e-3)


def test_problems():
    labels = {"name": "mine", "optimum": 0.25}
    whole = ccray.Problem(cost, BOUNDS, args=(0.75,), constraints=LIMIT, batch=True, groups=[[0, 1]], **labels)
    terms = ccray.Problem.from_terms(
        lambda k, x, c: (x[k] - c) ** 2, [[0], [1], [2], [3]], BOUNDS, args=(0.75,), constraints=LIMIT, **labels
    )
    model = ccray.Problem.from_model(
        lambda x, c: (cost(x, c), [x[0] - 0.25], []), BOUNDS, args=(0.75,), batch=False, name="other"
    )
    model.name, model.optimum, model.note = "mine", 0.25, "a user's own attribute"
    for problem in (whole, terms, model):
        assert (problem.name, problem.optimum, problem.dim, problem([1] * 4)) == ("mine", 0.25, 4, 0.25)
        assert np.column_stack([problem.lower, problem.upper]).tolist() == [[-1, 2]] * 4
        assert [part.tolist() for part in problem.constraints([1] * 4)] == [[0.75], []]
        assert ccray.minimize(problem, seed=1, workers=1).fun == pytest.approx(0.25, abs=1e-6)
    assert whole.groups[0].tolist() == [0, 1] and model.groups is None
    for problem in call_both_ways(ccray.problems.get, name="cec2013:f4", dim=20, data=None, instance=2):
        assert (problem.dim, problem.optimum) == (20, 0) and problem.groups
    assert issubclass(ccray.InputError, ValueError) and issubclass(ccray.InputError, TypeError) and ccray.__version__


@pytest.mark.parametrize("name", SETTINGS)
def test_settings(name):
    by_position, by_name = call_both_ways(getattr(ccray, name), **SETTINGS[name])
    assert by_position == by_name == dataclasses.replace(by_name) and SETTINGS[name].items() <= vars(by_name).items()
    part = {"subsolver" if isinstance(by_name, Subsolver) else "grouping": by_name}
    assert ccray.minimize(cost, BOUNDS, method="decc", max_evals=5000, seed=1, workers=1, **part).fun < 0.01


@dataclass(frozen=True)
class Mine(Subsolver):
    members: int = 5

    def start(self, gate: Gate, rng):
        population = rng.uniform(gate.lower, gate.upper, (self.members, gate.x.size))
        return {"population": population, "turns": 0, "notes": ["text", {"nested": None}]}

    def evolve(self, state, gate: Gate):
        low, high, tolerance = gate.limits
        assert gate.prices.shape == (3, 1) and (low[0], high[0], tolerance[0]) == (-np.inf, 0.25, 0)
        assert gate.key(gate.outputs) == (0, gate.value) and gate.spent == 0 and gate.handle.size
        assert 0 < gate.progress < 1 and gate.budget >= 1500 and gate.moved in (True, False)
        state["turns"] += 1
        while gate.open:
            merits = gate.evaluate(state["population"])
            x, _ = gate.leader()
            probed = gate.measure_probes(x, np.array([0]), x[:1] + 0.01)
            assert probed.shape == gate.measure(x[None]).shape == (1, 2) and merits.shape == (self.members,)
            state["population"] = np.clip(x - 0.97 * (state["population"] - x), gate.lower, gate.upper)

    def turn_evals(self, dim, wanted, state):
        return max(wanted, 20)

    def report(self, state):
        return {"turns": state["turns"]}


def test_a_subsolver_with_a_dict_as_its_state(tmp_path):
    options = {"method": "decc-rag", "grouping": ccray.RAG(4, 300), "subsolver": Mine(), "constraints": LIMIT}
    for budget in (1500, 3000):
        result = ccray.minimize(cost, BOUNDS, max_evals=budget, seed=1, output=tmp_path, resume=True, **options)
    assert result.success and result.fun < 0.2 and max(result.history["turns"].drop_null().to_pylist()) > 3


def test_the_command_line(tmp_path):
    def ccray_(line, code=0):
        finished = command(*line.split(), cwd=tmp_path)
        assert finished.returncode == code, finished.stderr
        return json.loads(finished.stdout) if "--json" in line and not code else finished.stdout

    (tmp_path / "mine.py").write_text("def cost(x):\n    return float(((x - 0.5) ** 2).sum())\n")
    (tmp_path / "bounds.csv").write_text("low,high\n" + "-1,2\n" * 4)
    (tmp_path / "x0.txt").write_text("0\n" * 4)
    limits = "--max-time 600 --target -1 --workers 1 --on-error skip --eval-timeout 60 --json"
    first = ccray_(
        "run mine.py:cost --bounds bounds.csv --x0 x0.txt --method decc --grouping rag --subsolver de --eq-tol 1e-3 "
        f"--max-evals 3e2 --seed 1 --output a --resume --progress {limits}"
    )
    assert {*FIELDS.split(), "problem", "output"} - {"history", "separable"} <= set(first) and first["nfev"] == 300
    more = ccray_(f"resume a --max-evals 600 --problem mine.py:cost --no-progress {limits}")
    assert more["nfev"] == 600 and ccray_("show a --json")["x"] == more["x"] == [
        *map(float, ccray_("show a --x").split())
    ]
    assert "success" in ccray_("run cec2010:f1 --dim 6 --instance 2 --max-evals 99 -o b")
    ccray_("plot a b -o both.png --kind budget")
    found = ccray_(
        "decompose cec2010:f1 --dim 6 --instance 2 --grouping rdg --max-evals 99 --seed 1 --workers 1 --json"
    )
    assert found["separable"] == list(range(6)) and found["verified"] and (tmp_path / "both.png").exists()
    table = ccray_(
        "bench cec2010:f1 --dim 6 --instance 2 --method auto --method de --runs 2 --max-evals 200 --stop-within 1e-8 "
        "--output c --format csv --workers 1 --no-progress"
    )
    assert "cec2010:f1,de," in table and "decc-rag" in ccray_("list --json")["methods"]
    assert ccray_("--version").startswith("ccray ")
    for name, flags in {"run": "address data", "resume": "address data", "bench": "address data"}.items():
        text = ccray_(f"{name} --help")
        assert all(f"--{flag} " in text for flag in flags.split())
    ccray_("decompose cec2013:f4 --data missing --bounds bounds.csv", code=2)
