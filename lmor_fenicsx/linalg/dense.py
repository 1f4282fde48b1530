"""Dense kernels for interface-sized matrices, real or complex."""

import itertools
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.linalg

type Array = npt.NDArray[Any]

EPS = float(np.finfo(np.float64).eps)

SHIFT = 16 * EPS
"""Energies carry this multiple of their diagonal, which outweighs the round-off in them.

It makes the matrix of a floating patch definite, with no need to know its kernel.
"""

LARGEST_SHIFT = 17 * SHIFT
"""With what `cholesky` may add. The bound pays with `sqrt(1 + LARGEST_SHIFT * condition)`."""


def adjoint(matrix: Any) -> Any:
    """The conjugate transpose of a dense or sparse matrix, with no copy if it is real."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def times(matrices: Any, vectors: Array) -> Array:
    """A product, dense, sparse or batched, that does not make real matrices complex."""
    if vectors.dtype.kind == "c" and matrices.dtype.kind != "c":
        return (matrices @ np.ascontiguousarray(vectors).view(float)).view(complex)
    return matrices @ vectors


def hermitian_product(left: Array, right: Array) -> Array:
    """`leftᴴ right`, where that is Hermitian but for round-off."""
    product = adjoint(left) @ right
    return (product + adjoint(product)) / 2


def try_cholesky(matrix: Array) -> Array | None:
    """The lower factor `L` of `matrix = L Lᴴ`, or None unless it is positive definite."""
    if matrix.size == 0:
        return matrix.copy()
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    factor, info = potrf(matrix, lower=True, clean=True)
    return factor if info == 0 and np.isfinite(factor.diagonal()).all() else None


def cholesky(matrix: Array, diagonal: Array | None = None) -> Array:
    """The lower factor of a matrix that is positive semi-definite up to round-off.

    `diagonal` is the scale of that round-off, if it is not the matrix' own diagonal.
    """
    if (factor := try_cholesky(matrix)) is not None:
        return factor
    diagonal = np.abs(matrix.diagonal()) if diagonal is None else diagonal
    diagonal = np.where(diagonal > 0, diagonal, EPS * diagonal.max() or 1.0)
    for shift in (SHIFT, LARGEST_SHIFT - SHIFT):
        if (factor := try_cholesky(matrix + np.diag(shift * diagonal))) is not None:
            return factor
    raise np.linalg.LinAlgError("an energy matrix is not positive semi-definite")


def forward(factor: Array, rhs: Array) -> Array:
    """`L⁻¹ rhs` for a lower triangular `L`."""
    return _triangular_solve(factor, rhs, False)


def backward(factor: Array, rhs: Array) -> Array:
    """`L⁻ᴴ rhs` for a lower triangular `L`."""
    return _triangular_solve(factor, rhs, True)


def _triangular_solve(factor: Array, rhs: Array, conjugate: bool) -> Array:
    """Columns stored by rows are solved for from the right, which spares a transposed copy."""
    if rhs.size == 0 or rhs.ndim == 1:
        trans = "C" if conjugate else "N"
        return scipy.linalg.solve_triangular(factor, rhs, trans, lower=True, check_finite=False)
    if np.iscomplexobj(factor):
        return scipy.linalg.blas.ztrsm(1.0, factor, rhs, lower=True, trans_a=2 * conjugate)
    if np.iscomplexobj(rhs):
        parts = _triangular_solve(factor, np.ascontiguousarray(rhs).view(float), conjugate)
        return np.ascontiguousarray(parts).view(complex)
    if rhs.flags.f_contiguous:
        return scipy.linalg.blas.dtrsm(1.0, factor, rhs, lower=True, trans_a=conjugate)
    return scipy.linalg.blas.dtrsm(1.0, factor, rhs.T, side=1, lower=True, trans_a=not conjugate).T


def add_block(matrix: Array, place: Array, block: Array) -> None:
    """Add to the rows and columns `place`, run by run: slices copy much faster than indices."""
    ends = [0, *(np.flatnonzero(place[1:] - place[:-1] != 1) + 1).tolist(), len(place)]
    if 15 * len(ends) > len(place):
        matrix[place[:, None], place] += block
        return
    runs = [(slice(place[a], place[a] + b - a), slice(a, b)) for a, b in itertools.pairwise(ends)]
    for (rows, own_rows), (columns, own_columns) in itertools.product(runs, runs):
        matrix[rows, columns] += block[own_rows, own_columns]


def triangular_factor(matrix: Array) -> Array:
    """`R` of a QR factorization."""
    return np.triu(_reflectors(matrix)[0][: min(matrix.shape)])


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factorization."""
    reflectors, blocks = _reflectors(matrix)
    rank = min(matrix.shape)
    basis = np.eye(len(matrix), rank, dtype=reflectors.dtype, order="F")
    if rank:
        (gemqrt,) = scipy.linalg.get_lapack_funcs(("gemqrt",), (reflectors,))
        basis = gemqrt(reflectors[:, :rank], blocks, basis, overwrite_c=True)[0]
    return basis, np.triu(reflectors[:rank])


def _reflectors(matrix: Array) -> tuple[Array, Array]:
    """LAPACK's recursive QR: on tall matrices, several times as fast as the one NumPy calls."""
    if matrix.size == 0:
        return matrix, matrix
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (matrix,))
    return geqrt(min(32, *matrix.shape), matrix)[:2]


def orthonormal(vectors: Array) -> Array:
    """Orthonormal columns whose span holds that of `vectors`."""
    return qr(vectors)[0]


def project_out(basis: Array, vectors: Array) -> Array:
    """`(1 − Q Qᴴ) vectors` for orthonormal `Q`; twice, as the part removed may be dominant."""
    for _ in range(2):
        vectors = vectors - basis @ (adjoint(basis) @ vectors)
    return vectors


def real_span(vectors: Array) -> Array:
    """Real columns whose span holds the given ones: each one's real and imaginary part.

    A real basis keeps a complex symmetric system symmetric. The phase of each column is first
    turned so that its real part is as large as can be.
    """
    if not np.iscomplexobj(vectors):
        return vectors
    turned = vectors * np.exp(-0.5j * np.angle(np.einsum("ij,ij->j", vectors, vectors)))
    return np.hstack([turned.real, turned.imag])


def column_products(left: Array, right: Array) -> Array:
    """The real parts of `left[:, j]ᴴ right[:, j]`."""
    return np.einsum("ij,ij->j", left.conj(), right).real


def spectral_norm(matrix: Array) -> float:
    """The largest singular value; zero for an empty matrix."""
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. The fast driver can fail where many singular values are round-off."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
