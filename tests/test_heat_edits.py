"""Edits of a board's heat problem: the bound, what is redone, and what is refused."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
from heat_boards import TRACK, Drawing, with_copper
from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.boards.heat_system import whole_system
from lmor_fenicsx.pcb import Stackup, read_board

DEMO = Path(__file__).resolve().parents[1] / "meshes" / "demo_board.kicad_pcb"
HEATED = Conditions({"U1": 0.2})
COARSE = {"pitch": 0.5, "subdomains": (5, 3)}


@pytest.fixture(scope="module")
def board():
    return read_board(DEMO)


def rises(result):
    return {reference: part.rise for reference, part in result.parts.items()}


def true_error(problem, result):
    system = whole_system(problem._solver.source)
    free, exact = len(system.load) - len(system.lift), np.zeros(len(system.load))
    exact[free:] = system.lift
    load = (system.load - system.matrix @ exact)[:free]
    exact[:free] = scipy.sparse.linalg.spsolve(system.matrix[:free, :free].tocsc(), load)
    error = system.joined(result.field.rises) - exact
    return np.sqrt(error @ system.matrix @ error / (exact @ system.matrix @ exact))


def random_drawing(rng):
    layers = [("F.Cu", "B.Cu"), ("F.Cu", "In1.Cu", "In2.Cu", "B.Cu")][rng.integers(2)]

    def box(most):
        corner = rng.uniform(-0.5, 5.5, 2)
        return *corner, *corner + rng.permutation([rng.uniform(0.05, 0.6), rng.uniform(0.1, most)])

    return Drawing(
        (6, 6),
        {"A": ("F.Cu", (0.2, 0.2, 1, 1)), "B": ("B.Cu", (5, 5, 5.8, 5.8))},
        tuple((layer, box(5)) for layer in layers for _ in range(12)),
        tuple((*rng.uniform(0, 6, 2), rng.uniform(0.15, 0.8)) for _ in range(4)),
        tuple((x, y, x + 0.1, y + 2) for x, y in rng.uniform(1.5, 2.5, (2, 2))),
        layers,
    )


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.integers(1, 6))
def test_random_boards_and_edits_are_certified_on_any_tiles(seed, across, down):
    rng = np.random.default_rng(seed)
    drawing, angle = random_drawing(rng), rng.uniform(0, 90)
    more = [{}, {"held": {"B": 40}}, {"sinks": {"B": 30}}][rng.integers(3)]
    more["junctions"] = {name: rng.uniform(0, 20) for name in "AB" if rng.random() < 0.5}
    conditions = Conditions({"A": 0.1}, top=rng.uniform(0, 50), bottom=rng.uniform(1, 50), **more)
    problem = BoardHeat(drawing.board(angle), conditions, pitch=0.6, subdomains=(across, down))
    edited = replace(drawing, copper=drawing.copper[2:], vias=drawing.vias[1:]).board(angle)
    for revision in (problem.board, edited):
        problem.board = revision
        result = problem.temperatures()
        assert result.certified and true_error(problem, result) <= result.error + 1e-9 <= 1.01e-3
        assert abs(result.balance.remainder) < 1e-6
    whole = BoardHeat(edited, conditions, pitch=0.6, subdomains=(1, 1)).temperatures()
    assert whole.unknowns == result.unknowns
    assert rises(problem.temperatures(1e-6)) == pytest.approx(rises(whole), rel=1e-5)


def test_an_edit_redoes_its_tile_alone_and_a_restart_nothing(board, tmp_path):
    problem = BoardHeat(board, HEATED, **COARSE, store=tmp_path)
    first = problem.temperatures()
    picture = first.field.maps(80).layers["B.Cu"]
    jittered = with_copper(
        board, "F.Cu", "SIG", lambda s: s | shapely.box(108, 104, 108.1, 104.755)
    )
    edited = with_copper(jittered, "B.Cu", "GND", lambda s: s - shapely.box(109, 109, 111, 111))
    problem.board = edited
    second = problem.temperatures()
    assert second.work.where["meshes"] == second.work.where["factorizations"] == (8,)
    assert second.parts["U1"].rise > first.parts["U1"].rise
    assert np.array_equal(first.field.maps(80).layers["B.Cu"], picture, equal_nan=True)
    again = BoardHeat(edited, HEATED, **COARSE, store=tmp_path).temperatures()
    assert again.work.meshes == again.work.factorizations == 0
    assert rises(again) == pytest.approx(rises(second))


def test_a_track_that_gains_five_microns_is_no_jitter():
    problem = BoardHeat(TRACK.board(), Conditions({"A": 0.01}, held={"L": 25, "R": 25}))
    before = problem.temperatures().parts["A"].rise
    problem.board = replace(TRACK, copper=(("F.Cu", (0, 1.94, 8, 2.065)),)).board()
    assert 0.96 < problem.temperatures().parts["A"].rise / before < 0.99


def test_other_conditions_redo_only_what_depends_on_them(board):
    conditions = Conditions({"U1": 0.2}, held={"J1.2": 30})
    problem = BoardHeat(board, conditions, **COARSE)
    problem.temperatures()
    for change, fewest, most in [
        ({"power": {"U1": 0.5, "j2": 0.1}}, 0, 0),
        ({"ambient": 60, "held": {"J1.2": 10}}, 0, 0),
        ({"sinks": {"U1": 40}}, 1, 4),
        ({"junctions": {"U1": 12}}, 1, 4),
        ({"power": {"U1": 0.1}}, 0, 0),
        ({"edges": 50}, 12, 12),
        ({"top": 25}, 15, 15),
    ]:
        problem.conditions = conditions = replace(conditions, **change)
        result = problem.temperatures()
        assert result.work.meshes == 0 and fewest <= result.work.factorizations <= most
        fresh = BoardHeat(board, conditions, **COARSE).temperatures()
        assert rises(result) == pytest.approx(rises(fresh), rel=2e-3)


@pytest.mark.parametrize("edit", ["notch", "growth", "stack-up"])
def test_another_outline_or_stack_up_is_solved_as_a_fresh_board_is(board, edit):
    changes = {
        "notch": {"outline": board.outline - shapely.box(115.2, 107.3, 121, 113)},
        "growth": {"outline": shapely.box(97, 100, 120, 112)},
        "stack-up": {"stackup": Stackup.uniform(board.copper_layers, 0.5)},
    }
    problem, edited = BoardHeat(board, HEATED, **COARSE), replace(board, **changes[edit])
    before = problem.temperatures()
    problem.board = edited
    after = rises(problem.temperatures())
    assert after == pytest.approx(
        rises(BoardHeat(edited, HEATED, **COARSE).temperatures()), rel=1e-3
    )
    assert after != pytest.approx(rises(before), rel=1e-2)


def test_a_refused_edit_loses_nothing(board):
    problem = BoardHeat(board, HEATED, **COARSE)
    problem.temperatures()
    with pytest.raises(lmor.LmorError, match="No voxel lies under U1"):
        problem.board = replace(board, outline=shapely.box(100, 100, 120, 105))
    with pytest.raises(lmor.LmorError, match="no footprint 'U7'"):
        problem.conditions = Conditions({"U7": 1})
    assert problem.board is board and problem.conditions is HEATED
    assert problem.temperatures().work.assemblies == 0


def test_a_crop_warns_if_it_cuts_a_heat_path_and_says_how_much(board):
    whole = BoardHeat(board, HEATED, pitch=0.5).temperatures()
    with pytest.warns(lmor.LmorWarning, match="cuts a heat path") as caught:
        cropped = BoardHeat(board, HEATED, pitch=0.5, region=(104, 105, 114, 120)).temperatures()
    said = float(str(caught[0].message).split("still ")[1].split()[0])
    assert 10 < cropped.parts["U1"].rise - whole.parts["U1"].rise < said
    cold = Conditions({"A": 0.1}, top=3000, bottom=3000)
    strip = Drawing((20, 3), {"A": ("F.Cu", (1, 1, 2, 2))}).board()
    one, other = (BoardHeat(strip, cold, region=r).temperatures() for r in [None, (-1, -1, 8, 4)])
    assert rises(one) == pytest.approx(rises(other), rel=1e-3)


def test_a_crop_through_a_parts_pads_warns():
    strip = Drawing((20, 3), {"A": ("F.Cu", (1, 1, 19, 2))}).board()
    with pytest.warns(lmor.LmorWarning, match="cuts off some of the pads of A"):
        BoardHeat(strip, Conditions({"A": 0.1}), region=(0, 0, 8, 3))


def test_a_piece_of_board_that_nothing_cools_is_named():
    halves = replace(TRACK, slots=((5, -1, 6, 5),)).board()
    with pytest.raises(lmor.LmorError, match="Nothing cools the piece of the board around 7,2"):
        BoardHeat(halves, Conditions({"A": 1}, top=0, bottom=0, edges=0, held={"L": 20}))


def test_the_hottest_point_is_no_cooler_than_a_pad_within_a_cell():
    board = Drawing((4, 4), {"A": ("F.Cu", (2.25, 2.25, 2.55, 2.55))}, (("F.Cu", (0, 0, 4, 4)),))
    result = BoardHeat(board.board(), Conditions({"A": 1}, top=1e4), pitch=0.8).temperatures()
    assert result.hottest.temperature >= result.parts["A"].highest >= result.parts["A"].mean


def test_results_beyond_half_the_memory_wait_on_disk(board, monkeypatch):
    whole = BoardHeat(board, HEATED)
    monkeypatch.setattr("lmor_fenicsx.boards.heat.memory_of_a_rank", lambda _: 6e8)
    capped = BoardHeat(board, HEATED)
    assert not whole.budget.on_disk and "temporary files" in str(capped.budget)
    result = capped.temperatures()
    assert rises(result) == pytest.approx(rises(whole.temperatures()))
    assert capped.budget.unknowns == pytest.approx(result.unknowns, rel=0.15)


def test_the_maps_and_the_hottest_point_lie_where_the_heat_is():
    board = Drawing((8, 5), {"A": ("B.Cu", (5, 1, 6, 2))}, slots=((1, 3, 3, 4),)).board(0, (10, 20))
    result = BoardHeat(board, Conditions({"A": 0.02})).temperatures()
    spot, part, maps = result.hottest, result.parts["A"], result.field.maps(160)
    assert (spot.layer, spot.part) == ("B.Cu", "A") and spot.temperature == part.highest > part.mean
    assert spot.position == pytest.approx((15.5, 21.5), abs=0.3)
    top, bottom = maps.layers.values()
    assert maps.bounds == pytest.approx((10, 20, 18, 25)) and bottom.shape == (100, 160)
    assert bottom[20:40, 100:120].mean() == pytest.approx(part.mean, rel=1e-4)
    assert np.isnan(top[60:80, 20:60]).all() and np.isnan(top).sum() == 800
    assert 25 < np.nanmin(top) < np.nanmax(top) < part.mean


@pytest.mark.parametrize(
    ("conditions", "settings", "message"),
    [
        ({"power": {"U1": float("nan")}}, {}, "watts by footprint"),
        ({"power": {}}, {}, "Nothing heats"),
        ({"power": {"U1": 1, "u1": 2}}, {}, "names U1 twice"),
        ({"top": 0, "bottom": 0, "edges": 0}, {}, "Nothing cools"),
        ({"top": -1}, {}, "cooling of the top"),
        ({"sinks": {"U1": 0}}, {}, "positive resistances"),
        ({"ambient": -300}, {}, "absolute zero"),
        ({"held": {"J1.9": 20}}, {}, "no pad '9'"),
        ({"held": {"J1": 20, "J1.1": 30}}, {}, "hold the same pad"),
        ({"held": {"100.1,100.1": 20}}, {}, "no hole at 100.1,100.1; the nearest is at"),
        ({"held": {"J2": 20}}, {"region": (100, 100, 115, 112)}, "J2 is to be held"),
        ({}, {"pitch": 1e-4}, "does not fit into"),
        ({}, {"pitch": 200}, "at most 10"),
        ({}, {"subdomains": (500, 1)}, "more subdomains"),
        ({}, {"nets": ["GDN"]}, "no net 'GDN'"),
        ({}, {"options": lmor.Options(estimator="computed")}, "takes a HeatProblem"),
    ],
)
def test_mistakes_are_named(board, conditions, settings, message):
    with pytest.raises(lmor.LmorError, match=message):
        BoardHeat(board, replace(HEATED, **conditions), **{"pitch": 1} | settings).temperatures()


def test_the_ranks_share_a_board(mpirun):
    mpirun(3, "board_heat.py", DEMO)
