"""The transfer operator of a sparse system, from values on some unknowns to values on others."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import scipy.sparse

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Solve, factorized
from lmor_fenicsx.linalg.operators import as_columns, as_sparse, working_dtype

# Right-hand sides are as long as the system, so a wide block is solved in parts of this many.
COLUMNS = 64
# Assembly leaves a symmetric form's matrix this far from symmetric, relative to its diagonal.
ASYMMETRY = 1e-14


class SparseTransfer:
    """T g = u[target], where u[source] = g, u[fixed] = 0 and (A u)_i = 0 at all other unknowns I.

        T = −R A_II⁻¹ A_IS,     with R the restriction to `target`.

    The matrix of T is never formed: A_II is factorized once, and each application is a solve
    (Buhr 2019, "Improved Local Training"). Use it in a `with` block, or call `close`, to free the
    factors. The adjoint uses the same factors if A_II is Hermitian or symmetric; otherwise its
    first use makes a second factorization.

    Args:
        matrix: A, square, with no boundary conditions applied: sparse, dense, or a PETSc `Mat` on
            one rank.
        source: The indices of the unknowns that take the data, in the order of g.
        target: The indices of those that are read off, in the order of T g; all in I.
        fixed: The indices of further unknowns that are held at zero.

    Attributes:
        shape: The numbers of target and source unknowns.
        dtype: float64 or complex128.
        unknowns: The size of I.
    """

    def __init__(self, matrix: Any, source: Any, target: Any, *, fixed: Any = ()) -> None:
        A = as_sparse(matrix, "matrix")
        size = A.shape[0]
        source, target = _indices(source, "source", size), _indices(target, "target", size)
        fixed = _indices(fixed, "fixed", size)
        self._free = np.ones(size, bool)
        self._free[source] = self._free[fixed] = False
        if np.isin(fixed, source).any() or not self._free[target].all():
            raise LmorError("`source`, `target` and `fixed` share unknowns; list each in only one.")
        self.shape, self.dtype = (len(target), len(source)), A.dtype
        self.unknowns = int(self._free.sum())
        self._target = (np.cumsum(self._free) - 1)[target]
        rows = A[self._free]
        self._inner, coupling = rows[:, self._free], rows[:, source]
        self._neighbours = np.flatnonzero(np.diff(coupling.indptr))
        self._coupling = -coupling[self._neighbours]
        self._hermitian = _agree(self._inner, self._inner.conj().T)
        self._symmetric = self._hermitian or _agree(self._inner, self._inner.T)
        self._owned = ExitStack()
        self._solvers: dict[bool, Solve] = {}
        self._closed = False
        self._solver(adjoint=False)

    def apply(self, X: Array) -> Array:
        """T X for columns X (source, k)."""
        loads = self._coupling @ as_columns(X, "X", self.shape[1])
        return self._solve(False, self._neighbours, loads, self._target)

    def apply_adjoint(self, Y: Array) -> Array:
        """T^H Y for columns Y (target, k)."""
        values = self._solve(
            True, self._target, as_columns(Y, "Y", self.shape[0]), self._neighbours
        )
        return self._coupling.conj().T @ values

    def response(self, loads: Array) -> Array:
        """The affine part R A_II⁻¹ f_I (target, k), for loads f (all unknowns, k)."""
        loads = as_columns(loads, "loads", len(self._free))
        return self._solve(False, slice(None), loads[self._free], self._target)

    def toarray(self) -> Array:
        """The matrix of T, by one solve for each of its rows or columns, whichever are fewer."""
        m, n = self.shape
        if m < n and self._symmetric:
            return self.apply_adjoint(np.eye(m)).conj().T
        return self.apply(np.eye(n))

    def close(self) -> None:
        """Free the factors."""
        self._closed = True
        self._solvers.clear()
        self._owned.close()

    def __enter__(self) -> Self:
        """The operator itself."""
        return self

    def __exit__(self, *_: object) -> None:
        """Free the factors."""
        self.close()

    def _solver(self, adjoint: bool) -> Solve:
        if self._closed:
            raise LmorError("The transfer operator is closed; use it inside its `with` block.")
        if adjoint and self._symmetric:
            solve = self._solver(adjoint=False)
            return solve if self._hermitian else lambda rhs: solve(rhs.conj()).conj()
        if adjoint not in self._solvers:
            matrix = self._inner.conj().T.tocsr() if adjoint else self._inner
            try:
                solve = self._owned.enter_context(factorized(matrix, self._hermitian))
            except np.linalg.LinAlgError as error:
                raise _singular() from error
            self._solvers[adjoint] = solve
        return self._solvers[adjoint]

    def _solve(self, adjoint: bool, loaded: Array | slice, loads: Array, read: Array) -> Array:
        """The rows `read` of the solutions for loads that are zero outside the rows `loaded`."""
        solve = self._solver(adjoint)
        values = np.empty((len(read), loads.shape[1]), working_dtype(self.dtype, loads.dtype))
        for start in range(0, loads.shape[1], COLUMNS):
            part = loads[:, start : start + COLUMNS]
            rhs = np.zeros((self.unknowns, part.shape[1]), values.dtype, order="F")
            rhs[loaded] = part
            try:
                values[:, start : start + COLUMNS] = solve(rhs)[read]
            except np.linalg.LinAlgError as error:
                raise _singular() from error
        return values


def _singular() -> LmorError:
    return LmorError(
        "The matrix is singular without the `source` and `fixed` unknowns. Hold each floating part "
        "by one of them, or move off the resonance."
    )


def _agree(A: Any, B: Any) -> bool:
    """Whether two matrices differ by round-off only, judged entry by entry at the local scale."""
    difference, root = scipy.sparse.coo_array(A - B), np.sqrt(np.abs(A.diagonal()))
    scale = root[difference.row] * root[difference.col]
    return bool((np.abs(difference.data) <= ASYMMETRY * scale).all())


def _indices(values: Any, name: str, size: int) -> Array:
    indices = np.asarray(values)
    whole = indices.ndim == 1 and (indices.dtype.kind in "iu" or not indices.size)
    if not whole or ((indices < 0) | (indices >= size)).any():
        raise LmorError(f"`{name}` must be a list of indices from 0 to {size - 1}.")
    if len(np.unique(indices)) < len(indices):
        raise LmorError(f"`{name}` repeats an index; list each unknown once.")
    return indices.astype(np.intp)
