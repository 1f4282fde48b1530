"""Geometries meshed subdomain by subdomain, against plain solves and closed forms."""

import json

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from ufl import grad, inner

import lmor_fenicsx as lmor
from parallel.local_models import (
    arguments,
    brick,
    check,
    eddy_currents,
    elasticity,
    heat,
    held,
    integral,
    measures,
    name_ends,
    plain,
    plate,
)
from test_paraview import read

TOL = 1e-3


def on_plate(forms, geometry=None, **changes):
    settings = {"subdomains": (4, 4), "mesh_size": 0.04, **changes}
    return lmor.GeometryProblem(geometry or plate(), forms, **settings)


def on_brick(forms, geometry=None, **changes):
    settings = {"subdomains": (3, 2, 1), "mesh_size": 0.1, **changes}
    return lmor.GeometryProblem(geometry or brick(), forms, **settings)


@pytest.mark.complex_build
@pytest.mark.parametrize(
    "forms",
    [heat(1), heat(2), heat(3), elasticity(1), elasticity(3), eddy_currents(1), eddy_currents(2)],
    ids=["P1", "P2", "P3", "vector P1", "vector P3", "N1", "N2"],
)
def test_elements_in_2d(forms):
    check(forms, on_plate(forms, mesh_size=0.06).solve(tol=TOL), TOL)


@pytest.mark.parametrize(
    "forms",
    [heat(1), heat(3), elasticity(1), eddy_currents(2)],
    ids=["P1", "P3", "vector P1", "N2"],
)
def test_elements_in_3d(forms):
    def geometry(model):
        model.occ.addBox(0, 0, 0, 1, 1, 0.3)
        ball = model.occ.addSphere(0.45, 0.55, 0.3, 0.2)
        model.occ.synchronize()
        model.addPhysicalGroup(3, [ball], name="insert")
        name_ends(model, 3)

    problem = on_brick(forms, geometry, subdomains=(2, 2, 1), mesh_size=0.3)
    check(forms, problem.solve(tol=TOL), TOL)


def test_the_meshes_fill_the_shape_and_cuts_are_no_boundary():
    forms, radius = heat(), 0.17
    geometry = plate(holes=[(0.3, 0.45, radius)])
    solution = on_plate(forms, geometry, mesh_size=0.02).solve(tol=1e-6)
    mesh, model, _ = plain(forms, solution)
    dx, ds, _ = measures(mesh)
    assert integral(mesh, dx) == pytest.approx(1 - np.pi * radius**2, rel=1e-3)
    assert integral(mesh, dx(mesh.tag("insert"))) == pytest.approx(np.pi * 0.12**2, rel=1e-2)
    assert integral(mesh, ds) == pytest.approx(4 + 2 * np.pi * radius, rel=1e-3)
    assert integral(mesh, ds(mesh.tag("left"))) == pytest.approx(1)
    expected = fem.assemble_scalar(fem.form(model.reference() * ds))
    assert solution.outputs["boundary"] == pytest.approx(expected, rel=1e-6)


def test_curved_shapes_across_a_3d_grid():
    forms = heat()
    solution = on_brick(forms, subdomains=(3, 2, [0.13]), mesh_size=0.07).solve(tol=TOL)
    mesh = check(forms, solution, TOL)
    dx, ds, _ = measures(mesh)
    hollow = 4 / 3 * np.pi * 0.08**3 + np.pi * 0.09**2 * 0.3
    assert 0.3 - integral(mesh, dx) == pytest.approx(hollow, rel=0.06)
    assert integral(mesh, dx(mesh.tag("insert"))) == pytest.approx(4.19 * 0.11**3, rel=0.1)
    skin = 3.2 + 4 * np.pi * 0.08**2 + 2 * np.pi * 0.09 * (0.3 - 0.09)
    assert integral(mesh, ds) == pytest.approx(skin, rel=2e-3)


def test_edits_remesh_what_they_touch():
    forms = heat()
    problem = on_plate(forms)
    first = problem.solve(tol=TOL)
    assert first.work.meshes == first.work.assemblies == 16
    hole = [(0.36, 0.39, 0.07)]
    edits = [
        (plate(turned=True), ()),
        (plate(hole), (5,)),
        (plate([(0.375, 0.5, 0.07)]), (5, 9)),
        (plate([]), (5,)),  # 9 is as at first, and the store still has it
        # A channel that splits two subdomains, and a pocket that swallows one.
        (plate([], [(0.35, -1, 0.04, 1.6)]), (1, 5, 9)),
        (plate([], [(0.35, -1, 0.04, 1.6), (0.7, 0.7, 1, 1)]), (10, 11, 14)),
    ]
    for geometry, touched in edits:
        problem.geometry = geometry
        solution = problem.solve(tol=TOL)
        assert solution.work.where["meshes"] == solution.work.where["assemblies"] == touched
        assert solution.work.where["factorizations"] == touched
        assert solution.work.trainings == 0 and bool(solution.work.opened) == bool(touched)
        check(forms, solution, TOL)
    assert (15,) not in solution.basis_sizes
    problem.geometry = plate([], [(0.35, -1, 0.04, 1.6), (0.9, 0.9, 1, 1)])
    solution = problem.solve(tol=TOL)
    assert 15 in solution.work.where["meshes"]
    check(forms, solution, TOL)
    check(forms, first, TOL)


def test_edits_in_3d_keep_the_shared_faces_when_the_kernel_renumbers():
    forms = heat()
    problem = on_brick(forms)
    problem.solve(tol=TOL)
    for geometry, touched in [
        (brick((0.16, 0.3, 0.14, 0.08), turned=True), (0,)),
        (brick((0.3, 0.2, 0.14, 0.08)), (0, 1)),
        (brick((0.85, 0.85, 0.3, 0.08), turned=True), (0, 5)),
    ]:
        problem.geometry = geometry
        solution = problem.solve(tol=TOL)
        assert solution.work.where["meshes"] == solution.work.where["assemblies"] == touched
        check(forms, solution, TOL)


def test_a_curved_face_that_changes_within_the_same_border():
    def dome(depth):
        def geometry(model):
            occ = model.occ
            occ.addBox(0, 0, 0, 1, 1, 0.3)
            ring = occ.addCurveLoop([occ.addCircle(0.2, 0.25, 0.3, 0.1)])
            lid = occ.addPlaneSurface([ring])
            cap = occ.addSurfaceFilling(ring, pointTags=[occ.addPoint(0.2, 0.25, 0.3 - depth)])
            pit = occ.addVolume([occ.addSurfaceLoop([lid, cap])])
            occ.synchronize()
            model.addPhysicalGroup(3, [pit], name="insert")
            name_ends(model, 3)

        return geometry

    problem = on_brick(heat(), dome(0.03), subdomains=(2, 2, 1))
    problem.solve()
    problem.geometry = dome(0.05)
    assert problem.solve().work.where["meshes"] == (0,)


def sheets(dim):
    """A sheet within the body that crosses a cut, and a patch laid on its end."""

    def geometry(model):
        occ = model.occ
        if dim == 2:
            occ.addRectangle(0, 0, 0, 1, 1)
            sheet = occ.addLine(occ.addPoint(0.2, 0.3, 0), occ.addPoint(0.8, 0.3, 0))
            patch = occ.addLine(occ.addPoint(0.1, 0, 0), occ.addPoint(0.7, 0, 0))
        else:
            occ.addBox(0, 0, 0, 1, 1, 0.3)
            sheet = occ.addRectangle(0.2, 0.1, 0.15, 0.6, 0.25)
            patch = occ.addRectangle(0.1, 0.4, 0, 0.6, 0.25)
        occ.synchronize()
        model.addPhysicalGroup(dim - 1, [sheet], name="sheet")
        model.addPhysicalGroup(dim - 1, [patch], name="patch")

    return geometry


def heated_sheet(mesh):
    V, u, v = arguments(mesh, ("Lagrange", 1))
    dx, _, dS = measures(mesh)
    return {
        "a": [(1, inner(grad(u), grad(v)) * dx)],
        "L": [(1, inner(1, v("+")) * dS(mesh.tag("sheet")))],
        "bcs": [held(V, mesh, "patch", 0)],
    }


@pytest.mark.parametrize("subdomains", [(2, 2), (2, 2, 1)])
def test_sheets_and_patches_are_imprinted(subdomains):
    dim = len(subdomains)
    solution = on_brick(heated_sheet, sheets(dim), subdomains=subdomains).solve(tol=TOL)
    mesh = check(heated_sheet, solution, TOL)
    _, ds, dS = measures(mesh)
    size = 0.6 * 0.25 ** (dim - 2)
    assert integral(mesh, dS(mesh.tag("sheet"))) == pytest.approx(size)
    assert integral(mesh, ds(mesh.tag("patch"))) == pytest.approx(size)


def test_a_sheet_on_a_cut_is_refused():
    with pytest.raises(lmor.LmorError, match=r"subdomain 0.*dS.*Move the cut"):
        on_plate(heated_sheet, sheets(2), subdomains=(2, [0.3])).solve()


def test_the_later_of_overlapping_groups_wins_in_every_subdomain():
    def geometry(model):
        whole = model.occ.addRectangle(0, 0, 0, 1, 1)
        insert = model.occ.addRectangle(0.2, 0.2, 0, 0.6, 0.6)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [whole], name="plate")
        model.addPhysicalGroup(2, [insert], name="insert")
        name_ends(model, 2)

    mesh = check(heat(), on_plate(heat(), geometry, mesh_size=0.1).solve(tol=TOL), TOL)
    assert integral(mesh, measures(mesh)[0](mesh.tag("insert"))) == pytest.approx(0.36)
    assert len(mesh.cells("plate")) == len(mesh.cell_tags.values)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_other_units(scale):
    def geometry(model):
        occ = model.occ
        square = occ.addRectangle(0, 0, 0, scale, scale)
        occ.cut([(2, square)], [(2, occ.addDisk(scale / 3, scale / 2, 0, scale / 5, scale / 7))])

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 2))
        wall = fem.locate_dofs_topological(V, 1, mesh.boundary)
        a, L = inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
        return {"a": [(1, a)], "L": [(1, L)], "bcs": [fem.dirichletbc(fem.Function(V), wall)]}

    solution = on_plate(forms, geometry, subdomains=(3, 3), mesh_size=scale / 20).solve(tol=TOL)
    mesh = check(forms, solution, TOL)
    assert integral(mesh, ufl.dx) == pytest.approx(scale**2 * (1 - np.pi / 35), rel=5e-3)


@pytest.mark.complex_build
def test_the_field_at_points_and_in_paraview(tmp_path):
    def exact(x):
        return np.array([x[0] ** 2 - x[1] ** 2, x[0] * x[1]])

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 2, (2,)))
        data = fem.Function(V)
        data.interpolate(exact)
        bc = fem.dirichletbc(data, fem.locate_dofs_topological(V, 1, mesh.boundary))
        return inner(grad(u), grad(v)) * ufl.dx, 0, [bc]

    field = on_plate(forms, mesh_size=0.1).solve(tol=1e-6).function
    points = np.array([[0.1, 0.9], [0.5, 0.5], [0.25, 0.1], [1, 1], [0.375, 0.375], [2, 0]])
    values = field.eval(points)
    assert_allclose(values[:4], exact(points[:4].T).T, atol=1e-6)
    assert np.isnan(values[4:]).all()
    with pytest.raises(lmor.LmorError, match=r"shape \(2,\)"):
        field.eval([0.5, 0.5])

    field.write(tmp_path / "new" / "plate.vtu", "w")
    file = read(tmp_path / "new" / "plate.vtu")
    assert_allclose((file.w if hasattr(file, "w") else file.w_real)[:2], exact(file.x), atol=1e-6)
    x, y, _ = file.x.mean(axis=2)
    assert len(x) == field.cells
    assert np.array_equal(file.subdomain, np.floor(4 * x) + 4 * np.floor(4 * y))
    assert np.array_equal(file.group > 0, np.hypot(x - 0.75, y - 0.5) < 0.12)
    with pytest.raises(lmor.LmorError, match=r"ends in \.vtu"):
        field.write(tmp_path / "plate.xdmf")


def test_the_users_gmsh_session_is_left_alone():
    expected = on_brick(heat()).solve().outputs
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addBox(0, 0, 0, 70, 70, 70)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.Smoothing", 5)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert on_brick(heat()).solve().outputs == expected
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.model.getEntities(3) == [(3, 1)]
        assert gmsh.option.getNumber("Mesh.Smoothing") == 5
    finally:
        gmsh.finalize()


def geo_kernel(model):
    points = [model.geo.addPoint(x, y, 0) for x, y in [(0, 0), (1, 0), (0, 1)]]
    lines = [model.geo.addLine(points[k - 1], points[k]) for k in range(3)]
    model.geo.addPlaneSurface([model.geo.addCurveLoop(lines)])
    model.geo.synchronize()


def stray_group(model):
    plate()(model)
    line = model.occ.addLine(model.occ.addPoint(2, 0, 0), model.occ.addPoint(2, 1, 0))
    model.occ.synchronize()
    model.addPhysicalGroup(1, [line], name="port")


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (lambda model: None, "must make surfaces or volumes"),
        (geo_kernel, "model.occ"),
        (brick(), "is 3D, but `subdomains` has 2"),
        (lambda model: model.occ.addRectangle(0, 0, 1, 1, 1), "plane z = 0"),
        (lambda model: model.occ.addRectangle(0, 0, 0, 1, 1), "no group 'insert'"),
        (lambda model: model.add("other"), "changed gmsh's current model"),
        (stray_group, "'port'.*neither on nor in"),
        (lambda model: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_bad_geometry_is_named_and_can_be_mended(geometry, message):
    problem = on_plate(heat(), subdomains=(2, 2), mesh_size=0.2)
    problem.solve()
    problem.geometry = geometry
    with pytest.raises(lmor.LmorError, match=message):
        problem.solve()
    assert not gmsh.isInitialized()
    problem.geometry = plate()
    assert problem.solve().work.meshes == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subdomains": 4}, "for each of the two or three axes"),
        ({"subdomains": (0, 2)}, "positive count"),
        ({"subdomains": (2, [0.5, 0.2])}, "ascending"),
        ({"mesh_size": -1}, "positive length"),
        ({"mesh_size": 1e-9}, "check the geometry's unit"),
        ({"geometry": "plate.geo"}, "pass a function"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(lmor.LmorError, match=message):
        on_plate(heat(), **changes).solve()


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_and_shares_a_store(mpirun, tmp_path):
    def run(ranks, *store):
        return json.loads(mpirun(ranks, "local_edits.py", tmp_path, *store).splitlines()[-1])

    serial, stored = run(1), run(3, tmp_path / "store")
    resumed = run(2, tmp_path / "store")
    for one, three, two in zip(serial, stored, resumed, strict=True):
        assert one["work"] == three["work"]
        assert one["work"]["meshes"] and one["work"]["factorizations"]
        assert not any(two["work"].values())
        assert_allclose([three["values"], two["values"]], [one["values"]] * 2, rtol=1e-7)
