"""The mesh scripts in meshes/."""

import subprocess
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import thermal_channels
from lmor_fenicsx import read_mesh
from thermal_channels import GEOMETRIES, MATERIALS, material, write_mesh

# The high conductivity regions as the thesis states them.
FIRST = [
    (0, 0.1, 0, 1),
    (0.9, 1, 0, 1),
    (0.11, 0.89, 0.475, 0.485),
    (0.1, 0.9, 0.495, 0.505),
    (0.11, 0.89, 0.515, 0.525),
]
EDITS = [
    (False, (0.1, 0.11, 0.495, 0.505)),
    (False, (0.89, 0.9, 0.495, 0.505)),
    (True, (0.1, 0.11, 0.515, 0.525)),
    (True, (0.89, 0.9, 0.495, 0.505)),
]


def inside(x, rectangle):
    x0, x1, y0, y1 = rectangle
    return (x0 < x[0]) & (x[0] < x1) & (y0 < x[1]) & (x[1] < y1)


def cell_midpoints(mesh):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, 2, cells).T


@pytest.fixture(scope="module")
def channels(tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "channels.msh"
    write_mesh(path)
    return read_mesh(path, MPI.COMM_SELF)


def test_channels_have_the_size_of_the_thesis(channels):
    assert channels.mesh.geometry.x.shape[0] == 80_401
    assert channels.mesh.topology.index_map(2).size_local == 160_000
    assert channels.mesh.geometry.dim == 2


def test_groups_make_the_five_geometries(channels):
    x = cell_midpoints(channels.mesh)
    regions = [np.any([inside(x, rectangle) for rectangle in FIRST], axis=0)]
    for conducts, rectangle in EDITS:
        regions.append(np.where(inside(x, rectangle), conducts, regions[-1]))
    for names, region in zip(GEOMETRIES.values(), regions, strict=True):
        cells = np.concatenate([channels.cells(name) for name in names])
        assert np.array_equal(np.sort(cells), np.flatnonzero(region))


def test_subdomains_are_the_grid(channels):
    x = cell_midpoints(channels.mesh)
    for k in range(64):
        box = np.array([k % 8, k % 8 + 1, k // 8, k // 8 + 1]) / 8
        cells = channels.subdomains.find(channels.tag(f"subdomain_{k}"))
        assert np.array_equal(cells, np.flatnonzero(inside(x, box)))


@pytest.mark.parametrize(("name", "position"), [("left", 0), ("right", 1)])
def test_sides_are_tagged(channels, name, position):
    side = dolfinx.mesh.locate_entities_boundary(channels.mesh, 1, lambda x: x[0] == position)
    assert len(side) == 200
    assert np.array_equal(channels.facets(name), np.sort(side))


@pytest.mark.parametrize("n", [7, 50, 100])
def test_coarse_meshes_agree_with_the_material_function(tmp_path, n):
    write_mesh(tmp_path / "coarse.msh", n, subdomains=3)
    data = read_mesh(tmp_path / "coarse.msh", MPI.COMM_SELF)
    x = cell_midpoints(data.mesh)
    assert (np.sum([material(name, x) for name in MATERIALS], axis=0) == 1).all()
    for name in MATERIALS:
        assert np.array_equal(data.cells(name), np.flatnonzero(material(name, x)))


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(ValueError, match="subdomains=8 and n=4"):
        write_mesh(tmp_path / "a.msh", n=4)
    with pytest.raises(ValueError, match="no material 'copper'"):
        material("copper", np.zeros((2, 1)))


def test_command_line(tmp_path):
    path = tmp_path / "new folder" / "small.msh"
    command = [sys.executable, thermal_channels.__file__, path, "--n", "4", "--subdomains", "2"]
    subprocess.run(command, check=True, timeout=60)
    values = read_mesh(path, MPI.COMM_SELF).subdomains.values
    assert np.unique(values, return_counts=True)[1].tolist() == [16] * 4
