"""What is in each prism: a conductor, a dielectric with a field, or nothing of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.conductors import Conductor
from lmor_fenicsx.pcb.fitted.plan import Plan
from lmor_fenicsx.pcb.fitted.reach import Reach
from lmor_fenicsx.pcb.fitted.sizes import Levels
from lmor_fenicsx.pcb.kicad.board import Board

NO_METAL = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Prisms:
    """The cells of the plan in each slab.

    The unknowns are the voltages along the prisms' edges. The *flat* ones come first, by plane
    and edge of the plan, and then the *upright* ones, by slab and node. These point downwards.

    Attributes:
        plan: The plane mesh.
        levels: The planes.
        metal: (slabs, cells) the number of the conductor, or `NO_METAL`.
        field: (slabs, cells) which are dielectric and within the reach.
        on_board: (cells,) which lie within the board's outline.
    """

    plan: Plan
    levels: Levels
    metal: Array
    field: Array
    on_board: Array

    @cached_property
    def owners(self) -> Array:
        """(planes, nodes) the first conductor that each node lies on, or `NO_METAL`."""
        return _owners(self.plan, self.metal)

    @cached_property
    def is_unknown(self) -> Array:
        """Which of all edges touch the field."""
        flat = on_planes(np.logical_or(*self.plan.beside(self.field, False)))
        return np.concatenate([flat.ravel(), self.plan.at_nodes(self.field).ravel()])

    def flat(self, plane: Array | int, edge: Array) -> Array:
        """The numbers of flat edges."""
        return np.asarray(plane * len(self.plan.edges) + edge)

    def upright(self, slab: Array | int, node: Array) -> Array:
        """The numbers of upright edges."""
        start = len(self.levels.z) * len(self.plan.edges)
        return np.asarray(start + slab * len(self.plan.points) + node)


def on_planes(values: Array) -> Array:
    """(slabs + 1, n) for each plane the sum, or the logical or, of values in the slabs at it."""
    return np.asarray(np.pad(values, [(1, 0), (0, 0)]) + np.pad(values, [(0, 1), (0, 0)]))


def fill_prisms(
    board: Board,
    plan: Plan,
    levels: Levels,
    reach: Reach,
    conductors: Sequence[tuple[int, Conductor]],
) -> tuple[Prisms, Array]:
    """A prism is of the conductor that its centroid is in.

    Where two conductors would touch, that with the higher number gives way. Returns the prisms,
    and the rows (slab, cell, conductor) of those that gave way.
    """
    x, y = plan.centroids.T
    metal = np.full((len(levels.fillings), len(x)), NO_METAL, np.int32)
    for number, conductor in sorted(conductors, key=lambda pair: -pair[0]):
        for layer, shape in conductor.shapes.items():
            metal[levels.copper[layer], _within(shape, x, y)] = number
        for hole in conductor.holes:
            cells = _within(hole.shape, x, y)
            # A large cell that merely has its centroid there is no barrel.
            cells = cells[plan.areas[cells] < 1.5 * hole.shape.area]
            metal[levels.copper[hole.layers[0]] : levels.copper[hole.layers[-1]] + 1, cells] = (
                number
            )
    nodes = plan.corners.T.tocsr()
    first = np.minimum.reduceat(_owners(plan, metal)[:, nodes.indices], nodes.indptr[:-1], axis=1)
    gives_way = (np.minimum(first[1:], first[:-1]) < metal) & (metal != NO_METAL)
    yielded = np.column_stack([*np.nonzero(gives_way), metal[gives_way]])
    metal[gives_way] = NO_METAL
    inside = np.array([shapely.contains_xy(area, x, y) for area in reach.areas])
    reached = inside[levels.cavities]
    reached[list(levels.copper.values())] = inside[:-1] | inside[1:]
    on_board = shapely.contains_xy(board.outline, x, y)
    return Prisms(plan, levels, metal, reached & (metal == NO_METAL), on_board), yielded


def _within(shape: BaseGeometry, x: Array, y: Array) -> Array:
    left, top, right, bottom = shape.bounds
    near = np.flatnonzero((left < x) & (x < right) & (top < y) & (y < bottom))
    return np.asarray(near[shapely.contains_xy(shape, x[near], y[near])])


def _owners(plan: Plan, metal: Array) -> Array:
    corners = plan.corners
    by_slab = np.full((len(metal) + 2, len(plan.points)), NO_METAL, np.int32)
    used = np.diff(corners.indptr) > 0
    starts = corners.indptr[:-1][used]
    by_slab[1:-1, used] = np.minimum.reduceat(metal[:, corners.indices], starts, axis=1)
    return np.asarray(np.minimum(by_slab[1:], by_slab[:-1]))
