"""The models of the wave benchmarks, each with its metal before and after a local edit."""

import sys
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import ROOT
from maxwell_model import FREQUENCIES, Maxwell

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from waveguide import CUTOFF, WIDTH, iris, waveguide

sys.path.append(str(ROOT / "tests"))


@dataclass(frozen=True)
class Case:
    """An equation, its conditions for each design, and what is swept."""

    equation: physics.Equation
    designs: list
    subdomains: object
    frequencies: np.ndarray
    tol: float

    def points(self, frequency):
        """The parameters that drive each port."""
        ports = range(1, len(self.equation.ports) + 1) or [0]
        return [self.equation.excitation(float(frequency), port) for port in ports]

    def problem(self, **options):
        return lmor.LocalizedProblem(
            **self.equation, subdomains=self.subdomains, options=lmor.Options(**options)
        )


def coplanar_case(folder, degree=2):
    """Palace's coplanar lines. Each edit puts metal into one gap, which shorts the line there."""
    from palace_models import coplanar_lines

    data, V, equation, bcs = coplanar_lines(folder, degree, MPI.COMM_SELF)
    gap = mesh.compute_midpoints(data.mesh, 2, data.facets(5)).mean(axis=0)
    data.mesh.topology.create_entities(2)
    facets = mesh.locate_entities(data.mesh, 2, lambda x: np.isclose(x[2], gap[2], atol=1e-3))
    facets = np.setdiff1d(facets, data.facets(13))
    midpoints = mesh.compute_midpoints(data.mesh, 2, facets)

    def bridge(distance):
        nearest = np.linalg.norm(midpoints - gap - [distance, 0, 0], axis=1).argsort()[:2]
        return physics.conductor(V, facets=facets[nearest])

    designs = [bcs, *([*bcs, bridge(distance)] for distance in (1500, 2500, 700))]
    return Case(equation, designs, None, np.linspace(2e9, 32e9, 101), 1e-2)


def guide_case(size=2.5, slabs=32, **losses):
    """The demo's WR-90 guide with two irises. Each edit gives the second iris another slot."""
    data = waveguide(size, slabs, MPI.COMM_SELF)
    V = fem.functionspace(data.mesh, ("N1curl", 2))
    y = ufl.SpatialCoordinate(data.mesh)[1]
    te10 = ufl.as_vector([0, 0, ufl.sin(np.pi / WIDTH * y)])
    ports = [physics.WavePort(data.tag(f"port {k}"), te10, CUTOFF) for k in (1, 2)]
    band = 8.2e9, 12.4e9
    equation = physics.maxwell(
        V, band, unit=1e-3, facet_tags=data.facet_tags, ports=ports, **losses
    )
    walls = physics.conductor(V, facets=data.facets("walls"))
    first, *seconds = (
        physics.conductor(V, facets=iris(data, *slot))
        for slot in [(1, 9.0), (2, 9.0), (2, 12.0), (2, 15.0)]
    )
    designs = [*([walls, first, second] for second in seconds), [walls, first]]
    return Case(equation, designs, data.subdomains, np.linspace(*band, 101), 1e-2)


def thesis_case(n=400, subdomains=10):
    """The thesis' 2D example. The edits go to its second geometry and back."""
    model = Maxwell(n)
    designs = [model.conductors(geometry) for geometry in (1, 2)]
    return Case(model.equation, designs * 3, (subdomains,) * 2, FREQUENCIES, 1e-3)
