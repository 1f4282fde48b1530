"""Faults of a mesh that would give a wrong solution without an error."""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.meshing.reading.arrays import Indices, MeshArrays, reference_topology

Points = NDArray[np.float64]

# Cells searched around each boundary facet. Parts touch along many facets, and one find is enough.
NEAREST_CELLS = 8
# How near to a cell a point counts as in it, relative to the cell's size.
TOLERANCE = 1e-6

JOIN = (
    "Join them before meshing, with BooleanFragments or Coherence in a .geo file, or with "
    "gmsh.model.occ.fragment."
)


def check_mesh(arrays: MeshArrays) -> list[str]:
    """Refuse flat cells, branching, and parts that touch or overlap without sharing nodes.

    Returns:
        Warnings about what may be intended, such as a crack.
    """
    topology = reference_topology(arrays.cell_type)
    vertices = arrays.points[arrays.cells[:, : len(topology[0])]]
    _require_extent(vertices, arrays.dim)

    cells_at_facet = np.bincount(arrays.cell_facets.ravel())[arrays.cell_facets]
    if (cells_at_facet > 2).any():
        cell, side = np.argwhere(cells_at_facet > 2)[0]
        raise LmorError(
            f"More than two cells share the facet at {place_of(vertices[cell, topology[-2][side]])}"
            ". Remove the surface or volume that is there twice; branching shells are not "
            "supported."
        )

    cells, sides = np.nonzero(cells_at_facet == 1)
    midpoints = vertices[cells[:, None], np.array(topology[-2])[sides]].mean(axis=1)
    facets, others = _contacts(vertices, arrays.dim, cells, midpoints)
    if len(facets) == 0:
        return []
    part = _connected_parts(arrays.cell_facets)
    apart = facets[part[cells[facets]] != part[others]]
    if len(apart):
        raise LmorError(
            f"Parts of the mesh touch or overlap at {place_of(midpoints[apart[:1]])} but share no "
            f"nodes there, so nothing would flow between them. {JOIN}"
        )
    return [
        f"Cells touch at {place_of(midpoints[facets[:1]])} but share no nodes there, which acts as "
        f"a crack. If none is intended, the parts on its two sides are not joined. {JOIN}"
    ]


def place_of(points: Points) -> str:
    """The mean of points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in points.mean(axis=0)) + ")"


def _simplices(vertices: int, dim: int) -> list[list[int]]:
    """Simplices that fill a cell: itself, or one for each path along the edges of a box."""
    if vertices == dim + 1:
        return [list(range(vertices))]
    return [np.cumsum([0, *steps]).tolist() for steps in permutations(2 ** np.arange(dim))]


def _require_extent(vertices: Points, dim: int) -> None:
    measure = np.zeros(len(vertices))
    for simplex in _simplices(vertices.shape[1], dim):
        edges = vertices[:, simplex[1:]] - vertices[:, simplex[:1]]
        if edges.shape[2] == dim:
            measure += np.abs(np.linalg.det(edges))
        else:
            measure += np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    flat = np.flatnonzero(measure <= 1e-14 * np.ptp(vertices, axis=1).max(axis=1) ** dim)
    if len(flat):
        raise LmorError(
            f"The mesh has cells of zero {'area' if dim == 2 else 'volume'} ({len(flat)} in all), "
            f"one at {place_of(vertices[flat[0]])}. Look for duplicate points or curves there, and "
            "mesh again."
        )


def _contacts(
    vertices: Points, dim: int, cells: Indices, points: Points
) -> tuple[Indices, Indices]:
    """Pairs (i, c) for which `points[i]`, on the boundary of `cells[i]`, lies in another cell c."""
    count = min(NEAREST_CELLS, len(vertices))
    _, nearest = KDTree(vertices.mean(axis=1), balanced_tree=False).query(points, count)
    index, other = np.repeat(np.arange(len(points)), count), nearest.ravel()

    low, high = vertices.min(axis=1), vertices.max(axis=1)
    margin = TOLERANCE * (high - low).max(axis=1)[other]
    beyond = np.maximum(low[other] - points[index], points[index] - high[other]).max(axis=1)
    near = (beyond <= margin) & (other != cells[index])
    index, other, margin = index[near], other[near], margin[near]

    inside = np.zeros(len(index), dtype=bool)
    for simplex in _simplices(vertices.shape[1], dim):
        corners = vertices[other[:, None], simplex]
        edges, offset = corners[:, 1:] - corners[:, :1], points[index, None] - corners[:, :1]
        weights = offset @ np.linalg.pinv(edges)
        distance = np.linalg.norm(weights @ edges - offset, axis=(1, 2))
        least_weight = np.minimum(weights.min(axis=(1, 2)), 1 - weights.sum(axis=(1, 2)))
        inside |= (least_weight >= -TOLERANCE) & (distance <= margin)
    return index[inside], other[inside]


def _connected_parts(cell_facets: Indices) -> Indices:
    """For each cell the number of its part, where shared facets join cells."""
    count, sides = cell_facets.shape
    size = count + cell_facets.max() + 1
    links = (np.repeat(np.arange(count), sides), count + cell_facets.ravel())
    graph = coo_array((np.ones(cell_facets.size), links), shape=(size, size))
    return connected_components(graph, directed=False)[1][:count]
