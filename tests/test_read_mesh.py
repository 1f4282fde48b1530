"""read_mesh against closed forms: formats, groups, and other people's meshes."""

import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import mesh_files
from lmor_fenicsx import LmorError, LmorWarning, read_mesh
from mesh_files import GROUPS, OCC, PLATES, cell_count, measure, midpoints, msh2, same

read, saved = mesh_files.read, mesh_files.saved  # fixtures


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
