"""The two-sided interface problem with its closed form, and the statistics taken on it."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from ufl import Measure, TestFunction, TrialFunction, dx, grad, inner

from lmor_fenicsx.toolbox.range_finder import (
    PLAIN_VARIANT,
    SparseTransfer,
    a_priori_bound,
    randomized_range_finder,
)

PERCENTILES = {"max": 100, "upper quartile": 75, "median": 50, "lower quartile": 25, "min": 0}
# The closed form's further modes are below round-off in all the studies.
MODES = 100


class TwoSided:
    """-Δu - k² u = 0 on (-L, L) x (0, W), with Q1 elements on squares of side 1 / n.

    The transfer operator takes Dirichlet data on x = ±L to the values on x = 0, both with their L2
    products. The other two sides are Neumann boundaries.
    """

    def __init__(self, n, length=1.0, width=1.0, wavenumber=0.0):
        self.h, self.length, self.width, self.wavenumber = 1 / n, length, width, wavenumber
        corners, cells = [(-length, 0), (length, width)], [round(2 * length * n), round(width * n)]
        domain = mesh.create_rectangle(MPI.COMM_SELF, corners, cells, mesh.CellType.quadrilateral)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v, k = TrialFunction(V), TestFunction(V), fem.Constant(domain, scalar(wavenumber))
        self.system = _assemble((inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx)

        x, y, _ = V.tabulate_dof_coordinates().T
        upwards = np.argsort(y)
        left, self.target, right = (
            upwards[abs(x[upwards] - line) < self.h / 4] for line in (-length, 0, length)
        )
        self.source, self.y = np.concatenate([left, right]), y[self.target]
        sides = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[0]), length))
        ds = Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(sides), 1))
        mass = _assemble(inner(u, v) * ds(1))
        # The interface is meshed like the sides, so it has the mass matrix of either.
        self.products = {
            "source_product": mass[self.source][:, self.source],
            "range_product": mass[left][:, left],
        }

    def operator(self):
        """The matrix-free operator, for a `with` block."""
        return SparseTransfer(self.system, self.source, self.target)

    @cached_property
    def matrix(self):
        """The operator's matrix, for studies that apply it a million times."""
        with self.operator() as T:
            return T.toarray()

    @cached_property
    def mass_eigenvalues(self):
        """Ascending; both products have the same ones."""
        mass = self.products["range_product"]
        return scipy.linalg.eigvalsh_tridiagonal(mass.diagonal(), mass.diagonal(1))

    def closed_form(self, discrete=False):
        """The singular values, descending, and the left singular vectors cos(j π y / W).

        σ = 1 / |√2 cosh(μ L)| with μ² = (j π / W)² - k². The `discrete` values are exact for the
        elements: they take the eigenvalues and decay rates of linear elements in one dimension.
        """
        h, frequency = self.h, np.arange(min(MODES, len(self.y))) * np.pi / self.width
        if discrete:
            across = 12 * np.sin(frequency * h / 2) ** 2 / (2 + np.cos(frequency * h))
            s = across - (self.wavenumber * h) ** 2 + 0j
            rate = 2 * np.arcsinh(np.sqrt(s / (4 - 2 * s / 3))) / h
        else:
            rate = np.sqrt(frequency**2 - self.wavenumber**2 + 0j)
        sigma = 1 / abs(np.sqrt(2) * np.cosh(rate * self.length))
        order = np.argsort(-sigma)
        modes = np.cos(np.outer(self.y, frequency[order]))
        norms = np.sqrt(np.sum(modes * (self.products["range_product"] @ modes), axis=0))
        return sigma[order], modes / norms

    @cached_property
    def _image(self):
        sigma, modes = self.closed_form(discrete=True)
        return (modes * sigma)[:, sigma > 1e-18]

    def error(self, basis):
        """‖(1 - P) T‖ by the closed form, so that it owes nothing to the solver."""
        mass, rest = self.products["range_product"], self._image
        for _ in range(2):
            rest = rest - basis @ (basis.T @ (mass @ rest))
        return float(np.sqrt(np.linalg.eigvalsh(rest.T @ (mass @ rest))[-1]))

    def runs(self, samples, plain=True, **options):
        """Yield the range finder's results, the thesis' variant if `plain`, with their errors."""
        if plain:
            options = {**PLAIN_VARIANT, "source_eigenvalue": self.mass_eigenvalues[0], **options}
        for seed in range(samples):
            found = randomized_range_finder(self.matrix, rng=seed, **self.products, **options)
            yield found, self.error(found.basis)


def _assemble(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().real.copy()


def percentiles(values):
    """The quartiles and extremes, by name."""
    return {name: np.percentile(values, share) for name, share in PERCENTILES.items()}


def errors_by_size(model, sizes, samples):
    """A row for each basis size: the errors' statistics, their optimum and the a priori bound."""
    sigma, _ = model.closed_form(discrete=True)
    condition = (model.mass_eigenvalues[-1] / model.mass_eigenvalues[0]) ** 2
    for size in sizes:
        errors = [error for _, error in model.runs(samples, size=size, test_vectors=20)]
        bound = a_priori_bound(sigma, size, condition=condition) if size >= 4 else np.nan
        row = {"size": size, **percentiles(errors), "optimum": sigma[size]}
        yield {**row, "mean": np.mean(errors), "a priori bound": bound}


def errors_by_tolerance(model, tolerances, samples, **options):
    """A row for each tolerance: the errors' statistics, and the sizes that the search ended at."""
    sigma, _ = model.closed_form(discrete=True)
    for tol in tolerances:
        runs = model.runs(samples, tol=tol, **options)
        sizes, errors = np.array([(found.basis.shape[1], error) for found, error in runs]).T
        row = {"tol": tol, **percentiles(errors), "failures": np.sum(errors > tol)}
        yield {**row, "median size": np.median(sizes), "optimal size": np.sum(sigma > tol)}


def draw(axes, rows, x, columns, **settings):
    """Plot columns of a table over its column `x`, with a logarithmic y axis."""
    for name in columns:
        axes.semilogy([row[x] for row in rows], [row[name] for row in rows], ".-", label=name)
    axes.set(**{"xlabel": x, "ylabel": "‖(1 − P) T‖", **settings})
    if x == "tol":
        axes.set_xscale("log")
        axes.xaxis.set_inverted(True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
