"""The model's process is left as it was found, and scipy's habits get an answer."""

import decimal
import errno
import json
import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import assert_same_run, box, command, descendants, is_alive, solve, sphere, wait_for
from scipy import optimize
from threadpoolctl import threadpool_info, threadpool_limits

import ccray
from ccray._api.progress import Progress
from ccray._evaluation import workdir
from ccray._tools.variable_files import read_bounds


def python(script, folder, **environment):
    given = {"cwd": folder, "env": os.environ | environment, "capture_output": True, "text": True, "timeout": 200}
    return subprocess.run([sys.executable, "-c", script], **given)


def through_files(x):
    Path("input.txt").write_text(repr(sphere(x)))
    return float(Path("input.txt").read_text()) + float(Path("data/offset.txt").read_text())


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case/data").mkdir(parents=True)
    (tmp_path / "case/data/offset.txt").write_text("2")
    (tmp_path / "outside.txt").write_text("mine")
    (tmp_path / "case/input.txt").symlink_to(tmp_path / "outside.txt")
    (tmp_path / "case/data/loop").symlink_to(tmp_path / "case")
    return tmp_path / "case"


@pytest.mark.parametrize("eval_timeout", [None, 20])
def test_a_workdir_is_copied_and_never_written(case, eval_timeout, tmp_path, monkeypatch):
    here, scratch, copies = os.getcwd(), tmp_path / "scratch", set()
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def has_left_the_folder(_):
        copies.update(scratch.iterdir())
        return os.getcwd() != here

    options = {"workdir": case, "output": case / "run", "eval_timeout": eval_timeout, "max_evals": 100}
    result = solve(through_files, box(3), callback=has_left_the_folder, **options)
    assert result.success and result.fun == pytest.approx(2) and (case / "input.txt").read_text() == "mine"
    assert os.getcwd() == here and copies and not any(scratch.iterdir())


def test_a_huge_or_missing_workdir_is_refused(case):
    with (case / "mesh.bin").open("wb") as file:
        file.truncate(workdir.MOST_BYTES + 1)
    for folder, text in ((case, "500 MB"), (case / "none", "must be a folder")):
        with pytest.raises(ccray.InputError, match=text):
            solve(lambda x: 1 / 0, box(2), workdir=folder)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one CPU leaves nothing to advise")
def test_a_python_model_stays_in_this_process_with_advice(caplog):
    calls = []

    def slow(x):
        calls.append(time.sleep(0.003))
        return sphere(x)

    with caplog.at_level(logging.WARNING, "ccray"):
        result = solve(slow, box(4), workers="auto", max_evals=1e6, callback=lambda r: r.nit > 7)
    assert caplog.text.count("workers=-1 could save") == 1 and "side by side" in caplog.text
    assert len(calls) == result.nfev


def test_a_slow_first_call_brings_no_advice(caplog):
    waits = [0.3]
    with caplog.at_level(logging.WARNING, "ccray"):
        solve(lambda x: time.sleep(waits.pop()) or 9.0 if waits else sphere(x), box(5), workers="auto", max_evals=5000)
    assert "could save" not in caplog.text


def test_a_model_may_use_a_pool_of_its_own():
    def pooled(x):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            pool.apply_async(time.sleep, (100,))
            return sum(pool.map(abs, x))

    assert solve(pooled, box(2), max_evals=15).nfev == 15


def test_a_model_may_change_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    solve(lambda x: os.chdir(tmp_path / "scratch") or sphere(x), box(2), max_evals=50, output="run")
    assert Path.cwd() == tmp_path and ccray.load("run").nfev == 50


@pytest.mark.parametrize(
    "nothing",
    [
        np.ma.masked,
        np.ma.masked_invalid([np.nan]),
        [np.ma.masked],
        decimal.Decimal("NaN"),
        pa.scalar(None, pa.float64()),
    ],
)
def test_no_value_is_a_failure_wherever_it_is_returned(nothing):
    result = solve(
        lambda x: nothing if x[0] < -0.1 else decimal.Decimal(sphere(x) + 1), box(2), x0=[-0.5, 0], max_evals=200
    )
    assert result.fun == pytest.approx(1) and result.nfail
    limit = {"type": "ineq", "fun": lambda x: nothing if x[0] > 0.1 else 1.0}
    assert solve(sphere, box(2), constraints=limit, max_evals=300).x[0] <= 0.1


def test_overlapping_runs_give_the_threads_back():
    first_began, second_began = threading.Event(), threading.Event()

    def first(x):
        first_began.set()
        assert second_began.wait(60)
        return sphere(x)

    with threadpool_limits(2):
        before = [pool["num_threads"] for pool in threadpool_info()]
        thread = threading.Thread(target=solve, args=(first, box(2)), kwargs={"max_evals": 5})
        thread.start()
        assert first_began.wait(60)
        solve(lambda x: second_began.set() or thread.join() or sphere(x), box(2), max_evals=5)
        assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before


def test_a_model_gets_its_workers_threads_in_this_process_too():
    def threads(x):
        return max(pool["num_threads"] for pool in threadpool_info())

    assert [solve(threads, box(1), max_evals=1, resources_per_worker={"CPU": n}).fun for n in (1, 2)] == [1, 2]


@pytest.mark.parametrize("resources", [4, {"gpu": 1}, {"CPU": -1}, {"GPU": 1.5}, {"CPU": 0}])
def test_bad_resources_are_refused(resources):
    with pytest.raises(ccray.InputError, match="resources_per_worker"):
        solve(sphere, box(2), resources_per_worker=resources)


def test_a_bound_method_that_returns_true_stops_the_run():
    class Monitor:
        def look(self, *, intermediate_result):
            return intermediate_result.nit >= 3

    result = solve(sphere, box(3), callback=Monitor().look)
    assert (result.status, result.nit) == (5, 3)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("maxiter", "max_evals"), ("rng", "seed"), ("disp", "progress"), ("vectorized", "batch")]
)
def test_scipys_keywords_get_ours(theirs, ours):
    with pytest.raises(TypeError, match=ours):
        ccray.minimize(sphere, box(2), **{theirs: 1})


def test_basinhopping_may_use_ccray():
    local = {"method": ccray.scipy_method, "bounds": box(2), "options": {"maxfev": 60, "maxiter": 5, "rng": 1}}
    with pytest.warns(optimize.OptimizeWarning, match="max_evals"):
        assert optimize.basinhopping(sphere, [0, 0], niter=3, stepsize=5, minimizer_kwargs=local, seed=1).fun < 1e-10


def test_one_bad_row_fails_alone():
    def rows(points):
        if (points[:, 0] > 0.9).any():
            raise ValueError("no mesh")
        return [sphere(x) for x in points]

    options = {"method": "de", "max_evals": 500}
    alone = solve(lambda x: np.nan if x[0] > 0.9 else sphere(x), box(3), **options)
    assert_same_run(alone, solve(rows, box(3), batch=True, on_error="skip", **options))
    assert alone.nfail


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_holds_a_run(code, tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert solve(sphere, box(2), max_evals=20, output=tmp_path).nfev == 20 and "cannot be locked" in caplog.text


def test_it_runs_without_posix_modules_and_calls(tmp_path):
    script = """
import os, signal, socket, sys, subprocess, scipy.optimize, numba, pyarrow.parquet
for name in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
for module, names in ((os, "fork killpg setpgid sched_getaffinity"), (socket, "send_fds"), (signal, "SIGKILL")):
    for name in names.split():
        delattr(module, name)
import ccray
for budget in (50, 80):
    assert ccray.minimize(lambda x: x @ x, [(-1, 2)] * 3, max_evals=budget, output="run", resume=True).nfev == budget
ccray.minimize(lambda x: x @ x, [(-1, 2)] * 3, eval_timeout=1)
"""
    assert "InputError: eval_timeout needs fork" in python(script, tmp_path).stderr


def test_a_switched_off_compiler_is_explained(tmp_path):
    script = "import ccray; ccray.minimize(sum, [(0, 1)])"
    assert "InputError: NUMBA_DISABLE_JIT is set" in python(script, tmp_path, NUMBA_DISABLE_JIT="1").stderr


def test_a_failed_write_does_not_bring_back_an_old_kernel(tmp_path):
    source, call = (
        "from ccray._numerics.jit import kernel\n@kernel\ndef f():\n    return {}\n",
        "import k; print(k.f())",
    )
    (tmp_path / "k.py").write_text(source.format(1))
    assert python(call, tmp_path).stdout == "1\n"
    (tmp_path / "k.py").write_text(source.format(22))
    limited = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)); {call}"
    assert python(limited, tmp_path).stdout == python(call, tmp_path).stdout == "22\n"


def test_a_hung_evaluation_ends_with_its_killed_server(tmp_path):
    script = """
import os, time, ccray
def hangs(x):
    open("pid", "w").write(f"{os.getpid()} {os.getppid()}")
    time.sleep(1e6)
ccray.minimize(hangs, [(0, 1)], eval_timeout=1e5)
"""
    driver = subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path)
    try:
        wait_for(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
        family = descendants(driver.pid)
        os.kill(int((tmp_path / "pid").read_text().split()[1]), 9)  # as Ray does to a dead actor's children
    finally:
        driver.kill()
        driver.wait()
    wait_for(lambda: not any(map(is_alive, family)), 10)


def test_a_parallel_kernel_has_a_timeout(tmp_path):
    script = """
import numba, ccray
@numba.njit(parallel=True)
def model(x):
    total = 0.0
    for i in numba.prange(x.size):
        total += (x[i] - 0.3) ** 2
    return total
print(ccray.minimize(model, [(-1, 1)] * 4, eval_timeout=30, max_evals=100, seed=1).fun)
"""
    assert float(python(script, tmp_path).stdout) < 1e-10


@pytest.mark.parametrize(
    "cell", ["-1,500.75", "-1.500,75", "-1 500,75", "-1\u202f500,75", "-1'500.75", "(1500.75)", "1.500,75-"]
)
@pytest.mark.parametrize("form", ["low;high\n{};2000\n0;1\n", '"{}",2000\n0,1\n0,1\n'])
def test_a_number_with_one_reading_is_read(cell, form, tmp_path):
    (tmp_path / "b.csv").write_text(form.format(cell))
    assert read_bounds(tmp_path / "b.csv").bounds[0].tolist() == [-1500.75, 2000]


def test_a_file_of_too_many_rows_is_refused_unparsed(tmp_path):
    (tmp_path / "b.csv").write_text("0,1\n" * 3_000_000)
    with pytest.raises(ccray.InputError, match="more rows or columns than the 1,000,000"):
        read_bounds(tmp_path / "b.csv")


def test_progress_promises_nothing_before_it_has_a_pace(capsys):
    Progress(1000, 0, np.inf).show(0, np.nan, 0)
    assert capsys.readouterr().err == "ccray: 0/1,000 evals\n"


def test_the_default_budget_is_a_limit_and_a_given_one_is_spent(tmp_path):
    result = solve(sphere, box(10), max_evals=None)
    assert (result.status, result.success) == (0, True) and "stopped paying" in result.message
    assert result.nfev < 15_000 and result.fun < 1e-20
    solve(sphere, box(10), max_evals=None, output=tmp_path, callback=lambda r: r.nit > 8)
    assert_same_run(result, solve(sphere, box(10), max_evals=None, output=tmp_path, resume=True))
    assert solve(sphere, box(10), max_evals=30_000, output=tmp_path, resume=True).nfev == 30_000


def test_a_rugged_model_gets_all_of_the_default_budget():
    assert solve(lambda x: sphere(x) - np.cos(60 * x.cumsum()).sum(), box(4), max_evals=None).nfev == 12_000


def test_a_timeout_ends_programs_that_left_the_process_group(tmp_path):
    def hangs(x):
        subprocess.run(f"setsid -f sh -c 'touch {tmp_path}/$$; exec sleep 1000'; timeout 1000 sleep 1000", shell=True)

    assert solve(hangs, box(2), max_evals=2, eval_timeout=0.7).nfail == len(list(tmp_path.iterdir())) == 2
    wait_for(lambda: not any(is_alive(int(path.name)) for path in tmp_path.iterdir()), 10)


def test_a_timeout_serves_a_model_whose_import_starts_threads(tmp_path, monkeypatch):
    """As JAX's does, once there is an array."""
    (tmp_path / "threaded_model.py").write_text("""
import concurrent.futures

pool = concurrent.futures.ThreadPoolExecutor(1)
pool.submit(int).result()

def cost(x):
    return pool.submit(lambda: float(x @ x)).result()
""")
    monkeypatch.syspath_prepend(tmp_path)
    import threaded_model

    assert solve(threaded_model.cost, box(2), max_evals=5, eval_timeout=2).nfail == 0


def test_threads_are_limited_from_a_models_first_call_and_in_its_children():
    script = """
import os, subprocess, numba, numpy as np, ccray

@numba.njit(parallel=True)
def threads():
    used = np.zeros(64)
    for i in numba.prange(64):
        used[i] = numba.get_thread_id()
    return used.max() + 1

def child(x):
    return float(subprocess.check_output("echo $OMP_NUM_THREADS$NUMBA_NUM_THREADS", shell=True))

options = dict(bounds=[(0, 1)], max_evals=1, workers=1)
assert [ccray.minimize(lambda x: threads(), **options).fun for _ in range(2)] == [1, 1] and threads() == 2
assert [ccray.minimize(child, eval_timeout=limit, **options).fun for limit in (None, 60)] == [11, 11]
assert child(0) == 32
"""
    environment = os.environ | {"OMP_NUM_THREADS": "3", "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_a_simulators_own_output_stays_out_of_the_json(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, ccray\nproblem = ccray.Problem(lambda x: os.system('echo hi'), [(0, 1)])"
    )
    done = command("run", "model.py:problem", "--max-evals", 3, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["nfev"] == 3 == done.stderr.count("hi\n")


def test_a_copy_of_workdir_keeps_times_and_links(tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/grid").write_text("1")
    (tmp_path / "mesh/latest").symlink_to("../result")
    for path in ("mesh/grid", "mesh"):
        os.utime(tmp_path / path, (1e9, 1e9))
    (tmp_path / "absolute").symlink_to(tmp_path / "mesh/grid")

    def model(x):
        assert os.path.getmtime("mesh") == 1e9 == os.path.getmtime("mesh/grid")
        Path("mesh/latest").write_text("2")
        Path("absolute").write_text("3")
        return float(Path("result").read_text() + Path("mesh/grid").read_text())

    assert solve(model, box(1), max_evals=1, workdir=tmp_path).fun == 23
    assert (tmp_path / "mesh/grid").read_text() == "1" and not (tmp_path / "result").exists()


def test_a_dashboards_address_in_the_environment_is_not_joined(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:8265")
    assert ccray.minimize(sphere, box(2), max_evals=50).success
    with pytest.raises(ccray.InputError, match="ray job submit"):
        ccray.minimize(sphere, box(2), address="http://127.0.0.1:8265")
