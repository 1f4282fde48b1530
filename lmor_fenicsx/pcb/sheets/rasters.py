"""The images of all tiles, kept up to date as a board is edited."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.pixels import FULL, MARGIN, SOLID, cover
from lmor_fenicsx.pcb.voxel.voxels import SLACK
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.runtime.stage import key_of
from lmor_fenicsx.runtime.store import Store

SLIVERS = 1e-3
"""The most area, in mm², that edges within `SLACK` of their old place may add or take unnoticed."""


@record
class TileRaster:
    """A tile's image on each sheet, compressed, with the margin. The laminate's is the last."""

    shape: tuple[int, int]
    sheets: tuple[bytes, ...]

    @cached_property
    def content_hash(self) -> str:
        """Of the images."""
        return digest(self.shape, self.sheets)

    def image(self, sheet: int) -> Array:
        """A sheet's image as it was drawn."""
        return np.frombuffer(zlib.decompress(self.sheets[sheet]), np.uint8).reshape(self.shape)

    def images(self) -> Array:
        """(sheets, x, y) all images, with no copper beyond the laminate."""
        images = np.array([self.image(sheet) for sheet in range(len(self.sheets))])
        return np.minimum(images, images[-1])

    def solid(self) -> Array:
        """(sheets, x, y) which of the tile's own pixels are solid."""
        return self.images()[:, MARGIN:-MARGIN, MARGIN:-MARGIN] >= SOLID


type Rims = tuple[Array, ...]
"""A tile's solid pixels in its first and last cells along x, then along y, as bits."""

FACING = (1, 1, 1, 3, 0, 2, 0, 0, 0)
"""Which of the rims of each of 3 x 3 tiles faces the middle one."""


def rims_of(raster: TileRaster, side: int) -> Rims | None:
    """What its neighbours need of a tile; None if the board does not reach into it."""
    solid = raster.solid()
    strips = solid[:, :side], solid[:, -side:], solid[:, :, :side], solid[:, :, -side:]
    return tuple(np.packbits(strip) for strip in strips) if solid[-1].any() else None


def with_rim(solid: Array, around: Sequence[Rims | None], side: int) -> Array:
    """A tile's solid pixels (sheets, x, y), with one cell of those of the 3 x 3 tiles around it."""
    wide, count = np.pad(solid, [(0, 0), (side, side), (side, side)]), len(solid)
    places = slice(side), slice(side, -side), slice(-side, None)
    facing = slice(-side, None), slice(None), slice(side)
    for k, rims in enumerate(around):
        i, j = divmod(k, 3)
        if rims is not None and k != 4:
            bits = np.unpackbits(rims[FACING[k]])
            bits = bits[: len(bits) - len(bits) % (count * side * side)]
            strip = bits.reshape((count, side, -1) if i != 1 else (count, -1, side))
            wide[:, places[i], places[j]] = strip[:, facing[i], facing[j]]
    return wide


class Rasters:
    """Draws some tiles, a column of tiles at a time.

    A tile keeps its image if the new one differs only by the slivers that a refill of zones leaves.
    The store remembers the images, so that a later process overlooks the same slivers.

    Args:
        lattice: The tiles.
        labels: Those to draw, ascending.
        store: For the images.
        setting: Tells models on the same lattice apart.

    Attributes:
        tiles: By label.
    """

    def __init__(
        self, lattice: SheetLattice, labels: Collection[int], store: Store, setting: object
    ) -> None:
        self._lattice, self._labels, self._store = lattice, labels, store
        self._setting = setting, lattice.pitch, lattice.pixels, lattice.stackup.copper_layers
        self.tiles: dict[int, TileRaster] = {}
        # Hashes of what was last drawn: a column's edges, and a tile's image, by sheet.
        self._edges: dict[tuple[int, int], str] = {}
        self._images: dict[tuple[int, int], str] = {}

    def draw(self, sheets: Sequence[Array]) -> None:
        """Bring the tiles up to date with the edges of each sheet."""
        lows, highs = ([f(e[:, 0], e[:, 2]) for e in sheets] for f in (np.minimum, np.maximum))
        for column, group in groupby(self._labels, lambda d: d // self._lattice.tiles[1]):
            labels = list(group)
            x = tile_pixels(self._lattice, labels[0])[0]
            near = {
                k: edges[(highs[k] > x.start) & (lows[k] < x.stop)]
                for k, edges in enumerate(sheets)
            }
            hashes = {(column, k): digest(edges) for k, edges in near.items()}
            changed = {
                k: near[k] for k in near if hashes[column, k] != self._edges.get((column, k))
            }
            if changed:
                self._edges.update(dict.fromkeys(hashes, ""))  # in case of an interrupt
                self._draw_column(labels, changed)
                self._edges |= hashes

    def _draw_column(self, labels: Sequence[int], sheets: Mapping[int, Array]) -> None:
        windows = [tile_pixels(self._lattice, label) for label in labels]
        x, y = windows[0][0], range(windows[0][1].start, windows[-1][1].stop)
        strips = {k: cover(edges, x, y) for k, edges in sheets.items()}
        for label, (_, own) in zip(labels, windows, strict=True):
            rows = slice(own.start - y.start, own.stop - y.start)
            images = {k: np.ascontiguousarray(strip[:, rows]) for k, strip in strips.items()}
            hashes = {(label, k): digest(image) for k, image in images.items()}
            new = [k for k in images if hashes[label, k] != self._images.get((label, k))]
            if new:
                self._images.update(dict.fromkeys(hashes, ""))
                self._adopt(label, ((k, images[k]) for k in new))
                self._images |= hashes

    def _adopt(self, label: int, images: Iterable[tuple[int, Array]]) -> None:
        x, y = tile_pixels(self._lattice, label)
        key = key_of("tile raster", x, y, self._setting)
        raster = self.tiles.get(label) or self._store.get(key)
        sheets = dict(enumerate(raster.sheets if raster else ()))
        for k, image in images:
            if raster is None or not self._is_jitter(raster.image(k), image):
                sheets[k] = zlib.compress(image.data, 1)
        if raster is None or tuple(sheets.values()) != raster.sheets:
            self._store.put(key, raster := TileRaster((len(x), len(y)), tuple(sheets.values())))
        self.tiles[label] = raster

    def _is_jitter(self, old: Array, new: Array) -> bool:
        shares, pixel = np.maximum(old, new) - np.minimum(old, new), self._lattice.pixel
        return bool(
            shares.max() * pixel <= FULL * SLACK and shares.sum() * pixel**2 <= FULL * SLIVERS
        )


def tile_pixels(lattice: SheetLattice, label: int) -> tuple[range, range]:
    """The pixels of a tile's image along x and y."""
    side = lattice.pixels
    x, y = (range(c.start * side - MARGIN, c.stop * side + MARGIN) for c in lattice.cells(label))
    return x, y
