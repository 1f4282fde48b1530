"""The one cell that stands for a point or a vertex, however the mesh is numbered or distributed.

Of several cells that hold a point, that with the lowest *precedence* is taken: a row of how far the
point is outside the cell, and of the cell's midpoint.
"""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import allgather

_C = Loops(__file__)

TOLERANCE = 1e-6
"""A point that misses a cell by this share of its size is in it, as coordinates may be rounded."""

_ROUND_OFF = 1e-10
_BULGE = 0.5
"""A curved cell leaves the bounding box of its nodes by less than this share of its size."""
_NEWTON_STEPS = 30


@dataclass(frozen=True)
class Location:
    """Where a point is in a mesh.

    Attributes:
        precedence: See the module.
        rank: The rank that owns the cell.
        cell: Its index there.
        nodes: (nodes,) its rows of that rank's `geometry.x`.
        coordinates: (nodes, 3) what these rows held.
        reference: (tdim,) the point in the reference cell.
    """

    precedence: tuple[float, ...]
    rank: int
    cell: int
    nodes: Array
    coordinates: Array
    reference: Array


def locate_point(domain: Mesh, point: Array) -> Location | None:
    """The location of a point (3,), the same on all ranks; None if it is outside. Collective."""
    found = [each for each in allgather(domain.comm, _locate_here(domain, point)) if each]
    return min(found, key=lambda each: each.precedence, default=None)


def cell_map(domain: Mesh, coordinates: Array, reference: Array) -> tuple[Array, Array]:
    """The images (n, 3) and Jacobians (n, 3, tdim) of reference points (n, tdim).

    `coordinates` are the nodes of one cell (nodes, 3), or of a cell for each point (n, nodes, 3).
    """
    table = _coordinate_element(domain).tabulate(1, reference)[..., 0]
    origin = coordinates[..., :1, :]  # far from zero, the sums would lose the cell's digits
    sums = table.transpose(1, 0, 2) @ (coordinates - origin)
    return sums[:, 0] + origin[..., 0, :], sums[:, 1:].swapaxes(1, 2)


def midpoints(coordinates: Array) -> Array:
    """(cells, 3) the means of nodes (cells, nodes, 3), to the last bit in whatever order."""
    return np.sort(coordinates, axis=1).mean(axis=1)


def vertex_entities(domain: Mesh, vertices: Array) -> Array:
    """Rows of (owned cell, vertex in it): over all ranks, one for each vertex given. Collective."""
    topology, dim = domain.topology, domain.topology.dim
    index_map, owned = topology.index_map(0), topology.index_map(dim).size_local
    listed = _summed_over_ranks(index_map, vertices)
    corners = topology.connectivity(dim, 0).array.reshape(-1, domain.ufl_cell().num_vertices)
    rows = np.argwhere(listed[corners[:owned]] > 0)
    at = corners[rows[:, 0], rows[:, 1]]
    centres = midpoints(domain.geometry.x[domain.geometry.dofmaps[0][rows[:, 0]]])
    best = first_of_each(at, centres)
    rows, at, centres = rows[best], at[best], centres[best]

    shared = np.flatnonzero(_summed_over_ranks(index_map, at)[at] > 1)
    claims = allgather(domain.comm, (index_map.local_to_global(at[shared]), centres[shared]))
    start = sum(len(ids) for ids, _ in claims[: domain.comm.rank])
    winners = first_of_each(*map(np.concatenate, zip(*claims, strict=True)))
    counts = listed[at]
    counts[shared[~np.isin(start + np.arange(len(shared)), winners)]] = 0
    return np.repeat(rows, counts, axis=0).astype(np.int32)


def first_of_each(names: Array, precedences: Array) -> Array:
    """For each distinct one of the names (n,), the index of its lowest row of precedences."""
    order = np.lexsort((*precedences.T[::-1], names))
    return order[np.unique(names[order], return_index=True)[1]]


def _locate_here(domain: Mesh, point: Array) -> Location | None:
    """The best of this rank's cells."""
    x, dofmap = domain.geometry.x, domain.geometry.dofmaps[0]
    owned = domain.topology.index_map(domain.topology.dim).size_local
    padding = _BULGE if _coordinate_element(domain).degree > 1 else 10 * TOLERANCE
    near = np.empty(owned, np.int32)
    near = near[: _C.find_cells_near(owned, dofmap.shape[1], dofmap, x, point, padding, near)]
    if len(near) == 0:
        return None
    coordinates = x[dofmap[near]]
    outside = _pull_back(domain, coordinates, point)[1]
    precedences = np.column_stack([outside * (outside > _ROUND_OFF), midpoints(coordinates)])
    best = np.lexsort(precedences.T[::-1])[0]
    if outside[best] > TOLERANCE:
        return None
    # Once more alone, so that the last bits do not depend on which other cells this rank has.
    reference = _pull_back(domain, coordinates[best, None], point)[0][0]
    cell = int(near[best])
    place = domain.comm.rank, cell, dofmap[cell].copy(), coordinates[best], reference
    return Location(tuple(precedences[best].tolist()), *place)


def _pull_back(domain: Mesh, coordinates: Array, point: Array) -> tuple[Array, Array]:
    """A point's reference coordinates (cells, tdim), and how far it is outside each cell.

    DOLFINx's own takes one cell at a time, and raises for a curved one that is far from the point.
    """
    kind, coordinates = domain.basix_cell(), coordinates - point
    corners = basix.geometry(kind)
    reference = np.tile(corners.mean(axis=0), (len(coordinates), 1))
    for _ in range(_NEWTON_STEPS):
        misses, jacobians = cell_map(domain, coordinates, reference)
        step = (np.linalg.pinv(jacobians) @ misses[:, :, None])[:, :, 0]
        # Far from the reference cell, the map of a curved cell folds over.
        before, reference = reference, np.clip(reference - step, -0.1, 1.1)
        if abs(reference - before).max() < 1e-13:
            break
    misses = np.linalg.norm(cell_map(domain, coordinates, reference)[0], axis=1)
    sizes = np.ptp(coordinates, axis=1).max(axis=1)
    normals = basix.cell.facet_outward_normals(kind)
    beyond = reference @ normals.T - (corners @ normals.T).max(axis=0)
    return reference, np.maximum(beyond.max(axis=1), misses / np.maximum(sizes, 1e-300))


def _coordinate_element(domain: Mesh) -> Any:
    return domain.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element


def _summed_over_ranks(index_map: Any, indices: Array) -> Array:
    """How often all ranks together list each of this rank's indices. Collective."""
    counts = la.vector(index_map, dtype=np.int32)
    counts.array[:] = np.bincount(indices, minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.copy()
