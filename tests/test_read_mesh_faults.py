"""What read_mesh refuses or warns of, on one rank and on several."""

import codecs
import json

from mpi4py import MPI

import gmsh
import pytest

import mesh_files
from lmor_fenicsx import LmorError, LmorWarning, read_mesh
from mesh_files import (
    BLOCKS,
    BOXES,
    GROUPS,
    HALVES,
    OCC,
    PERIODIC,
    PLATES,
    SQUARE,
    cell_count,
    measure,
    msh2,
)
from thermal_channels import write_mesh

read, saved = mesh_files.read, mesh_files.saved  # fixtures


WIRE = "Point(8) = {3, 3, 0}; Line(8) = {6, 8}; Physical Surface(1) = {1, 2};"
SCRIPTS = {
    "curve outside": (PLATES + WIRE + 'Physical Curve("wire") = {8};', "curve 'wire'.*Embed"),
    "only curves saved": (PLATES + "Physical Curve(1) = {4};", "add a Physical Surface"),
    "touching volumes": (BOXES, r"touch or overlap at \(1, .*BooleanFragments"),
    "touching, meshed unlike": (BOXES + "MeshSize{PointsOf{Volume{2};}} = .17;", "touch"),
    "inclusion not cut out": (
        OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {.5, .5, 0, .2};",
        "touch or overlap",
    ),
    "mixed": (PLATES + "Recombine Surface{1};", "mixed cell types"),
    "incomplete": (
        PLATES + "Recombine Surface{:}; Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;",
        "SecondOrderIncomplete = 0",
    ),
    "prisms": (PLATES + "Extrude {0, 0, 1} {Surface{:}; Layers{1}; Recombine;}", "Prisms"),
    "subdomains overlap": (
        PLATES + GROUPS + 'Physical Surface("subdomain_c") = {1};',
        "'subdomain_a'.*'subdomain_c'.*overlap",
    ),
}
FILES = {
    "empty": ("", "not a gmsh mesh"),
    "a script": (PLATES, "must end in .geo"),
    "cut short": (msh2()[:-20], "cut short"),
    "missing node": (msh2(SQUARE[:3]), "damaged"),
    "not a number": (msh2([*SQUARE[:3], "4 nan 1 0"]), "not finite"),
    "flat cell": (msh2([*SQUARE[:3], "4 2 2 0"]), "zero area"),
    "branching": (msh2([*SQUARE, "5 0 0 1"], [*HALVES, "3 2 2 1 1 1 3 5"]), "More than two"),
    "half a subdomain": (msh2(names=['2 1 "subdomain_0"']), "1 of 2 cells are in no subdomain"),
    "code page": (msh2(names=['2 1 "béton"']).encode("cp1252"), r"b\\xe9ton.*UTF-8"),
}


@pytest.mark.parametrize(("script", "cause"), SCRIPTS.values(), ids=SCRIPTS)
def test_unfit_meshes_are_refused(read, saved, script, cause):
    with pytest.raises(LmorError, match=cause):
        read(saved(script + "\n"))


@pytest.mark.parametrize(("content", "cause"), FILES.values(), ids=FILES)
def test_faulty_files_are_refused(read, content, cause):
    with pytest.raises(LmorError, match=cause):
        read(content)
    assert cell_count(read(msh2())) == 2


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (b"Point(1) = {0, 0, 0};\nPoint(2) = ;\n", "line 2.*syntax error"),
        ("\nPoint(1)\N{NO-BREAK SPACE}= {0, 0, 0};\n", "line 2.*syntax error"),
        (PLATES.encode() + b"Exit;\n", "Remove its Exit"),
        (codecs.BOM_UTF8 + b'Include "other.geo";\n', "byte-order mark"),
    ],
    ids=["syntax", "character", "exit", "mark"],
)
def test_faulty_scripts_are_refused(read, script, cause):
    with pytest.raises(LmorError, match=cause):
        read(script, ".geo")


def test_wrong_arguments_are_refused(tmp_path):
    with pytest.raises(LmorError, match="absent.msh: .*No such file"):
        read_mesh(tmp_path / "absent.msh", MPI.COMM_SELF)
    with pytest.raises(LmorError, match="or gmsh.model, not 3"):
        read_mesh(3, MPI.COMM_SELF)
    with pytest.raises(LmorError, match="must be a communicator"):
        read_mesh(MPI.COMM_SELF, "a.msh")
    with pytest.raises(LmorError, match="before gmsh.finalize"):
        read_mesh(gmsh.model, MPI.COMM_SELF)


def test_separate_parts_that_do_not_touch_are_read(read, saved):
    script = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1.001, 0, 0, 1, 1, 1};\n"
    assert measure(read(saved(script))) == pytest.approx(2)


def test_a_crack_is_read_with_a_warning(read):
    nodes = [*SQUARE, "5 .5 .5 0", "6 0 0 0"]
    fan = ["1 2 2 1 1 1 2 5", "2 2 2 1 1 2 3 5", "3 2 2 1 1 3 4 5", "4 2 2 1 1 4 6 5"]
    with pytest.warns(LmorWarning, match=r"\(0.25, 0.25\).*crack"):
        assert cell_count(read(msh2(nodes, fan))) == 4


def test_a_solid_meshed_in_2d_is_read_with_a_warning(read, saved):
    with pytest.warns(LmorWarning, match="the mesh is a shell"):
        data = read(saved(OCC + "Box(1) = {0, 0, 0, 1, 1, 1};\n", dim=2))
    assert measure(data) == pytest.approx(6)


def test_periodicity_is_reported(read):
    with pytest.warns(LmorWarning, match="periodicity is not applied"):
        read(PLATES + "Periodic Curve{6} = {-4} Translate{2, 0, 0};\n", ".geo")


def test_every_rank_gets_its_groups_and_the_same_errors(mpirun, tmp_path):
    write_mesh(tmp_path / "channels.msh", n=20, subdomains=2)
    (tmp_path / "blocks.geo").write_text(BLOCKS)
    (tmp_path / "two_cells.msh").write_text(msh2(elements=[*HALVES, "3 1 2 7 1 1 2"]))
    (tmp_path / "half_subdomain.msh").write_text(FILES["half a subdomain"][0])
    (tmp_path / "periodic.msh").write_text(PERIODIC)
    first, *others = json.loads(mpirun(3, "read_groups.py", tmp_path))
    assert others == [first, first]
    assert first["channels"] and first["subcommunicator"] and first["sheet"] and first["two cells"]
    assert "No such file" in first["errors"][0] and "in no subdomain" in first["errors"][1]
    assert "periodic" in first["warnings"][0]
