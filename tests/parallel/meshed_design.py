"""Gradients, output tolerances and the reduced model on local meshes, against the merged mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from scipy.spatial import KDTree
from ufl import grad, inner

import lmor_fenicsx as lmor
from design_models import Design, by_differences, plain
from models import square
from parallel.local_models import Voxels, arguments, measures
from parallel.point_models import vertex_measure

AT = {"mu": 4.0}


def check_on_local_meshes(comm):
    home = square(1, MPI.COMM_SELF)
    film, spring, warm, cold, unused = (fem.Constant(home, scalar(x)) for x in (2, 3, 1, 0.25, 1))
    slope = fem.Constant(home, np.array([1, 2], scalar))

    def forms(data):
        V, u, v = arguments(data, ("Lagrange", 1))
        dx, x, flux = measures(data)[0], ufl.SpatialCoordinate(data.mesh), inner(grad(u), grad(v))
        dP = vertex_measure(data.mesh, lambda x: np.isclose(x[1], 0.5))
        a = flux * ufl.dx + film * inner(u, v) * ufl.ds(data.mesh) + spring * inner(u, v) * dP
        L = inner(ufl.dot(slope, x), v) * ufl.dx(data.mesh) + spring * lmor.probe(V, (0.5, 0.3))
        # The two conditions meet on a cut, where each subdomain knows of only one.
        left = data.facets("left")
        low = compute_midpoints(data.mesh, 1, left)[:, 1] < 0.5
        parts = [fem.locate_dofs_topological(V, 1, left[at]) for at in (low, ~low)]
        return {
            "a": [(1, a), (lambda p: p["mu"], flux * dx(data.tag("insert")))],
            "L": [(1, L)],
            "bcs": [
                fem.dirichletbc(g, dofs, V) for g, dofs in zip((warm, cold), parts, strict=True)
            ],
            "outputs": {"J": lmor.probe(V, (0.5, 0.5)) + inner(film, v) * ufl.dx(data.mesh)},
        }

    material = np.ones((12, 12), int)
    material[4:9, 2:7] = 2
    ranges = {"mu": lmor.Range(1, 10)}
    problem = lmor.MeshedProblem(Voxels(material, side=6), forms, parameters=ranges, comm=comm)
    solution = problem.solve(AT, tol=0.1, output_tol={"J": 1e-8})
    stated = forms(solution.function.merged()[0])
    whole = stated["a"][0][1].arguments()[0].ufl_function_space()
    twin = Design(whole, stated["a"], stated["L"], stated["bcs"], outputs=stated["outputs"])
    output, exact, _ = plain(twin, AT)
    assert abs(solution.outputs["J"] - output) - 1e-13 <= solution.output_errors["J"] <= 1e-8

    wanted = ["mu", film, spring, slope, warm, cold]
    for each, found in zip(wanted, problem.gradient("J", wanted, AT, tol=1e-7), strict=True):
        assert np.sum(found) == pytest.approx(by_differences(twin, AT, each), rel=1e-5)
    for wrong, words in [(unused, "a Constant that neither"), (fem.Function(whole), "outside")]:
        with pytest.raises(lmor.LmorError, match=words):
            problem.gradient("J", wrong, AT)

    model = problem.reduced_model([AT], tol=1e-7)
    coefficients = model.solve(AT)
    assert model.outputs @ coefficients + model.offsets == pytest.approx([output])
    at = KDTree(whole.tabulate_dof_coordinates()).query(model.points)[1]
    assert np.allclose(model.basis @ coefficients + model.lift, exact[at], atol=1e-6)
    assert np.allclose(model.function(coefficients).eval(model.points), exact[at], atol=1e-6)


if __name__ == "__main__":
    check_on_local_meshes(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print("all held")
