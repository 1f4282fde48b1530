"""Where ports and lumped parts lie on a board."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board, Pad, Point, merged
from lmor_fenicsx.pcb.kicad.names import Spellings

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_POINT = re.compile(f"{_NUMBER},{_NUMBER}")
_WIDEST_TRACK = 20.0
_UNITS = {"resistors": "ohms", "capacitors": "farads", "inductors": "henries"}


@dataclass(frozen=True)
class Port:
    """A port whose reference is chosen, in part or in full.

    Attributes:
        place: A pad such as "J1.1", or a point of a track in mm such as "F.Cu@100.8,96".
        reference: The net on which the port ends.
        layer: The layer on which it meets that net.
    """

    place: str
    reference: str | None = None
    layer: str | None = None


@dataclass(frozen=True)
class Site:
    """A pad, or the cross-section of a track.

    Attributes:
        name: As the board spells it.
        net: Its net.
        layers: Those that it has copper on, starting from its part's side.
        position: Its middle.
        shape: The pad's copper, or the line across the track.
        direction: The track's, as a unit vector; None for a pad.
    """

    name: str
    net: str
    layers: tuple[str, ...]
    position: Point
    shape: BaseGeometry
    direction: Point | None = None


@dataclass(frozen=True)
class Part:
    """A lumped element of a `kind`, such as "resistors", with its `value` between two `pads`."""

    kind: str
    value: float
    pads: tuple[Site, Site]


def find_site(board: Board, place: Any) -> Site:
    """The site of a port."""
    example = "pass a pad such as 'J1.1', or a point of a track such as 'F.Cu@100.8,96'."
    if not isinstance(place, str):
        raise LmorError(f"The port {place!r} is no text; {example}")
    layer, at, point = place.rpartition("@")
    if at and (found := _POINT.fullmatch(point)):
        return _on_track(board, copper_layer(board, layer), (float(found[1]), float(found[2])))
    if "." not in place or (at and "," in point):
        raise LmorError(f"The port {place!r} names no place; {example}")
    # A reference may have a dot too.
    cuts = [k for k, letter in enumerate(place) if letter == "."]
    cut = next((k for k in cuts if place[:k] in board.footprints), cuts[0])
    part = board.footprint(place[:cut])
    pads = part.pads_named(place[cut + 1 :])
    return _on_pad(
        part.reference, part.layer, next((p for p in pads if _leads_on(board, p)), pads[0])
    )


def copper_layer(board: Board, name: str) -> str:
    """The fixed name of a copper layer, in any letter case or by its alias."""
    known = Spellings([*board.copper_layers, *board.layer_aliases], "The board", "copper layer")
    return found if (found := known.find(name)) in board.net_copper else board.layer_aliases[found]


def find_parts(board: Board, values: Mapping[str, Any]) -> dict[str, Part]:
    """By reference, the parts for a mapping from each kind to its values."""
    parts: dict[str, Part] = {}
    for kind, given in values.items():
        if not isinstance(given, Mapping | None):
            raise LmorError(f"`{kind}` is {given!r}; pass a dict of {_UNITS[kind]} by reference.")
        for name, value in (given or {}).items():
            part = board.footprint(name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and 0 <= float(value) < math.inf
            ):
                raise LmorError(
                    f"{name} has the value {value!r}; give it 0 or more {_UNITS[kind]}."
                )
            if part.reference in parts:
                raise LmorError(f"{part.reference} has two values; give it one.")
            pads = list({pad.name: pad for pad in part.pads[::-1] if pad.name}.values())
            if len(pads) != 2:
                raise LmorError(
                    f"{part.reference} has {len(pads)} pads; give values to parts that have two."
                )
            one, other = (_on_pad(part.reference, part.layer, pad) for pad in pads)
            if one.layers[0] != other.layers[0]:
                raise LmorError(f"The pads of {name} are on two layers; give it no value.")
            parts[part.reference] = Part(kind, float(value), (other, one))
    return parts


def _leads_on(board: Board, pad: Pad) -> bool:
    """Whether a pad has a hole, or more copper at it."""
    copper, rim = board.net_copper[pad.layers[0]].get(pad.net), pad.shape.buffer(0.01).boundary
    return pad.hole is not None or bool(shapely.intersects(copper, rim))


def _on_pad(reference: str, side: str, pad: Pad) -> Site:
    layers = pad.layers[::-1] if side == "B.Cu" else pad.layers
    middle = pad.shape.centroid
    if not pad.shape.contains(middle):
        middle = pad.shape.point_on_surface()
    return Site(f"{reference}.{pad.name}", pad.net, layers, (middle.x, middle.y), pad.shape)


def _on_track(board: Board, layer: str, position: Point) -> Site:
    name, point = f"{layer}@{position[0]:.10g},{position[1]:.10g}", shapely.Point(position)
    if not (by_net := board.net_copper[layer]):
        raise LmorError(f"The port {name} is on a layer with no copper; name another.")
    distances = shapely.distance(list(by_net.values()), point)
    net, copper = list(by_net.items())[int(distances.argmin())]
    if distances.min() > 1e-6:
        x, y = shapely.shortest_line(copper, point).coords[0]
        raise LmorError(
            f"The port {name} is on no copper. The nearest is of the net {net!r}, at {x:.4f},"
            f"{y:.4f}; give a point of a track, in mm and in KiCad's coordinates."
        )
    near = merged(shapely.get_parts(copper & point.buffer(_WIDEST_TRACK, quad_segs=2)))
    chord = _shortest_chord(near, np.array(position))
    if chord is None:
        raise LmorError(f"The port {name} is in a plane of {net!r}; give a point of a track.")
    across = (chord[1] - chord[0]) / math.dist(*chord)
    x, y = chord.mean(axis=0).tolist()
    return Site(name, net, (layer,), (x, y), shapely.LineString(chord), (-across[1], across[0]))


def _shortest_chord(copper: BaseGeometry, position: Array) -> Array | None:
    """(2, 2) the ends of the shortest cut through a point, of those normal to an edge nearby."""
    corners = [shapely.get_coordinates(ring) for ring in shapely.get_parts(copper.boundary)]
    sides = np.vstack([np.stack([each[:-1], each[1:]], axis=1) for each in corners])
    point, steps = shapely.Point(position), sides[:, 1] - sides[:, 0]
    lengths, apart = np.hypot(*steps.T), shapely.distance(shapely.linestrings(sides), point)
    # The longest edges come first, and so win the tie at the round end of a track.
    chosen = np.argsort(apart.round(2) - 1e-6 * lengths, kind="stable")[:64]
    best, least = None, _WIDEST_TRACK
    for k in chosen[lengths[chosen] > 0]:
        reach = _WIDEST_TRACK * steps[k, ::-1] * [1, -1] / lengths[k]
        pieces = shapely.get_parts(
            shapely.LineString([position - reach, position + reach]) & copper
        )
        for piece in pieces[shapely.dwithin(pieces, point, 2e-6)]:
            ends = shapely.get_coordinates(piece)[[0, -1]]
            if 1e-3 < piece.length < least - 5e-3:
                best, least = ends, piece.length
    return best if least < 0.9 * _WIDEST_TRACK else None
