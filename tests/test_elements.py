"""Any cell, element and partition is certified, by either local solver."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from ufl import curl, dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.problems.thesis_view import ThesisView
from models import (
    Model,
    check,
    cube,
    disc,
    elasticity,
    heat,
    noise,
    piecewise,
    rebuilt,
    square,
    tags,
    two_materials,
)

SOLVERS = ["dense", "sparse"]


def mesh_for(cell, degree):
    if cell in ("triangle", "quadrilateral"):
        return square(24 // degree, cell=cell), (3, 3)
    return cube([8, 4, 2][degree - 1], cell), (2, 2, 2)


@pytest.mark.parametrize("degree", [1, 2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("physics", [heat, elasticity])
def test_lagrange(physics, cell, degree):
    domain, boxes = mesh_for(cell, degree)
    model = physics(domain, degree)
    solution = model.problem(boxes).solve(tol=1e-2)
    check(model, solution, 1e-2, sharp=10 if solution.error > 1e-10 else None)
    if len(boxes) == 3:  # cells, faces, edges and vertices
        assert {len(entity) for entity in solution.basis_sizes} == {1, 2, 4, 8}


@pytest.mark.complex_build
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("physics", [heat, elasticity])
@pytest.mark.parametrize(
    "partition",
    [
        (5, 1),
        11,
        None,
        lambda x: np.floor(4 * x[0]) % 2 + 2 * (np.floor(4 * x[1]) % 2),
        lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) // 0.15,
    ],
    ids=["strips", "graph", "default", "disconnected", "rings"],
)
def test_partitions(partition, physics, solver):
    model = physics(square(32))
    subdomains = tags(model.V.mesh, partition) if callable(partition) else partition
    problem = model.problem(subdomains, options=lmor.Options(local_solver=solver))
    check(model, problem.solve(tol=1e-3), 1e-3, sharp=10)


@pytest.mark.parametrize("subdomains", [1, (1, 1), 32])
def test_one_subdomain_or_one_for_each_cell(subdomains):
    model = heat(square(4))
    check(model, model.problem(subdomains).solve(), 1e-3)


def test_an_interval():
    model = heat(mesh.create_unit_interval(MPI.COMM_WORLD, 50), degree=2)
    check(model, model.problem((5,)).solve(), 1e-9)


def test_curved_cells():
    def bend(x):
        return x + np.column_stack([0 * x[:, 0], 0.2 * np.sin(5 * x[:, 0])])

    model = heat(rebuilt(square(16), degree=2, bend=bend), degree=2)
    check(model, model.problem(9).solve(), 1e-3, sharp=10)


def test_a_mixed_element_with_a_condition_on_one_part():
    domain = square(16)
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (s, t), (p, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    a = (inner(grad(s), grad(p)) + inner(grad(t), grad(q)) + 20 * inner(s - t, p - q)) * dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(scalar(2), fem.locate_dofs_topological(V.sub(0), 1, facets), V.sub(0))
    model = Model(V, [(1, a)], [(1, inner(ufl.SpatialCoordinate(domain)[1], q) * dx)], [bc])
    check(model, model.problem((3, 3)).solve(), 1e-3, sharp=10)


@pytest.mark.parametrize("degree", [1, 2])
def test_nedelec_on_shuffled_tetrahedra(degree):
    domain = rebuilt(cube(4 // degree + 1), seed=1)
    V = fem.functionspace(domain, ("N1curl", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (piecewise(domain, lambda x: 1 + noise(x)) * inner(curl(u), curl(v)) + inner(u, v)) * dx
    model = Model(V, [(1, a)], [(1, inner(ufl.SpatialCoordinate(domain), v) * dx)], [])
    problem = model.problem((2, 2, 1))
    check(model, problem.solve(), 1e-3)

    # The blocks' energies of a random function add up to the global one.
    operators = ThesisView(problem).operators()
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(0).standard_normal(len(function.x.array))
    total = 0
    for label, block in operators.blocks.results.items():
        unknowns = operators.source._layouts[label].unknowns
        values = np.append(
            function.x.array[unknowns.ids][np.argsort(unknowns.places)][block.order], 0
        )
        total += values @ block.matrices[0] @ values
    assert total == pytest.approx(model.norm(function) ** 2, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "subdomains", "point"),
    [
        (lambda: heat(square(48), contrast=1e4), (4, 4), None),
        (lambda: elasticity(square(32)), (4, 4), None),
        (lambda: heat(cube(12)), (3, 2, 2), None),
        (lambda: two_materials(square(36), lambda x: noise(x // 0.1) > 0.7), (3, 3), {"mu": 1e3}),
    ],
    ids=["heat", "elasticity", "3D", "parametric"],
)
def test_both_solvers_give_the_same_spaces(model, subdomains, point):
    model = model()
    spaces = []
    for solver in SOLVERS:
        problem = model.problem(
            subdomains, options=lmor.Options(estimator="computed", local_solver=solver)
        )
        check(model, problem.solve(point), 1e-3, sharp=10)
        spaces.append(problem._prepared_solver().method.trainer.interfaces.results)
    for entity, dense in spaces[0].items():
        sparse = spaces[1][entity]
        assert abs(dense.columns.shape[1] - sparse.columns.shape[1]) <= 2
        # Each space holds the other's vectors, as exactly as they matter.
        for one, other in ((dense, sparse), (sparse, dense)):
            basis = np.linalg.qr(other.columns)[0]
            vectors = one.columns / np.linalg.norm(one.columns, axis=0)
            missed = np.linalg.norm(vectors - basis @ (basis.T @ vectors), axis=0)
            assert (missed * one.importance.clip(max=1)).max(initial=0) < 1e-3


def test_an_edit_with_the_sparse_solver_stays_local():
    model = heat(square(40))
    problem = model.problem((5, 5), options=lmor.Options(local_solver="sparse"))
    problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.1, 0.1), 0.05)] = 1e4
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert (solution.work.assemblies, solution.work.trainings, solution.work.opened) == (1, 0, 2)
