"""The fast local solver: dense BLAS on the skeleton of a patch of condensed subdomains."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from lmor_fenicsx.decomposition.condensation import Condensed
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import (
    Array,
    add_block,
    adjoint,
    backward,
    cholesky,
    forward,
    triangular_factor,
)


@dataclass(frozen=True)
class _Member:
    """A subdomain's Schur complement, on its unknowns [inner, joint, private].

    Outer unknowns are private if no other subdomain of the patch has them, and else joint.

    Attributes:
        matrix: Scaled.
        place: Where those unknowns lie in the patch.
        inner: The number of inner ones.
        kept: That of the inner and the joint ones.
    """

    matrix: Array
    place: Array
    inner: int
    kept: int


class _NeumannFactor:
    """`N = L Lᴴ`, eliminating the private unknowns, then the joint ones, then the inner ones.

    The private ones are most of a patch, and each subdomain eliminates its own. That takes a fifth
    of the operations of one dense factorization.
    """

    def __init__(self, patch: Patch, members: list[_Member], dtype: Any) -> None:
        joint = np.unique(np.concatenate([m.place[m.inner : m.kept] for m in members]))
        self._root = np.concatenate([joint, np.arange(patch.inner_size)])
        position = np.empty(patch.size, int)
        position[self._root] = np.arange(len(self._root))
        matrix = np.zeros((len(self._root),) * 2, dtype, order="F")
        diagonal = np.zeros(len(matrix))
        self._leaves = []
        for member in members:
            kept, private = slice(member.kept), slice(member.kept, None)
            at = position[member.place[kept]]
            factor = cholesky(member.matrix[private, private])
            coupling = forward(factor, member.matrix[private, kept])
            add_block(matrix, at, member.matrix[kept, kept] - adjoint(coupling) @ coupling)
            diagonal[at] += np.abs(member.matrix.diagonal()[kept])
            self._leaves.append((member.place[private], at, factor, coupling))
        self._factor = cholesky(matrix, diagonal)
        self.inner = self._factor[len(joint) :, len(joint) :]

    def forward(self, rhs: Array) -> Array:
        """`L⁻¹ rhs`."""
        result = np.empty(rhs.shape, np.result_type(rhs, self._factor))
        rest = rhs[self._root].astype(result.dtype)
        for private, at, factor, coupling in self._leaves:
            result[private] = own = forward(factor, rhs[private])
            rest[at] -= adjoint(coupling) @ own
        result[self._root] = forward(self._factor, rest)
        return result

    def backward(self, rhs: Array) -> Array:
        """`L⁻ᴴ rhs`."""
        result = np.empty(rhs.shape, np.result_type(rhs, self._factor))
        result[self._root] = rest = backward(self._factor, rhs[self._root])
        for private, at, factor, coupling in self._leaves:
            result[private] = backward(factor, rhs[private] - coupling @ rest[at])
        return result


class DenseProblem(LocalProblem):
    """The sum of a patch's Schur complements. Only the parts that are asked for are added up.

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
        self.dtype = np.result_type(*(part.schur for _, part in parts.values()))
        self.lift = np.zeros(patch.size, self.dtype)
        self.loads = np.zeros((patch.size, first.loads.shape[1]), self.dtype)
        self.lift_energy = sum(scale * abs(part.schur[-1, -1]) for scale, part in parts.values())
        self.load_energies = np.sum([part.load_energies / s for s, part in parts.values()], axis=0)
        places = [patch.place(label) for label in parts]
        holders = np.bincount(np.concatenate(places))
        self._members = []
        for place, (scale, part) in zip(places, parts.values(), strict=True):
            self.lift[place] += scale * part.schur[:-1, -1]
            self.loads[place] += part.loads
            kinds = np.where(place < patch.inner_size, 0, 1 + (holders[place] == 1))
            order = np.argsort(kinds, kind="stable")
            matrix = part.schur.T.take(order, axis=0).take(order, axis=1).T
            if scale != 1:
                matrix *= scale
            inner, kept = np.searchsorted(kinds[order], [1, 2]).tolist()
            self._members.append(_Member(matrix, place[order], inner, kept))
        self.source_size = patch.size if patch.outer else 0

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        """`N`."""
        return self._sum(self.patch.size, [len(member.place) for member in self._members])

    @cached_property
    def dirichlet(self) -> Array:
        """`K`."""
        return self._sum(self.patch.inner_size, [member.inner for member in self._members])

    @cached_property
    def dirichlet_factor(self) -> Array:
        """The Cholesky factor of `K`."""
        return cholesky(self.dirichlet)

    @property
    def inner_factor(self) -> Array:
        """The Cholesky factor of the least energy that inner values can have."""
        return np.asfortranarray(self._neumann.inner)

    @cached_property
    def _neumann(self) -> _NeumannFactor:
        return _NeumannFactor(self.patch, self._members, self.dtype)

    @cached_property
    def _lu(self) -> tuple[Array, Array]:
        return scipy.linalg.lu_factor(self.dirichlet)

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
        if rhs.size == 0:
            return rhs
        return self._neumann.backward(self._neumann.forward(rhs))

    def outer_values(self, coordinates: Array) -> Array:
        """The outer values of `L⁻ᴴ coordinates`."""
        if not self.source_size:
            return coordinates
        return self._neumann.backward(coordinates)[self.outer]

    def outer_coordinates(self, functionals: Array) -> Array:
        """The conjugate transpose of `outer_values`."""
        if not self.source_size:
            return functionals
        zeros = np.zeros((self.patch.inner_size, functionals.shape[1]))
        return self._neumann.forward(np.vstack([zeros, functionals]))

    def couple(self, data: Array) -> Array:
        """The inner rows of `N` times outer values; by subdomain, since that block is sparse."""
        size = self.patch.inner_size
        result = np.zeros((size, data.shape[1]), np.result_type(self.dtype, data))
        for m in self._members:
            inner, outer = m.place[: m.inner], m.place[m.inner :] - size
            result[inner] += m.matrix[: m.inner, m.inner :] @ data[outer]
        return result

    def couple_adjoint(self, vectors: Array) -> Array:
        """The conjugate transpose of `couple`."""
        size = self.patch.inner_size
        shape = self.patch.size - size, vectors.shape[1]
        result = np.zeros(shape, np.result_type(self.dtype, vectors))
        for m in self._members:
            inner, outer = m.place[: m.inner], m.place[m.inner :] - size
            result[outer] += adjoint(m.matrix[: m.inner, m.inner :]) @ vectors[inner]
        return result

    def energy(self, vectors: Array) -> Array:
        """`K vectors`."""
        used = np.flatnonzero(vectors.any(axis=1))
        return self.dirichlet[:, used] @ vectors[used]

    def dual_factor(self, functionals: Array) -> Array:
        """The triangular factor of `L⁻¹ Z`, where `K = L Lᴴ`."""
        return triangular_factor(forward(self.dirichlet_factor, functionals))

    def _sum(self, size: int, counts: list[int]) -> Array:
        """The members' leading blocks, added up in the order that LAPACK wants."""
        matrix = np.zeros((size, size), self.dtype, order="F")
        for member, count in zip(self._members, counts, strict=True):
            add_block(matrix, member.place[:count], member.matrix[:count, :count])
        return matrix
