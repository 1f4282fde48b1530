"""Small KiCad boards as text."""

from pathlib import Path

DEMO_BOARD = Path(__file__).resolve().parents[1] / "meshes" / "demo_board.kicad_pcb"

FOUR_LAYERS = '(0 "F.Cu" signal) (1 "In1.Cu" power) (2 "In2.Cu" signal) (31 "B.Cu" mixed)'
FRAME = '(gr_rect (start -20 -15) (end 20 15) (layer "Edge.Cuts") (width 0.1))'


def board_text(*items, version=20240108, layers=FOUR_LAYERS, edge=FRAME):
    """A board of 40 x 30 mm with the nets A and B. The first item is on line 5."""
    head = [
        f"(kicad_pcb (version {version}) (general (thickness 1.2))",
        f'(layers {layers} (44 "Edge.Cuts" user) (47 "F.CrtYd" user))',
        '(net 0 "") (net 1 "A") (net 2 "B")',
        edge,
    ]
    return "\n".join([*head, *items, ")\n"])


def points(*corners):
    return "(pts " + " ".join(f"(xy {x} {y})" for x, y in corners) + ")"


def segment(start="0 0", end="3 4", layer="F.Cu", net="1"):
    return f"(segment (start {start}) (end {end}) (width 1) (layer {layer}) (net {net}))"


def footprint(*items, at="0 0", layer="F.Cu", reference="U1"):
    name = f'(property "Reference" "{reference}" (layer "F.Fab"))'
    return f'(footprint "x" (layer "{layer}") (at {at}) {name}\n' + "\n".join(items) + ")"


def edge_lines(*corners):
    return " ".join(
        f"(gr_line (start {a}) (end {b}) (layer Edge.Cuts) (width 0.1))"
        for a, b in zip(corners, corners[1:], strict=False)
    )


SQUARE = points((0, 0), (4, 0), (4, 4), (0, 4))
STACKUP = """(setup (stackup (layer "F.Mask" (thickness 0.01)) (layer "F.Cu" (thickness 0.04))
(layer "dielectric 1" (thickness 0.1 locked) (epsilon_r 3) (loss_tangent 0.001)
  addsublayer (thickness 0.2) (epsilon_r 3.5) (loss_tangent 0.002))
(layer "In1.Cu" (thickness 0.02))
(layer "dielectric 2" (thickness 1) (epsilon_r 4) (loss_tangent 0.01))
(layer "In2.Cu" (thickness 0.02))
(layer "dielectric 3" (thickness 0.3) (epsilon_r 5) (loss_tangent 0.03))
(layer "B.Cu" (thickness 0.05))))"""

# Two boards with one of everything, in the newest spelling and in the oldest.
KICAD_10 = board_text(
    STACKUP,
    segment(net='"A µ"'),
    '(arc (start 5 0) (mid 6 1) (end 5 2) (width 0.3) (layer "B.Cu") (net "A"))',
    '(via blind (at 3 4) (size 0.8) (drill 0.4) (layers "F.Cu" "In2.Cu") (net "A µ")',
    '  (remove_unused_layers yes) (padstack (mode custom) (layer "In1.Cu" (size 0.6))))',
    '(gr_circle (center 9 9) (end 10 9) (layer "Edge.Cuts"))',
    f'(gr_curve {SQUARE} (stroke (width 0.2) (type solid)) (layer "In2.Cu"))',
    '(gr_poly (pts (xy 0 9) (arc (start 1 9) (mid 2 10) (end 1 11))) (fill yes) (layer "F.Cu"))',
    f'(zone (net "B") (layers "In1.Cu" "B.Cu") (filled_polygon (layer "B.Cu") {SQUARE}))',
    footprint(
        '(fp_rect (start -2 -2) (end 2 2) (radius 0.5) (layer "F.CrtYd"))',
        '(pad "1" smd roundrect (at 1 0 30) (size 1 2) (layers "F.Cu") (roundrect_rratio 0.2)',
        '  (chamfer_ratio 0.3) (chamfer top_left) (net "A"))',
        '(pad "2" thru_hole oval (at -1 0) (size 1 2) (drill oval 0.4 1 (offset 0 0.1))',
        '  (layers "*.Cu") (padstack (mode front_inner_back)',
        '  (layer "Inner" (shape trapezoid) (size 1 1) (rect_delta 0 0.2))))',
        '(pad "3" smd custom (at 0 3) (size 1 1) (layers "F.Cu") (options (anchor rect))',
        f"  (primitives (gr_poly {SQUARE} (width 0.1) (fill yes))))",
        at="-9 -5 30",
    ),
    version=20260206,
)
KICAD_4 = board_text(
    "(net 3 /D[0]) (net_class Default x (via_drill 0.3) (add_net /D[0]))",
    segment(layer="Top", net="3"),
    "(via (at 3 4) (size 0.8) (layers Top Bottom) (net 3))",
    "(gr_arc (start 9 0) (end 10 0) (angle -120) (layer Top) (width 0.2))",
    f"(zone (net 2) (net_name B) (layer Bottom) (min_thickness 0.2) (filled_polygon {SQUARE}))",
    "(module x (layer Bottom) (at 8 8 90) (fp_text reference R1 (at 0 0) (layer B.SilkS))",
    "  (fp_line (start 0 0) (end 1 1) (layer Bottom) (width 0.2))",
    "  (pad 1 thru_hole circle (at 1 0 90) (size 1 1) (drill 0.5) (layers *.Cu) (net 1 A))",
    "  (pad 2 np_thru_hole circle (at 3 0) (size 1 1) (drill 1) (layers *.Cu)))",
    version=4,
    layers="(0 Top signal) (31 Bottom signal)",
    edge=edge_lines("-9 -9", "15 -9", "15 15", "-9 15", "-9 -9"),
)
