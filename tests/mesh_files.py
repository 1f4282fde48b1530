"""Small gmsh scripts and files, the fixtures that read them, and measures of what was read."""

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np
import pytest

from lmor_fenicsx import read_mesh
from lmor_fenicsx.meshing.session import private_model

OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;\n'
# Two unit squares side by side. Curve 2 is their common side, and curve 4 is at x = 0.
PLATES = """
Point(1) = {0, 0, 0, .3}; Point(2) = {1, 0, 0, .3}; Point(3) = {1, 1, 0, .3};
Point(4) = {0, 1, 0, .3}; Point(5) = {2, 0, 0, .3}; Point(6) = {2, 1, 0, .3};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {2, 5}; Line(6) = {5, 6}; Line(7) = {6, 3};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Curve Loop(2) = {5, 6, 7, -2}; Plane Surface(2) = {2};
"""
GROUPS = """
Physical Surface("all", 1) = {1, 2}; Physical Surface("cuivre étamé", 2) = {-2};
Physical Surface("subdomain_a", 3) = {1}; Physical Surface("subdomain_b", 4) = {2};
Physical Curve("wall", 1) = {1, 3:7}; Physical Curve("inlet", 5) = {-4}; Physical Curve(6) = {2};
Physical Point("probe", 9) = {1};
"""
BOXES = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};\n"
BLOCKS = (
    BOXES
    + """Coherence;
Physical Surface("sheet") = Surface In BoundingBox{.9, -1, -1, 1.1, 2, 2};
"""
)

SQUARE = ["1 0 0 0", "2 1 0 0", "3 1 1 0", "4 0 1 0"]
# Number, type, count of tags, group, entity, nodes.
HALVES = ["1 2 2 1 1 1 2 3", "2 2 2 2 1 1 3 4"]


def msh2(nodes=SQUARE, elements=HALVES, names=()):
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": elements}
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${title}", str(len(lines)), *lines, f"$End{title}\n"])
        for title, lines in sections.items()
        if lines
    )


PERIODIC = msh2() + "$Periodic\n1\n1 2 1\n2\n2 1\n3 4\n$EndPeriodic\n"


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file."""

    def read(content, suffix=".msh"):
        path = tmp_path / f"modèle 1{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_mesh(path, MPI.COMM_SELF)

    return read


@pytest.fixture
def saved(tmp_path):
    """Meshes a script, and gives the file that gmsh saves with the options passed."""

    def saved(script, version=4.1, binary=0, dim=3):
        (tmp_path / "script.geo").write_text(script, "utf-8")
        with private_model({"Mesh.MshFileVersion": version, "Mesh.Binary": binary}):
            gmsh.merge(str(tmp_path / "script.geo"))
            if not len(gmsh.model.mesh.getElementTypes()):
                gmsh.model.mesh.generate(dim)
            gmsh.write(str(tmp_path / "saved.msh"))
        return (tmp_path / "saved.msh").read_bytes()

    return saved


def midpoints(data, dim):
    entities = np.arange(data.mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(data.mesh, dim, entities).T


def cell_count(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def measure(data):
    """The area or volume, by quadrature of the cells' Jacobians; a form would need compiling."""
    element = data.mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 6)
    nodes = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0]]
    jacobians = np.einsum("dqn,cnx->cqdx", element.tabulate(1, points)[1:, :, :, 0], nodes)
    return np.sum(np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3))) @ weights)


def same(indices, mask):
    return mask.any() and np.array_equal(indices, np.flatnonzero(mask))
