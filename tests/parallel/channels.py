"""The five channel geometries, at two training values and one between them; prints JSON.

The argument is the method: "default" or "thesis".
"""

import json
import sys

from mpi4py import MPI

from models import channels, conducting, counts, midpoints, thesis


def all_counts(solution):
    return [*counts(solution), solution.work.factorizations, solution.work.opened]


model = channels()
problem = model.problem((8, 8), options=thesis() if sys.argv[1] == "thesis" else None)
rows = []
for geometry in range(1, 6):
    model.sigma.x.array[:] = conducting(geometry)(midpoints(model.sigma))
    for mu in (1e5, 3e3, 10.0):
        solution = problem.solve({"mu": mu}, tol=1e-3)
        row = {name: getattr(solution, name) for name in ("error", "certified", "size")}
        row |= {"mu": mu, "true": model.true_error(solution), "counts": all_counts(solution)}
        rows.append(row | {"again": all_counts(problem.solve({"mu": mu}, tol=1e-3))})
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(rows))
