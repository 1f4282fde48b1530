"""`BoardReader`: a second reading equals a fresh one, and keeps what has not changed."""

import re
import warnings

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kicad_files import FRAME, SQUARE, STACKUP, board_text, edge_lines, footprint, points, segment
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb import BoardReader, read_board
from lmor_fenicsx.pcb.kicad import copper
from lmor_fenicsx.pcb.kicad.items import Item

VIA = "(via (at 3 4) (size 2) (drill 0.5) (layers F.Cu B.Cu) (net 1))"
POUR = f"(zone (net 2) (layer B.Cu) (min_thickness 0.2) (filled_polygon {SQUARE}))"
PART = footprint(
    "(pad 1 thru_hole circle (at 0 0) (size 2 2) (drill 1) (layers *.Cu) (net 2))", at="-9 -9"
)
ITEMS = [
    segment(),
    segment("9 0", "9 4", net="2"),
    segment("3 4", "6 4", "In1.Cu"),
    segment("5 7", "6 7", net='"a{slash}b"'),
    VIA,
    "(via (at 6 4) (size 1) (layers F.Cu B.Cu) (remove_unused_layers) (net 1))",
    POUR,
    PART,
    footprint("(pad 1 smd rect (at 0 0) (size 1 1) (layers F.Cu) (net 3))", at="9 1"),
    "(gr_line (start 3 4) (end 7 1) (width 0.2) (layer F.Cu))",
    f"(zone (net 1) (layer F.Cu) (polygon {points((1, 1), (3, 1), (3, 3))}))",
    f"(zone (layer F.Cu) (keepout (copperpour not_allowed)) (polygon {SQUARE}))",
    "(gr_text x (at 0 0) (layer B.Cu))",
    edge_lines("12 1", "14 1"),
    edge_lines("14 1", "14 3", "12 1"),
]
MORE = [
    STACKUP,
    "(net 3 C)",
    "(net 1 Renamed)",
    "(net_class Default x (via_drill 0.4))",
    "(version 20260206)",
    "(layers (0 F.Cu signal) (31 B.Cu signal Bottom))",
    "(layers (0 F.Cu signal) (1 In2.Cu signal) (2 In1.Cu signal) (31 Bottom signal))",
    segment("5 9", "6 9", net='"a/b"'),
    "(segment (start 0 x))",
    "(gr_line",
]


def outcome(read):
    """All that a caller can see of a reading, and the board if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            board = read()
        except LmorError as error:
            return str(error), None
    seen = [board.stackup, board.layer_aliases, board.vias, board.pad_holes]
    return (seen, list(things(board).items()), [str(w.message) for w in caught]), board


def things(board):
    """What callers compare by identity."""
    layers = board.net_copper
    return (
        {"outline": board.outline}
        | {(layer, net): shape for layer in layers for net, shape in layers[layer].items()}
        | board.footprints
        | {hole: hole for hole in board.holes}
    )


def renumbered(text):
    return re.sub(r"\(net ([12])\b", lambda net: f"(net {3 - int(net[1])}", text)


def edit(lines, kind, first, second):
    """Changes the lines that follow the table of layers."""
    k = first % len(lines)
    match kind:
        case "add":
            lines.insert(second % len(lines), ITEMS[first % len(ITEMS)])
        case "declare":
            lines.append(MORE[first % len(MORE)])
        case "delete":
            del lines[k]
        case "reorder":
            lines.insert(second % len(lines), "\n" + lines.pop(k))
        case "move":
            lines[k] = re.sub(r"(\((?:at|end|xy) )\S+", rf"\g<1>{second % 10}", lines[k], count=1)
        case "rewire":
            lines[k] = renumbered(lines[k])
        case "renumber":
            lines[:] = map(renumbered, lines)


KINDS = ["add", "declare", "declare", "delete", "reorder", "move", "move", "rewire", "renumber"]
PLACES = st.integers(0, 99)


@settings(max_examples=30)
@example([("declare", k, 0) for k in range(len(MORE))])
@given(st.lists(st.tuples(st.sampled_from(KINDS), PLACES, PLACES), min_size=3, max_size=6))
def test_any_edits_give_what_a_fresh_reading_gives(tmp_path_factory, edits):
    path = tmp_path_factory.mktemp("edits") / "board.kicad_pcb"
    *head, nets, _ = board_text(edge="").removesuffix("\n)\n").split("\n")
    reader, lines, before = BoardReader(path), [nets, FRAME, *ITEMS], {}
    for step in [("nothing", 0, 0), *edits]:
        edit(edited := lines.copy(), *step)
        path.write_text("\n".join([*head, *edited, ")"]))
        seen, board = outcome(reader.read)
        assert seen == outcome(lambda: read_board(path))[0]
        if board:
            for key, thing in things(board).items():
                assert (thing is before.get(key)) == (thing == before.get(key)), key
            lines, before = edited, things(board)


@pytest.fixture
def reread(tmp_path):
    reader = BoardReader(tmp_path / "board.kicad_pcb")

    def reread(text):
        (tmp_path / "board.kicad_pcb").write_text(text)
        return reader.read()

    return reread


TEXT = board_text(segment(), segment("9 0", "9 4", net="2"), VIA, POUR, PART)


@pytest.mark.parametrize(
    ("text", "parsed", "changed"),
    [
        (TEXT.replace("(end 9 4)", "(end 9 5)"), ["segment"], [("F.Cu", "B")]),
        (TEXT.replace("(xy 4 0)", "(xy 5 0)"), ["zone"], [("B.Cu", "B")]),
        (TEXT.replace('"x"', '"y"'), ["footprint"], []),
        (TEXT.replace(VIA, "").replace(FRAME, VIA + FRAME), [], []),
        (renumbered(TEXT), ["segment", "segment", "via", "zone", "footprint"], []),
    ],
    ids=["track", "refill", "library name", "order", "numbers"],
)
def test_only_what_changed_is_parsed_and_merged(reread, monkeypatch, text, parsed, changed):
    before, heads, merges = things(reread(TEXT)), [], []
    read, merged = Item.read, copper.merged
    monkeypatch.setattr(
        Item, "read", lambda item, node: heads.append(node.head) or read(item, node)
    )
    monkeypatch.setattr(copper, "merged", lambda shapes: merges.append(shapes) or merged(shapes))
    after = things(reread(text))
    assert heads == parsed
    assert [key for key in after if after[key] is not before[key]] == changed
    assert len(merges) == len(changed)


def test_a_half_written_file_leaves_the_reader_as_it_was(reread):
    before = things(reread(TEXT))
    for broken in ("", TEXT[:400], TEXT.replace("(drill 1)", "(drill one)")):
        with pytest.raises(LmorError, match=r"line \d+, column \d+"):
            reread(broken)
    board = reread(TEXT)
    assert all(thing is before[key] for key, thing in things(board).items())
    assert board.footprint("U1").pads[0].hole is board.pad_holes[0]
