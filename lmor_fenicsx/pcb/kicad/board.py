"""A printed circuit board as plane geometry on a stack of layers.

Shapes are shapely's, in KiCad's coordinates: mm, x to the right and y downwards, every layer seen
from the top. Copper layers have KiCad's fixed names, "F.Cu", "In1.Cu", ..., "B.Cu". Nets go by
name, and copper on no net has the net "".
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import shapely
from shapely import MultiPolygon, Polygon
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.names import Spellings, unknown
from lmor_fenicsx.pcb.kicad.stackup import Stackup

type Point = tuple[float, float]


@dataclass(frozen=True)
class Hole:
    """A drilled hole or a milled slot.

    Attributes:
        position: Its centre.
        drill: Its diameter, or a slot's width.
        shape: Its cross-section.
        layers: All copper layers that it passes, from top to bottom.
        net: The net of its plating.
        plated: Whether its wall is copper.
    """

    position: Point
    drill: float
    shape: Polygon
    layers: tuple[str, ...]
    net: str = ""
    plated: bool = True


@dataclass(frozen=True)
class Pad:
    """A footprint's pad that has copper.

    Attributes:
        name: Its number, such as "1" or "A7". Several pads of a footprint may share it.
        net: Its net.
        layers: The copper layers that it is on, from top to bottom.
        position: Its anchor, which is also its hole's centre.
        shape: Its copper on the first of its layers, with the hole not taken out.
        hole: Its hole, if it has one.
    """

    name: str
    net: str
    layers: tuple[str, ...]
    position: Point
    shape: MultiPolygon
    hole: Hole | None = None


@dataclass(frozen=True)
class Footprint:
    """A component's place on the board.

    Attributes:
        reference: Such as "U1". Where it repeats in a file, the later ones get "#2", "#3", ...
        value: Such as "10k".
        layer: The side that it is mounted on, "F.Cu" or "B.Cu".
        position: Its anchor.
        angle: In degrees, counter-clockwise as seen from the top.
        pads: In the file's order.
        extent: The convex hull of its pads and of its courtyard, or of its fabrication drawing
            where it has no courtyard. Empty if it has none of these.
    """

    reference: str
    value: str
    layer: str
    position: Point
    angle: float
    pads: tuple[Pad, ...]
    extent: Polygon

    def pads_named(self, name: str) -> tuple[Pad, ...]:
        """The one or more pads with this number, in any letter case that is unambiguous."""
        names = {pad.name for pad in self.pads}
        if not (isinstance(name, str) and name in names):
            name = Spellings(names, self.reference, "pad").find(name)
        return tuple(pad for pad in self.pads if pad.name == name)


@dataclass(frozen=True, eq=False, repr=False)
class Board:
    """What `read_board` gives. `dataclasses.replace` makes a changed copy.

    Attributes:
        outline: The laminate: what the edge encloses, less its cut-outs. Holes are not taken out.
        stackup: Thicknesses, heights and materials.
        net_copper: `net_copper[layer][net]` is that net's copper on that layer, with all holes
            taken out. Every layer is there, with the nets that have copper on it. Copper that
            reaches beyond the outline is kept.
        vias: The vias.
        pad_holes: The footprints' holes, plated or not.
        footprints: By reference.
        layer_aliases: The copper layers that the designer renamed: their name -> the fixed one.
    """

    outline: Polygon | MultiPolygon
    stackup: Stackup
    net_copper: Mapping[str, Mapping[str, MultiPolygon]]
    vias: tuple[Hole, ...] = ()
    pad_holes: tuple[Hole, ...] = ()
    footprints: Mapping[str, Footprint] = field(default_factory=dict)
    layer_aliases: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.stackup, Stackup):
            raise LmorError(
                f"The stack-up is of type {type(self.stackup).__name__}; pass a `Stackup`."
            )
        if set(self.net_copper) != set(self.copper_layers):
            raise LmorError(
                f"The stack-up has the copper layers {list(self.copper_layers)}; "
                f"give it the board's, {list(self.net_copper)}."
            )

    @property
    def copper_layers(self) -> tuple[str, ...]:
        """The names of the copper layers, from top to bottom."""
        return self.stackup.copper_layers

    @property
    def holes(self) -> tuple[Hole, ...]:
        """All holes: the vias, then the footprints'."""
        return self.vias + self.pad_holes

    @property
    def plated_holes(self) -> tuple[Hole, ...]:
        """All that joins layers: the vias, then the footprints' plated holes."""
        return tuple(hole for hole in self.holes if hole.plated)

    @cached_property
    def nets(self) -> tuple[str, ...]:
        """The sorted names of the nets that have copper, without ""."""
        names = {hole.net for hole in self.holes}.union(*self.net_copper.values())
        return tuple(sorted(names - {""}))

    def net(self, name: str) -> str:
        """The board's spelling of one of `nets`, or "" for "".

        Letter case, blanks around the name and KiCad's escapes, such as {slash} for /, do not
        matter where that is unambiguous. An exact match always wins.
        """
        return name if name == "" else self._net_names.find(name)

    def copper(self, layer: str, nets: str | Iterable[str] | None = None) -> MultiPolygon:
        """A layer's copper: all of it, or that of one or several nets. Made anew at each call."""
        if layer not in self.net_copper:
            if layer not in self.layer_aliases:
                known = [*self.copper_layers, *self.layer_aliases]
                raise unknown(layer, known, "The board", "copper layer")
            layer = self.layer_aliases[layer]
        by_net = self.net_copper[layer]
        if nets is None:
            return merged(by_net.values())
        chosen = {self.net(net) for net in ([nets] if isinstance(nets, str) else nets)}
        return merged(by_net[net] for net in sorted(chosen) if net in by_net)

    def footprint(self, reference: str) -> Footprint:
        """`footprints[reference]`, in any letter case that is unambiguous."""
        return self.footprints[self._references.find(reference)]

    @cached_property
    def _net_names(self) -> Spellings:
        return Spellings(self.nets, "The board", "net")

    @cached_property
    def _references(self) -> Spellings:
        return Spellings(self.footprints, "The board", "footprint")

    def __repr__(self) -> str:
        left, top, right, bottom = self.outline.bounds
        return (
            f"<Board of {right - left:.4g} x {bottom - top:.4g} x {self.stackup.thickness:.4g} mm: "
            f"{len(self.copper_layers)} copper layers, {len(self.nets)} nets, "
            f"{len(self.footprints)} footprints, {len(self.vias)} vias>"
        )


def polygons(shape: BaseGeometry) -> MultiPolygon:
    """The parts of a valid shape that have an area."""
    if isinstance(shape, MultiPolygon):
        return shape
    parts = [shape] if isinstance(shape, Polygon) else shapely.get_parts(shapely.get_parts(shape))
    parts = [part for part in parts if isinstance(part, Polygon) and not part.is_empty]
    return shapely.multipolygons(parts) if parts else MultiPolygon()


def merged(shapes: Iterable[BaseGeometry]) -> MultiPolygon:
    """The union of valid shapes."""
    if len(shapes := list(shapes)) == 1:
        return polygons(shapes[0])
    # Many shapes are mostly apart, and then it pays to find first which of them meet.
    union = shapely.disjoint_subset_union_all if len(shapes) > 500 else shapely.union_all
    return polygons(union(shapes))


def subtracted(shape: MultiPolygon, cutters: Sequence[BaseGeometry]) -> MultiPolygon:
    """A valid shape less others. Part by part, since GEOS tries each hole in every part."""
    parts = shapely.get_parts(shape)
    pairs = sorted(shapely.STRtree(cutters).query(parts, "intersects").T.tolist())
    for k, hits in groupby(pairs, key=lambda pair: pair[0]):
        parts[k] = parts[k].difference(merged(cutters[j] for _, j in hits))
    return polygons(shapely.geometrycollections(parts)) if pairs else shape
