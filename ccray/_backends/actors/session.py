"""Connects to Ray: the caller's own, a cluster at an address, or an embedded one that contacts nothing."""

import contextlib
import logging
import os
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from ccray._model.errors import InputError


def callers_ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextlib.contextmanager
def ray_session(address: str | None) -> Iterator[dict[str, str]]:
    """Yields the environment variables that actors should get back. The caller's Ray is left running."""
    if callers_ray_is_running():
        yield {}
        return
    with contextlib.ExitStack() as stack:
        # Under `uv run`, Ray would otherwise ship the whole working folder and build an environment from it.
        stack.enter_context(_environment(RAY_ENABLE_UV_RUN_RUNTIME_ENV="0"))
        import ray

        restored = {} if address else {"HOME": str(Path.home())}
        home = None if address else stack.enter_context(tempfile.TemporaryDirectory(prefix="ccray-"))
        stack.callback(ray.shutdown)
        with _own_sigterm_handler():
            if home:
                _start_embedded(Path(home))
            else:
                _connect(address)
        yield restored


def _connect(address: str | None) -> None:
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise InputError(
            f"Cannot join a Ray cluster at address={address!r}: {str(error).splitlines()[0]} "
            "Start one with `ray up` or `ray start`, or leave out the address."
        ) from None


def _start_embedded(home: Path) -> None:
    """A head asks the cloud metadata addresses where it is, unless its home holds a bootstrap file."""
    import ray
    from ray._private import ray_constants

    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    was_open = ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False  # Ray read its variable at import
    try:
        with _environment(
            HOME=str(home),
            PYTHONUSERBASE=site.getuserbase(),
            RAY_USAGE_STATS_ENABLED="0",
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
            RAY_AUTH_TOKEN=_token(),
        ):
            ray.init(address="local", include_dashboard=False, logging_level=logging.ERROR)
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = was_open
    # One machine needs no autoscaler, and at shutdown it would hold up Ctrl-C for a second.
    with contextlib.suppress(AttributeError):
        ray._private.worker._global_node.kill_monitor(check_alive=False)


def _token() -> str:
    """Ray loads one token per process and keeps it, so every Ray that this process meets must share it."""
    from ray._raylet import AuthenticationTokenLoader

    loader = AuthenticationTokenLoader.instance()
    if not loader.has_token(ignore_auth_mode=True):
        loader.create_token_if_missing()
    return loader.get_raw_token()


@contextlib.contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _own_sigterm_handler() -> Iterator[None]:
    """`ray.init` installs a handler that exits at once, which would skip the checkpoint."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
