"""Test problems, and the plain DOLFINx solve that they are judged against."""

from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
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


def thesis(**options):
    """Options that select the thesis' method."""
    return lmor.Options(**{"estimator": "computed", **options})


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

    def centred_error(self, solution):
        """The true error relative to a scalar solution less the nearest constant."""
        point, one = solution.parameters, fem.Function(self.V)
        one.x.array[:] = 1
        exact, form = self.reference(point), self.summed(self.a, point)
        both = ufl.replace(form, dict(zip(form.arguments(), (one, exact), strict=True)))
        product = self.V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(both)))
        norm = self.norm(exact, point)
        centred = np.sqrt(norm**2 - abs(product / self.norm(one, point)) ** 2)
        return self.true_error(solution) * norm / centred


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


def check(model, solution, tol, sharp=None, product=None):
    """The promise: certified, within the tolerance, and not below the true error."""
    true = model.true_error(solution, product)
    assert solution.certified
    assert true <= solution.error <= tol, (true, solution)
    assert sharp is None or solution.error <= sharp * true, (true, solution)


def disc(function, centre, radius):
    """A mask of a piecewise constant's unknowns near a point."""
    return np.linalg.norm(midpoints(function)[: len(centre)].T - centre, axis=1) < radius


def tags(domain, label):
    """Cell tags from a function of the midpoints."""
    tdim = domain.topology.dim
    index_map = domain.topology.index_map(tdim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    domain.topology.create_connectivity(tdim, tdim)
    labels = label(mesh.compute_midpoints(domain, tdim, cells).T)
    return mesh.meshtags(domain, tdim, cells, np.asarray(labels, dtype=np.int32))


def facet_tags(domain, *markers):
    """Facet tags 1, 2, ... where all vertices satisfy the marker."""
    dim = domain.topology.dim - 1
    found = [mesh.locate_entities(domain, dim, marker) for marker in markers]
    facets = np.concatenate(found)
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    return mesh.meshtags(domain, dim, np.sort(facets), values[np.argsort(facets)])


def cube(n, cell="tetrahedron", comm=MPI.COMM_WORLD):
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def elasticity(domain, degree=1):
    """A body of random stiffness under its weight, clamped on one side."""
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", degree, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sigma = piecewise(domain, lambda x: 10 ** noise(x))
    strain = inner(ufl.sym(grad(u)), ufl.sym(grad(v)))
    a = sigma * (2 * strain + inner(ufl.div(u), ufl.div(v))) * dx
    L = inner(fem.Constant(domain, -np.eye(dim, dtype=scalar)[-1]), v) * dx
    return Model(V, [(1, a)], [(1, L)], [side(V, 0, 0, np.zeros(dim))], sigma)


def rebuilt(domain, seed=None, degree=1, bend=None):
    """The same serial simplex mesh with nodes and cells renumbered, or with curved cells."""
    space = fem.functionspace(domain, ("Lagrange", degree))
    gdim = domain.geometry.dim
    points, cells = space.tabulate_dof_coordinates()[:, :gdim], space.dofmap.list.astype(np.int64)
    if seed is not None:
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(points))
        points, cells = points[order], np.argsort(order)[rng.permutation(cells)]
    element = basix.ufl.element("Lagrange", domain.basix_cell(), degree, shape=(gdim,))
    points = points if bend is None else bend(points)
    return mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
