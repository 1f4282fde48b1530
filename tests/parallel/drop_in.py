"""A script written for LinearProblem gives the same with that one name changed, on any ranks."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import MUMPS, heat, square


def script(Problem, model, folder):
    """A stationary solve, and time steps from there. Returns their values with the ghosts."""
    V, (_, a), (_, L) = model.V, model.a[0], model.L[0]
    problem = Problem(a, L, bcs=model.bcs, petsc_options_prefix="first_", petsc_options=MUMPS)
    uh = problem.solve()
    uh.name = "temperature"
    assert isinstance(uh, fem.Function) and np.array_equal(uh.x.array, problem.u.x.array)
    with io.XDMFFile(V.mesh.comm, folder / "first.xdmf", "w") as file:
        file.write_mesh(V.mesh)
        file.write_function(uh)
    energy = fem.assemble_scalar(fem.form(inner(grad(uh), grad(uh)) * dx))
    found = [uh.x.array.copy(), V.mesh.comm.allreduce(energy)]

    u, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), uh.copy()
    model.sigma.x.array[:] = 1
    steps = Problem(
        a + 50 * inner(u, v) * dx,
        50 * inner(state, v) * dx,
        u=state,
        P=a + 50 * inner(u, v) * dx,
        kind=None,
        entity_maps=[],
        petsc_options_prefix="steps_",
        petsc_options=MUMPS,
        form_compiler_options={},
        jit_options={"timeout": 30},
    )
    for _ in range(3):
        steps.solve()
        found.append(state.x.array.copy())
    return found


def compare(folder):
    domain = square(72)
    plain = script(LinearProblem, heat(domain), folder)
    reduced = script(lmor.LocalizedProblem, heat(domain), folder)
    for right, found in zip(plain, reduced, strict=True):
        np.testing.assert_allclose(found, right, atol=5e-3, rtol=2e-3)
    assert domain.comm.allreduce(abs(plain[-1] - plain[-2]).max(), MPI.MAX) > 0.05


if __name__ == "__main__":
    compare(Path(sys.argv[1]))
    model = heat(square(4))
    u = fem.Function(model.V)
    with pytest.raises(lmor.LmorError, match="`u` is a str"):
        model.problem(2, u="u" if MPI.COMM_WORLD.rank else u)
    if MPI.COMM_WORLD.rank == 0:
        print("all held")
