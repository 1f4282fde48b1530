"""A round shape that slides over a cut keeps its polygon's area, and so outputs do not jump."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
from lmor_fenicsx.meshing.local.division import divide_as_part, divide_evenly
from parallel.local_models import heat, plate


def conic(axes, turn, sense):
    def path(t):
        z = np.exp(1j * turn) * (axes[0] * np.cos(t) + 1j * sense * axes[1] * np.sin(t))
        return np.column_stack([z.real, z.imag, 0 * t])

    return path


def area(points):
    return abs(np.cross(points, np.roll(points, -1, axis=0))[:, 2].sum()) / 2


@settings(max_examples=60)
@given(radius=st.floats(0.5, 8), start=st.floats(-7, 7), share=st.floats(0.3, 0.7))
def test_two_pieces_of_a_circle_enclose_the_area_of_the_whole_polygon(radius, start, share):
    path, cuts = conic((radius, radius), 0, 1), start + 2 * np.pi * np.array([0, share, 1])
    whole = path(divide_evenly(path, 0, 2 * np.pi, 1, False))[:-1]
    pieces = [divide_as_part(path, *cuts[k : k + 2], 1, True) for k in (0, 1)]
    missed_by_a_segment = (np.pi * radius**2 - area(whole)) / len(whole)
    assert all((np.diff(each) > 0).all() for each in pieces)
    assert abs(area(path(np.concatenate(pieces))) - area(whole)) < 0.2 * missed_by_a_segment


@settings(max_examples=60)
@given(
    start=st.floats(0, 7),
    length=st.floats(0.01, 6),
    turn=st.floats(0, 7),
    minor=st.sampled_from([2, 3]),
)
def test_the_nodes_follow_from_the_shape_alone(start, length, turn, minor):
    """The kernel may run along a curve either way, and start a circle anywhere."""
    is_circle = minor == 3
    turn = turn if is_circle else np.pi
    one, other = conic((3, minor), 0, 1), conic((3, minor), turn, -1)
    forward = one(divide_as_part(one, start, start + length, 1, is_circle))
    backward = other(divide_as_part(other, turn - start - length, turn - start, 1, is_circle))
    assert np.allclose(forward, backward[::-1], atol=1e-6)


def test_an_outputs_slope_is_that_on_one_mesh():
    """Even pieces would gain a segment in the last of these steps."""
    steps, slopes = [(0.1880, 0.1890), (0.2250, 0.2260), (0.3000, 0.3010)], []
    geometry = partial(plate, insert=(0.8, 0.8, 0.1))
    for subdomains in [(1, 1), ([0.25], 1)]:
        problem = lmor.GeometryProblem(geometry(), heat(2), subdomains=subdomains, mesh_size=0.03)
        outputs = []
        for x in np.ravel(steps):
            problem.geometry = geometry([(x, 0.4, 0.08)])
            outputs.append(problem.solve(tol=1e-5).outputs["boundary"])
        slopes.append(np.diff(outputs)[::2])
    assert slopes[1] == pytest.approx(slopes[0], rel=0.1)
