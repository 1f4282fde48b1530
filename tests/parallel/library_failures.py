"""A failure of MUMPS in a group of ranks, and a program that leaves MPI no communicators."""

from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest

import lmor_fenicsx as lmor
from models import check, heat, square
from parallel import local_models

comm, model = MPI.COMM_WORLD, heat(square(32))
problem = model.problem((2, 2), options=lmor.Options(ranks_per_group=2))
PETSc.Options()["lmor_mat_mumps_icntl_26"] = 2
with pytest.raises(lmor.LmorError, match="MUMPS failed to solve"):
    problem.solve()
del PETSc.Options()["lmor_mat_mumps_icntl_26"]
check(model, problem.solve(), 1e-3)

problem = model.problem((2, 2), options=lmor.Options(local_solver="sparse"))
voxels = lmor.MeshedProblem(local_models.Voxels(np.ones((4, 4), int), side=2), local_models.heat())
taken = []
with suppress(MPI.Exception):
    while len(taken) < 5000:  # Open MPI has far more, and there nothing is refused
        taken.append(MPI.COMM_SELF.Dup())
for _ in range(8):
    taken.pop().Free()
solution = problem.solve()
if len(taken) < 4000:
    with pytest.raises(lmor.LmorError, match="no communicators left for a subdomain's mesh"):
        voxels.solve()
for each in taken:
    each.Free()
check(model, solution, 1e-3)
if comm.rank == 0:
    print("all held")
