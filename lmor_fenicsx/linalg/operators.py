"""One form for the operators and inner products that callers bring: maps on blocks of columns."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.failures import arpack_failures

BlockMap = Callable[[Array], Array]


@dataclass(frozen=True)
class Operator:
    """A linear map T on blocks of columns.

    Attributes:
        shape: (m, n), the dimensions of range and source.
        dtype: float64 or complex128.
        apply: X (n, k) -> T X (m, k).
        apply_adjoint: Y (m, k) -> T^H Y (n, k), the plain conjugate transpose, whatever the inner
            products are; None where it is not available.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    apply: BlockMap
    apply_adjoint: BlockMap | None


@dataclass(frozen=True)
class Product:
    """The inner product (x, y) = x^H M y.

    Attributes:
        matrix: None for the identity, weights (n,), a dense or CSR matrix, or an `Operator`.
        dtype: float64 or complex128.
        scale: (n, 1) square roots of M's diagonal; None where they are 1 or unknown.
    """

    matrix: Any
    dtype: np.dtype[Any]
    scale: Array | None = None

    def apply(self, X: Array) -> Array:
        """M X for a block X (n, k). For the identity this is X itself, not a copy."""
        if self.matrix is None:
            return X
        if isinstance(self.matrix, Operator):
            return self.matrix.apply(X)
        return self.matrix[:, None] * X if self.matrix.ndim == 1 else self.matrix @ X

    def inner(self, X: Array, Y: Array) -> Array:
        """X^H M Y. M is applied to Y, so pass the narrower block there."""
        return X.conj().T @ self.apply(Y)

    def norms(self, X: Array) -> Array:
        """The norms (k,) of the columns of X (n, k)."""
        return np.sqrt(np.maximum(np.einsum("ij,ij->j", X.conj(), self.apply(X)).real, 0))


@dataclass(frozen=True)
class Whitening:
    """Coordinates in which the product M = F F^H is the Euclidean one.

    Attributes:
        vectors: G -> F^-H G. Standard normal columns become standard normal in the product.
        functionals: Z -> F^-1 Z. Euclidean norms of the result are the dual norms of Z's columns.
    """

    vectors: BlockMap
    functionals: BlockMap


def working_dtype(*dtypes: Any) -> np.dtype[Any]:
    """complex128 if any of the types is complex, otherwise float64."""
    kinds = {np.dtype(dtype).kind for dtype in dtypes}
    if not kinds <= set("biufc"):
        raise LmorError(f"Expected real or complex numbers, got the types {dtypes}.")
    return np.dtype(np.complex128 if "c" in kinds else np.float64)


def as_columns(vectors: Any, name: str, rows: int | None = None) -> Array:
    """A vector or a block as a finite array (rows, k) in double precision."""
    block = np.asarray(vectors)
    block = block[:, None] if block.ndim == 1 else block
    if block.ndim != 2 or rows not in (None, block.shape[0]):
        wanted = "n" if rows is None else rows
        raise LmorError(
            f"`{name}` has shape {np.shape(vectors)}; pass its vectors as the columns of an array "
            f"of shape ({wanted}, k)."
        )
    block = block.astype(working_dtype(block.dtype), copy=False)
    if not np.isfinite(block).all():
        raise LmorError(f"`{name}` holds NaN or infinity; check the data that it came from.")
    return block


def as_sparse(matrix: Any, name: str) -> Any:
    """An assembled square matrix, dense, sparse or PETSc, as finite CSR in double precision."""
    matrix = _from_petsc(matrix)
    assembled = isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix)
    if not assembled or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise LmorError(
            f"`{name}` must be square and assembled; pass a NumPy array, a SciPy sparse matrix or "
            "a PETSc Mat of type aij or dense."
        )
    matrix = scipy.sparse.csr_array(matrix, dtype=working_dtype(matrix.dtype))
    as_columns(matrix.data, name)
    return matrix


def as_operator(T: Any) -> Operator:
    """Wrap an array, a SciPy sparse matrix or `LinearOperator`, or a sequential PETSc `Mat`.

    Any other object must have `shape`, `dtype` and `apply(X)`, and may have `apply_adjoint(Y)`.
    Every result is checked for its shape and for NaN.
    """
    T = _from_petsc(T)
    if isinstance(T, Operator):
        return T
    if isinstance(T, np.ndarray) or scipy.sparse.issparse(T):
        matrix = np.asarray(T) if isinstance(T, np.ndarray) else T.tocsr()
        # Conjugating the blocks spares a conjugated copy of the matrix.
        return _checked(
            T.shape, T.dtype, lambda X: matrix @ X, lambda Y: (matrix.T @ Y.conj()).conj()
        )
    if isinstance(T, scipy.sparse.linalg.LinearOperator):
        return _checked(T.shape, T.dtype, T.matmat, T.rmatmat if _has_adjoint(T) else None)
    if all(hasattr(T, name) for name in ("shape", "dtype", "apply")):
        return _checked(T.shape, T.dtype, T.apply, getattr(T, "apply_adjoint", None))
    raise LmorError(
        f"A {type(T).__name__} is no operator. Pass a NumPy array, a SciPy sparse matrix or "
        "LinearOperator, a PETSc Mat, or an object with `shape`, `dtype` and `apply(X)`."
    )


def as_product(product: Any, size: int, name: str = "product") -> Product:
    """Wrap None, weights (size,), or a Hermitian matrix or operator (size, size).

    That the matrix is Hermitian is not checked: it would cost more than many uses of the product.
    """
    if isinstance(product, Product):
        return product
    if product is None:
        return Product(None, working_dtype())
    matrix = _from_petsc(product)
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
    elif isinstance(matrix, np.ndarray | list | tuple):
        matrix = np.asarray(matrix)
    else:
        matrix = as_operator(matrix)
    if matrix.shape not in ((size,), (size, size)):
        raise LmorError(
            f"`{name}` has shape {matrix.shape}, but its vectors have {size} entries; pass a "
            f"({size}, {size}) matrix or {size} weights."
        )
    dtype = working_dtype(matrix.dtype)
    if isinstance(matrix, Operator):
        return Product(matrix, dtype)
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise LmorError(f"`{name}` holds NaN or infinity; check the data that it came from.")
    diagonal = (matrix if matrix.ndim == 1 else matrix.diagonal()).real.astype(float)
    if diagonal.min(initial=0) < -1e-12 * diagonal.max(initial=0):
        raise LmorError(f"`{name}` has a negative diagonal entry; pass a positive definite matrix.")
    return Product(matrix, dtype, np.sqrt(np.maximum(diagonal, 0))[:, None])


def whitening(product: Product) -> Whitening:
    """Factorize a positive definite product as M = F F^H."""
    M = product.matrix
    if M is None or M.shape[0] == 0:
        return Whitening(lambda G: G, lambda Z: Z)
    if isinstance(M, Operator):
        raise LmorError(
            "The source product must be factorized, but it is matrix-free; pass it assembled."
        )
    M = M.astype(product.dtype, copy=False)
    if scipy.sparse.issparse(M):
        return _sparse_whitening(M)
    if M.ndim == 1:
        if (M.real <= 0).any():
            raise _not_definite()
        root = np.sqrt(M.real)[:, None]
        return Whitening(lambda G: G / root, lambda Z: Z / root)
    try:
        F = scipy.linalg.cholesky(M, lower=True, check_finite=False)
    except np.linalg.LinAlgError as error:
        raise _not_definite() from error
    return Whitening(
        lambda G: scipy.linalg.solve_triangular(F.conj().T, G, check_finite=False),
        lambda Z: scipy.linalg.solve_triangular(F, Z, lower=True, check_finite=False),
    )


def smallest_eigenvalue(product: Product) -> float:
    """The smallest eigenvalue of a positive definite product's matrix: 1 / ‖F^-1‖²."""
    M = product.matrix
    if M is None or M.shape[0] == 0:
        return 1.0
    white = whitening(product)
    if M.ndim == 1:
        return float(M.real.min())
    if M.shape[0] <= 200:
        return float(np.linalg.norm(white.vectors(np.eye(M.shape[0])), 2) ** -2)
    inverse = scipy.sparse.linalg.LinearOperator(
        M.shape, lambda x: white.vectors(white.functionals(x.reshape(-1, 1))), dtype=product.dtype
    )
    start = np.random.default_rng(0).standard_normal(M.shape[0])
    # The lower end of a mass matrix's spectrum is a cluster, which ARPACK resolves slowly. Ask for
    # three digits and round down by more than that.
    with arpack_failures("the source product's smallest eigenvalue", "Pass `source_eigenvalue`."):
        largest = scipy.sparse.linalg.eigsh(
            inverse, 1, v0=start, tol=1e-3, return_eigenvectors=False
        )
    return float(0.99 / largest[0])


def _sparse_whitening(M: Any) -> Whitening:
    """Without pivoting, SuperLU's factors of M are L and D L^H, in a symmetric ordering."""
    try:
        lu = scipy.sparse.linalg.splu(
            M.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise _not_definite() from error
    pivots = lu.U.diagonal().real
    if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
        raise _not_definite()
    F = (lu.L @ scipy.sparse.diags_array(np.sqrt(pivots))).tocsr()[lu.perm_r]
    solve = lu.solve if M.dtype.kind == "c" else _by_parts(lu.solve)
    return Whitening(lambda G: solve(F @ G), lambda Z: F.conj().T @ solve(Z))


def _not_definite() -> LmorError:
    return LmorError(
        "The source product is not positive definite. If it is a seminorm, add a mass term or "
        "remove its kernel from the source space."
    )


def _by_parts(real_map: BlockMap) -> BlockMap:
    """Extend to complex blocks a map that takes only real ones."""
    return lambda X: real_map(X.real) + 1j * real_map(X.imag) if np.iscomplexobj(X) else real_map(X)


def _checked(shape: Any, dtype: Any, apply: BlockMap, adjoint: BlockMap | None) -> Operator:
    if len(shape) != 2:
        raise LmorError(f"An operator's shape must be (rows, columns), not {tuple(shape)}.")
    dtype = working_dtype(dtype)

    def guard(function: BlockMap, rows: int, name: str) -> BlockMap:
        def guarded(X: Array) -> Array:
            if X.size == 0 or rows == 0:
                return np.zeros((rows, X.shape[1]), working_dtype(dtype, X.dtype))
            Y = as_columns(function(X.astype(dtype, copy=False)), name, rows)
            if Y.shape[1] != X.shape[1]:
                raise LmorError(
                    f"`{name}` has {Y.shape[1]} columns for {X.shape[1]} given; the operator must "
                    "map a block column by column."
                )
            if Y.dtype.kind == "c" and dtype.kind != "c":
                raise LmorError(f"`{name}` is complex; give the operator a complex `dtype`.")
            return Y

        return guarded if dtype.kind == "c" else _by_parts(guarded)

    m, n = int(shape[0]), int(shape[1])
    backward = None if adjoint is None else guard(adjoint, n, "T^H Y")
    return Operator((m, n), dtype, guard(apply, m, "T X"), backward)


def _has_adjoint(T: Any) -> bool:
    """SciPy tells only by failing: with a TypeError where it calls a function that is None."""
    try:
        T.rmatmat(np.zeros((T.shape[0], 1), T.dtype))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _from_petsc(A: Any) -> Any:
    """A PETSc `Mat` as a SciPy matrix, an array or an `Operator`; anything else as it is."""
    # Whoever holds a Mat has imported PETSc; importing it here would start MPI for everybody.
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc is None or not isinstance(A, PETSc.Mat):
        return A
    if A.getComm().getSize() > 1:
        raise LmorError(
            "The PETSc Mat is distributed, but bases are arrays on one rank. Pass a Mat on "
            "COMM_SELF, for example from `createSubMatrices`."
        )
    if not A.isAssembled():
        raise LmorError("The PETSc Mat is not assembled; call its `assemble()` first.")
    if A.getType() in ("seqaij", "mpiaij"):
        return scipy.sparse.csr_array(A.getValuesCSR()[::-1], shape=A.getSize())
    if A.getType() == "seqdense":
        return np.array(A.getDenseArray(readonly=True))

    def by_columns(X: Array, adjoint: bool = False) -> Array:
        x, y = A.createVecs()[:: -1 if adjoint else 1]
        try:
            Y = np.empty((y.getSize(), X.shape[1]), PETSc.ScalarType)
            for j, column in enumerate(X.T):
                x.setArray(column.conj() if adjoint else column)
                (A.multTranspose if adjoint else A.mult)(x, y)
                Y[:, j] = y.array_r
            return Y.conj() if adjoint else Y
        finally:
            x.destroy()
            y.destroy()

    # A Mat of type "python" claims every operation, so ask the object behind it.
    transposes = A.getType() != "python" or hasattr(A.getPythonContext(), "multTranspose")
    backward = (lambda Y: by_columns(Y, adjoint=True)) if transposes else None
    return _checked(A.getSize(), PETSc.ScalarType, by_columns, backward)
