"""The offline part of the estimator: small matrices whose products give the residual's norms.

On a subdomain the residual is `Z x`, where `Z` holds each term's matrix applied to the reduced
functions, then the loads, and `x` holds the matching products of thetas and coefficients.
"""

from collections.abc import Mapping

import numpy as np

from lmor_fenicsx.decomposition.block import Block, Outline, indices
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.linalg.dense import Array, adjoint, forward
from lmor_fenicsx.linalg.factorization import factorized, riesz_factors
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.training.cells import CellSpace, energy_factor, remainders


@record
class CellResidual:
    """The residual on one subdomain, split orthogonally in one energy.

    Attributes:
        interior: `‖interior @ x‖` is its dual norm on the interior functions.
        skeleton: (shared, m) `skeleton @ x` is the residual on the harmonic extensions.
        defect: δ, the relative error to which those extensions are in the reduced space.
    """

    interior: Array
    skeleton: Array
    defect: float


@record
class PatchResidual:
    """`‖factor @ x‖` is the dual norm on a patch, for its subdomains' `x` one after the other."""

    factor: Array


def residual_coefficients(
    outline: Outline, coefficients: Array, weights: Array, load_weights: Array
) -> Array:
    """`x` for k parameters, from the coefficients (n, k) and both forms' weights (terms, k)."""
    terms = np.flatnonzero(outline.terms[:-1])
    loads = load_weights[np.flatnonzero(outline.loads)]
    return np.vstack([*(-weights[term] * coefficients for term in terms), loads])


def create_cell_residual(block: Block, space: CellSpace, norm: Weights) -> CellResidual:
    """Split a subdomain's residual in the energy with the given weights."""
    outline, functions = block.outline, space.functions
    interior = outline.interior
    exact = space.projection.tol == 0
    rows = slice(interior if exact else 0, -1)
    functionals = np.hstack(
        [
            *(matrix[rows] @ functions for matrix in block.matrices[:-1] if matrix is not None),
            block.loads[rows, np.flatnonzero(outline.loads)],
        ]
    )
    if exact:  # the Galerkin solution leaves no residual in the interior
        return CellResidual(np.zeros((0, functionals.shape[1])), functionals, 0.0)
    matrix = block.matrix(norm)
    product = matrix[:interior, :interior]
    traces = functions.shape[1] - space.projection.cells - 1
    boundary = functions[interior:, :traces]
    with factorized(product, hermitian=True) as solve:
        factor, solved, mixture = riesz_factors(
            solve, product.diagonal().real, functionals[:interior]
        )
        skeleton = functionals[interior:] - (matrix[interior:-1, :interior] @ solved) @ mixture
        harmonic = -solve(matrix[:interior, interior:] @ boundary)
    missed = harmonic - functions[:interior, :traces]
    missed = remainders(missed, functions[:interior, traces:-1], product)
    whitening = energy_factor(block.shifted(norm), np.vstack([harmonic, boundary]))
    missed = adjoint(forward(whitening, adjoint(missed)))
    defect = np.linalg.eigvalsh(adjoint(missed) @ (product @ missed)).max(initial=0.0)
    return CellResidual(factor, skeleton, float(np.sqrt(defect)))


def create_patch_residual(norm: LocalProblem, cells: Mapping[int, CellResidual]) -> PatchResidual:
    """Combine the skeleton residuals of a patch's subdomains."""
    patch = norm.patch
    columns = []
    for label, outline in patch.outlines.items():
        skeleton = cells[label].skeleton
        placed = np.zeros((patch.size, skeleton.shape[1]), skeleton.dtype)
        placed[indices(patch.slices[entity] for entity in outline.entities)] = skeleton
        columns.append(placed[: patch.inner_size])
    return PatchResidual(norm.dual_factor(np.hstack(columns)))
