"""The Ray that ccray starts itself, seen from outside the process."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import assert_same_run, descendants, is_alive, solve, wait_for

import ccray

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

SCRIPT = """
import json, os, sys, time
import ccray

def model(x):  # no main guard, on purpose
    with open("calls", "a") as file:
        file.write(f"{os.environ['HOME']} {float(x @ x)!r}\\n")
    time.sleep(0.0005)
    return float(x @ x)

result = ccray.minimize(model, [(-1, 2)] * 40, method="decc", max_evals=30_000, seed=1, workers=2, output="run")
print(json.dumps([result.status, result.fun, result.nfev]))
"""


def listening_addresses(pids):
    inodes = set()
    for descriptor in (d for pid in pids for d in Path(f"/proc/{pid}/fd").glob("*")):
        try:
            inodes.update(re.findall(r"socket:\[(\d+)", os.readlink(descriptor)))
        except OSError:
            continue
    rows = [line.split() for name in ("tcp", "tcp6") for line in Path("/proc/net", name).read_text().splitlines()[1:]]
    return {row[1].split(":")[0] for row in rows if row[3] == "0A" and row[9] in inodes}


@pytest.fixture
def started(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    process = subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    try:
        wait_for(lambda: (tmp_path / "calls").exists() and (tmp_path / "calls").stat().st_size > 100_000)
        yield process, descendants(process.pid)
    finally:
        process.kill()
        process.wait()


def test_it_stays_on_loopback_and_ctrl_c_leaves_nothing_behind(started, tmp_path):
    process, children = started
    addresses = listening_addresses([process.pid, *children])
    assert addresses and addresses <= {
        "0100007F",
        "0000000000000000FFFF00000100007F",
        "00000000000000000000000001000000",
    }
    head = next(pid for pid in children if b"gcs_server" in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")[0])
    environment = dict(entry.partition("=")[::2] for entry in Path(f"/proc/{head}/environ").read_text().split("\0"))
    assert environment["HOME"] != os.environ["HOME"]
    assert Path(environment["HOME"], "ray_bootstrap_config.yaml").exists()  # which stops the metadata queries

    process.send_signal(signal.SIGINT)
    status, fun, nfev = json.loads(process.communicate(timeout=60)[0].splitlines()[-1])
    homes, values = zip(*(line.rsplit(" ", 1) for line in (tmp_path / "calls").read_text().splitlines()), strict=True)
    assert set(homes) == {os.environ["HOME"]}
    assert (status, fun, nfev) == (6, min(map(float, values)), len(values))
    wait_for(lambda: not any(map(is_alive, children)), 10)

    options = {"method": "decc", "max_evals": 30_000}
    resumed = solve(lambda x: float(x @ x), [(-1, 2)] * 40, output=tmp_path / "run", resume=True, **options)
    assert_same_run(solve(lambda x: float(x @ x), [(-1, 2)] * 40, **options), resumed)


def test_a_killed_driver_takes_its_ray_along(started, tmp_path):
    process, children = started
    # Ray's two agents spend a minute trying to report the death before they exit.
    agents = [pid for pid in children if b"Agent" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    assert len(agents) <= 2
    process.kill()
    wait_for(lambda: not any(is_alive(pid) for pid in children if pid not in agents), 30)
    for pid in filter(is_alive, agents):
        os.kill(pid, signal.SIGKILL)
    assert not ccray.load(tmp_path / "run").success


def test_only_a_compiled_model_moves_to_ray_and_nothing_is_left_behind(tmp_path):
    script = """
import os, sys, numba, numpy as np, ccray
made = []  # other processes share the temporary folders, so only this one's own entries count
sys.addaudithook(lambda event, given: made.append(given[0]) if event.startswith("tempfile.mk") else None)
ccray.minimize(lambda x: float(x @ x), [(-1, 2)] * 100, max_evals=20_000)
assert "ray" not in sys.modules

@numba.njit
def slow(x):
    return x @ x + 1e-30 * np.sin(np.arange(20_000.0)).sum()

def moved(result):
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()

result = ccray.minimize(slow, [(-1, 2)] * 10, max_evals=1e6, callback=lambda r: moved(r) or r.nit > 30)
has_cores = len(os.sched_getaffinity(0)) > 1
assert (result.nit <= 30) == has_cores
assert any(os.path.basename(path).startswith("ccray-") for path in made) == has_cores
print(*made, sep="\\n")
"""
    home, scratch = tmp_path / "home", tmp_path / ("long" * 20)
    for folder in (home, scratch):
        folder.mkdir()
    environment = os.environ | {"HOME": str(home), "TMPDIR": str(scratch)}
    made = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=200, env=environment)
    assert not [*home.iterdir(), *scratch.iterdir(), *filter(os.path.exists, made.splitlines())]


def test_it_keeps_to_its_cores_and_refuses_what_it_cannot_have():
    script = """
import os, ccray, ray
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
try:
    ccray.minimize(sum, [(0, 1)], workers=-1, resources_per_worker={"CPU": 2})
except ccray.InputError as error:
    print(error)
"""
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100).stdout
    assert "the most that a node has is {'CPU': 1.0}" in text
