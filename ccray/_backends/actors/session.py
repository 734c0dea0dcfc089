"""Connects to Ray: the caller's own, a cluster at an address, or an embedded one that contacts nothing."""

import contextlib
import logging
import os
import secrets
import signal
import site
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ccray._backends.staffing import available_cpus, callers_ray_is_running, given_address
from ccray._model.errors import InputError

_LONGEST_ROOT = 20  # characters: Ray puts sockets far below it, and a socket's path may have only 107


class Session(NamedTuple):
    embedded: bool  # so no node will ever join
    environment: dict[str, str]  # the variables that actors should get back


class _Shared:
    """A process has one Ray, so of overlapping runs the last to end shuts it down."""

    lock, users, stack, session = threading.RLock(), 0, contextlib.ExitStack(), Session(False, {})


@contextlib.contextmanager
def ray_session(address: str | None) -> Iterator[Session]:
    """The caller's Ray is left running."""
    with _Shared.lock:
        if not _Shared.users:
            _Shared.session = _Shared.stack.enter_context(_opened(address or given_address()))
        _Shared.users += 1
    try:
        yield _Shared.session
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if not _Shared.users:
                _Shared.stack.close()


@contextlib.contextmanager
def _opened(address: str | None) -> Iterator[Session]:
    if callers_ray_is_running():
        yield Session(False, {})
        return
    import ray

    from ccray._backends.actors import internals

    session = Session(not address, {} if address else {"HOME": str(Path.home())})
    with contextlib.ExitStack() as stack:
        home = None if address else stack.enter_context(_short_folder())
        if home:
            stack.callback(internals.forget_token)
        stack.callback(ray.shutdown)
        # Under `uv run`, Ray would otherwise ship the whole working folder and build an environment from it.
        with _own_sigterm_handler(), internals.constant("RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
            if home:
                _start_embedded(Path(home))
            else:
                _connect(address)
        yield session


def _short_folder() -> tempfile.TemporaryDirectory[str]:
    roots = [tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm"]
    root = next((root for root in roots if len(os.fsencode(root)) <= _LONGEST_ROOT and os.access(root, os.W_OK)), None)
    return tempfile.TemporaryDirectory(prefix="ccray-", dir=root, ignore_cleanup_errors=True)


def _connect(address: str | None) -> None:
    import ray

    try:
        with _environment(RAY_ADDRESS=given_address() or ""):  # Ray would prefer a dashboard's address to "auto"
            ray.init(address=address, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise InputError(
            f"Cannot join a Ray cluster at address={address!r}: {' '.join(str(error).split())} "
            "Start one with `ray up` or `ray start`, or leave out the address."
        ) from None


def _start_embedded(home: Path) -> None:
    """A head asks the cloud metadata addresses where it is, unless its home holds a bootstrap file."""
    import ray

    from ccray._backends.actors import internals

    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    internals.forget_token()
    environment = _environment(
        HOME=str(home),
        PYTHONUSERBASE=site.getuserbase(),
        RAY_USAGE_STATS_ENABLED="0",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_AUTH_TOKEN=secrets.token_hex(32),
    )
    # Ray knows a container's quota, but not the cores that this process is pinned to.
    cpus = available_cpus() if available_cpus() < (os.cpu_count() or 0) else None
    with environment, internals.constant("ENABLE_RAY_CLUSTER", False, needed_to="keep its own Ray off the network"):
        ray.init("local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR, _temp_dir=str(home))
    internals.stop_autoscaler()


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
