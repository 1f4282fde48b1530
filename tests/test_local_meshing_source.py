"""The block source over any mesher, tried with voxels, against plain solves."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import grad, inner

import lmor_fenicsx as lmor
from parallel.local_models import (
    Voxels,
    arguments,
    check,
    eddy_currents,
    elasticity,
    heat,
    held,
    measures,
)

TOL = 1e-3


def voxels(shape=(12, 12), side=4):
    material = np.ones(shape, dtype=int)
    material[5:7, 1:3] = 2
    return Voxels(material, side)


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("shape", "forms"),
    [
        ((9, 6), heat(3)),
        ((9, 6), eddy_currents(2)),
        ((6, 6, 6), heat(2)),
        ((6, 6, 3), elasticity(1)),
        ((6, 6, 6), eddy_currents(1)),
    ],
)
def test_quadrilaterals_and_hexahedra(shape, forms):
    check(forms, lmor.MeshedProblem(voxels(shape, 3), forms).solve(tol=TOL), TOL)


def test_subdomains_vanish_and_return_and_touch_in_a_vertex():
    mesher, forms = voxels(), heat()
    mesher.material[4:8, :4] = mesher.material[:4, 4:8] = 0
    problem = lmor.MeshedProblem(mesher, forms)
    solution = problem.solve(tol=TOL)
    assert solution.basis_sizes[0, 4] == 1
    check(forms, solution, TOL)
    mesher.material[4:8, :4], mesher.material[8:, 8:] = 2, 0
    mesher.meshed.clear()
    solution = problem.solve(tol=TOL)
    assert 1 in mesher.meshed and 6 not in mesher.meshed
    assert solution.work.where["meshes"] == tuple(mesher.meshed)
    check(forms, solution, TOL)
    mesher.material[:] = 0
    with pytest.raises(lmor.LmorError, match="All subdomains are empty"):
        problem.solve()


def test_neighbours_agree_on_dirichlet_values():
    """The hole's walls touch subdomain 0 in a vertex only, where two conditions meet as well."""

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 2))
        middles = dolfinx.mesh.compute_midpoints(mesh.mesh, 1, mesh.boundary)
        inner_wall = np.abs(middles[:, :2] - 0.5).max(axis=1) < 0.4
        lower_wall = inner_wall & np.isclose(middles[:, 1], 1 / 3)
        bcs = [
            fem.dirichletbc(scalar(k), fem.locate_dofs_topological(V, 1, mesh.boundary[at]), V)
            for k, at in [(2, inner_wall), (-3, lower_wall)]
        ]
        a, L = inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
        return {"a": [(1, a)], "L": [(1, L)], "bcs": [held(V, mesh, "left", 0), *bcs]}

    mesher = voxels()
    mesher.material[4:8, 4:8] = 0
    solution = lmor.MeshedProblem(mesher, forms).solve(tol=TOL)
    check(forms, solution, TOL)
    assert solution.function.eval([[1 / 3, 1 / 3], [1 / 3, 2 / 3]]) == pytest.approx([-3, 2])


@dataclass
class Settings:
    insert: fem.Constant
    flux: float = 1.0
    corner: float = 0.0

    def source(self, x):
        return self.corner * (np.minimum(x[0], 1 - x[1]) > 0.9)


def test_edits_to_what_the_forms_read_are_noticed():
    elsewhere = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    settings, wall = Settings(fem.Constant(elsewhere, scalar(5))), {"left": 1.0}

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 1))
        dx, ds, _ = measures(mesh)
        source = fem.Function(fem.functionspace(mesh.mesh, ("DG", 0)))
        source.interpolate(settings.source)
        # DOLFINx itself takes no Constant from another mesh.
        own = fem.Constant(mesh.mesh, settings.insert.value)
        insert = settings.insert if len(mesh.cut) else own
        flux = inner(grad(u), grad(v))
        L = inner(fem.Constant(mesh.mesh, scalar(settings.flux)), v) * ds(mesh.tag("right"))
        return {
            "a": [(1, flux * dx + insert * flux * dx(mesh.tag("insert")))],
            "L": [(1, L + inner(source, v) * dx)],
            "bcs": [held(V, mesh, "left", wall["left"])],
        }

    problem = lmor.MeshedProblem(voxels(), forms)

    def assembled():
        solution = problem.solve(tol=TOL)
        check(problem.forms, solution, TOL)
        return solution.work.where["assemblies"]

    assert len(assembled()) == 9
    assert assembled() == ()
    settings.insert.value = 50
    assert assembled() == (1,)
    settings.flux = 2.0
    assert assembled() == (2, 5, 8)
    settings.corner = 300.0
    assert assembled() == (2,)
    wall["left"] = -1.0
    assert assembled() == (0, 3, 6)
    problem.forms = heat()
    assert len(assembled()) == 9


def corner_load(strength):
    """Forms whose load the sample cells do not see."""

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 1))
        source = fem.Function(V)
        source.interpolate(lambda x: strength() * (np.minimum(x[0], 1 - x[1]) > 0.9))
        a = [(1, inner(grad(u), grad(v)) * ufl.dx)]
        return {"a": a, "L": [(1, inner(source, v) * ufl.dx)], "bcs": [held(V, mesh, "left", 1)]}

    return forms


def test_forms_that_cannot_be_hashed_are_called_everywhere():
    elsewhere = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    problem = lmor.MeshedProblem(voxels(), corner_load(lambda: elsewhere.geometry.x.max()))
    problem.solve(tol=TOL)
    assert problem.solve(tol=TOL).work.assemblies == 0
    elsewhere.geometry.x[:] *= 300
    solution = problem.solve(tol=TOL)
    check(problem.forms, solution, TOL)
    assert solution.work.where["assemblies"] == (2,)


def test_a_load_term_is_added_after_enrichment():
    def with_loads(*thetas, contrast):
        def forms(mesh):
            stated = heat(theta=contrast)(mesh)
            return {**stated, "L": [(theta, stated["L"][0][1]) for theta in thetas]}

        return forms

    options = lmor.Options(training_tol=0.5, retraining="as_needed")
    problem = lmor.MeshedProblem(voxels((36, 36), 12), with_loads(1, contrast=50), options=options)
    problem.solve(tol=0.1)
    problem.forms = with_loads(1, contrast=51)
    problem.solve(tol=0.1)
    assert problem.solve(tol=1e-7).work.enrichments > 0
    problem.forms = with_loads(1, lambda _: 2.0, contrast=51)
    check(problem.forms, problem.solve(tol=TOL), TOL)


def test_a_value_that_only_a_call_reveals_is_noticed(tmp_path):
    path = tmp_path / "factor"
    path.write_text("30")

    def forms(mesh):
        return heat(theta=float(path.read_text()))(mesh)

    problem = lmor.MeshedProblem(voxels(), forms)
    problem.solve(tol=TOL)
    path.write_text("2")
    solution = problem.solve(tol=TOL)
    assert solution.work.where["assemblies"] == (1,)
    check(forms, solution, TOL)


def test_parameters_and_a_product():
    forms = heat(theta=lambda p: p["mu"])
    problem = lmor.MeshedProblem(voxels(), forms, parameters={"mu": lmor.Range(1, 1e3, log=True)})
    for solution in problem.sweep([{"mu": 1}, {"mu": 470}], tol=TOL):
        check(forms, solution, TOL)

    def with_product(mesh):
        stated = forms(mesh)
        return stated | {"product": stated["a"][0][1]}

    problem.forms = with_product
    other = problem.solve({"mu": 470}, tol=TOL)
    assert other.outputs["boundary"] == pytest.approx(solution.outputs["boundary"], rel=TOL)


@pytest.mark.slow
def test_2500_subdomains():
    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", 1))
        a = inner(grad(u), grad(v)) * ufl.dx
        return {"a": [(1, a)], "L": [(1, inner(1, v) * ufl.dx)], "bcs": [held(V, mesh, "left", 0)]}

    check(forms, lmor.MeshedProblem(voxels((100, 100), 2), forms).solve(tol=TOL), TOL)


class Faulty(Voxels):
    """Spoils the mesh of subdomain 4."""

    def mesh(self, label):
        mesh = super().mesh(label)
        return self.spoil(mesh) if label == 4 else mesh


def nudged(mesh):
    points = mesh.points.copy()
    points[1, 0] = np.nextafter(points[1, 0], 1)
    return replace(mesh, points=points)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (nudged, "would be a crack"),
        (lambda m: replace(m, cut=m.cut[1:]), "not marked as cut"),
        (lambda m: replace(m, points=m.points + 0.1), "does not lie in its box"),
        (lambda m: replace(m, cut=np.array([[0, 7]])), "no side of a cell"),
        (lambda m: replace(m, cell_groups={"gold": np.arange(2)}), "'gold'; list it"),
    ],
)
def test_a_faulty_mesh_is_an_error(spoil, message):
    mesher = Faulty(np.ones((12, 12), dtype=int), 4)
    mesher.spoil = spoil
    with pytest.raises(lmor.LmorError, match=f"In subdomain .*{message}"):
        lmor.MeshedProblem(mesher, heat()).solve()


def mass(mesh, element=("Lagrange", 1)):
    V, u, v = arguments(mesh, element)
    return V, inner(u, v) * ufl.dx, inner(1, v) * ufl.dx


def cuts_taken_for_boundary(mesh):
    V, a, L = mass(mesh)
    facets = dolfinx.mesh.locate_entities_boundary(mesh.mesh, 1, lambda x: x[1] < 0.3)
    return a, L, [fem.dirichletbc(scalar(0), fem.locate_dofs_topological(V, 1, facets), V)]


@pytest.mark.parametrize(
    ("forms", "message"),
    [
        (cuts_taken_for_boundary, "fixes the cut.*`boundary`"),
        (lambda mesh: None, r"return \(a, L\)"),
        (lambda mesh: {"a": mass(mesh)[1], "l": 0}, r"the keys \['a', 'l'\]"),
        (lambda mesh: mass(mesh, ("DG", 1))[1:], "discontinuous"),
        (lambda mesh: mass(mesh, ("P", 2 if len(mesh.cut) > 8 else 1))[1:], "another element"),
        (lambda mesh: mesh.tag("lfet"), "Did you mean 'left'"),
        ("heat", "pass a function"),
    ],
)
def test_bad_forms(forms, message):
    with pytest.raises(lmor.LmorError, match=message):
        lmor.MeshedProblem(voxels(), forms).solve()
