"""Assignments on several ranks: each holds against plain DOLFINx, or is refused on all."""

from mpi4py import MPI

import pytest
import ufl
from ufl import dx, inner

import lmor_fenicsx as lmor
from models import check, heat, piecewise, square, thesis

comm = MPI.COMM_WORLD
for options in (None, thesis()):
    model = heat(square(12))
    problem = model.problem((3, 2), options=options)
    problem.solve()
    left = inner(piecewise(model.V.mesh, lambda x: 50.0 * (x[0] < 0.3)), ufl.TestFunction(model.V))
    problem.L = model.L = [(1, left * dx)]
    problem.outputs["left"] = left * dx
    solution = problem.solve()
    assert solution.work.factorizations == solution.work.trainings == 0 and solution.outputs["left"]
    check(model, solution, 1e-3)

    problem.a = model.a = [(3, model.a[0][1])]
    for wrong in (model.a, model.L * 2):
        with pytest.raises(lmor.LmorError, match="must be linear|differ between the ranks"):
            problem.L = wrong if comm.rank == 1 else model.L
    check(model, problem.solve(), 1e-3)

if comm.rank == 0:
    print("all held")
