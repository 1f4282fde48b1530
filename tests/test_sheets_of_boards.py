"""The images, pieces and elements of a board's heat model, against shapely and closed forms."""

import numpy as np
import pytest
import scipy.ndimage
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx.pcb.sheets import elements
from lmor_fenicsx.pcb.sheets.connectivity import find_unknowns, label_pieces
from lmor_fenicsx.pcb.sheets.pixels import FULL, MARGIN, SOLID, Pieces, cover, edges_of

seeds = st.integers(0, 2**32 - 1)


def random_tracks(seed, size, widths=(2, 5)):
    """Tracks with round ends that cross, and so enclose holes; some leave the square."""
    rng = np.random.default_rng(seed)
    lines = shapely.linestrings(rng.uniform(-0.3 * size, 1.3 * size, (5, 2, 2)))
    return shapely.union_all(shapely.buffer(lines, rng.uniform(*widths, 5) / 2))


def pieces_of(shape, cells, side):
    pixels = range(-MARGIN, cells * side + MARGIN)
    image = cover(edges_of([shape], 1.0), pixels, pixels)
    labels, places = label_pieces(image[MARGIN:-MARGIN, MARGIN:-MARGIN] >= SOLID, side)
    return Pieces(image, labels, side), places


@settings(max_examples=25)
@given(seeds)
def test_a_pixel_has_the_area_that_the_shape_covers(seed):
    shape = random_tracks(seed, 20, (0.1, 5)) | shapely.box(3, -4, 7.25, 6)
    x, y = np.meshgrid(np.arange(-2, 19), np.arange(3, 20), indexing="ij")
    exact = shapely.area(shapely.box(x, y, x + 1, y + 1) & shape)
    image = cover(edges_of([shape], 1.0), range(-2, 19), range(3, 20))
    assert np.abs(image - FULL * exact).max() <= 0.501


@settings(max_examples=25)
@given(seeds)
def test_the_pieces_have_the_shapes_area_centroid_and_edge(seed):
    shape = random_tracks(seed, 64) & shapely.Point(32, 32).buffer(29)
    shape = (shape | shapely.Point(32, 32).buffer(9)).buffer(-0.9).buffer(0.9)
    pieces, cells = pieces_of(shape, 8, 8)
    areas = 64 * elements.integrals(pieces.moments())
    assert areas.sum() == pytest.approx(shape.area, rel=2e-3)
    centroid = 8 * np.einsum("pi,pik->k", areas, cells[:, None] + elements.CORNERS) / areas.sum()
    assert centroid == pytest.approx(shape.centroid.coords[0], abs=0.05)
    assert 8 * elements.integrals(pieces.rim_moments()).sum() == pytest.approx(
        shape.length, rel=0.1
    )


def test_a_whole_cell_has_the_bilinear_elements_matrices():
    moments = pieces_of(shapely.box(-5, -5, 15, 15), 1, 7)[0].moments()
    line = np.array([[2, 1], [1, 2]]) / 6
    assert elements.mass(moments)[0] == pytest.approx(np.kron(line, line))
    (matrix,) = elements.stiffness(moments)
    assert np.linalg.eigvalsh(matrix) == pytest.approx([0, 0.2 * 2 / 3, 1, 1])


@settings(max_examples=25)
@given(seeds, st.floats(-3, 3), st.floats(-3, 3))
def test_a_linear_function_has_its_energy_on_any_piece(seed, a, b):
    moments = pieces_of(random_tracks(seed, 32) | shapely.box(1, 1, 4, 4), 4, 8)[0].moments()
    matrices, values = elements.stiffness(moments), 5 + elements.CORNERS @ [a, b]
    areas = elements.integrals(moments).sum(axis=1)
    assert matrices @ values @ values == pytest.approx((a * a + b * b) * areas, abs=1e-12)
    assert (np.linalg.eigvalsh(matrices)[:, 1] > 0).all()


@settings(max_examples=25)
@given(seeds)
def test_a_node_has_an_unknown_for_each_part_of_the_shape_around_it(seed):
    side, solid = 4, np.random.default_rng(seed).random((20, 24)) < 0.55
    found = find_unknowns(solid, side)
    own = np.pad(found.labels, side, constant_values=-1)
    expected = 0
    for i, j in np.ndindex(4, 5):
        support = np.s_[i * side : (i + 2) * side, j * side : (j + 2) * side]
        parts, count = scipy.ndimage.label(solid[support])
        for part in range(1, count + 1):
            if len(pieces := np.setdiff1d(own[support][parts == part], [-1])):
                expected += 1
                corners = ([i, j] - found.cells[pieces]) @ [2, 1]
                assert len(set(found.corners[pieces, corners])) == 1
    assert len(found.sharing) == expected
