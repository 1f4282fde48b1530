"""Whether the mesh joins and parts the copper as the board does."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.conductors import Conductor
from lmor_fenicsx.pcb.fitted.filling import Prisms
from lmor_fenicsx.pcb.fitted.paths import Unresolved
from lmor_fenicsx.pcb.kicad.board import polygons
from lmor_fenicsx.pcb.voxel.lattice import Bounds


def pieces_of(prisms: Prisms, conducts: Array) -> Array:
    """(planes, nodes) a number that is the same where the edges that conduct join two nodes."""
    plan, planes = prisms.plan, len(prisms.levels.z)
    count, flat = len(plan.points), planes * len(plan.edges)
    plane, edge = np.divmod(np.flatnonzero(conducts[:flat]), len(plan.edges))
    upper = np.flatnonzero(conducts[flat:])
    pairs = np.hstack([plane * count + plan.edges[edge].T, [upper, upper + count]])
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1], bool), pairs), (planes * count,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1].reshape(planes, count))


def check_shorts(prisms: Prisms, yielded: Array, signals: Sequence[tuple[int, Conductor]]) -> None:
    """Refuse a mesh in which two signals would have touched."""
    nets = {number: signal.net for number, signal in signals if signal.ground is None}
    for slab, cell, number in yielded[np.isin(yielded[:, 2], list(nets))][:1]:
        raise Unresolved(
            f"The mesh would short the net {nets[number]} to another {_place(prisms, slab, cell)}."
        )


def check_breaks(
    prisms: Prisms, pieces: Array, signals: Sequence[tuple[int, Conductor]], region: Bounds | None
) -> None:
    """Refuse a mesh in which a signal has more pieces than the region's border can have made."""
    plan, nodes = prisms.plan, prisms.plan.corners.T.tocsr()
    for number, signal in signals:
        if signal.ground is not None:
            continue
        slabs, cells = np.nonzero(prisms.metal == number)
        counts = np.bincount(pieces.ravel())
        found = pieces[slabs[:, None] + [0, 1], nodes.indices[nodes.indptr[cells]][:, None]]
        # A node inside the metal is a piece by itself.
        found = np.take_along_axis(found, counts[found].argmax(axis=1)[:, None], 1)[:, 0]
        outer = counts[found] > 1
        slabs, cells, found = slabs[outer], cells[outer], found[outer]
        areas = np.bincount(found, plan.areas[cells])
        if np.count_nonzero(areas) > _most_pieces(signal, region):
            is_apart = found != areas.argmax()
            tree = shapely.STRtree(shapely.points(plan.centroids[cells[~is_apart]]))
            loose = shapely.points(plan.centroids[cells[is_apart]])
            (which, _), apart = tree.query_nearest(loose, return_distance=True)
            k = np.flatnonzero(is_apart)[which[apart.argmin()]]
            raise Unresolved(
                f"The mesh would break the net {signal.net} {_place(prisms, slabs[k], cells[k])}."
            )


def _most_pieces(signal: Conductor, region: Bounds | None) -> int:
    shapes = list(signal.shapes.values())
    if region is None or shapely.covers(box := shapely.box(*region), shapes).all():
        return 1
    return sum(len(polygons(shape & box).geoms) for shape in shapes)


def _place(prisms: Prisms, slab: int, cell: int) -> str:
    copper, (x, y) = prisms.levels.copper, prisms.plan.centroids[cell]
    return f"near {x:.2f},{y:.2f} on {min(copper, key=lambda layer: abs(copper[layer] - slab))}"
