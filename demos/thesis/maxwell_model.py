"""The thesis' 2D Maxwell example: metal channels in the unit square, fed by a Gaussian current."""

from mpi4py import MPI

import numpy as np
import ufl
from common import THESIS_METHOD
from dolfinx import fem, mesh

import lmor_fenicsx as lmor
from lmor_fenicsx import physics

FREQUENCIES = np.linspace(10e6, 1e9, 100)
SWEEP = [{"frequency": float(frequency)} for frequency in FREQUENCIES]

# Many midpoints of edges lie on an outline. Round-off must not decide on which side they fall.
SLACK = 1e-9


def metal(x, geometry):
    """Which of the points (3, n) lie in a conductor of geometry 1 or 2."""

    def box(left, right, bottom, top):
        gaps = [left - x[0], x[0] - right, bottom - x[1], x[1] - top]
        return np.max(gaps, axis=0) <= SLACK

    def disc(a, b):
        return np.hypot(x[0] - a, x[1] - b) < 0.2 - SLACK

    plates = box(0, 1, 0, 0) | box(0, 1, 1, 1)
    strips = box(0, 0.6, 0.39, 0.4) | box(0, 0.6, 0.59, 0.6)
    strips |= box(0.2, 1, 0.2, 0.21) | box(0.22, 1, 0.8, 0.81)
    sides = box(0, 0.01, 0, 0.39) | box(0, 0.01, 0.6, 1) | box(0.8, 1, 0.21, 0.8)
    bends = box(0, 0.2, 0, 0.4) & ~disc(0.2, 0.2) | box(0, 0.2, 0.6, 1) & ~disc(0.2, 0.8)
    fork = box(0.6, 0.8, 0.2, 0.8) & ~disc(0.6, 0.4) & ~disc(0.6, 0.6)
    first = plates | strips | sides | bends | fork
    return {1: first, 2: first & ~box(0.01, 0.2, 0.58, 0.8)}[geometry]


class Maxwell:
    """The example on n x n crossed squares, with absorbing walls on the left and on the right.

    An edge is metal if its midpoint is. Multiples of 100 resolve the strips, which are 0.01 thick.

    Attributes:
        equation: The forms for 10 MHz to 1 GHz, with the thesis' inner product.
        bcs: The conductors. `problem.bcs = model.conductors(2)` is the thesis' edit.
    """

    def __init__(self, n=100, geometry=1, comm=MPI.COMM_SELF):
        self.mesh = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
        self.V = fem.functionspace(self.mesh, ("N1curl", 1))
        sides = mesh.locate_entities_boundary(
            self.mesh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5)
        )
        x, y = ufl.SpatialCoordinate(self.mesh)
        self.equation = physics.maxwell(
            self.V,
            (FREQUENCIES[0], FREQUENCIES[-1]),
            current=ufl.as_vector([0, ufl.exp(-((x - 0.1) ** 2 + (y - 0.5) ** 2) / 1.25e-3)]),
            facet_tags=mesh.meshtags(self.mesh, 1, np.sort(sides), 1),
            walls={1: 376.73},
        )
        self.bcs = self.conductors(geometry)

    def conductors(self, geometry):
        """The Dirichlet conditions of geometry 1 or 2."""
        return [physics.conductor(self.V, marker=lambda x: metal(x, geometry))]

    def problem(self, subdomains=(10, 10), *, store=None, **options):
        """The localized problem, with these `Options`."""
        return lmor.LocalizedProblem(
            **self.equation,
            bcs=self.bcs,
            subdomains=subdomains,
            store=store,
            options=lmor.Options(**THESIS_METHOD | options),
        )
