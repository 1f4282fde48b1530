"""All of a tile's heat model that depends on neither the powers nor the cooling."""

from collections.abc import Iterable

import numpy as np

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.artwork import Features
from lmor_fenicsx.pcb.sheets.conduction import Materials, bare_areas, conduction_matrix, heights
from lmor_fenicsx.pcb.sheets.elements import integrals
from lmor_fenicsx.pcb.sheets.tile import Tile
from lmor_fenicsx.runtime.records import digest, record


@record
class TileConduction:
    """The conductances of a tile, on its free unknowns and then one for each holder.

    Attributes:
        outline: The sizes.
        indptr: With `indices` and `values`, the matrix in CSR.
        diagonal: (n,) where the diagonal stands in `values`.
        scales: (n,) the scale of round-off.
        content_hash: Of all the above.
    """

    outline: Outline
    indptr: Array
    indices: Array
    values: Array
    diagonal: Array
    scales: Array
    content_hash: str


@record
class TileLayout:
    """Where a tile's unknowns are. The pieces of all its planes are numbered through.

    Attributes:
        starts: (planes + 1,) the first piece of each plane.
        corners: (pieces, 4) their unknowns.
        cells: (pieces, 2) their cells in the lattice.
        centroids: (pieces, 4) the values of the unknowns' functions at their centroids.
        surfaces: (5, n) each unknown's area in mm²: of the top face's copper and laminate, of the
            bottom face's, and of the edges.
        cut: The pieces at which the board goes on beyond the lattice.
        parts: The references of the footprints that have contact here.
        part_starts: (parts + 1,) where each one's begin among the contacts.
        contacts: The pieces in contact with them.
        contact_areas: (contacts, 4) the corners' shares of that contact's area, in mm².
        holders: The names of those that tie anything here, with their unknowns.
    """

    starts: Array
    corners: Array
    cells: Array
    centroids: Array
    surfaces: Array
    cut: Array
    parts: tuple[str, ...]
    part_starts: Array
    contacts: Array
    contact_areas: Array
    holders: dict[str, int]

    def areas(self, reference: str) -> Array:
        """(n,) each unknown's area of contact with a footprint."""
        k = self.parts.index(reference)
        own = slice(*self.part_starts[k : k + 2])
        unknowns, areas = self.corners[self.contacts[own]], self.contact_areas[own]
        return np.bincount(unknowns.ravel(), areas.ravel(), self.surfaces.shape[1])


@record
class TileModel:
    """Both parts of a tile's model."""

    conduction: TileConduction
    layout: TileLayout


def create_tile_model(tile: Tile, features: Features, materials: Materials) -> TileModel:
    """Assemble a tile."""
    matrix, scales = conduction_matrix(tile, features, materials)
    rows = np.arange(len(scales)).repeat(np.diff(matrix.indptr))
    diagonal = np.flatnonzero(rows == matrix.indices).astype(np.int32)
    arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.copy()
    content_hash = digest(repr(tile.outline), arrays, scales)
    conduction = TileConduction(tile.outline, *arrays, diagonal, scales, content_hash)
    numbered = enumerate(sorted(features.holders), tile.size)
    holders = {name: unknown for unknown, name in numbered if scales[unknown]}
    return TileModel(conduction, _layout(tile, features, len(scales), holders))


def _layout(tile: Tile, features: Features, size: int, holders: dict[str, int]) -> TileLayout:
    sheets = [tile.sheet_of(plane) for plane in range(len(tile.corners))]
    starts = np.cumsum([0, *map(len, tile.corners)])
    areas = [integrals(moments) for moments in tile.moments]
    centroids = [(each / each.sum(axis=1, keepdims=True)).astype(np.float32) for each in areas]
    cut = [tile.cut_pieces(sheet) for sheet in range(len(tile.sheets))]
    parts, part_starts, contacts, contact_areas = [], [0], [np.zeros(0, int)], [np.zeros((0, 4))]
    for reference, patches in sorted(features.contacts.items()):
        for plane, pieces, moments in map(tile.within, patches):
            contacts.append(starts[plane] + pieces)
            contact_areas.append(tile.lattice.pitch**2 * integrals(moments))
        if (count := sum(map(len, contacts))) > part_starts[-1]:
            parts.append(reference)
            part_starts.append(count)
    return TileLayout(
        starts,
        np.vstack(tile.corners),
        np.vstack([tile.cells[sheet] for sheet in sheets]).astype(np.int32),
        np.vstack([centroids[sheet] for sheet in sheets]),
        _surfaces(tile, size),
        np.concatenate([starts[plane] + cut[sheet] for plane, sheet in enumerate(sheets)]),
        tuple(parts),
        np.array(part_starts),
        np.concatenate(contacts),
        np.vstack(contact_areas),
        holders,
    )


def _surfaces(tile: Tile, size: int) -> Array:
    def summed(pairs: Iterable[tuple[int, Array]]) -> Array:
        each = (np.bincount(tile.corners[p].ravel(), areas.ravel(), size) for p, areas in pairs)
        return sum(each, np.zeros(size))

    pitch, surfaces = tile.lattice.pitch, []
    for layer, level in (0, tile.layers), (tile.layers - 1, -1):
        surfaces.append(summed([(layer, pitch**2 * integrals(tile.moments[layer]))]))
        surfaces.append(summed([(level, bare_areas(tile, layer))]))
    lengths = pitch * integrals(tile.sheets[-1].rim_moments())
    levels = enumerate(heights(tile.lattice), tile.layers)
    return np.array([*surfaces, summed((plane, height * lengths) for plane, height in levels)])
