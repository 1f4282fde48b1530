"""Each mistake raises the same clear error on every rank, and leaves the problem usable."""

import re
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import check, disc, facet_tags, noise, square, thesis, two_materials

comm = MPI.COMM_WORLD


def refused(pattern, call, *args, **kwargs):
    message = None
    try:
        call(*args, **kwargs)
    except lmor.LmorError as error:
        message = str(error)
    assert message and re.search(pattern, message), (pattern, message)
    assert set(comm.allgather(message)) == {message}


model = two_materials(square(16), lambda x: noise(x) > 0.5, high=100)
domain, V, sigma = model.V.mesh, model.V, model.sigma
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = model.problem((4, 4))
good = {"mu": 10.0}

# Before the first solve, and after it.
for _ in range(2):
    cells = disc(sigma, (0.9, 0.9), 0.06)
    for value in (np.nan, np.inf):
        sigma.x.array[cells] = value
        refused("subdomain 15.*'sigma'.*NaN", problem.solve, good)
    sigma.x.array[cells] = -50
    refused("not positive in subdomain 15", problem.solve, good)
    sigma.x.array[cells] = 1
    problem.bcs = []
    refused("singular.*Dirichlet", problem.solve, good)
    problem.bcs = model.bcs
    model.bcs[0].g.value[...] = np.nan
    refused("subdomain 0.*NaN", problem.solve, good)
    model.bcs[0].g.value[...] = 1
    check(model, problem.solve(good), 1e-3)

for options in (
    lmor.Options(reduced_solver="distributed"),
    lmor.Options(ranks_per_group=comm.size),
    thesis(),
):
    other = model.problem((2, 2), options=options)
    sigma.x.array[cells] = -50
    refused("subdomain 3", other.solve, good)
    sigma.x.array[cells] = 1
    other.bcs = []
    refused("singular.*Dirichlet", other.solve, good)
    other.bcs = model.bcs
    check(model, other.solve(good), 1e-3)

refused("no parameter 'mU'.*Did you mean 'mu'", problem.solve, {"mU": 1})
refused("'mu' is missing", problem.solve)
refused("'mu' is nan", problem.solve, {"mu": float("nan")})
refused("pass a dict", problem.solve, 3.0)
refused("list of parameter dicts", problem.sweep, good)
for tol in (0, -1, 2, float("nan"), "1e-3", None):
    refused("`tol` is", problem.solve, good, tol=tol)
refused("'mu' is missing", problem.solve, {} if comm.rank == comm.size - 1 else good)
if comm.size > 1:
    refused("differ between the ranks", problem.solve, {"mu": 1.0 + comm.rank})
refused("dirichletbc", setattr, problem, "bcs", [3])

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    check(model, problem.solve({"mu": 1e6}), 1e-3)
    finest = problem.solve(good, tol=1e-16)
    assert not finest.certified and model.true_error(finest) <= finest.error < 1e-9
    idle = model.problem((4, 4), options=lmor.Options(training_tol=0.05, max_enrichments=0))
    check(model, idle.solve(good), 1.0)
texts = [str(warning.message) for warning in caught if warning.category is lmor.LmorWarning]
assert len(texts) == 3, texts
assert "outside its range" in texts[0] and "round-off" in texts[1] and "max_enrich" in texts[2]
check(model, problem.solve(good), 1e-3)

refused(r"more subdomains \(513\) than cells \(512\)", model.problem, 513)
refused("more subdomains", model.problem, (100, 100))
for subdomains in (0, 2.5, (4, 0), "4", (2, 2, 2)):
    refused("`subdomains` is", model.problem, subdomains)
half = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
refused("256 of 512 cells are untagged", model.problem, mesh.meshtags(domain, 2, half, 1))
refused("tags of the cells", model.problem, facet_tags(domain, lambda x: x[0] < 0.1))
refused("no interval", lmor.Range, 2, 1)
refused("no logarithm", lmor.Range, 0, 1, log=True)
refused("option marking", lmor.Options, marking=2)
refused("divisor", model.problem, 4, options=lmor.Options(ranks_per_group=5))


def solve(a=None, L=None, **arguments):
    a = inner(grad(u), grad(v)) * dx if a is None else a
    L = model.L[0][1] if L is None else L
    return lmor.LocalizedProblem(a, L, model.bcs, subdomains=(2, 2), **arguments).solve()


laplace = inner(grad(u), grad(v)) * dx
middle = ufl.Measure("dS", subdomain_data=facet_tags(domain, lambda x: np.isclose(x[0], 0.5)))
other = fem.functionspace(domain, ("Lagrange", 2))
foreign = fem.Function(fem.functionspace(square(3), ("Lagrange", 1)))
refused("must be bilinear", solve, a=model.L[0][1])
refused("must be linear", solve, L=laplace)
refused("not yet compiled", solve, a=fem.form(laplace))
refused("starts with a form", solve, a=[(laplace, 2)])
refused("all interior facets", solve, a=laplace + inner(ufl.jump(u), ufl.jump(v)) * ufl.dS)
refused("not supported", solve, L=inner(1.0, v) * ufl.dC)
refused("has no tags", solve, a=inner(grad(u), grad(v)) * dx(1))
refused("different spaces", solve, L=inner(1.0, ufl.TestFunction(other)) * dx)
refused("another mesh", solve, L=inner(foreign, v) * dx(domain))
refused("could not be compiled", solve, a=inner(u**2, v) * dx)
refused("off the facet", solve, laplace + inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * middle(1))
refused("reads the parameter 'nu'", solve, a=[(lambda p: p["nu"], laplace)])
refused("must be a finite number", solve, a=[(lambda p: None, laplace)])
refused("lmor.Range", solve, parameters={"mu": (1, 2)})
refused("`product` is not", solve, a=laplace + inner(u.dx(0), v) * dx, product=-laplace)
sigma.x.array[:] = ~disc(sigma, (0.25, 0.25), 0.15)
refused("singular in subdomain 0", solve, a=sigma * inner(grad(u), grad(v)) * dx)
if comm.rank == 0:
    print("all refused")
