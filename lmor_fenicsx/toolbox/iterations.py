"""Enrichment by one local function a step, from an empty basis (Buhr 2019, "Online Enrichment").

The matrix `A` is an energy, and each local space `V_i` is spanned by a set of unknowns.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lmor_fenicsx.checks import is_count
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.localized import positive
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, backward, forward, try_cholesky
from lmor_fenicsx.linalg.operators import as_columns
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.toolbox.dual_norms import DualNorms

INSIDE = 1e-10
"""A reduced function with less than this share of its energy outside `V_i` counts as in it."""


@dataclass(frozen=True, eq=False)
class Step:
    """The state before an enrichment.

    Attributes:
        solution: (n,) the Galerkin solution `ũ` on the functions added so far.
        norms: (spaces,) the dual norm of its residual on each local space.
        gains: (spaces,) what each space promises: the squared error falls by at least its square.
        chosen: The space that is enriched next, the one with the largest gain.
    """

    solution: Array
    norms: Array
    gains: Array
    chosen: int


def residual_based(spaces: DualNorms, rhs: Array) -> Iterator[Step]:
    """Add the `w ∈ V_k` with `a(w, v) = r(v)` on `V_k`, where `‖r‖_k` is largest.

    Then `‖e'‖² ≤ ‖e‖² − ‖r‖_k²`. The steps end once the residual is lost in round-off.

    Args:
        spaces: The local spaces, with `A` as their product.
        rhs: (n,) the load.
    """
    return _iterate(_Basis(spaces, rhs), lambda _, residual, norm: (norm, residual))


def globally_coupled(spaces: DualNorms, rhs: Array) -> Iterator[Step]:
    """Solve on `Ṽ + V_i` for every `i`, and add the local part of the solution that moves most.

    No other single local function lowers the error more: `‖e'‖² = ‖e‖² − max ‖ũ_i − ũ‖²`.
    The arguments are those of `residual_based`.
    """
    basis = _Basis(spaces, rhs)
    return _iterate(basis, _Coupling(basis).gain)


def guaranteed_rate(spaces: int, constant: float) -> float:
    """`(1 − 1 / (N c²))^½`: each step of either algorithm multiplies the error by at most this.

    Args:
        spaces: `N`, the number of local spaces.
        constant: `c` of `localized_estimator`, in the energy norm.
    """
    if not is_count(spaces, 1):
        raise LmorError(f"`spaces` is {spaces!r}; pass the number of local spaces.")
    if (product := spaces * positive("constant", constant) ** 2) < 1:
        raise LmorError(f"No constant is below 1 / √{spaces}, but `constant` is {constant!r}.")
    return math.sqrt(1 - 1 / product)


class _Basis:
    """The local functions `Φ` added so far, with `A Φ` and the Cholesky factor of `Φᴴ A Φ`."""

    def __init__(self, spaces: DualNorms, rhs: Array) -> None:
        if not isinstance(spaces, DualNorms):
            raise LmorError("`spaces` must be `DualNorms(matrix, supports)`.")
        if np.ndim(rhs) != 1:
            raise LmorError(f"`rhs` has shape {np.shape(rhs)}; pass one vector.")
        self.spaces, self.rhs = spaces, as_columns(rhs, "rhs", spaces.product.shape[0])[:, 0]
        self.functions = self.images = scipy.sparse.csc_array((len(self.rhs), 0))
        self.factor = self._gram = np.zeros((0, 0))
        self._own: dict[int, Array] = {}

    def add(self, space: int, values: Array) -> bool:
        """Add a function given on a support, unless it is in the span up to round-off."""
        matrix, support = self.spaces.product, self.spaces.supports[space]
        own, accepted = extend_basis(self._own.get(space), values, matrix[support][:, support])
        if len(accepted) == 0:
            return False
        new = scipy.sparse.csc_array((own[:, -1], support, [0, len(support)]), (len(self.rhs), 1))
        image = (matrix @ new).tocsc()
        column = adjoint(self.functions) @ image.toarray()
        gram = np.block([[self._gram, column], [adjoint(column), np.ones((1, 1))]])
        if (factor := try_cholesky(gram)) is None:
            return False
        self._own[space], self._gram, self.factor = own, gram, factor
        self.functions = scipy.sparse.hstack([self.functions, new], format="csc")
        self.images = scipy.sparse.hstack([self.images, image], format="csc")
        return True

    def solve(self, residual: Array) -> Array:
        """The coefficients of the Galerkin solution for a load."""
        return backward(self.factor, forward(self.factor, adjoint(self.functions) @ residual))


def _iterate(
    basis: _Basis, gain: Callable[[int, Array, float], tuple[float, Array]]
) -> Iterator[Step]:
    """`gain(i, r on V_i, ‖r‖_i)` gives the gain, and the load whose local solution attains it."""
    spaces, residual = basis.spaces, basis.rhs
    solution = np.zeros_like(residual)
    norms = spaces(residual)
    noise = EPS * norms.max()
    while True:
        offers = [gain(i, residual[s], norms[i]) for i, s in enumerate(spaces.supports)]
        gains = np.array([value for value, _ in offers])
        chosen = int(np.argmax(gains >= (1 - 1e-9) * gains.max()))  # round-off must not break a tie
        yield Step(solution, norms, gains, chosen)
        load = offers[chosen][1][:, None]
        if norms.max() <= noise or not basis.add(chosen, spaces.solvers[chosen](load)):
            return
        # Updated, not recomputed: so it stays orthogonal to the basis however small it gets.
        for _ in range(2):
            change = basis.solve(residual)
            solution = solution + basis.functions @ change
            residual = residual - basis.images @ change
        norms = spaces(residual)


class _Coupling:
    """The solves on `Ṽ + V_i`, by Woodbury's formula.

    With `K` the matrix on `V_i`, `B` the rows of `A Φ` there and `(Φᴴ A Φ)⁻¹ = F Fᴴ`, the local
    part solves `(K − B F Fᴴ Bᴴ) w = r`. So `w = K⁻¹ (r + B F y)`, where
    `(1 − Fᴴ Bᴴ K⁻¹ B F) y = Fᴴ Bᴴ K⁻¹ r`. Only the functions that reach `V_i` have a column in `B`.
    """

    def __init__(self, basis: _Basis) -> None:
        self._basis, self._inverse = basis, basis.factor
        supports = basis.spaces.supports
        self._near: list[list[int]] = [[] for _ in supports]
        self._couplings = [np.zeros((len(support), 0)) for support in supports]
        self._responses = list(self._couplings)
        self._products = [np.zeros((0, 0)) for _ in supports]

    def gain(self, i: int, residual: Array, norm: float) -> tuple[float, Array]:
        """`‖ũ_i − ũ‖`, and `r + B F y`."""
        if len(self._inverse) < len(self._basis.factor):
            self._take_in_the_last()
        F = adjoint(np.linalg.qr(self._inverse[:, self._near[i]], mode="r"))
        inside, modes = np.linalg.eigh(adjoint(F) @ self._products[i] @ F)
        outside, modes = 1 - inside[inside < 1 - INSIDE], F @ modes[:, inside < 1 - INSIDE]
        loads = adjoint(modes) @ (adjoint(self._responses[i]) @ residual)
        shift = np.sqrt(norm**2 + np.sum(np.abs(loads) ** 2 / outside))
        return float(shift), residual + self._couplings[i] @ (modes @ (loads / outside))

    def _take_in_the_last(self) -> None:
        basis, count = self._basis, len(self._basis.factor)
        self._inverse = forward(basis.factor, np.eye(count))
        image = basis.images[:, [count - 1]].toarray()
        for i, support in enumerate(basis.spaces.supports):
            if (column := image[support]).any():
                response = basis.spaces.solvers[i](column)
                self._near[i].append(count - 1)
                self._couplings[i] = np.hstack([self._couplings[i], column])
                self._responses[i] = np.hstack([self._responses[i], response])
                new = adjoint(self._couplings[i]) @ response
                self._products[i] = np.block([[self._products[i], new[:-1]], [adjoint(new)]])
