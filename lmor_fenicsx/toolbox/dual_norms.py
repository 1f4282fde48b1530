"""Dual norms of functionals on a whole space, or on local spaces spanned by unknowns."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.localized import positive
from lmor_fenicsx.estimation.splitting import gram_matrix, gram_norms, stable_norms
from lmor_fenicsx.linalg.dense import Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import Solve, dual_factor, factorized, is_definite
from lmor_fenicsx.linalg.operators import as_columns, as_sparse

type Supports = Iterable[Array] | Mapping[Any, Array]


@dataclass(frozen=True, eq=False)
class Splitting:
    """The online part of the dual norms of `Z x`, for fixed functionals `Z`.

    Attributes:
        kind: "stable" or "gram".
        matrices: For each space the factor `R`, or the Gram matrix `G`.
    """

    kind: Literal["stable", "gram"]
    matrices: list[Array]

    def __call__(self, x: Array) -> Array:
        """The norms (spaces,) for `x` (functionals,), or (spaces, k) for k columns."""
        columns = as_columns(x, "x", self.matrices[0].shape[1])
        evaluate = stable_norms if self.kind == "stable" else gram_norms
        norms = np.array([evaluate(matrix, columns) for matrix in self.matrices])
        return norms if np.ndim(x) == 2 else norms[:, 0]


class DualNorms:
    """`‖r‖_i = max |vᴴ r| / ‖v‖` over the `v` that vanish off the i-th support.

    That is `(r_iᴴ M_i⁻¹ r_i)^½`, with the rows and columns of the support. Use it as a context
    manager, which frees the factorizations.

    Args:
        product: `M`, Hermitian and positive definite: an array, a sparse matrix or a PETSc Mat.
        supports: The unknowns of each local space. None is one space with all unknowns.

    Attributes:
        product: `M`, as a sparse array.
        supports: As a list.
        solvers: `M_i⁻¹` for each support, on columns.
    """

    def __init__(self, product: Any, supports: Supports | None = None) -> None:
        self.product = product = as_sparse(product, "product")
        size = product.shape[0]
        given = supports.values() if isinstance(supports, Mapping) else supports
        self.supports = [np.arange(size)] if given is None else [np.asarray(s) for s in given]
        _check_supports(self.supports, size)
        if abs(product - adjoint(product)).max() > 1e-12 * abs(product).max():
            raise LmorError("The matrix is not Hermitian; pass an inner product or an energy.")
        self.solvers: list[Solve] = []
        with ExitStack() as resources:
            for k, support in enumerate(self.supports):
                local = product[support][:, support]
                if not is_definite(local):
                    raise LmorError(
                        f"The matrix is not positive definite on space {k}; pass an inner product "
                        "or an energy, on the free unknowns."
                    )
                self.solvers.append(resources.enter_context(factorized(local, hermitian=True)))
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        """The matrices are factorized already."""
        return self

    def __exit__(self, *_: object) -> None:
        """Free the factorizations."""
        self.solvers = []
        self._resources.close()

    def __call__(self, residual: Array) -> Array:
        """The norms (spaces,) of a functional (n,), or (spaces, k) of k columns."""
        parts = self._parts(residual, "residual")
        norms = np.sqrt(np.abs([column_products(part, solve(part)) for part, solve, _ in parts]))
        return norms if np.ndim(residual) == 2 else norms[:, 0]

    def split(self, functionals: Array, kind: Literal["stable", "gram"] = "stable") -> Splitting:
        """Prepare the norms of `Z x` for the columns `Z` (n, m); each then costs `O(m²)`."""
        if kind not in ("stable", "gram"):
            raise LmorError(f'`kind` is {kind!r}; pass "stable" or "gram".')
        diagonal = self.product.diagonal().real
        matrices = [
            gram_matrix(solve, part) if kind == "gram" else dual_factor(solve, diagonal[own], part)
            for part, solve, own in self._parts(functionals, "functionals")
        ]
        return Splitting(kind, matrices)

    def _parts(self, functionals: Array, name: str) -> Iterable[tuple[Array, Solve, Array]]:
        if not self.solvers:
            raise LmorError("These dual norms are closed; use them within their `with` block.")
        columns = as_columns(functionals, name, self.product.shape[0])
        return (
            (columns[s], solve, s) for s, solve in zip(self.supports, self.solvers, strict=True)
        )


def global_estimator(residual: Array, product: Any, coercivity: float = 1.0) -> float:
    """`Δ = ‖r‖ / α`, with `‖e‖ ≤ Δ ≤ (γ / α) ‖e‖` for the continuity constant `γ`.

    This is the standard estimator of reduced basis methods. It factorizes the whole product; for
    many residuals keep a `DualNorms`.

    Args:
        residual: (n,) `f − A ũ` on the free unknowns.
        product: The matrix of the norm.
        coercivity: A lower bound `α` of `|a(v, v)| / ‖v‖²`.
    """
    alpha = positive("coercivity", coercivity)
    if np.ndim(residual) != 1:
        raise LmorError(f"`residual` has shape {np.shape(residual)}; pass one vector.")
    with DualNorms(product) as norms:
        return float(norms(residual)[0] / alpha)


def _check_supports(supports: list[Array], size: int) -> None:
    covered = np.zeros(size, dtype=bool)
    for k, support in enumerate(supports):
        indices = support.ndim == 1 and support.dtype.kind in "iu" and len(support) > 0
        if not (indices and support.min() >= 0 and support.max() < size):
            raise LmorError(f"Support {k} must be one or more indices from 0 to {size - 1}.")
        if len(np.unique(support)) < len(support):
            raise LmorError(f"Support {k} repeats an unknown; list each once.")
        covered[support] = True
    if not covered.all():
        raise LmorError(f"No support holds the unknown {covered.argmin()}; cover them all.")
