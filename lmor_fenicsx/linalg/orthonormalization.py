"""Hierarchical orthonormalization in an inner product, on blocks of vectors."""

from typing import Any

import numpy as np
import scipy.linalg

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, Array, triangular_factor
from lmor_fenicsx.linalg.operators import Product, as_columns, as_product, working_dtype

PANEL = 32
MOST_PASSES = 8


def extend_basis(
    basis: Array | None, vectors: Array, product: Any = None, *, drop: float = 1e-13
) -> tuple[Array, Array]:
    """Append vectors, in order, to a basis that is orthonormal in (x, y) = x^H M y.

    A vector v is accepted if ‖(1 − P) v‖ > drop ‖v‖, where P projects onto the basis and the
    vectors accepted before v. The result is that of Gram-Schmidt with re-iteration (A. Buhr,
    *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, appendix "Numerically
    Stable Gram-Schmidt Algorithm"), computed on panels of columns by matrix products and QR.

    Args:
        basis: (n, k) orthonormal columns, or None for no basis yet. It is not changed.
        vectors: (n, l) columns, or one vector (n,).
        product: M, Hermitian and positive semi-definite: None for the identity, weights (n,), a
            dense, sparse or PETSc matrix. A remainder in M's kernel is dropped.
        drop: Relative size of the remainder up to which a vector counts as dependent. Remainders
            of the size of round-off are dropped whatever it is.

    Returns:
        The new basis (n, k + a), and the ascending indices (a,) of the accepted vectors. The first
        k columns are the old basis; the first k + j span it and the first j accepted vectors.
    """
    if not 0 <= drop < 1:
        raise LmorError(f"`drop` is {drop}; pass a relative size in [0, 1).")
    vectors = as_columns(vectors, "vectors")
    n, count = vectors.shape
    old = np.empty((n, 0)) if basis is None else as_columns(basis, "basis", n)
    M = as_product(product, n)
    dtype = working_dtype(old.dtype, vectors.dtype, M.dtype)

    size = old.shape[1]
    columns = np.empty((n, max(size, min(n, size + count))), dtype, order="F")
    columns[:, :size] = old
    accepted: list[int] = []
    for start in range(0, count, PANEL):
        panel = vectors[:, start : start + PANEL]
        indices = start + np.arange(panel.shape[1])
        # Scaled, so that squared norms neither overflow nor underflow.
        largest = np.abs(panel).max(axis=0, initial=0)
        panel = (panel / np.where(largest > 0, largest, 1)).astype(dtype, copy=False)
        floors = max(drop, 4 * EPS) * M.norms(panel)
        while indices.size and size < n:
            Q = columns[:, :size]
            panel, remainders = project_out_in(Q, panel, M, floors)
            alive = remainders > floors
            panel, floors, indices = panel[:, alive], floors[alive], indices[alive]
            if not indices.size:
                break
            new = _independent_prefix(Q, panel[:, : n - size], floors, M)
            found = new.shape[1]
            columns[:, size : size + found] = new
            size += found
            accepted.extend(indices[:found])
            # The column that ended the prefix gets a second look as the first of the rest.
            done = max(found, 1)
            panel, floors, indices = panel[:, done:], floors[done:], indices[done:]
    if size < columns.shape[1]:
        columns = columns[:, :size].copy(order="F")
    return columns, np.array(accepted, dtype=np.intp)


def project_out_in(
    basis: Array, vectors: Array, product: Product, floors: Array | float = 0.0
) -> tuple[Array, Array]:
    """(1 − P) vectors and their norms, for the projection P onto an orthonormal basis.

    A pass leaves behind eps cond(M) of what it removes, so passes are repeated until one removes
    little. Columns whose norm is down to `floors` do not ask for another.
    """
    for _ in range(MOST_PASSES):
        weighted = product.apply(vectors)
        coefficients = basis.conj().T @ weighted
        before = np.einsum("ij,ij->j", vectors.conj(), weighted).real
        removed = np.einsum("ij,ij->j", coefficients.conj(), coefficients).real
        vectors = vectors - basis @ coefficients
        if ((removed <= before / 4) | (before <= floors**2)).all():
            break
    return vectors, np.sqrt(np.maximum(before - removed, 0))


def _independent_prefix(basis: Array, panel: Array, floors: Array, product: Product) -> Array:
    """Orthonormalize a panel that is orthogonal to the basis, up to its first dependent column."""
    # Householder's R takes out the panel's condition, which a Gram matrix would square. Solving
    # with R, unlike forming Householder's Q, keeps each row's round-off relative to that row.
    R = triangular_factor(panel if product.scale is None else product.scale * panel)
    count = _leading(np.abs(R.diagonal()) > EPS * np.linalg.norm(R, axis=0))
    if not count:
        return panel[:, :0]
    R = R[:count, :count] * np.where(R.diagonal()[:count, None].real < 0, -1, 1)
    W, pivots = _cholesky_qr(_divide(panel[:, :count], R), product)
    independent = R.diagonal()[: pivots.size].real * pivots > floors[: pivots.size]
    if product.scale is not None:
        # x^H M x has an error of eps ‖scale x‖²; below that, x is in the kernel of M.
        independent &= 64 * EPS * np.linalg.norm(product.scale * W, axis=0) ** 2 < 1
    W = W[:, : _leading(independent)]
    if not W.shape[1]:
        return W
    # Cancellation within the panel has magnified what was left of the basis in it.
    W, pivots = _cholesky_qr(W - basis @ product.inner(basis, W), product)
    return W[:, : _leading(np.abs(pivots - 1) < 0.1)]


def _cholesky_qr(W: Array, product: Product) -> tuple[Array, Array]:
    """W R^-1 and R's diagonal, where W^H M W = R^H R, for the columns before any breakdown."""
    gram = product.inner(W, W)
    R, failed_at = scipy.linalg.get_lapack_funcs("potrf", (gram,))(gram)
    if failed_at == 1:
        return W[:, :0], np.empty(0)
    if failed_at:
        return _cholesky_qr(W[:, : failed_at - 1], product)
    return _divide(W, R), R.diagonal().real


def _divide(W: Array, R: Array) -> Array:
    """W R^-1 for an upper triangular R."""
    return scipy.linalg.get_blas_funcs("trsm", (R, W))(1.0, R, W, side=1)


def _leading(flags: Array) -> int:
    """How many flags are true before the first false one."""
    return flags.size if flags.all() else int(flags.argmin())
