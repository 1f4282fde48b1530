"""Narrow places of the return path, which the mesh follows even far from the signals."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.fitted.conductors import Copper
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.kicad.board import Board, merged, polygons

_ALONG_SLOTS, _ALONG_WEBS, _ALONG_NECKS = 25.0, 7.0, 15.0
"""In mm: so far slots are followed from where a signal crosses, and necks from where they begin."""

_WEB = 120.0
"""In mm. A slot with a longer outline than this branches, as a routed layer's clearances do."""

_WIDEST_SLOT, _WIDEST_NECK = 3.0, 1.0
"""In mm. The mesh has wider ones anyway."""


@dataclass(frozen=True)
class Narrows:
    """A slot in the copper of some nets, or else a neck or a pad of it.

    Attributes:
        layer: Where it is.
        nets: Whose copper it is about.
        shape: The slot, or the copper.
        is_slot: Which of the two.
    """

    layer: str
    nets: Collection[str]
    shape: BaseGeometry
    is_slot: bool


def find_narrows(board: Board, copper: Copper, ports: Sequence[PlacedPort]) -> list[Narrows]:
    """The slots that the signals cross, and the necks that ports, parts and ties return through."""
    found = [*_slots(board, copper, {port.reference for port in ports})]
    for layer, net, start in _starts(board, copper, ports):
        window = start.buffer(_ALONG_NECKS, quad_segs=2)
        near = board.net_copper[layer].get(net, shapely.Polygon()) & window
        found += [Narrows(layer, [net], s, False) for s in _narrower(near, _WIDEST_NECK, start)]
    pads = [pad for part in copper.parts.values() for pad in part.pads]
    return found + [Narrows(pad.layers[0], [pad.net], pad.shape, False) for pad in pads]


def _slots(board: Board, copper: Copper, references: Collection[str]) -> Iterator[Narrows]:
    """Those on the layers next to a track. The clearances around its own vias do not count."""
    layers, holes = board.copper_layers, [hole for each in copper.signals for hole in each.holes]
    around_vias = merged(hole.shape.buffer(hole.drill + 0.5, quad_segs=2) for hole in holes)
    for k, layer in enumerate(layers):
        beside = [*layers[max(k - 1, 0) : k], *layers[k + 1 : k + 2]]
        shapes = (each.shapes[n] for each in copper.signals for n in beside if n in each.shapes)
        planes = [shape for net, shape in board.net_copper[layer].items() if net in references]
        if planes and not (crossings := merged(shapes) - around_vias - merged(planes)).is_empty:
            window = board.outline & crossings.buffer(_ALONG_SLOTS, quad_segs=2)
            for slot in _narrower(window - merged(planes), _WIDEST_SLOT, crossings):
                if slot.length > _WEB:
                    slot = polygons(slot & (slot & crossings).buffer(_ALONG_WEBS, quad_segs=2))
                yield Narrows(layer, references, slot, True)


def _starts(
    board: Board, copper: Copper, ports: Sequence[PlacedPort]
) -> Iterator[tuple[str, str, BaseGeometry]]:
    """The layers, nets and places at which a current enters copper that is no signal."""
    signals = {each.net for each in copper.signals}
    for port in ports:
        for layer in port.reference_layers:
            point, own = shapely.Point(port.position), board.net_copper[layer][port.reference]
            yield layer, port.reference, point.buffer(1.5 * point.distance(own) + 1e-3, quad_segs=4)
    for pad in (pad for part in copper.parts.values() for pad in part.pads):
        if pad.net not in signals:
            yield pad.layers[0], pad.net, pad.shape
    for signal in copper.signals:
        if signal.ground is not None and signal.ground != signal.net:
            yield from ((layer, signal.ground, shape) for layer, shape in signal.shapes.items())


def _narrower(shape: BaseGeometry, width: float, met: BaseGeometry) -> list[BaseGeometry]:
    """The parts of a shape that are narrower than this, and meet another shape."""
    parts = shapely.get_parts(polygons(shape))
    shape = merged(parts[shapely.intersects(parts, met)])
    core = shape.buffer(-width / 2, quad_segs=2)
    wide = core.buffer(0.51 * width, join_style="mitre", mitre_limit=1.5)
    parts = shapely.get_parts(polygons(shape - wide))
    return list(parts[shapely.intersects(parts, met)])
