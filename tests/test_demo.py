"""The demo, small and on two ranks, against a plain solve on a mesh that gmsh has not seen."""

from pathlib import Path

import numpy as np
import pytest
from dolfinx import default_scalar_type
from matplotlib.image import imread
from scipy.spatial import KDTree

from models import channels, conducting, midpoints
from test_paraview import read
from thermal_channels import GEOMETRIES

DEMO = Path(__file__).resolve().parents[1] / "demos" / "thermal_channels.py"
N = 88  # coarse, yet every gap has cells
REAL = "_real" if np.dtype(default_scalar_type).kind == "c" else ""


@pytest.fixture(scope="module")
def demo(mpirun, tmp_path_factory):
    """The printed table's columns, and the folder of results."""
    folder = tmp_path_factory.mktemp("demo")
    text = mpirun(2, DEMO, "--n", N, cwd=folder, env={"PYTHONPATH": DEMO.parents[1]})
    rows = [line.split() for line in text.splitlines() if line[:8].strip().isdigit()]
    return np.array(rows, dtype=float).T, folder / "output"


def test_the_table(demo):
    (geometry, assemblies, trainings, opened, _, size, bound, true, *seconds), _ = demo
    assert geometry.tolist() == list(GEOMETRIES)
    assert (assemblies[0], trainings[0]) == (64, 112)
    assert assemblies[1:4].tolist() == [2, 2, 1]
    assert not trainings[1:].any() and opened[:4].tolist() == [0, 5, 5, 3]
    assert np.all((true <= bound) & (bound <= 1e-3) & (bound <= 1.5 * true))
    assert np.all(size < N**2 / 5)
    assert len(seconds) == 2


def test_the_paraview_file_holds_each_solution(demo):
    columns, output = demo
    file, model = read(output / "channels.vtu"), channels(N)
    _, dofs = KDTree(model.V.tabulate_dof_coordinates()).query(np.moveaxis(file.x, 0, -1))
    assert len(np.unique(file.subdomain)) == 64
    for geometry, printed in zip(GEOMETRIES, columns[7], strict=True):
        inside = conducting(geometry)
        assert np.array_equal(
            getattr(file, f"conductor_{geometry}{REAL}"), inside(file.x.mean(axis=2))
        )
        model.sigma.x.array[:] = inside(midpoints(model.sigma))
        point = {"mu": 1e5}
        exact = model.reference(point)
        difference = exact.copy()
        difference.x.array[dofs] -= getattr(file, f"temperature_{geometry}{REAL}")
        error = model.norm(difference, point) / model.norm(exact, point)
        assert error == pytest.approx(printed, rel=0.06)  # two digits are printed


def test_each_geometry_has_its_own_picture(demo):
    pictures = [imread(demo[1] / f"geometry_{geometry}.png") for geometry in GEOMETRIES]
    for before, after in zip(pictures, pictures[1:], strict=False):
        assert np.mean(abs(before - after) > 0.1) > 0.01
