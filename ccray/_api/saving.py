"""A run's folder while the run goes on: its log, and when and what to save."""

import logging
import os
import time
from typing import Any

import numpy as np

from ccray._api.result import Result
from ccray._engine.state import RunState
from ccray._evaluation.setup import Setup
from ccray._model.errors import InputError
from ccray._storage import checkpoint, identity
from ccray._storage.folder import RunFolder
from ccray._storage.log import Log
from ccray._storage.settings import RunSettings

_SAVING_SECONDS = 2  # so that `ccray show` is current, unless CCRAY_CHECKPOINT_SECONDS says otherwise
_SAVING_SHARE = 0.02  # of the run's time, at most


class Saver:
    def __init__(self, folder: RunFolder, settings: RunSettings, setup: Setup, log: Log | None) -> None:
        self.folder, self._settings, self._problem, self.log = folder, settings, setup.problem, log
        self.fingerprints = [identity.fingerprint(setup)]
        self._every = float(os.environ.get("CCRAY_CHECKPOINT_SECONDS", _SAVING_SECONDS))
        self._next = 0.0
        self._warned = False

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, state: RunState, result: Result, began: float, **more: Any) -> None:
        """`more` are fields of the checkpoint. A failure to save must not end the run or lose its result."""
        try:
            if self.log:
                self.log.sync()
            saved = self._checkpoint(state, result.seconds, more)
            settings, variables = self._settings, self._problem.variables
            self.folder.save(
                settings.as_json(), lambda file: checkpoint.write(file, settings, saved), result, variables
            )
        except (OSError, InputError) as error:
            cause = getattr(error, "strerror", None) or error
            warning = f"Cannot save to {self.folder.path}: {cause}. What it held is unchanged."
            if not self._next:
                raise InputError(warning) from None
            if not self._warned:
                logging.getLogger("ccray").warning("ccray: %s", warning)
            result.message += f" {warning}"
            result.unsaved = True
        now, self._warned = time.monotonic(), "unsaved" in result
        is_first = not self._next  # its time went mostly to imports
        self._next = now + (max(self._every, 0 if is_first else (now - began) / _SAVING_SHARE) if self._every else 0.0)

    def _checkpoint(self, state: RunState, seconds: float, more: dict[str, Any]) -> checkpoint.Checkpoint:
        problem, variables = self._problem, self._problem.variables
        bounds = np.column_stack([variables.lower, variables.upper])
        saved = checkpoint.Checkpoint(state, bounds, self.fingerprints, seconds, identity.search_code(), **more)
        saved.integer, saved.log, saved.by_name = variables.integer, variables.log, variables.by_name
        saved.names, saved.log_length = (
            None if variables.by_name else variables.labels(),
            self.log.length if self.log else 0,
        )
        for c in problem.constraints if self._settings.told else ():
            if (matrix := c.matrix) is not None:
                kept = np.zeros(1, bool) if c.keep_feasible is None else c.keep_feasible
                saved.linear.append([matrix.data, matrix.indices, matrix.indptr, c.low, c.high, kept])
        if problem.reports_terms and problem.sparsity is not None:
            pattern = problem.sparsity.tocsr()
            saved.term_pattern = [pattern.indices, pattern.indptr]
        return saved
