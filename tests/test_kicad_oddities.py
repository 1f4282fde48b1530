"""Files that KiCad opens though they are odd, outlines whose loops meet, and names as typed."""

import warnings
from math import pi

import pytest

from kicad_files import FRAME, SQUARE, STACKUP, board_text, edge_lines, footprint, points, segment
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb import VoxelModel, read_board


@pytest.fixture
def read(tmp_path):
    def read(*items, says=None, text=None, **options):
        """The board, which must give the one warning that `says` is a part of, or none."""
        path = tmp_path / "board.kicad_pcb"
        path.write_text(text or board_text(*items, **options), "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            board = read_board(path)
        said = [str(warning.message) for warning in caught]
        assert len(said) == bool(says) and all(says in message for message in said), said
        return board

    return read


def stroke(length, width):
    return length * width + pi * width**2 / 4


def pad(fields, kind="smd rect"):
    return footprint(f"(pad 1 {kind} (at 0 0) (layers F.Cu) {fields})")


LINE = "(start 0 0) (end 3 4) (layer F.Cu)"
VIA = "(via (at 0 0) (size 2) (layers F.Cu B.Cu) {})"
OCTAGON = [(1, 0), (2, 0), (3, 1), (3, 2), (2, 3), (1, 3), (0, 2), (0, 1)]
# The item, its area on F.Cu, and the warning.
COPPER = {
    "line of no width": (f"(gr_line {LINE} (stroke (width 0)))", stroke(5, 0.1), None),
    "line of negative width": (f"(gr_line {LINE} (width -1))", stroke(5, 0.1), None),
    "width below 1 nm": (f"(gr_line {LINE} (width 1e-7))", stroke(5, 0.1), None),
    "empty box of no width": (f"(gr_rect {LINE} (width 0) (fill no))", 1.39 + pi / 400, None),
    "box of negative width": (f"(gr_rect {LINE} (width -1) (fill yes))", 12, None),
    "width beside a stroke": (f"(gr_line {LINE} (width 1) (stroke))", stroke(5, 1), None),
    "primitive of no width": (
        pad("(size 0 0) (primitives (gr_line (start 0 0) (end 5 0) (width 0)))", "smd custom"),
        stroke(5, 0.1),
        "no size",
    ),
    "no points": ("(gr_poly (pts) (width 1) (layer F.Cu))", 0, None),
    "many points": (f"(gr_poly {points(*OCTAGON, ('1e0', '+.0'))} (layer F.Cu))", 7, None),
    "locked": (f"(segment locked {LINE} (width 1))", stroke(5, 1), None),
    "two widths": (f"(segment {LINE} (width 2) (width 1))", stroke(5, 1), None),
    "long number": (f"(segment {LINE} (width 1.{'0' * 70}))", stroke(5, 1), None),
    "NUL as a blank": (f"(segment {LINE}\0(width\0 1))", stroke(5, 1), None),
    "track of no width": (f"(segment {LINE} (width -1))", 0, "no width"),
    "track without a width": (f"(segment {LINE})", stroke(5, 0.2), "lacks its (width"),
    "no layer": ("(gr_line (start 0 0) (end 3 4) (width 1))", stroke(5, 1), "KiCad's F.Cu"),
    "mid beyond the end": (f"(arc {LINE} (mid 6 8) (width 1))", stroke(5, 1), None),
    "mid nearly so": (f"(arc {LINE} (mid 6 8.00001) (width 1))", stroke(5, 1), None),
    "arc in a point": ("(arc (start 1 1) (mid 1 1) (end 1 1) (width 2) (layer F.Cu))", pi, None),
    "pad of no size": (pad("(size 2 -1)"), 1e-6, "no size"),
    "pad without a size": (pad(""), 1.524**2, "lacks its (size"),
    "negative corner": (pad("(size 2 2) (roundrect_rratio -1)", "smd roundrect"), 4, None),
    "huge corner": (pad("(size 2 2) (roundrect_rratio 1e4)", "smd roundrect"), pi, None),
    "drill of 1 nm": (pad("(size 2 2) (drill 0.000001)", "thru_hole rect locked"), 4, None),
    "negative drill": (pad("(size 2 2) (drill -1)", "thru_hole rect"), 4, None),
    "round drill": (pad("(size 2 2) (drill 1 2)", "thru_hole rect"), 4 - pi / 4, None),
    "tiny drill": (VIA.format("(drill 0.0001)"), pi, None),
    "undefined drill": (VIA.format("(drill -1)"), pi * (1 - 0.15**2), "get 0.3 mm"),
    "false": (VIA.format("(drill 1) (remove_unused_layers false)"), 0.75 * pi, None),
    "teardrop": (
        VIA.format("(teardrops max_length 1) enabled (curved_edges no)filter_ratio .5)) (drill 1)"),
        0.75 * pi,
        None,
    ),
    "zone of nothing": ("(zone (layer F.Cu) (polygon (pts)) (filled_polygon (pts)))", 0, None),
    "placement area": (f"(zone (layer F.Cu) (placement (enabled no)) (polygon {SQUARE}))", 0, None),
    "footprint's layers": (footprint("(stackup (layer F.Cu) (layer B.Cu))"), 0, None),
    "hidden and locked": (footprint("(fp_text user locked x (layer F.Cu) hide)"), 0, None),
    "the word hide": (footprint("(fp_text user locked hide (layer F.Cu))"), 0, "Text on"),
}


@pytest.mark.parametrize(("item", "area", "says"), COPPER.values(), ids=COPPER)
def test_odd_copper(read, item, area, says):
    copper = read(item, says=says).copper("F.Cu")
    assert copper.is_valid
    assert copper.area == pytest.approx(area, rel=3e-3)


@pytest.mark.parametrize(
    ("fields", "layers", "says"),
    [
        ("(layers F.Cu In1.Cu)", "F.Cu In1.Cu In2.Cu B.Cu", None),
        ("micro locked (layers In1.Cu F.Cu)", "F.Cu In1.Cu", None),
        ("blind (layers In1.Cu In4.Cu)", "In1.Cu In2.Cu", "does not have"),
        ("blind (layers In2.Cu Rescue)", "In2.Cu B.Cu", "does not have"),
        ("", "F.Cu In1.Cu In2.Cu B.Cu", "lacks its (layers"),
    ],
)
def test_the_layers_of_a_via(read, fields, layers, says):
    (via,) = read(f"(via {fields} (at 0 0) (size 1) (drill 0.5))", says=says).vias
    assert via.layers == tuple(layers.split())


@pytest.mark.parametrize(
    ("fields", "names"),
    [
        ('(fp_text reference locked "R5" (at 0 0)) (fp_text value locked 1k (at 0 0))', "R5 1k"),
        (
            '(fp_text reference locked (at 0 0) hide) (fp_text value "locked" (at 0 0))',
            "locked " * 2,
        ),
        ('(property "reference" "x") (property "Reference" "R5") (property "Value" "1")', "R5 1"),
        (r'(property "Reference" "R\x35") (property "Value" "\302\265{slash}\q")', r"R5 µ/\q"),
    ],
)
def test_references_and_values(read, fields, names):
    (part,) = read(f"(footprint x locked placed (layer F.Cu) {fields})").footprints.values()
    assert [part.reference, part.value] == names.split()


ZONE = f"(zone {{}} (layer F.Cu) (filled_polygon {SQUARE}))"


@pytest.mark.parametrize(
    ("item", "net", "says"),
    [
        (segment(net="-1"), "", None),
        (segment(net="02"), "B", None),
        ('(net 0 "Z")' + segment(net="0"), "", None),
        (ZONE.format('(net 1) (net_name "B")'), "B", None),
        (ZONE.format('(net 0) (net_name "New")'), "New", None),
        (ZONE.format('(net 1) (net_name "")'), "A", None),
        (pad('(size 1 1) (net 1 "B")'), "", "disagree"),
        ("(net 3 x{colon}{brace}lt}~{CS})" + segment(net="3"), "x:{lt}~{CS}", None),
    ],
)
def test_the_net_of_an_item(read, item, net, says):
    assert list(read(item, says=says).net_copper["F.Cu"]) == [net]


def test_nets_are_found_as_typed_and_stay_apart(read):
    names = ["Gnd", "clk", "CLK", "/a{slash}b", "/p{slash}q", "/p/q", "~CS"]
    board = read(*(segment(f"{2 * k} 0", f"{2 * k} 1", net=f'"{n}"') for k, n in enumerate(names)))
    assert set(board.nets) == {*names, "/a/b"} - {"/a{slash}b"}
    typed = {" GND\t": "Gnd", "CLK ": "CLK", "/A{slash}B": "/a/b", "/P/Q": "/p/q", "~{CS}": "~CS"}
    for name, net in (typed | {"/p{slash}q": "/p{slash}q"}).items():
        assert board.net(name) == net
        assert board.copper("F.Cu", name) == board.net_copper["F.Cu"][net]
    assert board.net_copper["F.Cu"]["/a{slash}b"] is board.net_copper["F.Cu"]["/a/b"]
    assert VoxelModel(board, 1.0, (1, 1), nets=["/a{slash}b"]).keeps("/a/b")
    for name, cause in [("Clk", r"more than one net.*\['CLK', 'clk'\]"), (1, "as text")]:
        with pytest.raises(LmorError, match=cause):
            board.net(name)


def test_footprints_and_pads_are_found_as_typed(read):
    pads = [
        f"(pad {n} smd rect (at 0 0) (size 1 1) (layers F.Cu))" for n in ("A1", "sh", "SH", "A1")
    ]
    board = read(footprint(*pads), footprint(reference="Tp"), footprint(reference="TP"))
    part = board.footprint(" u1 ")
    assert [pad.name for pad in part.pads_named("a1 ") + part.pads_named("sh")] == [
        "A1",
        "A1",
        "sh",
    ]
    assert board.footprint("Tp").reference == "Tp"
    with pytest.raises(LmorError, match="'TP', 'Tp'"):
        board.footprint("tp")
    with pytest.raises(LmorError, match="U1 has more than one pad.*'SH', 'sh'"):
        part.pads_named("Sh")


CORE = '(layer "dielectric 2" (thickness 1) (epsilon_r 4) (loss_tangent 0.01)'


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        (CORE, CORE + " addsublayer (thickness 0) (epsilon_r 0) addsublayer", None),
        (CORE, '(layer "dielectric 9" (thickness 0))' + CORE, None),
        ('"dielectric 2"', '"core"', None),
        ('"dielectric 2"', '"dielectric 3"', None),
        ('"F.Mask"', '"Top Solder Mask"', None),
        ("(thickness 0.05))", '(thickness 0.05)) (layer "F.Cu") (layer "dielectric 4")', None),
        ("(epsilon_r 4)", "(epsilon_r 0)", "permittivity of 4.5"),
    ],
)
def test_an_odd_row_does_not_discard_the_stackup(read, old, new, says):
    stackup = read(STACKUP.replace(old, new), says=says).stackup
    thicknesses = [layer.thickness for layer in stackup.layers]
    assert thicknesses == [0.04, 0.1, 0.2, 0.02, 1, 0.02, 0.3, 0.05]


def test_odd_thicknesses(read):
    flat = read(STACKUP.replace("0.04", "0"), says="Copper of no thickness").stackup
    assert flat.thickness == pytest.approx(1.725)
    thin = read(text=board_text().replace("1.2", "0.1"), says="too thin").stackup
    assert thin.thickness == pytest.approx(0.1)


def test_layers_go_by_their_place_and_what_follows_the_board_is_ignored(read):
    text = board_text(
        segment(layer="Power"),
        layers="(15 Top signal) (2 Ground power) (1 Power power) (0 Bottom signal)",
        edge=FRAME.replace("Edge.Cuts", "Contours.Ci"),
    )
    board = read(text=text + ")\x1a")
    assert [layer for layer, nets in board.net_copper.items() if nets] == ["In2.Cu"]
    assert board.outline.area == 1200


def as_rectangle(left, top, right, bottom):
    return f"(gr_rect (start {left} {top}) (end {right} {bottom}) (layer Edge.Cuts))"


def as_lines(left, top, right, bottom):
    corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    return edge_lines(*(f"{x} {y}" for x, y in corners))


# Boxes beside the board's (-20, -15, 20, 15), the area that they add, and the warning.
LOOPS = {
    "overlapping": ([(0, 0, 4, 4), (2, 2, 6, 6)], -28, None),
    "a cross": ([(-3, -1, 3, 1), (-1, -3, 1, 3)], -20, None),
    "sharing a side": ([(0, 0, 4, 4), (4, 0, 8, 4)], -32, None),
    "sharing a part of a side": ([(0, 0, 4, 4), (4, 1, 8, 3)], -24, None),
    "sharing a corner": ([(0, 0, 4, 4), (4, 4, 8, 8)], -32, None),
    "drawn twice": ([(0, 0, 4, 4), (4, 4, 0, 0)], -16, None),
    "the edge nearly twice": ([(-19.99, -14.99, 19.99, 14.99)], 0, None),
    "nested": ([(0, 0, 9, 9), (1, 1, 8, 8), (2, 2, 3, 3)], -33, None),
    "around a patch": ([(0, 0, 9, 2), (0, 7, 9, 9), (1, 1, 2, 8), (7, 1, 8, 8)], -46, None),
    "a notch": ([(16, 0, 20, 4)], -16, None),
    "across the edge": ([(18, 0, 24, 4)], -8, "crosses the board's edge"),
    "a second board": ([(22, 0, 26, 4)], 16, None),
    "a tab": ([(20, 0, 24, 4)], 16, "divides the board"),
    "an island at the shore": ([(0, 0, 9, 9), (0, 1, 2, 3)], -77, "divides the board"),
    "of no size": ([(1, 1, 1, 1)], 0, None),
}


@pytest.mark.parametrize("draw", [as_rectangle, as_lines])
@pytest.mark.parametrize(("boxes", "more", "says"), LOOPS.values(), ids=LOOPS)
def test_loops_that_meet(read, draw, boxes, more, says):
    board = read(*(draw(*box) for box in boxes), edge=draw(-20, -15, 20, 15), says=says)
    assert board.outline.is_valid
    assert board.outline.area == pytest.approx(1200 + more)


@pytest.mark.parametrize(
    ("item", "area", "says"),
    [
        (edge_lines("0 0", "4 4", "4 0", "0 4", "0 0"), 1192, "crosses itself"),
        (edge_lines("20 0", "16 0", "16 4", "20 4"), 1200, "loose lines"),
        ("(gr_ellipse (center 0 0) (layer Edge.Cuts))", 1200, "not understood"),
    ],
)
def test_edges_that_are_no_plain_loop_are_named(read, item, area, says):
    assert read(item, says=says).outline.area == area
