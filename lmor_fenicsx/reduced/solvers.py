"""Solves with a sum of elements: on one rank by its tree of fronts, or on all ranks by MUMPS."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import Factorizer, Solve
from lmor_fenicsx.linalg.mumps import COMPLEX_BUILD, Mumps
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.element_sum import Elements, ElementSum, UpdatedFactors
from lmor_fenicsx.reduced.local_update import LocalUpdate
from lmor_fenicsx.runtime.communicators import require_communicators
from lmor_fenicsx.runtime.exchange import exchange, summed

LEAST_UPDATED = 2e9
"""A factorization of fewer operations is done before a `LocalUpdate` has been set up."""

SOLVE_COST, COLUMN_COST = 170, 35
"""Such an update's solve takes as long as so many operations for each entry of the factor.

The second figure comes on top for each column. Substitutions wait for memory, and fronts do not.
"""

INNER_COST = 2
"""Its inner factor is paid for again at each edit, so that an operation there counts more."""

SHARE, SHARE_AFTER_ENRICHMENT = 0.75, 0.25
"""An update must cost less than this share of a factorization.

Enrichment changes many elements, which every later update would have to carry along.
"""


class SumSolver(Protocol):
    """How the elements of a reduced system are combined and factorized."""

    def sum(self, elements: Elements, weights: Weights) -> ElementSum:
        """One combination of the terms."""

    def factorized(
        self, matrix: ElementSum, definite: bool, scale: Array, rough: bool = False
    ) -> Any:
        """A context manager that gives a backward stable solve, for that scale of round-off.

        If `rough`, it may give an operator that is a little above the inverse.
        """

    def adjoint_factorized(self, matrix: ElementSum) -> Any:
        """A context manager that gives a solve with the conjugate transpose."""


class TreeSolver:
    """Has all elements, and keeps its factors from one matrix to the next.

    Args:
        factorizer: Takes over where the tree's order of elimination is unstable.
        assembled: Whether it always does.
    """

    def __init__(self, factorizer: Factorizer, assembled: bool = False) -> None:
        self._factorizer, self._assembled = factorizer, assembled
        self._factors = UpdatedFactors()
        self._update: LocalUpdate | None = None
        self._budget, self._share = 0.0, SHARE

    def note_enrichment(self) -> None:
        """The next matrix comes from a step of enrichment."""
        self._share = SHARE_AFTER_ENRICHMENT

    def sum(self, elements: Elements, weights: Weights) -> ElementSum:
        """One combination of the terms."""
        return ElementSum(elements, weights)

    @contextmanager
    def factorized(
        self, matrix: ElementSum, definite: bool, scale: Array, rough: bool = False
    ) -> Iterator[Solve]:
        """A backward stable solve. `scale` (size,) is that of the matrix' round-off.

        Where that is cheaper, the last factors stay and a `LocalUpdate` solves. The matrix is
        factorized after all once the update fails, or has cost as much as that would.
        """
        with ExitStack() as resources:
            direct = cache(lambda: resources.enter_context(self._direct(matrix, definite, scale)))
            if not definite or (update := self._updated(matrix, scale)) is None:
                yield direct()
                return

            def solve(rhs: Array) -> Array:
                self._budget -= 0 if rough else _solve_cost(matrix, rhs.shape[1])
                found = None
                if self._update is update and self._budget >= 0:
                    found = update.rough_solve(rhs) if rough else update.solve(rhs)
                return direct()(rhs) if found is None else found

            yield solve

    def _updated(self, matrix: ElementSum, scale: Array) -> LocalUpdate | None:
        """An update from the last factors to a definite matrix, if that promises to pay."""
        if (known := self._update) is not None:
            same = known.matrix.elements is matrix.elements
            if same and np.array_equal(known.matrix.weights, matrix.weights):
                return known
        layout, last, self._update = matrix.elements.layout, self._factors.last, None
        share, self._share = self._share, SHARE
        if last is None or layout.costs[0].sum() < LEAST_UPDATED:
            return None
        stale = self._factors.stale(matrix, True) > 0
        self._budget = float(layout.costs[0][stale].sum())
        spare = share * self._budget - _solve_cost(matrix, 1)
        if stale.all() or self._budget < LEAST_UPDATED or spare <= 0:
            return None
        update = LocalUpdate(matrix, last[0], last[2], scale)
        if INNER_COST * update.inner.costs[0].sum() < spare:
            self._update = update
        return self._update

    @contextmanager
    def _direct(self, matrix: ElementSum, definite: bool, scale: Array) -> Iterator[Solve]:
        solve, self._update = None, None
        with suppress(np.linalg.LinAlgError):
            if not self._assembled:
                solve = self._factors.factorize(matrix, definite)
                solve = solve if definite else _stabilized(matrix, solve, scale)
        with ExitStack() as resources:
            # As at a resonance of a cell or a front, whose unknowns then cannot go first.
            yield solve or resources.enter_context(
                self._factorizer.factorized(matrix.tocsr(), definite)
            )

    def adjoint_factorized(self, matrix: ElementSum) -> Any:
        """A context manager that gives a solve with the conjugate transpose."""
        return self._factorizer.factorized(adjoint(matrix.tocsr()).tocsr(), False)


class DistributedSum(ElementSum):
    """A sum of which each rank has some elements. Vectors are whole, and all is collective."""

    def __init__(self, elements: Elements, weights: Weights, comm: MPI.Intracomm) -> None:
        super().__init__(elements, weights)
        self._comm = comm
        if any(comm.allgather(self.weights.dtype.kind == "c")):
            self.weights = self.weights.astype(complex)

    def parts(self, vectors: Array) -> Array:
        """The products of all ranks' elements."""
        return summed(self._comm, super().parts(vectors))

    def diagonal(self) -> Array:
        """The whole diagonal."""
        return summed(self._comm, super().diagonal())


class DistributedSolver:
    """Each rank has its own elements, and parallel MUMPS factorizes. All is collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm

    def sum(self, elements: Elements, weights: Weights) -> ElementSum:
        """One combination of the terms."""
        return DistributedSum(elements, weights, self._comm)

    def factorized(
        self, matrix: ElementSum, definite: bool, scale: Array, rough: bool = False
    ) -> Any:
        """A context manager that gives the solve."""
        return self._factorized(matrix.tocsr(), definite)

    def adjoint_factorized(self, matrix: ElementSum) -> Any:
        """A context manager that gives a solve with the conjugate transpose."""
        return self._factorized(adjoint(matrix.tocsr()).tocsr(), False)

    @contextmanager
    def _factorized(self, own: Any, hermitian: bool) -> Iterator[Solve]:
        """Factorize the sum of all ranks' matrices."""
        comm, is_complex = self._comm, np.iscomplexobj(own)
        doubled = is_complex and not COMPLEX_BUILD  # as interleaved real and imaginary parts
        if doubled:
            kron = scipy.sparse.kron
            own = (kron(own.real, np.eye(2)) + kron(own.imag, [[0.0, -1.0], [1.0, 0.0]])).tocsr()
        if own.shape[0] == 0:
            yield np.copy
            return
        cuts = np.linspace(0, own.shape[0], comm.size + 1).astype(int)
        parts = exchange(comm, ((k, own[cuts[k] : cuts[k + 1]]) for k in range(comm.size)))
        symmetric = hermitian and (doubled or not is_complex)

        def solve(rhs: Array) -> Array:
            if np.iscomplexobj(rhs) and not is_complex:
                return solve(np.ascontiguousarray(rhs).view(float)).view(complex)
            if doubled:
                rhs = np.stack([rhs.real, rhs.imag], axis=1).reshape(-1, rhs.shape[1])
            mine = slice(cuts[comm.rank], cuts[comm.rank + 1])
            whole = np.zeros(rhs.shape, complex if COMPLEX_BUILD else float)
            whole[mine] = factor.solve(rhs[mine])
            if not np.isfinite(whole := summed(comm, whole)).all():
                raise np.linalg.LinAlgError("the matrix is singular")
            if doubled:
                return whole[::2] + 1j * whole[1::2]
            return whole if is_complex else np.ascontiguousarray(whole.real)

        require_communicators(comm, "the reduced system's factorization")
        with closing(Mumps(sum(parts[1:], parts[0]), symmetric, comm)) as factor:
            yield solve


def inf_sup(
    solver: SumSolver, matrix: ElementSum, solve: Solve, hermitian: bool, product: Any
) -> float:
    """The least singular value of a matrix in a product, from above, by inverse iteration."""
    if matrix.shape[0] == 0:
        return np.inf
    with ExitStack() as resources:
        back = solve if hermitian else resources.enter_context(solver.adjoint_factorized(matrix))
        vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
        for _ in range(12):
            vectors = vectors / np.sqrt(np.abs(column_products(vectors, product @ vectors)))
            vectors = solve(product @ back(product @ vectors))
    return float(np.abs(column_products(vectors, product @ vectors)).max() ** -0.25)


def _solve_cost(matrix: ElementSum, columns: int) -> float:
    return (SOLVE_COST + COLUMN_COST * columns) * matrix.elements.layout.costs[1]


def _stabilized(matrix: ElementSum, solve: Solve, scale: Array) -> Solve | None:
    """The solve, with the steps of refinement that a random load needs; None if two do not do."""
    root = np.sqrt(scale + 1e-300)[:, None]

    def refined(rhs: Array, steps: int) -> Array:
        solution = solve(rhs)
        for _ in range(steps):
            solution += solve(rhs - matrix @ solution)
        return solution

    load = root * np.random.default_rng(0).standard_normal(root.shape)
    for steps in range(3):
        solution = refined(load, steps)
        left = np.linalg.norm((load - matrix @ solution) / root)
        if left <= 2 * EPS * np.linalg.norm(root * solution):
            return lambda rhs: refined(rhs, steps)
    return None
