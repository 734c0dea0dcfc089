"""Nothing hangs, limits hold during algebra, and a full disk loses nothing."""

import contextlib
import json
import resource
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import box, descendants, fresh_command, is_alive, solve, sphere, wait_for
from scipy.optimize import LinearConstraint

import ccray
from ccray._tools import trials


@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(3), -np.inf, 100)])
def test_a_given_gradient_ends_at_every_budget(constraints):
    for budget in range(280, 320):
        options = {"jac": lambda x: 2 * (x - 1), "constraints": constraints, "max_evals": budget}
        result = solve(lambda x: np.sum((x - 1) ** 2), [(-3, 4)] * 3, **options)
        assert result.nfev + result.njev == budget


@pytest.mark.parametrize("question", ["open", "left"])
def test_no_subsolver_can_loop_without_evaluating(question):
    @dataclass(frozen=True)
    class Idling(ccray.subsolvers.Subsolver):
        def start(self, gate, rng):
            return {}

        def evolve(self, state, gate):
            gate.evaluate(gate.x)
            while getattr(gate, question):
                gate.evaluate(np.zeros((0, gate.x.size)))

    assert solve(sphere, box(2), method="de", subsolver=Idling(), max_evals=30).nfev == 30


def test_a_tall_fit_needs_little_memory():
    script = """
import resource, numpy as np, ccray
t = np.linspace(-1, 1, 30_000)
data = np.cos(3 * t)
ccray.least_squares(lambda x: np.polyval(x + 0.1 * x**3, t) - data, [(-5, 5)] * 8, max_evals=200, seed=1, workers=1)
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 1_000_000
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)


LONG_ALGEBRA = """
import numpy as np, ccray, scipy.optimize
rng = np.random.default_rng(0)
limits = scipy.optimize.LinearConstraint(rng.normal(size=(4000, 3000)), -np.inf, 1)
ccray.minimize(lambda x: x @ x, [(-1, 1)] * 3, max_evals=50, workers=1)
print(flush=True)
options = dict(jac=lambda x: 2 * (x - 1), constraints=limits, workers=1, max_time={})
print(ccray.minimize(lambda x: np.sum((x - 1) ** 2), [(-2, 2)] * 3000, **options).status)
"""


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_time_limit_and_ctrl_c_end_a_quadratic_programme(interrupted):
    script = LONG_ALGEBRA.format(None if interrupted else 8)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as run:
        run.stdout.readline()
        if interrupted:
            wait_for(lambda: descendants(run.pid))
            children = descendants(run.pid)
            time.sleep(3)
            run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=20)[0] == ("6\n" if interrupted else "2\n")  # the programme takes minutes
    assert not (interrupted and any(map(is_alive, children)))


@contextlib.contextmanager
def room_for(size):
    """No file may grow past so many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def many_open_trials(folder):
    options = {"subsolver": ccray.DE(population=200), "method": "de", "seed": 1, "noise": 0, "n_ineq": 100}
    with ccray.Optimizer(box(2), output=folder, **options) as optimizer:
        while len(asked := optimizer.ask(200)) < 100:
            for trial in asked:
                optimizer.tell(trial, (9.0, np.zeros(100), []))
        return [
            {"id": trial.id, "f": 1 / (1 + trial.id), "g": [-1 / 3] * 100} for trial in asked
        ], optimizer.result.nfev


def test_tell_takes_all_of_a_file_or_none_on_a_full_disk(tmp_path):
    rows, before = many_open_trials(run := tmp_path / "run")
    (tmp_path / "told").write_text(json.dumps(rows))
    with room_for(200_000), pytest.raises(ccray.InputError, match="Nothing has changed"):
        trials.tell(run, tmp_path / "told")
    assert ccray.load(run).nfev == before
    assert trials.tell(run, tmp_path / "told").nfev == before + len(rows)


@pytest.mark.parametrize("damage", ["deleted", "halved"])
def test_a_damaged_log_of_trials_loses_nothing_that_was_saved_and_says_so(damage, tmp_path, caplog):
    rows, before = many_open_trials(run := tmp_path / "run")
    (tmp_path / "told").write_text(json.dumps(rows[:50]))
    trials.tell(run, tmp_path / "told")
    text = (log := run / "evaluations.arrows").read_bytes()
    log.unlink() if damage == "deleted" else log.write_bytes(text[: len(text) // 2])
    (tmp_path / "told").write_text(json.dumps(rows[50:]))
    assert trials.tell(run, tmp_path / "told").nfev == before + len(rows) and "missing or cut short" in caplog.text


def test_an_answer_that_cannot_be_saved_is_printed_and_the_command_fails(tmp_path):
    (tmp_path / "model.py").write_text("""
import resource, ccray

def model(x):
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
    return float((x[0] - 0.25) ** 2)

problem = ccray.Problem(model, [(0, 1)])
""")
    done = fresh_command("run", "model.py:problem", "--max-evals", 200, "-o", "run", cwd=tmp_path)
    assert done.returncode == 1 and "NOT SAVED" in done.stdout
    assert float(done.stdout.split()[-1]) == pytest.approx(0.25)
