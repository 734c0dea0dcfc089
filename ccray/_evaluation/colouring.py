"""Variables that share no output get one *colour*, and can be probed together.

See Curtis, Powell and Reid, "On the Estimation of Sparse Jacobian Matrices".
"""

import numpy as np

from ccray._numerics.jit import lean_kernel
from ccray._numerics.types import Array

_MOST_COLOURS = 4096  # bounds the memory, at a bit for each output and colour
_WORD = 64


def colour(outputs: Array, variables: Array, shape: tuple[int, int], most: float) -> Array | None:
    """A colour for each variable, given the entries of a pattern. None if that takes over `most` colours."""
    order = np.argsort(variables, kind="stable")
    starts = np.searchsorted(variables[order], np.arange(shape[1] + 1))
    most = int(min(most, _MOST_COLOURS))
    used, colours = np.zeros((most // _WORD + 1, shape[0]), np.int64), np.zeros(shape[1], np.int64)
    return colours if _greedily(outputs[order].astype(np.int64), starts, most, used, colours) else None


@lean_kernel
def _greedily(outputs: Array, starts: Array, most: int, used: Array, colours: Array) -> bool:
    """Each variable takes the first colour that none of its outputs has. `used` holds those as bits."""
    for j in range(colours.size):
        word, taken = -1, -1
        while taken == -1 and word + 1 < used.shape[0]:
            word, taken = word + 1, 0
            for entry in range(starts[j], starts[j + 1]):
                taken |= used[word, outputs[entry]]
        bit = 0
        while bit < _WORD and (taken >> bit) & 1:
            bit += 1
        colours[j] = _WORD * word + bit
        if colours[j] >= most:
            return False
        for entry in range(starts[j], starts[j + 1]):
            used[word, outputs[entry]] |= 1 << bit
    return True
