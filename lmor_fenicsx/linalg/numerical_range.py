"""An orthonormal basis for all that tall columns hold above a threshold near their round-off.

Householder's QR finds it, but spends as much on a dependent column as on any other. So where the
columns are many, a QR of a sketch picks the independent ones first, as in the randomized Cholesky
QR. What these leave of the others is then measured, so a poor sketch hides no direction.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, qr, svd, times, try_cholesky

MANY_COLUMNS = 24
"""With fewer, a sketch saves nothing."""

OVERSAMPLING, ENTRIES = 4, 4
"""A sketch has so many rows for each column, and each row of the columns goes into so many."""

CLEARANCE = 1e3
"""A sketch picks columns whose pivots are this far above the threshold, and so are accurate."""


def extend_range(basis: Array, vectors: Array, threshold: float) -> tuple[Array, Array]:
    """Extend an orthonormal basis, so that it misses at most `threshold` of vectors in the 2-norm.

    Args:
        basis: (n, p) orthonormal columns.
        vectors: (n, k), scaled so that no column's round-off exceeds the threshold.
        threshold: Directions of a smaller singular value are left out.

    Returns:
        The basis (n, q), whose first columns are the given ones, and the coefficients (q, k).
    """
    rest, known = _projected_out(basis, vectors)
    n, k = vectors.shape
    if k < MANY_COLUMNS or n < 2 * OVERSAMPLING * k or not (found := _leading(rest, threshold)):
        return _with_directions(basis, rest, known, threshold)
    leading, coefficients, others, rest = found
    values, modes = np.linalg.eigh(adjoint(rest) @ rest)
    modes = modes[:, values > threshold**2 / 2 - 8 * k * EPS * values.max(initial=0.0)]
    basis = np.hstack([basis, leading]) if basis.size else leading
    # Each of the two cuts leaves out at most half of the threshold's square.
    basis, last = _with_directions(basis, *_projected_out(basis, rest @ modes), threshold / 2**0.5)
    result = np.zeros((len(last), k), np.result_type(last, known, coefficients))
    result[: len(known) + len(coefficients)] = np.vstack([known, coefficients])
    result[:, others] += last @ adjoint(modes)
    return basis, result


def _projected_out(basis: Array, vectors: Array) -> tuple[Array, Array]:
    """The remainders, and the coefficients. It takes two passes, as the part removed may be all."""
    total = np.zeros((basis.shape[1], vectors.shape[1]))
    for _ in range(2 if basis.size else 0):
        part = adjoint(basis) @ vectors
        vectors, total = vectors - basis @ part, total + part
    return vectors, total


def _with_directions(
    basis: Array, rest: Array, known: Array, threshold: float
) -> tuple[Array, Array]:
    """Append the remainders' singular vectors to the basis, and their part to the coefficients."""
    orthonormal, triangle = qr(rest)
    left, sigma, right = svd(triangle)
    if not (count := int((sigma > threshold).sum())):
        return basis, known
    added = sigma[:count, None] * right[:count]
    return np.hstack([basis, orthonormal @ left[:, :count]]), np.vstack([known, added])


def _leading(vectors: Array, threshold: float) -> tuple[Array, Array, Array, Array] | None:
    """An orthonormal basis of the clearly independent columns; None if the sketch finds none.

    Also returns the coefficients of all columns, the numbers of the others, and their remainders.
    """
    sketch = times(_sketch(OVERSAMPLING * vectors.shape[1], len(vectors)), vectors)
    triangle, order = scipy.linalg.qr(sketch, mode="r", pivoting=True)
    if not (count := int((np.abs(triangle.diagonal()) > CLEARANCE * threshold).sum())):
        return None
    triangle, others = triangle[:count], order[count:]
    basis = _divided(vectors.take(order[:count], axis=1), triangle[:, :count])
    gram = adjoint(basis) @ basis
    if not np.linalg.cond(gram) < 100 or (factor := try_cholesky(gram)) is None:
        return None
    rest = vectors.take(others, axis=1)
    rest -= basis @ triangle[:, count:]
    coefficients = (adjoint(factor) @ triangle)[:, np.argsort(order)]
    return _divided(basis, adjoint(factor)), coefficients, others, rest


def _divided(vectors: Array, triangle: Array) -> Array:
    """`vectors R⁻¹` for an upper triangular `R`, in the place of vectors stored by rows."""
    (trsm,) = scipy.linalg.get_blas_funcs(("trsm",), (triangle, vectors))
    return trsm(1.0, triangle, vectors.T, trans_a=1, overwrite_b=True).T


def _sketch(rows: int, n: int) -> Any:
    """(rows, n) random signs, a few in each column, that nearly keep the norms in any subspace."""
    rng, part = np.random.default_rng(0), rows // ENTRIES
    places = rng.integers(part, size=(n, ENTRIES), dtype=np.int32) + part * np.arange(ENTRIES)
    signs = rng.choice([-1.0, 1.0], n * ENTRIES) / ENTRIES**0.5
    return scipy.sparse.csc_array((signs, places.ravel(), ENTRIES * np.arange(n + 1)), (rows, n))
