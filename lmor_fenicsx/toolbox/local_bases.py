"""Reduced bases for the local spaces of any decomposition, and the Galerkin solve on their sum.

Source: Buhr 2019, "Abstract Training Configuration" and "Properties of Localized Spaces".
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import count
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import Solve, factorized, is_definite
from lmor_fenicsx.linalg.failures import arpack_failures
from lmor_fenicsx.linalg.norm_estimator import check_count
from lmor_fenicsx.linalg.operators import Operator, as_columns, as_operator, working_dtype
from lmor_fenicsx.linalg.range_finder import randomized_range_finder
from lmor_fenicsx.toolbox.assembled import Assembled, Point
from lmor_fenicsx.toolbox.decompositions import Decomposition, coupled, square_matrix
from lmor_fenicsx.training.snapshots import snapshot_greedy

__all__ = ["LocalBases", "a_priori_factor", "from_solutions", "from_training"]

DEPENDENCE = 1e-13
"""The relative shift that makes a reduced system regular where local spaces overlap."""


@dataclass(frozen=True, eq=False)
class LocalBases:
    """A reduced subspace of each local space.

    Attributes:
        decomposition: The local spaces.
        bases: By name, (n_i, k_i) in the space's coordinates, orthonormal in the product.
        importance: By name, (k_i,) the error that each column was added to remove.
    """

    decomposition: Decomposition
    bases: Mapping[Any, Array]
    importance: Mapping[Any, Array]

    @property
    def size(self) -> int:
        """The number of reduced unknowns."""
        return sum(basis.shape[1] for basis in self.bases.values())

    @cached_property
    def functions(self) -> Any:
        """The sparse `B`, (global unknowns, size): all the extended bases, side by side."""
        columns = [
            self.decomposition.extension(name) @ scipy.sparse.csc_array(basis)
            for name, basis in self.bases.items()
        ]
        return scipy.sparse.hstack(columns, format="csr")

    def truncated(self, size: int) -> "LocalBases":
        """The `size` most important columns, over all spaces."""
        check_count("size", size, 0)
        values = list(self.importance.values())
        rank = np.argsort(np.argsort(-np.concatenate(values), kind="stable"))
        masks = np.split(rank < size, np.cumsum([len(each) for each in values])[:-1])
        kept = dict(zip(self.importance, masks, strict=True))
        return LocalBases(
            self.decomposition,
            {name: self.bases[name][:, mask] for name, mask in kept.items()},
            {name: self.importance[name][mask] for name, mask in kept.items()},
        )

    def project(self, matrix: Any) -> Any:
        """The sparse `Bᴴ A B`."""
        matrix = square_matrix(matrix, "matrix", self.decomposition.size)
        return (adjoint(self.functions) @ (matrix @ self.functions)).tocsr()

    def solve(self, matrix: Any, rhs: Array) -> Array:
        """The Galerkin solution `B (Bᴴ A B)⁻¹ Bᴴ f`, in the shape of `rhs`."""
        columns = as_columns(rhs, "rhs", self.decomposition.size)
        return self._solve(self.project(matrix), columns).reshape(np.shape(rhs))

    def sweep(self, assembled: Assembled, parameters: Iterable[Point]) -> Array:
        """The Galerkin solutions as columns, one for each parameter. Terms are projected once."""
        terms = [self.project(term[:-1, :-1]) for term in assembled.terms[:-1]]
        solutions = [np.zeros((assembled.size, 0))]
        for point in parameters:
            weights = assembled.weights(point)[0]
            reduced = sum(weight * term for weight, term in zip(weights, terms, strict=False))
            solutions.append(self._solve(reduced, assembled.rhs(point)[:, None]))
        return np.hstack(solutions)

    def _solve(self, reduced: Any, rhs: Array) -> Array:
        """Overlapping bases may be dependent: shift the matrix, and refine to undo the shift."""
        rhs = adjoint(self.functions) @ rhs
        shift = scipy.sparse.diags_array(DEPENDENCE * np.abs(reduced.diagonal()))
        try:
            with factorized((reduced + shift).tocsr(), hermitian=False) as solve:
                coefficients = solve(rhs)
                for _ in range(3):
                    coefficients = coefficients + solve(rhs - reduced @ coefficients)
        except np.linalg.LinAlgError as error:
            raise LmorError("The reduced system is singular; check the matrix.") from error
        return self.functions @ coefficients


def from_solutions(
    decomposition: Decomposition, solutions: Array, product: Any, *, tol: float
) -> LocalBases:
    """The reference for any training: a snapshot greedy on the local parts of global solutions.

    Args:
        decomposition: The local spaces.
        solutions: (size, s) columns.
        product: The sparse inner product.
        tol: Each part `E_i C_i u` is approximated to `tol ‖u‖`.
    """
    product = square_matrix(product, "product", decomposition.size)
    solutions = as_columns(solutions, "solutions", decomposition.size)
    norms = np.sqrt(np.abs(column_products(solutions, product @ solutions)))
    units = np.ascontiguousarray(solutions / np.where(norms > 0, norms, 1.0))
    bases, importance = {}, {}
    for name in decomposition.surroundings:
        bases[name], importance[name] = snapshot_greedy(
            decomposition.coordinates(name) @ units, tol, _local(decomposition, name, product)
        )
    return LocalBases(decomposition, bases, importance)


def from_training(
    decomposition: Decomposition,
    systems: Sequence[tuple[Any, Array]],
    product: Any,
    *,
    tol: float,
    seed: int = 0,
) -> LocalBases:
    """Train each local space on its surroundings `I`, with no global solve.

    With `Γ` the unknowns coupled to `I`, the local part of the solution is `T u_Γ + t`, where

        T = −C_i A_II⁻¹ A_IΓ,        t = C_i A_II⁻¹ f_I.

    The basis holds `t`, and the range finder makes `‖(1 − P) T‖ ≤ tol`. Values on `Γ` are measured
    in `M_ΓΓ`. `a_priori_factor` turns `tol` into a bound of the global error.

    Args:
        decomposition: The local spaces.
        systems: The sparse matrix `A` and the right-hand side `f`, for each training parameter.
        product: The sparse inner product `M`.
        tol: For the operator norm.
        seed: Of the random vectors.
    """
    size = decomposition.size
    product = square_matrix(product, "product", size)
    if not isinstance(systems, Sequence) or {_length(each) for each in systems} != {2}:
        raise LmorError("`systems` must be a list of pairs: pass [(matrix, rhs), ...].")
    checked = [(square_matrix(A, "matrix", size), as_columns(f, "rhs", size)) for A, f in systems]
    check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    bases, importance = {}, {}
    for name, inside in decomposition.surroundings.items():
        target, local = decomposition.coordinates(name), _local(decomposition, name, product)
        if not np.isin(target.nonzero()[1], inside).all():
            raise LmorError(f"The surroundings of {name} must hold all that its coordinates read.")
        target = target.tocsr()[:, inside]
        basis, weights = np.zeros((target.shape[0], 0)), np.zeros(0)
        for matrix, rhs in checked:
            outside = coupled(matrix, inside)
            try:
                with ExitStack() as resources:
                    T, solve = _transfer(resources, matrix[inside], inside, outside, target)
                    found = randomized_range_finder(
                        T,
                        tol=tol,
                        source_product=product[outside][:, outside],
                        range_product=local,
                        affine=np.hstack([basis, _affine_part(target, solve(rhs[inside]))]),
                        rng=rng,
                    )
            except np.linalg.LinAlgError as error:
                raise LmorError(
                    f"The training problem of {name} is singular. Look for a coefficient that "
                    "vanishes there, or a resonance."
                ) from error
            basis, weights = found.basis, np.append(weights, found.singular_values[len(weights) :])
        bases[name], importance[name] = basis, weights
    return LocalBases(decomposition, bases, importance)


def a_priori_factor(
    decomposition: Decomposition,
    matrix: Any,
    product: Any = None,
    *,
    continuity: float | None = None,
    coercivity: float | None = None,
) -> float:
    """The factor in `‖u − ũ‖ / ‖u‖ ≤ factor · tol`, for bases `from_training` on this matrix.

        factor = sqrt(γ / α) · sqrt(J) · c,        Σ_i ‖u_Γi‖² ≤ c² ‖u‖².

    The local spaces fall into `J` classes of mutually orthogonal ones. The thesis ("Training a
    priori estimate") has `sqrt(J*) max ‖Q_i‖` for `c`, and no value for the trace norms `‖Q_i‖`.
    Here `c²` is the eigenvalue of a global problem, rounded up.

    Args:
        decomposition: The local spaces.
        matrix: Hermitian and positive definite.
        product: The one used in training. None is the matrix itself, for which `γ = α = 1`.
        continuity: An upper bound `γ` of `a(v, v) / ‖v‖²`.
        coercivity: A lower bound `α` of the same.
    """
    matrix = square_matrix(matrix, "matrix", decomposition.size)
    if product is None:
        product, ratio = matrix, 1.0
    elif continuity and coercivity and is_positive(continuity) and is_positive(coercivity):
        product = square_matrix(product, "product", decomposition.size)
        ratio = continuity / coercivity
    else:
        raise LmorError("In a `product` the bound needs `continuity` and `coercivity`, both > 0.")
    for name, each in ("matrix", matrix), ("product", product):
        if not (_is_hermitian(each) and is_definite(each)):
            raise LmorError(f"The a priori bound needs a Hermitian, positive definite `{name}`.")
    outsides = [coupled(matrix, inside) for inside in decomposition.surroundings.values()]
    if not any(map(len, outsides)):
        return 0.0
    gather = scipy.sparse.eye_array(decomposition.size, format="csr")[np.concatenate(outsides)]
    traces = gather.T @ scipy.sparse.block_diag([product[o][:, o] for o in outsides]) @ gather
    square = 1.01 * _largest_eigenvalue(traces, product)
    return float(np.sqrt(ratio * _orthogonal_classes(decomposition, product) * square))


def _local(decomposition: Decomposition, name: Any, product: Any) -> Any:
    """The product in a local space's coordinates."""
    extension = decomposition.extension(name).tocsr()
    support = np.flatnonzero(np.diff(extension.indptr))
    extension = extension[support]
    return adjoint(extension) @ (product[support][:, support] @ extension)


def _transfer(
    resources: ExitStack, rows: Any, inside: Array, outside: Array, target: Any
) -> tuple[Operator, Solve]:
    """The transfer operator and the local solve, valid until the resources are freed."""
    block, coupling = rows[:, inside], rows[:, outside]
    hermitian = _is_hermitian(block)
    solve = resources.enter_context(factorized(block, hermitian))

    @cache
    def back() -> Solve:
        if hermitian:
            return solve
        return resources.enter_context(factorized(adjoint(block).tocsr(), False))

    operator = scipy.sparse.linalg.LinearOperator(
        (target.shape[0], len(outside)),
        matvec=None,
        matmat=lambda data: -(target @ solve(coupling @ data)),
        rmatmat=lambda values: -(adjoint(coupling) @ back()(adjoint(target) @ values)),
        dtype=working_dtype(block.dtype, target.dtype),
    )
    return as_operator(operator), solve


def _affine_part(target: Any, solutions: Array) -> Array:
    """The local parts of these solutions, but for those that are nothing but round-off."""
    parts = target @ solutions
    return parts[:, np.abs(parts).max(axis=0) > 1e-13 * np.abs(solutions).max(axis=0)]


def _orthogonal_classes(decomposition: Decomposition, product: Any) -> int:
    """Colour the spaces so that no two of one colour are coupled by the product."""
    columns = [
        scipy.sparse.csc_array(abs(decomposition.extension(name)).sum(axis=1).reshape(-1, 1))
        for name in decomposition.surroundings
    ]
    supports = scipy.sparse.hstack(columns, format="csc")
    conflicts = (supports.T @ abs(product) @ supports).tocsr()
    colours = np.full(len(columns), -1)
    for space, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        colours[space] = next(colour for colour in count() if colour not in colours[others])
    return int(colours.max()) + 1


def _largest_eigenvalue(matrix: Any, product: Any) -> float:
    if matrix.shape[0] <= 100:
        return float(scipy.linalg.eigvalsh(matrix.toarray(), product.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    with arpack_failures("the constant of the traces", "Check that `product` is well conditioned."):
        values = scipy.sparse.linalg.eigsh(
            matrix, 1, product.tocsc(), v0=start, tol=1e-6, return_eigenvectors=False
        )
    return float(values[0])


def _is_hermitian(matrix: Any) -> bool:
    """Whether `A = Aᴴ` up to round-off, entry by entry so that a high contrast hides nothing."""
    defect = abs(matrix - adjoint(matrix)).tocoo()
    scale = np.sqrt(np.abs(matrix.diagonal()))
    return bool((defect.data <= 1e-13 * scale[defect.row] * scale[defect.col]).all())


def _length(pair: Any) -> int | None:
    return len(pair) if isinstance(pair, tuple | list) else None
