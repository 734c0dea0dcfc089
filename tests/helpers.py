import atexit
import collections
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import ccray

ROOT = Path(__file__).parents[1]
PRESETS = ["auto", "decc", "decc-rag", "decc-viic", "de", "sansde", "mos", "mvmo-sh", "cma-es", "echt-de"]


def box(dim, half_width=1.0):
    return [(-half_width, half_width)] * dim


def sphere(x):
    return float(((x - 0.3) ** 2).sum())


def rosenbrock(x):
    return float((100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum())


def solve(fun, bounds=None, **options):
    return ccray.minimize(fun, bounds, **{"seed": 1, "workers": 1, "max_evals": 3000, **options})


def spent_by_solver(result):
    spent = collections.Counter()
    for row in result.history.to_pylist():
        for solver, evals in zip(row["solvers"], row["group_evals"], strict=True):
            spent[solver] += evals
    return spent


def stop_after(rounds):
    def callback(result):
        if result.nit >= rounds:
            raise StopIteration

    return callback


def assert_same_run(a, b):
    assert a.x.tobytes() == b.x.tobytes()
    assert np.array_equal(a.fun, b.fun, equal_nan=True)
    assert (a.nfev, a.nit, a.maxcv, a.nfail) == (b.nfev, b.nit, b.maxcv, b.nfail)
    assert repr(a.history.to_pylist()) == repr(b.history.to_pylist())
    assert [group.tolist() for group in a.groups] == [group.tolist() for group in b.groups]


class Recorder:
    """Keeps every point and value."""

    def __init__(self, fun):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(x)
        self.values.append(self.fun(x))
        return self.values[-1]


class Logged:
    """Appends the process id and the value of each call to a file, from any process."""

    def __init__(self, fun, path, delay=0.0):
        self.fun, self.path, self.delay = fun, path, delay

    def __call__(self, x):
        if self.delay:
            time.sleep(self.delay)
        value = self.fun(x)
        with open(self.path, "a") as file:
            file.write(f"{os.getpid()} {float(value)!r}\n")
        return value

    def calls(self):
        return np.loadtxt(self.path, ndmin=2)

    def processes(self):
        return set(self.calls()[:, 0].astype(int))


def fresh_command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "ccray", *map(str, arguments)], capture_output=True, text=True, **options
    )


@functools.cache
def _command_server():
    line, pipe = [sys.executable, ROOT / "tests/command_server.py"], subprocess.PIPE
    server = subprocess.Popen(line, stdin=pipe, stdout=pipe, text=True)
    atexit.register(server.communicate)
    return server


def command(*arguments, cwd=".", input=""):
    """As `fresh_command`, in a process that is forked from one which has ccray loaded."""
    server, arguments = _command_server(), list(map(str, arguments))
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        for path, text in zip(streams, (input, "", ""), strict=True):
            path.write_text(text)
        request = [arguments, os.path.abspath(cwd), dict(os.environ), list(map(str, streams))]
        print(json.dumps(request), file=server.stdin, flush=True)
        code = int(server.stdout.readline())
        return subprocess.CompletedProcess(arguments, code, streams[1].read_text(), streams[2].read_text())


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.01)


def descendants(pid):
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    found = {pid}
    while more := {child for child, parent in parents.items() if parent in found} - found:
        found |= more
    return found - {pid}


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Journeys:
    """Counts how often it has been pickled."""

    def __init__(self, count=0):
        self.count = count

    def __reduce__(self):
        return Journeys, (self.count + 1,)


def slow_case(*values):
    """A case that only `pytest -m slow` runs, since it adds less than it costs."""
    return pytest.param(*values, marks=pytest.mark.slow)
