"""Checks on the derivatives that a model offers, and on what they return."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._model.ambiguity import labels_of
from ccray._model.errors import InputError, brief
from ccray._model.inputs import as_reals
from ccray._model.variables import Variables
from ccray._numerics.types import Array

_SCHEMES = ("2-point", "3-point", "cs")  # scipy's names for taking differences, which is what no `jac` means
_DENSE_NUMBERS = 40_000  # up to here a dense matrix is quicker than a sparse one
_DENSE, _SPARSE = range(2)


class Derivatives(NamedTuple):
    """At one point."""

    matrix: Any  # a row for each output whose derivatives are given; None if the call failed
    outputs: Array | None = None  # if the objective's call gave the gradient, and so was an evaluation


def parse_jac(jac: Any, *, residuals: bool = False) -> Callable[..., Any] | bool:
    if callable(jac):
        return jac
    if jac is None or jac is False or (isinstance(jac, str) and jac in _SCHEMES):
        return False
    if jac is True and not residuals:
        return True
    either = "" if residuals else ", or True if the objective returns (value, gradient)"
    raise InputError(f"jac must be a function{either}, but got {brief(jac)}.")


def parse_sparsity(given: Any, dim: int) -> Any:
    if given is None:
        return None
    try:
        pattern = sparse.csc_array(given if sparse.issparse(given) else np.array(given, float, ndmin=2)) != 0
    except (TypeError, ValueError):
        raise InputError(f"jac_sparsity must be a matrix, dense or sparse, but got {brief(given)}.") from None
    if pattern.shape[1] != dim:
        raise InputError(
            f"jac_sparsity has shape {pattern.shape}. It needs a row for each residual and a column for each "
            f"of the {dim} variables."
        )
    return pattern


def value_and_gradient(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise InputError(f"The objective returned {brief(returned)}. With jac=True it must return (value, gradient).")
    return returned[0], returned[1]


def as_jacobian(source: str, value: Any, rows: int, variables: Variables) -> Any:
    """Dense or sparse, as it came."""
    shape = rows, variables.dim
    wanted = f"shape {shape}, a row for each value" if rows > 1 else f"{variables.dim} numbers, one for each variable"
    if isinstance(value, Mapping) and variables.by_name and rows == 1:
        value = np.concatenate([_by_name(source, value, slot) for slot in variables.slots])
    if labels := labels_of(value.T if hasattr(value, "columns") else value):
        value = np.asarray(value)[..., variables.order(source, labels)]
    matrix = sparse.csr_array(value, dtype=float) if sparse.issparse(value) else as_reals(source, value, wanted)
    if [size for size in matrix.shape if size != 1] != [size for size in shape if size != 1]:
        raise InputError(f"{source} returned shape {matrix.shape}. It must return {wanted}.")
    return matrix.reshape(shape)


def _by_name(source: str, value: Mapping[str, Any], slot: Any) -> Array:
    if slot.integer:
        return np.zeros(slot.size)
    if slot.name not in value:
        raise InputError(f"{source} has no entry for {slot.name!r}. Give one for every real variable.")
    return slot.numbers(source, value[slot.name])


def stacked(parts: list[Any]) -> Any:
    """One below another: dense if that is small, or no larger."""
    numbers = sum(part.shape[0] for part in parts) * parts[0].shape[1]
    filled = sum(part.nnz if sparse.issparse(part) else np.count_nonzero(part) for part in parts)
    if numbers <= max(_DENSE_NUMBERS, 3 * filled):
        return np.vstack([part.toarray() if sparse.issparse(part) else part for part in parts])
    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def scaled(matrix: Any, factors: Array) -> Any:
    """`factors` broadcast: a row of them scales the columns, and a column the rows."""
    return sparse.csr_array(matrix.multiply(factors)) if sparse.issparse(matrix) else matrix * factors


def packed(matrix: Any) -> Array:
    """As numbers for the log: the shape, and then the entries, dense or in the CSR form. None is no numbers."""
    if matrix is None:
        return np.zeros(0)
    if not sparse.issparse(matrix):
        return np.concatenate([[_DENSE], matrix.shape, matrix.ravel()])
    rows = sparse.csr_array(matrix)
    return np.concatenate([[_SPARSE], rows.shape, rows.indptr, rows.indices, rows.data])


def unpacked(numbers: Array) -> Any:
    if not numbers.size:
        return None
    shape = int(numbers[1]), int(numbers[2])
    if numbers[0] == _DENSE:
        return numbers[3:].reshape(shape).copy()
    starts, entries = np.split(numbers[3:], [shape[0] + 1])
    columns, values = np.split(entries, 2)
    return sparse.csr_array((values.copy(), columns.astype(int), starts.astype(int)), shape)
