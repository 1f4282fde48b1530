"""Fields are written for ParaView, read back, and compared with their formulas."""

import base64
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import lmor_fenicsx as lmor
from parallel.paraview_fields import create_mesh, function, power, rotation, wave, write_all

pytestmark = pytest.mark.complex_build

CELLS = {"triangle": 18, "quadrilateral": 9, "tetrahedron": 162, "hexahedron": 27}


def decode(element):
    raw = base64.b64decode(element.text)
    assert int.from_bytes(raw[:8], "little") == len(raw) - 8
    values = np.frombuffer(raw[8:], element.get("type").lower())
    width = int(element.get("NumberOfComponents"))
    return values.reshape(-1, width) if width > 1 else values


def read(path):
    """A file's nodes `x` (3, cells, nodes), and its arrays by cell, with components first."""
    pieces = []
    for piece in ElementTree.parse(path).iter("Piece"):
        found = {part.tag: {a.get("Name"): decode(a) for a in part} for part in piece}
        nodes = np.array(np.split(found["Cells"]["connectivity"], found["Cells"]["offsets"][:-1]))
        assert len(nodes) == int(piece.get("NumberOfCells"))
        assert len(found["Points"]["Points"]) == int(piece.get("NumberOfPoints"))
        at_nodes = {"x": found["Points"]["Points"], **found["PointData"]}
        pieces.append({name: v[nodes] for name, v in at_nodes.items()} | found["CellData"])
    joined = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return SimpleNamespace(
        **{name: np.moveaxis(v, 2, 0) if v.ndim == 3 else v for name, v in joined.items()}
    )


def check_all(folder):
    for cell, count in CELLS.items():
        for kind in ["continuous", "broken"]:
            file = read(folder / f"{cell}.{kind}.vtu")
            x, midpoints = file.x, file.x.mean(axis=2)
            assert x.shape[1] == len(np.unique(midpoints.round(9), axis=1).T) == count
            for k in (1, 2, 3):
                assert_allclose(getattr(file, f"P{k}"), power(k)(x), atol=1e-11)
            assert_allclose(file.vector, rotation(x), atol=1e-11)
            assert_allclose(file.wave_real + 1j * file.wave_imag, wave(x), atol=1e-11)
            assert_allclose(file.DG0, power(1)(midpoints), atol=1e-11)
        for real, imag in [(file.N1_real, file.N1_imag), (file.N2_real, file.N2_imag)]:
            assert_allclose(real + 1j * imag, (1 - 2j) * rotation(x), atol=1e-11)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paraview") / "new"
    write_all(folder)
    return folder


def test_every_element_is_read_back(written):
    check_all(written)


def test_on_three_ranks(mpirun, tmp_path):
    output = mpirun(3, "paraview_fields.py", tmp_path)
    check_all(tmp_path)
    file = read(tmp_path / "two_cells.vtu")
    assert file.P2.shape == (2, 6)
    assert_allclose(file.P2, power(2)(file.x))
    assert output.count("Cannot write") == 3


@pytest.mark.long
@pytest.mark.parametrize("cell", CELLS)
def test_vtk_interpolates_between_the_nodes(written, cell):
    """The order of the nodes is judged by the library that ParaView is built on."""
    from vtkmodules.vtkCommonCore import reference
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    for kind in ["continuous", "broken"]:
        reader.SetFileName(str(written / f"{cell}.{kind}.vtu"))
        reader.Update()
        grid = reader.GetOutput()
        assert grid.GetNumberOfCells() == CELLS[cell]
        values = grid.GetPointData().GetArray("P3")
        for k in range(CELLS[cell]):
            element = grid.GetCell(k)
            x, weights = [0.0] * 3, [0.0] * element.GetNumberOfPoints()
            element.EvaluateLocation(reference(0), [0.13, 0.29, 0.41], x, weights)
            nodal = [values.GetValue(element.GetPointId(i)) for i in range(len(weights))]
            assert np.dot(weights, nodal) == pytest.approx(power(3)(x), abs=1e-10)


def test_jumps_are_kept(tmp_path):
    domain = create_mesh("triangle", 2)
    u = fem.Function(fem.functionspace(domain, ("DG", 1)), name="u", dtype=float)
    right = mesh.locate_entities(domain, 2, lambda x: x[0] > 0.49)
    u.interpolate(power(1), right)
    tags = mesh.meshtags(domain, 2, right, 7)
    lmor.write_paraview(tmp_path / "u.vtu", u, side=tags)
    file = read(tmp_path / "u.vtu")
    is_right = file.x[0].mean(axis=1) > 0.5
    assert_allclose(file.u, is_right[:, None] * power(1)(file.x))
    assert_allclose(file.side, np.where(is_right, 7, -1))


def test_curved_cells_stay_curved(tmp_path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(MPI.COMM_WORLD, np.arange(6)[None], geometry, nodes)
    lmor.write_paraview(tmp_path / "u.vtu", u=function(domain, ("DG", 0), power(0)))
    assert_allclose(read(tmp_path / "u.vtu").x[:2, 0].T, nodes[[0, 1, 2, 5, 3, 4]], atol=1e-14)


def test_mixed_functions_and_their_parts(tmp_path):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space = fem.functionspace(create_mesh("triangle"), basix.ufl.mixed_element(parts))
    w = fem.Function(space, name='w<"é">', dtype=float)
    w.sub(0).interpolate(lambda x: rotation(x)[:2])
    w.sub(1).interpolate(power(1))
    lmor.write_paraview(tmp_path / "w.vtu", w, path=w.sub(0).sub(1))
    file = read(tmp_path / "w.vtu")
    assert_allclose(getattr(file, 'w<"é">_0'), rotation(file.x), atol=1e-13)
    assert_allclose(getattr(file, 'w<"é">_1'), power(1)(file.x))
    assert_allclose(file.path, rotation(file.x)[1])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("symmetry", [None, True])
def test_tensors_have_nine_components(tmp_path, dim, symmetry):
    cell = {2: "triangle", 3: "tetrahedron"}[dim]
    matrix = np.arange(1.0, 1 + dim**2).reshape(dim, dim)
    matrix = matrix + matrix.T if symmetry else matrix
    element = basix.ufl.element("P", cell, 1, shape=(dim, dim), symmetry=symmetry)
    stress = fem.Function(fem.functionspace(create_mesh(cell, 1), element), dtype=float)
    stress.interpolate(lambda x: np.outer(matrix, power(1)(x)))
    lmor.write_paraview(tmp_path / "s.vtu", stress=stress)
    file = read(tmp_path / "s.vtu")
    padded = np.pad(matrix, (0, 3 - dim)).ravel()
    assert_allclose(file.stress, np.multiply.outer(padded, power(1)(file.x)), atol=1e-12)


def test_bad_input_is_named(tmp_path):
    domain = create_mesh("triangle")
    u = function(domain, ("Lagrange", 1), power(1))
    elsewhere = function(create_mesh("triangle"), ("Lagrange", 1), power(1))
    points = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    domain.topology.create_entities(1)
    facets = mesh.meshtags(domain, 1, np.array([0], np.int32), 1)
    for name, fields, message in [
        ("u.xdmf", [u], "ends in .vtu"),
        ("u.vtu", [], "no Function"),
        ("u.vtu", [u.x.array], "of type ndarray"),
        ("u.vtu", [u, u], "Several fields are named"),
        ("u.vtu", [u, elsewhere], "another mesh"),
        ("u.vtu", [u, facets], "tags of cells"),
        ("u.vtu", [fem.Function(points)], "quadrature points"),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            lmor.write_paraview(tmp_path / name, *fields)
    assert list(tmp_path.iterdir()) == []
