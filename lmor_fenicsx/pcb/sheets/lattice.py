"""The cells, tiles and levels on which a board's heat is computed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from lmor_fenicsx.checks import MOST_BOXES, check_limit, is_count, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.stackup import Stackup
from lmor_fenicsx.pcb.voxel.lattice import Bounds

PIXEL = 0.025
"""The most that a pixel measures, in mm. Tracks and gaps of one and a half pixels are kept."""

LARGEST_PITCH = 10.0
"""In mm. A cell's pixels grow with its square."""

_FEWEST_PIXELS = 6
_GROWTH = 2.5
_TILE = 20


@dataclass(frozen=True)
class Level:
    """A slice of laminate, with one temperature through its thickness.

    Attributes:
        name: That of the stack-up's layer at `z`.
        gap: It lies between the copper layers `gap` and `gap + 1`, counted from the top.
        thickness: In mm.
        top: The height of its upper face above the board's underside.
        z: That of the place whose temperature it has.
    """

    name: str
    gap: int
    thickness: float
    top: float
    z: float


@dataclass(frozen=True)
class SheetLattice:
    """Square cells, in tiles that are the subdomains. The cell (0, 0) begins at KiCad's origin.

    Attributes:
        stackup: The layers.
        pitch: A cell's side, in mm.
        pixels: The pixels along a cell's side.
        cuts: Along x and y, the cells at which tiles begin and end.
        levels: From the top.
    """

    stackup: Stackup
    pitch: float
    pixels: int
    cuts: tuple[tuple[int, ...], tuple[int, ...]]
    levels: tuple[Level, ...]

    @property
    def pixel(self) -> float:
        """A pixel's side, in mm."""
        return self.pitch / self.pixels

    @property
    def shape(self) -> tuple[int, int]:
        """The cells along x and y."""
        x, y = self.cuts
        return x[-1] - x[0], y[-1] - y[0]

    @property
    def tiles(self) -> tuple[int, int]:
        """The tiles along x and y. Their labels count along y first."""
        return len(self.cuts[0]) - 1, len(self.cuts[1]) - 1

    @property
    def bounds(self) -> Bounds:
        """Left, top, right and bottom, in mm."""
        (x, y), pitch = self.cuts, self.pitch
        return x[0] * pitch, y[0] * pitch, x[-1] * pitch, y[-1] * pitch

    def __len__(self) -> int:
        """The number of tiles."""
        return math.prod(self.tiles)

    def cells(self, label: int) -> tuple[range, range]:
        """A tile's cells along x and y."""
        i, j = divmod(label, self.tiles[1])
        return range(*self.cuts[0][i : i + 2]), range(*self.cuts[1][j : j + 2])

    def around(self, label: int) -> list[int]:
        """The 3 x 3 tiles around one, along y first; -1 for those beyond the lattice."""
        (i, j), (nx, ny) = divmod(label, self.tiles[1]), self.tiles
        places = product((i - 1, i, i + 1), (j - 1, j, j + 1))
        return [a * ny + b if 0 <= a < nx and 0 <= b < ny else -1 for a, b in places]

    def beside(self, layer: int) -> list[int]:
        """The levels next to a copper layer: the one above it and the one below, as there are."""
        below = sum(level.gap < layer for level in self.levels)
        return [k for k in (below - 1, below) if 0 <= k < len(self.levels)]

    def distance(self, layer: int, level: int) -> float:
        """From the face of a copper layer to the place of a level beside it, in mm."""
        own = self.levels[level]
        return own.top - own.z if own.gap == layer else own.z - own.top + own.thickness

    def labels_at(self, points: Array) -> Array:
        """The tile of each point (n, 2), given in pixels; -1 beyond the lattice."""
        cells, (nx, ny) = np.floor(points).astype(int) // self.pixels, self.tiles
        i, j = (np.searchsorted(self.cuts[k], cells[:, k], "right") - 1 for k in (0, 1))
        return np.where((i >= 0) & (i < nx) & (j >= 0) & (j < ny), i * ny + j, -1)

    def labels_in(self, low: Array, high: Array) -> list[int]:
        """The tiles that a box touches, given its corners in pixels."""
        i, j = (
            range(
                max(int(np.searchsorted(cuts, low[k] / self.pixels, "right")) - 1, 0),
                min(int(np.searchsorted(cuts, high[k] / self.pixels, "right")), len(cuts) - 1),
            )
            for k, cuts in enumerate(self.cuts)
        )
        return [a * self.tiles[1] + b for a in i for b in j]

    def holds(self, bounds: Bounds) -> bool:
        """Whether a box lies within the lattice."""
        spans = cell_spans(bounds, self.pitch)
        return all(
            c[0] <= s.start and s.stop <= c[-1] for c, s in zip(self.cuts, spans, strict=True)
        )


def cell_spans(bounds: Bounds, pitch: float) -> tuple[range, range]:
    """The cells along x and y that cover a box."""
    if not (is_positive(pitch) and pitch <= LARGEST_PITCH):
        raise LmorError(
            f"The pitch is {pitch!r}; it must be positive, in mm, and at most {LARGEST_PITCH:g}."
        )
    if pitch < 1e-6:
        raise LmorError(f"The pitch is {pitch:g} mm, so the model does not fit into any memory.")
    starts = [math.floor(value / pitch + 1e-6) for value in bounds[:2]]
    x, y = (
        range(s, max(math.ceil(v / pitch - 1e-6), s + 1))
        for s, v in zip(starts, bounds[2:], strict=True)
    )
    return x, y


def tile_counts(spans: Sequence[range], subdomains: Sequence[int] | None) -> tuple[int, int]:
    """The user's numbers of tiles along x and y, or those for tiles of about 20 x 20 cells."""
    if subdomains is None:
        return math.ceil(len(spans[0]) / _TILE), math.ceil(len(spans[1]) / _TILE)
    if not (isinstance(subdomains, Sequence) and len(subdomains) == 2) or not all(
        is_count(n, 1) for n in subdomains
    ):
        raise LmorError(f"`subdomains` is {subdomains!r}; pass two positive counts.")
    if any(n > len(span) for n, span in zip(subdomains, spans, strict=True)):
        cells = [len(span) for span in spans]
        raise LmorError(f"There are more subdomains, {subdomains}, than cells, {cells}.")
    return int(subdomains[0]), int(subdomains[1])


def create_sheet_lattice(
    stackup: Stackup, pitch: float, spans: Sequence[range], tiles: Sequence[int]
) -> SheetLattice:
    """The lattice of these cells, cut evenly into so many tiles along x and y."""
    check_limit(math.prod(tiles), MOST_BOXES, "subdomains")
    x, y = (
        tuple(span.start + k * len(span) // count for k in range(count + 1))
        for span, count in zip(spans, tiles, strict=True)
    )
    return SheetLattice(stackup, float(pitch), pixels_of(pitch), (x, y), levels_of(stackup, pitch))


def pixels_of(pitch: float) -> int:
    """The pixels along a cell's side."""
    return max(math.ceil(pitch / PIXEL - 1e-6), _FEWEST_PIXELS)


def levels_of(stackup: Stackup, pitch: float) -> tuple[Level, ...]:
    """Slices that are at most a pitch thick at the copper, and grow away from it."""
    copper, levels = stackup.copper_layers, []
    heights = {layer.name: stackup.z(layer.name) for layer in stackup.layers}
    for gap in range(len(copper) - 1):
        top, bottom = heights[copper[gap]][0], heights[copper[gap + 1]][1]
        steps = np.ones(1)
        while steps.sum() * pitch < top - bottom - 1e-9:
            order = np.arange(len(steps) + 1)
            steps = _GROWTH ** np.minimum(order, order[::-1])
        steps = steps * (top - bottom) / steps.sum()
        # Each place lies off the middle, so that the distances are geometric means of the steps.
        # At the middles the error would be some per cent at any pitch.
        rising = np.sign(np.gradient(steps).round(12)) if len(steps) > 1 else 0.0
        tops, shares = top - steps.cumsum() + steps, 1 / (1 + _GROWTH ** (rising / 2))
        for step, high, z in np.column_stack([steps, tops, tops - shares * steps]).tolist():
            name = next(name for name, (low, _) in heights.items() if low <= z)
            levels.append(Level(name, gap, step, high, z))
    return tuple(levels)
