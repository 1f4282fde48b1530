"""One heat problem in the four space decompositions: error over size, and the a priori bound.

Wirebasket, basic and partition of unity (a GFEM) decompose a continuous space. Restriction needs a
discontinuous one, and works from a plain DOLFINx matrix. All are trained by the same function.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import THESIS_METHOD, arguments, write_csv
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve
from ufl import avg, dS, ds, dx, grad, inner, jump

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import decompositions, local_bases
from lmor_fenicsx.toolbox.assembled import Assembled

args = arguments("Compare the four space decompositions.")
n, count = (20, 5) if args.small else (96, 8) if args.full else (72, 6)
tols = [1e-2, 1e-5] if args.small else [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]

domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
x, normal = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
sigma = 2 + ufl.sin(20 * x[0]) * ufl.cos(15 * x[1])

# Continuous elements, with zero boundary values.
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
problem = lmor.LocalizedProblem(
    sigma * inner(grad(u), grad(v)) * dx,
    inner(1.0, v) * dx,
    bcs=[fem.dirichletbc(scalar(0), edge, V)],
    subdomains=(count, count),
    options=lmor.Options(**THESIS_METHOD),
)
assembled = Assembled(problem)
continuous = assembled.matrix(), assembled.rhs()

# The same problem by the symmetric interior penalty method.
W = fem.functionspace(domain, ("DG", 1))
u, v = ufl.TrialFunction(W), ufl.TestFunction(W)


def facet_terms(flux_u, flux_v, jump_u, jump_v):
    return 10 * n * inner(jump_u, jump_v) - inner(flux_u, jump_v) - inner(jump_u, flux_v)


a = sigma * inner(grad(u), grad(v)) * dx
a += avg(sigma) * facet_terms(avg(grad(u)), avg(grad(v)), jump(u, normal), jump(v, normal)) * dS
a += sigma * facet_terms(grad(u), grad(v), u * normal, v * normal) * ds
matrix = fem.assemble_matrix(fem.form(a)).to_scipy()
discontinuous = matrix, fem.assemble_vector(fem.form(inner(1.0, v) * dx)).array
labels = np.empty(matrix.shape[0], int)
labels[W.dofmap.list] = problem.subdomains.values[:, None]

cases = {
    "wirebasket": (decompositions.wirebasket(assembled), continuous),
    "basic": (decompositions.basic(assembled), continuous),
    "partition of unity": (decompositions.partition_of_unity(assembled), continuous),
    "restriction": (decompositions.restriction(matrix, labels), discontinuous),
}
rows, figure = [], Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for name, (decomposition, (A, f)) in cases.items():
    exact = spsolve(A.tocsc(), f)
    factor = local_bases.a_priori_factor(decomposition, A)
    sizes, errors = [], []
    for tol in tols:
        bases = local_bases.from_training(decomposition, [(A, f)], A, tol=tol)
        difference = exact - bases.solve(A, f)
        error = np.sqrt(abs(np.vdot(difference, A @ difference) / np.vdot(exact, f)))
        sizes.append(bases.size)
        errors.append(error)
        row = {"tol": tol, "size": bases.size, "error": error, "bound": factor * tol}
        rows.append({"decomposition": name, **row})
        print(f"{name:19}", ", ".join(f"{key} {value:.4g}" for key, value in row.items()))
    axes.semilogy(sizes, errors, "o-", label=name)
write_csv(args.output / "space_decompositions.csv", rows)
axes.set(xlabel="reduced unknowns", ylabel="relative energy error")
axes.legend()
figure.savefig(args.output / "space_decompositions.png", dpi=150)
