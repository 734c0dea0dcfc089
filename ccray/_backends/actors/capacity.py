"""How many workers the cluster has room for, and what each reserves."""

import math
import time
from typing import NamedTuple

import ray

from ccray._backends.staffing import MOST_WORKERS, Staffing

_RELEASE_SECONDS = 3.0  # for Ray to notice that an earlier run's actors have gone


class Capacity(NamedTuple):
    resources: dict[str, float]  # of each worker
    wanted: int  # actors to ask Ray for. Those that do not fit wait, which an autoscaler sees
    fitting: int
    cpus: int  # that the workers may use, in all


def held_cpus() -> float:
    return ray.cluster_resources().get("CPU", 0) - ray.available_resources().get("CPU", 0)


def cpus_of_others(staffing: Staffing) -> float:
    """Those that other jobs hold as the run starts. It looks only until there are enough left."""
    end = time.monotonic() + _RELEASE_SECONDS
    while True:
        total, held = ray.cluster_resources().get("CPU", 0), held_cpus()
        needed = total if staffing.workers == -1 else (staffing.workers or 1) * staffing.threads
        if total - held >= min(needed, total) or time.monotonic() > end:
            return held
        time.sleep(0.05)


def capacity(staffing: Staffing, nodes: list[dict[str, float]], taken: float, *, can_grow: bool) -> Capacity:
    """Given each node's resources, and the CPUs that are `taken` by other jobs.

    Only on a Ray that cannot grow do surplus workers share the CPUs. Elsewhere that would hide the demand for nodes.
    """
    count, resources = staffing.workers or 1, staffing.resources or {"CPU": 1.0}
    cpus = max(int(sum(int(node.get("CPU", 0)) for node in nodes) - taken + 1e-6), 0)
    if not (staffing.resources or can_grow) and count > cpus > 0:
        return Capacity({"CPU": math.floor(1e4 / math.ceil(count / cpus)) / 1e4}, count, count, cpus)
    room = sum(min(int(node.get(name, 0) / amount + 1e-6) for name, amount in resources.items()) for node in nodes)
    free = max(int(cpus / resources["CPU"] + 1e-6), 1) if "CPU" in resources else room
    wanted = min(max(min(room, free), 1), MOST_WORKERS) if count < 0 else count
    return Capacity(resources, wanted, min(room, wanted, free), cpus)
