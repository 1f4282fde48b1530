"""What one top-level item of a board file adds to the board."""

from dataclasses import dataclass, field, replace
from itertools import dropwhile, takewhile

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.kicad import shapes
from lmor_fenicsx.pcb.kicad.board import Footprint, Hole, Pad, merged, polygons
from lmor_fenicsx.pcb.kicad.copper import Role
from lmor_fenicsx.pcb.kicad.header import EDGE_CUTS
from lmor_fenicsx.pcb.kicad.names import unescaped
from lmor_fenicsx.pcb.kicad.omissions import complete
from lmor_fenicsx.pcb.kicad.pads import Padstack, read_pad, read_via
from lmor_fenicsx.pcb.kicad.reuse import Piece, Pool
from lmor_fenicsx.pcb.kicad.scope import Scope
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node, Quoted
from lmor_fenicsx.pcb.kicad.shapes import Frame, Points

# Before this version a zone's fill is drawn with a pen of its `min_thickness`, unless it says no.
_UNSTROKED_FILLS = 20250210
# These may name a copper layer and yet add nothing to it. A tuning pattern's tracks are tracks.
_NO_COPPER = {"generated", "group", "image", "model", "point", "stackup"}
_TEXTS = {"gr_text", "fp_text", "property", "gr_text_box", "fp_text_box"}


@dataclass(frozen=True, eq=False)
class Area:
    """What the border of a zone encloses, on some layers."""

    offset: int
    layers: tuple[str, ...]
    shape: BaseGeometry


@dataclass(eq=False)
class Item:
    """A track, a via, a zone, a graphic or a footprint. Offsets count from its first bracket.

    Attributes:
        scope: What it took from the header, and its reservations.
        copper: Each piece with its layer, net and role.
        holes: Each with its cross-section.
        edges: The offset and the points of each line on Edge.Cuts.
        keepouts: Where no copper may be poured.
        unfilled: The zones that have no fill.
        footprint: None for any other item.
    """

    scope: Scope
    pool: Pool
    copper: list[tuple[str, str, Role, Piece]] = field(default_factory=list)
    holes: list[tuple[Hole, Piece]] = field(default_factory=list)
    edges: list[tuple[int, Points]] = field(default_factory=list)
    keepouts: list[Area] = field(default_factory=list)
    unfilled: list[Area] = field(default_factory=list)
    footprint: Footprint | None = None

    def read(self, node: Node) -> None:
        """Take in the item's list."""
        if node.head in ("footprint", "module"):
            self._footprint(node)
        elif node.head == "via":
            self._padstack(read_via(node, self.scope))
        else:
            self._drawn(node, Frame())

    def _add(self, layer: str, net: str, shape: BaseGeometry, role: Role = "drawn") -> None:
        self.copper.append((layer, net, role, self.pool.piece(shape)))

    def _padstack(self, pad: Padstack) -> Padstack:
        distinct = {id(shape): shape for shape in pad.copper.values()}  # most layers share one
        pieces = {key: self.pool.piece(shape) for key, shape in distinct.items()}
        for layer, shape in pad.copper.items():
            role: Role = "optional" if layer in pad.optional else "drawn"
            self.copper.append((layer, pad.net, role, pieces[id(shape)]))
        if pad.hole is None:
            return pad
        hole = self.pool.hole(pad.hole)
        self.holes.append((hole, self.pool.piece(hole.shape)))
        return replace(pad, hole=hole)

    def _drawn(self, item: Node, frame: Frame) -> None:
        """Anything of the board or of a footprint but a pad or a via."""
        scope, kind = self.scope, item.head
        if kind in _NO_COPPER or (kind in _TEXTS and _is_hidden(item)):
            return
        if kind in shapes.GRAPHICS or kind in ("segment", "arc", "zone"):
            complete(item, scope)
        if EDGE_CUTS.intersection(item.words_of("layer")[:1] + item.words_of("layers")):
            self._edge(item, frame)
        if not (layers := scope.layers(item)):
            return
        if kind == "zone":
            self._zone(item, layers)
        elif kind in ("segment", "arc"):
            self._add(layers[0], scope.net(item), shapes.track(item, scope))
        elif kind in shapes.GRAPHICS:
            shape = frame.shape(shapes.graphic(item, scope))
            for layer in layers:
                self._add(layer, scope.net(item), shape)
        else:
            what = "Text" if kind in _TEXTS else f"({kind[:40]} ...)"
            scope.warn(
                item,
                f"{what} on a copper layer is not understood, and is left out",
                "If its copper matters, redraw it in KiCad with polygons or lines.",
            )

    def _edge(self, item: Node, frame: Frame) -> None:
        if item.head in shapes.GRAPHICS:
            if len(points := shapes.path(item)):
                self.edges.append((item.offset, frame.points(points)))
        elif item.head.startswith(("gr_", "fp_")) and item.head not in _TEXTS:
            self.scope.warn(
                item,
                f"({item.head[:40]} ...) on Edge.Cuts is not understood, and is left out",
                "In KiCad, redraw it with lines and arcs.",
            )

    def _zone(self, zone: Node, layers: tuple[str, ...]) -> None:
        """A zone's stored fill, which is in the board's frame even inside a footprint."""
        scope = self.scope
        if rules := zone.find("keepout") or zone.find("placement"):
            if rules.words_of("copperpour") == ["not_allowed"]:
                self.keepouts.append(_area(zone, layers))
            return
        fills = [(fill, shapes.vertices(fill)) for fill in zone.children("filled_polygon")]
        fills = [(fill, points) for fill, points in fills if len(points)]
        hatching = [
            pts for lines in zone.children("fill_segments") for pts in lines.children("pts")
        ]
        if not fills and not hatching and not (area := _area(zone, layers)).shape.is_empty:
            self.unfilled.append(area)
        stroked = scope.version < _UNSTROKED_FILLS
        if zone.find("filled_areas_thickness"):
            stroked &= zone.flag("filled_areas_thickness")
        net, pen = scope.net(zone), zone.size("min_thickness", 0)
        for fill, points in fills:
            shape = shapes.widened(shapes.filled(points), pen if stroked else 0)
            for layer in scope.layers(fill) if fill.find("layer") else layers[:1]:
                self._add(layer, net, shape, "poured")
        for stroke in () if fills else hatching:
            line = shapely.multipoints(shapes.listed(stroke)).convex_hull
            self._add(layers[0], net, shapes.widened(line, pen), "poured")

    def _footprint(self, item: Node) -> None:
        if transform := item.find("transform"):
            raise Malformed(
                transform.offset,
                "this footprint is placed in a way that came after KiCad 10",
                "Use a board that KiCad 4 to 10 saved.",
            )
        frame = Frame.of(item) if item.find("at") else Frame()
        pads = []
        fields: dict[tuple[str, str], str] = {}
        drawn: dict[str, list[Points]] = {"CrtYd": [], "Fab": []}
        for child in item.children():
            if child.head == "pad":
                pad = self._padstack(read_pad(child, frame, self.scope))
                if pad.copper:
                    layers = tuple(pad.copper)
                    shape = polygons(pad.copper[layers[0]])
                    name = unescaped(child.word())
                    pads.append(Pad(name, pad.net, layers, pad.position, shape, pad.hole))
                continue
            self._drawn(child, frame)
            if child.head in ("fp_text", "property") and len(child.words) > 1:
                fields[child.head, child.word()] = unescaped(_text(child))
            elif child.head in shapes.GRAPHICS:
                kind = "".join(child.words_of("layer")[:1]).partition(".")[2]
                if kind in drawn:
                    drawn[kind].append(frame.points(shapes.path(child)))
        corners = [shapely.get_coordinates([pad.shape for pad in pads])]
        hull = shapely.multipoints(
            np.vstack(corners + (drawn["CrtYd"] or drawn["Fab"]))
        ).convex_hull
        self.footprint = Footprint(
            fields.get(("property", "Reference")) or fields.get(("fp_text", "reference"), ""),
            fields.get(("property", "Value")) or fields.get(("fp_text", "value"), ""),
            "B.Cu" if self.scope.layers(item) == ("B.Cu",) else "F.Cu",
            frame.origin,
            frame.angle,
            tuple(pads),
            hull if hull.area > 0 else shapely.Polygon(),
        )


def _area(zone: Node, layers: tuple[str, ...]) -> Area:
    """What a zone's first ring encloses, less its other rings."""
    rings = [shapes.filled(shapes.vertices(ring)) for ring in zone.children("polygon")]
    return Area(zone.offset, layers, merged(rings[:1]).difference(merged(rings[1:])))


def _text(item: Node) -> str:
    """The text of a `property` or an `fp_text`, before which KiCad 6 and 7 write `locked`."""
    words = [str(word) for word in takewhile(lambda word: isinstance(word, str), item[2:])] or [""]
    is_locked = words[0] == "locked" and not isinstance(item[2], Quoted) and len(words) > 1
    return words[is_locked]


def _is_hidden(text: Node) -> bool:
    """Whether a footprint's text is empty or hidden. KiCad shows all text of the board itself."""
    if text.head not in ("fp_text", "property"):
        return False
    # A bare `hide` is a flag only after the first list; ahead of it, it is the text.
    flags = Node(["flags", *dropwhile(lambda word: isinstance(word, str), text)])
    effects = text.find("effects")
    return not _text(text) or flags.flag("hide") or bool(effects and effects.flag("hide"))
