"""Ask and tell, and searches that are planned for many workers."""

import gc
import json
import random
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pytest
from helpers import PRESETS, Recorder, assert_same_run, box, command, rosenbrock, solve, sphere, stop_after
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import ccray
from ccray._evaluation.layout import Layout
from ccray._evaluation.setup import Setup
from ccray._model.problem import definition_of


def blocks(x):
    return sum(map(rosenbrock, x.reshape(-1, 4)))


def limited(x):
    return blocks(x), [x[0] + x[1] - 0.5, x @ x - 4], [x[2] - x[3] ** 2]


def finish(optimizer, model, rng):
    out = []
    while not optimizer.done:
        out += optimizer.ask(rng.randint(1, 80))
        rng.shuffle(out)
        for _ in range(rng.randint(1, len(out))):
            trial = out.pop()
            optimizer.tell(rng.choice([trial, trial.id]), model(trial.x))
    assert not out and not optimizer.ask(5)
    return optimizer.result


@pytest.mark.parametrize("parallelism", [None, 40])
@pytest.mark.parametrize("method", PRESETS)
def test_it_gives_the_bits_of_minimize(method, parallelism):
    options = {"method": method, "max_evals": 1500, "seed": 1, "parallelism": parallelism}
    result = finish(ccray.Optimizer(box(12), **options), blocks, random.Random(0))
    assert_same_run(solve(blocks, box(12), **options), result)
    assert result.parallelism == (parallelism or 4) and result.success and result.nfev == 1500


@pytest.mark.parametrize("parallelism", [None, 16])
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_constraints_give_the_bits_of_minimize(parallelism, keep_feasible):
    linear = LinearConstraint(np.arange(8) / 7, -np.inf, 0.4, keep_feasible=keep_feasible)
    options = {"max_evals": 2500, "seed": 1, "parallelism": parallelism, "constraints": linear}
    result = finish(ccray.Optimizer(box(8), n_ineq=2, n_eq=1, **options), limited, random.Random(0))
    assert_same_run(solve(ccray.Problem.from_model(limited, box(8)), **options), result)
    assert result.success


def test_named_variables_failures_and_a_target():
    def model(p):
        return np.nan if p["n"] == 7 else (p["n"] - 3) ** 2 + np.log(p["rate"] / 1e-3) ** 2 + len(p["kind"])

    bounds = {"n": ccray.Integer(0, 9), "rate": ccray.Real(1e-6, 1, log=True), "kind": ccray.Choice(["oak", "steel"])}
    options = {"max_evals": 3000, "seed": 1, "parallelism": 16, "target": 3 + 1e-9}
    result = finish(ccray.Optimizer(bounds, **options), model, random.Random(0))
    assert_same_run(solve(model, bounds, **options), result)
    assert result.status == 1 and result.params["kind"] == "oak"


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["auto", "decc-rag"]), st.sampled_from([None, 24]))
def test_any_order_with_resumes_between_gives_one_result(order, method, parallelism):
    rng, model, out = random.Random(order), Recorder(blocks), {}
    options = {"method": method, "max_evals": 1200, "seed": 3, "parallelism": parallelism}
    with tempfile.TemporaryDirectory() as folder:
        optimizer = ccray.Optimizer(box(12), output=folder, **options)
        while not optimizer.done:
            out |= {trial.id: trial.x for trial in optimizer.ask(rng.randint(1, 60))}
            if rng.random() < 0.06:
                optimizer = ccray.Optimizer(box(12), output=folder, resume=True, method=method)
                assert optimizer.result.nfev == len(model.values)
                assert not model.values or optimizer.result.fun == min(model.values)
                if rng.random() < 0.5:
                    again = optimizer.ask(len(out))
                    assert {t.id: t.x.tobytes() for t in again} == {k: x.tobytes() for k, x in out.items()}
            for number in rng.sample(sorted(out), rng.randint(1, len(out))):
                optimizer.tell(number, model(out.pop(number)))
        assert_same_run(solve(blocks, box(12), **options), ccray.load(folder))
    assert len(model.values) == 1200


def test_nothing_told_is_lost_when_the_process_is_killed(tmp_path):
    script = """
import os, ccray
optimizer = ccray.Optimizer([(-1, 1)] * 5, max_evals=400, seed=1, output="run")
for _ in range(37):
    [trial] = optimizer.ask()
    optimizer.tell(trial, float(((trial.x - 0.3) ** 2).sum()))
print(optimizer.ask()[0].id, flush=True)
os._exit(0)
"""
    number = int(subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True).stdout)
    with (tmp_path / "run/evaluations.arrows").open("a") as file:
        file.write('{"id": 9')
    optimizer = ccray.Optimizer(box(5), output=tmp_path / "run", resume=True)
    trials = optimizer.ask(50)
    assert optimizer.result.nfev == 37 and number in [trial.id for trial in trials]
    for trial in trials:
        optimizer.tell(trial, sphere(trial.x))
    assert_same_run(solve(sphere, box(5), max_evals=400), finish(optimizer, sphere, random.Random(0)))
    more = ccray.Optimizer(box(5), max_evals=450, output=tmp_path / "run", resume=True)
    assert finish(more, sphere, random.Random(0)).nfev == 450


def test_a_wrong_tell_changes_nothing():
    optimizer = ccray.Optimizer(box(8), n_ineq=2, n_eq=1, max_evals=300, seed=1)
    assert optimizer.ask(0) == []
    [trial] = optimizer.ask(9)
    assert optimizer.ask(9) == []
    for number, value, text in [
        (trial.id + 99, limited(trial.x), "never asked for"),
        ("0", limited(trial.x), "or its id"),
        (trial, 1.0, "2 values in g"),
        (trial, (1.0, [0.0], [0.0]), "2 numbers"),
        (trial, ("one", [0.0, 0.0], [0.0]), "one real number"),
    ]:
        with pytest.raises(ccray.InputError, match=text):
            optimizer.tell(number, value)
    optimizer.tell(trial, limited(trial.x))
    with pytest.raises(ccray.InputError, match="told already"):
        optimizer.tell(trial, np.nan)
    result = finish(optimizer, limited, random.Random(0))
    assert_same_run(solve(ccray.Problem.from_model(limited, box(8)), max_evals=300), result)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"parallelism": 0}, "parallelism"),
        ({"n_eq": -1}, "n_eq"),
        ({"constraints": {"type": "eq", "fun": sum}}, "n_ineq"),
    ],
)
def test_bad_arguments_are_refused(options, text):
    with pytest.raises(ccray.InputError, match=text):
        ccray.Optimizer(box(2), **options)


def test_a_dropped_optimizer_leaves_no_thread():
    gc.collect()
    before = set(threading.enumerate())
    optimizer = ccray.Optimizer(box(40), method="decc", seed=1)
    while len(trials := optimizer.ask(500)) < 100:
        for trial in trials:
            optimizer.tell(trial, sphere(trial.x))
    assert set(threading.enumerate()) - before
    del optimizer
    assert not set(threading.enumerate()) - before


def batches_to_reach(model, dim, target, parallelism, **options):
    optimizer, batches = ccray.Optimizer(box(dim), seed=1, parallelism=parallelism, target=target, **options), 0
    while not optimizer.done:
        batches += 1
        for trial in optimizer.ask(64):
            optimizer.tell(trial, model(trial.x))
    assert optimizer.result.status == 1
    return batches


def test_a_wide_search_needs_far_fewer_batches():
    def valleys(x):
        return sum(map(rosenbrock, x.reshape(4, -1)))

    assert batches_to_reach(valleys, 40, 1e-8, 64) < 0.7 * batches_to_reach(valleys, 40, 1e-8, None)


def test_a_turn_among_many_holds_points_only_for_its_share_of_the_workers():
    problem = definition_of(ccray.Problem(sphere, box(10_000)))
    layout = Layout(problem, Setup(problem).rows([]), source=object(), parallelism=1024)
    alone, among_many = layout.staged_rows(1024), layout.staged_rows(8)
    assert alone >= 1024 and 8 <= among_many <= alone / 10


@pytest.mark.parametrize("rounds", [6, 15])
def test_a_wide_run_resumes_to_the_same_bits(rounds, tmp_path):
    options = {"max_evals": 20_000, "parallelism": 32}
    assert solve(blocks, box(24), output=tmp_path, callback=stop_after(rounds), **options).status == 5
    assert_same_run(
        solve(blocks, box(24), **options), solve(blocks, box(24), output=tmp_path, resume=True, max_evals=None)
    )


def test_ask_and_tell_from_the_command_line(tmp_path):
    (tmp_path / "bounds.csv").write_text("name,low,high\n@depth,-1,1\nwidth,-1,1\n")
    first = command("ask", "run", "--bounds", "bounds.csv", "--n-ineq", 1, "--seed", 1, "--max-evals", 50, cwd=tmp_path)
    assert first.stdout.splitlines() == ["id,'@depth,width", "0,0.0,0.0"]
    assert json.loads(command("ask", "run", "--json", cwd=tmp_path).stdout)["trials"] == [
        {"id": 0, "x": {"@depth": 0, "width": 0}}
    ]
    (tmp_path / "told.csv").write_text("id;g0;f\n0;-1;2,5\n77;-1;3\n")
    refused = command("tell", "run", "told.csv", cwd=tmp_path)
    assert refused.returncode == 2 and "77" in refused.stderr and ccray.load(tmp_path / "run").nfev == 0
    told = command("tell", "run", "-", "--json", input="id;g0;f\n0;-1;2,5\n", cwd=tmp_path)
    assert json.loads(told.stdout)["fun"] == 2.5
    number = int(command("ask", "run", "--new", cwd=tmp_path).stdout.splitlines()[1].split(",")[0])
    assert not command("tell", "run", "-", input=json.dumps([{"id": number, "f": None}]), cwd=tmp_path).returncode
    assert (ccray.load(tmp_path / "run").nfev, ccray.load(tmp_path / "run").nfail) == (2, 1)
