"""Direct solves with a sparse matrix, by whichever library suits its size and scalar type."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from lmor_fenicsx.linalg.dense import (
    EPS,
    Array,
    adjoint,
    cholesky,
    column_products,
    hermitian_product,
    qr,
    try_cholesky,
)
from lmor_fenicsx.linalg.mumps import COMPLEX_BUILD, Mumps, has_schur, open_factors
from lmor_fenicsx.linalg.scaling import equilibrated
from lmor_fenicsx.linalg.team import SharedFactor, dismiss, serve, team_has_communicators
from lmor_fenicsx.runtime.communicators import has_communicators

type Solve = Callable[[Array], Array]

DENSE_SIZE = 150
"""Up to this size LAPACK is done before PETSc has set up."""

SUPERLU_SIZE = 4000
"""Up to this size, SciPy solves a complex system faster than a real PETSc solves its real form."""

MOST_BY_MUMPS = 300
"""SuperLU makes any further open factors. These hold 1,500 of MPICH's 2,046 communicators."""


class Factorizer:
    """Factorizes sparse matrices: on the calling rank, or on a team while it is `shared_over` one.

    A factorization can be used and closed only while the team that made it is at work.

    Attributes:
        team: The ranks that are at work for this one.
    """

    def __init__(self) -> None:
        self.team = MPI.COMM_SELF

    @contextmanager
    def shared_over(self, comm: MPI.Intracomm) -> Iterator[None]:
        """Within the body, the first rank's factorizations run on all of `comm`. Collective.

        The other ranks enter the body only when the first has left it.
        """
        if comm.size == 1:
            yield
        elif comm.rank > 0:
            serve(comm)
            yield
        else:
            self.team = comm
            try:
                yield
            finally:
                self.team = MPI.COMM_SELF
                dismiss(comm)

    @contextmanager
    def factorized(self, matrix: Any, hermitian: bool) -> Iterator[Solve]:
        """Factorize; yields the solve for right-hand sides of shape (n, columns), real or complex.

        Raises:
            numpy.linalg.LinAlgError: If the matrix is singular.
        """
        is_complex = np.iscomplexobj(matrix)
        if matrix.shape[0] <= DENSE_SIZE:
            yield _checked(_dense_solver(matrix.toarray()), is_complex)
        elif (
            (is_complex and not COMPLEX_BUILD and matrix.shape[0] <= SUPERLU_SIZE)
            or open_factors() >= MOST_BY_MUMPS
            or not team_has_communicators(self.team)
        ):
            yield _checked(_superlu(matrix, pivot_threshold=0.01).solve, is_complex)
        elif COMPLEX_BUILD or not is_complex:
            with closing(self._mumps(matrix, _is_symmetric(matrix, hermitian))) as factor:
                yield _checked(factor.solve, is_complex)
        else:
            real, symmetric, sign = _real_form(matrix, hermitian)

            def solve(rhs: Array) -> Array:
                parts = np.stack([rhs.real, sign * rhs.imag], axis=1).reshape(-1, rhs.shape[1])
                solution = factor.solve(parts)
                return solution[::2] + 1j * solution[1::2]

            with closing(self._mumps(real, symmetric)) as factor:
                yield _checked(solve, is_complex)

    def schur_complement(self, matrix: Any, interior: int, hermitian: bool) -> tuple[Array, bool]:
        """Eliminate the first `interior` unknowns, on the calling rank.

        Returns:
            The dense Schur complement, and whether the block eliminated is positive definite.
        """
        scaled, scales = equilibrated(matrix, interior)
        found = None
        if interior > DENSE_SIZE and has_schur() and has_communicators(MPI.COMM_SELF):
            found = self._schur_by_mumps(scaled, interior, hermitian)
        schur, definite = found or self._schur_by_solves(scaled, interior, hermitian)
        with np.errstate(over="ignore"):  # a load's energy may be out of range, and is then refused
            return schur / scales[interior:, None] / scales[interior:], definite

    def _schur_by_mumps(
        self, matrix: Any, interior: int, hermitian: bool
    ) -> tuple[Array, bool] | None:
        """`schur_complement` by a partial factorization; None if MUMPS has replaced a pivot."""
        keep, is_complex = matrix.shape[0] - interior, np.iscomplexobj(matrix)
        if as_real := is_complex and not COMPLEX_BUILD:
            given, symmetric, sign = _real_form(matrix, hermitian)
        else:
            given, symmetric = matrix, _is_symmetric(matrix, hermitian)
        with closing(Mumps(given, symmetric, keep=2 * keep if as_real else keep)) as factor:
            if factor.replaced_pivots:
                return None
            schur, negative = factor.schur_complement(), factor.negative_pivots
        definite = hermitian and (
            self.is_definite(matrix[:interior, :interior]) if COMPLEX_BUILD else negative == 0
        )
        if as_real:
            return schur[::2, ::2] + 1j * sign * schur[1::2, ::2], definite
        return (schur if is_complex else schur.real), definite

    def _schur_by_solves(self, matrix: Any, interior: int, hermitian: bool) -> tuple[Array, bool]:
        block = matrix[:interior, :interior]
        with self.factorized(block, hermitian) as solve:
            extension = solve(matrix[:interior, interior:].toarray())
        schur = matrix[interior:, interior:].toarray() - matrix[interior:, :interior] @ extension
        if hermitian:
            schur = (schur + adjoint(schur)) / 2
        return schur, hermitian and self.is_definite(block)

    def is_definite(self, matrix: Any) -> bool:
        """Whether a Hermitian matrix is positive definite."""
        if matrix.shape[0] <= DENSE_SIZE:
            return try_cholesky(matrix.toarray()) is not None
        return self.negative_eigenvalues(matrix) == 0

    def negative_eigenvalues(self, matrix: Any) -> int | None:
        """Count them for a Hermitian matrix, by Sylvester's law. None if it is singular."""
        try:
            # Complex MUMPS has no inertia.
            if COMPLEX_BUILD or np.iscomplexobj(matrix) or not team_has_communicators(self.team):
                lu = _superlu(matrix, pivot_threshold=0.0)
                symmetric = (lu.perm_r == lu.perm_c).all()
                return int((lu.U.diagonal().real < 0).sum()) if symmetric else None
            with closing(self._mumps(matrix, symmetric=True)) as factor:
                return factor.negative_pivots
        except np.linalg.LinAlgError:
            return None

    def _mumps(self, matrix: Any, symmetric: bool) -> Mumps | SharedFactor:
        if self.team.size == 1:
            return Mumps(matrix, symmetric)
        return SharedFactor(matrix, symmetric, self.team)


ONE_RANK = Factorizer()
"""Never shared. The four functions below are its methods, for code that has no team."""

factorized, schur_complement = ONE_RANK.factorized, ONE_RANK.schur_complement
is_definite, negative_eigenvalues = ONE_RANK.is_definite, ONE_RANK.negative_eigenvalues


def dual_factor(solve: Solve, weights: Array, functionals: Array) -> Array:
    """A small matrix `R` with `‖R x‖² = (Z x)ᴴ A⁻¹ (Z x)` for the functionals `Z`.

    The Gram matrix `Zᴴ A⁻¹ Z` would lose half the digits of a small `Z x`. So `Z` is first
    expanded in an orthonormal basis, and only that basis' Gram matrix is formed (after Buhr 2019,
    "numerically stable offline/online splitting"). `weights` is the diagonal of `A`.
    """
    basis, mixture = expansion(functionals, weights)
    return riesz_factor(solve, basis)[0] @ mixture


def expansion(functionals: Array, weights: Array) -> tuple[Array, Array]:
    """`Z = B C`, where `B` is orthonormal in the inverse of the diagonal `weights`."""
    root = np.sqrt(weights)[:, None]
    basis, mixture = qr(functionals / root)
    basis *= root
    return basis, mixture


def riesz_factor(solve: Solve, basis: Array) -> tuple[Array, Array]:
    """`R` with `Rᴴ R = Bᴴ A⁻¹ B` for well separated functionals `B`, and `A⁻¹ B`."""
    solved = solve(basis)
    return adjoint(cholesky(hermitian_product(basis, solved))), solved


def inverse_norm(solve: Solve, weights: Array, steps: int = 3) -> float:
    """Estimate `‖W^½ A⁻¹ W^½‖` for a diagonal `W`, by inverse iteration from a fixed start.

    With `W` the diagonal of `A` this is, up to a small factor, the scaled condition number.
    """
    if len(weights) == 0:
        return 0.0
    root = np.sqrt(weights)[:, None]
    vectors = np.hstack([root, np.random.default_rng(0).standard_normal(root.shape)])
    growth = np.sqrt(column_products(vectors, vectors))
    for _ in range(steps):
        vectors = root * solve(root * (vectors / np.where(growth > 0, growth, 1.0)))
        growth = np.sqrt(column_products(vectors, vectors))
    return float(growth.max())


def _is_symmetric(matrix: Any, hermitian: bool) -> bool:
    """Whether a matrix is its own transpose, up to the round-off of assembly."""
    if hermitian:
        return not np.iscomplexobj(matrix)
    return bool((abs(matrix - matrix.T).sum(axis=1) <= 4 * EPS * abs(matrix).sum(axis=1)).all())


def _real_form(matrix: Any, hermitian: bool) -> tuple[Any, bool, float]:
    """A complex matrix on interleaved real and imaginary parts, and whether that is symmetric.

    Also returns the sign of the imaginary equations: −1 makes a complex symmetric matrix symmetric.
    """
    sign = -1.0 if _is_symmetric(matrix, hermitian) else 1.0
    imaginary = matrix.imag.copy()
    imaginary.eliminate_zeros()  # often only a wall has losses, and the halves barely couple
    real = scipy.sparse.kron(matrix.real, scipy.sparse.diags_array([1.0, sign]), format="coo")
    turn = scipy.sparse.coo_array([[0.0, -1.0], [sign, 0.0]])
    whole = real + scipy.sparse.kron(imaginary, turn, format="coo")
    return scipy.sparse.csr_array(whole), hermitian or sign < 0, sign


def _dense_solver(matrix: Array) -> Solve:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        lu = scipy.linalg.lu_factor(matrix, check_finite=False)
    if (lu[0].diagonal() == 0).any():
        raise np.linalg.LinAlgError("the matrix is singular")
    return lambda rhs: scipy.linalg.lu_solve(lu, rhs, check_finite=False)


def _superlu(matrix: Any, pivot_threshold: float) -> Any:
    """Pivots stay on the diagonal where they can, as in MUMPS: others would undo the ordering."""
    try:
        return scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", pivot_threshold, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"SuperLU failed on {matrix.shape[0]} unknowns: {error}") from error
        raise np.linalg.LinAlgError("the matrix is singular") from error


def _checked(solve: Solve, is_complex: bool) -> Solve:
    """Let a solve take empty and complex right-hand sides, and refuse to return garbage."""

    def checked(rhs: Array) -> Array:
        if rhs.size == 0:
            return np.zeros(rhs.shape, complex if is_complex else rhs.dtype)
        if not is_complex and np.iscomplexobj(rhs):
            parts = checked(np.hstack([rhs.real, rhs.imag]))
            return parts[:, : rhs.shape[1]] + 1j * parts[:, rhs.shape[1] :]
        solution = solve(rhs.astype(complex) if is_complex else rhs)
        if not np.isfinite(solution).all():
            raise np.linalg.LinAlgError("the matrix is singular")
        return solution if is_complex else solution.real

    return checked
