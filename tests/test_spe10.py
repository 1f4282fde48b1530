"""A real permeability field: layer 85 of the tenth SPE comparative solution project."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from models import check, disc, heat, midpoints

DX, DY = 6.096, 3.048


def test_certified_and_sharp_before_and_after_an_edit(shared_data):
    permeability = np.loadtxt(shared_data / "spe10_layer85.txt").reshape(220, 60)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [60 * DX, 220 * DY]], [120, 440])
    model = heat(domain)
    x = midpoints(model.sigma)
    model.sigma.x.array[:] = permeability[(x[1] // DY).astype(int), (x[0] // DX).astype(int)]
    model.L = [(0, model.L[0][1])]
    problem = model.problem(48)
    first = problem.solve(tol=1e-4)
    check(model, first, 1e-4, sharp=1.5)

    model.sigma.x.array[disc(model.sigma, (180, 330), 12)] = 2e4
    second = problem.solve(tol=1e-4)
    check(model, second, 1e-4, sharp=1.5)
    assert second.work.trainings == 0 < second.work.factorizations < first.work.factorizations / 8
