"""The log of evaluations, and guarantee 5: what has finished is never paid for again."""

import logging
import signal
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from helpers import ROOT, Logged, Recorder, assert_same_run, box, rosenbrock, solve, sphere, wait_for

import ccray

PROGRAM = """
import sys
from helpers import Logged, box, rosenbrock, solve
solve(Logged(rosenbrock, sys.argv[1], 0.01), box(30), max_evals=300, method=sys.argv[3], output=sys.argv[2])
"""


def points_of(result):
    return np.array(result.evaluations["x"].to_pylist())


@pytest.mark.parametrize("method", ["auto", "decc-rag"])
def test_every_call_is_in_the_log_with_its_point_and_value(tmp_path, method):
    model = Recorder(rosenbrock)
    result = solve(model, box(40), method=method, output=tmp_path)
    for table in (result.evaluations, ccray.load(tmp_path).evaluations):
        assert sorted(table["fun"].to_pylist()) == sorted(model.values)
        assert min(table["seconds"].to_pylist()) > 0 and all(table["solver"].to_pylist())
    assert [rosenbrock(x) for x in points_of(result)] == result.evaluations["fun"].to_pylist()
    assert pa.ipc.open_stream(tmp_path / "evaluations.arrows").read_pandas().shape[0] >= len(model.values)
    assert result.convergence["fun"].to_pylist()[-1] == result.fun and len(result.convergence) > result.nit


def test_the_log_holds_all_outputs_seeds_and_failures(tmp_path):
    def model(x, seed):
        if x[0] > 0.31:
            raise ValueError("no mesh")
        return sphere(x) + 1e-3 * np.random.default_rng(seed).random(), {"top": x[1] - 0.2}, {}

    problem = ccray.Problem.from_model(model, box(3), seeded=True)
    result = solve(problem, output=tmp_path, on_error="skip", max_evals=600)
    rows = result.evaluations.to_pylist()
    assert len(rows) == result.nfev and sum(row["failure"] is not None for row in rows) == result.nfail > 0
    for row in rows:
        if row["x"][0] > 0.31:
            assert "no mesh" in row["failure"]
        else:
            value, limits, _ = model(np.array(row["x"]), row["seed"])
            assert (row["fun"], row["constraints"]) == (value, [limits["top"]])


def test_probes_of_single_variables_take_little_room(tmp_path):
    result = solve(sphere, box(2000), method="l-bfgs", max_evals=4000, output=tmp_path)
    assert (tmp_path / "evaluations.arrows").stat().st_size < 0.05 * 8 * 2000 * result.nfev


@pytest.mark.parametrize(("method", "how"), [("auto", signal.SIGKILL), ("auto", signal.SIGINT), ("de", signal.SIGKILL)])
def test_only_the_evaluation_in_progress_is_paid_again(tmp_path, method, how):
    calls, folder = tmp_path / "calls", tmp_path / "run"
    calls.touch()
    with subprocess.Popen([sys.executable, "-c", PROGRAM, calls, folder, method], cwd=ROOT / "tests") as process:
        wait_for(lambda: calls.read_text().count("\n") >= 170)
        process.send_signal(how)
    model = Logged(rosenbrock, calls)
    resumed = solve(model, box(30), max_evals=300, method=method, output=folder, resume=True)
    whole = solve(straight := Recorder(rosenbrock), box(30), max_evals=300, method=method)
    assert_same_run(resumed, whole)
    assert len(model.calls()) <= len(straight.values) + 2  # one was cut short, and one checks the changed model


def test_a_torn_last_record_is_dropped_and_the_run_goes_on(tmp_path):
    solve(rosenbrock, box(10), max_evals=500, output=tmp_path)
    with open(tmp_path / "evaluations.arrows", "r+b") as file:
        whole = file.read()
        file.write(whole[len(whole) // 2 :][:100])
    result = solve(rosenbrock, box(10), max_evals=800, output=tmp_path, resume=True)
    assert [rosenbrock(x) for x in points_of(result)] == result.evaluations["fun"].to_pylist()
    assert len(result.evaluations) == 800


def test_past_its_size_the_log_says_so_and_the_run_goes_on(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CCRAY_LOG_GB", "1e-4")
    with caplog.at_level(logging.WARNING, "ccray"):
        result = solve(rosenbrock, box(50), method="de", output=tmp_path)
    assert result.nfev == 3000 > len(result.evaluations) and "CCRAY_LOG_GB" in caplog.text and "log" in result.message


def test_the_log_is_kept_for_python_models_unless_declined(tmp_path):
    built_in = ccray.problems.get("cec2015:f1", 10)
    assert solve(sphere, box(3), output=tmp_path / "a", log=False).evaluations is None
    assert solve(built_in, max_evals=200, output=tmp_path / "b").evaluations is None
    assert len(solve(built_in, max_evals=200, output=tmp_path / "c", log=True).evaluations) == 200
    with pytest.raises(ccray.InputError, match="output="):
        solve(sphere, box(3), log=True)


def test_a_run_folder_is_current_inside_a_long_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("CCRAY_CHECKPOINT_SECONDS", "0")
    slow, shown = Logged(rosenbrock, tmp_path / "calls", 0.01), []

    def model(x):
        if slow.path.exists() and len(slow.calls()) == 250:
            shown.append(ccray.load(tmp_path / "run").nfev)
        return slow(x)

    solve(model, box(500), method="l-bfgs", max_evals=260, output=tmp_path / "run")
    assert 100 < shown[0] <= 250
