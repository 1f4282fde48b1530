"""Wave problems for the tests, and a direct solve by DOLFINx' matrices and SciPy."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from scipy.constants import c

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from models import facet_tags, piecewise


class Direct:
    """An equation's global matrices on a serial mesh, as they are now."""

    def __init__(self, equation, bcs=()):
        self.equation = equation
        self.a = [(theta, matrix(form)) for theta, form in equation.a]
        self.L = [(theta, vector(form)) for theta, form in equation.L]
        self.outputs = {name: vector(form) for name, form in equation.outputs.items()}
        self.product = matrix(equation.product or equation.a[0][1])
        self.free = np.ones(self.product.shape[0], bool)
        for bc in bcs:  # all are homogeneous
            self.free[bc.dof_indices()[0]] = False
        self._solved = {}

    def solve(self, point):
        """All unknowns of the finite element solution."""
        frequency = point.get("frequency")
        if frequency not in self._solved:
            operator = combined(self.a, point)[self.free][:, self.free].astype(complex)
            self._solved[frequency] = scipy.sparse.linalg.splu(
                operator.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        values = np.zeros(len(self.free), complex)
        values[self.free] = self._solved[frequency].solve(combined(self.L, point)[self.free] + 0j)
        return values

    def sweep(self, points, *, tol):
        """Stands in for a problem in `s_parameters`."""
        fields = map(self.solve, points)
        return [
            SimpleNamespace(error=0.0, outputs={k: row @ u for k, row in self.outputs.items()})
            for u in fields
        ]

    def norm(self, values):
        return np.sqrt(np.vdot(values, self.product @ values).real)

    def true_error(self, solution):
        exact = self.solve(solution.parameters)
        return self.norm(exact - solution.function.x.array) / self.norm(exact)


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr().copy()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def combined(terms, point):
    return sum((theta(point) if callable(theta) else theta) * part for theta, part in terms)


def at(axis, position):
    return lambda x: np.isclose(x[axis], position, rtol=1e-9, atol=1e-12)


WIDTH, HEIGHT, LENGTH = 20.0, 10.0, 40.0
CUTOFF = c / (2e-3 * WIDTH)
BAND = (9e9, 12e9)


def guide(cells, cell="tetrahedron", degree=1, comm=MPI.COMM_SELF, **materials):
    """A hollow guide along z in millimetres: its space, its equation and its metal walls."""
    corners = [[0, 0, 0], [WIDTH, HEIGHT, LENGTH]]
    domain = mesh.create_box(comm, corners, cells, mesh.CellType[cell])
    V = fem.functionspace(domain, ("N1curl", degree))
    sides = [at(0, 0), at(0, WIDTH), at(1, 0), at(1, HEIGHT)]
    tags = facet_tags(domain, at(2, 0), at(2, LENGTH), *sides)
    mode = ufl.as_vector([0, ufl.sin(np.pi / WIDTH * ufl.SpatialCoordinate(domain)[0]), 0])
    ports = [physics.WavePort(tag, mode, CUTOFF) for tag in (1, 2)]
    equation = physics.maxwell(V, BAND, unit=1e-3, facet_tags=tags, ports=ports, **materials)
    return V, equation, physics.conductor(V, facets=tags.indices[tags.values > 2])


def plates(dim, unit=1e-3, band=(1e9, 6e9), resistances=(50.0, 50.0), comm=MPI.COMM_SELF, **more):
    """A line along x of two plates, 20 mm long, 1 mm apart and 4 mm wide (in 2D, 1 m).

    Its sides are magnetic walls, and each end is a lumped port.
    """
    size = np.array([20e-3, 1e-3, 4e-3][:dim]) / unit
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    domain = create(comm, [0 * size, size], [20, 2, 1][:dim])
    V = fem.functionspace(domain, ("N1curl", 2))
    tags = facet_tags(domain, at(0, 0), at(0, size[0]), at(1, 0), at(1, size[1]))
    ports = [physics.LumpedPort({k + 1: [0, 1, 0][:dim]}, r) for k, r in enumerate(resistances)]
    equation = physics.maxwell(V, band, unit=unit, facet_tags=tags, ports=ports, **more)
    return V, equation, physics.conductor(V, facets=tags.indices[tags.values > 2])


def coplanar(path, comm=MPI.COMM_SELF):
    """Two coplanar lines on silicon, in micrometres, with four ports of two gaps each."""
    data = lmor.read_mesh(path, comm)
    V = fem.functionspace(data.mesh, ("N1curl", 1))
    permittivity = piecewise(data.mesh, 1.0)
    permittivity.x.array[data.cells("si")] = 11.45
    gaps = [{data.tag(f"port{k}a"): (0, -1, 0), data.tag(f"port{k}b"): (0, 1, 0)} for k in "1234"]
    equation = physics.maxwell(
        V,
        9e9,
        unit=1e-6,
        permittivity=permittivity,
        facet_tags=data.facet_tags,
        walls={data.tag("farfield"): physics.VACUUM_IMPEDANCE},
        ports=[physics.LumpedPort(each) for each in gaps],
    )
    return V, equation, physics.conductor(V, facets=data.facets("trace"))
