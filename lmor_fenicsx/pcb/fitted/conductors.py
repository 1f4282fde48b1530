"""The copper that the ports drive, as connected conductors, and all other copper."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components
from shapely import MultiPolygon
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.sites import Part, Site
from lmor_fenicsx.pcb.kicad.board import Board, Hole, merged, polygons, subtracted

TOUCH = 1e-5
"""In mm. Copper that is closer than this is joined."""

CUT = 5e-4
"""In mm, half the width of the cut that a port makes in a track."""


@dataclass(frozen=True)
class Conductor:
    """Copper that is at one potential at rest.

    Attributes:
        net: Its net; the first one, if several are tied.
        shapes: By layer.
        holes: Its plated holes.
        ground: The ground net that it belongs or is tied to, if any.
    """

    net: str
    shapes: Mapping[str, MultiPolygon]
    holes: Sequence[Hole]
    ground: str | None = None


@dataclass(frozen=True)
class Copper:
    """All copper of a model.

    Attributes:
        signals: What the ports drive, directly or through lumped parts.
        others: The rest, one for each net, with the ports' references first.
        parts: By reference, the lumped parts that have a pad on a signal, or join two returns.
        remarks: By the name of a port on a track, what has become of the track.
    """

    signals: Sequence[Conductor]
    others: Sequence[Conductor]
    parts: Mapping[str, Part]
    remarks: Mapping[str, str]


class _Pieces:
    """The polygons of some nets, cut at some sites, and grouped by what joins them."""

    def __init__(
        self, board: Board, nets: Collection[str], grounds: Collection[str], cuts: Sequence[Site]
    ) -> None:
        self.items: list[tuple[str, str, BaseGeometry]] = []
        for layer, by_net in board.net_copper.items():
            knives = [_knife(site) for site in cuts if site.layers[0] == layer]
            for net in sorted(by_net.keys() & nets):
                self.items += [(layer, net, p) for p in subtracted(by_net[net], knives).geoms]
        # A port on a ground net drives just the polygon that it is on.
        self.holes = [h for h in board.plated_holes if h.net in nets and h.net not in grounds]
        spans = [*((layer,) for layer, _, _ in self.items), *(hole.layers for hole in self.holes)]
        shapes = [*(shape for *_, shape in self.items), *(hole.shape for hole in self.holes)]
        self._spans, self._tree = [set(each) for each in spans], shapely.STRtree(shapes)
        pairs = self._tree.query(shapes, "dwithin", TOUCH)
        pairs = pairs[:, [bool(self._spans[a] & self._spans[b]) for a, b in pairs.T]]
        graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), pairs), (len(shapes),) * 2)
        self.groups = connected_components(graph, directed=False)[1]

    def at(self, site: Site, side: int = 0) -> int | None:
        """The group of a pad, or of the copper on one side of a track's cross-section."""
        shape = site.shape
        if site.direction is not None:
            shape = shapely.Point(site.position + 2 * CUT * side * np.array(site.direction))
        met = sorted(self._tree.query(shape, "intersects"))
        return next((int(self.groups[k]) for k in met if site.layers[0] in self._spans[k]), None)

    def perimeter(self, group: int | None) -> float:
        """That of a group's polygons."""
        return sum(
            s.length for (*_, s), g in zip(self.items, self.groups, strict=False) if g == group
        )

    def conductors(self, groups: Collection[int | None]) -> list[Conductor]:
        """Those groups' copper and holes, net by net."""
        shapes: dict[str, dict[str, list[BaseGeometry]]] = defaultdict(lambda: defaultdict(list))
        holes: dict[str, list[Hole]] = defaultdict(list)
        for (layer, net, shape), group in zip(self.items, self.groups, strict=False):
            if group in groups:
                shapes[net][layer].append(shape)
        for hole, group in zip(self.holes, self.groups[len(self.items) :], strict=True):
            if group in groups:
                holes[hole.net].append(hole)
        return [
            Conductor(net, {k: MultiPolygon(v) for k, v in shapes[net].items()}, holes[net])
            for net in sorted({*shapes, *holes}, key=lambda net: (not net, net))
        ]


def sort_copper(
    board: Board,
    sites: Sequence[Site],
    parts: Mapping[str, Part],
    references: Sequence[str],
    grounds: Collection[str],
) -> Copper:
    """Follow the ports' nets, through ties and through the parts that have values.

    A port on a track cuts it, unless both sides lead to other ports or parts. The side that leads
    to none is left out, and if neither does, the shorter one is.
    """
    returns = {*references, *grounds}
    nets = _reached(board, {site.net for site in sites}, parts, returns)
    parts = _parts_in_use(parts, nets - returns, returns)
    pads = [pad for part in parts.values() for pad in part.pads if pad.net in nets - returns]
    terminals, tracks = [*sites, *pads], [site for site in sites if site.direction is not None]
    pieces = _Pieces(board, nets, grounds, tracks)
    sides = {site: _kept_side(pieces, site, terminals) for site in tracks}
    if not all(sides.values()):
        pieces = _Pieces(board, nets, grounds, [site for site in tracks if sides[site]])
    driven = [pieces.at(site, sides.get(site, 0)) for site in terminals]
    if None in driven:
        raise LmorError(
            f"{terminals[driven.index(None)].name} has no copper; choose another place."
        )
    cut_off = [pieces.at(site, -side) for site, side in sides.items() if side]
    signals = [_joined(board, pieces.conductors([g]), returns) for g in dict.fromkeys(driven)]
    rest = {each.net: each for each in pieces.conductors({*pieces.groups} - {*driven, *cut_off})}
    holes: dict[str, list[Hole]] = defaultdict(list)
    for hole in board.plated_holes:
        if hole.net not in nets or hole.net in grounds:
            holes[hole.net].append(hole)
    others = []
    for net in dict.fromkeys([*references, *sorted(grounds), *board.nets, ""]):
        shapes = {layer: by_net[net] for layer, by_net in board.net_copper.items() if net in by_net}
        if net in nets:
            left = rest.get(net, Conductor(net, {}, []))
            shapes, holes[net] = dict(left.shapes), [*holes[net], *left.holes]
        others.append(Conductor(net, shapes, holes[net]))
    return Copper(signals, others, parts, {s.name: _remark(s, side) for s, side in sides.items()})


def on_layer(conductors: Sequence[Conductor], layer: str) -> MultiPolygon:
    """All that these conductors have on a layer."""
    return merged(each.shapes[layer] for each in conductors if layer in each.shapes)


def filled(shape: BaseGeometry, holes: Sequence[Hole], layer: str) -> MultiPolygon:
    """A layer's copper with these plated holes as solid metal."""
    plugs = [hole.shape for hole in holes if layer in hole.layers]
    return merged([shape, *shapely.buffer(plugs, 10 * TOUCH, join_style="mitre")])


def _reached(
    board: Board, nets: set[str], parts: Mapping[str, Part], returns: Collection[str]
) -> set[str]:
    """These nets, and those that parts or touching copper join to them, short of the returns."""
    found, waiting = set(nets), [net for net in nets if net not in returns]
    while waiting:
        net = waiting.pop()
        ends = [{pad.net for pad in part.pads} for part in parts.values()]
        joined = set().union(*(each for each in ends if net in each))
        for by_net in board.net_copper.values():
            if net in by_net:
                joined |= _touching(by_net[net], by_net)
        waiting += (new := joined - found - {*returns})
        found |= new
    return found


def _parts_in_use(
    parts: Mapping[str, Part], signals: Collection[str], returns: set[str]
) -> dict[str, Part]:
    """Those on a signal, and those between two returns."""
    nets = {name: {pad.net for pad in part.pads} for name, part in parts.items()}
    return {
        n: parts[n] for n, ends in nets.items() if ends <= returns or not ends.isdisjoint(signals)
    }


def _touching(shape: BaseGeometry, by_net: Mapping[str, BaseGeometry]) -> set[str]:
    names = list(by_net)
    return {names[k] for k in shapely.STRtree(list(by_net.values())).query(shape, "intersects")}


def _joined(board: Board, tied: Sequence[Conductor], returns: Collection[str]) -> Conductor:
    holes, shapes, met = [hole for each in tied for hole in each.holes], {}, set[str]()
    for layer, by_net in board.net_copper.items():
        own = on_layer(tied, layer)
        if not (own := filled(own, holes, layer)).is_empty:
            shapes[layer] = own
            met |= _touching(own, {net: by_net[net] for net in returns if net in by_net})
    return Conductor(tied[0].net, shapes, holes, min(met, default=None))


def _knife(site: Site) -> BaseGeometry:
    return polygons(site.shape.buffer(CUT, cap_style="square"))


def _kept_side(pieces: _Pieces, site: Site, terminals: Sequence[Site]) -> int:
    """1 for the side along the track's direction, -1 for the other, and 0 for both."""
    others = {pieces.at(each, side) for each in terminals if each is not site for side in (-1, 1)}
    behind, ahead = pieces.at(site, -1), pieces.at(site, 1)
    leads = [group is not None and group in others for group in (behind, ahead)]
    if all(leads) or behind == ahead:
        return 0
    is_ahead = leads[1] if any(leads) else pieces.perimeter(ahead) > pieces.perimeter(behind)
    return 1 if is_ahead else -1


def _remark(site: Site, side: int) -> str:
    if not side:
        return "it taps the track, which goes on to both sides"
    x, y = -side * np.array(site.direction)
    way = ("right" if x > 0 else "left") if abs(x) >= abs(y) else ("below" if y > 0 else "above")
    return f"the track {way if abs(x) < abs(y) else f'to the {way} of'} it is left out"
