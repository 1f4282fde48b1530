"""Test problems, and the plain DOLFINx solve that they are judged against."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from thermal_channels import GEOMETRIES, material

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
COUNTS = ("assemblies", "trainings", "cell_bases", "constants", "enrichments")


def counts(solution):
    return [getattr(solution.work, name) for name in COUNTS]


@dataclass
class Model:
    """Forms as (theta, form) terms, with the Functions that a test may edit."""

    V: fem.FunctionSpace
    a: list
    L: list
    bcs: list
    sigma: fem.Function = None
    parameters: dict = field(default_factory=dict)

    def problem(self, subdomains, **arguments):
        return lmor.LocalizedProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            subdomains=subdomains,
            parameters=self.parameters,
            **arguments,
        )

    def summed(self, terms, point):
        values = [theta(point) if callable(theta) else theta for theta, _ in terms]
        constants = [fem.Constant(self.V.mesh, scalar(value)) for value in values]
        return sum(c * form for c, (_, form) in zip(constants, terms, strict=True))

    def reference(self, point=None):
        plain = LinearProblem(
            self.summed(self.a, point),
            self.summed(self.L, point),
            bcs=self.bcs,
            petsc_options=MUMPS,
            petsc_options_prefix="reference_",
        )
        return plain.solve()

    def norm(self, function, point=None, product=None):
        form = self.summed(self.a, point) if product is None else product
        square = fem.form(ufl.replace(form, dict.fromkeys(form.arguments(), function)))
        return np.sqrt(abs(self.V.mesh.comm.allreduce(fem.assemble_scalar(square))))

    def true_error(self, solution, product=None):
        point = solution.parameters
        exact = self.reference(point)
        difference = fem.Function(self.V)
        difference.x.array[:] = exact.x.array - solution.function.x.array
        return self.norm(difference, point, product) / self.norm(exact, point, product)


def midpoints(function):
    """The points (3, n) of a piecewise constant's unknowns."""
    return function.function_space.tabulate_dof_coordinates().T


def piecewise(domain, values):
    """A piecewise constant from a number or a function of the midpoints."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0)), name="sigma")
    function.x.array[:] = values(midpoints(function)) if callable(values) else values
    return function


def noise(x, seed=0):
    """Values in [0, 1) that look random, and depend on the position alone."""
    return np.sin(np.round(x.T, 9) @ [1291.7, 7823.3, 3719.1] + seed) * 4375.85 % 1


def side(V, axis, position, value):
    domain = V.mesh
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[axis], position))
    dofs = fem.locate_dofs_topological(V, dim, facets)
    return fem.dirichletbc(fem.Constant(domain, np.asarray(value, scalar)), dofs, V)


def square(n, comm=MPI.COMM_WORLD, cell="triangle"):
    return mesh.create_unit_square(comm, n, n, mesh.CellType[cell])


def heat(domain, degree=1, contrast=100.0, seed=0):
    """Random conductivity and a source, between the temperatures 1 and -1."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sigma = piecewise(domain, lambda x: contrast ** noise(x, seed))
    L = inner(fem.Constant(domain, scalar(3)), v) * dx
    ends = [domain.comm.allreduce(domain.geometry.x[:, 0].min(initial=np.inf), MPI.MIN)]
    ends.append(domain.comm.allreduce(domain.geometry.x[:, 0].max(initial=-np.inf), MPI.MAX))
    bcs = [side(V, 0, ends[0], 1), side(V, 0, ends[1], -1)]
    return Model(V, [(1, sigma * inner(grad(u), grad(v)) * dx)], [(1, L)], bcs, sigma)


def two_materials(domain, inside, high=1e5, degree=1):
    """Conductivity 1 + mu * sigma, with no source."""
    model = heat(domain, degree)
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    model.sigma.x.array[:] = inside(midpoints(model.sigma))
    model.a = [(1, inner(grad(u), grad(v)) * dx), (lambda p: p["mu"], model.a[0][1])]
    model.L = [(0, model.L[0][1])]
    model.parameters = {"mu": lmor.Range(1, high, log=True)}
    return model


def conducting(geometry):
    return lambda x: np.any([material(name, x) for name in GEOMETRIES[geometry]], axis=0)


def channels(n=200, comm=MPI.COMM_WORLD):
    """The thesis' thermal channels in their first geometry."""
    domain = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
    return two_materials(domain, conducting(1))
