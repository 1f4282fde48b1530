"""The problem on a patch, for one combination of the terms: what both local solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import SHIFT, Array, column_products
from lmor_fenicsx.parameters import Weights


class LocalProblem(ABC):
    """A patch's Neumann matrix `N`, and its Dirichlet matrix `K` on the inner entities.

    Both are meant with the subdomains' interiors eliminated, and callers see skeleton vectors
    only. An implementation may keep the interiors, as its first unknowns. Use it as a context
    manager, which frees the factorizations.

    Attributes:
        matrix: Dense or sparse, on the unknowns [interiors kept, inner, outer].
        dtype: The matrix'.
        source_size: The number of coordinates that `outer_values` takes.
        lift: (unknowns,) the lift's column of the matrix.
        lift_energy: Its diagonal entry.
        loads: (unknowns, load terms).
        load_energies: (load terms,) the energy that went with the interiors eliminated.
    """

    matrix: Any
    dtype: Any
    source_size: int
    lift: Array
    lift_energy: float
    loads: Array
    load_energies: Array

    def __init__(self, patch: Patch, interiors: int, hermitian: bool) -> None:
        self.patch, self.hermitian = patch, hermitian
        self.inner = slice(interiors, interiors + patch.inner_size)
        self.free = slice(0, self.inner.stop)
        self.outer = slice(self.inner.stop, None)
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        """Nothing is factorized before it is needed."""
        return self

    def __exit__(self, *_: object) -> None:
        """Free the factorizations."""
        self._resources.close()

    @abstractmethod
    def solve_dirichlet(self, rhs: Array) -> Array:
        """Solve on the `free` unknowns."""

    @abstractmethod
    def solve_adjoint(self, rhs: Array) -> Array:
        """Solve with the adjoint on the `free` unknowns."""

    @abstractmethod
    def solve_neumann(self, rhs: Array) -> Array:
        """Solve on all unknowns. Only for an energy."""

    @abstractmethod
    def outer_values(self, coordinates: Array) -> Array:
        """Takes the unit ball onto the outer values that a function of unit energy can have."""

    @abstractmethod
    def outer_coordinates(self, functionals: Array) -> Array:
        """The conjugate transpose of `outer_values`."""

    @abstractmethod
    def couple(self, data: Array) -> Array:
        """The `free` rows of the matrix, applied to outer values."""

    @abstractmethod
    def couple_adjoint(self, vectors: Array) -> Array:
        """The conjugate transpose of `couple`."""

    @abstractmethod
    def energy(self, vectors: Array) -> Array:
        """`K vectors`, for columns on the inner unknowns."""

    @abstractmethod
    def dual_factor(self, functionals: Array) -> Array:
        """`R` with `‖R x‖² = (Z x)ᴴ K⁻¹ (Z x)`, for columns `Z` on the inner unknowns."""

    def padded(self, vectors: Array) -> Array:
        """Columns on the inner unknowns, as columns on the `free` ones."""
        return np.vstack([np.zeros((self.inner.start, vectors.shape[1])), vectors])

    def transfer(self, data: Array) -> Array:
        """The inner values of the homogeneous solutions with these outer values."""
        return -self.solve_dirichlet(self.couple(data))[self.inner]

    def transfer_adjoint(self, functionals: Array) -> Array:
        """The conjugate transpose of `transfer`."""
        return -self.couple_adjoint(self.solve_adjoint(self.padded(functionals)))

    def correction(self, trace: Array, load_weights: Weights) -> Array:
        """What the patch's solution, with the outer values of `trace`, adds to its inner ones."""
        whole = np.concatenate([np.zeros(self.inner.start), trace])
        residual = self.loads @ np.array(load_weights) - self.lift - self.matrix @ whole
        return self.solve_dirichlet(residual[self.free, None])[self.inner]

    def responses(self, norm: "LocalProblem") -> Array:
        """The inner values of the solutions for each load term and for the lift, at unit energy.

        Each is the part of least energy that a solution on the patch contains, so scaled like
        this it weighs as much as a homogeneous solution of unit energy.
        """
        loads = self.loads[self.free][:, np.abs(self.loads[self.free]).any(axis=0)]
        lift = self.lift[:, None] if self.lift.any() else self.lift[:, None][:, :0]
        if norm is not self:
            fields = self.solve_dirichlet(np.hstack([loads, -lift[self.free]]))[self.inner]
            return _scaled(fields, column_products(fields, norm.energy(fields)))
        loaded = self.solve_dirichlet(loads)
        hidden = self.load_energies[np.abs(self.loads[self.free]).any(axis=0)]
        lifted = self.solve_neumann(-lift)
        least = self.lift_energy + column_products(lift, lifted)
        return np.hstack(
            [
                _scaled(loaded[self.inner], column_products(loads, loaded) + hidden),
                _scaled(lifted[self.inner], np.maximum(least, SHIFT * self.lift_energy)),
            ]
        )


type LocalProblems = Callable[[Patch, Weights], LocalProblem]
"""Sets up a patch's problem. Its matrix is the weights' direction: their scale is left out."""


def one_by_one(
    problems: LocalProblems, patch: Patch, weights: Iterable[Weights]
) -> Iterator[LocalProblem]:
    """A patch's problem for each of the weights. Each is freed before the next is set up."""
    for each in weights:
        with problems(patch, each) as problem:
            yield problem


def _scaled(vectors: Array, energies: Array) -> Array:
    return vectors[:, energies > 0] / np.sqrt(energies[energies > 0])
