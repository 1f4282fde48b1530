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
        masses: (unknowns,) the sum of the subdomains' scales of round-off.
    """

    factor: Array
    required: Array
    masses: Array


def create_scaling(parts: Sequence[tuple[float, Array, Array, Array]]) -> Scaling:
    """Add up the subdomains: each has a scale, its block, and its `required` rows and `masses`."""
    factor = np.asfortranarray(cholesky(np.sum([s * block for s, block, _, _ in parts], axis=0)))
    loads = np.hstack([np.sqrt(scale) * rows for scale, _, rows, _ in parts])
    masses = np.sum([scale * own for scale, _, _, own in parts], axis=0)
    return Scaling(factor, solve_scaling(factor, loads) if loads.size else loads, masses)


def solve_scaling(factor: Array, rhs: Array) -> Array:
    """`(Σ K)⁻¹ rhs`, for columns."""
    is_complex = factor.dtype.kind == "c" or rhs.dtype.kind == "c"
    lapack = scipy.linalg.lapack
    return (lapack.zpotrs if is_complex else lapack.dpotrs)(factor, rhs, 1)[0]
