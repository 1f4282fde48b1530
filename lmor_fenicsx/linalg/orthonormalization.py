"""Hierarchical orthonormalization in an inner product, on blocks of vectors."""

from typing import Any

import numpy as np
import scipy.linalg

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.operators import Array, Product, as_columns, as_product, working_dtype

EPS = float(np.finfo(float).eps)
PANEL = 32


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
            panel = project_out(Q, project_out(Q, panel, M), M)
            alive = M.norms(panel) > floors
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


def project_out(basis: Array, vectors: Array, product: Product) -> Array:
    """(1 − P) vectors, for the projection P onto an orthonormal basis; one pass."""
    return vectors - basis @ product.inner(basis, vectors) if basis.shape[1] else vectors


def _independent_prefix(basis: Array, panel: Array, floors: Array, product: Product) -> Array:
    """Orthonormalize a panel that is orthogonal to the basis, up to its first dependent column."""
    # Householder QR takes out the panel's condition, which a Gram matrix would square. Scaling the
    # rows keeps its round-off small in the product's norm.
    scale = 1.0 if product.scale is None else product.scale
    W, R = scipy.linalg.qr(scale * panel, mode="economic", check_finite=False)
    diagonal = R.diagonal()
    W = W * np.where(diagonal.real < 0, -1, 1) / scale
    remainders = np.abs(diagonal)
    if product.matrix is not None:
        W, pivots = _cholesky_qr(W, product)
        remainders = remainders[: pivots.size] * pivots
        # x^H M x has an error of eps ‖scale x‖²; below that, x is in the kernel of M.
        if product.scale is not None:
            remainders[64 * EPS * np.linalg.norm(scale * W, axis=0) ** 2 > 1] = 0
    W = W[:, : _leading(remainders > floors[: remainders.size])]
    if not W.shape[1] or (product.matrix is None and not basis.shape[1]):
        return W
    # Cancellation within the panel has magnified what was left of the basis in it.
    W, pivots = _cholesky_qr(project_out(basis, W, product), product)
    return W[:, : _leading(np.abs(pivots - 1) < 0.1)]


def _cholesky_qr(W: Array, product: Product) -> tuple[Array, Array]:
    """W R^-1 and R's diagonal, where W^H M W = R^H R, for the columns before any breakdown."""
    gram = product.inner(W, W)
    potrf, trtri = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (gram,))
    R, failed_at = potrf(gram)
    if failed_at == 1:
        return W[:, :0], np.empty(0)
    if failed_at:
        return _cholesky_qr(W[:, : failed_at - 1], product)
    return W @ trtri(R)[0], R.diagonal().real


def _leading(flags: Array) -> int:
    """How many flags are true before the first false one."""
    return flags.size if flags.all() else int(flags.argmin())
