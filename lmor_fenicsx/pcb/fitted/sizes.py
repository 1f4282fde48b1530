"""The sizes of the cells, from the copper's details and the wavelength, and the levels in z."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.constants import speed_of_light

from lmor_fenicsx.checks import MOST_LEVELS, check_limit
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.conductors import Copper, on_layer
from lmor_fenicsx.pcb.fitted.linework import sides_of
from lmor_fenicsx.pcb.fitted.reach import heights
from lmor_fenicsx.pcb.kicad.board import Board, merged
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup

_ACROSS = 3
"""Cells at the copper's edge, in the least of a track's width, height and clearance."""

_ASPECT = 8
"""These cells are at most so many times as long as they are wide."""

_ALONG_TRACKS, _ELSEWHERE, _FEWEST_CELLS = 24, 10, 8
"""Cells in the shortest wavelength. With fewer than the last it is not resolved."""

_GROWTH = 1.75
"""The ratio of the heights of neighbouring cells, away from a layer with tracks."""

_WIDTHS = 0.04 * 2 ** (np.arange(24) / 3)
"""In mm. Widths are rounded down to these, so that a small edit leaves the sizes as they are."""

_NECKS = 0.1
"""So much of the signals' outline may be narrower than what the cells are made for."""


@dataclass(frozen=True)
class Sizes:
    """In mm.

    Attributes:
        edge: Of the cells at the edges of the signals, across these and in z.
        step: Of the cells along those edges.
        largest: Of any cell in the board.
        tracked: The copper layers on which the signals have more than the rings of their vias.
    """

    edge: float
    step: float
    largest: float
    tracked: tuple[str, ...]


@dataclass(frozen=True)
class Levels:
    """The planes in z. The *slabs* between them are counted from the top, like the planes.

    Attributes:
        z: (slabs + 1,) falling, in mm.
        fillings: For each slab the laminate; None for air.
        cavities: (slabs,) the cavity of each; -1 for a copper layer.
        copper: By layer, its slab.
    """

    z: Array
    fillings: tuple[Layer | None, ...]
    cavities: Array
    copper: dict[str, int]

    @property
    def thicknesses(self) -> Array:
        """(slabs,)."""
        return -np.diff(self.z)


def shortest_wavelength(stackup: Stackup, frequency: float) -> float:
    """In mm, in the densest laminate."""
    densest = max(layer.permittivity for layer in stackup.layers if not layer.is_copper)
    return 1e3 * speed_of_light / frequency / math.sqrt(densest)


def unresolved_band(stackup: Stackup, top: float, step: float) -> list[str]:
    """A warning, if cells of this size are too large for the band's top."""
    if (cells := shortest_wavelength(stackup, top) / step) >= _FEWEST_CELLS:
        return []
    return [
        f"At {top:.3g} Hz a wavelength has only {cells:.2g} cells of {step:.2g} mm, so the results "
        f"are wrong above {top * cells / _FEWEST_CELLS:.2g} Hz. Lower the band, or leave the pitch "
        "to the model."
    ]


def choose_sizes(board: Board, copper: Copper, wavelength: float, pitch: float | None) -> Sizes:
    """A `pitch` limits the step, and the wavelength then makes no cell smaller than that."""
    holes = [hole for each in copper.signals for hole in each.holes]
    rings = merged(hole.shape.buffer(max(0.35, 0.6 * hole.drill), quad_segs=2) for hole in holes)
    gaps, finest, tracked = heights(board), {}, []
    for k, layer in enumerate(board.copper_layers):
        shape = on_layer(copper.signals, layer)
        if not shape.is_empty:
            finest[layer] = min(*gaps[k : k + 2], _narrowest(copper, layer, shape))
            tracked += [layer] * (not (shape - rings).is_empty)
    tracked = tracked or list(finest)
    edge = min(finest[layer] for layer in tracked) / _ACROSS
    step = min(_ASPECT * edge, pitch or wavelength / _ALONG_TRACKS)
    largest = max(wavelength / _ELSEWHERE, pitch or 0.0)
    return Sizes(min(edge, step / 2), min(step, largest), largest, tuple(tracked))


def _narrowest(copper: Copper, layer: str, shape: shapely.MultiPolygon) -> float:
    """The width or clearance below which only a few necks stay."""
    sides = sides_of(shapely.segmentize(shapely.orient_polygons(shape), 1.0))
    steps = sides[:, 1] - sides[:, 0]
    lengths = np.hypot(*steps.T)
    outwards = (steps[:, ::-1] * [1, -1] / lengths[:, None])[:, None] * _WIDTHS[1:, None]
    inside, outside = (sides.mean(axis=1)[:, None] + way * outwards for way in (-1, 1))
    is_narrower = ~shapely.contains_xy(shape, *inside.T)
    for other in (shape, *(each.shapes[layer] for each in copper.others if layer in each.shapes)):
        if other.envelope.dwithin(shape.envelope, _WIDTHS[-1]):
            is_narrower |= shapely.contains_xy(other, *outside.T)
    shares = np.logical_or.accumulate(is_narrower) @ lengths / lengths.sum()
    return float(_WIDTHS[np.searchsorted(shares, _NECKS)])


def create_levels(
    stackup: Stackup, sizes: Sizes, air: tuple[float, float], thickest: float | None
) -> Levels:
    """Slabs that are thin at the layers with tracks. Each copper layer is one slab."""
    tracked = np.array([face for layer in sizes.tracked for face in stackup.z(layer)])
    in_board = min(sizes.largest, thickest or math.inf)
    count = stackup.thickness / in_board + sum(air) / (2 * sizes.largest)
    cause = f"thickest={thickest:g} mm" if in_board == thickest else "this band and this air"
    check_limit(count, MOST_LEVELS, f"levels of cells with {cause}")
    slabs: list[tuple[float, Layer | None, int]] = []  # the bottom, the filling and the cavity

    def add(top: float, bottom: float, filling: Layer | None, cavity: int, most: float) -> None:
        z = top + (bottom - top) * (1 - np.cos(np.linspace(0, np.pi, 400))) / 2
        apart = np.abs((z[1:] + z[:-1])[:, None] / 2 - tracked).min(axis=1)
        graded = (sizes.edge / (_GROWTH - 1) + apart) * math.log(_GROWTH)
        cells = np.cumsum([0, *(-np.diff(z) / np.minimum(graded, most))])
        count = max(math.ceil(cells[-1] - 0.3), math.ceil((top - bottom) / most - 1e-9), 1)
        ends = np.interp(np.linspace(0, cells[-1], count + 1)[1:], cells, z)
        slabs.extend((end, filling, cavity) for end in ends)

    top, copper = stackup.thickness, dict[str, int]()
    if air[0]:
        add(top + air[0], top, None, 0, 2 * sizes.largest)
    for layer in stackup.layers:
        low, high = stackup.z(layer.name)
        if layer.is_copper:
            copper[layer.name] = len(slabs)
            slabs.append((low, stackup.laminate(layer.name), -1))
        else:
            add(high, low, layer, len(copper), in_board)
    if air[1]:
        add(0.0, -air[1], None, len(copper), 2 * sizes.largest)
    ends, fillings, cavities = zip(*slabs, strict=True)
    return Levels(np.array([top + air[0], *ends]), fillings, np.array(cavities), copper)
