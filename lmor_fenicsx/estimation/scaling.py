"""What the subdomains around an entity need in order to share out the residual on it."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from lmor_fenicsx.linalg.dense import Array, cholesky
from lmor_fenicsx.runtime.records import record


@record
class Scaling:
    """The sum `Σ K` of the subdomains' blocks on one entity, which is the energy there.

    Attributes:
        factor: Its lower Cholesky factor, stored by columns.
        required: (unknowns, k) the vectors `(Σ K)⁻¹ K z` of the near-kernels. If the reduced space
            holds them, up to an error of energy 1, Galerkin orthogonality makes each subdomain's
            share of the residual vanish on its modes `z`.
    """

    factor: Array
    required: Array


def create_scaling(parts: Sequence[tuple[float, Array, Array]]) -> Scaling:
    """Add up the subdomains: each has a scale, its block, and its rows of `Neumann.required`."""
    factor = np.asfortranarray(cholesky(np.sum([s * block for s, block, _ in parts], axis=0)))
    loads = np.hstack([np.sqrt(scale) * rows for scale, _, rows in parts])
    return Scaling(factor, solve_scaling(factor, loads) if loads.size else loads)


def solve_scaling(factor: Array, rhs: Array) -> Array:
    """`(Σ K)⁻¹ rhs`, for columns."""
    is_complex = factor.dtype.kind == "c" or rhs.dtype.kind == "c"
    lapack = scipy.linalg.lapack
    return (lapack.zpotrs if is_complex else lapack.dpotrs)(factor, rhs, 1)[0]
