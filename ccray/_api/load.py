"""Reads a stored result."""

import os

import numpy as np

from ccray._api.result import Result
from ccray._storage.folder import BEST, GROUPS, HISTORY, RESULT, as_path, read_json, read_table


def load(folder: str | os.PathLike[str]) -> Result:
    """The result stored in a run folder, as `minimize` returned it; for a run in progress, as last saved."""
    path = as_path("folder", folder)
    result = Result(read_json(path, RESULT))
    del result.format
    result.noise = float(result.get("noise", "nan"))  # the first release did not measure it
    result.update(fun=float(result.fun), maxcv=float(result.maxcv), history=read_table(path / HISTORY))
    best = read_table(path / BEST)
    result.update(x=best["x"].to_numpy().copy(), separable=np.flatnonzero(best["separable"].to_numpy()))
    result.groups = [np.array(group) for group in read_table(path / GROUPS)["variables"].to_pylist()]
    return result
