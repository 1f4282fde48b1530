"""Edits of locally meshed models, each checked against a plain solve: FOLDER [STORE]."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from local_models import brick, check, heat, plate

import lmor_fenicsx as lmor
from test_paraview import read

comm, forms, tol = MPI.COMM_WORLD, heat(), 1e-3
folder, store = Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None
results = []
for subdomains, size, geometries in [
    ((4, 4), 0.05, [plate(), plate([(0.4, 0.5, 0.07)], [(-1, 0.7, 3, 1)], turned=True)]),
    ((2, 1, 1), 0.1, [brick(), brick((0.2, 0.3, 0.14, 0.08), turned=True)]),
]:
    problem = lmor.GeometryProblem(
        geometries[0], forms, subdomains=subdomains, mesh_size=size, store=store
    )
    for geometry in geometries:
        problem.geometry = geometry
        solution = problem.solve(tol=tol)
        check(forms, solution, tol)
        points = np.array([[0.1, 0.1, 0], [0.5, 0.25, 0], [0.95, 0.65, 0]])
        values = solution.function.eval(points)
        assert np.array_equal(solution.function.eval(points[comm.rank :]), values[comm.rank :])
        solution.function.write(folder / "field.vtu")
        assert len(read(folder / "field.vtu").subdomain) == solution.function.cells
        names = "meshes", "assemblies", "factorizations", "trainings"
        work = {name: solution.work[name] for name in names}
        results.append({"work": work, "values": [*values.real, solution.outputs["boundary"].real]})


def fails_on_the_right(mesh):
    if mesh.mesh.geometry.x[:, 0].min() > 0.4:
        raise ValueError("no data here")
    return forms(mesh)


problem.forms = fails_on_the_right
with pytest.raises(lmor.LmorError, match="In subdomain 1: ValueError: no data here"):
    problem.solve(tol=tol)
problem.forms = forms
assert problem.solve(tol=tol).work.assemblies == 0

if comm.size > 1:
    # Each rank has the hole elsewhere on the cut.
    geometry = plate([(0.5, 0.2 + 0.01 * comm.rank, 0.07)])
    with pytest.raises(lmor.LmorError, match="would be a crack"):
        lmor.GeometryProblem(geometry, forms, subdomains=(2, 1), mesh_size=0.1).solve()

if comm.rank == 0:
    print(json.dumps(results))
