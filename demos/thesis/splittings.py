"""The Gram-matrix and the stable offline/online splitting, in a greedy on the thermal block."""

from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from common import THESIS_METHOD, arguments, write_csv
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import estimators
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.orthonormalization import extend_basis

args = arguments(__doc__)
n, tests, runs = (500, 10, 1) if args.full else (16, 5, 10) if args.small else (100, 30, 2)
SIZE = 40

domain = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.crossed)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
cells = np.arange(4 * n * n, dtype=np.int32)
domain.topology.create_connectivity(2, 2)
block = (mesh.compute_midpoints(domain, 2, cells)[:, :2] > 0.5) @ np.array([1, 2], np.int32)
dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, block))
NAMES = "mu00", "mu10", "mu01", "mu11"
walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
problem = lmor.LocalizedProblem(
    [
        (lambda p, name=name: p[name], inner(grad(u), grad(v)) * dx(k))
        for k, name in enumerate(NAMES)
    ],
    inner(fem.Constant(domain, scalar(1)), v) * dx,
    bcs=[fem.dirichletbc(scalar(0), walls, V)],
    subdomains=(2, 2),
    parameters=dict.fromkeys(NAMES, lmor.Range(0.1, 1)),
    options=lmor.Options(**THESIS_METHOD),
    product=(inner(grad(u), grad(v)) + inner(u, v)) * dx,
)
system = Assembled(problem)
*terms, h1 = (term[:-1, :-1] for term in system.terms)
load = system.loads[:-1, 0]
coercivity = estimators.h1_coercivity(1, estimators.friedrichs_constant((1, 1), (2, 2)))
training = np.array(list(product(np.linspace(0.1, 1, 6), repeat=4)))
test = np.random.default_rng(0).uniform(0.1, 1, (tests, 4))


@cache
def snapshot(*mu):
    return system.solve(dict(zip(NAMES, mu, strict=True)))


def galerkin(projected, points, size):
    """The coefficients (points, size), and each residual as a combination of the functionals."""
    matrices = np.einsum(
        "pq,ijq->pij", points, projected[:size, 1:].reshape(size, len(projected), 4)[:, :size]
    )
    coefficients = np.linalg.solve(matrices, projected[:size, 0])
    weights = np.zeros((projected.shape[1], len(points)), coefficients.dtype)
    weights[0] = 1
    weights[1 : 1 + 4 * size] = -np.einsum("pj,pq->jqp", coefficients, points).reshape(
        -1, len(points)
    )
    return coefficients, weights


def greedy(norms, kind, scale):
    """An orthonormal basis, and the functionals: the load, then each term on each basis vector.

    `scale` multiplies all estimates, so it changes nothing but their round-off.
    """
    basis, functionals = np.zeros((len(load), 0)), load[:, None]
    for size in range(SIZE):
        weights = galerkin(basis.conj().T @ functionals, training, size)[1]
        bounds = norms.split(scale * functionals, kind)(weights)[0] / training.min(axis=1)
        basis = extend_basis(basis, snapshot(*training[bounds.argmax()]), h1)[0]
        if basis.shape[1] == size:  # the estimator has picked a solution that is in the space
            break
        functionals = np.column_stack([functionals, *(term @ basis[:, -1] for term in terms)])
    return basis, functionals


exact = np.column_stack([snapshot(*mu) for mu in test])
exact_norms = np.array([system.norm(column) for column in exact.T])
rows, figure = [], Figure(figsize=(10, 4), layout="constrained")
with estimators.DualNorms(h1) as norms:
    for axes, steering in zip(figure.subplots(1, 2, sharey=True), ("stable", "gram"), strict=True):
        # Where noise steers the greedy, its end is a matter of chance: keep the earliest.
        scales = 1 + np.arange(runs if steering == "gram" else 1) / 11
        basis, functionals = min(
            (greedy(norms, steering, scale) for scale in scales), key=lambda run: run[0].shape[1]
        )
        projected = basis.conj().T @ functionals
        splittings = {kind: norms.split(functionals, kind) for kind in ("stable", "gram")}
        table = []
        for size in range(basis.shape[1] + 1):
            coefficients, weights = galerkin(projected, test, size)
            errors = {"true": [system.norm(e) for e in exact.T - coefficients @ basis[:, :size].T]}
            for kind, splitting in splittings.items():
                errors[kind] = splitting(weights)[0] / (coercivity * test.min(axis=1))
            table.append({name: max(values / exact_norms) for name, values in errors.items()})
            rows.append({"steered_by": steering, "size": size, **table[-1]})
        for name, marker in ("stable", "o"), ("gram", "x"), ("true", ""):
            axes.semilogy([row[name] for row in table], marker=marker, markersize=4, label=name)
        axes.set(xlabel="basis size", title=f"greedy steered by the {steering} splitting")
        print(f"{steering}, size {size}:", *(f"{k} {value:.1e}" for k, value in table[-1].items()))
figure.axes[0].set_ylabel("largest relative H1 error")
figure.axes[0].legend()
figure.savefig(args.output / "splittings.png")
write_csv(args.output / "splittings.csv", rows)
