"""What `read_board` reads: areas and places against closed forms, and other people's boards."""

import re
import warnings
from math import cos, log, pi, radians, sin, sqrt

import numpy as np
import pytest
import shapely
from matplotlib.image import imread

from kicad_files import (
    DEMO_BOARD,
    FRAME,
    KICAD_4,
    SQUARE,
    STACKUP,
    board_text,
    edge_lines,
    footprint,
    points,
    segment,
)
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb import Layer, Stackup, draw_layers, read_board
from lmor_fenicsx.pcb.kicad.meeting import meeting

LAYERS = ("F.Cu", "In1.Cu", "In2.Cu", "B.Cu")


@pytest.fixture
def read(tmp_path):
    def read(*items, text=None, stackup=None, **options):
        path = tmp_path / "board.kicad_pcb"
        path.write_text(text or board_text(*items, **options), "utf-8")
        return read_board(path, stackup=stackup)

    return read


def assert_area(shape, area):
    """Chords lie within 1 µm of their arcs, which bounds the error by that times the perimeter."""
    assert shape.is_valid
    assert abs(shape.area - area) <= 1e-3 * shape.length


def centroid(shape):
    return pytest.approx(shape.centroid.coords[0], abs=2e-3)


CAP = pi / 4  # the two ends of a line of width 1
DRAWN = {
    "segment": ("segment (start 0 0) (end 3 4) (width 1)", 5 + CAP),
    "dot": ("segment (start 1 1) (end 1 1) (width 1)", CAP),
    "arc": ("arc (start 5 0) (mid 3 4) (end 0 5) (width 1)", 2.5 * pi + CAP),
    "long arc": ("arc (start 5 0) (mid -3 -4) (end 0 5) (width 1)", 7.5 * pi + CAP),
    "straight arc": ("arc (start 0 0) (mid 1 1) (end 2 2) (width 1)", sqrt(8) + CAP),
    "closed arc": ("gr_arc (start 5 0) (mid -5 0) (end 5 0) (width 1)", 10 * pi),
    "old arc": ("gr_arc (start 0 0) (end 5 0) (angle -270) (width 1)", 7.5 * pi + CAP),
    "line": ("gr_line (start 0 0) (end 3 4) (stroke (width 1) (type solid))", 5 + CAP),
    "ring": ("gr_circle (center 0 0) (end 3 4) (width 1) (fill none)", 10 * pi),
    "disc": ("gr_circle (center 0 0) (end 3 4) (width 1) (fill solid)", 5.5**2 * pi),
    "old disc": ("gr_circle (center 0 0) (end 3 4) (width 0)", 25 * pi),
    "frame": ("gr_rect (start 4 3) (end 0 0) (width 1) (fill no)", 14 - 1 + CAP),
    "rounded": ("gr_rect (start 0 0) (end 4 3) (radius 1) (width 0) (fill yes)", 8 + pi),
    "old polygon": (f"gr_poly {SQUARE} (width 1)", 16 + 8 + CAP),
    "bow tie": (f"gr_poly {points((0, 0), (2, 2), (2, 0), (0, 2))} (width 0)", 2),
    "half disc": ("gr_poly (pts (arc (start 2 0) (mid 0 2) (end -2 0))) (fill yes)", 2 * pi),
    # The parabola y = x^2 / 6 from x = 0 to 3.
    "curve": (
        f"gr_curve {points((0, 0), (1, 0), (2, 0.5), (3, 1.5))} (width 1)",
        1.5 * (sqrt(2) + log(1 + sqrt(2))) + CAP,
    ),
}


@pytest.mark.parametrize(("item", "area"), DRAWN.values(), ids=DRAWN)
def test_tracks_and_graphics(read, item, area):
    board = read(f'({item} (layer "In2.Cu"))')
    assert_area(board.copper("In2.Cu"), area)
    assert board.copper("F.Cu").is_empty


@pytest.mark.parametrize(
    "arc", ["(start 0 0) (end 5 0) (angle 90)", "(start 0 5) (mid 3 4) (end 5 0)"]
)
def test_both_spellings_of_an_arc_take_the_same_quadrant(read, arc):
    copper = read(f"(gr_arc {arc} (width 0.2) (layer F.Cu))").copper("F.Cu")
    assert copper.bounds == pytest.approx((-0.1, -0.1, 5.1, 5.1), abs=2e-3)
    assert copper.contains(shapely.Point(4, 3))


# The shape, more fields, and for the size 4 x 2 the area and the centroid in the pad's frame.
PADS = {
    "rect": ("rect", "", 8, (0, 0)),
    "circle": ("circle", "", 4 * pi, (0, 0)),
    "oval": ("oval", "", 4 + pi, (0, 0)),
    "roundrect": ("roundrect", "(roundrect_rratio 0.25)", 7 + pi / 4, (0, 0)),
    "chamfer": (
        "roundrect",
        "(roundrect_rratio 0) (chamfer_ratio 0.5) (chamfer top_right)",
        7.5,
        (-1 / 9, 2 / 45),
    ),
    "chamfered and rounded": (
        "roundrect",
        "(roundrect_rratio 0.25) (chamfer_ratio 0.5) (chamfer top_left bottom_right)",
        6.5 + pi / 8,
        (0, 0),
    ),
    "wide below": ("trapezoid", "(rect_delta 0 2)", 8, (0, 1 / 6)),
    "tall at the left": ("trapezoid", "(rect_delta 1 0)", 8, (-1 / 3, 0)),
    "offset": ("rect", "(drill (offset 1 0.5))", 8, (1, 0.5)),
    "custom": (
        "custom",
        f"(options (anchor rect)) (primitives (gr_poly {SQUARE} (width 0)) (gr_bbox))",
        22,
        (30 / 22, 31 / 22),
    ),
}


@pytest.mark.parametrize(("turn", "own_turn", "layer"), [(0, 0, "F.Cu"), (30, 75, "B.Cu")])
@pytest.mark.parametrize(("shape", "fields", "area", "centre"), PADS.values(), ids=PADS)
def test_pads(read, shape, fields, area, centre, turn, own_turn, layer):
    def turned(x, y, degrees):  # counter-clockwise, with y downwards
        c, s = cos(radians(degrees)), sin(radians(degrees))
        return np.array([c * x + s * y, c * y - s * x])

    pad = f"(pad 1.10 smd {shape} (at 3 1 {own_turn}) (size 4 2) (layers {layer}) (net 2) {fields})"
    board = read(footprint(pad, at=f"5 -2 {turn}", layer=layer))
    (found,) = board.footprint("U1").pads_named("1.10")
    assert (found.net, found.layers, board.footprint("U1").layer) == ("B", (layer,), layer)
    assert found.position == pytest.approx((5, -2) + turned(3, 1, turn))
    for copper in (found.shape, board.copper(layer, "B")):
        assert_area(copper, area)
        assert centroid(copper) == tuple(found.position + turned(*centre, own_turn))


def test_a_footprint_turns_its_graphics_and_courtyard_but_not_its_zones(read):
    item = footprint(
        "(fp_line (start 1 0) (end 3 0) (width 1) (layer F.Cu))",
        "(fp_rect (start 0 -1) (end 6 1) (layer F.CrtYd))",
        "(fp_circle (center 8 0) (end 9 0) (layer Edge.Cuts))",
        f"(zone (net 1) (layer B.Cu) (filled_polygon {SQUARE}))",
        at="10 10 90",
    )
    board = read(item, footprint(), footprint())
    assert list(board.footprints) == ["U1", "U1#2", "U1#3"]
    assert centroid(board.copper("F.Cu")) == (10, 8)
    assert centroid(board.copper("B.Cu")) == (2, 2)
    assert board.footprint("U1").extent.bounds == (9, 4, 11, 10)
    assert centroid(board.outline.interiors[0]) == (10, 2)


def test_holes_go_through_the_layers_that_they_span(read):
    board = read(
        "(via blind (at 0 0) (size 2) (drill 1) (layers In2.Cu F.Cu) (net 1))",
        "(gr_rect (start 8 -2) (end 12 2) (width 0) (layer B.Cu))",
        footprint(
            "(pad 1 thru_hole rect (at 5 0 90) (size 4 2) (drill oval 3 1) (layers *.Cu) (net 2))",
            '(pad "" np_thru_hole circle (at 10 0 17) (size 2 2) (drill 2) (layers *.Cu))',
        ),
    )
    via, slot, bore = board.holes
    assert (via.position, via.drill, via.layers, via.net) == ((0, 0), 1, LAYERS[:3], "A")
    assert (slot.shape.bounds, slot.drill, slot.layers) == ((4.5, -1.5, 5.5, 1.5), 1, LAYERS)
    assert (board.plated_holes, bore.plated) == ((via, slot), False)
    assert [pad.name for pad in board.footprint("U1").pads] == ["1"]
    for layer in LAYERS:
        assert_area(board.copper(layer, "A"), 0 if layer == "B.Cu" else 0.75 * pi)
        assert_area(board.copper(layer, "B"), 8 - 2 - pi / 4)
        assert_area(board.copper(layer, ""), 16 - pi if layer == "B.Cu" else 0)


@pytest.mark.parametrize(
    ("fields", "diameters"),
    [
        ("(remove_unused_layers no)", [4, 4, 4, 4]),
        ("(remove_unused_layers) (keep_end_layers)", [4, 0, 4, 4]),
        ("(remove_unused_layers yes) (zone_layer_connections In1.Cu)", [0, 4, 4, 0]),
        ("(padstack (layer Inner (size 3)) (layer B.Cu (size 5)))", [4, 3, 3, 5]),
        ("(padstack (mode custom) (layer In1.Cu (size 2)))", [4, 2, 4, 4]),
    ],
)
def test_rings_that_differ_by_layer(read, fields, diameters):
    via = f"(via (at 0 0) (size 4) (drill 1) (layers F.Cu B.Cu) (net 1) {fields})"
    board = read(via, segment("0 0", "0.5 0", "In2.Cu"))
    for layer, diameter in zip(LAYERS, diameters, strict=True):
        assert_area(board.copper(layer), diameter and (diameter**2 - 1) * pi / 4)


@pytest.mark.parametrize(
    ("version", "field", "stroked"),
    [(4, "", True), (20211014, "(filled_areas_thickness no)", False), (20260206, "", False)],
)
def test_fills_with_a_hole_and_with_a_pen(read, version, field, stroked):
    slit = [(0, 2), (2, 2), (2, 6), (6, 6), (6, 2), (2, 2), (0, 2)]
    ring = points((0, 0), (8, 0), (8, 8), (0, 8), *slit)
    zone = f"(zone (net 1) (layer B.Cu) (min_thickness 1) {field} (filled_polygon {ring}))"
    (copper,) = read(zone, version=version).copper("B.Cu").geoms
    assert len(copper.interiors) == 1
    assert_area(copper, 81 - 1 + CAP - 9 if stroked else 48)


def test_a_zone_on_several_layers_and_a_keepout(read):
    half = points((0, 0), (4, 0), (4, 4))
    board = read(
        f"(zone (net 1) (layers F&B.Cu) (filled_polygon (layer F.Cu) {SQUARE})",
        f"(filled_polygon (layer B.Cu) {half}))",
        f"(zone (layers *.Cu) (keepout (copperpour not_allowed)) (polygon {SQUARE}))",
        f"(zone (net 2) (layer In1.Cu) (polygon {half}))",  # rightly unfilled, so no warning
    )
    assert [board.copper(layer).area for layer in LAYERS] == [16, 0, 0, 8]


def test_nets_by_number_and_by_name(read):
    board = read(
        segment(net="2"), segment("9 0", "9 2", net='"2"'), segment("-9 0", "-9 3", net='"a (\\")"')
    )
    assert board.nets == ("2", "B", 'a (")')
    assert_area(board.copper("F.Cu", ["2", 'a (")']), 5 + 2 * CAP)
    with pytest.raises(LmorError, match="no net 'C'.*'B'"):
        board.copper("F.Cu", "C")
    with pytest.raises(LmorError, match="no copper layer 'Top'.*'F.Cu'"):
        board.copper("Top")


@pytest.mark.parametrize("name", ["/D[0]", "'a'", "a;b", '0.1"', "a\\", "t", "nil", "1e3", "Ω"])
def test_bare_names_that_lisp_would_misread(read, name):
    assert read(f"(net 3 {name})", segment(net="3"), version=4).nets == (name,)


def test_copper_on_no_net_joins_the_one_net_that_it_touches(read):
    stub = "(gr_rect (start 0 -3) (end 1 0) (width 0) (layer F.Cu))"
    tie = "(gr_rect (start 4 0) (end 5 3) (width 0) (layer F.Cu))"
    board = read(segment("0 0", "5 0"), segment("0 3", "5 3", net="2"), stub, tie)
    assert_area(board.copper("F.Cu", "A"), 5 + CAP + 2.5)
    assert board.copper("F.Cu", "").area == 3


def test_kicad_4_with_renamed_layers_and_the_drill_of_the_net_class(read):
    board = read(text=KICAD_4)
    assert board.copper_layers == ("F.Cu", "B.Cu")
    assert board.layer_aliases == {"Top": "F.Cu", "Bottom": "B.Cu"}
    assert_area(board.copper("Top", "/D[0]"), 5 + CAP - 0.15**2 * pi)
    assert board.footprint("R1").layer == "B.Cu"


def test_layers_in_the_numbering_of_kicad_9(read):
    layers = '(0 "F.Cu" signal) (2 "B.Cu" signal) (4 "In1.Cu" power "Ground") (6 "In2.Cu" signal)'
    board = read(segment(layer="In1.Cu"), layers=layers + '(1 "F.Mask" user)', version=20241229)
    assert board.copper_layers == LAYERS
    assert_area(board.copper("Ground"), 5 + CAP)


def test_an_outline_with_small_gaps_a_cut_out_and_an_island(read):
    board = read(
        edge_lines("0 -5", "-10 -5", "-10 5", "0.004 5"),
        edge_lines("-10 -5", "-10 5"),
        "(gr_arc (start 0 -5.003) (mid 5 0) (end 0 5) (layer Edge.Cuts))",
        "(gr_circle (center -5 0) (end -2 0) (layer Edge.Cuts))",
        "(gr_rect (start -6 -1) (end -4 1) (layer Edge.Cuts))",
        edge="",
    )
    assert_area(board.outline, 100 + 12.5 * pi - 9 * pi + 4)


def test_an_open_outline_is_not_mistaken_for_its_cut_out(read):
    cut_out = f"(gr_poly {SQUARE} (layer Edge.Cuts))"
    with pytest.warns(LmorWarning, match=r"open at \(-5, -[45]\).*convex hull.*line 4.*Edge.Cuts"):
        board = read(cut_out, edge=edge_lines("-5 -5", "5 -5", "5 5", "-5 5", "-5 -4"))
    assert board.outline.area == 84


def test_stray_and_missing_edges(read):
    with pytest.warns(LmorWarning, match="loose lines are left out"):
        assert read(edge_lines("30 0", "31 0"), edge=FRAME).outline.area == 1200
    with pytest.warns(LmorWarning, match="no outline"):
        assert_area(read(segment(), edge="").outline, 20)


def test_the_stackup_of_the_file(read):
    stackup = read(STACKUP).stackup
    assert (stackup.origin, stackup.thickness) == ("file", pytest.approx(1.73))
    laminate = [(x.permittivity, x.loss_tangent) for x in stackup.layers if not x.is_copper]
    assert laminate == [(3, 0.001), (3.5, 0.002), (4, 0.01), (5, 0.03)]
    assert stackup.z("B.Cu") == (0, 0.05)
    assert stackup.z("In1.Cu") == pytest.approx((1.37, 1.39))
    assert (stackup.laminate("In1.Cu").permittivity, stackup.laminate("F.Cu")) == (3.5, None)


def test_the_default_stackup_and_the_users(read):
    stackup = read().stackup
    assert (stackup.origin, stackup.thickness) == ("default", pytest.approx(1.2))
    assert stackup.layers[3].thickness == pytest.approx((1.2 - 4 * 0.035) / 3)
    own = Stackup.uniform(LAYERS, 2, permittivity=3)
    assert read(STACKUP, stackup=own).stackup is own
    for make, cause in [
        (lambda: read(stackup=Stackup.uniform(["F.Cu", "B.Cu"])), "give it the board's"),
        (lambda: read(stackup=[]), "pass a `Stackup`"),
        (lambda: Stackup([Layer("F.Cu", 1), Layer("B.Cu", 1)]), "laminate between"),
        (lambda: Stackup.uniform(LAYERS, 0.1), "leave no laminate"),
        (lambda: Layer("core", float("nan")), "thickness in mm"),
    ]:
        with pytest.raises(LmorError, match=cause):
            make()


def test_the_demo_board_has_a_line_of_50_ohm():
    board = read_board(DEMO_BOARD)
    left, top, right, bottom = board.copper("F.Cu", "SIG").bounds
    core = board.stackup.layers[1]
    # Hammerstad's formula for a thin strip that is wider than its substrate is thick.
    u = (bottom - top) / core.thickness
    effective = (core.permittivity + 1 + (core.permittivity - 1) / sqrt(1 + 12 / u)) / 2
    impedance = 120 * pi / sqrt(effective) / (u + 1.393 + 0.667 * log(u + 1.444))
    assert impedance == pytest.approx(50, rel=0.02)
    assert board.copper("B.Cu", "GND").contains(shapely.box(left, top, right, bottom))
    for port in ("J1", "J2"):
        assert [pad.net for pad in board.footprint(port).pads] == ["SIG", "GND", "GND"]


def test_the_pictures_show_each_layers_copper_the_right_way_up(read, tmp_path):
    board = read(
        "(gr_rect (start -20 -15) (end 0 0) (width 0) (layer F.Cu) (net 1))",
        "(gr_rect (start 5 1) (end 15 14) (width 2) (fill no) (layer F.Cu) (net 2))",
    )
    paths = draw_layers(board, tmp_path / "new", nets="B", dpi=60)
    assert [path.name for path in paths] == ["F_Cu.png", "In1_Cu.png", "In2_Cu.png", "B_Cu.png"]
    top, inner = (imread(path) for path in paths[:2])
    copper, marked, none = (
        np.argwhere(image[..., a] - image[..., b] > 0.3)
        for image, a, b in [(top, 0, 2), (top, 2, 0), (inner, 0, 2)]
    )
    assert len(marked) / len(copper) == pytest.approx((88 + pi) / 300, rel=0.05)
    assert (copper.max(axis=0) < marked.mean(axis=0)).all()
    assert len(none) == 0
    with pytest.raises(LmorError, match="Cannot write"):
        draw_layers(board, paths[0], dpi=10)


@pytest.mark.parametrize(
    ("name", "layers", "warning"),
    [
        ("antmicro_si_test_board", 4, None),
        ("cm5_minima", 6, None),
        ("olimex_A64_Rev_A", 6, "Text on a copper layer"),
        ("olimex_A64_Rev_B", 6, "Zones are not filled"),
        ("olimex_Lime2-SATA", 2, None),
        ("tt06_socket_after", 2, None),
        ("tt06_socket_before", 2, None),
        ("tt_ihp_breakout", 4, None),
    ],
)
def test_other_peoples_boards(shared_data, read, name, layers, warning):
    """A pad that is misplaced or turned, or a fill that is too wide, would short two nets."""
    text = (shared_data / "boards" / f"{name}.kicad_pcb").read_text("utf-8")
    if "A64" in name:  # Half the time goes into its tracks. Those of Rev B do short some nets.
        text = re.sub(r"(?m)^  \(segment .*", "", text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        board = read(text=text)
    assert [warning in str(w.message) for w in caught] == [True] * bool(warning)
    words = text.split()
    assert len(board.copper_layers) == layers
    assert len(board.vias) == words.count("(via")
    assert len(board.footprints) == words.count("(footprint") + words.count("(module")
    for by_net in board.net_copper.values():
        shapes = [shape for net, shape in by_net.items() if net]
        first, second = shapely.STRtree(shapes).query(shapes, "intersects")
        assert (first == second).all()


@pytest.mark.parametrize("seed", range(3))
def test_long_tracks_meet_the_holes_that_they_touch(seed):
    rng = np.random.default_rng(seed)
    tracks = shapely.buffer(shapely.linestrings(rng.uniform(0, 100, (20, 3, 2))), 0.1)
    large = [*tracks, shapely.box(0, 0, 50, 50), shapely.MultiPolygon()]
    holes = shapely.buffer(shapely.points(rng.uniform(0, 100, (2000, 2))), 0.3)
    expected = np.argwhere(shapely.intersects(np.array(large)[:, None], holes))
    assert meeting(large, holes) == expected.tolist()
