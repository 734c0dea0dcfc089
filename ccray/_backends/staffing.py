"""The workers that a user asks for."""

import contextlib
import os
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from ccray._model.errors import InputError, brief, number_in, whole_number

MOST_WORKERS = 10_000
_WEB = ("http://", "https://")
_RAYS_NAMES = {"cpu": "CPU", "cpus": "CPU", "num_cpus": "CPU", "gpu": "GPU", "gpus": "GPU", "num_gpus": "GPU"}


class Staffing(NamedTuple):
    workers: int | None  # -1 for all that fit; None to let the model's cost decide
    address: str | None = None
    resources: dict[str, float] | None = None  # of each worker; None for one CPU, or a share of one

    @property
    def threads(self) -> int:
        return max(1, int((self.resources or {}).get("CPU", 1)))

    @property
    def on_ray(self) -> bool:
        return self.workers not in (None, 1) or self.address is not None


def parse_staffing(workers: Any, address: Any, resources: Any = None) -> Staffing:
    if address is not None and not isinstance(address, str):
        raise InputError(f"address must be text such as 'auto' or '10.0.0.1:6379', but got {brief(address)}.")
    if address and address.startswith(_WEB):
        raise InputError(
            f"address is {address!r}, which is a dashboard, for `ray job submit`. Submit this script as a job, or give "
            "the head's own address, such as 'auto', '10.0.0.1:6379' or 'ray://10.0.0.1:10001'."
        )
    parsed = _parse_resources(resources)
    if isinstance(workers, str) and workers == "auto":
        if not address and _is_ray_worker():  # the caller has shared out the cluster already
            return Staffing(1, None, parsed)
        return Staffing(-1 if address or given_address() or callers_ray_is_running() else None, address, parsed)
    with contextlib.suppress(InputError):
        if (count := whole_number("workers", workers, least=-1)) and count <= MOST_WORKERS:
            return Staffing(count, address, parsed)
    raise InputError(f"workers must be 'auto', -1 for every CPU, or a count up to 10,000, but got {brief(workers)}.")


def _parse_resources(resources: Any) -> dict[str, float] | None:
    if resources is None:
        return None
    if not (isinstance(resources, Mapping) and all(isinstance(name, str) and name for name in resources)):
        raise InputError(
            f"resources_per_worker must be a dict such as {{'CPU': 4, 'GPU': 1}}, but got {brief(resources)}."
        )
    parsed = {"CPU": 1.0}
    for name, amount in resources.items():
        if (proper := _RAYS_NAMES.get(name.lower(), name)) != name:
            raise InputError(f"resources_per_worker has {name!r}, which Ray calls {proper!r}.")
        parsed[name] = amount = number_in(f"resources_per_worker[{name!r}]", amount, 0, 1e18)
        if 0 < amount < 1e-4 or (amount > 1 and amount % 1):
            raise InputError(f"resources_per_worker[{name!r}] is {amount:g}. Ray takes 0.0001 to 1, or a whole number.")
    if not any(parsed.values()):
        raise InputError(
            f"resources_per_worker is {brief(resources)}, which reserves nothing. Ask for some CPU or GPU."
        )
    return {name: amount for name, amount in parsed.items() if amount}


def given_address() -> str | None:
    """As `ray job submit` sets it in a job. A dashboard's address, which is set to submit jobs, cannot be joined."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") or address.startswith(_WEB) else address


def _is_ray_worker() -> bool:
    """Whether this process runs a task, an actor or a Tune trial."""
    if not callers_ray_is_running():
        return False
    from ccray._backends.actors import internals

    return internals.is_worker()


def callers_ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def available_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
