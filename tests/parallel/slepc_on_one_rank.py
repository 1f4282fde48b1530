"""Only the first rank calls SLEPc, as when it alone owns an interface that is trained."""

from mpi4py import MPI

import numpy as np

from lmor_fenicsx import optimal_range

if MPI.COMM_WORLD.rank == 0:
    print(*optimal_range(np.diag(0.5 ** np.arange(30)), 2).singular_values)
