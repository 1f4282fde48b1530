"""A board's shapes in the units of a lattice, sorted into its tiles.

The sheets are numbered as the copper layers, from the top, and the laminate comes last.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board, Footprint, Hole, Pad, merged, polygons
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.pixels import MARGIN, edges_of
from lmor_fenicsx.runtime.records import digest

LONGEST_FILLED = 4.0
"""A plated hole with a longer circumference, in mm, is hollow. The others are filled with copper.

Around its circumference a long tube conducts as a disc does, but a slot or a wide hole does not.
"""


@dataclass(frozen=True, eq=False)
class Patch:
    """An area on one sheet, as `edges_of` gives it.

    Attributes:
        sheet: Its number. On the laminate, -1 stands for its top face and -2 for its bottom face.
        edges: (n, 4).
    """

    sheet: int
    edges: Array

    @cached_property
    def content_hash(self) -> str:
        """Of both."""
        return digest(self.sheet, self.edges)


@dataclass(frozen=True, eq=False)
class Wall:
    """The part of a hole's wall that is in one tile.

    Attributes:
        layers: The numbers of the first and the last copper layer that it reaches.
        points: (n, 2) in pixels, evenly along it, and a little within the solid side.
        length: The length of wall that each point stands for, in mm.
        tangents: (n, 2) its direction at each point.
        radius: For a hollow barrel twice its area over its circumference; otherwise zero.
    """

    layers: tuple[int, int]
    points: Array
    length: float
    tangents: Array
    radius: float

    @cached_property
    def content_hash(self) -> str:
        """Of all these."""
        return digest(self.layers, self.points, self.length, self.tangents, self.radius)


@dataclass(frozen=True)
class Holder:
    """What is held at one temperature."""

    pads: tuple[Pad, ...]
    holes: tuple[Hole, ...]


@dataclass(frozen=True)
class Features:
    """What a tile has besides its images.

    Attributes:
        barrels: The walls of the plated holes.
        contacts: By reference, where a footprint's heat enters.
        holders: By name, the copper and the unplated walls that are held.
    """

    barrels: list[Wall]
    contacts: dict[str, list[Patch]]
    holders: dict[str, list[Patch | Wall]]

    def content_hashes(self) -> tuple[Any, ...]:
        """Those of all its parts, with their names."""
        named = (
            [(name, [each.content_hash for each in group[name]]) for name in sorted(group)]
            for group in (self.contacts, self.holders)
        )
        return sorted(wall.content_hash for wall in self.barrels), *named


class Artwork:
    """Converts the revisions of a board, and reuses what it made of the objects that they share.

    Args:
        lattice: The tiles.
        nets: Those whose copper is kept; None keeps all.
    """

    def __init__(self, lattice: SheetLattice, nets: Collection[str] | None) -> None:
        self._lattice, self._nets = lattice, nets
        self._numbers = {name: k for k, name in enumerate(lattice.stackup.copper_layers)}
        self._known: dict[tuple[str, int], tuple[Any, Any]] = {}
        self._used: dict[tuple[str, int], tuple[Any, Any]] = {}

    def convert(
        self, board: Board, holders: Mapping[str, Holder]
    ) -> tuple[list[Array], dict[int, Features]]:
        """The edges of each sheet, and the features of each tile."""
        self._known, self._used = self._used, {}
        plated = [hole for hole in board.plated_holes if self._keeps(hole.net)]
        features = {label: Features([], {}, {}) for label in range(len(self._lattice))}
        for hole in plated:
            for label, wall in self._once("wall", hole, self._walls):
                features[label].barrels.append(wall)
        for reference, footprint in board.footprints.items():
            for label, patch in self._once("contact", footprint, self._contacts):
                features[label].contacts.setdefault(reference, []).append(patch)
        for name, holder in holders.items():
            for label, held in self._held(holder):
                features[label].holders.setdefault(name, []).append(held)
        return self._sheets(board, plated), features

    def _sheets(self, board: Board, plated: Sequence[Hole]) -> list[Array]:
        # The laminate's bores are taken out of the copper too, which leaves a ring of the filling.
        shapes = [
            [shape for net, shape in board.net_copper[layer].items() if self._keeps(net)]
            + [hole.shape for hole in plated if layer in hole.layers]
            for layer in board.copper_layers
        ]
        bores = [self._once("bore", hole, self._bore) for hole in board.holes]
        shapes.append([polygons(board.outline - merged(b for b in bores if b is not None))])
        convert = partial(self._once, "edges", make=lambda s: edges_of([s], self._lattice.pixel))
        return [np.vstack([np.zeros((0, 4)), *map(convert, sheet)]) for sheet in shapes]

    def _once[T](self, kind: str, source: Any, make: Callable[[Any], T]) -> T:
        """The object is held with its result, so that its id cannot pass to another."""
        key = kind, id(source)
        self._used[key] = self._used.get(key) or self._known.get(key) or (source, make(source))
        return self._used[key][1]  # type: ignore[no-any-return]

    def _bore(self, hole: Hole) -> BaseGeometry | None:
        """What a hole takes out of the laminate."""
        if not hole.plated:
            return hole.shape
        return hole.shape.buffer(-2 * self._lattice.pixel) if self._is_hollow(hole) else None

    def _is_hollow(self, hole: Hole) -> bool:
        return hole.shape.length > LONGEST_FILLED and len(hole.layers) == len(self._numbers)

    def _keeps(self, net: str) -> bool:
        return self._nets is None or net in self._nets

    def _contacts(self, footprint: Footprint) -> list[tuple[int, Patch]]:
        """The pads, on the footprint's side if they are there; or else the laminate under it."""
        shapes: dict[int, list[BaseGeometry]] = defaultdict(list)
        for pad in soldered_pads(footprint, self._nets):
            layer = footprint.layer if footprint.layer in pad.layers else pad.layers[0]
            shapes[self._numbers[layer]].append(pad.shape)
        if not shapes:
            shapes[-1 if footprint.layer == "F.Cu" else -2] = [footprint.extent]
        return self._patches(shapes)

    def _held(self, holder: Holder) -> Iterable[tuple[int, Patch | Wall]]:
        shapes: dict[int, list[BaseGeometry]] = defaultdict(list)
        copper: list[Pad | Hole] = [*holder.pads, *(hole for hole in holder.holes if hole.plated)]
        for each in copper:
            for layer in each.layers if self._keeps(each.net) else ():
                shapes[self._numbers[layer]].append(each.shape)
        yield from self._patches(shapes)
        for hole in holder.holes:
            yield from () if hole.plated else self._walls(hole)

    def _patches(self, shapes: Mapping[int, list[BaseGeometry]]) -> list[tuple[int, Patch]]:
        found = []
        for sheet, parts in sorted(shapes.items()):
            if len(edges := edges_of(parts, self._lattice.pixel)):
                low, high, patch = edges[:, :2].min(0), edges[:, :2].max(0), Patch(sheet, edges)
                found += [(d, patch) for d in self._lattice.labels_in(low - MARGIN, high + MARGIN)]
        return found

    def _walls(self, hole: Hole) -> list[tuple[int, Wall]]:
        lattice, length = self._lattice, hole.shape.length
        inset = min(lattice.pixel, hole.drill / 4) if hole.plated else -lattice.pixel
        ring = hole.shape.buffer(-inset, quad_segs=2).exterior
        if ring.is_empty:
            return []
        count = max(int((8 if self._is_hollow(hole) else 2) * length / lattice.pitch), 8)
        twice = shapely.line_interpolate_point(
            ring, np.arange(0, count, 0.5) / count, normalized=True
        )
        points, between = (shapely.get_coordinates(twice[k::2]) / lattice.pixel for k in (0, 1))
        tangents = between - np.roll(between, 1, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        radius = 2 * hole.shape.area / length * self._is_hollow(hole)
        labels = lattice.labels_at(points)
        layers = self._numbers[hole.layers[0]], self._numbers[hole.layers[-1]]
        return [
            (label, Wall(layers, points[own], length / count, tangents[own], radius))
            for label in sorted({*labels.tolist()} - {-1})
            for own in [labels == label]
        ]


def soldered_pads(footprint: Footprint, nets: Collection[str] | None) -> list[Pad]:
    """The pads that have copper in a model of these nets. A bare hole's has none."""
    return [
        pad
        for pad in footprint.pads
        if (nets is None or pad.net in nets)
        and (pad.hole is None or pad.hole.plated or pad.shape.area > 1.05 * pad.hole.shape.area)
    ]
