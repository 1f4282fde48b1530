"""Models with outputs, and their solution and adjoint by DOLFINx's assembly and SciPy alone."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import Model, noise, piecewise, side

AT = {"mu": 7.0, "power": 1.5}


@dataclass
class Design(Model):
    outputs: dict = field(default_factory=dict)
    product: ufl.Form = None
    data: dict = field(default_factory=dict)

    def problem(self, subdomains=(3, 2), **arguments):
        return super().problem(subdomains, outputs=self.outputs, product=self.product, **arguments)


@cache
def _compiled(form):
    return fem.form(form)


def matrix(form):
    return fem.assemble_matrix(_compiled(form)).to_scipy().tocsr()


def vector(form):
    return fem.assemble_vector(_compiled(form)).array.copy()


def weight(theta, point):
    return theta(point) if callable(theta) else theta


def plain(model, point, output="J"):
    """The output, the solution, and the row vector that the adjoint gives. Serial."""
    A = sum(weight(theta, point) * matrix(form) for theta, form in model.a).astype(complex)
    f = sum(weight(theta, point) * vector(form) for theta, form in model.L)
    functional, lift = vector(model.outputs[output]), fem.Function(model.V).x.array.copy()
    free = np.ones(len(lift), bool)
    for bc in model.bcs:
        bc.set(lift)
        free[bc.dof_indices()[0]] = False
    factors = scipy.sparse.linalg.splu(A[free][:, free].tocsc())
    u, row = lift.astype(complex), np.zeros(len(lift), complex)
    u[free] = factors.solve((f - A @ lift)[free])
    row[free] = factors.solve(functional[free].astype(complex), "T")
    return functional @ u, u, row


def by_differences(model, point, wrt, direction=1.0, output="J", step=1e-5):
    """The derivative along a direction in a Function's or Constant's values, or by a parameter."""
    if isinstance(wrt, str):
        ends = [plain(model, point | {wrt: point[wrt] + h}, output)[0] for h in (step, -step)]
    else:
        values = wrt.value if isinstance(wrt, fem.Constant) else wrt.x.array
        saved, ends = values.copy(), []
        for h in (step, -step):
            values[...] = saved + h * direction
            ends.append(plain(model, point, output)[0])
        values[...] = saved
    return (ends[0] - ends[1]) / (2 * step)


def cooled(domain, kind="heat"):
    """A plate with a second material and a source, whose data all enter the output "J".

    "flow" adds a term that is not symmetric, and "wave" one with a complex theta.
    """
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    sigma = piecewise(domain, lambda x: 10 ** noise(x))
    patch = piecewise(domain, lambda x: (x[0] > 0.4) & (x[1] < 0.3))
    film, heat = fem.Constant(domain, scalar(2)), fem.Constant(domain, np.array([3, 5], scalar))
    stiffness, mass = inner(grad(u), grad(v)), inner(u, v) * dx
    a = [
        (1, sigma * stiffness * dx + film * inner(u, v) * ufl.ds),
        (lambda p: p["mu"] ** 1.5, patch * stiffness * dx),
    ]
    L = [(lambda p: p["power"] ** 2 * np.log(p["mu"]), inner(ufl.dot(heat, x), v) * dx)]
    if kind == "flow":
        a.append((3, inner(u.dx(0), v) * dx))
    if kind == "wave":
        a.append((lambda p: -2 * p["mu"] + 3j * p["power"], mass))
    cold = fem.Constant(domain, scalar(0.5))
    bcs = [side(V, 0, 1, 1.0), fem.dirichletbc(cold, side(V, 0, 0, 0).dof_indices()[0].copy(), V)]
    parameters = {"mu": lmor.Range(1, 10, log=True), "power": lmor.Range(0, 2)}
    outputs = {"mean": inner(patch, v) * dx, "J": inner(sigma * x[1] ** 2, v) * dx}
    product = None if kind == "heat" else stiffness * dx + mass
    data = {"sigma": sigma, "patch": patch, "film": film, "heat": heat, "cold": cold}
    return Design(V, a, L, bcs, sigma, parameters, outputs, product, data)
