"""Which pixels form a piece, and which pieces share an unknown.

A piece is a connected part of a shape within one cell. A node of the lattice has one unknown for
each connected part of the shape in the four cells around it. So the two sides of a gap never share
one, however narrow the gap is.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.elements import CORNERS

ITSELF = 1 << 4
"""The bit of the middle one of 3 x 3 tiles."""


@dataclass(frozen=True)
class SheetUnknowns:
    """A tile's pieces and unknowns on one sheet.

    The unknowns are ordered by node, and two tiles list those that they share in the same order.

    Attributes:
        labels: Each pixel's piece, or -1.
        cells: (pieces, 2) each piece's cell in the tile.
        corners: (pieces, 4) its unknowns.
        nodes: (unknowns, 2) each one's node in the tile.
        sharing: (unknowns,) a bit for each of the 3 x 3 tiles around this one that has it.
    """

    labels: Array
    cells: Array
    corners: Array
    nodes: Array
    sharing: Array


def label_pieces(solid: Array, side: int) -> tuple[Array, Array]:
    """Each pixel's piece or -1, and the pieces' cells, for cells of `side` x `side` pixels.

    The pieces are in the order of their first pixels.
    """
    nx, ny = (n // side for n in solid.shape)
    apart = np.zeros((nx, side + 1, ny, side + 1), bool)
    apart[:, :-1, :, :-1] = solid.reshape(nx, side, ny, side)
    found, count = scipy.ndimage.label(apart.reshape(nx * (side + 1), -1))
    labels = found.reshape(apart.shape)[:, :-1, :, :-1] - 1
    cells = np.empty(count + 1, np.int32)
    cells[labels] = np.arange(nx * ny, dtype=np.int32).reshape(nx, 1, ny, 1)
    return labels.reshape(solid.shape), np.stack(np.divmod(cells[:-1], ny), axis=1)


def find_unknowns(solid: Array, side: int) -> SheetUnknowns:
    """The unknowns of a tile, from its solid pixels with a rim of one cell of the neighbours'."""
    labels, cells = label_pieces(solid, side)
    inner = np.array(solid.shape) // side - 2
    tiles = ((cells > 0).astype(int) + (cells > inner)) @ [3, 1]
    own = tiles == 4
    unknown = _joined_corners(labels, len(cells), side)
    kept, first, corners = np.unique(unknown[own], return_index=True, return_inverse=True)
    sharing = np.zeros(unknown.size, int)
    np.bitwise_or.at(sharing, unknown, 1 << tiles[:, None])
    nodes = (cells[own, None] + CORNERS).reshape(-1, 2)[first]
    # Components are numbered by their first pieces, whose order is the same from either tile.
    order = np.lexsort((kept, nodes[:, 1], nodes[:, 0]))
    renumbered = np.append(np.cumsum(own) - 1, -1).astype(np.int32)
    return SheetUnknowns(
        renumbered[labels[side:-side, side:-side]],
        cells[own] - 1,
        np.argsort(order).astype(np.int32)[corners].reshape(-1, 4),
        nodes[order] - 1,
        sharing[kept[order]],
    )


def _joined_corners(labels: Array, count: int, side: int) -> Array:
    """(pieces, 4) numbers that are equal for the corners at which pieces touch along a side."""
    links = []
    for image, far, near in (labels, [2, 3], [0, 1]), (labels.T, [1, 3], [0, 2]):
        before, after = image[side - 1 : -1 : side].ravel(), image[side::side].ravel()
        touch = (before >= 0) & (after >= 0)
        touch[1:] &= (before[1:] != before[:-1]) | (after[1:] != after[:-1])
        links.append([4 * before[touch, None] + far, 4 * after[touch, None] + near])
    rows, columns = np.concatenate(links, axis=1).reshape(2, -1)
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (4 * count, 4 * count))
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, False)[1]).reshape(-1, 4)
