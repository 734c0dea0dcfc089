"""Any built-in problem as a real model would give it: rounded, solved only to a tolerance, or noisy."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ccray._model.definition import Definition
from ccray._model.problem import Problem, definition_of, redefined
from ccray._model.terms import read_only
from ccray._numerics.types import Array

Change = Callable[[Array, Array, np.random.Generator], Array]  # of the outputs, given them and x


class Form(NamedTuple):
    inputs: Callable[[Array], Array] = lambda x: x
    outputs: Change = lambda values, x, rng: values


def _float32(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _six_digits(values: Array, x: Array, rng: np.random.Generator) -> Array:
    return np.array([float(f"{value:.6g}") for value in values])


def _tolerance(size: float) -> Change:
    """A relative error of up to `size`, which repeats at one point and is unrelated at the next."""

    def change(values: Array, x: Array, rng: np.random.Generator) -> Array:
        return values * (1 + size * np.sin(zlib.crc32(x.tobytes()) * (1 + np.arange(values.size))))

    return change


FORMS = {
    "float32-out": Form(outputs=lambda values, x, rng: _float32(values)),
    "float32-in": Form(inputs=_float32),
    "6-digits-out": Form(outputs=_six_digits),
    "4-decimals-in": Form(inputs=lambda x: x.round(4)),
    "error-1e-8": Form(outputs=_tolerance(1e-8)),
    "error-1e-5": Form(outputs=_tolerance(1e-5)),
    "noise-1%": Form(outputs=lambda values, x, rng: values * (1 + 0.01 * rng.standard_normal(values.size))),
}


class Degraded:
    """A model in plain Python. With no `seed`, as in every copy sent to a worker, its noise is drawn afresh."""

    def __init__(self, exact: Definition, form: str, seed: int | None = None) -> None:
        self._exact, self._name, self._form = exact, form, FORMS[form]
        self._rng = np.random.default_rng(seed)
        self._outputs = all_outputs(exact)

    def __reduce__(self) -> tuple[Any, ...]:
        return Degraded, (self._exact, self._name)

    def __call__(self, x: Array) -> Any:
        values = self._form.outputs(self._outputs(self._form.inputs(x)), x, self._rng)
        if not self._exact.joint:
            return values[0]
        return tuple(np.split(values, [1, 1 + self._exact.constraints[0].low.size]))


def all_outputs(exact: Definition) -> Callable[[Array], Array]:
    """`Terms.outputs` with its loop compiled, which is many times quicker."""
    terms = exact.terms
    assert terms
    term, outer, count, args = terms.term, terms.outer, len(terms.variables), terms.fresh_args()

    @numba.njit
    def total(x: Array, *args: Any) -> float:
        result = 0.0
        for k in range(count):
            result += term(k, x, *args)
        return result

    def outputs(x: Array) -> Array:
        x = read_only(x)
        value = total(x, *args)
        return np.array(outer(x, value, *args) if outer else value, ndmin=1)

    return outputs


def degrade(problem: Problem, form: str, seed: int | None = None) -> Problem:
    """Its objective and its nonlinear constraints take the form. Its optimum and groups are the exact problem's."""
    name, _, note = problem.name.partition(" ")
    model = Degraded(definition_of(problem), form, seed)
    return redefined(problem, fun=model, args=(), terms=None, name=f"{name}@{form} {note}".strip())
