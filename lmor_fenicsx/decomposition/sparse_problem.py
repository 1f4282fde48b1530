"""The local solver for large interfaces: sparse factorizations of a whole patch."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Block, consecutive, indices
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import (
    LARGEST_SHIFT,
    SHIFT,
    Array,
    adjoint,
    backward,
    cholesky,
    forward,
)
from lmor_fenicsx.linalg.factorization import Factorizer, Solve, dual_factor
from lmor_fenicsx.parameters import Weights


class SparseProblem(LocalProblem):
    """A patch's blocks added up, interiors included. The subdomains are not condensed.

    Attributes:
        interiors: Where each subdomain's interior unknowns lie.
        factorizer: Makes all its factorizations.
    """

    def __init__(
        self,
        patch: Patch,
        blocks: Mapping[int, Block],
        weights: Weights,
        factorizer: Factorizer,
        shifted: bool = True,
    ) -> None:
        self.factorizer = factorizer
        outlines = {label: blocks[label].outline for label in patch.subdomains}
        self.interiors = consecutive((label, o.interior) for label, o in outlines.items())
        interiors = sum(outline.interior for outline in outlines.values())
        super().__init__(patch, interiors, all(o.is_hermitian(weights) for o in outlines.values()))
        size = interiors + patch.size
        triplets = []
        first = blocks[patch.subdomains[0]]
        dtype = np.result_type(*(blocks[label].loads for label in outlines))
        loads = np.zeros((size + 1, first.loads.shape[1]), dtype)
        for label in outlines:
            shared = interiors + patch.place(label)
            place = np.concatenate([indices([self.interiors[label]]), shared, [size]])
            part = (blocks[label].shifted if shifted else blocks[label].matrix)(weights).tocoo()
            triplets.append((part.data, place[part.row], place[part.col]))
            loads[place] += blocks[label].loads
        data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        whole = scipy.sparse.csr_array((data, (rows, columns)), shape=(size + 1, size + 1))
        self.matrix = whole[:-1, :-1]
        self.dtype, self.source_size = whole.dtype, patch.size - patch.inner_size
        self.lift = whole[:-1, [size]].toarray().ravel()
        self.lift_energy = float(abs(whole[size, size]))
        self.loads, self.load_energies = loads[:-1], np.zeros(loads.shape[1])
        self._solvers: dict[object, Solve] = {}

    @cached_property
    def neumann(self) -> Any:
        """`N`, shifted further: vectors are orthonormalized in it, the kernel's among them."""
        shift = (LARGEST_SHIFT - SHIFT) * np.abs(self.matrix.diagonal())
        return (self.matrix + scipy.sparse.diags_array(shift)).tocsr()

    def solve_dirichlet(self, rhs: Array) -> Array:
        """Solve on the interiors and the inner entities."""
        return self._solve("dirichlet", self.free, rhs)

    def solve_adjoint(self, rhs: Array) -> Array:
        """Solve with the adjoint, on the interiors and the inner entities."""
        return self._solve("dirichlet" if self.hermitian else "adjoint", self.free, rhs)

    def solve_neumann(self, rhs: Array) -> Array:
        """Solve on all unknowns."""
        return self._solve("neumann", slice(None), rhs)

    def outer_values(self, coordinates: Array) -> Array:
        """`L⁻ᴴ coordinates`, where `L Lᴴ` is the least energy that outer values can have."""
        return backward(self._outer_factor, coordinates)

    def outer_coordinates(self, functionals: Array) -> Array:
        """The conjugate transpose of `outer_values`."""
        return forward(self._outer_factor, functionals)

    def couple(self, data: Array) -> Array:
        """The interior and inner rows of the matrix, applied to outer values."""
        return self._coupling @ data

    def couple_adjoint(self, vectors: Array) -> Array:
        """The conjugate transpose of `couple`."""
        return adjoint(self._coupling) @ vectors

    @cached_property
    def _coupling(self) -> Any:
        return self.matrix[self.free, self.outer]

    @cached_property
    def _outer_factor(self) -> Array:
        """The Cholesky factor of `N` condensed onto the outer unknowns. Made only on demand."""
        if not self.patch.outer:
            return np.zeros((0, 0))
        schur, _ = self.factorizer.schur_complement(self.neumann, self.free.stop, hermitian=True)
        return cholesky(schur)

    def energy(self, vectors: Array) -> Array:
        """`K vectors`, by a solve in each subdomain that they touch."""
        result = self._rows[:, self.inner] @ vectors
        for label, interior in self.interiors.items():
            coupling = self.matrix[interior, self.inner]
            rhs = coupling @ vectors
            if rhs.any():
                result -= self._rows[:, interior] @ self._solve(label, interior, rhs)
        return result

    def dual_factor(self, functionals: Array) -> Array:
        """`R` with `‖R x‖² = (Z x)ᴴ K⁻¹ (Z x)`, by solves for an orthonormal basis of `Z`."""
        return dual_factor(
            lambda rhs: self.solve_dirichlet(self.padded(rhs))[self.inner],
            np.abs(self.matrix.diagonal()[self.inner]),
            functionals,
        )

    @cached_property
    def _rows(self) -> Any:
        return self.matrix[self.inner]

    def _solve(self, name: object, unknowns: slice, rhs: Array) -> Array:
        if rhs.size == 0:
            return rhs
        if name not in self._solvers:
            matrix = self.neumann if name == "neumann" else self.matrix[unknowns, unknowns]
            matrix = adjoint(matrix).tocsr() if name == "adjoint" else matrix
            factorization = self.factorizer.factorized(matrix, self.hermitian)
            self._solvers[name] = self._resources.enter_context(factorization)
        return self._solvers[name](rhs)


def is_cheaper(patch: Patch) -> bool:
    """Whether the sparse solver should take less time on a patch, or alone fits in memory.

    In floating point operations at the speed of dense BLAS: the dense solver factorizes the
    inner entities twice. The sparse one factorizes the patch twice, which costs about a dense
    factorization of each subdomain's boundary, and spends a fixed time per unknown on some hundred
    solves.
    """
    largest = max(outline.shared for outline in patch.outlines.values())
    if max(patch.inner_size, 2 * largest) > 8000:  # half a gigabyte for each dense matrix
        return True
    sparse = sum(3 * o.shared**3 + 1e6 * (o.interior + o.shared) for o in patch.outlines.values())
    return sparse < patch.inner_size**3
