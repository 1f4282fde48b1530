"""The scale of a sparse matrix' round-off, and a scaling that makes its entries comparable."""

from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array

DOMINANCE = 16.0
"""A row's absolute sum, over its diagonal, up to which the diagonal serves as its scale.

Elliptic forms on well shaped cells stay below it: 2 for Laplace's, 13 for quadratic edge elements.
"""


def round_off_scales(matrix: Any, diagonal: Array) -> Array:
    """For each function of a block, the size of the entries in whose rounding it takes part.

    That is the diagonal, or half the row's absolute sum where the diagonal is far smaller. It is
    so for convection, whose diagonal cancels, and for elasticity on stretched cells.

    Args:
        matrix: (n + 1, n + 1) sparse, with the lift last.
        diagonal: (n + 1,) the moduli of its diagonal; for the lift `Σ |A_ii| |g_i|²`.

    Returns:
        (n + 1,), and `diagonal` itself if that serves for all.
    """
    entries, n = matrix.tocoo(), len(diagonal) - 1
    rows, columns, sizes = entries.row, entries.col, np.abs(entries.data)
    # An entry that is round-off beside one of its two diagonals says nothing of the other.
    counted = (np.maximum(rows, columns) < n) & (
        sizes > 1e-12 * np.maximum(diagonal[rows], diagonal[columns])
    )
    sums = sum(np.bincount(at[counted], sizes[counted], n) for at in (rows, columns)) / 2
    if not (cancelled := sums > DOMINANCE * diagonal[:-1]).any():
        return diagonal
    scales = np.where(cancelled, sums / 2, diagonal[:-1])
    lifted = (columns == n) & np.append(cancelled, False)[rows]
    lift = np.sum(sizes[lifted] * (sizes[lifted] / scales[rows[lifted]]))
    return np.append(scales, max(diagonal[-1], lift))


def equilibrated(matrix: Any, interior: int) -> tuple[Any, Array]:
    """`S A S` and the diagonal of `S`, powers of two that bring the entries to about 1 at most.

    The first `interior` unknowns are scaled by their own block alone. So a border of loads or
    boundary values, in whatever unit, does not change which pivots look small.
    """
    matrix = scipy.sparse.csr_array(matrix)
    size, columns, sizes = matrix.shape[0], matrix.indices, np.abs(matrix.data)
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    inside = np.maximum(rows, columns) < interior
    pivots = np.abs(matrix.diagonal())
    np.maximum.at(pivots, rows[inside], 1e-3 * sizes[inside])  # the diagonal may cancel
    roots = np.sqrt(pivots)
    inverse = np.divide(1.0, roots, out=np.zeros(size), where=roots > 0)
    for own, other in (rows, columns), (columns, rows):
        border = own >= interior
        np.maximum.at(roots, own[border], sizes[border] * inverse[other[border]])
    scales = np.ldexp(1.0, -np.frexp(roots)[1].clip(-1000, 1000))
    data = matrix.data * scales[rows] * scales[columns]
    return scipy.sparse.csr_array((data, columns, matrix.indptr), shape=matrix.shape), scales
