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


def cpus_of_others(staffing: Staffing) -> float:
    """Those that other jobs hold. It looks only until there are enough left."""
    end = time.monotonic() + _RELEASE_SECONDS
    while True:
        total, free = (found.get("CPU", 0) for found in (ray.cluster_resources(), ray.available_resources()))
        needed = total if staffing.workers == -1 else (staffing.workers or 1) * staffing.threads
        if free >= min(needed, total) or time.monotonic() > end:
            return total - free
        time.sleep(0.05)


def capacity(staffing: Staffing, taken: float) -> Capacity:
    """`taken` is `cpus_of_others`."""
    nodes, count = [node["Resources"] for node in ray.nodes() if node["Alive"]], staffing.workers or 1
    total = sum(int(node.get("CPU", 0)) for node in nodes)
    cpus = max(int(total - taken + 1e-6), 0)
    if resources := staffing.resources:
        room = sum(min(int(node.get(name, 0) / amount + 1e-6) for name, amount in resources.items()) for node in nodes)
        wanted = min(max(room, 1), MOST_WORKERS) if count < 0 else count
        free = max(int(cpus / resources["CPU"] + 1e-6), 1) if "CPU" in resources else room
        return Capacity(resources, wanted, min(room, wanted, free), cpus)
    if not total:
        return Capacity({"CPU": 1.0}, abs(count), 0, 0)
    wanted = count if count > 0 else cpus or total
    share = math.floor(1e4 / math.ceil(wanted / cpus)) / 1e4 if cpus else 0.0
    return Capacity({"CPU": share}, wanted, wanted, cpus)
