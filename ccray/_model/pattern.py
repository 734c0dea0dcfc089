"""Which variables each of a model's terms, residuals and constraints reads."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ccray._model.state import versioned
from ccray._numerics.types import Array

DENSE_SHARE = 0.6  # of the variables: an output that reads more leaves little for colours to save
MOST_DENSE = 10  # outputs whose slopes can be estimated beside those of the sparse ones
_OUTLIER = (10, 40)  # times the median, and at least: so wide an output would alone set the number of colours


@versioned("pattern", 1)
class Pattern(NamedTuple):
    """A mask with a row per output, as the arrays of a CSR matrix. A dense output's row is left empty."""

    variables: Array
    starts: Array
    dense: Array  # a mask of the outputs
    dim: int
    cost: int  # the evaluations that learning it took; 0 if it was given

    @classmethod
    def of(cls, matrix: Any, dense: Array | None = None, cost: int = 0) -> "Pattern":
        matrix = sparse.csr_array(matrix) != 0
        counts = np.diff(matrix.indptr)
        wide = (counts > max(DENSE_SHARE * matrix.shape[1], 1)) | outliers(counts)
        dense = wide if dense is None else dense | wide
        matrix = sparse.csr_array(matrix.multiply(~dense[:, None])) != 0
        matrix.sort_indices()
        return cls(matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64), dense, matrix.shape[1], cost)

    def matrix(self) -> Any:
        entries = np.ones(self.variables.size, bool), self.variables, self.starts
        return sparse.csr_array(entries, (self.dense.size, self.dim))

    def rows(self) -> list[Array]:
        return np.split(self.variables, self.starts[1:-1])

    def is_sparse(self, outputs: Array | slice) -> bool:
        """Whether few enough of these outputs are dense for the pattern to be of use."""
        dense = self.dense[outputs]
        return bool(dense.sum() <= MOST_DENSE and 2 * dense.sum() < dense.size)


def outliers(counts: Array) -> Array:
    """A mask of the outputs that read far more than the others, if those are few."""
    wide = counts > max(_OUTLIER[0] * np.median(counts), _OUTLIER[1])
    return wide & (wide.sum() <= MOST_DENSE)
