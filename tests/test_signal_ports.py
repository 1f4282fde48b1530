"""Ports and lumped parts of the signal model. At 20 MHz these boards are plain circuits."""

from dataclasses import replace

import numpy as np
import pytest
import shapely

import lmor_fenicsx as lmor
from kicad_files import DEMO_BOARD
from lmor_fenicsx import LmorError, LmorWarning
from lmor_fenicsx.boards import BoardSignals, Port, SignalProblem
from lmor_fenicsx.pcb import read_board
from signal_boards import board_of, pad, stackup_of, track, via

LOW = 2e7
OUTLINE = shapely.box(0, 0, 12, 6)
PLANE = ("B.Cu", "GND", OUTLINE)
LINE = ("F.Cu", "A", track(0.8, (2, 3), (10, 3)))
ENDS = {"J1": [pad("1", "A", 2, 3, 0.8)], "J2": [pad("1", "A", 10, 3, 0.8)]}
THROUGH = np.array([[0, 1], [1, 0]])


def board(*copper, parts=ENDS, vias=(), heights=(0.5,)):
    return board_of(stackup_of(heights), OUTLINE, copper, parts, vias)


def at_rest(board, ports=("J1.1", "J2.1"), **settings):
    problem = BoardSignals(board, ports, (LOW, LOW), **settings)
    return problem, problem.s_parameters([LOW]).s[0]


def about(s):
    return pytest.approx(np.array(s), abs=0.02)


def test_each_port_has_its_resistance():
    problem, s = at_rest(board(PLANE, LINE), resistance=[25, 100])
    assert s == about([[0.6, 0.8], [0.8, -0.6]])
    assert str(problem.ports[1]) == "J2.1: 100 ohm from A on F.Cu to GND on B.Cu"


@pytest.mark.parametrize("subdomains", [(2, 2), (5, 1)])
def test_a_port_on_the_border_of_subdomains(subdomains):
    ports = "J1.1", "F.Cu@6,3"
    whole = at_rest(board(PLANE, LINE), ports, subdomains=(1, 1))[1]
    problem, s = at_rest(board(PLANE, LINE), ports, subdomains=subdomains)
    assert s == pytest.approx(whole, abs=1e-6) and s == about(THROUGH)
    assert problem.budget.subdomains == np.prod(subdomains)


def test_a_port_between_two_others_taps_the_track():
    problem, s = at_rest(board(PLANE, LINE), ["f.cu@3,3.1", "F.Cu@6,3", "J2.1"])
    assert s == about(2 / 3 - np.eye(3))
    assert "left of it is left out" in str(problem.ports[0]) and "taps" in str(problem.ports[1])
    assert problem.ports[0].position == pytest.approx((3, 3))


def test_a_port_on_a_track_leaves_no_stub():
    """The 8 mm behind the first port would short the line at a quarter wavelength."""
    long = board(PLANE, ("F.Cu", "A", track(0.95, (0.5, 3), (11.5, 3))), parts={})
    problem = BoardSignals(long, ["F.Cu@8.3,3", "F.Cu@11.5,3"], (5e9, 5e9))
    assert abs(problem.s_parameters([5e9]).s[0, 1, 0]) > 0.97


def test_coplanar_ground():
    pours = shapely.box(0, 0, 12, 2.3) | shapely.box(0, 3.7, 12, 6)
    problem, s = at_rest(board(("F.Cu", "GND", pours), LINE))
    assert s == about(THROUGH)
    assert problem.ports[0].reference_layers == ("F.Cu",)
    assert problem.ports[0].gap == pytest.approx(0.3)


def test_a_pin_and_the_via_that_carries_the_return_current():
    """The line changes its plane, and the only via between the planes is beyond the margin."""
    layers = "F.Cu", "In1.Cu", "In2.Cu", "B.Cu"
    pins = [pad("1", "A", x, 1.5, 0.9, hole=via("A", x, 1.5, layers, 0.5)) for x in (2, 4)]
    planes = OUTLINE - track(1.4, (2, 1.5), (2, 1.5001)) - track(1.4, (4, 1.5), (4, 1.5001))
    copper = [("In1.Cu", "GND", planes), ("In2.Cu", "GND", planes)]
    copper.append(("F.Cu", "A", track(0.6, (2, 1.5), (4, 1.5))))
    settings = {"parts": {"J1": pins[:1], "J2": pins[1:]}, "heights": (0.3, 0.6, 0.3)}
    ports = ["J1.1", Port("J2.1", layer="in2.cu")]
    problem, s = at_rest(board(*copper, vias=[via("GND", 11, 5, layers)], **settings), ports)
    assert s == about(THROUGH)
    assert [port.reference_layers for port in problem.ports] == [("In1.Cu",), ("In2.Cu",)]
    with pytest.warns(LmorWarning, match="no copper that joins the references of J1.1 and J2.1"):
        BoardSignals(board(*copper, **settings), ports, (LOW, LOW))


def test_a_slot_under_the_line_is_not_closed():
    """It lies in series with the line, as two shorted slot lines. A split parts the references."""
    wide = shapely.box(0, -5, 12, 11)

    def problem(length):
        plane = ("B.Cu", "GND", wide - shapely.box(5.9, 3 - length / 2, 6.2, 3 + length / 2))
        slotted = board_of(stackup_of([0.5]), wide, [plane, LINE], ENDS)
        return BoardSignals(slotted, ["J1.1", "J2.1"], (6e9, 9e9))

    short, resonant = (problem(n).s_parameters(np.linspace(6e9, 9e9, 7)).s for n in (1, 12))
    assert abs(short[:, 1, 0]).min() > 0.95 and abs(resonant[:, 1, 0]).min() < 0.4
    with pytest.warns(LmorWarning, match="no copper that joins the references"):
        problem(20)


def test_a_termination_reaches_the_ground_through_a_thin_track_and_another_part():
    parts = {"J1": ENDS["J1"], "R1": [pad("1", "A", 3, 3, 0.8), pad("2", "AGND", 4.4, 3)]}
    parts["R2"] = [pad("1", "AGND", 7, 3), pad("2", "GND", 8, 3)]
    copper = [
        ("F.Cu", "A", track(0.8, (2, 3), (3, 3))),
        ("F.Cu", "AGND", track(0.2, (4.4, 3), (7, 3))),
    ]
    copper.append(("F.Cu", "GND", track(0.2, (8, 3), (11, 5)) | shapely.Point(11, 5).buffer(0.3)))
    terminated = board(PLANE, *copper, parts=parts, vias=[via("GND", 11, 5)], heights=(0.2,))
    assert at_rest(terminated, ["J1.1"], resistors={"R1": 50, "R2": 0})[1] == about([[0]])


def test_a_signal_may_be_named_like_a_ground():
    pin = pad("1", "/GND_SENSE", 2, 3, 1, hole=via("/GND_SENSE", 2, 3))
    plane = ("B.Cu", "GND", OUTLINE - shapely.Point(2, 3).buffer(0.8))
    sensed = board(plane, ("F.Cu", "/GND_SENSE", LINE[2]), parts={"J1": [pin]})
    assert at_rest(sensed, ["J1.1", "F.Cu@9,3"])[1] == about(THROUGH)


def test_ports_on_the_border_of_the_region():
    s = at_rest(board(PLANE, LINE), ["F.Cu@3,3", "F.Cu@9,3"], region=(3, 0, 9, 6))[1]
    assert s == about(THROUGH)


@pytest.mark.parametrize("kind", [BoardSignals, SignalProblem])
def test_numpys_numbers_and_arrays_are_taken(kind):
    numbers = {"pitch": np.float64(0.5), "thickest": np.float32(0.3), "air": np.int64(1)}
    arrays = {"region": np.array([0, 0, 12, 6]), "resistance": np.array([50, 50])}
    band = np.float64(LOW), np.int64(2 * LOW)
    problem = kind(board(PLANE, LINE), np.array(["J1.1", "J2.1"]), band, **numbers, **arrays)
    assert problem.s_parameters(np.array([LOW])).s[0] == about(THROUGH)


def test_doubtful_references_warn_unless_they_are_chosen():
    under = ("B.Cu", "B", track(1, (2, 1), (2, 5)))
    crossed = board(("B.Cu", "GND", shapely.box(3, 0, 12, 6)), under, LINE)
    with pytest.warns(LmorWarning, match="J1.1 ends on the net GND, but it also faces the net B"):
        assert at_rest(crossed)[1] == about(THROUGH)
    at_rest(crossed, [Port("J1.1", "gnd"), "J2.1"])
    with pytest.warns(LmorWarning, match="end on different nets, B and GND"):
        assert at_rest(crossed, [Port("J1.1", "B"), "J2.1"])[1] == about(np.eye(2))
    far = board(("B.Cu", "GND", shapely.box(9, 0, 12, 6)), under, LINE)
    with pytest.warns(LmorWarning, match="J1.1 ends on the net B, which is no ground"):
        BoardSignals(far, ["J1.1"], (LOW, LOW))


def with_a_part(other):
    """R1 is in series if its other net is B, and otherwise goes to a via in the ground."""
    parts = {"J1": ENDS["J1"], "R1": [pad("1", "A", 5, 3, 0.8), pad("2", other, 6.4, 3, 0.8)]}
    parts["J2"] = [pad("1", other, 10, 3, 0.8)]
    lines = [
        ("F.Cu", "A", track(0.8, (2, 3), (5, 3))),
        ("F.Cu", other, track(0.8, (6.4, 3), (10, 3))),
    ]
    return board(PLANE, *lines, parts=parts, vias=[via("GND", 7.5, 3)] * (other == "GND"))


def test_parts_in_series():
    problem, s = at_rest(with_a_part("B"))
    assert s == about(np.eye(2)) and problem.open_parts == ("R1",)
    omega = 2 * np.pi * LOW
    for kind, value, z in [
        ("resistors", 0, 0),
        ("resistors", 75, 75),
        ("capacitors", 1e-10, 1 / (1e-10j * omega)),
        ("capacitors", 1e-4, 0),
        ("inductors", 1e-6, 1e-6j * omega),
    ]:
        problem.set_parts(**{kind: {"r1": value}})
        assert problem.s_parameters([LOW]).s[0] == about(np.array([[z, 100], [100, z]]) / (z + 100))
    assert problem.open_parts == ()


def test_a_part_takes_in_the_net_behind_it_but_not_the_ground():
    problem, s = at_rest(with_a_part("GND"), ["J1.1"], resistors={"R1": 150})
    assert s == about([[0.5]]) and problem.nets == ("A",)
    assert at_rest(with_a_part("B"), ["J1.1"], resistors={"R1": 0})[0].nets == ("A", "B")


def test_a_net_tie_conducts():
    tied = with_a_part("B")
    copper = {**tied.net_copper["F.Cu"], "": shapely.MultiPolygon([shapely.box(5, 2.8, 6.4, 3.2)])}
    s = at_rest(replace(tied, net_copper={**tied.net_copper, "F.Cu": copper}))[1]
    assert s == about(THROUGH)


@pytest.mark.parametrize(
    ("ports", "settings", "message"),
    [
        ("J1.1", {}, "pass a list of pads"),
        ([3], {}, "is no text"),
        (["F.Cu@3;3"], {}, "names no place|no footprint"),
        (["F.Cu@3,nan"], {}, "names no place"),
        (["In1.Cu@3,3"], {}, "no copper layer 'In1.Cu'"),
        (["F.Cu@6,4"], {}, "nearest is of the net 'A', at 6.0000,3.4000"),
        (["J1.1", "j1.1"], {}, "J1.1 is there twice"),
        ([Port("J1.1", "GND", "F.Cu")], {}, "finds no copper of GND on F.Cu"),
        (["J1.1"], {"region": (5, 0, 12, 6)}, "outside the region"),
        (["J1.1"], {"resistance": [50, 50]}, "one for each of the 1 ports"),
        (["J1.1"], {"resistors": {"J2": 1}}, "J2 has 1 pads"),
        (["J1.1"], {"capacitors": {"J2": -1}}, "0 or more farads"),
        (["J1.1"], {"subdomains": (0, 1)}, "two positive counts"),
        (["J1.1"], {"pitch": 1e-6}, "does not fit into .* Leave pitch to the model"),
        (["J1.1"], {"thickest": 1e-9}, "too many levels"),
        (["J1.1"], {"air": 1e4}, "does not fit into"),
        (["J1.1"], {"band": (1e9, 1e13)}, "does not fit into .* highest frequency"),
        (["J1.1"], {"band": (1, 3)}, "frequencies in hertz"),
        (["J1.1"], {"options": lmor.Options(estimator="computed")}, "default method"),
    ],
)
def test_mistakes_are_named(ports, settings, message):
    with pytest.raises(LmorError, match=message):
        BoardSignals(board(PLANE, LINE), ports, **{"band": (1e9, 2e9)} | settings)


def test_many_frequencies_count_in_the_memory(monkeypatch):
    monkeypatch.setattr("lmor_fenicsx.boards.board_signals.memory_of_a_rank", lambda _: 8e8)
    problem = BoardSignals(board(PLANE, LINE), ["J1.1", "J2.1"], (1e9, 2e9))
    with pytest.raises(LmorError, match="for 100,000 frequencies"):
        problem.s_parameters(np.linspace(1e9, 2e9, 100_000))


def test_a_band_is_resolved_unless_the_pitch_forbids_it():
    coarse, fine = (BoardSignals(board(PLANE, LINE), ["J1.1"], (f, f)).budget for f in (1e9, 4e10))
    assert fine.unknowns > 5 * coarse.unknowns
    with pytest.warns(LmorWarning, match="a wavelength has only 3.7 cells of 1 mm"):
        BoardSignals(board(PLANE, LINE), ["J1.1"], (1e9, 4e10), pitch=1)


def test_a_signal_problem_takes_every_port_and_keeps_its_voxels():
    demo, ports = read_board(DEMO_BOARD), ["J1.1", "F.Cu@106,104"]
    problem = SignalProblem(demo, ports, (LOW, LOW), pitch=0.5, resistance=[25, 100])
    result = problem.s_parameters([LOW])
    assert result.s[0] == about([[0.6, 0.8], [0.8, -0.6]]) and list(result.names) == ports
    assert problem.model.lattice.pitch == (0.5, 0.5) and problem.grid is problem.model.grid
    with pytest.raises(LmorError, match="The staircase has no port such as F.Cu@106,104"):
        problem.solve({"frequency": LOW, "port": 1})
    with pytest.raises(LmorError, match="no footprint 'J1'"):
        problem.board = replace(demo, footprints={})
    assert problem.board is demo
