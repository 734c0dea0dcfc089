"""Random faults in runs on a real Ray cluster of several nodes, all on this machine. It needs 10 GB of memory.

Every run must end with the bits of an undisturbed one, and no process may outlive it. A fault comes only once the run
has gone on after the last, since work that loses its worker four times in a row ends a run by design.
"""

import argparse
import collections
import contextlib
import itertools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import optimize

import ccray

KINDS = ("actor", "node", "memory", "driver")
# The method, variables, evaluations, and seconds for each. Turns of quick models run whole; slow ones are spread.
CASES = [("auto", 24, 5000, 0.004), ("decc-rag", 48, 24_000, 0.0007), ("echt-de", 10, 8000, 0.002)]
FAULTS_PER_RUN, WORKERS = 10, 2
HEADROOM = 4e9  # bytes, beyond those in use at the start, at which Ray's memory monitor kills
PATIENCE = 180  # seconds without an evaluation, after which a run is taken to hang


def solve(case: int, seed: int, folder: Path | None = None) -> optimize.OptimizeResult:
    """With a folder, on the cluster."""
    method, dim, evals, delay = CASES[case]

    def model(x: np.ndarray) -> float:
        if folder:
            with (folder / "calls").open("a") as calls:
                calls.write(f"{os.getpid():9}\n")
            with contextlib.suppress(FileNotFoundError):
                (folder / "hog").unlink()
                (folder / "hogging").write_text(str(os.getpid()))
                _held = [np.ones(10**7) for _ in range(int(2 * HEADROOM / 8e7))]
                time.sleep(2 * PATIENCE)
            time.sleep(delay)
        return sum(optimize.rosen(block) + np.sin(9 * block).sum() for block in x.reshape(2, -1))

    limit = optimize.NonlinearConstraint(lambda x: x @ x, 0, dim / 2) if method == "echt-de" else ()
    place = {"workers": WORKERS, "output": folder / "run", "resume": True} if folder else {"workers": 1}
    return ccray.minimize(model, [(-2, 2)] * dim, constraints=limit, method=method, max_evals=evals, seed=seed, **place)


def fingerprint(result: optimize.OptimizeResult) -> str:
    return repr((result.x.tobytes(), result.fun, result.nfev, result.nit, result.history.to_pylist()))


def alive(pid: int) -> bool:
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def survivors(pids: set[int]) -> set[int]:
    """Ray takes some seconds to notice that a driver has gone."""
    end = time.monotonic() + 30
    while (pids := set(filter(alive, pids))) and time.monotonic() < end:
        time.sleep(0.1)
    return pids


class Run:
    """A driver in a process of its own, and the faults that can befall it."""

    def __init__(self, cluster, case: int, seed: int, folder: Path) -> None:
        self.cluster, self.folder = cluster, folder
        self._command = [sys.executable, __file__, "--drive", str(case), str(seed), str(folder)]
        folder.mkdir()
        (folder / "calls").touch()
        self._start()

    def _start(self) -> None:
        variables = {"RAY_ADDRESS": self.cluster.address, "CCRAY_CHECKPOINT_SECONDS": "0.3"}
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self._command, env=os.environ | variables, stdout=log, stderr=log)

    def callers(self) -> list[int]:
        return [int(pid) for pid in (self.folder / "calls").read_text().split()]

    def goes_on_for(self, evals: float) -> bool:
        """False once it has ended."""
        goal, end = len(self.callers()) + evals, time.monotonic() + PATIENCE
        while self.process.poll() is None and len(self.callers()) < goal:
            if time.monotonic() > end:
                raise TimeoutError((self.folder / "log").read_text())
            time.sleep(0.03)
        return self.process.poll() is None

    def actor(self) -> None:
        os.kill(self.callers()[-1], signal.SIGKILL)

    def node(self) -> None:
        """The model runs in a worker, or after repeated losses in a worker's child."""
        nodes = {node.all_processes["raylet"][0].process.pid: node for node in self.cluster.worker_nodes}
        pid = self.callers()[-1]
        while pid not in nodes:
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
        self.cluster.remove_node(nodes[pid], allow_graceful=False)
        self.cluster.add_node(num_cpus=1, object_store_memory=1e8)

    def memory(self) -> None:
        (self.folder / "hog").touch()
        while (self.folder / "hog").exists() and self.process.poll() is None:
            time.sleep(0.03)
        if (self.folder / "hog").exists():
            raise ProcessLookupError
        time.sleep(0.1)
        if survivors({int((self.folder / "hogging").read_text())}):
            raise TimeoutError("Ray's memory monitor did not kill the worker.")

    def driver(self) -> None:
        self.process.kill()
        self.process.wait()
        if left := survivors(set(self.callers())):
            raise RuntimeError(f"Workers {left} outlived their driver.")
        self._start()


def start_cluster(home: Path):
    """It contacts nothing: with a bootstrap file in its home, a head does not ask the cloud where it is."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    os.environ.update(HOME=str(home), RAY_TMPDIR=str(home))
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
    from ray._private.utils import get_used_memory
    from ray.cluster_utils import Cluster

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    settings = {"memory_usage_threshold": min(0.95, (get_used_memory() + HEADROOM) / memory)}
    settings |= {"health_check_period_ms": 500, "health_check_initial_delay_ms": 500}
    cluster = Cluster()
    head = {"num_cpus": 0, "include_dashboard": False, "_system_config": settings}
    for options in (head, *[{"num_cpus": 1}] * WORKERS):
        cluster.add_node(object_store_memory=1e8, **options)
    return cluster


def processes_at(home: Path) -> set[int]:
    found = set()
    for path in Path("/proc").glob("[0-9]*/environ"):
        with contextlib.suppress(OSError):
            if f"HOME={home}".encode() in path.read_bytes().split(b"\0"):
                found.add(int(path.parent.name))
    return found


def disturb(cluster, case: int, seed: int, kinds: list[str], folder: Path) -> list[str]:
    """The faults that came before the run's end."""
    run, rng, done = Run(cluster, case, seed, folder), random.Random(seed), []
    try:
        for kind in kinds:
            if run.goes_on_for(CASES[case][2] / FAULTS_PER_RUN * rng.uniform(0.4, 1.3)):
                with contextlib.suppress(ProcessLookupError, FileNotFoundError):  # it has just ended
                    getattr(run, kind)()
                    done.append(kind)
        if run.process.wait(10 * PATIENCE):
            raise RuntimeError((folder / "log").read_text())
    finally:
        run.process.kill()
    result = ccray.load(folder / "run")
    same = fingerprint(result) == fingerprint(solve(case, seed))
    left = survivors(set(run.callers()))
    print(f"{CASES[case][0]}, seed {seed}: {', '.join(done)}; same bits {same}, {len(left)} workers left", flush=True)
    if left or not same:
        raise SystemExit(f"After {result.nfev} evaluations: {result.message}\n{(folder / 'log').read_text()}")
    return done


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1, help="of the first run")
    parser.add_argument("--drive", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.drive:
        solve(int(given.drive[0]), int(given.drive[1]), Path(given.drive[2]))
        return
    rng, seeds, done = random.Random(given.seed), itertools.count(given.seed), list[str]()
    kinds = itertools.chain.from_iterable(rng.sample(KINDS, len(KINDS)) for _ in itertools.count())
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as name:
        cluster = start_cluster(home := Path(name))
        try:
            while len(done) < given.faults:
                seed, next_kinds = next(seeds), itertools.islice(kinds, min(FAULTS_PER_RUN, given.faults - len(done)))
                done += disturb(cluster, (seed - 1) % len(CASES), seed, list(next_kinds), home / str(seed))
        finally:
            cluster.shutdown()
        left = survivors(processes_at(home))
    print(f"{len(done)} faults changed no bit: {dict(collections.Counter(done))}. Processes left: {len(left)}")
    raise SystemExit(bool(left))


if __name__ == "__main__":
    main()
