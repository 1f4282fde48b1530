"""Random vectors on one subdomain: those that measure its share of a residual, and a random load.

Let `N = L D Lᵀ` be the subdomain's own matrix of a norm, and `ξ` have standard complex normal
entries. Then `z = L⁻ᵀ D^(−1/2) ξ` has the covariance `N⁻¹`, so the mean of `|zᴴ r|²` is `rᴴ N⁻¹ r`,
and `N z` has the covariance `N`. The factor is not needed afterwards.
"""

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.decomposition.substructure import with_diagonal
from lmor_fenicsx.linalg.dense import EPS, Array, times
from lmor_fenicsx.linalg.multifrontal import Analysis
from lmor_fenicsx.linalg.packs import packed, unpack
from lmor_fenicsx.linalg.symmetric import (
    SymmetricFactor,
    eliminate_sparse,
    eliminate_sum,
    one_front,
)
from lmor_fenicsx.parameters import Weights, term_alone
from lmor_fenicsx.runtime.records import record

SAMPLES = 8
"""With so many, one norm in a thousand comes out below half of its value."""

_LEAST_PIVOT = 1024 * EPS
"""Relative to the scale of round-off. A matrix with a smaller one does not count as definite."""


@record
class Sketch:
    """The random vectors, on the subdomain's free unknowns.

    Attributes:
        tests: (SAMPLES, free) `|conj(tests) r|²` estimates `rᴴ N⁻¹ r`. None unless `N` is definite.
        probe: (free,) the subdomain's part of a load that drives every mode alike.
        diagonal: (shared,) that of `N`, by which the residual is shared out.
    """

    tests: Array | None
    probe: Array
    diagonal: Array


def create_sketch(
    local: LocalMatrices, analysis: Analysis, diagonal: Weights, rng: np.random.Generator
) -> Sketch:
    """Draw the vectors. `N` is the product, plus the scales of any weights `diagonal`."""
    norm = term_alone(len(local.values) - 1, len(local.values))
    interior, shared, matrix = local.outline.interior, local.outline.shared, local.matrix(norm)
    if diagonal:
        matrix = with_diagonal(matrix, local.scale(diagonal))
    free, size = interior + shared, len(local.order)
    unusable = Sketch(None, np.zeros(0), np.zeros(0))
    try:
        inner, schur = eliminate_sparse(analysis, matrix)
        panel, _ = eliminate_sum([(schur, np.arange(shared, dtype=np.int32))], shared, shared)
    except np.linalg.LinAlgError:
        return unusable
    outer = SymmetricFactor(one_front(np.arange(interior, free, dtype=np.int32), shared), panel)
    pivots = np.zeros(size)
    for rows, values in (inner.pivots(), outer.pivots()):
        pivots[rows] = values
    if not (pivots > _LEAST_PIVOT * local.scale(norm))[:free].all():
        return unusable
    noise = rng.standard_normal((size, 2 * (SAMPLES + 1))).view(complex)
    packs = packed(np.sqrt(pivots / 2)[:, None] * noise)
    for factor in (outer, inner):
        factor.backward(packs, range(SAMPLES + 1))
    tests = unpack(packs, 0, np.empty((SAMPLES, free), complex)) / np.sqrt(SAMPLES)
    probe = times(matrix, unpack(packs, SAMPLES, np.empty((1, size), complex)).T)[:free, 0]
    return Sketch(tests, probe, matrix.diagonal()[interior:free].copy())
