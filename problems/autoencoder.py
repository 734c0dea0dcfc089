"""An autoencoder that computes in float32: 32 inputs, a layer of tanh units, and 32 linear outputs.

Variables are the encoder's weights, then the decoder's, each within 1 of a random first value. The objective is the
mean squared error on 32 samples from a curved surface of six dimensions.
"""

import numpy as np

from ccray._model.errors import InputError
from ccray._model.problem import Problem
from ccray._model.terms import Terms
from ccray._numerics import vmath
from ccray._numerics.jit import kernel
from ccray._numerics.types import Array
from ccray._numerics.vectors import add_scaled, copy, fill
from ccray.problems._instances import Request, Suite, benchmark

_INPUTS, _SAMPLES, _LATENT = 32, 32, 6


@kernel
def _loss(_: int, x: Array, data: Array) -> float:
    """`data` has a row per input, and its type is that of all the arithmetic."""
    units = x.size // (2 * _INPUTS)
    weights, hidden = np.empty(x.size, data.dtype), np.zeros((units, _SAMPLES), data.dtype)
    output, squares = np.empty(_SAMPLES, data.dtype), np.zeros(_SAMPLES, data.dtype)
    copy(x, weights)
    for unit in range(units):
        row = hidden[unit]
        for i in range(_INPUTS):
            add_scaled(weights[unit * _INPUTS + i], data[i], row)
        for sample in range(_SAMPLES):
            row[sample] = 1 - 2 / (1 + vmath.exp(2.0 * row[sample]))
    for i in range(_INPUTS):
        fill(output, 0.0)
        for unit in range(units):
            add_scaled(weights[(_INPUTS + i) * units + unit], hidden[unit], output)
        for sample in range(_SAMPLES):
            error = output[sample] - data[i, sample]
            squares[sample] += error * error
    return squares.sum() / data.size


def _build(request: Request) -> Problem:
    dim, rng = request.size(1024, least=2 * _INPUTS), request.rng()
    if dim % (2 * _INPUTS):
        raise InputError(f"autoencoder has {2 * _INPUTS} weights a unit, so dim must be a multiple of that, not {dim}.")
    mixing, latent = rng.standard_normal((_INPUTS, _LATENT, 1)), rng.standard_normal((_LATENT, _SAMPLES))
    data = np.sin((mixing * latent).sum(axis=1) / _LATENT**0.5).astype(np.float32)
    first = rng.standard_normal(dim) / _INPUTS**0.5
    terms = Terms(_loss, [np.arange(dim)], (data.astype(float) if request.exact else data,))
    return benchmark("autoencoder", terms, first[:, None] + [-1, 1], None, [np.arange(dim)])


SUITE = Suite("An autoencoder of 1024 weights that computes in float32", _build)
