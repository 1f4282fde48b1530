"""Solves with a store folder; prints JSON.

Arguments: the folder, the method ("default" or "thesis"), and the training to die in.
"""

import json
import os
import signal
import sys
from itertools import count

from mpi4py import MPI

from lmor_fenicsx.pipeline.patch import trainer
from lmor_fenicsx.pipeline.split import sampler
from models import check, counts, disc, noise, square, thesis, two_materials

folder, method, *fatal = sys.argv[1:]
if fatal:
    module, name = {"default": (sampler, "sample_entity"), "thesis": (trainer, "train_interface")}[
        method
    ]
    train, calls = getattr(module, name), count(1)

    def dying(*arguments):
        if next(calls) == int(fatal[0]):
            os.kill(os.getpid(), signal.SIGKILL)
        return train(*arguments)

    setattr(module, name, dying)

model = two_materials(square(32), lambda x: noise(x // 0.15) > 0.7, high=1e3)
problem = model.problem(12, store=folder, options=thesis() if method == "thesis" else None)
rows = []


def solve(mu):
    solution = problem.solve({"mu": mu})
    check(model, solution, 1e-3)
    work = [*counts(solution), solution.work.factorizations]
    rows.append({"counts": work, "size": solution.size})


solve(50)
if method == "default":  # an edit opens interfaces, and a second value brings cell spaces
    model.sigma.x.array[disc(model.sigma, (0.3, 0.3), 0.05)] = 0.5
    solve(50)
    solve(7)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(rows))
