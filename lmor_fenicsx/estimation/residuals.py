"""The offline part of the estimator: small matrices whose products give the residual's norms.

On a subdomain the residual is `Z x`, where `Z` holds each term's matrix applied to the reduced
functions, then the loads and outputs, and `x` holds the matching products of thetas and
coefficients.
"""

from collections.abc import Mapping, Sequence
from itertools import compress, count
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Block, Outline
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.linalg.dense import (
    Array,
    adjoint,
    forward,
    orthonormal,
    project_out,
    spectral_norm,
)
from lmor_fenicsx.linalg.factorization import Factorizer, expansion, riesz_factor
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.training.cell_greedy import energy_factor
from lmor_fenicsx.training.cells import CellSpace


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
    outline: Outline, outputs: Sequence[int], coefficients: Array, weights: Array, loads: Array
) -> Array:
    """`x` for k solutions.

    Args:
        outline: The subdomain.
        outputs: Those that are among its functionals.
        coefficients: (n, k).
        weights: (terms, k) the thetas of `a`.
        loads: (terms and outputs, k) those of `L`, and then each output's weight as a load.
    """
    terms = compress(weights, outline.terms[:-1])
    rows = [*compress(count(), outline.loads), *(len(outline.loads) + k for k in outputs)]
    return np.concatenate([*(-weight * coefficients for weight in terms), loads[rows]])


class CellFunctionals:
    """`Z` on one subdomain, ready to be split in one energy after another.

    Args:
        block: The subdomain.
        space: Its reduced functions.
        in_product: Whether the energy is the product, and no combination of the terms of `a`.
        outputs: (the block's functions, k) further loads.
    """

    def __init__(self, block: Block, space: CellSpace, in_product: bool, outputs: Array) -> None:
        self._block, self._space = block, space
        outline, functions = block.outline, space.functions
        self._exact = space.projection.tol == 0
        self._solved = self._exact and not outputs[: outline.interior].any()
        rows = slice(outline.interior if self._solved else 0, -1)
        self._terms = np.flatnonzero(outline.terms[:-1]).tolist()
        parts = [block.matrices[term][rows] @ functions for term in self._terms]
        parts += [block.loads[rows, np.flatnonzero(outline.loads)], outputs[rows]]
        self._count = sum(part.shape[1] for part in parts)
        self._in_product = in_product and not self._exact
        if self._in_product:
            parts.append(block.matrices[-1][rows] @ functions)
        self._columns = np.hstack(parts)
        self._common: tuple[Array, Array] | None = None

    def split(self, norm: Weights, factorizer: Factorizer) -> CellResidual:
        """The residual's parts in the energy with the given weights."""
        if self._solved:  # the Galerkin solution leaves no residual in the interior
            return CellResidual(np.zeros((0, self._count)), self._columns, 0.0)
        block, functions, wanted = self._block, self._space.functions, slice(self._count)
        interior, matrix, n = block.outline.interior, block.matrix(norm), functions.shape[1]
        basis, mixture = self._expansion(norm)
        with factorizer.factorized(matrix[:interior, :interior], hermitian=True) as solve:
            factor, solved = riesz_factor(solve, basis)
        coupled = matrix[interior:-1, :interior] @ solved
        skeleton = self._columns[interior:, wanted] - coupled @ mixture[:, wanted]
        if self._exact:
            return CellResidual(factor @ mixture, skeleton, 0.0)

        # The energy's matrix shows in the interior how far a function is from harmonic.
        images: Any = mixture[:, self._count :]
        if not self._in_product:
            images = sum(norm[q] * mixture[:, k * n : k * n + n] for k, q in enumerate(self._terms))
        traces, cells = np.split(images[:, :-1], [n - self._space.projection.cells - 1], axis=1)
        harmonic = functions[:, : traces.shape[1]].astype(np.result_type(solved, traces))
        harmonic[:interior] -= solved @ traces
        missed = project_out(orthonormal(factor @ cells), factor @ traces)
        whitening = energy_factor(block.shifted(norm), harmonic)
        defect = spectral_norm(forward(whitening, adjoint(missed)))
        return CellResidual(factor @ mixture[:, wanted], skeleton, defect)

    def _expansion(self, norm: Weights) -> tuple[Array, Array]:
        """The interior part of `Z` in a basis. Energies with like diagonals share one."""
        block, interior = self._block, self._block.outline.interior
        own, common = block.diagonal(norm)[:interior], block.scales[:, :interior].sum(axis=0)
        if self._exact:  # the extensions solve the equation there, so their columns are zero
            n, cells = self._space.functions.shape[1], self._space.projection.cells
            used = np.r_[n - 1 - cells : n - 1, n : self._count]
            basis, part = expansion(self._columns[:interior, used], own)
            mixture = np.zeros((len(part), self._count), part.dtype)
            mixture[:, used] = part
            return basis, mixture
        ratios = own / common
        if interior and ratios.max() > 100 * ratios.min():
            return expansion(self._columns[:interior], own)
        self._common = self._common or expansion(self._columns[:interior], common)
        return self._common


def create_patch_residual(norm: LocalProblem, cells: Mapping[int, CellResidual]) -> PatchResidual:
    """Combine the skeleton residuals of a patch's subdomains."""
    patch = norm.patch
    columns = []
    for label in patch.subdomains:
        skeleton = cells[label].skeleton
        placed = np.zeros((patch.size, skeleton.shape[1]), skeleton.dtype)
        placed[patch.place(label)] = skeleton
        columns.append(placed[: patch.inner_size])
    return PatchResidual(norm.dual_factor(np.hstack(columns)))
