"""A membrane with an editable density, and its dense solves."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import lmor_fenicsx as lmor
from models import piecewise


class Membrane:
    """`−Δu − k² ρ u = f` on a rectangle, with the damping `i k c u` on its boundary."""

    def __init__(self, cells=(24, 16), damping=0.0, comm=MPI.COMM_SELF):
        domain = mesh.create_rectangle(comm, [(0, 0), (1, 0.7)], cells, mesh.CellType.quadrilateral)
        self.V = V = fem.functionspace(domain, ("Q", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.density, self.source, self.bcs = piecewise(domain, 1.0), fem.Function(V), []
        self.source.interpolate(lambda x: np.exp(-30 * (x[0] - 0.2) ** 2) * (1 + x[1]))
        self.stiffness, self.mass = inner(grad(u), grad(v)) * dx, self.density * inner(u, v) * dx
        self.a = [(lambda p: 1, self.stiffness), (lambda p: -(p["k"] ** 2), self.mass)]
        if damping:
            self.a.append((lambda p: 1j * damping * p["k"], inner(u, v) * ds))
        self.L, self.product = inner(self.source, v) * dx, self.stiffness + 25 * self.mass
        self.outputs = {"mean": inner(1, v) * dx}

    def hold(self, where, value=0.0):
        dofs = fem.locate_dofs_geometrical(self.V, where)
        self.bcs.append(fem.dirichletbc(default_scalar_type(value), dofs, self.V))

    def problem(self, subdomains=(3, 2), store=None, **options):
        return lmor.LocalizedProblem(
            self.a,
            self.L,
            self.bcs,
            subdomains=subdomains,
            parameters={"k": lmor.Range(0.5, 40)},
            product=self.product,
            outputs=self.outputs,
            store=store,
            options=lmor.Options(**options),
        )

    def resonances(self):
        """Those without conditions, from the constant on."""
        return np.sqrt(abs(scipy.linalg.eigvalsh(dense(self.stiffness), dense(self.mass))))

    def exact(self, points):
        terms, load = [(theta, dense(form)) for theta, form in self.a], vector(self.L)
        lift, free = np.zeros_like(load), np.ones(len(load), bool)
        for bc in self.bcs:
            bc.set(lift)
            free[bc.dof_indices()[0]] = False
        for point in points:
            A, field = sum(theta(point) * term for theta, term in terms), lift.astype(complex)
            field[free] = np.linalg.solve(A[np.ix_(free, free)], (load - A @ lift)[free])
            yield field

    def errors(self, solutions):
        """The true ones, for the model as it is now."""
        product, found = dense(self.product), []
        for each, u in zip(solutions, self.exact(s.parameters for s in solutions), strict=True):
            e = u - each.function.x.array
            found.append(np.sqrt(abs(np.vdot(e, product @ e) / np.vdot(u, product @ u))))
        return np.array(found)

    def check(self, solutions, tol):
        assert self.errors(solutions).max() <= tol
        assert max(each.error for each in solutions) <= tol


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def band(low=1.0, high=9.0, count=17):
    return [{"k": k} for k in np.linspace(low, high, count)]
