"""The figures of a solved board, read from the rises on its tiles."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import shapely

from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.temperatures import HeatBalance, HotSpot, PartTemperature
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.elements import CORNERS
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.model import TileLayout, TileModel

type Peak = tuple[float, int, tuple[float, float]]
"""A rise, the plane that has it, and the place in cells."""

_NO_PEAK: Peak = -np.inf, 0, (0.0, 0.0)


@dataclass
class Sums:
    """What some tiles contribute. Rises are read at the centroids of pieces and of contacts.

    Attributes:
        integrals: By reference, that of the rise over the footprint's contact.
        highest: By reference, the highest rise there.
        surfaces: (5,) the integrals of the rise over a `TileLayout`'s surfaces.
        held: The heat that goes into the holders.
        peak: The highest rise.
        cut: The rise of the largest size where the board is cropped.
    """

    integrals: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    highest: dict[str, float] = field(default_factory=dict)
    surfaces: Array = field(default_factory=lambda: np.zeros(5))
    held: float = 0.0
    peak: Peak = _NO_PEAK
    cut: float = 0.0

    def add_tile(self, model: TileModel, values: Array) -> None:
        """Add a tile with the values of its unknowns."""
        layout, own = model.layout, model.conduction
        values, at_corners = values[: len(own.scales)], values.take(layout.corners)
        rises = np.einsum("pi,pi->p", at_corners, layout.centroids)
        self._add_peak(layout, rises[piece := rises.argmax()], piece, layout.centroids[piece])
        if len(layout.cut):
            self.cut = max(self.cut, float(np.abs(rises[layout.cut]).max()))
        self.surfaces += layout.surfaces @ values
        if layout.parts:
            first = layout.part_starts[:-1]
            integrals = np.einsum("ci,ci->c", at_corners[layout.contacts], layout.contact_areas)
            sums = np.add.reduceat(integrals, first).tolist()
            areas = layout.contact_areas.sum(axis=1)
            means = integrals / areas
            k = means.argmax()
            self._add_peak(layout, means[k], layout.contacts[k], layout.contact_areas[k] / areas[k])
            highest = np.maximum.reduceat(means, first).tolist()
            self._add_parts(zip(layout.parts, sums, highest, strict=True))
        if layout.holders:
            matrix = scipy.sparse.csr_array((own.values, own.indices, own.indptr))
            self.held -= float((matrix @ values)[list(layout.holders.values())].sum())

    def add(self, other: "Sums") -> None:
        """Add another rank's."""
        self._add_parts((name, each, other.highest[name]) for name, each in other.integrals.items())
        self.surfaces += other.surfaces
        self.held += other.held
        self.peak, self.cut = max(self.peak, other.peak), max(self.cut, other.cut)

    def _add_peak(self, layout: TileLayout, rise: float, piece: Any, functions: Array) -> None:
        """Note a rise at the point of a piece where its corners' functions have these values."""
        if rise > self.peak[0]:
            x, y = (layout.cells[piece] + functions @ CORNERS).tolist()
            plane = int(np.searchsorted(layout.starts, piece, "right")) - 1
            self.peak = float(rise), plane, (x, y)

    def _add_parts(self, parts: Iterable[tuple[str, float, float]]) -> None:
        for reference, integral, highest in parts:
            self.integrals[reference] += integral
            self.highest[reference] = max(self.highest.get(reference, highest), highest)


def part_temperatures(
    sums: Sums, areas: dict[str, float], conditions: Conditions, held: Mapping[str, float]
) -> dict[str, PartTemperature]:
    """Those of all footprints that have contact with the model.

    A part in `held` has that temperature. The model's copper misses it a little, by its tie.
    """
    parts, ambient = {}, conditions.ambient
    for reference in sorted(areas):
        rise, junction = sums.integrals[reference] / areas[reference], None
        highest = max(sums.highest[reference], rise)
        if reference in held:
            rise = highest = held[reference] - ambient
        if reference in conditions.junctions:
            watts, conductance = conditions.source(reference)
            junction = (
                ambient + rise + conditions.junctions[reference] * (watts - conductance * rise)
            )
        power = conditions.power.get(reference, 0.0)
        parts[reference] = PartTemperature(power, rise, ambient + rise, ambient + highest, junction)
    return parts


def heat_balance(
    sums: Sums, cooling: Array, areas: dict[str, float], conditions: Conditions
) -> HeatBalance:
    """Where the heat goes, given the conductance to the air for each mm² of the surfaces."""
    sinks = 0.0
    for reference in conditions.sinks:
        watts, conductance = conditions.source(reference)
        rise = sums.integrals[reference] / areas[reference]
        sinks += conditions.power.get(reference, 0.0) - (watts - conductance * rise)
    top, bottom, edges = np.add.reduceat(cooling * sums.surfaces, [0, 2, 4]).tolist()
    return HeatBalance(sum(conditions.power.values()), top, bottom, edges, sinks, sums.held)


def hot_spot(sums: Sums, lattice: SheetLattice, board: Board, ambient: float) -> HotSpot:
    """The hottest point, with the smallest footprint around it that is on its side of the board."""
    rise, plane, (x, y) = sums.peak
    position = x * lattice.pitch, y * lattice.pitch
    names = [*board.copper_layers, *(level.name for level in lattice.levels)]
    is_low = sum(board.stackup.z(names[plane])) < board.stackup.thickness * (1 - 1e-9)
    footprints = list(board.footprints.values())
    around = shapely.intersects_xy(
        np.array([each.extent for each in footprints], object), *position
    )
    part = min(
        (each for each, holds in zip(footprints, around, strict=True) if holds),
        key=lambda each: ((each.layer == "B.Cu") != is_low, each.extent.area),
        default=None,
    )
    return HotSpot(ambient + rise, position, names[plane], part.reference if part else None)
