"""Where round-off decides: the thesis' method may refuse, but it never certifies falsely."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner, sym

import lmor_fenicsx as lmor
from lmor_fenicsx.linalg import factorization
from lmor_fenicsx.linalg.scaling import round_off_scales
from models import Model, piecewise, side, square, thesis

SELF = MPI.COMM_SELF


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def free_unknowns(model):
    fixed = np.concatenate([bc.dof_indices()[0] for bc in model.bcs])
    return np.setdiff1d(np.arange(len(fem.Function(model.V).x.array)), fixed)


def refined_error(model, solution, norm):
    """The relative error against iterative refinement in extended precision. No lift."""
    free = free_unknowns(model)
    A, M = (dense(form)[np.ix_(free, free)] for form in (sum(a for _, a in model.a), norm))
    load = fem.assemble_vector(fem.form(model.L[0][1])).array[free]
    exact = np.zeros(len(free), np.longdouble)
    for _ in range(6):
        exact += np.linalg.solve(A, (load - A @ exact).astype(float))
    error = solution.function.x.array[free] - exact
    return float(np.sqrt(error @ M @ error / (exact @ M @ exact)))


def box(left, right, bottom, top):
    """Given in cells of a 24 x 24 mesh, with its boundary."""
    return lambda x: (
        (abs(24 * x[0] - (left + right) / 2) < (right - left) / 2 + 1e-6)
        & (abs(24 * x[1] - (bottom + top) / 2) < (top - bottom) / 2 + 1e-6)
    )


CONDUCTORS = {
    "across a cut": ((3, 1), box(6, 11, 9, 13)),
    "across two cuts": ((4, 1), box(4, 14, 15, 17)),
    "on a vertex": ((2, 2), box(10, 15, 9, 14)),
    "inside": ((3, 1), box(10, 14, 4, 8)),
    "longer than a patch": ((6, 2), box(2, 22, 10, 13)),
}


def floating(conductivity, metal):
    """A model, and a solution's error outside the metal against one potential for all of it."""
    V = fem.functionspace(square(24, SELF), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flux, L = inner(grad(u), grad(v)), inner(1.0, v) * dx
    a = piecewise(V.mesh, conductivity) * flux * dx
    model = Model(V, [(1, a)], [(1, L)], [side(V, 0, 0, 0), side(V, 0, 1, 0)])
    A, load = dense(flux * dx), fem.assemble_vector(fem.form(L)).array
    inside = metal(V.tabulate_dof_coordinates().T)
    others = np.setdiff1d(free_unknowns(model), np.flatnonzero(inside))
    tied = np.column_stack([np.eye(len(A))[:, others], inside])
    exact = tied @ np.linalg.solve(tied.T @ A @ tied, tied.T @ load)

    def error(solution):
        difference = solution.function.x.array - exact
        return np.sqrt(difference @ A @ difference / (exact @ A @ exact))

    return model, error


def solved_or_refused(problem, point=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmor.LmorWarning)
        try:
            return problem.solve(point)
        except lmor.LmorError as error:
            assert "singular" in str(error) or "not positive" in str(error)
            return None


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("name", CONDUCTORS)
def test_a_floating_conductor_at_any_contrast(name, solver):
    subdomains, metal = CONDUCTORS[name]
    for contrast in (1e7, 1e11, 1e13, 1e14, 1e15, 1e17, 1e20):
        model, error = floating(lambda x, k=contrast: np.where(metal(x), k, 1.0), metal)
        solution = solved_or_refused(model.problem(subdomains, options=thesis(local_solver=solver)))
        if contrast == 1e7:
            assert solution.certified and solution.error <= 1e-3
        if solution is not None and solution.certified:
            assert error(solution) <= solution.error + 10 / contrast, contrast


@pytest.mark.parametrize("rim", [1e6, 1e8])
def test_a_conductor_of_which_only_the_rim_is_cut(rim):
    """Neither the interior nor the skeleton alone is ill conditioned enough to tell."""
    metal, core = box(6, 15, 8, 16), box(10, 14, 10, 14)
    model, error = floating(lambda x: np.select([core(x), metal(x)], [1e17, rim], 1.0), metal)
    solution = solved_or_refused(model.problem((3, 1), options=thesis()))
    assert solution is None or not solution.certified or error(solution) <= solution.error


def test_a_parameter_that_makes_a_conductor_float():
    metal = CONDUCTORS["across a cut"][1]
    model, error = floating(lambda x: 1.0 * metal(x), metal)
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    model.a = [(1, inner(grad(u), grad(v)) * dx), (lambda p: p["mu"], model.a[0][1])]
    model.parameters = {"mu": lmor.Range(1e6, 1e7, log=True)}
    problem = model.problem((3, 1), options=thesis())
    for mu in (1e18, 1e7):
        solution = solved_or_refused(problem, {"mu": mu})
        if mu == 1e7 or (solution is not None and solution.certified):
            assert solution.certified and error(solution) <= solution.error + 10 / mu


@pytest.mark.parametrize(
    ("conductivity", "source", "value"),
    [(1, 1e24, 0), (1e-30, 1, 0), (1, 0, 1e22), (1e12, 1e60, 1e48), (1, 1e-40, 1e-40)],
)
def test_loads_and_boundary_values_of_any_size(conductivity, source, value):
    V = fem.functionspace(square(36, SELF), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, f = (fem.Constant(V.mesh, float(each)) for each in (conductivity, source))
    bcs = [side(V, 0, 0, value), side(V, 1, 1, 0)]
    model = Model(V, [(1, k * inner(grad(u), grad(v)) * dx)], [(1, inner(f, v) * dx)], bcs)
    solution = model.problem((2, 2), options=thesis()).solve()
    assert solution.certified and model.true_error(solution) <= solution.error <= 1e-3


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("phase", [1, 1 + 0.3j])
def test_a_schur_complement_with_a_large_border(phase, scaled, monkeypatch):
    """Unscaled, MUMPS replaces pivots, and its result must be thrown away."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(15, 15))
    border = scipy.sparse.csr_array(np.full((225, 1), 1e25))
    matrix = scipy.sparse.block_array(
        [[phase * scipy.sparse.kronsum(line, line), border], [border.T, None]], format="csr"
    )
    if scaled:
        monkeypatch.delattr(factorization.Factorizer, "_schur_by_solves")
    else:
        monkeypatch.setattr(factorization, "equilibrated", lambda A, _: (A, np.ones(226)))
    A = matrix.toarray()
    exact = A[210:, 210:] - A[210:, :210] @ np.linalg.solve(A[:210, :210], A[:210, 210:])
    assert np.allclose(factorization.schur_complement(matrix, 210, phase == 1)[0], exact, 1e-9, 0)


@pytest.mark.parametrize("one_term", [True, False])
@pytest.mark.parametrize("subdomains", [(1, 1), (2, 1)])
@pytest.mark.parametrize(("cells", "diffusion"), [(6, 1e-6), (8, 1e-8), (10, 1e-7)])
def test_round_off_in_a_convection_term(cells, diffusion, subdomains, one_term):
    V = fem.functionspace(square(cells, SELF), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    product, wind = inner(grad(u), grad(v)) * dx, fem.Constant(V.mesh, np.array([0.6, -1.0]))
    forms = [fem.Constant(V.mesh, diffusion) * product, inner(ufl.dot(wind, grad(u)), v) * dx]
    a = [(1, sum(forms))] if one_term else [(1, form) for form in forms]
    bcs = [side(V, axis, end, 0) for axis in (0, 1) for end in (0, 1)]
    model = Model(V, a, [(1, inner(1.0, v) * dx)], bcs)
    options = thesis(coercivity=0.99 * diffusion, training_tol=1e-11)
    solution = model.problem(subdomains, product=product, options=options).solve(tol=0.1)
    assert solution.certified and refined_error(model, solution, product) <= solution.error


@pytest.mark.parametrize(
    ("length", "lame", "subdomains"), [(16, 1e4, 2), (24, 3e3, 2), (30, 1e4, 2), (20, 1e3, 4)]
)
def test_nearly_incompressible_beams_on_stretched_cells(length, lame, subdomains):
    domain = mesh.create_box(SELF, [(0, 0, 0), (length, 1, 1)], (4, 4, 4))
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(sym(grad(u)), sym(grad(v))) + fem.Constant(domain, lame) * div(u) * div(v)) * dx
    model = Model(V, [(1, a)], [(1, v[1] * dx)], [side(V, 0, 0, np.zeros(3))])
    solution = model.problem((subdomains, 1, 1), options=thesis()).solve(tol=1e-2)
    assert solution.certified and refined_error(model, solution, a) <= solution.error <= 1e-2


def test_the_scale_of_round_off_is_the_diagonal_unless_that_cancels():
    def scales(diffusion):
        entries = [[diffusion, 3, 0, 0], [-3, diffusion, 1, 0], [0, -1, 1, 0], [0, 0, 0, 0]]
        matrix = scipy.sparse.csr_array(np.array(entries, float))
        return round_off_scales(matrix, matrix.diagonal()).tolist()

    assert scales(1.0) == [1, 1, 1, 0]
    assert scales(1e-9) == pytest.approx([1.5, 2, 1, 0])
