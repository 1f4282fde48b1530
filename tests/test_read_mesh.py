"""read_mesh against closed forms, on clean and on faulty input."""

import codecs
import json
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np
import pytest
import ufl

from lmor_fenicsx import LmorError, LmorWarning, read_mesh
from lmor_fenicsx.meshing.session import NEUTRAL_OPTIONS, private_model
from thermal_channels import write_mesh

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


@pytest.fixture
def session():
    """A user's own gmsh session, with a square that is not yet meshed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("mine")
    gmsh.model.occ.addRectangle(0, 0, 0, 30, 30)
    gmsh.model.occ.synchronize()
    yield gmsh.model
    gmsh.finalize()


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


def check_plates(data):
    x, (fx, fy, _) = midpoints(data, 2)[0], midpoints(data, 1)
    assert data.mesh.geometry.dim == 2
    assert measure(data) == pytest.approx(2)
    assert same(data.cells("all"), x > 0)
    assert same(data.cells("cuivre étamé"), x > 1)
    assert same(data.facets("wall"), (fx == 0) | (fx == 2) | (fy == 0) | (fy == 1))
    assert same(data.facets("inlet"), fx == 0)
    assert same(data.facets(6), fx == 1)
    assert np.array_equal(data.cell_tags.values, np.where(x > 1, 2, 1))
    assert np.array_equal(data.subdomains.values, np.where(x > 1, 4, 3))
    assert same(data.facet_tags.find(data.tag("inlet")), fx == 0)


# Formats


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_and_reversed_groups_in_every_format(read, saved, version, binary):
    check_plates(read(saved(PLATES + GROUPS, version, binary)))


@pytest.mark.parametrize("kind", [2.2, 4.1, ".geo"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows(read, saved, kind, encoding):
    text = PLATES + GROUPS if kind == ".geo" else saved(PLATES + GROUPS, kind).decode()
    suffix = ".GEO" if kind == ".geo" else ".MSH"
    check_plates(read(text.replace("\n", "\r\n").encode(encoding), suffix))


@pytest.mark.parametrize("line_end", [b"\r\n", b"\r"])
def test_mixed_line_ends(read, saved, line_end):
    first, rest = saved(PLATES + GROUPS).split(b"$Entities")
    check_plates(read(first + b"$Entities" + rest.replace(b"\n", line_end)))


def test_a_script_includes_its_neighbours(read, tmp_path):
    (tmp_path / "plates.geo").write_text(PLATES)
    check_plates(read('Include "plates.geo";' + GROUPS, ".geo"))


def test_a_script_that_meshes_itself_keeps_its_mesh(read):
    script = PLATES + "Transfinite Curve{:} = 2; Transfinite Surface{:}; Mesh 2; RefineMesh;\n"
    assert cell_count(read(script, ".geo")) == 16


@pytest.mark.complex_build
def test_tags_serve_in_forms(read, saved):
    data = read(saved(PLATES + GROUPS))
    x = ufl.SpatialCoordinate(data.mesh)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    form = x[0] * dx(data.tag("cuivre étamé")) + x[1] ** 2 * ds(data.tag("inlet"))
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)) == pytest.approx(3 / 2 + 1 / 3)


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize(
    ("cell", "shape", "exact"),
    [
        ("triangle", "Disk(1) = {0, 0, 0, 1};", np.pi),
        ("quadrilateral", "Disk(1) = {0, 0, 0, 1}; Mesh.SubdivisionAlgorithm = 1;", np.pi),
        ("tetrahedron", "Cylinder(1) = {0, 0, 0, 0, 0, .5, 1};", np.pi / 2),
        (
            "hexahedron",
            "Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};"
            "Extrude {0, 0, .5} {Surface{1}; Layers{2}; Recombine;}",
            np.pi / 2,
        ),
    ],
    ids=["triangle", "quadrilateral", "tetrahedron", "hexahedron"],
)
def test_curved_cells(read, saved, cell, shape, exact, degree):
    data = read(saved(f"{OCC}{shape} Mesh.ElementOrder = {degree};\n"))
    assert data.mesh.topology.cell_name() == cell
    assert measure(data) == pytest.approx(exact, rel=3e-4)  # straight cells are 2e-2 off


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("ghosts", [0, 1])
def test_partitions_are_subdomains(read, saved, version, ghosts):
    script = PLATES + (
        'Physical Surface("all") = {1, 2}; Physical Surface("right") = {2};'
        f'Physical Curve("inlet") = {{4}}; Mesh.PartitionCreateGhostCells = {ghosts};'
        "Mesh 2; PartitionMesh 3; Mesh.PartitionCreateGhostCells = 0;\n"
    )
    data = read(saved(script, version))
    _, sizes = np.unique(data.subdomains.values, return_counts=True)
    assert len(sizes) == 3 and sizes.sum() == cell_count(data) and np.ptp(sizes) <= 4
    assert measure(data) == pytest.approx(2)
    assert same(data.cells("right"), midpoints(data, 2)[0] > 1)
    assert same(data.facet_tags.indices, midpoints(data, 1)[0] == 0)
    assert {group.name for group in data.groups} >= {"all", "right", "inlet"}


# Groups


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups(read, saved, version):
    data = read(saved(PLATES, version))
    assert measure(data) == pytest.approx(2)
    assert (data.groups, data.subdomains) == ((), None)
    assert len(data.cell_tags.indices) == len(data.facet_tags.indices) == 0


def test_cells_outside_all_groups_are_kept(read):
    script = PLATES + 'Physical Surface("left") = {1};\n'
    with pytest.warns(LmorWarning, match="in no physical group, and are kept"):
        data = read(script, ".geo")
    assert measure(data) == pytest.approx(2)
    assert same(data.cell_tags.indices, midpoints(data, 2)[0] < 1)
    assert measure(read(script + "Mesh.SaveAll = 1;\n", ".geo")) == pytest.approx(2)


@pytest.mark.parametrize("entity", [0, 1])
@pytest.mark.parametrize("sign", ["", "-"])
def test_version_2_with_several_groups_on_one_entity(read, entity, sign):
    elements = [f"1 2 2 1 {entity} 1 2 3", f"2 2 2 {sign}2 {entity} 1 3 4"]
    data = read(msh2(elements=elements, names=[f'2 {sign}2 "upper"', '2 3 "unused"']))
    x, y, _ = midpoints(data, 2)
    assert same(data.cells(1), y < x)
    assert same(data.cells("upper"), y > x)
    assert len(data.cells("unused")) == 0


def test_gaps_in_node_numbers_and_unused_nodes(read):
    nodes = ["900 0 0 0", "7 1 0 0", "55 9 9 9", "30 1 1 0", "12 0 1 0"]
    data = read(msh2(nodes, ["4 2 2 1 1 900 7 30", "80 2 2 1 1 900 30 12", "9 1 2 5 1 7 30"]))
    assert data.mesh.geometry.dim == 2
    assert measure(data) == pytest.approx(1)
    assert same(data.facets(5), midpoints(data, 1)[0] == 1)


@pytest.mark.parametrize(("left", "right", "area"), [(3, 3, 1), (0, 1, np.sqrt(2))])
def test_a_surface_off_the_plane_keeps_its_place(read, left, right, area):
    data = read(msh2([f"1 0 0 {left}", f"2 1 0 {right}", f"3 1 1 {right}", f"4 0 1 {left}"]))
    x = data.mesh.geometry.x
    assert data.mesh.geometry.dim == 3
    assert np.array_equal(x[:, 2], np.where(x[:, 0] == 0, left, right))
    assert measure(data) == pytest.approx(area)


def test_lookups_explain_themselves(read, saved):
    data = read(saved(PLATES + GROUPS + 'Physical Curve("all", 8) = {1};\n'))
    assert data.tag("probe") == 9
    assert data.tag("all", dim=1) == 8
    with pytest.raises(LmorError, match="Did you mean 'inlet'"):
        data.facets("inlte")
    with pytest.raises(LmorError, match="There is one of dimension 1"):
        data.cells("inlet")
    with pytest.raises(LmorError, match="Several groups are named 'all'"):
        data.tag("all")
    with pytest.warns(LmorWarning, match="Other groups overlap the group 'wall'"):
        assert data.tag("wall") == 1


# Refusals and warnings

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


# The user's session and process


def test_a_live_model_is_read_and_not_changed(session):
    with pytest.raises(LmorError, match="Generate it"):
        read_mesh(session, MPI.COMM_SELF)
    session.addPhysicalGroup(1, [4], name="left")
    session.mesh.generate(2)
    nodes = session.mesh.getNodes()[1]
    data = read_mesh(session, MPI.COMM_SELF)
    assert measure(data) == pytest.approx(900)
    assert same(data.facets("left"), midpoints(data, 1)[0] == 0)
    assert np.array_equal(session.mesh.getNodes()[1], nodes)


def test_the_users_session_and_a_file_leave_each_other_alone(session, read):
    def state():
        session.mesh.clear()
        session.mesh.generate(2)
        options = [gmsh.option.getNumber(name) for name in NEUTRAL_OPTIONS]
        nodes = len(session.mesh.getNodes()[0])
        return session.list(), session.getCurrent(), len(gmsh.view.getTags()), options, nodes

    session.add("a later one")
    session.setCurrent("mine")
    gmsh.option.setNumber("Mesh.RecombineAll", 1)
    before = state()
    field = '$NodeData\n1\n"u"\n1\n0\n3\n0\n1\n4\n1 0\n2 0\n3 0\n4 0\n$EndNodeData\n'
    assert cell_count(read(msh2() + field)) == 2
    assert read(PLATES + "Mesh.ElementOrder = 2;\n", ".geo").mesh.topology.cell_name() == "triangle"
    with pytest.raises(LmorError, match="damaged"):
        read(msh2(SQUARE[:3]))
    assert state() == before


def test_reading_off_the_main_thread(read):
    with ThreadPoolExecutor(1) as pool:
        assert cell_count(pool.submit(read, msh2()).result()) == 2
    assert not gmsh.isInitialized()


def test_private_models_nest_and_take_turns():
    def count_points(count):
        with private_model():
            for k in range(count):
                gmsh.model.geo.addPoint(k, 0, 0)
                with private_model():
                    gmsh.model.addDiscreteEntity(0)
            gmsh.model.geo.synchronize()
            return len(gmsh.model.getEntities())

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count_points, range(8))) == list(range(8))


def test_gmsh_is_loaded_late_and_leaves_signal_handlers_alone():
    program = """
import signal, sys
from lmor_fenicsx.meshing.session import private_model

print("gmsh" in sys.modules)
for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGINT):
    signal.signal(number, lambda number, frame: print(number))
with private_model():
    pass
for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGINT):
    signal.raise_signal(number)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=60)
    assert output.split() == ["False", *map(str, [signal.SIGPIPE, signal.SIGTERM, signal.SIGINT])]


def test_a_missing_gmsh_is_explained(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(LmorError, match="pip install gmsh"):
        read(msh2())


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


# Other people's meshes


@pytest.mark.parametrize(
    ("name", "cell", "count", "exact"),
    [
        ("skfem_annulus", "triangle", 98, None),
        ("skfem_ex28", "triangle", 1178, 30),
        ("skfem_quadratic_tri", "triangle", 119, np.pi / 4),
        ("mfem_nested_cubes", "tetrahedron", 520, 1),
        ("mfem_periodic-annulus-sector", "triangle", 26, np.pi / 2),
        ("palace_cavity2d", "triangle", 4226, 0.5),
        ("palace_coaxial", "hexahedron", 256, None),
        ("palace_cpw_lumped_0", "tetrahedron", 14628, 4500 * 2932 * 2000),
    ],
)
def test_public_meshes(shared_data, name, cell, count, exact):
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_mesh(shared_data / "meshes" / f"{name}.msh", MPI.COMM_SELF)
    told = ["periodicity is not applied" in str(warning.message) for warning in caught]
    assert told == ([True] if "periodic" in name else [])
    assert (data.mesh.topology.cell_name(), cell_count(data)) == (cell, count)
    assert exact is None or measure(data) == pytest.approx(exact, rel=1e-4)


def test_public_meshes_have_their_groups(shared_data):
    coaxial = read_mesh(shared_data / "meshes/palace_coaxial.msh", MPI.COMM_SELF)
    z = midpoints(coaxial, 2)[2]
    assert same(coaxial.facets("port1"), np.isclose(z, 0))
    assert same(coaxial.facets("port2"), np.isclose(z, 40))

    guide = read_mesh(shared_data / "meshes/palace_cpw_lumped_0.msh", MPI.COMM_SELF)
    outer = dolfinx.mesh.exterior_facet_indices(guide.mesh.topology)
    assert len(guide.cells("metal")) == 0
    assert np.array_equal(guide.facets("farfield"), outer)
    assert np.unique(midpoints(guide, 2)[2, guide.facets("trace")]).tolist() == [0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("skfem_mixedtriquad", "mixed.*16 of.*36 of"), ("palace_cylinder_prism", "Prisms")],
)
def test_public_meshes_that_are_refused(shared_data, name, cause):
    with pytest.raises(LmorError, match=cause):
        read_mesh(shared_data / "meshes" / f"{name}.msh", MPI.COMM_SELF)
