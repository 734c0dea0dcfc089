import json
import os
import random
import signal
import subprocess
import sys
import time

import numba
import numpy as np
import pytest
from helpers import (
    PRESETS,
    ROOT,
    Recorder,
    assert_same_run,
    box,
    command,
    rosenbrock,
    solve,
    sphere,
    stop_after,
    wait_for,
)

import ccray
from ccray._storage.folder import RunFolder

LIMIT = {"type": "ineq", "fun": lambda x: 0.5 - x[0] - x[1]}


def test_every_preset_survives_being_killed_at_random_moments(tmp_path):
    """One server forks a driver for each attempt, which spares each the time to load its kernels."""
    script = """
import os, random, signal, sys, time
from helpers import *
from test_resume import LIMIT
random.seed(1)
def slow(x):
    time.sleep(5e-5)
    return rosenbrock(x)
for method in PRESETS:
    options = dict(method=method, constraints=LIMIT, max_evals=4000)
    solve(rosenbrock, box(12), output=method + "-unbroken", **options)
    kills = 0
    for _ in range(4):
        if not (child := os.fork()):
            solve(slow, box(12), output=method, resume=True, **options)
            os._exit(0)
        time.sleep(random.uniform(0.02, 0.3))
        os.kill(child, random.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
        kills += os.WIFSIGNALED(os.waitpid(child, 0)[1])
    assert kills, method
"""
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), "CCRAY_CHECKPOINT_SECONDS": "0"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True, timeout=400)
    for method in PRESETS:
        options = {"method": method, "constraints": LIMIT, "max_evals": 4000}
        resumed = solve(rosenbrock, box(12), output=tmp_path / method, resume=True, **options)
        assert_same_run(ccray.load(tmp_path / f"{method}-unbroken"), resumed)
        assert_same_run(ccray.load(tmp_path / method), resumed)


@pytest.mark.parametrize("method", PRESETS)
def test_after_an_interrupt_no_point_is_evaluated_twice(method, tmp_path):
    moments = set(random.Random(1).sample(range(2, 2900), 4)) | {3}
    recorder, calls = Recorder(rosenbrock), iter(range(10**6))

    def interrupted(x):
        if next(calls) in moments:
            raise KeyboardInterrupt
        return recorder(x)

    for _ in moments:
        stopped = solve(interrupted, box(12), method=method, output=tmp_path, resume=True)
        assert not stopped.success and "interrupted" in stopped.message
        assert (stopped.nfev, stopped.fun) == (len(recorder.values), min(recorder.values))
    assert_same_run(
        solve(rosenbrock, box(12), method=method),
        solve(interrupted, box(12), method=method, output=tmp_path, resume=True),
    )
    assert len(recorder.values) == 3000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_compiled_loop_stops_the_command_and_it_resumes(number, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import numba, numpy as np, ccray\n"
        "@numba.njit\ndef f(x):\n    return sum([np.sin(x[0] + k) for k in range(500_000)]) + x @ x\n"
        "problem = ccray.Problem(f, [(-1, 1)] * 1000)\n"
    )
    line = [sys.executable, "-m", "ccray", "run", "slow.py:problem", "--method", "decc", "--workers", "1", "-o", "run"]
    process = subprocess.Popen(line, cwd=tmp_path, env={**os.environ, "CCRAY_CHECKPOINT_SECONDS": "0"})
    try:
        wait_for(
            lambda: (
                (tmp_path / "run/result.json").exists()
                and json.loads((tmp_path / "run/result.json").read_text())["nit"] == 2  # the start, and its error
            )
        )
        time.sleep(1)
        process.send_signal(number)
        assert process.wait(60) == 128 + number
    finally:
        process.kill()
    stopped = ccray.load(tmp_path / "run")
    assert "interrupted" in stopped.message and stopped.nit == 2  # well inside a round of 2000 evaluations
    resumed = command("resume", tmp_path / "run", "--max-evals", stopped.nfev + 20, "--workers", 1, "--json")
    assert json.loads(resumed.stdout)["nfev"] == stopped.nfev + 20
    assert json.loads(resumed.stdout)["fun"] <= stopped.fun


@pytest.mark.parametrize("method", ["auto", "decc-rag", "cma-es", "echt-de"])
def test_a_larger_budget_goes_on(method, tmp_path):
    first = solve(rosenbrock, box(20, 2), method=method, max_evals=1234, output=tmp_path, seed=None)
    more = solve(rosenbrock, box(20, 2), method=method, max_evals=9000, output=tmp_path, seed=None, resume=True)
    assert more.nfev == 9000 and more.fun < first.fun and more.seed == first.seed
    assert more.history.slice(0, first.nit).equals(first.history)


def test_a_model_that_raised_can_be_mended_and_resumed(tmp_path):
    def fragile(x):
        assert sphere(x) > 0.05
        return sphere(x)

    with pytest.raises(AssertionError):
        solve(fragile, box(5), method="de", output=tmp_path)
    assert np.isfinite(ccray.load(tmp_path).fun)
    assert_same_run(
        solve(sphere, box(5), method="de"), solve(sphere, box(5), method="de", output=tmp_path, resume=True)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resume": False}, "already holds a run"),
        ({"fun": sphere}, "different problem"),
        ({"fun": numba.njit(lambda x: x[0])}, "different problem"),
        ({"bounds": box(5, 2)}, "bounds or constraints differ"),
        ({"bounds": box(6)}, "its dim is 5"),
        ({"constraints": LIMIT}, "bounds or constraints differ"),
        ({"method": "de"}, "its method is 'auto'"),
        ({"seed": 2}, "its seed is 1"),
        ({"max_evals": 3}, "total budget"),
    ],
)
def test_a_different_run_is_refused_and_nothing_is_lost(change, message, tmp_path):
    solve(rosenbrock, box(5), output=tmp_path, callback=stop_after(4))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ccray.InputError, match=message):
        solve(**{"fun": rosenbrock, "bounds": box(5), "output": tmp_path, "resume": True, **change})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_other_data_behind_the_same_code_is_noticed(tmp_path):
    def centred_on(centre):
        return lambda x: float(((x - centre["x"]) ** 2).sum())

    solve(centred_on({"x": np.zeros(3)}), box(3), output=tmp_path, callback=stop_after(2))
    with pytest.raises(ccray.InputError, match="different problem"):
        solve(centred_on({"x": np.ones(3)}), box(3), output=tmp_path, resume=True)


@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_a_damaged_checkpoint_is_refused(damage, tmp_path):
    solve(rosenbrock, box(50), method="decc", output=tmp_path, callback=stop_after(2))
    path = tmp_path / "checkpoint.npz"
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    path.unlink() if damage == "delete" else path.write_bytes(content[: 500 if damage == "cut" else None])
    with pytest.raises(ccray.InputError, match="damaged or missing"):
        solve(rosenbrock, box(50), method="decc", output=tmp_path, resume=True)
    assert ccray.load(tmp_path).nit == 2


def test_a_second_process_on_the_folder_is_refused(tmp_path):
    folder = RunFolder(tmp_path)
    second = command("run", "cec2010:f1", "--output", tmp_path, "--resume")
    folder.close()
    assert second.returncode == 2 and "Another process" in second.stderr


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    import resource

    solve(rosenbrock, box(50), method="decc", output=tmp_path, callback=stop_after(1))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        full = lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, limits[1]))  # noqa: E731
        unsaved = solve(rosenbrock, box(50), method="decc", output=tmp_path, resume=True, callback=full)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "Cannot save" in unsaved.message and ccray.load(tmp_path).nit == 1
    assert not list(tmp_path.glob(".*.tmp"))
    assert_same_run(unsaved, solve(rosenbrock, box(50), method="decc", output=tmp_path, resume=True))


def test_the_folder_holds_strict_json_and_no_pickles(tmp_path):
    result = solve(lambda x: np.nan, box(2), output=tmp_path, max_evals=30)
    for name in ("settings.json", "result.json"):
        assert json.loads((tmp_path / name).read_text(), parse_constant=pytest.fail)["format"] == 1
    assert all(array.dtype == np.uint8 for array in np.load(tmp_path / "checkpoint.npz", allow_pickle=False).values())
    assert np.isnan(ccray.load(tmp_path).fun) and ccray.load(tmp_path).keys() == result.keys()


def test_an_x0_that_comes_with_a_resume_is_evaluated_once(tmp_path):
    def needle(x):
        return -1.0 if (x == 0.77).all() else sphere(x)

    options = {"fun": (recorder := Recorder(needle)), "bounds": box(6), "output": tmp_path, "resume": True}
    solve(**options, max_evals=500)
    with pytest.raises(ccray.InputError, match="x0 is new"):
        solve(**options, max_evals=500, x0=np.full(6, 0.77))
    for x0, budget in ((0.9, 600), (0.9, 700), (0.77, 701)):
        result = solve(**options, max_evals=budget, x0=np.full(6, x0))
    assert (result.fun, result.nfev) == (-1, 701) and sum((x == 0.9).all() for x in recorder.points) == 1


def test_the_same_x0_again_changes_no_bit(tmp_path):
    options = {"fun": rosenbrock, "bounds": box(6), "x0": np.full(6, -0.5)}
    solve(**options, output=tmp_path, callback=stop_after(4))
    assert_same_run(solve(**options), solve(**options, output=tmp_path, resume=True))


def test_a_users_state_comes_back_as_it_was(tmp_path):
    class Keyed(ccray.subsolvers.Subsolver):
        def start(self, gate, rng):
            return {"steps": {0: np.float32(0.3), (1, "a"): (np.zeros(1),)}, "__tuple__": 1}

        def evolve(self, state, gate):
            assert type(state["steps"][0]) is np.float32
            while gate.open:
                state["steps"][1, "a"][0][0] += 1
                gate.evaluate(gate.leader()[0] + state["steps"][0] * np.sin(state["steps"][1, "a"][0] * gate.x))

    options = {"fun": sphere, "bounds": box(4), "method": "de", "subsolver": Keyed()}
    solve(**options, output=tmp_path, callback=stop_after(4))
    assert_same_run(solve(**options), solve(**options, output=tmp_path, resume=True))
