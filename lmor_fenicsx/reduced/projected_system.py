"""The reduced system on the thesis' cell spaces, whose projections hold the loads and the lift."""

from collections.abc import Mapping

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, Outline
from lmor_fenicsx.linalg.factorization import ONE_RANK
from lmor_fenicsx.reduced.dissection import create_layout
from lmor_fenicsx.reduced.element_sum import Elements
from lmor_fenicsx.reduced.reduced_system import ReducedSystem, ReducedVectors
from lmor_fenicsx.reduced.solvers import TreeSolver
from lmor_fenicsx.training.cells import Projection


class ProjectedSystem(ReducedSystem):
    """The subdomains' projections added up.

    Args:
        outlines: By subdomain.
        entity_sizes: The number of reduced functions of each entity.
        projections: By subdomain.
        earlier: The system before some projections changed. Its tree of fronts is taken over.

    Attributes:
        solver: For solves on one rank. It keeps the factors of the fronts that have not changed.
        is_real: Whether each term's matrix is.
    """

    def __init__(
        self,
        outlines: Mapping[int, Outline],
        entity_sizes: Mapping[Entity, int],
        projections: Mapping[int, Projection],
        earlier: "ProjectedSystem | None" = None,
    ) -> None:
        self.outlines = dict(outlines)
        self.projections = own = {label: projections[label] for label in outlines}
        layout = create_layout(
            {label: outline.entities for label, outline in outlines.items()},
            {**entity_sizes, **{(label,): each.cells for label, each in own.items()}},
            None if earlier is None else earlier.elements.layout,
        )
        terms = {label: each.matrices for label, each in own.items()}
        super().__init__(
            Elements(layout, terms, len(next(iter(terms.values())))),
            {label: _vectors(each) for label, each in own.items()},
            {(o.terms, o.hermitian): o for o in outlines.values()}.values(),
        )
        self.solver: TreeSolver = TreeSolver(ONE_RANK) if earlier is None else earlier.solver
        self.is_real = self.elements.is_real


def _vectors(projection: Projection) -> ReducedVectors:
    zeros = np.zeros(len(projection.loads))
    lift = np.column_stack([zeros if A is None else A[:, -1] for A in projection.matrices])
    return ReducedVectors(
        projection.loads, lift, projection.magnitudes.T, None, 0, projection.condition
    )
