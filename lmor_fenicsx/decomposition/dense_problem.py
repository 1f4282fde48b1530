"""The fast local solver: dense BLAS on the skeleton of a patch of condensed subdomains."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise, product

import numpy as np
import scipy.linalg

from lmor_fenicsx.decomposition.block import indices
from lmor_fenicsx.decomposition.condensation import Condensed
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import Array, backward, cholesky, forward, triangular_factor


class DenseProblem(LocalProblem):
    """The sum of a patch's Schur complements.

    Args:
        patch: The numbering.
        parts: For each subdomain, a scale and the condensed block that it multiplies.
        definite: Whether the matrix is an energy.
    """

    def __init__(
        self, patch: Patch, parts: Mapping[int, tuple[float, Condensed]], definite: bool
    ) -> None:
        super().__init__(patch, 0, definite)
        first = next(iter(parts.values()))[1]
        dtype = np.result_type(*(part.schur for _, part in parts.values()))
        self.matrix = np.zeros((patch.size, patch.size), dtype, order="F")  # as LAPACK wants it
        self.lift = np.zeros(patch.size, dtype)
        self.loads = np.zeros((patch.size, first.loads.shape[1]), dtype)
        self.lift_energy = sum(scale * abs(part.schur[-1, -1]) for scale, part in parts.values())
        self.load_energies = np.sum([part.load_energies / s for s, part in parts.values()], axis=0)
        for label, (scale, part) in parts.items():
            place = indices(patch.slices[entity] for entity in patch.outlines[label].entities)
            runs = _runs(place)
            scaled = np.asfortranarray(part.schur if scale == 1 else scale * part.schur)
            for (rows, own_rows), (columns, own_columns) in product(runs, runs):
                self.matrix[rows, columns] += scaled[own_rows, own_columns]
            self.lift[place] += scale * part.schur[:-1, -1]
            self.loads[place] += part.loads

    @cached_property
    def neumann_factor(self) -> Array:
        """The Cholesky factor of `N`."""
        return cholesky(self.matrix)

    @cached_property
    def dirichlet_factor(self) -> Array:
        """The Cholesky factor of `K`."""
        if "neumann_factor" in vars(self):
            return np.asfortranarray(self.neumann_factor[self.inner, self.inner])
        return cholesky(self.matrix[self.inner, self.inner])

    @cached_property
    def _lu(self) -> tuple[Array, Array]:
        return scipy.linalg.lu_factor(self.matrix[self.inner, self.inner])

    def solve_dirichlet(self, rhs: Array) -> Array:
        """`K⁻¹ rhs`."""
        if self.hermitian:
            return backward(self.dirichlet_factor, forward(self.dirichlet_factor, rhs))
        return scipy.linalg.lu_solve(self._lu, rhs)

    def solve_adjoint(self, rhs: Array) -> Array:
        """`K⁻ᴴ rhs`."""
        if self.hermitian:
            return self.solve_dirichlet(rhs)
        return scipy.linalg.lu_solve(self._lu, rhs, trans=2)

    def solve_neumann(self, rhs: Array) -> Array:
        """`N⁻¹ rhs`."""
        return backward(self.neumann_factor, forward(self.neumann_factor, rhs))

    def outer_factor(self) -> Array:
        """The trailing part of `N`'s factor."""
        return np.asfortranarray(self.neumann_factor[self.outer, self.outer])

    def energy(self, vectors: Array) -> Array:
        """`K vectors`."""
        return self.matrix[self.inner, self.inner] @ vectors

    def dual_factor(self, functionals: Array) -> Array:
        """The triangular factor of `L⁻¹ Z`, where `K = L Lᴴ`."""
        return triangular_factor(forward(self.dirichlet_factor, functionals))


def _runs(place: Array) -> list[tuple[slice, slice]]:
    """The runs of consecutive indices, and where each stands. Slices copy faster than indices."""
    ends = [0, *(np.flatnonzero(np.diff(place) != 1) + 1).tolist(), len(place)]
    return [(slice(place[a], place[a] + b - a), slice(a, b)) for a, b in pairwise(ends) if a < b]
