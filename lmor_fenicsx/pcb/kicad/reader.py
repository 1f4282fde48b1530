"""Reads the board files of KiCad 4 to 10.

The format: https://dev-docs.kicad.org/en/file-formats/sexpr-pcb
"""

import os
import re
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from shapely import MultiPolygon
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board, Footprint, merged
from lmor_fenicsx.pcb.kicad.copper import Role, layer_copper
from lmor_fenicsx.pcb.kicad.header import HEADS, Header, Reservations
from lmor_fenicsx.pcb.kicad.items import Area, Item
from lmor_fenicsx.pcb.kicad.laminate import read_stackup
from lmor_fenicsx.pcb.kicad.outline import outline
from lmor_fenicsx.pcb.kicad.reuse import Memo, Piece, Pool
from lmor_fenicsx.pcb.kicad.scope import Scope
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node, parse
from lmor_fenicsx.pcb.kicad.source import MAX_BYTES, Source
from lmor_fenicsx.pcb.kicad.stackup import Stackup

_OF_HEADER = re.compile(rf"\(\s*(?:{'|'.join(HEADS)})(?![^\s()])", re.ASCII)
_CLOSE_OUTLINE = "In KiCad, draw the outline on Edge.Cuts as closed loops that do not meet."

# Items with their offsets in the file.
type Placed = list[tuple[int, Item]]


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
    return BoardReader(path, stackup=stackup, max_bytes=max_bytes)._read()


class BoardReader:
    """Reads a file again after each save, and parses and merges only what has changed.

    The arguments are those of `read_board`. The file is not opened until `read`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        stackup: Stackup | None = None,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise LmorError(
                f"The board is of type {type(path).__name__}; pass the path of its file."
            )
        if not isinstance(max_bytes, int | float) or not max_bytes > 0:
            raise LmorError(f"`max_bytes` is {max_bytes!r}; pass a positive number.")
        self._path, self._stackup, self._max_bytes = path, stackup, max_bytes
        self._memo = Memo(Pool())
        self._items: dict[str, Item] = {}
        self._footprints: dict[str, Footprint] = {}

    def read(self) -> Board:
        """The board as the file has it now, with the warnings and errors of `read_board`.

        The outline, each `net_copper[layer][net]`, each footprint and each hole is the same object
        as in the last board that was read, unless it has changed. An error leaves the reader as it
        was, so a file that is half written can be read again later.
        """
        return self._read()

    def _read(self) -> Board:
        """Called by `read` and by `read_board` alike, so that warnings point at their caller."""
        source = Source(Path(self._path), self._max_bytes)
        try:
            board, reservations = self._board(source)
        except Malformed as fault:
            raise source.error(fault) from None
        if source.undecodable is not None:
            found = "Bytes that are not UTF-8 are kept in names as escapes, such as \\xb5"
            reservations.add(source.undecodable, found, "Save the file as UTF-8.")
        for (found, mend), offsets in reservations.items():
            count = f"{len(offsets)} times, first " if len(offsets) > 1 else ""
            message = f"{self._path}: {found} ({count}at {source.place(min(offsets))}). {mend}"
            warnings.warn(message, LmorWarning, stacklevel=3)
        return board

    def _board(self, source: Source) -> tuple[Board, Reservations]:
        root, texts = Node(["kicad_pcb"]), []
        root.offset, lists = source.items()
        for offset, text in lists:
            if _OF_HEADER.match(text):
                root.append(_parsed(text, offset))
            else:
                texts.append((offset, text))
        header = Header(root, source.text)
        stackup = read_stackup(root, header) if self._stackup is None else self._stackup
        items: dict[str, Item] = {}
        for offset, text in texts:
            if text not in items:
                items[text] = self._item(offset, text, header)
        placed = [(offset, items[text]) for offset, text in texts]
        for offset, item in placed:
            for (found, mend), places in item.scope.reservations.items():
                for place in places:
                    header.reservations.add(offset + place, found, mend)
        memo = Memo(self._memo.pool, self._memo)
        _warn_of_unfilled_zones(placed, header.reservations, memo)
        copper = _copper(placed, header.copper_layers, memo)
        footprints = _footprints(placed, self._footprints)
        board = Board(
            _outline(placed, copper, root.offset, header.reservations, memo),
            stackup,
            copper,
            tuple(hole for _, item in placed if not item.footprint for hole, _ in item.holes),
            tuple(hole for _, item in placed if item.footprint for hole, _ in item.holes),
            dict(footprints),
            header.aliases,
        )
        self._items, self._memo, self._footprints = items, memo, footprints
        return board, header.reservations

    def _item(self, offset: int, text: str, header: Header) -> Item:
        if (item := self._items.get(text)) and item.scope.holds_under(header):
            return item
        item = Item(Scope(header), self._memo.pool)
        try:
            item.read(_parsed(text))
        except Malformed as fault:
            fault.offset += offset
            raise
        item.scope.close()
        return item


def _parsed(text: str, offset: int = 0) -> Node:
    item = parse(text, offset)
    if inner := next(item.children("footprint", "module", "segment", "via"), None):
        cause = f"({inner.head} ...) is inside ({item.head[:40]} ...), which lacks a ')'"
        raise Malformed(inner.offset, cause)
    return item


def _copper(
    placed: Placed, layers: tuple[str, ...], memo: Memo
) -> dict[str, dict[str, MultiPolygon]]:
    pieces: dict[str, dict[tuple[str, Role], set[Piece]]] = defaultdict(lambda: defaultdict(set))
    holes: dict[str, list[Piece]] = defaultdict(list)
    for _, item in placed:
        for layer, net, role, piece in item.copper:
            pieces[layer][net, role].add(piece)
        for hole, piece in item.holes:
            for layer in hole.layers:
                holes[layer].append(piece)
    return {layer: layer_copper(layer, pieces[layer], holes[layer], memo) for layer in layers}


def _footprints(placed: Placed, before: dict[str, Footprint]) -> dict[str, Footprint]:
    """By reference, with the repeated ones numbered. Those equal to one `before` are that one."""
    footprints: dict[str, Footprint] = {}
    repeats: Counter[str] = Counter()
    for part in (item.footprint for _, item in placed if item.footprint):
        reference = part.reference
        while reference in footprints:
            repeats[part.reference] += 1
            reference = f"{part.reference}#{repeats[part.reference] + 1}"
        named = part if reference == part.reference else replace(part, reference=reference)
        footprints[reference] = before[reference] if before.get(reference) == named else named
    return footprints


def _outline(
    placed: Placed,
    copper: dict[str, dict[str, MultiPolygon]],
    start: int,
    reservations: Reservations,
    memo: Memo,
) -> BaseGeometry:
    # Sorted, so that the outline does not depend on the order of the items.
    edges = sorted(
        (points.tobytes(), offset + place)
        for offset, item in placed
        for place, points in item.edges
    )
    area, guesses = memo.call(_enclosed, *(points for points, _ in edges))
    for index, found in guesses:
        reservations.add(edges[index][1], found, _CLOSE_OUTLINE)
    if area.is_empty:
        shapes = [shape for by_net in copper.values() for shape in by_net.values()]
        if not shapes:
            raise Malformed(start, "the board has neither an outline nor copper", _CLOSE_OUTLINE)
        found = "There is no outline, so the box around the copper is taken"
        reservations.add(start, found, _CLOSE_OUTLINE)
        return memo.piece(shapely.box, *shapely.total_bounds(shapes).tolist()).shape
    return memo.piece(_single, area).shape


def _enclosed(*paths: bytes) -> tuple[MultiPolygon, list[tuple[int, str]]]:
    return outline([np.frombuffer(points).reshape(-1, 2) for points in paths])


def _single(area: MultiPolygon) -> BaseGeometry:
    return area.geoms[0] if len(area.geoms) == 1 else area


def _warn_of_unfilled_zones(placed: Placed, reservations: Reservations, memo: Memo) -> None:
    """Of all but those that lie where no copper may be poured, which rightly have no fill."""
    keepouts = [area for _, item in placed for area in item.keepouts]
    tree = shapely.STRtree([area.shape for area in keepouts])
    for offset, zone in ((offset, zone) for offset, item in placed for zone in item.unfilled):
        if not memo.call(_is_barred, zone, *(keepouts[k] for k in sorted(tree.query(zone.shape)))):
            reservations.add(
                offset + zone.offset,
                "Zones are not filled, so their copper is missing",
                "Open the board in KiCad, choose Edit > Fill All Zones (key B), and save it. "
                "Delete any zone that stays empty.",
            )


def _is_barred(zone: Area, *keepouts: Area) -> bool:
    return all(
        merged(area.shape for area in keepouts if layer in area.layers).covers(zone.shape)
        for layer in zone.layers
    )
