"""The five channel geometries, at two training values and one between them; prints JSON."""

import json

from mpi4py import MPI

from models import channels, conducting, counts, midpoints

model = channels()
problem = model.problem((8, 8))
rows = []
for geometry in range(1, 6):
    model.sigma.x.array[:] = conducting(geometry)(midpoints(model.sigma))
    for mu in (1e5, 3e3, 10.0):
        solution = problem.solve({"mu": mu}, tol=1e-3)
        row = {name: getattr(solution, name) for name in ("error", "certified", "size")}
        row |= {"mu": mu, "true": model.true_error(solution), "counts": counts(solution)}
        rows.append(row | {"again": counts(problem.solve({"mu": mu}, tol=1e-3))})
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(rows))
