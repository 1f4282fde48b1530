"""The plane mesh: Delaunay cells, with the Voronoi cells as their duals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from lmor_fenicsx.linalg.dense import Array

_SAME_CIRCLE = 0.05
"""Two triangles are one cell if their centres are closer than this share of their shortest edge."""

_FLOOR = 0.02


@dataclass(frozen=True)
class Dual:
    """Weights of edges or nodes, as sums of the cells' shares.

    An obtuse cell has a negative share, which its neighbour outweighs. Where that neighbour does
    not count, as at a conductor, a floor keeps the weight positive.

    Attributes:
        shares: Sparse (entities, cells).
        floors: Likewise, with positive entries.
    """

    shares: Any
    floors: Any

    def __call__(self, values: Array) -> Array:
        """(k, entities) the weights for values (k, cells) that are not negative."""
        columns = np.ascontiguousarray(values.T, float)
        return np.asarray(np.maximum(self.shares @ columns, self.floors @ columns).T)


@dataclass(frozen=True)
class Plan:
    """Convex cells. Nodes, edges and cells are all in an order that their positions fix.

    Attributes:
        points: (nodes, 2).
        edges: (edges, 2) their nodes, the lesser first.
        lengths: (edges,).
        areas: (cells,).
        centroids: (cells, 2).
        sides: (edges, 2) the cells to both sides of each edge; -1 where there is none.
        curl: Sparse (cells, edges): the signs with which edges run around a cell.
        corners: Sparse (nodes, cells), with 1 for each node of a cell.
        of_edges: The length of an edge's dual over its own.
        of_nodes: The area of a node's dual.
    """

    points: Array
    edges: Array
    lengths: Array
    areas: Array
    centroids: Array
    sides: Array
    curl: Any
    corners: Any
    of_edges: Dual
    of_nodes: Dual

    def at_nodes(self, chosen: Array) -> Array:
        """(k, nodes) which nodes the chosen cells (k, cells) have."""
        return np.asarray((self.corners @ chosen.T.astype(np.float32)).T > 0)

    def beside(self, values: Array, outside: Any) -> tuple[Array, Array]:
        """(k, edges) twice: the values (k, cells) to either side of each edge."""
        padded = np.pad(values, [(0, 0), (0, 1)], constant_values=outside)
        return padded[:, self.sides[:, 0]], padded[:, self.sides[:, 1]]


def create_plan(points: Array) -> Plan:
    """The mesh of distinct points that are in the order of their coordinates."""
    starts, ends, cells = _cells(points)
    count, keys = cells.max() + 1, np.minimum(starts, ends) * len(points) + np.maximum(starts, ends)
    keys, edge = np.unique(keys, return_inverse=True)
    edges, is_reversed = np.column_stack(np.divmod(keys, len(points))), starts > ends
    sides = np.full((len(edges), 2), -1)
    sides[edge, is_reversed.astype(int)] = cells

    def sums(values: Array) -> Array:
        return np.stack([np.bincount(cells, column, count) for column in values.T], axis=1)

    origins = points[starts[np.searchsorted(cells, np.arange(count))]]
    a, b = points[starts] - origins[cells], points[ends] - origins[cells]
    steps, middles, doubled = b - a, (a + b) / 2, _cross(a, b)
    lengths, areas = np.hypot(*steps.T), np.bincount(cells, doubled, count) / 2
    centroids = origins + sums(doubled[:, None] * middles) / (3 * areas[:, None])
    # The circumcentre is the point closest to the edges' bisectors.
    units = steps / lengths[:, None]
    normal = sums((units[:, :, None] * units[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
    rhs = sums(units * np.einsum("ni,ni->n", units, middles)[:, None])
    centres = np.linalg.solve(normal + 1e-14 * np.eye(2), rhs[..., None])[..., 0]
    duals = _cross(units, centres[cells] - middles)
    floors = _FLOOR * np.minimum(lengths, areas[cells] / lengths)

    def on_edges(values: Array) -> Any:
        return scipy.sparse.csr_array((values, (edge, cells)), (len(edges), count))

    def on_nodes(values: Array) -> Any:
        rows, columns = np.append(starts, ends), np.tile(cells, 2)
        return scipy.sparse.csr_array((np.tile(values, 2), (rows, columns)), (len(points), count))

    return Plan(
        points,
        edges,
        np.hypot(*(points[edges[:, 1]] - points[edges[:, 0]]).T),
        areas,
        centroids,
        sides,
        on_edges(np.where(is_reversed, -1.0, 1.0)).T.tocsr(),
        on_nodes(np.full(len(cells), 0.5, np.float32)),
        Dual(on_edges(duals / lengths), on_edges(floors / lengths)),
        Dual(on_nodes(duals * lengths / 4), on_nodes(floors * lengths / 4)),
    )


def _cells(points: Array) -> tuple[Array, Array, Array]:
    """The first node, the second node and the cell of all edges that run around the cells.

    Triangles on one circle are joined. Their common edge would have no dual, and its direction
    would be left to round-off.
    """
    mesh = Delaunay(points - points.mean(axis=0))
    triangles, beyond = mesh.simplices.astype(int), mesh.neighbors
    starts, ends = triangles[:, [1, 2, 0]], triangles[:, [2, 0, 1]]  # opposite each corner
    a, b = points[starts] - points[triangles], points[ends] - points[triangles]
    lengths, doubled = np.hypot(*(b - a).T).T, _cross(a, b)
    # Points on a straight part of the hull give triangles with next to no area.
    is_flat = doubled[:, 0] < 1e-4 * lengths.max(axis=1) * lengths.min(axis=1)
    duals = lengths / 2 * np.einsum("tki,tki->tk", a, b) / np.maximum(doubled, 1e-300)
    own = np.arange(len(triangles))[:, None]
    opposite = (beyond[beyond] == own[..., None]).argmax(axis=2)
    shortest = np.minimum(lengths.min(axis=1)[:, None], lengths.min(axis=1)[beyond])
    is_joined = (beyond >= 0) & ~is_flat[:, None] & ~is_flat[beyond]
    is_joined &= duals + duals[beyond, opposite] < _SAME_CIRCLE * shortest
    pairs = np.nonzero(is_joined)[0], beyond[is_joined]
    graph = scipy.sparse.coo_array((np.ones(len(pairs[0])), pairs), (len(triangles),) * 2)
    groups = connected_components(graph, directed=False)[1]
    is_outer = ~is_flat[:, None] & ((beyond < 0) | (groups[beyond] != groups[:, None]))
    starts, ends, groups = starts[is_outer], ends[is_outer], groups[np.nonzero(is_outer)[0]]
    firsts = np.full(groups.max() + 1, len(points) ** 2)
    np.minimum.at(firsts, groups, starts * len(points) + ends)
    cells = np.unique(firsts[groups], return_inverse=True)[1]
    order = np.lexsort((starts, cells))
    return starts[order], ends[order], cells[order]


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
