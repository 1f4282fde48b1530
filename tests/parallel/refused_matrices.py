"""Print what each rank is told when it passes a PETSc matrix that cannot be used."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from lmor_fenicsx import LmorError
from lmor_fenicsx.toolbox.range_finder import SparseTransfer, optimal_range, randomized_range_finder

comm = MPI.COMM_WORLD
shared, unfinished = (PETSc.Mat().createAIJ(4, nnz=1, comm=c) for c in (comm, MPI.COMM_SELF))
shared.assemble()
shared.shift(1)
unfinished.setValue(0, 0, 1)

messages = []
for call in (
    lambda: randomized_range_finder(shared, tol=0.1),
    lambda: randomized_range_finder(np.eye(4), tol=0.1, source_product=shared),
    lambda: randomized_range_finder(np.eye(4), tol=0.1, range_product=shared),
    lambda: optimal_range(shared, 1),
    lambda: SparseTransfer(shared, [0], [1]),
    lambda: randomized_range_finder(unfinished, tol=0.1),
):
    try:
        call()
    except LmorError as error:
        messages.append(str(error))
shared.destroy()
unfinished.destroy()
for lines in comm.gather(messages) or []:
    print(*lines, sep="\n")
