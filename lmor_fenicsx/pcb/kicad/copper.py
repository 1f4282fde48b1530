"""Merges the pieces of copper on a layer, net by net, and drills them."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Literal

from shapely import MultiPolygon

from lmor_fenicsx.pcb.kicad.board import merged, polygons, subtracted
from lmor_fenicsx.pcb.kicad.names import ByNet
from lmor_fenicsx.pcb.kicad.reuse import Memo, Piece, Pool, shapes_of

# An optional piece is a ring that is made only if other copper of its net touches it.
type Role = Literal["drawn", "poured", "optional"]


def layer_copper(
    layer: str, pieces: Mapping[tuple[str, Role], set[Piece]], holes: Collection[Piece], memo: Memo
) -> dict[str, MultiPolygon]:
    """The copper less the holes, for the nets that have any left. `pieces` goes by net and role."""
    by_net = {}
    for net in sorted({net for net, _ in pieces}):
        drawn, poured, rings = (
            frozenset(pieces.get((net, role), ())) for role in ("drawn", "poured", "optional")
        )
        if rings:
            drawn = drawn.union(*memo.touching((layer, net), drawn | poured, rings).values())
        # Apart at first, since a net's zones and its tracks often change without each other.
        by_net[net] = memo.piece(_union, drawn)
        if poured:
            by_net[net] = memo.piece(_joined, by_net[net], memo.piece(_union, poured))
    if "" in by_net:
        by_net = _adopted(layer, by_net, memo)
    hit = memo.touching(("holes", layer), by_net.values(), holes)
    drilled = {net: memo.piece(_drilled, piece, hit[piece]) for net, piece in by_net.items()}
    return ByNet({net: piece.shape for net, piece in drilled.items() if not piece.shape.is_empty})


def _adopted(layer: str, by_net: dict[str, Piece], memo: Memo) -> dict[str, Piece]:
    """Give each patch on no net to the net that it touches, if there is just one.

    Graphics have no net up to KiCad 7, though stubs and antennas are often drawn with them.
    """
    named = {net: piece for net, piece in by_net.items() if net}
    patches = memo.call(_patches, by_net[""], memo.pool)
    met = memo.touching(("patches", layer), named.values(), patches)
    counts = Counter(patch for piece in named.values() for patch in met[piece])
    own = {"": {patch for patch in patches if counts[patch] != 1}}
    for net, piece in named.items():
        if adopted := {patch for patch in met[piece] if counts[patch] == 1}:
            own[net] = adopted | {piece}
    return by_net | {net: memo.piece(_union, frozenset(parts)) for net, parts in own.items()}


def _patches(copper: Piece, pool: Pool) -> list[Piece]:
    return [pool.piece(patch) for patch in copper.shape.geoms]


def _union(pieces: frozenset[Piece]) -> MultiPolygon:
    return merged(shapes_of(pieces))


def _joined(first: Piece, second: Piece) -> MultiPolygon:
    # In one overlay, where `merged` would take both apart and need many.
    return polygons(first.shape.union(second.shape))


def _drilled(copper: Piece, holes: frozenset[Piece]) -> MultiPolygon:
    return subtracted(copper.shape, shapes_of(holes)) if holes else copper.shape
