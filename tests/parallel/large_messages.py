"""With a tiny block size, no call of MPI carries more than a block, and all arrives."""

import pickle
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from local_models import Voxels, check, heat

import lmor_fenicsx as lmor
import models
from lmor_fenicsx import messages

messages.BLOCK_SIZE = 6000
LIMIT = messages.BLOCK_SIZE + 300  # with the pickles' own framing


def limited(name):
    def method(self, value):
        result = getattr(MPI.Intracomm, name)(self, value)
        sizes = [len(pickle.dumps(each)) for each in (value, result)]
        if max(sizes) > LIMIT:
            print(f"{name} carried {sizes} bytes", file=sys.stderr, flush=True)
            self.Abort(1)
        return result

    return method


NAMES = "alltoall", "allgather", "gather", "scatter", "bcast"
comm = type("Limited", (MPI.Intracomm,), {name: limited(name) for name in NAMES})(MPI.COMM_WORLD)
ranks = range(comm.size)


def value(sender, receiver):
    """None, small or many blocks long."""
    length = (0, 3, 9000)[(sender + 2 * receiver) % 3]
    return np.arange(length) + sender if length else None


def same(received, expected):
    np.testing.assert_equal(received, expected)


mine = [value(comm.rank, k) for k in ranks]
same(messages.alltoall(comm, mine), [value(k, comm.rank) for k in ranks])
# Only one pair has much to say, and the others must still take part in its rounds.
lonely = [value(2, 0) if (comm.rank, k) == (1, 0) else None for k in ranks]
same(messages.alltoall(comm, lonely)[1], value(2, 0) if comm.rank == 0 else None)
same(messages.allgather(comm, mine[0]), [value(k, 0) for k in ranks])
same(messages.gather(comm, mine[0]), [value(k, 0) for k in ranks] if comm.rank == 0 else None)
same(messages.scatter(comm, mine if comm.rank == 0 else None), value(0, comm.rank))
same(messages.bcast(comm, mine[1]), value(0, 1))

for options in ({}, {"estimator": "computed", "reduced_solver": "distributed"}):
    material = np.ones((36, 36), int)
    material[10:20, 10:30] = 2
    problem = lmor.MeshedProblem(
        Voxels(material, 12), heat(), comm=comm, options=lmor.Options(**options)
    )
    solution = problem.solve()
    check(heat(), solution, 1e-3)
    points = np.random.default_rng(0).random((500, 2))
    assert np.isfinite(solution.function.eval(points)).all()
    solution.function.write(Path(sys.argv[1]) / "field.vtu")

# A mesh makes its own communicator, which has no limit: here only the rounds are tried.
model = models.heat(models.square(40))
options = lmor.Options(ranks_per_group=comm.size, local_solver="sparse")
models.check(model, model.problem(4, options=options).solve(), 1e-3)
if comm.rank == 0:
    print("all arrived")
