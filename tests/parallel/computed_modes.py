"""Prints the S-parameters of lines with computed modes, and the refusals that each rank sees."""

import json

from mpi4py import MPI

import numpy as np

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from mode_models import box, guide, lumped_to_computed, microstrip

comm, found = MPI.COMM_WORLD, []
for equation, bcs in (microstrip((1e9, 2e10), comm=comm), lumped_to_computed(comm)):
    problem = lmor.LocalizedProblem(**equation, bcs=bcs, subdomains=(1, 1, 2))
    found.append(physics.s_parameters(problem, equation, [4e9], tol=1e-5).s[0])

try:
    guide(*box([20, 10, 10], [6, 2, 2], "hexahedron", comm=comm), 5e9)
    refusal = ""
except lmor.LmorError as error:
    refusal = str(error)
refusals = comm.gather(refusal)
if comm.rank == 0:
    print(json.dumps([np.real(found).tolist(), np.imag(found).tolist(), refusals]))
