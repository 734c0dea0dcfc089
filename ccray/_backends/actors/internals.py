"""Every private name of Ray's that ccray uses. Without one, a feature is lost or the error says what to do."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import ray

from ccray._model.errors import InputError


@contextlib.contextmanager
def constant(name: str, value: Any, *, needed_to: str | None = None) -> Iterator[None]:
    """Ray reads these from the environment only once, at import."""
    constants = getattr(getattr(ray, "_private", None), "ray_constants", None)
    if not hasattr(constants, name):
        if needed_to:
            raise InputError(
                f"With Ray {ray.__version__}, ccray cannot {needed_to}. Call ray.init() first, or pass address=."
            )
        yield
        return
    before = getattr(constants, name)
    setattr(constants, name, value)
    try:
        yield
    finally:
        setattr(constants, name, before)


def forget_token() -> None:
    """Ray loads one token per process and keeps it, but the next Ray that this process meets has another."""
    with contextlib.suppress(Exception):
        from ray._raylet import AuthenticationTokenLoader

        AuthenticationTokenLoader.instance().reset_cache()


def stop_autoscaler() -> None:
    """One machine needs none, and at shutdown it would hold up Ctrl-C for a second."""
    with contextlib.suppress(Exception):
        ray._private.worker._global_node.kill_monitor(check_alive=False)


def nodes_are_coming() -> bool:
    """Whether either of Ray's autoscalers is starting any."""
    with contextlib.suppress(Exception):
        from ray.autoscaler.v2.sdk import get_cluster_status

        status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=2)
        if status.pending_launches or status.pending_nodes:
            return True
    with contextlib.suppress(Exception):
        from ray.experimental.internal_kv import _internal_kv_get

        report = json.loads(_internal_kv_get("__autoscaling_status"))["autoscaler_report"]
        return bool(report["pending_nodes"] or any(report["pending_launches"].values()))
    return False


def is_worker() -> bool:
    with contextlib.suppress(Exception):
        return bool(ray._private.worker.global_worker.mode == ray.WORKER_MODE)
    return False


def started_here() -> bool:
    """Whether this process started its Ray, which then has no autoscaler to ask for more."""
    with contextlib.suppress(Exception):
        return bool(ray._private.worker._global_node.is_head())
    return False


def draining_nodes() -> set[str]:
    """Those that are about to be taken away, as on a notice of pre-emption."""
    with contextlib.suppress(Exception):
        return set(ray._private.state.state.get_draining_nodes())
    return set()
