"""The inf-sup and continuity constants of a full or a reduced system, by SLEPc.

With the product M = F Fᴴ they are the least and the largest singular value of F⁻¹ A F⁻ᴴ::

    β = min_u max_v |vᴴ A u| / (‖u‖ ‖v‖),        γ = max_u max_v |vᴴ A u| / (‖u‖ ‖v‖).

Source: A. Buhr, *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, section
"Global Properties of Example".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.checks import is_count, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint
from lmor_fenicsx.linalg.factorization import Solve, factorized
from lmor_fenicsx.linalg.lanczos import TOLERANCE, largest_eigenvectors
from lmor_fenicsx.linalg.norm_estimator import standard_normal
from lmor_fenicsx.linalg.operators import BlockMap, Whitening, as_product, whitening
from lmor_fenicsx.toolbox.assembled import Assembled, Point

__all__ = ["Stability"]


class Stability:
    """The constants of a problem at any parameter, in its `product` or else in its energy.

    Args:
        system: The problem's global matrices. Real or complex, on either build of PETSc.
        basis: (system.size, k) independent columns, dense or sparse, for the constants of the
            Galerkin projection onto them. None gives those of the finite element system.
        tol: The relative residual at which the eigensolver ends. It bounds the relative distance
            from the result to a singular value.
    """

    def __init__(self, system: Assembled, basis: Any = None, *, tol: float = 1e-3) -> None:
        if not isinstance(system, Assembled):
            raise LmorError(f"`system` is a {type(system).__name__}; pass Assembled(problem).")
        if not (is_positive(tol) and TOLERANCE <= tol < 1):
            raise LmorError(f"`tol` is {tol!r}; pass a number from {TOLERANCE:g} to below 1.")
        self._system, self._tol = system, tol
        self._terms = [term[:-1, :-1] for term in system.terms]
        if basis is not None:
            basis = _checked_basis(basis, system.size)
            self._terms = [
                scipy.sparse.csr_array(adjoint(basis) @ (term @ basis)) for term in self._terms
            ]
        self._factorize()

    def leading(self, count: int) -> "Stability":
        """The constants on the first `count` columns of the basis, with no new projection."""
        if not (is_count(count, 0) and count <= self._terms[0].shape[0]):
            raise LmorError(f"`count` is {count!r}; pass at most the number of columns.")
        part = copy(self)
        part._terms = [term[:count, :count] for term in self._terms]
        part._factorize()
        return part

    def inf_sup(self, parameters: Point = None) -> float:
        """β = 1 / ‖Fᴴ A⁻¹ F‖, from above. It is 0 where the factorization finds A singular."""
        A, M, white = self._pencil(parameters)
        if not A.count_nonzero():
            return 0.0
        try:
            with _solvers(A) as (solve, solve_adjoint):

                def gram(X: Array) -> Array:
                    return white.functionals(M @ solve_adjoint(M @ solve(M @ white.vectors(X))))

                return _largest_eigenvalue(gram, A, self._tol) ** -0.5
        except np.linalg.LinAlgError:
            return 0.0

    def continuity(self, parameters: Point = None) -> float:
        """γ = ‖F⁻¹ A F⁻ᴴ‖, from below."""
        A, _, white = self._pencil(parameters)
        transposed = adjoint(A)

        def gram(X: Array) -> Array:
            represented = white.vectors(white.functionals(A @ white.vectors(X)))
            return white.functionals(transposed @ represented)

        return _largest_eigenvalue(gram, A, self._tol) ** 0.5

    def _factorize(self) -> None:
        if self._terms[0].shape[0] == 0:
            raise LmorError("The system has no unknowns, and so no constants; pass a larger one.")
        self._whitening = _whitened(self._terms[-1]) if self._system.terms[-1].nnz else None

    def _pencil(self, parameters: Point) -> tuple[Any, Any, Whitening]:
        """A, M and the factor of M."""
        weights = self._system.weights(parameters)[0]
        parts = [weight * term for weight, term in zip(weights, self._terms, strict=True)]
        A = sum(parts[1:], parts[0])
        if self._whitening is not None:
            return A, self._terms[-1], self._whitening
        return A, A, _whitened(A)


def _checked_basis(basis: Any, size: int) -> Any:
    if not scipy.sparse.issparse(basis):
        basis = np.asarray(basis)
    if basis.ndim != 2 or basis.shape[0] != size or basis.dtype.kind not in "iufc":
        raise LmorError(
            f"`basis` has the shape {basis.shape} and the type {basis.dtype}; pass numbers of the "
            f"shape ({size}, k), a column for each function."
        )
    return basis


def _whitened(product: Any) -> Whitening:
    try:
        white = whitening(as_product(product, product.shape[0]))
        # Round-off may leave a singular product with tiny positive pivots.
        probe = white.vectors(np.random.default_rng(0).standard_normal((product.shape[0], 4)))
        noise = 256 * EPS * (product.diagonal().real @ np.abs(probe) ** 2).max()
        if noise < 1 and _equal(product, adjoint(product)):
            return white
    except LmorError:
        pass
    raise LmorError(
        "The norm is not Hermitian and positive definite. Give the problem a `product` that is, "
        "and pass a `basis` whose columns are finite and independent."
    )


def _equal(left: Any, right: Any) -> bool:
    """Whether two matrices agree entry by entry, each to round-off at its own scale."""
    root = np.sqrt(abs(left).max(axis=1).toarray().ravel())
    difference = (left - right).tocoo()
    scale = root[difference.row] * root[difference.col]
    return bool((np.abs(difference.data) <= 1e-10 * scale).all())


@contextmanager
def _solvers(A: Any) -> Iterator[tuple[Solve, Solve]]:
    """The solves with A and with Aᴴ, from one factorization if A is symmetric or Hermitian."""
    hermitian = _equal(A, adjoint(A))
    with factorized(A, hermitian) as solve:
        if hermitian:
            yield solve, solve
        elif _equal(A, A.T):
            yield solve, lambda X: solve(X.conj()).conj()
        else:
            with factorized(adjoint(A).tocsr(), False) as solve_adjoint:
                yield solve, solve_adjoint


def _largest_eigenvalue(gram: BlockMap, like: Any, tol: float) -> float:
    """The largest eigenvalue of a semi-definite operator with the size and type of `like`."""
    start = gram(standard_normal(np.random.default_rng(0), like.shape[0], 1, like.dtype))
    if not start.any():
        return 0.0
    start = gram(start / np.linalg.norm(start))
    scale = float(np.linalg.norm(start))
    # Both ends of these spectra are clusters, whose vectors converge long after their values. A
    # shift leaves the Krylov space as it is, and loosens SLEPc's relative test to `tol`.
    shift = tol / TOLERANCE - 1
    vectors = largest_eigenvectors(
        lambda X: gram(X) / scale + shift * X,
        start[:, 0] / scale,
        count=1,
        floor=0.0,
        mend=f"Pass a `tol` above {tol:g}.",
    )
    return float(np.linalg.eigvalsh(adjoint(vectors) @ gram(vectors))[-1])
