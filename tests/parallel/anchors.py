"""A sweep by anchors on all ranks, before and after an edit, against dense solves on each."""

from mpi4py import MPI

import numpy as np

from anchor_models import Membrane, band
from models import disc

comm = MPI.COMM_WORLD


def numbers(V):
    """The unknowns' places in the grid of nodes."""
    x, y, _ = V.tabulate_dof_coordinates().T
    return np.rint(24 * x + 25 * np.rint(16 * y / 0.7)).astype(int)


# With two subdomains a rank has none; with sixteen, each has fronts of its own and shared ones.
for subdomains in ((2, 1), (4, 4), 7):
    shared, alone = Membrane(damping=0.3, comm=comm), Membrane(damping=0.3)
    problem = shared.problem(subdomains)
    for edit in range(2):
        for model in (shared, alone):
            model.hold(lambda x, y=0.3 * edit: np.hypot(x[0] - 0.5, x[1] - y) < 0.13, 0.1)
            model.density.x.array[disc(model.density, (0.8, 0.5), 0.11)] += edit
        problem.bcs = shared.bcs
        solutions = problem.sweep(band(), tol=1e-5)
        assert len(set(comm.allgather(tuple((s.error, s.outputs["mean"]) for s in solutions)))) == 1
        for solution, field in zip(solutions, alone.exact(band()), strict=True):
            expected = field[np.argsort(numbers(alone.V))][numbers(shared.V)]
            assert abs(solution.function.x.array - expected).max() < 1e-5 * abs(field).max()
    if comm.rank == 0:
        print(subdomains, "agrees")
