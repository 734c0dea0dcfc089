"""Reads `terms=`, when it says which variables each term depends on."""

from typing import Any

import numpy as np
from scipy import sparse

from ccray._model.errors import InputError, brief
from ccray._model.inputs import first_true
from ccray._model.terms import incidence


def parse_term_pattern(given: Any, dim: int) -> Any:
    """A sparse (terms, variables) mask, from a matrix or from lists of indices."""
    if sparse.issparse(given):
        return _from_matrix(given, dim)
    try:
        rows = [np.array(sorted(row) if isinstance(row, set) else row) for row in _rows_of(given)]
    except (TypeError, ValueError):
        rows = []
    if not rows or any(row.ndim != 1 or row.dtype.kind not in "biuf" for row in rows):
        raise InputError(
            "terms must be True, a list of variable indices for each term, or a matrix with a row for each term, "
            f"but got {brief(given)}."
        )
    if len({row.size for row in rows}) == 1 and rows[0].size and _is_matrix(table := np.array(rows)):
        return _from_matrix(table, dim)
    for k, row in enumerate(rows):
        if row.size and row.dtype.kind not in "iu":
            raise InputError(f"terms[{k}] must be a list of integers, but got {brief(row)}.")
    indices, ends = np.concatenate(rows).astype(np.int64), np.cumsum([row.size for row in rows])
    if (i := first_true((indices < 0) | (indices >= dim))) is not None:
        k = int(np.searchsorted(ends, i, side="right"))
        raise InputError(f"terms[{k}] holds index {indices[i]}, but variables are numbered 0 to {dim - 1}.")
    return sparse.csc_array(incidence(np.split(indices, ends[:-1]), dim)) != 0


def _rows_of(given: Any) -> Any:
    return given.to_numpy() if hasattr(given, "to_numpy") else given


def _is_matrix(table: Any) -> bool:
    """Whole numbers are indices, unless they are only 0 and 1 and a row repeats one of those."""
    if table.dtype.kind not in "iu":
        return True
    repeats = table.shape[1] > 2 or (table.shape[1] == 2 and (table[:, 0] == table[:, 1]).any())
    return bool(repeats and np.isin(table, (0, 1)).all())


def _from_matrix(matrix: Any, dim: int) -> Any:
    if matrix.ndim != 2 or matrix.shape[1] != dim or not matrix.shape[0]:
        raise InputError(
            f"terms is a matrix of shape {matrix.shape}. It needs a row for each term and a column for each "
            f"of the {dim} variables. Lists of indices must hold integers."
        )
    return sparse.csc_array(matrix) != 0
