"""One tile of a board: its pieces and unknowns on all copper layers and levels of laminate."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, Outline
from lmor_fenicsx.decomposition.topology import entity_order
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.artwork import Patch
from lmor_fenicsx.pcb.sheets.connectivity import ITSELF, find_unknowns
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.pixels import MARGIN, SOLID, Pieces, cover
from lmor_fenicsx.pcb.sheets.rasters import Rims, TileRaster, tile_pixels, with_rim


class Tile:
    """The finite element space of a tile.

    Its *planes* are the copper layers from the top, and then the laminate's levels from the top.
    The levels are copies of one sheet, the last.

    Args:
        lattice: The tiles.
        label: This one's.
        raster: Its images.
        around: The rims of the 3 x 3 tiles around it.

    Attributes:
        layers: The number of copper layers.
        sheets: The pieces of each sheet.
        moments: For each sheet, the moments of its pieces.
        cells: For each sheet, (pieces, 2) their cells in the lattice.
        corners: For each plane, (pieces, 4) their unknowns, numbered as in `LocalMatrices`.
        outline: The sizes of the interior and of the entities.
        size: The number of unknowns.
    """

    def __init__(
        self, lattice: SheetLattice, label: int, raster: TileRaster, around: Sequence[Rims | None]
    ) -> None:
        self.lattice, self.label, side = lattice, label, lattice.pixels
        self._images = images = raster.images()
        solid = images[:, MARGIN:-MARGIN, MARGIN:-MARGIN] >= SOLID
        self._unknowns = [find_unknowns(each, side) for each in with_rim(solid, around, side)]
        self._first = np.array([cells.start for cells in lattice.cells(label)])
        self.layers = len(images) - 1
        self.sheets = [
            Pieces(i, u.labels, side) for i, u in zip(images, self._unknowns, strict=True)
        ]
        self.moments = [sheet.moments() for sheet in self.sheets]
        self.cells = [each.cells + self._first for each in self._unknowns]
        planes = self._unknowns[:-1] + self._unknowns[-1:] * len(lattice.levels)
        sharing = np.concatenate([plane.sharing for plane in planes])
        nodes = np.concatenate([plane.nodes for plane in planes])
        turns = _dissection(*(len(cells) + 1 for cells in lattice.cells(label)))[tuple(nodes.T)]
        self.outline, places = _arranged(sharing, turns, lattice.around(label))
        starts = np.cumsum([0, *(len(plane.sharing) for plane in planes)])
        self.corners = [places[start + p.corners] for start, p in zip(starts, planes, strict=False)]
        self.size = len(places)

    def sheet_of(self, plane: int) -> int:
        """The sheet that gives a plane its shape."""
        return min(plane, self.layers)

    def laminate_at(self, layer: int) -> Array:
        """For each piece of a copper layer, the piece of laminate in which it lies."""
        under = np.empty(self.sheets[layer].count + 1, np.int32)
        under[self._unknowns[layer].labels] = self._unknowns[-1].labels
        return under[:-1]

    def locate(self, points: Array, planes: Sequence[int]) -> tuple[Array, Array, Array]:
        """For points (n, 2) in pixels: which are in all these planes, and for those the unknowns.

        Returns:
            A mask (n,), the unknowns (found, planes, 4), and the places in the cells (found, 2).
        """
        side, pixels = self.lattice.pixels, np.floor(points).astype(int)
        pieces = [self.sheets[self.sheet_of(p)].at(pixels - self._first * side) for p in planes]
        found = np.min(pieces, axis=0) >= 0
        unknowns = [self.corners[p][k[found]] for p, k in zip(planes, pieces, strict=True)]
        return found, np.stack(unknowns, axis=1), points[found] / side - pixels[found] // side

    def within(self, patch: Patch) -> tuple[int, Array, Array]:
        """A patch's plane, the pieces that reach into it, and the moments of what lies within."""
        plane = {-1: self.layers, -2: len(self.corners) - 1}.get(patch.sheet, patch.sheet)
        image = cover(patch.edges, *tile_pixels(self.lattice, self.label))
        moments = self.sheets[self.sheet_of(plane)].moments(image)
        pieces = np.flatnonzero(moments[:, 0, 0])
        return plane, pieces, moments[pieces]

    def cut_pieces(self, sheet: int) -> Array:
        """The pieces of a sheet that go on beyond the lattice."""
        labels, image, cut = self._unknowns[sheet].labels, self._images[sheet], [np.zeros(0, int)]
        around = self.lattice.around(self.label)
        for axis, end, neighbour in (0, 0, 1), (0, -1, 7), (1, 0, 3), (1, -1, 5):
            if around[neighbour] < 0:
                beyond = image.take(-MARGIN if end else MARGIN - 1, axis)[MARGIN:-MARGIN]
                cut.append(labels.take(end, axis)[beyond >= SOLID])
        return np.setdiff1d(np.concatenate(cut), [-1])


def _arranged(sharing: Array, turns: Array, around: Sequence[int]) -> tuple[Outline, Array]:
    """The outline, and each unknown's place when the interior comes first, then each entity.

    The interior's unknowns are in the order of their `turns`.
    """
    entities: dict[Entity, int] = {
        tuple(label for k, label in enumerate(around) if bits >> k & 1): bits
        for bits in np.flatnonzero(np.bincount(sharing)).tolist()
        if bits != ITSELF
    }
    names = tuple(sorted(entities, key=entity_order))
    ranks = np.zeros(1 << len(around), np.int16)
    ranks[[entities[name] for name in names]] = np.arange(1, len(names) + 1)
    interior, *sizes = np.bincount(ranks[sharing], minlength=len(names) + 1).tolist()
    places = np.empty(len(sharing), np.int32)
    places[np.lexsort((turns * (sharing == ITSELF), ranks[sharing]))] = np.arange(len(sharing))
    at_a_point = tuple(len(name) > 2 for name in names)
    return Outline(
        interior, tuple(sizes), names, at_a_point, (True, False), (), (True, True)
    ), places


@cache
def _dissection(nx: int, ny: int) -> Array:
    """Each node's turn in a nested dissection of nx x ny nodes."""

    def ordered(nodes: Array) -> list[Array]:
        if nodes.size <= 2:
            return [nodes.ravel()]
        nodes = nodes if len(nodes) >= nodes.shape[1] else nodes.T
        middle = len(nodes) // 2
        return [*ordered(nodes[:middle]), *ordered(nodes[middle + 1 :]), nodes[middle]]

    order = np.concatenate(ordered(np.arange(nx * ny).reshape(nx, ny)))
    return np.argsort(order).reshape(nx, ny)
