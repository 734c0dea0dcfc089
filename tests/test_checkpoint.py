"""The codec, the versions of the state classes, and checkpoints that cannot be read.

After giving a state class a new version, run this file as a script to add its layout to the fixture.
"""

import dataclasses
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, box, rosenbrock, solve, sphere, stop_after
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import optimize

import ccray
from ccray._engine.constraints.check import ConstraintCheck
from ccray._engine.measurements.start import Added
from ccray._engine.rounds.racing import Unassessed
from ccray._evaluation.job import Forecast, Solution
from ccray._evaluation.journal import NO_BEST
from ccray._evaluation.turn import Found
from ccray._model import state
from ccray._model.problem import definition_of, of_residuals, problem_from
from ccray._storage import archive, checkpoint, codec, folder
from ccray.subsolvers._registry import SUBSOLVERS
from ccray.subsolvers.evolution.antithetic import HadamardRows

LAYOUTS = ROOT / "tests/fixtures/state-layouts.json"


def layouts():
    """Each class's fields, and the names in its record arrays, as real runs write them."""
    found = {}

    def visit(value):
        if type(value) in state.STAMPS:
            stamp, fields = state.STAMPS[type(value)], state.fields_of(value)
            layout = []
            for name, item in fields.items():
                names = getattr(getattr(item, "dtype", None), "names", None)
                layout.append(f"{name}({' '.join(names)})" if names else name)
            found[f"{stamp.tag} {stamp.version}"] = " ".join(layout)
            value = list(fields.values())
        for item in value if isinstance(value, list | tuple) else ():
            visit(item)

    limit, rng = {"type": "ineq", "fun": lambda x: 1 - x @ x}, np.random.default_rng(0)
    unusual = {"bounds": None, "x0": np.zeros(4), "integrality": [1, 0, 0, 0], "constraints": limit}
    runs = [{"constraints": limit, "method": method} for method in ["auto", *SUBSOLVERS]]
    runs += [
        {"fun": lambda x: rosenbrock(x.round(4)), "callback": stop_after(60)},
        {"fun": lambda x: rng.normal(), "callback": stop_after(60)},
        {"fun": sphere, "callback": stop_after(60), **unusual},
        {"fun": sphere, "integrality": True},
        {"integrality": [1, 0, 0, 0]},
        {"jac": optimize.rosen_der},
        {"bounds": box(200), "max_evals": 200},
        {"fun": ccray.problems.get("pipes", 8), "bounds": None, "max_evals": 100},
        {"constraints": limit, "max_evals": 100_000, "callback": stop_after(150)},
        {"fun": lambda x: np.cosh(x[::2] - x[1::2]), "bounds": box(8), "x0": np.arange(8) / 9, "terms": True},
        {
            "fun": ccray.Problem.from_terms(lambda k, x: np.cosh(x[k] - 0.3), np.arange(8)[:, None], box(8)),
            "bounds": None,
        },
        {"parallelism": 16, "callback": stop_after(12)},
        {"bounds": box(40), "max_evals": 100},
        {"fun": problem_from(of_residuals(definition_of(ccray.Problem(np.sin, box(4))), None, None)), "bounds": None},
    ]
    for options in runs:
        with tempfile.TemporaryDirectory() as run:
            solve(**{"fun": rosenbrock, "bounds": box(4), "max_evals": 9000, **options}, output=run)
            visit(checkpoint.read(Path(run, folder.CHECKPOINT))[1])
    # These last only from one round to the next.
    visit([Unassessed(0, np.zeros(1)), Solution(*np.zeros((3, 1))), Found((0, 0), *np.zeros((2, 1)))])
    visit([Added(NO_BEST, 0), HadamardRows(*np.zeros((3, 1)))])
    visit([ConstraintCheck(), Forecast(), vars(ccray.least_squares(np.sin, box(3), max_evals=9))["_posterior"]])
    return found


def test_no_state_class_changes_without_its_version():
    found, frozen = layouts(), json.loads(LAYOUTS.read_text())
    assert set(found) == {f"{stamp.tag} {stamp.version}" for stamp in state.STAMPS.values()}
    assert found == {name: frozen.get(name) for name in found}


def test_an_older_state_takes_defaults_or_starts_afresh(monkeypatch):
    monkeypatch.setattr(state, "STAMPS", codec.STAMPS.copy())
    monkeypatch.setattr(state, "CLASSES", codec.CLASSES.copy())
    monkeypatch.setattr(codec, "STAMPS", state.STAMPS)
    monkeypatch.setattr(codec, "CLASSES", state.CLASSES)

    @state.versioned("example", 3, restart_before=2)
    @dataclass
    class Example:
        kept: int
        added: int = 7

    assert codec.build("example", 2, kept=1, dropped=2) == Example(1, 7)
    assert codec.build("example", 1, other=0) is None


_LEAVES = (
    st.none()
    | st.integers()
    | st.floats()
    | st.text()
    | arrays.from_dtype(np.dtype("f4"))
    | arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), arrays.array_shapes(min_side=0))
)
_KEYS = st.text("ab") | st.integers() | st.tuples(st.integers()) | st.sampled_from(["__array__", "__state__", None])


@given(st.recursive(_LEAVES, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(_KEYS, x), max_leaves=8))
def test_a_checkpoint_returns_what_it_was_given(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "round-trip.npz"
    with path.open("wb") as file:
        archive.write(file, {"value": codec.encode(value)})
    with np.printoptions(floatmode="unique"):
        assert repr(codec.decode(archive.read(path)["value"])) == repr(value)


def run_of(content):
    return content["run"]["__state__"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content["settings"].update(format=checkpoint.FORMAT + 1), "newer release"),
        (lambda content: run_of(content).__setitem__(1, 99), "newer release"),
        (lambda content: run_of(content).__setitem__(0, "os.system"), "newer release"),
        (lambda content: run_of(content)[2].pop("state"), "damaged"),
        (lambda content: content.update(run=[]), "damaged"),
        (lambda content: content["settings"].pop("seed"), "damaged"),
    ],
)
def test_a_checkpoint_that_cannot_be_read_is_refused_and_left_untouched(change, message, tmp_path):
    solve(sphere, box(3), max_evals=100, output=tmp_path)
    change(content := archive.read(tmp_path / folder.CHECKPOINT))
    with (tmp_path / folder.CHECKPOINT).open("wb") as file:
        archive.write(file, content)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ccray.InputError, match=message):
        solve(sphere, box(3), output=tmp_path, resume=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert ccray.load(tmp_path).nfev == 100


def test_newer_result_files_are_refused_and_older_ones_open(tmp_path, monkeypatch):
    solve(sphere, box(3), max_evals=100, output=tmp_path)
    with monkeypatch.context() as later:
        later.setattr(folder, "FORMAT", folder.FORMAT + 1)
        assert ccray.load(tmp_path).nfev == 100
        assert solve(sphere, box(3), max_evals=200, output=tmp_path, resume=True).nfev == 200
    for read in (ccray.load, lambda path: solve(sphere, box(3), output=path, resume=True)):
        with pytest.raises(ccray.InputError, match="Upgrade ccray"):
            read(tmp_path)


def test_a_new_field_with_its_default_leaves_a_run_the_same(tmp_path):
    later = dataclasses.make_dataclass("DE", [("jitter", float, 0.0)], bases=(ccray.DE,), frozen=True)
    options = {"fun": sphere, "bounds": box(3), "method": "mos", "output": tmp_path, "resume": True}
    solve(**options, subsolver=ccray.MOS([ccray.DE()]), max_evals=300)
    with pytest.raises(ccray.InputError, match="a different one"):
        solve(**options, subsolver=ccray.MOS([later(jitter=0.1)]))
    assert solve(**options, subsolver=ccray.MOS([later()]), max_evals=600).nfev == 600


if __name__ == "__main__":
    known = json.loads(LAYOUTS.read_text()) if LAYOUTS.exists() else {}
    LAYOUTS.write_text(json.dumps(layouts() | known, indent=1, sort_keys=True) + "\n")
