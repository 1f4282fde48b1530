"""Pads and vias: their holes, and their copper on each layer."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.kicad import shapes
from lmor_fenicsx.pcb.kicad.board import Hole, Point, merged
from lmor_fenicsx.pcb.kicad.header import STACK
from lmor_fenicsx.pcb.kicad.omissions import complete
from lmor_fenicsx.pcb.kicad.scope import Scope
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node
from lmor_fenicsx.pcb.kicad.shapes import Frame

_SECOND_MACHINING = ("backdrill", "tertiary_drill", "front_post_machining", "back_post_machining")


@dataclass(frozen=True)
class Padstack:
    """A pad or a via, in the board's frame.

    Attributes:
        copper: By layer, from top to bottom, with the hole not taken out.
        optional: The layers on which the copper is made only if something connects to it.
    """

    position: Point
    net: str
    copper: dict[str, BaseGeometry]
    hole: Hole | None
    optional: frozenset[str]


def read_via(via: Node, scope: Scope) -> Padstack:
    """A through, blind, buried or micro via."""
    complete(via, scope)
    layers, net = _span(via, scope), scope.net(via)
    frame = Frame(via.point("at"))
    if not layers:
        return Padstack(frame.origin, net, {}, None, frozenset())
    drill = via.size("drill", 0) or scope.default_drill(via, net)
    hole = _hole(frame, (drill, drill), layers, net, plated=True)
    copper: dict[str, BaseGeometry] = {}
    for description, its_layers in _descriptions(via, layers):
        size = description.size("size", via.size("size"))
        copper |= dict.fromkeys(its_layers, frame.shape(shapes.oval(size, size)))
    if via.flag("start_end_only"):
        layers = (layers[0], layers[-1])
    copper = {layer: copper[layer] for layer in layers}
    return Padstack(frame.origin, net, copper, hole, _optional(via, hole, scope))


def _span(via: Node, scope: Scope) -> tuple[str, ...]:
    """The layers that a via passes. A through via passes all, whichever it names."""
    if len(names := via.words_of("layers")) < 2:
        raise Malformed(via.offset, "this via does not name two of the board's copper layers")
    if not any(map(via.flag, ("blind", "buried", "micro"))):
        return scope.copper_layers
    ends = []
    for name, outer in zip(names, ("F.Cu", "B.Cu"), strict=False):
        known = scope.named_layers(via, [name]) or [name if name in STACK else outer]
        ends.append(STACK.index(known[0]))
    return tuple(name for name in STACK[min(ends) : max(ends) + 1] if name in scope.copper_layers)


def read_pad(pad: Node, footprint: Frame, scope: Scope) -> Padstack:
    """A pad of any shape.

    Its place is given in the footprint's frame, but its angle in the board's. A footprint on the
    bottom is stored mirrored already.
    """
    complete(pad, scope)
    own, net, kind = Frame.of(pad), scope.net(pad), pad.word(1)
    if kind not in ("smd", "connect", "thru_hole", "np_thru_hole"):
        raise Malformed(pad.offset, f"this pad is of the unknown type {kind[:40]!r}")
    x, y = footprint.points(own.origin).round(9).tolist()
    frame, hole = Frame((x, y), own.angle), None
    if kind.endswith("thru_hole") and (drill := pad.find("drill")):
        sizes = [drill.length(k) for k, word in enumerate(drill.words) if word != "oval"] or [0]
        size = sizes[0], sizes[-1 if drill.flag("oval") else 0]
        if min(size) > 1e-6:  # KiCad gives 1 nm to a pad that has no drill
            hole = _hole(frame, size, scope.copper_layers, net, plated=kind == "thru_hole")
    layers = scope.layers(pad)
    copper: dict[str, BaseGeometry] = {}
    for description, its_layers in _descriptions(pad, layers):
        copper |= dict.fromkeys(its_layers, frame.shape(_pad_shape(description, pad, scope)))
    copper = {layer: copper[layer] for layer in layers if not copper[layer].is_empty}
    if hole and not hole.plated:
        # A mounting hole is written as a pad no larger than its drill.
        bore = hole.shape.buffer(2 * shapes.CHORD_ERROR)
        copper = {layer: shape for layer, shape in copper.items() if not bore.covers(shape)}
    return Padstack(frame.origin, net, copper, hole, _optional(pad, hole, scope))


def _hole(frame: Frame, size: Point, layers: tuple[str, ...], net: str, *, plated: bool) -> Hole:
    shape = frame.shape(shapes.oval(*size))
    return Hole(frame.origin, min(size), shape, layers, net if plated else "", plated)


def _descriptions(item: Node, layers: tuple[str, ...]) -> list[tuple[Node, list[str]]]:
    """Which list describes the copper on which layers. From KiCad 9 on, layers may differ."""
    padstack = item.find("padstack")
    rows = {row.word(): row for row in padstack.children("layer")} if padstack else {}
    groups: dict[int, tuple[Node, list[str]]] = {}
    for layer in layers:
        row = rows.get(layer) or (rows.get("Inner", item) if layer.startswith("In") else item)
        groups.setdefault(row.offset, (row, []))[1].append(layer)
    return list(groups.values())


def _optional(item: Node, hole: Hole | None, scope: Scope) -> frozenset[str]:
    if any(item.children(*_SECOND_MACHINING)):
        scope.warn(
            item,
            "Back-drilled, countersunk and counterbored holes are read as plain ones",
            "If the stub matters, model it as a blind via in a copy of the board.",
        )
    if not (hole and hole.plated and item.flag("remove_unused_layers")):
        return frozenset()
    layers = hole.layers[1:-1] if item.flag("keep_end_layers") else hole.layers
    return frozenset(layers) - set(item.words_of("zone_layer_connections"))


def _pad_shape(pad: Node, front: Node, scope: Scope) -> BaseGeometry:
    """The copper of the pad `front`, or of a row of its padstack, in the pad's own frame."""
    kind = row.word() if (row := pad.find("shape")) else front.word(2)
    width, height = (pad if pad.find("size") else front).point("size")
    if min(width, height) <= 0:
        if pad is not front:
            return shapely.Polygon()
        scope.warn(pad, "Pads of no size get 1 µm, as in KiCad", "In KiCad, give them a size.")
        width = height = 1e-3
    if pad.words_of("chamfer") or _ratio(pad, "chamfer_ratio", 0):
        kind = "roundrect"
    parts = []
    if kind == "custom":
        options, primitives = pad.find("options"), pad.find("primitives")
        kind = "rect" if options and options.words_of("anchor") == ["rect"] else "circle"
        for primitive in primitives.children() if primitives else ():
            if primitive.head in shapes.GRAPHICS:
                parts.append(shapes.graphic(primitive, scope))
            elif primitive.head not in ("gr_bbox", "gr_vector"):  # guides for the editor
                _warn_of_shape(primitive, primitive.head, "are left out", scope)
    match kind:
        case "circle":
            parts.append(shapes.oval(width, width))
        case "oval":
            parts.append(shapes.oval(width, height))
        case "trapezoid":
            dx, dy = pad.point("rect_delta") if pad.find("rect_delta") else (0, 0)
            signs = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
            skew = signs.prod(axis=1, keepdims=True) * (dy, -dx)
            parts.append(shapes.filled((signs * (width, height) + skew) / 2))
        case "rect" | "roundrect":
            short = min(width, height)
            radius = short * _ratio(pad, "roundrect_rratio", 0.25) if kind == "roundrect" else 0
            chamfer = short * _ratio(pad, "chamfer_ratio", 0.2)
            corners = pad.words_of("chamfer")
            parts.append(shapes.filled(shapes.rectangle(width, height, radius, chamfer, corners)))
        case _:
            _warn_of_shape(pad, kind, "are read as rectangles", scope)
            parts.append(shapely.box(-width / 2, -height / 2, width / 2, height / 2).buffer(0))
    shape = merged(parts) if len(parts) > 1 else parts[0]
    # The offset is written with the drill, but it is the copper that moves.
    holder = pad.find("drill") or pad
    return Frame(holder.point("offset")).shape(shape) if holder.find("offset") else shape


def _ratio(pad: Node, head: str, default: float) -> float:
    """The size of a corner over the pad's shorter side, which KiCad keeps between 0 and 1/2."""
    return (
        min(max(field.number(0, -1e308, 1e308), 0), 0.5) if (field := pad.find(head)) else default
    )


def _warn_of_shape(item: Node, kind: str, outcome: str, scope: Scope) -> None:
    scope.warn(
        item,
        f"Pad shapes of the unknown kind {kind[:40]!r} {outcome}",
        "In KiCad, redraw them as polygons.",
    )
