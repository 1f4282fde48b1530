"""The signal model's mesh: what it keeps of the copper, and what an edit changes."""

import numpy as np
import pytest
import scipy.sparse.linalg
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx import LmorError
from lmor_fenicsx.boards import BoardSignals
from lmor_fenicsx.pcb.fitted.plan import create_plan
from signal_boards import board_of, pad, stackup_of, track, via, voltages, whole_system

OUTLINE = shapely.box(0, 0, 40, 12)
PLANE = ("B.Cu", "GND", OUTLINE)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_the_duals_integrate_uniform_fields_exactly(seed, on_a_lattice):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 9, (40, 2)) / 8 if on_a_lattice else rng.random((40, 2))
    plan = create_plan(np.unique(np.vstack([points, [(0, 0), (0, 1), (1, 0), (1, 1)]]), axis=0))
    steps, (x, y) = (
        np.diff(plan.points[plan.edges], axis=1)[:, 0],
        plan.points[plan.edges].mean(1).T,
    )
    shares = plan.of_edges.shares.sum(axis=1)
    assert steps.T @ (shares[:, None] * steps) == pytest.approx(np.eye(2), abs=5e-3)
    assert plan.of_nodes.shares.sum() == pytest.approx(1) == plan.areas.sum()
    assert plan.curl @ (x * steps[:, 1] - y * steps[:, 0]) == pytest.approx(2 * plan.areas)


def jogged(x, shift):
    """A line in a pour that has vias, with a piece at `x` moved aside."""
    points = [(2, 6), (x - 1, 6), (x - 0.5, 6 + shift), (x + 0.5, 6 + shift), (x + 1, 6), (38, 6)]
    line = track(0.8, *points)
    copper = [PLANE, ("F.Cu", "A", line), ("F.Cu", "GND", OUTLINE - line.buffer(0.5))]
    ends = {"J1": [pad("1", "A", 2, 6, 0.8)], "J2": [pad("1", "A", 38, 6, 0.8)]}
    vias = [via("GND", at, y) for at in range(3, 40, 7) for y in (3.5, 8.5)]
    return board_of(stackup_of([0.5], loss=0.02), OUTLINE, copper, ends, vias)


def create(board, **more):
    return BoardSignals(board, ["J1.1", "J2.1"], (2e8, 4e9), **more)


@settings(max_examples=8, deadline=None)
@given(st.floats(8, 32), st.floats(-0.5, 0.5))
def test_an_edit_moves_no_node_elsewhere(x, shift):
    before, after = (create(jogged(x, each))._source.model.prisms for each in (0, shift))
    changed = {*map(tuple, before.plan.points)} ^ {*map(tuple, after.plan.points)}
    assert all(abs(at - x) < 8 for at, _ in changed)
    assert np.array_equal(before.levels.z, after.levels.z)


def test_an_edit_against_a_direct_solve(tmp_path):
    frequencies, edited = np.linspace(2e8, 4e9, 9), jogged(28, 0.4)
    small = {"subdomains": (6, 1), "region": (0, 4, 40, 8), "store": tmp_path}
    problem = create(jogged(28, 0), **small)
    first = problem.s_parameters(frequencies, tol=1e-3)
    problem.board = edited
    second = problem.s_parameters(frequencies, tol=1e-3)
    assert 0 < second.solutions[0][0].work.assemblies <= 2
    assert abs(second.s - first.s).max() > 3e-3
    assert abs(second.s - second.s.mT).max() < 1e-4 and np.linalg.svd(second.s)[1].max() < 1

    model = problem._source.model
    band, terms, ports = whole_system(model)
    matrix = sum(w * term for w, term in zip(band.weights(frequencies[3]), terms, strict=True))
    factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0)
    exact = factor.solve(band.drive(frequencies[3]) * ports)
    error = exact[:, 0] - voltages(model, second.solutions[3][0])
    assert (
        abs(np.vdot(error, terms[-1] @ error) / np.vdot(exact[:, 0], terms[-1] @ exact[:, 0]))
        < 1e-6
    )
    assert second.s[3] == pytest.approx(ports.T @ exact - np.eye(2), abs=1e-4)

    again = create(edited, **small).s_parameters(frequencies[:1])
    assert again.solutions[0][0].work.assemblies == 0


def crowded(degrees, gap, neck, **settings):
    """Two short lines, of which A has a neck, and B comes close to it at one point."""

    def turned(shape):
        return shapely.affinity.rotate(shape, degrees, (20, 6))

    a = track(0.6, (16, 6), (18.5, 6)) | track(neck, (18.5, 6), (19.5, 6))
    a |= track(0.6, (19.5, 6), (24, 6))
    b = track(0.6, (16, 4), (20, 4), (21.4, 5.4 - gap), (22.8, 4), (24, 4))
    copper = [PLANE, ("F.Cu", "A", turned(a)), ("F.Cu", "B", turned(b))]
    places = turned(shapely.MultiPoint([(16.5, 6), (23.5, 6), (16.5, 4)])).geoms
    ports = [f"F.Cu@{at.x},{at.y}" for at in places]
    return BoardSignals(board_of(stackup_of([0.5]), OUTLINE, copper), ports, (2e7, 2e7), **settings)


@settings(max_examples=6, deadline=None)
@given(st.floats(0, 180), st.floats(0.03, 0.2), st.floats(0.03, 0.2))
def test_no_net_is_shorted_or_broken(degrees, gap, neck):
    s = crowded(degrees, gap, neck).s_parameters([2e7]).s[0]
    assert s == pytest.approx(np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]]), abs=0.02)


@pytest.mark.parametrize(
    ("gap", "neck", "message"),
    [
        (1e-3, 0.2, r"short the net B to another near 21\."),
        (0.2, 1e-3, r"break the net A near 1[89]"),
    ],
)
@pytest.mark.parametrize("region", [None, (16, 3, 25, 6.2)])
def test_what_no_mesh_resolves_is_refused_with_its_place(gap, neck, message, region):
    with pytest.raises(LmorError, match=message):
        crowded(0, gap, neck, region=region)
