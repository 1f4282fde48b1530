"""A subdomain's solves: by factors that are arrays, or by PETSc on the subdomain's group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.decomposition.substructure import (
    Interior,
    SparseInterior,
    Substructure,
    extend,
    with_diagonal,
)
from lmor_fenicsx.estimation.neumann import (
    SHIFTS,
    Neumann,
    NeumannSolver,
    create_neumann,
    dense_neumann,
)
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.linalg.fronts import block_diagonal
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.exact_interior import Traces
from lmor_fenicsx.runtime.context import Context

type Directed = tuple[int, Weights]
"""A subdomain with a direction of its terms' weights."""

LARGEST_DENSE = 6000
"""With more shared unknowns, a Schur complement and its factor would take half a gigabyte."""


def is_dense(options: Options, outline: Outline) -> bool:
    """Whether a subdomain gets a dense Schur complement. A group can share only sparse work."""
    if options.local_solver == "auto":
        return options.ranks_per_group == 1 and outline.shared <= LARGEST_DENSE
    return options.local_solver == "dense"


@dataclass(frozen=True)
class LocalSolvers:
    """Solves on this rank's subdomains. Use them within `Context.local_work`."""

    context: Context
    matrices: Mapping[int, LocalMatrices]
    substructures: Mapping[Directed, Substructure]

    def interior(self, item: Directed) -> Interior:
        """The solves in the interior."""
        return self.substructures[item].factor or self.sparse_interior(item)

    def sparse_interior(self, item: Directed) -> SparseInterior:
        """The solves in the interior by PETSc, which factorizes when it first has to."""
        local = self.matrices[item[0]]
        matrix, n = local.matrix(item[1]), local.outline.interior
        solve = self.context.factors.solver(
            ("interior", item),
            local.content_hash,
            lambda: matrix[:n, :n],
            local.outline.is_hermitian(item[1]),
        )
        return SparseInterior(matrix, n, slice(n, n + local.outline.shared), solve)

    def schur_times(self, item: Directed, traces: Traces) -> Array:
        """The Schur complement of an energy times the entities' bases."""
        if (schur := self.substructures[item].schur) is not None:
            return adjoint(traces.adjoint_times(adjoint(schur)))
        local, interior = self.matrices[item[0]], self.sparse_interior(item)
        fixed = len(local.order) - interior.shared.stop
        boundary = np.pad(traces.sparse.toarray(), [(0, fixed), (0, 0)])
        return interior.matrix[interior.shared] @ extend(local, interior.matrix, interior, boundary)

    def boundary_matrix(self, item: Directed) -> Any:
        """The dense Schur complement, or else the sparse matrix on the free unknowns."""
        if (schur := self.substructures[item].schur) is not None:
            return schur
        interior = self.sparse_interior(item)
        return interior.matrix[: interior.shared.stop, : interior.shared.stop]

    def neumann(self, item: Directed, problem: Neumann) -> NeumannSolver:
        """A Neumann problem with its solve."""
        if problem.factor is not None:
            return NeumannSolver(problem, problem.factor.solve)
        return NeumannSolver(problem, self._sparse_neumann(item, problem.shift))

    def create_neumann(self, item: Directed) -> Neumann | None:
        """The Neumann problem; None if the matrix is no energy."""
        substructure, outline = self.substructures[item], self.matrices[item[0]].outline
        if not substructure.definite:
            return None
        if substructure.schur is not None:
            return dense_neumann(
                outline, substructure.schur, substructure.masses, substructure.levers
            )
        for shift in SHIFTS:
            if self.context.factorizer.is_definite(matrix := self._shifted(item, shift)):
                shared = matrix[outline.interior :, outline.interior :]
                blocks = block_diagonal([shared[s, s].toarray() for s in outline.slices.values()])
                solve = self._sparse_neumann(item, shift)
                return create_neumann(blocks, None, solve, substructure.masses, shift)
        return None

    def _shifted(self, item: Directed, shift: float) -> Any:
        """The matrix on the free unknowns, whose Schur complement has the shift of a dense one."""
        local = self.matrices[item[0]]
        n, free = local.outline.interior, local.outline.interior + local.outline.shared
        added = np.zeros(len(local.order))
        added[n:free] = shift * self.substructures[item].masses
        if self.substructures[item].levers.size:  # they stand for the interior's own scale
            added[:n] = shift * local.scale(item[1])[:n]
        return with_diagonal(local.matrix(item[1]), added)[:free, :free]

    def _sparse_neumann(self, item: Directed, shift: float) -> Solve:
        local = self.matrices[item[0]]
        version, n = (local.content_hash, shift), local.outline.interior
        solve = self.context.factors.solver(
            ("Neumann", item), version, lambda: self._shifted(item, shift), True
        )
        return lambda rhs: solve(np.pad(rhs, [(n, 0), (0, 0)]))[n:] if rhs.size else rhs
