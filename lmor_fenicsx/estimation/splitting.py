"""Offline/online splittings of `‖Z x‖`, the dual norm of a combination of fixed functionals.

Offline, `linalg.factorization.dual_factor` gives a factor `R`, or `gram_matrix` the matrix
`G = Rᴴ R` (Buhr 2019, "Improved Offline/Online Splitting"). Online both cost the same.
"""

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, column_products, times
from lmor_fenicsx.linalg.factorization import Solve


def gram_matrix(solve: Solve, functionals: Array) -> Array:
    """`G = Zᴴ M⁻¹ Z`, the products of the Riesz representatives; `solve` applies `M⁻¹`."""
    return adjoint(functionals) @ solve(functionals)


def gram_norms(gram: Array, x: Array) -> Array:
    """`|xᴴ G x|^½` for each column. The sum cancels: below `√ε ‖Z‖ ‖x‖` the result is noise."""
    return np.sqrt(np.abs(column_products(x, gram @ x)))


def stable_norms(factor: Array, x: Array) -> Array:
    """`‖R x‖` for each column, accurate down to `ε ‖Z‖ ‖x‖`."""
    return np.linalg.norm(times(factor, x), axis=0)
