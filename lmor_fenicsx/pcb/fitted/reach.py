"""How far the field of the signals reaches, and so where the model ends.

The board's copper layers part space into *cavities*, which are counted from the top. Cavity 0 is
the air above, and the copper layer i lies between the cavities i and i + 1.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.fitted.conductors import Copper, on_layer
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.fitted.returns import Narrows, find_narrows
from lmor_fenicsx.pcb.kicad.board import Board, merged, polygons
from lmor_fenicsx.pcb.voxel.lattice import Bounds

_OPEN, _ENCLOSED = 12, 3
"""The walls keep so many of a track's heights from it: on an outer layer, and between planes.

An absorbing wall also draws power from the near field, with the inverse cube of this distance.
"""

_RETURN_VIAS = 2
"""So many vias of the references are taken in for each via of a signal."""

type Source = tuple[range, BaseGeometry, float]
"""Some cavities, a shape, and the margin that they need around it."""


@dataclass(frozen=True)
class Reach:
    """Where the model has a field.

    Attributes:
        areas: For each cavity.
        air: The heights of the air above and below the board, in mm.
        narrows: The narrow places of the return path within them.
    """

    areas: Sequence[BaseGeometry]
    air: tuple[float, float]
    narrows: Sequence[Narrows]

    def of_layer(self, layer: int) -> BaseGeometry:
        """Where a copper layer faces the field."""
        return self.areas[layer] | self.areas[layer + 1]


def find_reach(
    board: Board,
    copper: Copper,
    ports: Sequence[PlacedPort],
    least: float,
    region: Bounds | None,
) -> Reach:
    """The cavities' areas, with a margin of at least `least` mm around all that has a field."""
    narrows = find_narrows(board, copper, ports)
    sources = [*_around_signals(board, copper), *_return_paths(board, copper, ports, narrows)]
    areas, margins = [], []
    for cavity in range(len(board.copper_layers) + 1):
        own = [(shape, max(margin, least)) for at, shape, margin in sources if cavity in at]
        # A close outline first, since a wide buffer of a detailed shape is slow.
        area = merged(s.buffer(m / 4, quad_segs=4).buffer(3 * m / 4, quad_segs=4) for s, m in own)
        areas.append(area if region is None else polygons(area & shapely.box(*region)))
        margins.append(max((margin for _, margin in own), default=0.0))
    return Reach(areas, (margins[0], margins[-1]), narrows)


def heights(board: Board) -> list[float]:
    """Of the cavities; those of the air are infinite."""
    faces = [board.stackup.z(layer) for layer in board.copper_layers]
    return [math.inf, *(a[0] - b[1] for a, b in zip(faces, faces[1:], strict=False)), math.inf]


def _around_signals(board: Board, copper: Copper) -> Iterator[Source]:
    """Each signal lights its two cavities, and the further ones through openings in the planes."""
    layers, gaps = board.copper_layers, heights(board)
    for own, name in enumerate(layers):
        shape = on_layer(copper.signals, name)
        if shape.is_empty:
            continue
        is_outer, height = own in (0, len(layers) - 1), min(gaps[own : own + 2])
        yield range(own, own + 2), shape, (_OPEN if is_outer else _ENCLOSED) * height
        for onwards in range(own - 1, -1, -1), range(own + 1, len(layers)):
            lit, depth = shape.buffer(2 * height, quad_segs=2), 0.0
            for layer in onwards:
                gap, beyond = gaps[layer + (layer < own)], gaps[layer + (layer > own)]
                openings = _openings(board, layers[layer], lit.buffer(gap, quad_segs=2), gap)
                depth += gap
                farthest = _OPEN * (depth + (beyond if beyond < math.inf else 0.0))
                cavities = range(min(own, layer), max(own, layer) + 2)
                for opening in openings:
                    # Rounded, so that a small edit leaves the margin as it is.
                    size = 2 ** (round(math.log2(opening.area)) / 2)
                    yield cavities, opening, min(farthest, _ENCLOSED * size)
                if (lit := merged(openings)).is_empty:
                    break


def _openings(board: Board, layer: str, lit: BaseGeometry, gap: float) -> list[BaseGeometry]:
    """The parts of an area that have no copper, but for those too small to let a field through."""
    shapes = np.array(list(board.net_copper[layer].values()), object)
    near = shapely.intersection(shapes[shapely.intersects(lit, shapes)], lit.envelope)
    free = polygons(lit - shapely.union_all(near))
    return [part for part in free.geoms if part.area > (2 * gap) ** 2]


def _return_paths(
    board: Board, copper: Copper, ports: Sequence[PlacedPort], narrows: Sequence[Narrows]
) -> Iterator[Source]:
    """The ports, the parts, the narrows, and the vias by which a return current changes layers."""
    layers, references = board.copper_layers, {port.reference for port in ports}

    def passed(names: Sequence[str]) -> range:
        return range(min(map(layers.index, names)), max(map(layers.index, names)) + 2)

    for port in ports:
        ends = passed([port.layer, *port.reference_layers])
        if len(ends) > 2:
            ends = range(ends.start + 1, ends.stop - 1)
        yield ends, shapely.Point(port.position).buffer(port.gap + 0.1, quad_segs=2), 0.0
    ends_on = [layer for port in ports for layer in port.reference_layers]
    places = [(hole.position, [*hole.layers]) for each in copper.signals for hole in each.holes]
    for part in copper.parts.values():
        line = shapely.LineString([pad.position for pad in part.pads])
        yield passed(part.pads[0].layers[:1]), line, 0.0
        places += [
            (pad.position, [pad.layers[0], *ends_on]) for pad in part.pads if pad.net in references
        ]
    for each in narrows:
        yield passed([each.layer, *([] if each.is_slot else ends_on)]), each.shape, 0.0
    vias = [hole for each in copper.others if each.net in references for hole in each.holes]
    for position, names in places:
        inside = passed(names)
        for via in sorted(vias, key=lambda via: math.dist(via.position, position))[:_RETURN_VIAS]:
            line = shapely.LineString([position, via.position])
            yield range(inside.start + 1, inside.stop - 1), line, 0.0
