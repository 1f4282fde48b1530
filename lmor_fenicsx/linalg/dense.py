"""Dense kernels for interface-sized matrices, real or complex."""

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


def try_cholesky(matrix: Array) -> Array | None:
    """The lower factor `L` of `matrix = L Lᴴ`, or None unless it is positive definite."""
    if matrix.size == 0:
        return matrix.copy()
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    factor, info = potrf(matrix, lower=True, clean=True)
    return factor if info == 0 and np.isfinite(factor.diagonal()).all() else None


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive semi-definite up to round-off."""
    if (factor := try_cholesky(matrix)) is not None:
        return factor
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.where(diagonal > 0, diagonal, EPS * diagonal.max() or 1.0)
    for shift in (SHIFT, LARGEST_SHIFT - SHIFT):
        if (factor := try_cholesky(matrix + np.diag(shift * diagonal))) is not None:
            return factor
    raise np.linalg.LinAlgError("an energy matrix is not positive semi-definite")


def forward(factor: Array, rhs: Array) -> Array:
    """`L⁻¹ rhs` for a lower triangular `L`."""
    return scipy.linalg.solve_triangular(factor, rhs, lower=True, check_finite=False)


def backward(factor: Array, rhs: Array) -> Array:
    """`L⁻ᴴ rhs` for a lower triangular `L`."""
    return scipy.linalg.solve_triangular(factor, rhs, lower=True, trans="C", check_finite=False)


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
