"""Prints the S-parameters of lines with computed modes, and the refusals that each rank sees."""

import json

from mpi4py import MPI

import numpy as np

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from mode_models import box, guide, lumped_to_computed, microstrip

comm, found = MPI.COMM_WORLD, []
# These lines are so short that the ranks share each port.
for equation, bcs in (microstrip((1e9, 2e10), 2, comm), lumped_to_computed(2, comm)):
    tags = equation.outputs["port 1"].integrals()[0].subdomain_data()
    assert comm.allreduce(int(len(tags.find(1)) > 0)) > 1
    problem = lmor.LocalizedProblem(**equation, bcs=bcs, subdomains=(1, 1, 2))
    found.append(physics.s_parameters(problem, equation, [4e9], tol=1e-5).s[0])

# In this one, a rank has none of the port.
try:
    guide(*box([20, 10, 10], [6, 2, 30], "hexahedron", comm=comm), 5e9)
    refusal = ""
except lmor.LmorError as error:
    refusal = str(error)
refusals = comm.gather(refusal)
if comm.rank == 0:
    print(json.dumps([np.real(found).tolist(), np.imag(found).tolist(), refusals]))
