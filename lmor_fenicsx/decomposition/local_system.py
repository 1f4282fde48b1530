"""A subdomain's matrices, and apart from them its loads, so that each can change alone.

All arrays are on the subdomain's n unknowns in the order: interior, shared (entity by entity), and
last those that have a Dirichlet value. The first two kinds are the free ones.
"""

from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.linalg.dense import LARGEST_SHIFT, Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record


@record
class LocalMatrices:
    """The terms of `a` and the product, assembled over one subdomain's cells.

    Attributes:
        outline: The sizes. Its `hermitian` is about the free unknowns, and its `loads` is empty.
        indptr: (n + 1,) int32. With `indices` it is the pattern, in CSR, of all the terms.
        indices: int32, ascending in each row. The pattern is symmetric and has the diagonal.
        values: For each term its entries on that pattern, or None where all are zero.
        scales: (terms, n) the scale of round-off: `|x|ᵀ |A_c| |x|`, summed over the cells'
            matrices `A_c`, is at most `Σ scales |x|²`.
        kinds: (n,) int8: the component that each unknown evaluates; negative if it is no point
            value.
        order: (n,) int32: where the unknowns stand in the order in which a source takes a field.
        asymmetry: The multiple of the scales up to which the Hermitian terms are so.
        content_hash: Of all the above.
        is_dissected: Whether the interior stands in a good order to be eliminated in. Otherwise
            METIS finds one.
    """

    outline: Outline
    indptr: Array
    indices: Array
    values: tuple[Array | None, ...]
    scales: Array
    kinds: Array
    order: Array
    asymmetry: float
    content_hash: str
    is_dissected: bool = False

    @property
    def slack(self) -> float:
        """The multiple of the scales by which a semi-definite matrix may seem to be negative."""
        return max(LARGEST_SHIFT, self.asymmetry)

    def entries(self, weights: Weights) -> Array:
        """The entries of a combination of the terms. They may be a term's own array."""
        pairs = zip(weights, self.values, strict=True)
        parts = [v if w == 1 else w * v for w, v in pairs if w and v is not None]
        return sum(parts[1:], parts[0]) if parts else np.zeros(len(self.indices))

    def matrix(self, weights: Weights) -> Any:
        """(n, n) a combination of the terms."""
        size = len(self.order)
        csr = self.entries(weights), self.indices, self.indptr
        return scipy.sparse.csr_array(csr, shape=(size, size))

    def scale(self, weights: Weights) -> Array:
        """(n,) the scale of round-off in a combination of the terms."""
        return np.abs(weights) @ self.scales


@record
class LocalLoads:
    """Linear forms assembled over one subdomain's cells: the terms of `L`, or the outputs.

    Attributes:
        vectors: (n, forms), real where nothing is imaginary.
        lift: (fixed,) the Dirichlet values that go with the terms of `L`; empty for the outputs.
        content_hash: Of both.
    """

    vectors: Array
    lift: Array
    content_hash: str
