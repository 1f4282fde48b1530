"""Saddle points, block forms, pure Neumann and periodic problems: solved, or refused as such."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import cpp, fem, mesh
from ufl import div, dx, grad, inner

import lmor_fenicsx as lmor
from models import Model, check, elasticity, heat, side, square, thesis
from parallel import local_models


def mixed(*parts):
    Z = fem.functionspace(square(12), mixed_element(parts))
    return Z, *ufl.TrialFunctions(Z), *ufl.TestFunctions(Z)


def assert_solved(model, product, boxes):
    solution = model.problem(boxes, product=product).solve(tol=1e-5)
    assert model.true_error(solution, product) <= 1e-4 and not solution.certified


def test_stokes_is_solved_in_a_norm_with_the_pressure():
    Z, w, p, z, q = mixed(element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1))
    W = Z.sub(0).collapse()[0]
    walls = fem.locate_dofs_geometrical((Z.sub(0), W), lambda x: abs(x[1] - 0.5) > 0.499)
    viscous = inner(grad(w), grad(z)) * dx
    a, L = viscous + (inner(p, div(z)) + inner(div(w), q)) * dx, inner(1.0, z[0]) * dx
    model = Model(Z, [(1, a)], [(1, L)], [fem.dirichletbc(fem.Function(W), walls, Z.sub(0))])
    with pytest.raises(lmor.LmorError, match="saddle point problem: part 1.*Pass a `product`"):
        model.problem((3, 3)).solve()
    with pytest.raises(lmor.LmorError, match="`product` has no term for part 1"):
        model.problem((3, 3), product=viscous).solve()
    assert_solved(model, viscous + inner(p, q) * dx, (3, 3))


def test_a_discontinuous_pressure_needs_open_subdomains_or_a_small_term():
    Z, s, p, t, q = mixed(element("RT", "triangle", 1), element("DG", "triangle", 0))
    a = (inner(s, t) + inner(p, div(t)) + inner(div(s), q)) * dx
    product = (inner(s, t) + inner(div(s), div(t)) + inner(p, q)) * dx
    model = Model(Z, [(1, a)], [(1, inner(1.0, q) * dx)], [])
    assert_solved(model, product, (2, 2))
    for options in (None, thesis()):
        with pytest.raises(lmor.LmorError, match="saddle point.*enclosed.*subdomain"):
            model.problem((3, 3), product=product, options=options).solve()
    model.a = [(1, a - 1e-6 * inner(p, q) * dx)]
    assert_solved(model, product, (3, 3))


def test_block_forms_are_refused_as_such():
    model = heat(square(4))
    (_, a), (_, L) = model.a[0], model.L[0]
    u, q = (
        make(ufl.MixedFunctionSpace(model.V, model.V.clone()))
        for make in (ufl.TrialFunctions, ufl.TestFunctions)
    )
    for blocks in ([[a, a], [a, None]], [[None, a, a]] * 3, [[a]], inner(u[0], q[1]) * dx):
        with pytest.raises(lmor.LmorError, match="block form.*mixed_element"):
            lmor.LocalizedProblem(blocks, [L, L])


@pytest.mark.parametrize("make", [heat, elasticity])
@pytest.mark.parametrize(("boxes", "options"), [(1, None), ((3, 3), None), ((2, 2), thesis())])
def test_a_pure_neumann_problem_is_named(make, boxes, options):
    model = make(square(12))
    problem = lmor.LocalizedProblem(model.a, model.L, subdomains=boxes, options=options)
    with pytest.raises(lmor.LmorError, match="pure Neumann problem.*Dirichlet condition, or"):
        problem.solve()
    problem.bcs = model.bcs
    check(model, problem.solve(), 1e-3)


def test_a_pure_neumann_problem_on_local_meshes_is_named():
    def forms(data):
        _, u, v = local_models.arguments(data, ("Lagrange", 1))
        return inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx

    with pytest.raises(lmor.LmorError, match="pure Neumann"):
        lmor.MeshedProblem(local_models.Voxels(np.ones((8, 8), int), side=4), forms).solve()


def test_other_singular_problems_are_not_called_pure_neumann():
    model = heat(square(12))
    model.sigma.x.array[:] = 0
    with pytest.raises(lmor.LmorError) as caught:
        model.problem((2, 2)).solve()
    assert "Neumann" not in str(caught.value)


def test_periodic_constraints_are_refused_and_periodic_geometries_warned_of():
    model = heat(square(4))
    model.bcs = [type("MultiPointConstraint", (), {})()]
    with pytest.raises(lmor.LmorError, match="Periodic and other multi-point"):
        model.problem(2)

    def geometry(cad):
        cad.occ.addRectangle(0, 0, 0, 1, 1)
        cad.occ.synchronize()
        cad.mesh.setPeriodic(1, [2], [4], (np.eye(4) + np.eye(4, k=3)).ravel())

    with pytest.warns(lmor.LmorWarning, match="periodicity is not applied"):
        assert len(lmor.GeometryProblem(geometry, print, subdomains=(2, 1), mesh_size=1).grid) == 2


def ring(n):
    """The unit square, whose topology has the sides x = 0 and x = 1 as one."""
    comm, (i, j) = MPI.COMM_SELF, np.indices((n, n)).reshape(2, -1, 1)
    i, j = i + [0, 1, 0, 1], j + [0, 0, 1, 1]
    nodes, vertices = ((k * (n + 1) + j).astype(np.int32) for k in (i, i % n))
    kind, maps = mesh.CellType.quadrilateral, lambda size: cpp.common.IndexMap(comm, size)
    cells = cpp.graph.AdjacencyList_int32(vertices)
    topology = cpp.mesh.Topology(kind, maps(n * (n + 1)), maps(n * n), cells, np.arange(n * n))
    x = np.indices((n + 1, n + 1)).reshape(2, -1).T.copy() / n
    linear = fem.coordinate_element(kind, 1)
    geometry = mesh.create_geometry(maps(len(x)), nodes, linear, x, np.arange(len(x)))
    return mesh.Mesh(
        cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object),
        ufl.Mesh(element("Lagrange", "quadrilateral", 1, shape=(2,))),
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_mesh_whose_topology_is_periodic_is_solved_or_refused(degree):
    model = heat(ring(12), degree)
    model.bcs = [side(model.V, 1, 0, 0)]
    for boxes, options in [((3, 3), None), ((3, 1), None), ((3, 2), thesis())]:
        check(model, model.problem(boxes, options=options).solve(tol=1e-6), 1e-6)
    problem = model.problem((2, 2))
    for _ in range(2):
        with pytest.raises(lmor.LmorError, match="mesh is periodic.*three subdomains"):
            problem.solve()
