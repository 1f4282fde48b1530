"""Probes and point integrals on one mesh and on local meshes, against plain DOLFINx.

As a script it runs the checks on all ranks, and prints the outputs.
"""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry, mesh
from ufl import grad, inner

import lmor_fenicsx as lmor
import models
from parallel import local_models

# Inside a cell, on a cut, at the vertex of four subdomains, and in the body's corner.
POINTS = {"cell": (0.31, 0.77), "cut": (0.5, 0.3), "vertex": (0.5, 0.5), "corner": (1, 0)}


def value_at(function, point):
    """DOLFINx's own value at a point. Collective."""
    domain, x = function.function_space.mesh, np.pad(point, (0, 3 - len(point)))[None] * 1.0
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), x)
    cells = geometry.compute_colliding_cells(domain, near, x).links(0)[:1]
    found = domain.comm.allgather(function.eval(x, cells) if len(cells) else None)
    return next(value for value in found if value is not None)


def vertex_measure(domain, marker):
    domain.topology.create_connectivity(0, domain.topology.dim)
    domain.topology.create_connectivity(domain.topology.dim, 0)
    vertices = mesh.locate_entities(domain, 0, marker)
    tags = mesh.meshtags(domain, 0, vertices, np.ones(len(vertices), np.int32))
    return ufl.Measure("dP", domain, subdomain_data=tags)(1)


def with_points(V, a, L):
    """Forms with springs and loads on the line y = 0.5, two probes as loads, and outputs."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dP = vertex_measure(V.mesh, lambda x: np.isclose(x[1], 0.5))
    sources = 2 * lmor.probe(V, POINTS["vertex"]) - lmor.probe(V, (0.8, 0.21))
    outputs = {name: lmor.probe(V, point) for name, point in POINTS.items()}
    return [*a, (1, 3 * inner(u, v) * dP)], [*L, (1, sources + inner(0.5, v) * dP)], outputs


def check_outputs(solution, exact):
    for name, point in POINTS.items():
        miss = abs(solution.outputs[name] - value_at(exact, point)[0])
        assert miss <= solution.output_errors[name] + 1e-11, (name, miss, solution.output_errors)
        assert solution.output_errors[name] < 1e-2


def on_one_mesh(comm, **arguments):
    model = models.heat(models.square(12, comm), contrast=10)
    model.a, model.L, outputs = with_points(model.V, model.a, model.L)
    problem = model.problem((2, 2), outputs=outputs, **arguments)
    solution = problem.solve(tol=1e-5)
    models.check(model, solution, 1e-5)
    check_outputs(solution, model.reference())
    # The probes stay where they are, and so come to lie in other cells and subdomains.
    x = model.V.mesh.geometry.x
    x[:, 1] += 0.6 * x[:, 1] * (1 - x[:, 1])
    moved = problem.solve(tol=1e-5)
    models.check(model, moved, 1e-5)
    check_outputs(moved, model.reference())
    return [solution.outputs, moved.outputs]


def local_forms(data):
    V, u, v = local_models.arguments(data, ("Lagrange", 1))
    a, L, outputs = with_points(V, [(1, inner(grad(u), grad(v)) * ufl.dx)], [])
    return {"a": a, "L": L, "outputs": outputs, "bcs": [local_models.held(V, data, "left", 1)]}


def on_local_meshes(comm):
    voxels = local_models.Voxels(np.ones((8, 8), int), side=4)
    problem, found = lmor.MeshedProblem(voxels, local_forms, comm=comm), []
    # The second removal takes away the cell, and the subdomain, that had the shared vertex.
    for removed in (np.s_[:0], np.s_[2:4, 3], np.s_[:4, :4]):
        voxels.material[removed] = 0
        solution = problem.solve(tol=1e-5)
        local_models.check(local_forms, solution, 1e-5)
        check_outputs(solution, local_models.plain(local_forms, solution)[1].reference())
        found.append(solution.outputs)
    voxels.material[7, 0] = 0
    with pytest.raises(lmor.LmorError, match=r"\(1.0, 0.0\) lies outside the mesh"):
        problem.solve()
    voxels.material[7, 0] = 1
    assert problem.solve(tol=1e-5).outputs == pytest.approx(found[-1], abs=1e-4)
    return found


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    space = fem.functionspace(models.square(4), ("Lagrange", 1))
    with pytest.raises(lmor.LmorError, match="differs between the ranks"):
        lmor.probe(space, (0.1 * world.rank, 0.5))
    with pytest.raises(lmor.LmorError, match="finite coordinates"):
        lmor.probe(space, (np.nan if world.rank else 0.5, 0.5))
    with pytest.raises(lmor.LmorError, match="outside the mesh"):
        lmor.probe(space, (2, 0.5))
    results = on_one_mesh(world) + on_local_meshes(world)
    if world.rank == 0:
        print(json.dumps([{k: complex(x).real for k, x in each.items()} for each in results]))
