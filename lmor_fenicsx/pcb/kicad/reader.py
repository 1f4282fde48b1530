"""Reads the board files of KiCad 4 to 10.

The format: https://dev-docs.kicad.org/en/file-formats/sexpr-pcb
"""

import os
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import shapely
from shapely import MultiPolygon, STRtree
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad import shapes
from lmor_fenicsx.pcb.kicad.board import Board, Footprint, Hole, Pad, merged, polygons
from lmor_fenicsx.pcb.kicad.header import Header
from lmor_fenicsx.pcb.kicad.outline import outline
from lmor_fenicsx.pcb.kicad.pads import Padstack, read_pad, read_via
from lmor_fenicsx.pcb.kicad.sexpression import MAX_BYTES, Malformed, Node, Source
from lmor_fenicsx.pcb.kicad.shapes import Frame, Points
from lmor_fenicsx.pcb.kicad.stackup import Stackup

# Before this version a zone's fill is drawn with a pen of its `min_thickness`, unless it says no.
_UNSTROKED_FILLS = 20250210
# These may name a copper layer and yet add nothing to it. A tuning pattern's tracks are tracks.
_NO_COPPER = {"generated", "group", "image", "point", "layers", "setup"}
_TEXTS = {"gr_text", "fp_text", "property", "gr_text_box", "fp_text_box"}


def read_board(
    path: str | os.PathLike[str], *, stackup: Stackup | None = None, max_bytes: int = MAX_BYTES
) -> Board:
    """Read a .kicad_pcb file. Not collective: each rank that calls it reads the file.

    Args:
        path: The file.
        stackup: Replaces the file's. Where there is neither, the copper layers are 35 µm thick and
            evenly spaced over the file's thickness, in FR-4 of permittivity 4.5 and loss tangent
            0.02; `board.stackup.origin` is then "default".
        max_bytes: A larger file is refused.

    Raises:
        LmorError: The file is foreign, truncated, damaged or past a limit. Names line and column.

    Warns:
        LmorWarning: Once for each kind of thing that is left out or guessed, such as zones that
            are not filled, text on copper, or an open outline.
    """
    if not isinstance(path, str | os.PathLike):
        raise LmorError(f"The board is of type {type(path).__name__}; pass the path of its file.")
    if not isinstance(max_bytes, int | float) or not max_bytes > 0:
        raise LmorError(f"`max_bytes` is {max_bytes!r}; pass a positive number.")
    source = Source(Path(path), max_bytes)
    try:
        root = source.parse()
        header = Header(root)
        board = _Reader(header).board(root, header.stackup() if stackup is None else stackup)
    except Malformed as fault:
        raise source.error(fault) from None
    if source.undecodable is not None:
        found = "Bytes that are not UTF-8 are kept in names as escapes, such as \\xb5"
        header.reservations[found, "Save the file as UTF-8."] = [source.undecodable]
    for (found, mend), offsets in header.reservations.items():
        count = f"{len(offsets)} times, first " if len(offsets) > 1 else ""
        message = f"{path}: {found} ({count}at {source.place(min(offsets))}). {mend}"
        warnings.warn(message, LmorWarning, stacklevel=2)
    return board


class _Reader:
    """Collects a file's items, then merges their copper."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.pieces: dict[str, dict[str, list[BaseGeometry]]] = {
            layer: defaultdict(list) for layer in header.copper_layers
        }
        self.edges: list[tuple[Node, Points]] = []
        self.keepouts: dict[str, list[Node]] = defaultdict(list)
        self.unfilled: list[Node] = []
        self.vias: list[Padstack] = []
        self.pads: list[Padstack] = []
        self.footprints: dict[str, Footprint] = {}
        self.repeats: dict[str, int] = defaultdict(int)

    def board(self, root: Node, stackup: Stackup) -> Board:
        for item in root.children():
            if inner := next(item.children("footprint", "module", "segment", "via"), None):
                cause = f"({inner.head} ...) is inside ({item.head[:40]} ...), which lacks a ')'"
                raise Malformed(inner.offset, cause)
            if item.head in ("footprint", "module"):
                self._footprint(item)
            elif item.head == "via":
                self.vias.append(read_via(item, self.header))
            else:
                self._item(item, Frame())
        self._warn_of_unfilled_zones()
        vias = tuple(via.hole for via in self.vias if via.hole)
        pad_holes = tuple(pad.hole for pad in self.pads if pad.hole)
        copper = {
            layer: _drilled(
                _adopted(self._layer(layer)), [h for h in vias + pad_holes if layer in h.layers]
            )
            for layer in self.header.copper_layers
        }
        everything = [shape for by_net in copper.values() for shape in by_net.values()]
        edge = outline(self.edges, everything, root, self.header)
        aliases = {str(own): str(fixed) for own, fixed in self.header.aliases.items()}
        return Board(edge, stackup, copper, vias, pad_holes, self.footprints, aliases)

    def _item(self, item: Node, frame: Frame) -> None:
        """Anything of the board or of a footprint but a pad or a via."""
        header, kind = self.header, item.head
        if kind in _NO_COPPER or (kind in _TEXTS and _is_hidden(item)):
            return
        is_drawn = kind in shapes.GRAPHICS or kind == "zone"
        if is_drawn and not item.words_of("layer") + item.words_of("layers"):
            raise Malformed(item.offset, f"({kind} ...) names no layer")
        if kind in shapes.GRAPHICS and "Edge.Cuts" in item.words_of("layer"):
            self.edges.append((item, frame.points(shapes.path(item))))
            return
        if not (layers := header.layers(item)):
            return
        if kind == "zone":
            self._zone(item, layers)
        elif kind in ("segment", "arc"):
            self.pieces[layers[0]][header.net(item)].append(shapes.track(item))
        elif kind in shapes.GRAPHICS:
            shape = frame.shape(shapes.graphic(item, header))
            for layer in layers:
                self.pieces[layer][header.net(item)].append(shape)
        else:
            what = "Text" if kind in _TEXTS else f"({kind[:40]} ...)"
            header.warn(
                item,
                f"{what} on a copper layer is not understood, and is left out",
                "If its copper matters, redraw it in KiCad with polygons or lines.",
            )

    def _zone(self, zone: Node, layers: tuple[str, ...]) -> None:
        """A zone's stored fill, which is in the board's frame even inside a footprint."""
        header = self.header
        if rules := zone.find("keepout"):
            for layer in layers if rules.words_of("copperpour") == ["not_allowed"] else ():
                self.keepouts[layer].append(zone)
            return
        fills, hatching = list(zone.children("filled_polygon")), zone.find("fill_segments")
        if not fills and not hatching:
            self.unfilled.append(zone)
        stroked = header.version < _UNSTROKED_FILLS
        if zone.find("filled_areas_thickness"):
            stroked = zone.flag("filled_areas_thickness")
        net, pen = header.net(zone), zone.size("min_thickness", 0)
        for fill in fills:
            shape = shapes.widened(shapes.filled(shapes.vertices(fill)), pen if stroked else 0)
            for layer in header.layers(fill) if fill.find("layer") else layers[:1]:
                self.pieces[layer][net].append(shape)
        for stroke in hatching.children("pts") if hatching and not fills else ():
            ends = [end.point() for end in stroke.children("xy")]
            line = shapely.MultiPoint(ends).convex_hull
            self.pieces[layers[0]][net].append(shapes.widened(line, pen))

    def _warn_of_unfilled_zones(self) -> None:
        """Of all but those that lie where no copper may be poured, which rightly have no fill."""
        barred = cache(lambda layer: merged(map(_zone_area, self.keepouts[layer])))
        for zone in self.unfilled:
            area = _zone_area(zone)
            if not all(barred(layer).covers(area) for layer in self.header.layers(zone)):
                self.header.warn(
                    zone,
                    "Zones are not filled, so their copper is missing",
                    "Open the board in KiCad, choose Edit > Fill All Zones (key B), and save it. "
                    "Delete any zone that stays empty.",
                )

    def _footprint(self, item: Node) -> None:
        if transform := item.find("transform"):
            raise Malformed(
                transform.offset,
                "this footprint is placed in a way that came after KiCad 10",
                "Use a board that KiCad 4 to 10 saved.",
            )
        frame = Frame.of(item) if item.find("at") else Frame()
        pads = []
        fields: dict[str, str] = {}
        drawn: dict[str, list[Points]] = {"CrtYd": [], "Fab": []}
        for child in item.children():
            if child.head == "pad":
                self.pads.append(pad := read_pad(child, frame, self.header))
                if pad.copper:
                    layers = tuple(pad.copper)
                    shape = polygons(pad.copper[layers[0]])
                    name = str(child.word())
                    pads.append(Pad(name, pad.net, layers, pad.position, shape, pad.hole))
                continue
            self._item(child, frame)
            if child.head in ("fp_text", "property") and len(child.words) > 1:
                fields.setdefault(child.word(0).lower(), str(child.word(1)))
            elif child.head in shapes.GRAPHICS:
                kind = "".join(child.words_of("layer")[:1]).partition(".")[2]
                if kind in drawn:
                    drawn[kind].append(frame.points(shapes.path(child)))
        corners = [shapely.get_coordinates([pad.shape for pad in pads])]
        hull = shapely.multipoints(
            np.vstack(corners + (drawn["CrtYd"] or drawn["Fab"]))
        ).convex_hull
        reference = name = fields.get("reference", "")
        while reference in self.footprints:
            self.repeats[name] += 1
            reference = f"{name}#{self.repeats[name] + 1}"
        self.footprints[reference] = Footprint(
            reference,
            fields.get("value", ""),
            "B.Cu" if self.header.layers(item) == ("B.Cu",) else "F.Cu",
            frame.origin,
            frame.angle,
            tuple(pads),
            hull if hull.area > 0 else shapely.Polygon(),
        )

    def _layer(self, layer: str) -> dict[str, MultiPolygon]:
        """Each net's copper on a layer, before drilling."""
        pieces = self.pieces[layer]
        optional: dict[str, list[BaseGeometry]] = defaultdict(list)
        for pad in self.vias + self.pads:
            if layer in pad.copper:
                (optional if layer in pad.optional else pieces)[pad.net].append(pad.copper[layer])
        for net, rings in optional.items():
            touched = STRtree(rings).query(np.array(pieces[net], object), "intersects")[1]
            pieces[net] += [rings[k] for k in np.unique(touched)]
        return {net: merged(pieces[net]) for net in sorted(pieces)}


def _zone_area(zone: Node) -> BaseGeometry:
    """What a zone's first ring encloses, less its other rings."""
    rings = [shapes.filled(shapes.vertices(ring)) for ring in zone.children("polygon")]
    return merged(rings[:1]).difference(merged(rings[1:]))


def _is_hidden(text: Node) -> bool:
    effects = text.find("effects")
    words = text.words[1 if text.head.startswith("gr_") else 2 :]
    hidden = text.flag("hide") if text.find("hide") else "hide" in words
    return hidden or bool(effects and effects.flag("hide"))


def _adopted(by_net: dict[str, MultiPolygon]) -> dict[str, MultiPolygon]:
    """Give each patch on no net to the net that it touches, if there is just one.

    Graphics have no net up to KiCad 7, though stubs and antennas are often drawn with them.
    """
    nets = [net for net in by_net if net]
    tree = STRtree([by_net[net] for net in nets])
    patches: dict[str, list[BaseGeometry]] = defaultdict(list)
    for patch in shapely.get_parts(by_net.get("", MultiPolygon())):
        touched = tree.query(patch, "intersects")
        patches[nets[touched[0]] if len(touched) == 1 else ""].append(patch)
    adopted = {
        net: merged([by_net[net], *patches[net]]) if net in patches else by_net[net] for net in nets
    }
    return {"": MultiPolygon(patches[""])} | adopted


def _drilled(by_net: dict[str, MultiPolygon], holes: list[Hole]) -> dict[str, MultiPolygon]:
    """The copper less the holes, for the nets that have any left."""
    tree = STRtree([hole.shape for hole in holes])
    drilled = {}
    for net, shape in by_net.items():
        if len(hit := tree.query(shape, "intersects")):
            shape = polygons(shape.difference(merged(tree.geometries[np.sort(hit)])))
        if not shape.is_empty:
            drilled[net] = shape
    return drilled
