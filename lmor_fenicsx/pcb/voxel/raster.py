"""A board's shapes, sampled at the centres of a lattice's columns."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board, Hole, polygons
from lmor_fenicsx.pcb.voxel.lattice import Lattice, Window

_TILE = 64
"""Columns along a side of the squares that are sampled at once."""

_NUDGE = 1e-8, 0.618e-8
"""In mm, far below KiCad's resolution. Of a track's two edges on centres, exactly one counts."""


class Shapes:
    """Plane shapes that can be sampled on any window, at a cost that goes with the window."""

    def __init__(
        self, lattice: Lattice, shapes: Sequence[BaseGeometry], least: bool = False
    ) -> None:
        """If `least`, a shape that holds no column's centre gets the column of its own."""
        self._lattice, self._least = lattice, least
        self.shapes = np.array(shapes, dtype=object)
        shapely.prepare(self.shapes)
        self.tree = shapely.STRtree(self.shapes)
        self._tiles: dict[tuple[int, int], Array] = {}

    def sample(self, window: Window) -> Array:
        """For each column, the number of the last shape that has it, or −1."""
        x, y = window
        rows, columns = (range(w.start // _TILE, (w.stop - 1) // _TILE + 1) for w in window)
        tiles = np.vstack([np.hstack([self._tile(i, j) for j in columns]) for i in rows])
        return tiles[x.start % _TILE :, y.start % _TILE :][: x.stop - x.start, : y.stop - y.start]

    def _tile(self, i: int, j: int) -> Array:
        if (i, j) not in self._tiles:
            x, y = (slice(k * _TILE, (k + 1) * _TILE) for k in (i, j))
            self._tiles[i, j] = self._sample((x, y))
        return self._tiles[i, j]

    def _sample(self, window: Window) -> Array:
        lattice = self._lattice
        x, y = lattice.centres(window)
        found = np.full(x.shape, -1, np.int32)
        for k, at in self._reaching(window):
            inside = _contains(self.shapes[k], x[at], y[at])
            if self._least:
                own = lattice.around(self.shapes[k].centroid.bounds, lattice.whole)
                a, b = lattice.centres(own)
                inside |= np.isin(x[at], a) & np.isin(y[at], b)
            found[at][inside] = k
        return found

    def near_an_edge(self, window: Window, distance: float) -> Array:
        """Which columns have their centre that close to the edge of some shape."""
        points = shapely.points(*self._lattice.centres(window))
        near = np.zeros(points.shape, dtype=bool)
        for k, at in self._reaching(window):
            edge = self._edges[k]
            shapely.prepare(edge)
            near[at] |= shapely.dwithin(edge, points[at], distance)
        return near

    @cached_property
    def _edges(self) -> Array:
        return shapely.boundary(self.shapes)

    def _reaching(self, window: Window) -> Iterator[tuple[int, tuple[slice, ...]]]:
        """The shapes around a window in order, each with the part of it that its box touches."""
        x, y = self._lattice.centres(window)
        dx, dy = self._lattice.pitch
        box = shapely.box(x[0, 0] - dx, y[0, 0] - dy, x[-1, -1] + dx, y[-1, -1] + dy)
        for k in np.sort(self.tree.query(box)):
            parts = zip(self._lattice.around(self.shapes[k].bounds, window), window, strict=True)
            yield k, tuple(slice(p.start - w.start, p.stop - w.start) for p, w in parts)


def _contains(shape: BaseGeometry, x: Array, y: Array) -> Array:
    return shapely.contains_xy(shape, x + _NUDGE[0], y + _NUDGE[1])


class Raster:
    """The outline, the copper and the holes of a board, or of some of its nets.

    Attributes:
        outline: One shape.
        copper: By layer, the connected pieces of each net.
        nets: By layer, the net of each piece.
        holes: The plated holes, in the order of `barrels`.
        barrels: Their cross-sections.
    """

    def __init__(self, board: Board, lattice: Lattice, nets: Collection[str] | None) -> None:
        self._board, self._lattice = board, lattice
        x, y, _ = lattice.planes
        box = shapely.box(x[0], y[0], x[-1], y[-1])
        self.outline = Shapes(lattice, [board.outline])
        self.copper: dict[str, Shapes] = {}
        self.nets: dict[str, list[str]] = {}
        for layer, by_net in board.net_copper.items():
            pieces = [
                (net, piece)
                for net, shape in sorted(by_net.items())
                if (nets is None or net in nets) and box.intersects(shape)
                for piece in polygons(shape if box.contains(shape) else shape & box).geoms
            ]
            self.copper[layer] = Shapes(lattice, [piece for _, piece in pieces])
            self.nets[layer] = [net for net, _ in pieces]
        self.holes: list[Hole] = [
            hole
            for hole in board.plated_holes
            if (nets is None or hole.net in nets) and box.intersects(hole.shape)
        ]
        self.barrels = Shapes(lattice, [hole.shape for hole in self.holes], least=True)

    def faults(self) -> tuple[list[tuple[str, str]], list[str]]:
        """The pairs of nets that the staircase joins, and the nets whose pads it parts.

        Columns that meet in a corner are joined, as they are in the finite element model.
        """
        lattice, layers = self._lattice, self._board.copper_layers
        names = sorted({hole.net for hole in self.holes}.union(*self.nets.values()))
        number = {name: k for k, name in enumerate(names)}
        # Layers alternate with the gaps between them, which only barrels cross.
        stack = np.full((2 * len(layers) - 1, *lattice.shape[:2]), -1, np.int32)
        for k, layer in enumerate(layers):
            nets = np.array([*(number[net] for net in self.nets[layer]), -1])
            stack[2 * k] = nets[self.copper[layer].sample(lattice.whole)]
        barrels = self.barrels.sample(lattice.whole)
        first, last = (
            np.array([*(2 * layers.index(h.layers[k]) for h in self.holes), -1]) for k in (0, -1)
        )
        nets = np.array([*(number[hole.net] for hole in self.holes), -1])[barrels]
        for k, plane in enumerate(stack):
            np.copyto(plane, nets, where=(first[barrels] <= k) & (k <= last[barrels]))
        shorts = set()
        for plane in stack:
            for a, b in [
                (plane[1:], plane[:-1]),
                (plane[:, 1:], plane[:, :-1]),
                (plane[1:, 1:], plane[:-1, :-1]),
                (plane[1:, :-1], plane[:-1, 1:]),
            ]:
                touch = (a != b) & (a >= 0) & (b >= 0)
                shorts |= set(map(tuple, np.unique(np.sort([a[touch], b[touch]], 0), axis=1).T))
        pairs = sorted((names[a], names[b]) for a, b in shorts if names[a] and names[b])
        joins = np.zeros((3, 3, 3), dtype=bool)
        joins[1], joins[:, 1, 1] = True, True
        return pairs, self._broken(scipy.ndimage.label(stack >= 0, joins)[0][::2])

    def _broken(self, islands: Array) -> list[str]:
        """The nets with pads that the true copper joins, but that lie on different islands."""
        lattice, layers = self._lattice, self._board.copper_layers
        starts = dict(
            zip(layers, np.cumsum([0, *(len(self.nets[k]) for k in layers)]), strict=False)
        )
        count = sum(map(len, self.nets.values()))

        def pieces(layer: str, shape: BaseGeometry, net: str) -> list[int]:
            near = self.copper[layer].tree.query(shape, "dwithin", distance=1e-3)
            return [starts[layer] + k for k in near if self.nets[layer][k] == net]

        links = [
            (count + k, piece)
            for k, hole in enumerate(self.holes)
            for layer in hole.layers
            for piece in pieces(layer, hole.shape, hole.net)
        ]
        ends = np.array(links, dtype=int).reshape(-1, 2).T
        graph = scipy.sparse.coo_array((np.ones(len(links)), ends), (count + len(self.holes),) * 2)
        conductors = connected_components(graph, directed=False)[1]
        reached: dict[tuple[str, int], list[set[int]]] = {}
        for pad in (
            pad for part in self._board.footprints.values() for pad in part.pads if pad.net
        ):
            at = lattice.around(pad.shape.bounds, lattice.whole)
            if on := pieces(pad.layers[0], pad.shape, pad.net):
                inside = _contains(pad.shape, *lattice.centres(at))
                found = set(islands[layers.index(pad.layers[0])][at][inside].tolist()) - {0}
                reached.setdefault((pad.net, conductors[on[0]]), []).append(found)
        return sorted({net for (net, _), sets in reached.items() if not set.intersection(*sets)})
