"""Runs on a real Ray, which ccray finds already running."""

import contextlib
import logging
import os
import signal
import sys
import threading
import time
import traceback
import zlib
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa
import pytest
import ray
from helpers import Journeys, Logged, assert_same_run, box, rosenbrock, slow_case, solve, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ccray
from ccray._api.request import make_setup
from ccray._backends.actors.pool import Pool
from ccray._backends.actors.session import Session
from ccray._backends.staffing import Staffing
from ccray._evaluation.pickling import dumps
from ccray._evaluation.watch import Watch
from ccray._model.problem import definition_of

pytestmark = pytest.mark.usefixtures("ray_running")


def test_groups_are_shared_among_the_actors_and_the_result_is_the_same(tmp_path, caplog):
    options = {"method": "decc-rag", "grouping": ccray.RAG(period=3000), "max_evals": 12_000}
    alone = solve(rosenbrock, box(1000), **options)
    for workers in (2, 4):
        logged = Logged(rosenbrock, tmp_path / f"calls{workers}")
        with caplog.at_level(logging.WARNING, "ccray"):
            assert_same_run(alone, solve(logged, box(1000), workers=workers, **options))
        assert len(logged.processes() - {os.getpid()}) == workers
        assert len(logged.calls()) == alone.nfev
    assert ("4 workers will share" in caplog.text) == (ray.cluster_resources()["CPU"] < 4)
    assert ray.is_initialized()


@pytest.mark.parametrize(
    ("name", "dim", "method"),
    [
        ("cec2013:f8", 100, "auto"),
        ("coupled:f6", 40, "auto"),
        slow_case("coupled:f3", 40, "decc-viic"),
        slow_case("cec2010:f5", 40, "mos"),
    ],
)
def test_compiled_problems_give_the_same_result(name, dim, method):
    problem = ccray.problems.get(name, dim)
    assert_same_run(*(solve(problem, method=method, max_evals=20_000, workers=workers) for workers in (1, 3)))


def test_a_slow_model_of_many_variables_gives_the_same_result():
    def slow(x):
        time.sleep(0.003)
        return rosenbrock(x)

    options = {"method": "decc", "max_evals": 600}
    assert_same_run(solve(rosenbrock, box(1000), **options), solve(slow, box(1000), workers=2, **options))


def test_a_context_that_goes_through_the_object_store_gives_the_same_result():
    assert_same_run(*(solve(sphere, box(12_000), method="decc", max_evals=4000, workers=n) for n in (1, 2)))


def test_echt_populations_have_an_actor_each(tmp_path):
    constraint = Logged(lambda x: float(x.sum()), tmp_path / "calls")
    options = {"method": "echt-de", "max_evals": 4321}
    alone = solve(rosenbrock, box(6), constraints=NonlinearConstraint(constraint.fun, 1, 1), **options)
    assert_same_run(
        alone, solve(rosenbrock, box(6), constraints=NonlinearConstraint(constraint, 1, 1), workers=4, **options)
    )
    calls = constraint.calls()
    counts = np.unique(calls[:, 0], return_counts=True)[1]
    assert len(calls) == 4321 and len(counts) == 4 and counts.min() >= 1000


@pytest.mark.parametrize("method", ["auto", slow_case("cma-es"), slow_case("echt-de")])
def test_a_slow_objective_is_spread_over_all_workers(method, tmp_path):
    def unsteady(x):
        time.sleep(0.002 + 0.004 * np.random.random())
        return np.nan if x[0] > 0.9 else rosenbrock(x)

    logged = Logged(unsteady, tmp_path / "calls")
    spread = solve(logged, box(8), method=method, max_evals=700, workers=5)
    assert_same_run(
        solve(lambda x: np.nan if x[0] > 0.9 else rosenbrock(x), box(8), method=method, max_evals=700), spread
    )
    assert len(logged.processes()) == 5 and len(logged.calls()) == 700


@pytest.mark.parametrize(("method", "delay", "workers"), [("decc-rag", 0, 2), ("echt-de", 0, 4), ("sansde", 0.003, 2)])
def test_a_killed_actor_changes_nothing(method, delay, workers, tmp_path):
    log, marker = tmp_path / "calls", tmp_path / "died"

    def dies_once(x):
        if log.exists() and log.stat().st_size > 12_000 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGTERM if method == "decc-rag" else signal.SIGKILL)
            time.sleep(10)
        return sphere(x)

    survived = solve(Logged(dies_once, log, delay), box(16), method=method, max_evals=1500, workers=workers)
    assert marker.exists()
    assert_same_run(solve(sphere, box(16), method=method, max_evals=1500), survived)


@pytest.mark.parametrize("delay", [0, 0.003])
def test_a_wide_search_gives_the_same_result(delay, tmp_path):
    def blocks(x):
        return sum(map(rosenbrock, x.reshape(-1, 4)))

    logged, options = Logged(blocks, tmp_path / "calls", delay), {"parallelism": 16, "max_evals": 2500}
    assert_same_run(solve(blocks, box(16), **options), solve(logged, box(16), workers=2, **options))
    assert len(logged.calls()) == 2500


def test_gradients_come_from_the_workers():
    def slow(x):
        time.sleep(0.003)
        return sphere(x)

    options = {
        "jac": lambda x: 2 * (x - 0.3),
        "constraints": {"type": "eq", "fun": lambda x: x @ x - 1},
        "max_evals": 200,
    }
    remote = solve(slow, box(5), workers=2, **options)
    assert_same_run(solve(sphere, box(5), **options), remote)
    assert remote.njev


def test_workers_reserve_a_cpu_and_run_the_model_on_their_main_thread_in_a_private_folder(tmp_path):
    def model(x):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        assert ray.get_runtime_context().get_assigned_resources() == {"CPU": 1}
        Path("input.txt").write_text(repr(sphere(x)))
        time.sleep(0.003)
        (tmp_path / f"in-{os.getpid()}").write_text(os.getcwd())
        return float(Path("input.txt").read_text())

    (tmp_path / "case").mkdir()
    result = solve(model, box(8), workers=2, workdir=tmp_path / "case", max_evals=300, parallelism="auto")
    assert_same_run(solve(sphere, box(8), max_evals=300, parallelism=2), result)
    folders = {Path(file.read_text()) for file in tmp_path.glob("in-*")}
    assert result.parallelism == len(folders) == 2 and not any(map(Path.exists, folders))
    assert not list((tmp_path / "case").iterdir())


def test_a_population_stays_in_its_actor():
    class Counting(ccray.subsolvers.Subsolver):
        def start(self, gate, rng):
            return {"journeys": Journeys()}

        def evolve(self, state, gate):
            while gate.open:
                gate.evaluate(gate.x)

        def report(self, state):
            return {"journeys": state["journeys"].count}

    result = solve(sphere, box(4), method="de", subsolver=Counting(), workers=2, max_evals=400)
    counts = [count for count in result.history["journeys"].to_pylist() if count is not None]
    assert len(counts) > 30 and counts[-1] < 10  # two a turn, if it came from the coordinator each time


def test_a_model_that_always_kills_its_worker_stops_the_run_with_its_best_point(tmp_path):
    def crashes_near_the_optimum(x):
        return sphere(x) if sphere(x) > 0.5 else os._exit(1)

    result = solve(crashes_near_the_optimum, box(8), method="de", workers=2, output=tmp_path)
    assert result.status == 7 and "at x = [" in result.message and "on_error='skip'" in result.message
    assert ccray.load(tmp_path).fun == result.fun == sphere(result.x)


def test_a_point_that_crashes_the_model_ranks_last():
    def crashes(x):
        return os.kill(os.getpid(), signal.SIGSEGV) if x[0] > 0.6 else sphere(x)

    options = {"method": "de", "max_evals": 400, "on_error": "skip"}
    result = solve(crashes, box(4), workers=2, **options)
    assert_same_run(solve(lambda x: np.nan if x[0] > 0.6 else sphere(x), box(4), **options), result)
    assert result.nfail > 10


def test_inside_a_task_a_default_run_stays_in_its_process():
    @ray.remote
    def trial():
        processes = set()
        ccray.minimize(lambda x: processes.add(os.getpid()) or float(x @ x), [(-1, 1)] * 2, max_evals=50)
        return processes == {os.getpid()}

    assert all(ray.get([trial.remote() for _ in range(4)]))


def test_a_run_waits_for_a_busy_cluster_and_takes_the_cpus_that_others_release(tmp_path):
    @ray.remote(num_cpus=1)
    class OtherJob:
        def ready(self):
            return True

    others = [OtherJob.remote() for _ in range(int(ray.cluster_resources()["CPU"]))]
    ray.get([other.ready.remote() for other in others])

    def model(x):
        assert ray.get_runtime_context().get_assigned_resources() == {"CPU": 1}
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.01)
        return sphere(x)

    def release(_):
        while others:
            ray.kill(others.pop())
        return len(list(tmp_path.iterdir())) > 1

    threading.Timer(5, lambda: ray.kill(others.pop())).start()
    assert solve(model, box(4), method="de", workers=-1, callback=release, max_evals=20_000).status == 5


def test_an_actor_lets_go_of_a_population_that_has_moved():
    setup, watch = make_setup(definition_of(ccray.Problem(sphere, box(2)))), Watch()
    pool = Pool(setup, dumps(setup), Staffing(2), Session(False, {}), watch)
    try:
        pool.prepare([])
        first, second = pool.actors
        ray.get(first.handle.__ray_call__.remote(lambda worker: worker._held.update({0: "old", 1: "kept"})))
        for key, holder in ((0, first), (1, first), (0, second)):
            pool.note_state(key, "state", holder)
        pool._follow_nodes()
        assert ray.get(first.handle.__ray_call__.remote(lambda worker: list(worker._held))) == list(first.held) == [1]
    finally:
        pool.close()


class TwoPartError(Exception):
    def __init__(self, code, detail):
        super().__init__(f"{code}: {detail}")
        self.lock = threading.Lock()


@pytest.mark.parametrize(("method", "delay", "workers"), [("decc", 0, 2), slow_case("echt-de", 0, 4), ("de", 0.003, 2)])
def test_the_users_exception_arrives_with_its_traceback_and_point(method, delay, workers):
    def my_model(x):
        time.sleep(delay)
        if x[0] > 0.9:
            raise TwoPartError(7, "mine")
        return sphere(x)

    with pytest.raises(TwoPartError, match="7: mine") as caught:
        solve(my_model, box(8), method=method, x0=np.zeros(8), workers=workers)
    assert caught.value.ccray_x[0] > 0.9
    assert "in my_model" in "".join(traceback.format_exception(caught.value))


def test_failures_and_hangs_are_skipped_as_in_one_process():
    def fragile(x):
        if x[0] > 0.95:
            time.sleep(1e6)
        if x[1] > 0.9:
            raise RuntimeError("no mesh")
        x -= 0.3
        return np.array([[x @ x]])

    options = {"method": "de", "max_evals": 150, "on_error": "skip", "eval_timeout": 1.0}
    remote = solve(fragile, box(4), workers=2, **options)
    assert_same_run(solve(fragile, box(4), **options), remote)
    assert remote.nfail > 0 and remote.first_failure


@pytest.mark.parametrize(("budget", "least"), [(1, 0.5), (7, 0.5), (1001, 2), slow_case(6000, 0.5)])
def test_awkward_models_behave_as_in_one_process(budget, least, tmp_path):
    """NaN, an overwritten and saved x, a fixed variable, an optimum beyond the box, and hard constraints."""
    seen = []

    def awkward(x):
        assert x[0] == 0.25 and (abs(x) <= 1).all() and not any(np.shares_memory(x, old) for old in seen[-3:])
        seen.append(x)
        x -= 3
        return np.nan if x[1] > -2.5 else x @ x

    limits = [
        {"type": "ineq", "fun": lambda x: np.nan if x[3] < -0.5 else x[2] - least},
        LinearConstraint([[1, 1, 1, 1, 1], [0, 0, 0, 1, -1]], [1, -1], [1, 1]),
    ]
    options = {"bounds": [(0.25, 0.25), *box(4)], "constraints": limits, "max_evals": budget}
    logged = Logged(awkward, tmp_path / "calls")
    remote, local = solve(logged, workers=2, **options), solve(awkward, **options)
    assert_same_run(local, remote)
    assert len(logged.calls()) == budget and remote.message == local.message and remote.success == (budget in (7, 6000))


def test_a_subsolver_defined_on_the_spot_reaches_the_actors():
    class Shrinking(ccray.subsolvers.Subsolver):
        def start(self, gate, rng):
            return {"factor": rng.uniform(0.5, 0.9)}

        def evolve(self, state, gate):
            while gate.open:
                gate.evaluate(gate.leader()[0] * state["factor"])

    assert_same_run(*(solve(sphere, box(16), method="decc", subsolver=Shrinking(), workers=n) for n in (1, 2)))


def test_a_wrong_return_is_refused():
    with pytest.raises(ccray.InputError, match="NoneType"):
        solve(lambda x: None, box(3), workers=2, constraints={"type": "ineq", "fun": lambda x: x[0]})


def test_the_time_limit_holds_while_every_worker_hangs(tmp_path):
    def hangs_soon(x):
        if x.any():
            (tmp_path / "hung").touch()
            time.sleep(1e6)
        return sphere(x)

    began = time.monotonic()
    result = solve(hangs_soon, box(3), workers=2, max_time=20, noise=0)
    assert 20 <= time.monotonic() - began < 30 and (tmp_path / "hung").exists()
    assert "time limit" in result.message and result.nfev == 1


def test_a_function_is_compiled_once_per_actor(tmp_path):
    log = tmp_path / "compilations"

    class Registering:
        """In each actor it becomes the model's argument, and has Numba report every compilation of the model."""

        def __reduce__(self):
            def listen():
                class Listener(numba.core.event.Listener):
                    def on_start(self, event):
                        if event.data["dispatcher"].py_func.__name__ == "counted_model":
                            with log.open("a") as file:
                                print(os.getpid(), file=file)

                    def on_end(self, event):
                        pass

                numba.core.event.register("numba:compile", Listener())
                return 0.3

            return listen, ()

    def counted_model(x, centre):
        return ((x - centre) ** 2).sum()

    result = solve(numba.njit(counted_model), box(16), args=(Registering(),), method="decc", max_evals=2e4, workers=2)
    compilers = log.read_text().split()
    assert result.nit > 5 and len(compilers) == len(set(compilers)) == 2


def test_actors_use_one_thread():
    def threads(x):
        from threadpoolctl import threadpool_info

        return float(max(numba.config.NUMBA_NUM_THREADS, *(pool["num_threads"] for pool in threadpool_info())))

    assert solve(threads, box(1), max_evals=1, workers=2).fun == 1


def test_a_sibling_module_is_found_and_a_missing_one_is_explained(tmp_path, monkeypatch):
    (tmp_path / "my_helper.py").write_text("def cost(x):\n    return float(x @ x)\n")
    monkeypatch.syspath_prepend(tmp_path)
    import my_helper

    assert solve(my_helper.cost, box(3), workers=2, max_evals=200).fun < 0.1
    sys.path.remove(str(tmp_path))
    with pytest.raises(ccray.InputError, match="py_modules"):
        solve(my_helper.cost, box(3), workers=2)


def test_decompose_is_the_same_on_workers(tmp_path):
    def blocks(x):
        return float((x.reshape(6, 5).sum(axis=1) ** 2).sum())

    logged = Logged(blocks, tmp_path / "calls", 0.003)
    remote, local = (
        ccray.decompose(logged, box(30), seed=1, workers=3),
        ccray.decompose(blocks, box(30), seed=1, workers=1),
    )
    assert repr(remote) == repr(local) and len(logged.processes()) == 3


def test_bench_is_the_same_on_workers():
    from ccray._tools.bench.command import run_bench

    request, limits = {"dim": 10, "data": None, "instance": 1}, {"max_evals": 2000, "stop_within": None}
    local, remote = (run_bench("cec2010:f1,f2", request, limits, ["de"], 2, None, "csv", n, None, False) for n in "12")
    assert local == remote


@pytest.mark.parametrize(("method", "delay"), [("auto", 0), slow_case("auto", 0.003), slow_case("echt-de", 0)])
def test_every_kind_of_variable_and_a_rounded_output_give_the_same_result(method, delay):
    def model(p):
        time.sleep(delay)
        value = ((p["n"] - 2.2) ** 2).sum() + np.log(p["rate"] / 3e-4) ** 2 + (p["free"] - 70) ** 2 + len(p["kind"])
        return float(f"{value:.6g}")

    bounds = {"n": ccray.Integer(0, 9, 3), "rate": ccray.Real(1e-9, 1, log=True), "free": (None, None)}
    bounds["kind"] = ccray.Choice(["steel", "oak", "glass"])
    limit = NonlinearConstraint(lambda p: p["n"].sum(), 7, np.inf)
    options = {"method": method, "constraints": limit, "max_evals": 900}
    assert_same_run(
        solve(model, bounds, **options), solve(model, bounds, workers=4 if method != "auto" else 2, **options)
    )


@dataclass(frozen=True)
class Located(ccray.DE):
    """Notes the process of each turn. With a `fatal` file, the fourth turn kills its process, once."""

    path: str = ""
    fatal: str = ""

    def evolve(self, state, gate):
        with open(self.path, "a") as file:
            print(os.getpid(), file=file)
        super().evolve(state, gate)
        if self.fatal and len(Path(self.path).read_text().split()) >= 4 and not Path(self.fatal).exists():
            Path(self.fatal).touch()
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_costly_models_populations_live_in_an_actor_whose_loss_changes_nothing(tmp_path):
    options = {"method": "decc", "grouping": ccray.Static(2), "max_evals": 600}
    alone = solve(sphere, box(8), subsolver=Located(population=6, path=str(tmp_path / "alone")), **options)
    solver = Located(population=6, path=str(tmp_path / "turns"), fatal=str(tmp_path / "died"))
    model = Logged(sphere, tmp_path / "calls", 0.006)
    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    assert_same_run(alone, solve(model, box(8), subsolver=solver, workers=2, output=tmp_path / "run", **options))
    homes = set(map(int, (tmp_path / "turns").read_text().split()))
    assert len(homes) == 2 and not homes & {os.getpid(), *model.processes()}
    assert len(model.calls()) == len(ccray.load(tmp_path / "run").evaluations) == 600


def test_a_frozen_worker_is_left_behind_and_no_bit_changes(tmp_path):
    def freezes_once(x):
        if (log := tmp_path / "calls").exists() and log.stat().st_size > 2000:
            with contextlib.suppress(FileExistsError):
                (tmp_path / "frozen").mkdir()
                time.sleep(1000)
        return sphere(x)

    result = solve(Logged(freezes_once, tmp_path / "calls", 0.01), box(6), method="de", max_evals=300, workers=2)
    assert (tmp_path / "frozen").exists()
    assert_same_run(solve(sphere, box(6), method="de", max_evals=300), result)


def test_skipped_stragglers_are_still_logged_and_counted(tmp_path):
    def uneven(x):
        time.sleep(0.2 if zlib.crc32(x.tobytes()) % 25 == 0 else 0.005)
        return sphere(x)

    model = Logged(uneven, tmp_path / "calls")
    result = solve(model, box(6), method="de", max_evals=500, workers=3, stragglers="skip", output=tmp_path / "run")
    kinds = pa.ipc.open_stream(tmp_path / "run/evaluations.arrows").read_all()["kind"].to_pylist()
    assert "late" in kinds and result.nfev == len(result.evaluations) == 500
    assert result.fun == model.calls()[:, 1].min()
