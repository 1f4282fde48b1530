"""`gradient` against a plain adjoint, and against differences of plain solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from design_models import AT, Design, by_differences, cooled, matrix, plain, vector
from lmor_fenicsx.problems.slopes import slopes
from models import facet_tags, midpoints, noise, piecewise, side, square, tags, thesis
from parallel.meshed_design import check_on_local_meshes

pytestmark = [
    pytest.mark.complex_build,
    pytest.mark.filterwarnings("error::lmor_fenicsx.LmorWarning"),
]


def values_of(data):
    return data.value if isinstance(data, fem.Constant) else data.x.array


def assert_like_differences(model, problem, point, data, tol=1e-7, output="J"):
    for each, found in zip(data, problem.gradient(output, data, point, tol=tol), strict=True):
        direction = 1.0
        if not isinstance(each, str):
            assert found.shape == values_of(each).shape
            direction = np.random.default_rng(0).uniform(0.5, 1.5, found.shape)
        expected = by_differences(model, point, each, direction, output)
        assert expected and np.sum(found * direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["heat", "flow", "wave"])
def test_every_kind_of_variable_against_differences(kind):
    model = cooled(square(14), kind)
    problem, data = model.problem(), ["mu", "power", *model.data.values()]
    assert_like_differences(model, problem, AT, data)
    # A second parameter brings cell spaces, and an edit opens interfaces.
    model.sigma.x.array[:20] *= 3
    assert_like_differences(model, problem, {"mu": 2.0, "power": 0.5}, data)
    assert_like_differences(model, problem, AT, data[:2], output="mean")


def test_the_thesis_method_has_gradients_too():
    model = cooled(square(10))
    assert_like_differences(model, model.problem(options=thesis()), AT, ["mu", model.sigma])


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 99),
    boxes=st.tuples(st.integers(1, 4), st.integers(1, 3)),
    mu=st.floats(1.5, 10),
    tol=st.sampled_from([1e-2, 1e-4, 1e-6]),
)
def test_against_a_plain_adjoint_on_random_models(seed, boxes, mu, tol):
    model, point = cooled(square(16)), AT | {"mu": mu}
    model.sigma.x.array[:] = 100 ** noise(midpoints(model.sigma), seed)
    by_mu, by_patch = model.problem(boxes).gradient(
        "J", ["mu", model.data["patch"]], point, tol=tol
    )

    _, u, row = plain(model, point)
    by_a, by_L = -1.5 * mu**0.5 * row @ matrix(model.a[1][1]) @ u, row @ vector(model.L[0][1])
    U, Z, test = (
        *(fem.Function(model.V) for _ in "uz"),
        ufl.TestFunction(model.sigma.function_space),
    )
    U.x.array[:], Z.x.array[:] = u.real, row.real
    expected = vector(-(mu**1.5) * inner(inner(grad(U), grad(Z)), test) * dx)
    # Each term is at most the product of the two energy norms, which have relative errors of tol.
    scale = 3 * tol * model.norm(U, point) * model.norm(Z, point)
    assert isinstance(by_mu, float)
    assert abs(by_mu - by_a - by_L * point["power"] ** 2 / mu) <= 2 * scale
    assert np.abs((by_patch - expected) * model.data["patch"].x.array).sum() <= scale
    assert np.abs(by_patch - expected).sum() <= 10**1.5 * scale


def test_the_dual_solution_is_enriched_for():
    """The solution is linear, so its space needs nothing of what the output's dual has."""
    domain = square(48)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sigma, spots = piecewise(domain, 1.0), piecewise(domain, lambda x: noise(x) - 0.5)
    a, L = [(1, sigma * inner(grad(u), grad(v)) * dx)], [(0, inner(sigma, v) * dx)]
    bcs, outputs = [side(V, 0, 0, 0), side(V, 0, 1, 1)], {"J": inner(spots, v) * dx}
    model = Design(V, a, L, bcs, outputs=outputs)
    problem = model.problem((4, 4), options=lmor.Options(training="none"))
    before = problem.solve(tol=1e-6).size
    found = problem.gradient("J", sigma, tol=1e-6)
    _, solution, row = plain(model, {})
    U, Z = fem.Function(V), fem.Function(V)
    U.x.array[:], Z.x.array[:] = solution.real, row.real
    expected = vector(-inner(inner(grad(U), grad(Z)), ufl.TestFunction(sigma.function_space)) * dx)
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)
    assert problem.solve(tol=1e-6).size > before


def test_functions_in_any_place_of_the_forms():
    """Nonlinear in a continuous Function, on tagged cells and facets, with views and vectors."""
    domain = square(8)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, wind = fem.Function(V), fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    rim, sheet = fem.Function(V), fem.Constant(domain, scalar(2))
    for each in (k, wind, rim):
        each.x.array[:] = np.random.default_rng(1).uniform(0.2, 1, each.x.array.shape)
    design = dx(1, subdomain_data=tags(domain, lambda x: x[0] < 0.3))
    dS = ufl.dS(1, subdomain_data=facet_tags(domain, lambda x: np.isclose(x[0], 0.5)))
    stiffness = inner(grad(u), grad(v))
    a = [(1, stiffness * dx), (1, ufl.exp(k) * stiffness * design)]
    a.append((1, sheet * k("+") * inner(u("+"), v("+")) * dS))
    L = [(1, inner(wind, grad(v)) * design + inner(1.0, wind.sub(1) * abs(k) * v) * design)]
    L.append((2, sheet * lmor.probe(V, (0.6, 0.3))))
    dofs = side(V, 1, 0, 0).dof_indices()[0].copy()
    bcs = [fem.dirichletbc(rim, dofs), side(V, 0, 0, 0.0)]
    outputs = {"J": lmor.probe(V, (0.7, 0.8)) + inner(k * rim, v) * design}
    model = Design(V, a, L, bcs, outputs=outputs)
    assert_like_differences(model, model.problem((4, 2)), {}, [k, wind, sheet, rim])


def test_it_follows_assignments_and_leaves_the_solves_alone():
    model = cooled(square(10))
    problem = model.problem()
    problem.gradient("J", model.sigma, AT)
    problem.L = model.L = [*model.L, (2, model.outputs["J"])]
    problem.outputs = model.outputs = {"J": model.outputs["mean"]}
    assert_like_differences(model, problem, AT, ["power", model.sigma])
    solution = problem.solve(AT, tol=1e-7)
    assert solution.work.enrichments == solution.work.factorizations == 0
    assert abs(solution.outputs["J"] - plain(model, AT)[0]) <= solution.output_errors["J"] + 1e-15


def test_an_output_that_nothing_can_change_has_the_gradient_zero():
    model = cooled(square(6))
    model.data["patch"].x.array[:] = 0
    by_mu, by_sigma = model.problem().gradient("mean", ["mu", model.sigma], AT)
    assert by_mu == 0 and not by_sigma.any()


def test_refusals_name_the_cause_and_lose_nothing():
    model = cooled(square(6))
    problem = model.problem()
    for output, wrt, arguments, message in [
        ("j", "mu", {}, r"outputs are \['mean', 'J'\]"),
        (model.outputs["J"], "mu", {}, "names a Form"),
        ("J", "nu", {}, r"parameters, which are \['mu', 'power'\]"),
        ("J", 2 * model.sigma, {}, "`wrt` is a Product"),
        ("J", model.sigma.copy(), {}, "the object itself"),
        ("J", fem.Constant(model.V.mesh, scalar(2)), {}, "a Constant that neither"),
        ("J", "mu", {"tol": 0}, "`tol` is 0"),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            problem.gradient(output, wrt, AT, **arguments)
    assert_like_differences(model, problem, AT, ["mu"])


def test_a_tolerance_out_of_reach_is_said_for_both_solutions():
    model = cooled(square(24))
    problem = model.problem((4, 4), options=lmor.Options(max_enrichments=0, training="none"))
    with pytest.warns(lmor.LmorWarning) as caught:
        problem.gradient("J", "mu", AT, tol=1e-6)
    assert [str(each.message)[:12] for each in caught] == ["The error at", "The dual sol"]
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    ("theta", "slope", "span", "x"),
    [
        (lambda x: 1 / x, lambda x: -1 / x**2, lmor.Range(1e-3, 1e3), 1e-3),
        (lambda x: x**3, lambda x: 3 * x**2, lmor.Range(1e-3, 1e3), 2e-3),
        (lambda x: 1 + x, lambda x: 1, lmor.Range(-1, 1), 1e-12),
        (lambda x: np.exp(1e9 * x), lambda x: 1e9, lmor.Range(0, 1e-9), 0.0),
        (lambda x: -(x**2) + 1j * x, lambda x: -2 * x + 1j, lmor.Range(1e6, 1e10, log=True), 1e10),
        (lambda x: np.sin(300 * x), lambda x: 300 * np.cos(300 * x), lmor.Range(0, 10), 4.0),
        (np.log, lambda x: 1 / x, lmor.Range(2, 2), 2.0),
    ],
)
def test_slopes_of_thetas_whatever_the_unit(theta, slope, span, x):
    def guarded(point):
        assert span.low == span.high or span.low <= point["x"] <= span.high
        return theta(point["x"])

    found = slopes([None, guarded], {"x": x}, "x", span, "`a`")
    assert found[0] == 0 and found[1] == pytest.approx(slope(x), rel=1e-6)


def test_under_mpirun(mpirun, tmp_path):
    assert "all held" in mpirun(3, "design_loops.py", str(tmp_path / "model.npz"))


def test_on_local_meshes(mpirun):
    check_on_local_meshes(MPI.COMM_SELF)
    assert "all held" in mpirun(2, "meshed_design.py")
