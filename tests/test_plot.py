"""The pictures have the right colours in the right places."""

import subprocess
import sys
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread

import lmor_fenicsx as lmor
from lmor_fenicsx import plot
from models import heat, midpoints, square
from parallel.paraview_fields import create_mesh, function, rotation
from parallel.paraview_pictures import draw_all

pytestmark = pytest.mark.complex_build

GREY = to_rgb("#f2f2f2")


def drawn(draw, *arguments):
    """The colour at a point (x, y) of a picture, as a function."""
    canvas = FigureCanvasAgg(Figure(dpi=200))
    axes = canvas.figure.subplots()
    draw(*arguments, axes)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255

    def colour(x, y):
        column, row = axes.transData.transform((x, y)).astype(int)
        return pytest.approx(tuple(pixels[row, column]), abs=0.025)

    return colour


def shade(name, fraction):
    return colormaps[name](float(fraction))[:3]


@pytest.fixture(scope="module")
def boxes():
    """3 x 2 boxes, solved again after an edit inside the lower left one."""
    model = heat(square(18))
    problem = model.problem((3, 2))
    problem.solve()
    x = midpoints(model.sigma)
    model.sigma.x.array[np.hypot(x[0] - 0.15, x[1] - 0.2) < 0.07] *= 10
    return problem, problem.solve()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_cubic_is_resolved_inside_the_cells(cell):
    u = function(create_mesh(cell, 2), ("Lagrange", 3), lambda x: x[0] ** 2 * x[1])
    colour = drawn(plot.field, u)
    for x, y in [(0.8, 0.3), (0.3, 0.8), (0.85, 0.9)]:
        assert colour(x, y) == shade("viridis", x**2 * y)


def test_a_signed_field_is_centred_on_zero():
    colour = drawn(plot.field, function(square(4), ("Lagrange", 1), lambda x: 3 * x[0] - 1))
    assert colour(1 / 3, 0.6) == shade("RdBu_r", 0.5)
    assert colour(2 / 3, 0.6) == shade("RdBu_r", 0.75)


def test_a_complex_edge_field_is_drawn_by_its_magnitude():
    u = function(square(3), ("N1curl", 1), lambda x: (1 + 2j) * rotation(x), complex)
    low, high = 2, np.hypot(1, 3)
    fraction = (np.hypot(1 - 0.2, 2 + 0.4) - low) / (high - low)
    assert drawn(plot.field, u)(0.4, 0.2) == shade("viridis", fraction)


def test_sizes_lie_on_their_entities(boxes):
    problem, solution = boxes
    sizes = dict.fromkeys(solution.basis_sizes, 0) | {(2,): 10, (1, 4): 7, (0, 1, 3, 4): 4}
    colour = drawn(plot.basis_sizes, problem, replace(solution, basis_sizes=sizes))
    assert colour(0.8, 0.2) == shade("YlGnBu", 1)
    assert colour(0.5, 0.5) == shade("YlGnBu", 0.7)
    assert colour(1 / 3, 0.5) == shade("YlGnBu", 0.4)
    assert colour(0.8, 0.8) == shade("YlGnBu", 0)


def test_indicators_are_on_a_logarithmic_scale(boxes):
    problem, solution = boxes
    shares = {(1, 2, 4, 5): 1e-4, (3,): 1e-5, (0,): 0.0}
    colour = drawn(plot.indicators, problem, replace(solution, indicators=shares))
    assert colour(2 / 3, 0.5) == shade("YlOrRd", 1)
    assert colour(0.2, 0.8) == shade("YlOrRd", 2 / 3)
    assert colour(0.2, 0.2) == shade("YlOrRd", 0)


def test_an_edit_shows_where_it_was_made(boxes):
    problem, solution = boxes
    colour = drawn(plot.recomputed, problem, solution)
    assert colour(0.08, 0.1) == to_rgb("#08519c")
    assert colour(1 / 3, 0.1) == to_rgb("#f0027f")
    assert colour(0.9, 0.9) == GREY
    assert drawn(plot.recomputed, problem, problem.solve())(0.08, 0.1) == GREY


def test_a_graph_partition_is_drawn_cell_by_cell():
    model = heat(square(6))
    problem = model.problem(5)
    colour, tags = drawn(plot.subdomains, problem), problem.subdomains
    points = midpoints(model.sigma)[:2, tags.indices].T
    right = [
        colour(*x) == colormaps["Pastel1"].colors[d]
        for x, d in zip(points, tags.values, strict=True)
    ]
    assert sum(right) >= len(points) - 5  # a label covers one midpoint in each subdomain


@pytest.mark.parametrize("subdomains", [1, (3, 1), 30])
def test_partitions_without_vertices_or_with_tiny_parts(tmp_path, subdomains):
    problem = heat(square(6, cell="quadrilateral")).problem(subdomains)
    solution = problem.solve()
    for draw in [plot.basis_sizes, plot.indicators, plot.recomputed]:
        draw(problem, solution, tmp_path / "picture.png")
        picture = imread(tmp_path / "picture.png")
        red, _, blue, _ = picture[:, : 2 * picture.shape[1] // 3].T  # without the colour bar
        assert (red != blue).mean() > 0.2


@pytest.mark.long
def test_three_ranks_draw_the_same(mpirun, tmp_path):
    draw_all(tmp_path / "one")
    output = mpirun(3, "paraview_pictures.py", tmp_path / "three")
    assert output.count("Cannot write") == 3
    for name in ["field", "subdomains", "basis_sizes", "indicators", "recomputed"]:
        one, three = (imread(tmp_path / ranks / f"{name}.png") for ranks in ["one", "three"])
        assert np.mean(abs(one - three) > 0.1) < 2e-3, name


def test_bad_input_is_named(boxes, tmp_path):
    problem, solution = boxes
    path = tmp_path / "picture.png"
    cube = heat(create_mesh("tetrahedron", 2))
    element = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    undefined = function(square(2), ("DG", 0), lambda x: np.nan * x[0])
    for draw, arguments, message in [
        (plot.field, [cube.sigma, path], "3D.*write_paraview"),
        (plot.subdomains, [cube.problem(2), path], "3D.*write_paraview"),
        (plot.field, [solution, path], "solution.function"),
        (plot.field, [fem.Function(fem.functionspace(square(2), element)), path], "mixed"),
        (plot.field, [undefined, path], "NaN"),
        (plot.field, [solution.function, None], "pass the path"),
        (plot.field, [solution.function, tmp_path / "picture.vtu"], "not supported"),
        (plot.recomputed, [solution, problem, path], "LocalizedProblem first"),
        (plot.recomputed, [heat(square(4)).problem(2), solution, path], "other subdomains"),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            draw(*arguments)
    assert not path.exists()


def test_matplotlib_is_needed_only_to_draw(boxes, tmp_path, monkeypatch):
    program = "import sys, lmor_fenicsx.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(lmor.LmorError, match="pip install matplotlib"):
        plot.subdomains(boxes[0], tmp_path / "picture.png")
