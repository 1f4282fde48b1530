"""Solves with a store folder; prints JSON. Arguments: the folder, and the training to die in."""

import json
import os
import signal
import sys
from itertools import count

from mpi4py import MPI

from lmor_fenicsx.pipeline.patch import trainer
from models import check, counts, noise, square, two_materials

if len(sys.argv) > 2:
    train, calls = trainer.train_interface, count(1)

    def dying(*arguments):
        if next(calls) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return train(*arguments)

    trainer.train_interface = dying

model = two_materials(square(32), lambda x: noise(x // 0.15) > 0.7, high=1e3)
solution = model.problem(12, store=sys.argv[1]).solve({"mu": 50})
check(model, solution, 1e-3)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"counts": counts(solution), "size": solution.size}))
