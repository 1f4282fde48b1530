"""What the forms may hold."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import Model, check, facet_tags, heat, side, square, tags, two_materials

pytestmark = pytest.mark.complex_build


def arguments(model):
    return ufl.TrialFunction(model.V), ufl.TestFunction(model.V)


def h1(model):
    u, v = arguments(model)
    return (inner(grad(u), grad(v)) + inner(u, v)) * dx


def test_a_closed_form():
    V = fem.functionspace(square(12), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = fem.Function(V)
    exact.interpolate(lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    problem = lmor.LocalizedProblem(
        inner(grad(u), grad(v)) * dx,
        inner(-6.0, v) * dx,
        bcs=[fem.dirichletbc(exact, edge)],
        subdomains=(3, 3),
        outputs={"mean": ufl.conj(v) * dx},
    )
    solution = problem.solve(tol=1e-8)
    assert solution.function.function_space is V
    assert np.allclose(solution.function.x.array, exact.x.array, atol=1e-7)
    assert solution.outputs["mean"] == pytest.approx(2, abs=1e-8)


def robin_model():
    """No Dirichlet condition: tagged materials, a flux, convection, and two conducting sheets."""
    model = heat(square(24))
    u, v = arguments(model)
    domain = model.V.mesh
    lines = [(0, 0.0), (0, 1.0), (1, 0.5), (1, 0.25)]
    facets = facet_tags(domain, *(lambda x, k=k, at=at: np.isclose(x[k], at) for k, at in lines))
    ds, dS = (ufl.Measure(name, domain, subdomain_data=facets) for name in ("ds", "dS"))
    materials = ufl.Measure("dx", domain, subdomain_data=tags(domain, lambda x: 3 * x[0] * x[1]))
    model.a += [
        (lambda p: p["k"], inner(grad(u), grad(v)) * materials((1, 2))),
        (lambda p: p["h"], inner(u, v) * ds(2) + 0.1 * inner(u, v) * ufl.ds),
        (2.5, inner(u.dx(0)("+"), v.dx(0)("+")) * dS((3, 4))),
    ]
    model.L += [(lambda p: -p["k"], inner(1.0, v) * ds(1)), (4, inner(1.0, v("-")) * dS(3))]
    model.bcs, model.parameters = [], {"k": lmor.Range(1, 50), "h": lmor.Range(0.1, 10, log=True)}
    return model, {"outlet": ufl.conj(v) * ds(2), "part": model.sigma * ufl.conj(v) * materials(1)}


def test_robin_neumann_sheets_and_outputs():
    model, outputs = robin_model()
    points = [{"k": 1, "h": 0.1}, {"k": 17.3, "h": 2.2}, {"k": 50, "h": 10}]
    solutions = model.problem((3, 2), outputs=outputs).sweep(points, tol=1e-4)
    for point, solution in zip(points, solutions, strict=True):
        assert solution.parameters == point
        check(model, solution, 1e-4)
        assert solution.error <= 10 * model.centred_error(solution)
        for name, form in outputs.items():
            value = fem.assemble_vector(fem.form(form)).array @ solution.function.x.array
            assert solution.outputs[name] == pytest.approx(value, rel=1e-10)


def test_adding_a_constant_to_the_data_changes_nothing():
    model = two_materials(square(32), lambda x: abs(x[1] - 0.4) < 0.05)
    plain = model.problem((4, 4)).solve({"mu": 300.0})
    model.bcs = [side(model.V, 0, 0, 1001), side(model.V, 0, 1, 999)]
    offset = model.problem((4, 4)).solve({"mu": 300.0})
    check(model, offset, 1e-3)
    assert np.allclose(offset.function.x.array - 1000, plain.function.x.array, atol=1e-3)
    assert offset.size == pytest.approx(plain.size, rel=0.1)


def test_zero_data_give_zero():
    model = heat(square(8))
    u, v = arguments(model)
    problem = lmor.LocalizedProblem(
        model.a, inner(0, v) * dx(model.V.mesh), [side(model.V, 0, 0, 0)]
    )
    solution = problem.solve()
    assert (solution.error, solution.certified) == (0, True)
    assert not solution.function.x.array.any()


def test_a_constant_solution_has_no_energy_to_compare_with():
    model = heat(square(12))
    model.L, model.bcs = [(0, model.L[0][1])], [side(model.V, 0, 0, 7)]
    with pytest.warns(lmor.LmorWarning, match="zero up to round-off"):
        solution = model.problem((3, 3)).solve()
    assert solution.error < 1e-6 and not solution.certified
    assert np.allclose(solution.function.x.array, 7)


def test_errors_in_a_product():
    model = heat(square(32))
    estimated = model.problem((4, 4), product=h1(model)).solve()
    assert not estimated.certified
    assert model.true_error(estimated, h1(model)) <= estimated.error <= 1e-3
    # The conductivity is at least 1, and Friedrichs' constant between two sides is 1 / pi.
    options = lmor.Options(coercivity=1 / (1 + np.pi**-2))
    problem = model.problem((4, 4), product=h1(model), options=options)
    check(model, problem.solve(), 1e-3, product=h1(model))
    with pytest.raises(lmor.LmorError, match="coercivity gives 1000"):
        model.problem((4, 4), product=h1(model), options=lmor.Options(coercivity=1e3)).solve()


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_convection_needs_a_product(solver):
    model = heat(square(32), contrast=3)
    u, v = arguments(model)
    model.a.append((lambda p: p["speed"], inner(u.dx(0), v) * dx))
    model.parameters = {"speed": lmor.Range(0, 20)}
    with pytest.raises(lmor.LmorError, match="not Hermitian.*product="):
        model.problem((4, 4)).solve({"speed": 7})
    options = lmor.Options(coercivity=1 / (1 + np.pi**-2), local_solver=solver)
    solution = model.problem((4, 4), product=h1(model), options=options).solve({"speed": 7})
    check(model, solution, 1e-3, sharp=10, product=h1(model))


def test_a_negative_term_is_certified_at_the_parameter_itself():
    model = heat(square(24))
    u, v = arguments(model)
    model.a.append((lambda p: p["c"], -inner(u.dx(0), v.dx(0)) / 31 * dx))
    model.parameters = {"c": lmor.Range(0, 30)}
    for solution in model.problem((3, 3)).sweep([{"c": c} for c in (1, 7, 13, 17, 23, 29, 30)]):
        check(model, solution, 1e-3, sharp=5)


def test_complex_thetas_on_either_build():
    model = heat(square(24))
    u, v = arguments(model)
    terms = [*model.a, (lambda p: 1j * p["w"], inner(u, v) * dx)]
    problem = lmor.LocalizedProblem(
        terms,
        [(2 - 1j, model.L[0][1])],
        model.bcs,
        subdomains=(3, 3),
        parameters={"w": lmor.Range(1, 300)},
        product=h1(model),
        options=lmor.Options(coercivity=0.9),
    )
    solution = problem.solve({"w": 111})

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    matrix = dense(terms[0][1]) + 111j * dense(terms[1][1])
    rhs = (2 - 1j) * fem.assemble_vector(fem.form(model.L[0][1])).array
    for bc in model.bcs:
        dofs = bc.dof_indices()[0]
        matrix[dofs], rhs[dofs] = np.eye(len(rhs))[dofs], bc.g.value
    exact, product = np.linalg.solve(matrix, rhs), dense(h1(model))
    error = exact - solution.function.x.array
    true = abs(np.vdot(error, product @ error) / np.vdot(exact, product @ exact)) ** 0.5
    assert solution.certified and true <= solution.error <= 1e-3


@pytest.mark.skipif(scalar != np.complex128, reason="the reference needs the complex build")
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_complex_hermitian_form(solver):
    model = heat(square(30))
    u, v = arguments(model)
    potential = ufl.as_vector([3.0, 1.0]) * ufl.SpatialCoordinate(model.V.mesh)[1]
    a = inner(grad(u) + 1j * potential * u, grad(v) + 1j * potential * v) * dx
    magnetic = Model(model.V, [(1, a)], [(1j, model.L[0][1])], [side(model.V, 0, 0, 1 + 2j)])
    problem = magnetic.problem((3, 2), options=lmor.Options(local_solver=solver))
    check(magnetic, problem.solve(), 1e-3, sharp=5)


def test_a_form_that_is_hermitian_only_without_the_boundary_values():
    model = heat(square(16), contrast=1)
    u, v = arguments(model)
    left = ufl.Measure("ds", subdomain_data=facet_tags(model.V.mesh, lambda x: x[0] < 1e-9))
    model.a.append((1, inner(u.dx(0), v) * left(1)))
    with pytest.raises(lmor.LmorError, match="not Hermitian"):
        model.problem((2, 1)).solve()
    problem = model.problem((2, 1), product=h1(model), options=lmor.Options(coercivity=0.9))
    check(model, problem.solve(), 1e-3, product=h1(model))


def test_a_form_that_is_positive_only_without_the_boundary_values():
    model = heat(square(16), contrast=1)
    model.a.append((-4.4, inner(*arguments(model)) * dx))
    with pytest.raises(lmor.LmorError, match="not positive"):
        model.problem((2, 2)).solve()


def test_a_weak_sheet_beside_a_penalty():
    model = heat(square(16))
    u, v = arguments(model)
    lines = [lambda x, at=at: np.isclose(x[0], at) for at in (0.125, 0.5)]
    dS = ufl.Measure("dS", subdomain_data=facet_tags(model.V.mesh, *lines))
    model.a.append((1, 1e20 * inner(u("+"), v("+")) * dS(1) + 50 * inner(u("+"), v("+")) * dS(2)))
    check(model, model.problem((2, 1)).solve(), 1e-3)


def test_loads_that_underflow():
    model = two_materials(square(16), lambda x: x[1] > 0.3)
    _, v = arguments(model)
    x = ufl.SpatialCoordinate(model.V.mesh)
    model.bcs = [side(model.V, 0, 1, 0)]
    model.L = [(1, inner(ufl.exp(-700 * x[0]), v) * dx(degree=2))]
    check(model, model.problem((4, 2)).solve({"mu": 5}), 1e-3)
    model.L = [(1e-170, model.L[0][1])]
    with pytest.raises(lmor.LmorError, match="rescale"):
        model.problem((4, 2)).solve({"mu": 5})


def test_a_subdomain_that_is_all_boundary():
    model = heat(square(20))
    solid = fem.locate_dofs_geometrical(model.V, lambda x: (abs(x[:2] - 0.5) < 0.22).all(axis=0))
    model.bcs.append(fem.dirichletbc(scalar(7.3), solid, model.V))
    check(model, model.problem((5, 5)).solve(), 1e-3)


def test_a_parameter_far_from_all_training():
    model = two_materials(square(24), lambda x: abs(x[1] - x[0] ** 2) < 0.1, high=2)
    with pytest.warns(lmor.LmorWarning, match="outside its range"):
        solution = model.problem((3, 3)).solve({"mu": 1e7})
    check(model, solution, 1e-3, sharp=5)
