"""Inf-sup and continuity constants against a dense SVD."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.stability import Stability
from models import square

pytestmark = pytest.mark.complex_build


def singular_values(matrix, product):
    factor = np.linalg.cholesky(product)
    return scipy.linalg.svdvals(np.linalg.solve(factor, matrix) @ np.linalg.inv(factor).conj().T)


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def scalar_forms(n):
    V = fem.functionspace(square(n, MPI.COMM_SELF), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return {
        "stiffness": inner(grad(u), grad(v)) * dx,
        "mass": inner(u, v) * dx,
        "wall": inner(u, v) * ufl.ds,
        "wind": inner(u.dx(0), v) * dx,
        "skew": (inner(u.dx(0), v) - inner(u, v.dx(0))) * dx,
    }, inner(1.0, v) * dx


def scalar_system(thetas, n=4, product=("stiffness", "mass")):
    forms, L = scalar_forms(n)
    a = [(theta, forms[name]) for name, theta in thetas.items()]
    norm = sum(forms[name] for name in product) if product else None
    return Assembled(lmor.LocalizedProblem(a, L, subdomains=(2, 2), product=norm)), a, norm


@pytest.mark.parametrize(
    "thetas",
    [
        {"stiffness": 1, "mass": -60},
        {"stiffness": 1e-9, "mass": -60e-9, "wall": 8e-9j},
        {"stiffness": 1, "mass": -60, "skew": 3j},
        {"stiffness": 1, "mass": 1, "wind": 30},
        {"stiffness": 1e9, "mass": -60e9, "wall": 8e9j, "wind": 30e9},
    ],
    ids=["indefinite", "complex symmetric", "Hermitian", "convection", "general"],
)
@pytest.mark.parametrize("n", [2, 12])
def test_constants_against_plain_dolfinx(thetas, n):
    system, a, product = scalar_system(thetas, n)
    sigma = singular_values(sum(theta * dense(form) for theta, form in a), dense(product))
    stability = Stability(system, tol=1e-7)
    assert stability.inf_sup() / sigma[-1] == pytest.approx(1, rel=1e-7)
    assert stability.continuity() / sigma[0] == pytest.approx(1, rel=1e-7)


@pytest.fixture(scope="module")
def cavity():
    domain = square(8, MPI.COMM_SELF)
    V = fem.functionspace(domain, ("N1curl", 1))
    left = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0)))
    tags = mesh.meshtags(domain, 1, left, 1)
    equation = physics.maxwell(V, (1e7, 5e8), current=(0, 1), facet_tags=tags, walls={1: 377.0})
    metal = physics.conductor(V, marker=lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    return Assembled(lmor.LocalizedProblem(**equation, bcs=[metal], subdomains=(2, 2)))


@pytest.mark.parametrize("frequency", [1e7, 1.5e8, 5e8])
def test_clustered_spectra_at_the_default_tolerance(cavity, frequency):
    point, stability = {"frequency": frequency}, Stability(cavity)
    sigma = singular_values(cavity.matrix(point).toarray(), cavity.product().toarray())
    assert 1 - 1e-9 < stability.inf_sup(point) / sigma[-1] < 1 + 1e-3
    assert 1 - 1e-3 < stability.continuity(point) / sigma[0] < 1 + 1e-9


@pytest.mark.parametrize("columns", [1, 40, 170])
@pytest.mark.parametrize("kind", ["real", "complex", "sparse"])
def test_reduced_constants(cavity, columns, kind):
    real, imaginary = np.random.default_rng(0).standard_normal((2, cavity.size, columns))
    basis = real + 1j * imaginary if kind == "complex" else real
    point = {"frequency": 3e8}
    sigma = singular_values(
        *(basis.conj().T @ (matrix @ basis) for matrix in (cavity.matrix(point), cavity.product()))
    )
    if kind == "sparse":
        longer = scipy.sparse.csc_array(np.hstack([basis, imaginary[:, :3]]))
        stability = Stability(cavity, longer, tol=1e-7).leading(columns)
    else:
        stability = Stability(cavity, basis, tol=1e-7)
    assert stability.inf_sup(point) == pytest.approx(sigma[-1], rel=1e-6)
    assert stability.continuity(point) == pytest.approx(sigma[0], rel=1e-6)


def test_both_are_one_in_the_energy():
    stability = Stability(scalar_system({"stiffness": 3, "mass": 5}, product=None)[0])
    assert [stability.inf_sup(), stability.continuity()] == pytest.approx([1, 1])


@pytest.mark.parametrize("n", [2, 13])
def test_singular_systems(n):
    assert Stability(scalar_system({"stiffness": 1}, n)[0]).inf_sup() < 1e-12
    zero = Stability(scalar_system({"stiffness": 0.0}, n)[0])
    assert zero.inf_sup() == zero.continuity() == 0


def test_bad_input(cavity):
    ones = np.ones((cavity.size, 1))
    for message, arguments in [
        ("Assembled", {"system": None}),
        ("`tol`", {"tol": 0}),
        ("shape", {"basis": ones[1:]}),
        ("shape", {"basis": ones[:, 0]}),
        ("no unknowns", {"basis": ones[:, :0]}),
        ("independent", {"basis": np.hstack([ones, ones / 3])}),
        ("finite", {"basis": np.nan * ones}),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            Stability(**{"system": cavity, **arguments})
    with pytest.raises(lmor.LmorError, match="`count`"):
        Stability(cavity, ones).leading(2)
    with pytest.raises(lmor.LmorError, match="frequency"):
        Stability(cavity).inf_sup()


@pytest.mark.parametrize(
    ("thetas", "product"),
    [
        ({"stiffness": 1, "wall": 1j}, None),
        ({"stiffness": 1, "mass": -60}, None),
        ({"mass": 1}, ["stiffness"]),
        ({"mass": 1}, ["stiffness", "mass", "wind"]),
    ],
)
def test_a_norm_is_needed(thetas, product):
    with pytest.raises(lmor.LmorError, match="not Hermitian and positive definite"):
        Stability(scalar_system(thetas, product=product)[0]).continuity()
