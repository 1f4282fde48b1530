"""The temperatures of boards, against resolved DOLFINx models and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st

from heat_boards import (
    CASES,
    COPPER,
    FOIL,
    LAMINATE,
    SLOTS,
    SPOKES,
    VIAS,
    Drawing,
    reference,
    resistance,
    rises,
)
from lmor_fenicsx import LmorWarning
from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.pcb import Hole, read_board


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(st.floats(0, 90), st.floats(-0.2, 0.2), st.floats(-0.2, 0.2))
@example(45, 0, 0)
@example(0, 0.1, 0.1)
def test_copper_conducts_as_it_is_drawn_wherever_it_falls(case, angle, x, y):
    found = resistance(case, CASES[case][0].board(angle, (x, y)))
    assert found == pytest.approx(reference(case), rel=CASES[case][-1])


def test_an_unplated_slot_is_a_milled_one():
    slots = [shapely.box(*corners) for corners in SLOTS.slots]
    holes = [Hole(s.centroid.coords[0], 0.12, s, SLOTS.layers, plated=False) for s in slots]
    drilled = replace(replace(SLOTS, slots=()).board(), pad_holes=tuple(holes))
    assert resistance("slots", drilled) == pytest.approx(reference("slots"), rel=0.03)


def test_a_blind_via_joins_its_own_layers_alone():
    layers = "F.Cu", "In1.Cu", "B.Cu"
    plates = VIAS.parts | {"I": ("In1.Cu", VIAS.parts["A"][1])}
    board = replace(VIAS, layers=layers, parts=plates, thickness=3.165).board()
    board = replace(board, vias=tuple(replace(via, layers=layers[:2]) for via in board.vias))
    found = rises(board, Conditions({"A": 1, "B": -1}, top=0.01, bottom=0.01, edges=0))
    assert found["A"] - found["I"] == pytest.approx(reference("vias"), rel=0.03)
    assert found["I"] - found["B"] == pytest.approx(1.53 / LAMINATE / 3.6**2, rel=0.03)


PLATE = Drawing((4, 3), {"A": ("F.Cu", (0, 0, 4, 3))})


@pytest.mark.parametrize(("top", "bottom"), [(0, 500), (20, 0), (30, 2000)])
def test_each_face_has_its_own_cooling(top, bottom):
    conditions = Conditions({"A": 0.1}, ambient=40, top=top, bottom=bottom, edges=0)
    result = BoardHeat(PLATE.board(), conditions, pitch=0.5).temperatures()
    up, down = 12e-6 * top, 12e-6 * bottom / (1 + 1e-6 * bottom * (1.6 - FOIL) / LAMINATE)
    assert result.parts["A"].mean == pytest.approx(40 + 0.1 / (up + down), rel=5e-3)
    flows = result.balance.top, result.balance.bottom, result.balance.edges
    assert flows == pytest.approx([0.1 * up / (up + down), 0.1 * down / (up + down), 0], abs=5e-4)


@pytest.mark.parametrize("angle", [0, 30])
def test_the_edges_cool_by_their_area(angle):
    board = replace(PLATE, slots=((1, 1, 2, 2),)).board(angle)
    found = rises(board, Conditions({"A": 0.01}, top=0, bottom=0, edges=20), laminate=1e3)
    assert found["A"] == pytest.approx(0.01 / (20e-6 * 18 * 1.6), rel=0.03)


@pytest.mark.parametrize("inner", [0, 15])
def test_a_heat_sink_and_a_junction_form_their_network(inner):
    conditions = Conditions(
        {"a": 2.0}, top=5000, bottom=0, edges=0, sinks={"A": 25}, junctions={"a": inner}
    )
    result = BoardHeat(PLATE.board(), conditions, pitch=0.5).temperatures()
    board = 1 / (12e-6 * 5000)
    junction = 2.0 / (1 / 25 + 1 / (inner + board))
    assert result.parts["A"].junction == pytest.approx(25 + junction, rel=1e-4)
    assert result.parts["A"].rise == pytest.approx(junction * board / (inner + board), rel=1e-4)
    assert result.balance.sinks == pytest.approx(junction / 25, rel=1e-4)
    assert result.balance.remainder == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("shift", [0, 0.07, 0.14])
def test_held_pads_drive_a_bars_heat(shift):
    ends = {"L": ("F.Cu", (0, 0, 1, 2)), "R": ("F.Cu", (7, 0, 8, 2))}
    board = Drawing((8, 2), ends, (("F.Cu", (0, 0, 8, 2)),)).board(shift=(shift, 0))
    conditions = Conditions(
        top=0, bottom=0, edges=0, held={"l.1": 20}, sinks={"R": 1e-3}, ambient=80
    )
    result = BoardHeat(board, conditions, laminate=1e-3).temperatures()
    assert result.parts["L"].mean == pytest.approx(20, abs=0.05)
    assert result.balance.held == pytest.approx(60 * COPPER * FOIL * 2 / 6, rel=0.04)
    assert result.balance.remainder == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("plated", [True, False])
def test_a_held_hole_cools_a_disc(plated):
    """A disc of radius 4 that is heated evenly, around a hole of radius 1."""
    disc, bore = shapely.Point(0, 0).buffer(4, 64), shapely.Point(0, 0).buffer(1, 64)
    board = Drawing((8, 8), {"A": ("F.Cu", (-4, -4, 4, 4))}, thickness=0.2).board()
    ring = shapely.MultiPolygon([disc - bore])
    part = board.footprints["A"]
    board = replace(
        board,
        outline=disc,
        net_copper={"F.Cu": {"N": ring} if plated else {}, "B.Cu": {}},
        pad_holes=(Hole((0, 0), 2, bore, board.copper_layers, "N", plated),),
        footprints={
            "A": replace(part, extent=disc, pads=(replace(part.pads[0], shape=ring),) * plated)
        },
    )
    conditions = Conditions({"A": 0.01}, top=0, bottom=0, edges=0, held={"0.2,0.3": 25})
    if plated:
        found, sheet = rises(board, conditions), COPPER * FOIL + 0.2 * LAMINATE
    else:
        with pytest.warns(LmorWarning, match="A has no pads, so its heat enters the bare laminate"):
            found, sheet = rises(board, conditions), 0.2 * LAMINATE
    mean = (256 * np.log(4) / 15 - 8 - 15 / 4) / (2 * np.pi * 15)
    assert found["A"] == pytest.approx(0.01 * mean / sheet, rel=0.06)


def test_power_enters_through_the_pads_alone():
    parts = {"A": ("F.Cu", (1, 1, 2, 3)), "B": ("F.Cu", (5, 1, 7, 3))}
    board = Drawing((8, 4), parts).board()
    a, b = board.footprints.values()
    both = replace(a, reference="R1", pads=a.pads + b.pads, extent=shapely.box(0.5, 0.5, 7.5, 3.5))
    apart = rises(board, Conditions({"A": 0.01, "B": 0.02}))
    together = rises(replace(board, footprints={"R1": both}), Conditions({"R1": 0.03}))
    assert together["R1"] == pytest.approx((apart["A"] + 2 * apart["B"]) / 3)


@pytest.mark.parametrize("subdomains", [(1, 1), (2, 1), (4, 3)])
def test_a_junction_sends_its_heat_to_the_pads_that_take_it(subdomains):
    """One pad is held, and the other, of a third of the area, is connected to nothing."""
    board = Drawing((8, 4), {"A": ("F.Cu", (1, 1, 2, 3)), "B": ("F.Cu", (5, 1, 7, 3))}).board()
    a, b = board.footprints.values()
    board = replace(
        board, footprints={"A": replace(a, pads=(*a.pads, replace(b.pads[0], name="2")))}
    )
    conditions = Conditions({"A": 1}, junctions={"A": 4}, sinks={"A": 30}, held={"A.2": 25})
    result = BoardHeat(board, conditions, laminate=1e-3, subdomains=subdomains).temperatures()
    part = result.parts["A"]
    assert part.junction - 25 == pytest.approx(1 / (1 / 30 + 1 / 6), rel=5e-3)
    assert part.junction - 0.01 < part.highest <= result.hottest.temperature < part.junction


def test_a_held_part_has_its_temperature_and_fails_no_check():
    parts = {"A": ("F.Cu", (1, 1, 3, 3)), "H": ("F.Cu", (6, 1.7, 6.5, 2.2))}
    board = Drawing((8, 4), parts, (("F.Cu", (0, 0, 8, 4)),)).board()
    problem = BoardHeat(board, Conditions({"A": 1}, held={"H": 25}))
    assert problem.temperatures().parts["H"].highest == 25 and problem.check().passed
    problem.conditions = Conditions(top=1000, held={"H": 100})
    assert problem.temperatures().hottest.temperature == pytest.approx(100, abs=0.5)


def test_the_check_compares_with_half_the_pitch():
    board, conditions = SPOKES.board(), Conditions({"A": 1}, top=1000, bottom=1000, edges=0)
    coarse, fine = (BoardHeat(board, conditions, pitch=pitch).check() for pitch in (0.8, 0.2))
    assert not coarse.passed and coarse.changes["A"] > 0.03
    assert fine.passed and fine.pitch == 0.1
    assert fine.rises["A"] == pytest.approx(reference("spokes"), rel=0.02)


@pytest.mark.long
def test_the_default_pitch_passes_the_check_on_a_real_board(shared_data):
    board = read_board(shared_data / "boards" / "olimex_Lime2-SATA.kicad_pcb")
    parts = [name for name, each in board.footprints.items() if len(each.pads) > 1]
    check = BoardHeat(board, Conditions(dict.fromkeys(parts, 0.1))).check()
    assert check.passed and len(check.changes) >= len(parts)
