"""Decides whether a folder may be written, and whether its run may go on."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from ccray._backends.protocol import Backend, run_alone
from ccray._engine.method import Method
from ccray._engine.state import RunState
from ccray._evaluation.journal import Journal, Paid
from ccray._evaluation.setup import Setup
from ccray._evaluation.turn import Task, sizing
from ccray._model.errors import InputError, brief
from ccray._model.space import Space
from ccray._numerics.types import Array
from ccray._storage import checkpoint, identity
from ccray._storage.checkpoint import Checkpoint
from ccray._storage.folder import CHECKPOINT, RunFolder
from ccray._storage.log import Reader
from ccray._storage.settings import RunSettings, with_defaults
from ccray._storage.uncounted import read_uncounted

_FIXED = ("dim", "method", "grouping", "subsolver", "eq_tol", "ineq_tol", "seed", "seeded", "maximize")
_INHERITED = ("seed", "max_evals", "target", "origin", "parallelism")
_LIMITS = (
    "max_evals",
    "target",
    "noise",
    "parallelism",
    "batch_size",
    "stragglers",
)  # they may change, and the plan with them
_SAME_VALUE = 1e-9  # relative: mended code may add in another order
_SAME_WITHIN = 8  # errors: the stored value may be the luckiest of millions, and the error is only an estimate
_NOISY_SAMPLES = 6  # to judge an error that the stored run did not know of
_log = logging.getLogger("ccray")


class StoredRun(NamedTuple):
    checkpoint: Checkpoint
    uncounted: dict[int, Paid]


def stored_run(
    folder: RunFolder, settings: RunSettings, setup: Setup, method: Method, log: Reader, *, resume: bool
) -> StoredRun | None:
    """The checkpoint to go on from, if any. Fills in the settings that were left to the stored run."""
    if not folder.holds_a_run():
        if resume:
            _log.warning("ccray: %s holds no run yet, so one is started.", folder.path)
        return None
    if not resume:
        raise InputError(
            f"{folder.path} already holds a run. Go on with it (resume=True, or `ccray resume`), "
            "or choose another folder."
        )
    folder.refuse_newer_files()
    before, stored = checkpoint.read(folder.path / CHECKPOINT)
    settings.default_budget &= before.default_budget
    before.parallelism = before.parallelism or method.parallelism
    for name in _INHERITED:
        if getattr(settings, name) is None:
            setattr(settings, name, getattr(before, name))
    before = dataclasses.replace(
        before,
        grouping=with_defaults(before.grouping, method.grouping),
        subsolver=with_defaults(before.subsolver, method.subsolver),
    )
    _refuse_another_run(folder, before, settings)
    uncounted = read_uncounted(log, setup, stored.state)
    if log.length < stored.log_length:
        text = "ccray: the log of evaluations in %s is missing or cut short. What the checkpoint holds is kept."
        _log.warning(text, folder.path)
    if settings.max_evals and settings.max_evals < (spent := stored.state.evaluated.nfev):
        raise InputError(
            f"max_evals is {settings.max_evals:,}, but the run in {folder.path} has spent {spent:,}. "
            "Give the total budget, not the part to add."
        )
    same_limits = all(getattr(before, name) == getattr(settings, name) for name in _LIMITS)
    if not same_limits or stored.search_code != identity.search_code():
        stored.state.give_up_plan()
    return StoredRun(stored, uncounted)


def _refuse_another_run(folder: RunFolder, before: RunSettings, settings: RunSettings) -> None:
    for name in _FIXED:
        if getattr(settings, name) != getattr(before, name):
            raise InputError(
                f"The run in {folder.path} is a different one: its {name} is {brief(getattr(before, name))}, but "
                f"{brief(getattr(settings, name))} was given. Resume it as it was, or choose another folder."
            )
    if settings.shape != before.shape:
        raise InputError(
            f"The run in {folder.path} is of a different problem: the bounds or constraints differ, or a prior. "
            "Resume it as it was, or choose another folder."
        )


def take_start(state: RunState, space: Space, x0: Array, budget: int) -> None:
    """The result is never worse than x0, so one that the run has not seen is evaluated first."""
    if state.knows_start(space, x0):
        return
    if state.evaluated.nfev < budget:
        state.add_start(space, x0)
    elif state.starts is None:
        _log.warning("ccray: the budget is spent, so x0 is not evaluated. The folder does not say if it ever was.")
    else:
        raise InputError(
            f"x0 is new to the stored run, which has spent all its {budget:,} evaluations. "
            "Raise max_evals to have it evaluated, or leave it out."
        )


def same_code(fingerprints: list[str | None], stored: Checkpoint) -> bool:
    return any(fingerprint and fingerprint in stored.fingerprints for fingerprint in fingerprints)


def verify_best_point(backend: Backend, state: RunState, name: str) -> None:
    """The code or its data has changed, which is fine if it still gives the stored values at the stored best point."""
    record, accuracy = state.record, state.measured.accuracy
    if np.isnan(record.fun):
        return
    wanted, samples = record.outputs, list[Array]()
    while len(samples) < _NOISY_SAMPLES:
        samples.append(_outputs_at(backend, state, len(samples)))
        if samples[-1].shape != wanted.shape:
            break
        allowed = _SAME_VALUE * abs(np.nan_to_num(wanted)) + _SAME_WITHIN * accuracy.errors(wanted)
        if len(samples) == _NOISY_SAMPLES:
            allowed = allowed + _SAME_WITHIN * np.nan_to_num(np.std(samples, axis=0))
        if np.isclose(samples[-1], wanted, 0, allowed, equal_nan=True).all():
            return
        if len(samples) == 2 and np.array_equal(samples[0], samples[1]) and accuracy.repeats:
            break
    raise InputError(
        f"The stored run is of a different problem: at its best point it had the value {record.fun!r}, and "
        f"{name} gives {float(samples[-1][0])!r} or other constraint values. To start a new run from that "
        "point, pass x0=ccray.load(folder).x and another folder."
    )


def _outputs_at(backend: Backend, state: RunState, attempt: int) -> Array:
    turn, context = sizing(state.record.x, state.starts or [])
    outcome = run_alone(backend, Task(0, turn._replace(scenarios=(attempt,)), context, Journal()))
    if outcome and outcome.error:
        raise outcome.error
    if outcome is None or outcome.halted:
        raise InputError("The run was stopped before the problem could be checked against the stored one.")
    return outcome.best.outputs
