"""The error estimate for waves: against direct solves, and at resonances."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from maxwell_model import SWEEP, Maxwell
from ufl import curl, dx, grad, inner

import lmor_fenicsx as lmor
from models import counts, square, tags


class Direct:
    """Solves with DOLFINx' matrices and SciPy, on either build. The conditions are homogeneous."""

    def __init__(self, a, L, product):
        self.a = [(theta, self.matrix(form)) for theta, form in a]
        self.L = [(theta, fem.assemble_vector(fem.form(form)).array.copy()) for theta, form in L]
        self.product = self.matrix(product)

    @staticmethod
    def matrix(form):
        return scipy.sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)

    def solve(self, point, bcs):
        matrix, rhs = (
            sum((theta(point) if callable(theta) else theta) * term for theta, term in terms)
            for terms in (self.a, self.L)
        )
        free = np.setdiff1d(np.arange(len(rhs)), [k for bc in bcs for k in bc.dof_indices()[0]])
        factor = scipy.sparse.linalg.splu(
            matrix[free][:, free].tocsc().astype(complex),
            "MMD_AT_PLUS_A",
            0.01,
            options={"SymmetricMode": True},
        )
        solution = np.zeros(len(rhs), complex)
        solution[free] = factor.solve(rhs[free].astype(complex))
        return solution

    def error(self, solution, exact):
        error = exact - solution.function.x.array
        return (
            abs(np.vdot(error, self.product @ error) / np.vdot(exact, self.product @ exact)) ** 0.5
        )

    def check(self, solution, exact, tol):
        true = self.error(solution, exact)
        assert not solution.certified
        assert true <= tol and true / 2 <= solution.error <= tol, (true, solution)


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_the_thesis_example_before_and_after_its_edit():
    model = Maxwell()
    problem = lmor.LocalizedProblem(**model.equation, subdomains=(10, 10))
    direct = Direct(*(model.equation[name] for name in ("a", "L", "product")))
    points = [SWEEP[k] for k in (0, 1, 18, 40, 76, 77, 80, 99)]  # with the dips of the inf-sup
    for geometry, tolerances in ((1, [1e-2]), (2, [1e-2, 1e-4])):
        problem.bcs = bcs = model.conductors(geometry)
        exact = [direct.solve(point, bcs) for point in points]
        for tol in tolerances:
            solutions = problem.sweep(points, tol=tol)
            for solution, field in zip(solutions, exact, strict=True):
                direct.check(solution, field, tol)
            if (geometry, tol) == (2, 1e-2):
                assert 0 < solutions[0].work.assemblies <= 6
    assert counts(problem.solve(points[2], tol=1e-4)) == [0] * 5


class Cavity:
    """A lossless square with metal walls, for Helmholtz or Maxwell. "k2" is k squared."""

    def __init__(self, family, n=16):
        self.V = V = fem.functionspace(square(n), (family, 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(V.mesh)
        derivative = grad if family == "Lagrange" else curl
        self.forms = inner(derivative(u), derivative(v)) * dx, inner(u, v) * dx
        bump = ufl.exp(-80 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
        source = bump if family == "Lagrange" else ufl.as_vector([bump, 2 * bump])
        self.a = [(1, self.forms[0]), (lambda p: -p["k2"], self.forms[1])]
        self.L = [(1, inner(source, v) * dx(degree=3))]
        self.product = self.forms[0] + 50 * self.forms[1]
        self.bcs = [fem.dirichletbc(fem.Function(V), self.outside(1, 1))]
        self.direct = Direct(self.a, self.L, self.product)

    def outside(self, right, top):
        """The unknowns that are not strictly inside the box from the origin to (right, top)."""
        domain = self.V.mesh
        domain.topology.create_connectivity(1, 2)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        x, y, _ = compute_midpoints(domain, 1, edges).T
        inside = (np.minimum(x, y) > 1e-9) & (x < right - 1e-9) & (y < top - 1e-9)
        return fem.locate_dofs_topological(self.V, 1, edges[~inside])

    def resonance(self, right, top):
        """The lowest k2 at which that box resonates."""
        free = np.setdiff1d(np.arange(self.direct.product.shape[0]), self.outside(right, top))
        pencil = [Direct.matrix(form)[free][:, free].toarray().real for form in self.forms]
        values = scipy.linalg.eigvalsh(*pencil)
        return values[values > 1][0]

    def problem(self, subdomains, low, high, **options):
        return lmor.LocalizedProblem(
            self.a,
            self.L,
            self.bcs,
            subdomains=subdomains,
            parameters={"k2": lmor.Range(low, high)},
            product=self.product,
            options=lmor.Options(**options),
        )

    def check(self, solution, tol):
        self.direct.check(solution, self.direct.solve(solution.parameters, self.bcs), tol)


@pytest.fixture(scope="module", params=["Lagrange", "N1curl"])
def cavity(request):
    return Cavity(request.param)


@pytest.mark.complex_build
@pytest.mark.parametrize("waves", ["anchors", "trained"])
def test_closer_and_closer_to_a_resonance(cavity, waves):
    resonance = cavity.resonance(1, 1)
    problem = cavity.problem((4, 4), 1, 40, waves=waves)
    for distance in (1e-1, 1e-3, 1e-5):
        solution = problem.solve({"k2": resonance * (1 + distance)}, tol=1e-3)
        cavity.check(solution, 1e-3)
    # For one mode, the inf-sup constant is its distance over its norm in the product.
    assert solution.inf_sup == pytest.approx(1e-5 * resonance / (resonance + 50), rel=0.05)


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
@pytest.mark.parametrize("waves", ["anchors", "trained"])
def test_an_exact_resonance_is_never_silent(cavity, tol, waves):
    problem = cavity.problem((4, 4), 1, 40, waves=waves)
    with (
        warnings.catch_warnings(),
        pytest.raises((lmor.LmorError, lmor.LmorWarning), match="reson"),
    ):
        warnings.simplefilter("error", lmor.LmorWarning)
        problem.solve({"k2": cavity.resonance(1, 1)}, tol=tol)
    cavity.check(problem.solve({"k2": 5}, tol=tol), tol)


@pytest.mark.parametrize(
    "options",
    [{}, {"waves": "trained"}, {"local_solver": "sparse"}],
    ids=["anchors", "dense", "sparse"],
)
@pytest.mark.parametrize("box", [(0.375, 0.375), (0.75, 0.375)], ids=["cell", "patch"])
def test_a_local_resonance_at_a_training_value_does_no_harm(cavity, box, options):
    k2 = cavity.resonance(*box)
    subdomains = tags(cavity.V.mesh, lambda x: x[0] // 0.375 + 3 * (x[1] // 0.375))
    for low in (k2 / 2, k2):
        problem = cavity.problem(subdomains, low, k2, **options)
        for value in {k2, (low + k2) / 2}:
            cavity.check(problem.solve({"k2": value}, tol=1e-3), 1e-3)


@pytest.mark.parametrize(
    "options",
    [{"training": "none", "waves": "trained"}, {"training_tol": 0.2}],
    ids=["split", "thesis"],
)
def test_enrichment_repairs_poor_training(cavity, options):
    problem = cavity.problem((4, 4), 1, 120, training_set=2, **options)
    solutions = problem.sweep([{"k2": k2} for k2 in np.linspace(1, 120, 25)], tol=1e-2)
    assert solutions[0].work.enrichments > 0
    for solution in solutions:
        cavity.check(solution, 1e-2)


def test_one_frequency_in_one_form_or_in_terms(cavity):
    stiffness, mass = cavity.forms
    exact = cavity.direct.solve({"k2": 30.0}, cavity.bcs)
    for a in (stiffness - 30 * mass, [(1, stiffness), (-30, mass)]):
        problem = lmor.LocalizedProblem(
            a, cavity.L, cavity.bcs, subdomains=(4, 4), product=cavity.product
        )
        cavity.direct.check(problem.solve(), exact, 1e-3)
        assert counts(problem.solve()) == [0] * 5


def test_a_source_whose_tail_underflows_when_squared():
    cavity = Cavity("Lagrange")
    x, y = ufl.SpatialCoordinate(cavity.V.mesh)
    source = ufl.exp(-800 * ((x - 0.1) ** 2 + (y - 0.1) ** 2))
    cavity.L = [(1, inner(source, ufl.TestFunction(cavity.V)) * dx(degree=3))]
    cavity.direct = Direct(cavity.a, cavity.L, cavity.product)
    cavity.check(cavity.problem((4, 4), 1, 40).solve({"k2": 30}, tol=1e-3), 1e-3)
