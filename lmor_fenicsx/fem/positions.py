"""Where each unknown sits, to the last bit the same from whichever cell it is seen.

Local unknowns are ordered by these positions, so that no local result depends on how DOLFINx
numbers or distributes a mesh.
"""

from functools import lru_cache
from typing import Any

import basix
import numpy as np

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)


class Positions:
    """Positions and kinds of a space's unknowns.

    The kind of a point value is its component. Other unknowns (edge moments, say) sit at the
    centre of their mesh entity and have a negative kind.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._x, self._nodes = pieces.points, pieces.geometry_nodes
        space = pieces.space
        points, self._kinds = _reference(space.ufl_element())
        linear = basix.create_element(
            basix.ElementFamily.P, space.mesh.basix_cell(), 1, basix.LagrangeVariant.equispaced
        )
        # Rounded, because mirror images of a reference point differ in their last bits.
        weights = np.round(linear.tabulate(0, points)[0, :, :, 0] * 2.0**24) / 2.0**24
        self._weights = np.ascontiguousarray(weights)

    def of(self, cells: Array, local: Array) -> tuple[Array, Array]:
        """The points (n, 3) and kinds (n,) of the `local`-th unknowns of these cells."""
        weights, nodes, points = self._weights, self._nodes, np.empty((len(cells), 3))
        _C.sum_weighted_vertices(
            len(cells),
            cells,
            local,
            weights.shape[1],
            weights,
            nodes.shape[1],
            nodes,
            self._x,
            points,
        )
        return points, self._kinds[local]


@lru_cache(maxsize=16)
def round_off_groups(element: Any) -> Array:
    """(d,) int32 numbers the sets of a cell's unknowns whose rows share their round-off.

    They are the unknowns of one kind, since other components may have other units. Off simplices,
    an unknown that is no point value stands alone: its row is small or large with its edge's or
    face's direction, and not by cancellation.
    """
    kinds = _reference(element)[1]
    if not element.cell.is_simplex:
        kinds = np.where(kinds < 0, -1 - np.arange(len(kinds)), kinds)
    return np.unique(kinds, return_inverse=True)[1].astype(np.int32)


def _reference(element: Any) -> tuple[Array, Array]:
    """The reference points and kinds of an element's unknowns, blocks unrolled."""
    if element.is_mixed:
        parts = [_reference(sub) for sub in element.sub_elements]
        offsets = np.cumsum([0] + [np.abs(kinds).max() + 1 for _, kinds in parts])
        kinds = [np.where(k < 0, k - o, k + o) for (_, k), o in zip(parts, offsets, strict=False)]
        return np.vstack([points for points, _ in parts]), np.concatenate(kinds)
    size = element.block_size
    scalar = (element.sub_elements[0] if element.sub_elements else element).basix_element
    components = np.tile(np.arange(size), scalar.dim)
    if scalar.interpolation_is_identity:
        return np.repeat(scalar.points, size, axis=0), components
    points = np.zeros((scalar.dim, scalar.points.shape[1]))
    ranks = np.zeros(scalar.dim, dtype=np.int64)
    corners = basix.geometry(scalar.cell_type)
    for entities, dofs in zip(basix.topology(scalar.cell_type), scalar.entity_dofs, strict=True):
        for vertices, on_entity in zip(entities, dofs, strict=True):
            points[on_entity] = corners[vertices].mean(axis=0)
            # Where the dofmap permutes them, cells disagree on an unknown's rank in its entity.
            if not scalar.dof_transformations_are_permutations:
                ranks[on_entity] = np.arange(len(on_entity))
    return np.repeat(points, size, axis=0), -1 - (np.repeat(ranks, size) * size + components)
