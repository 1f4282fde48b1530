"""The outputs' bounds, against the outputs of a plain solve."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad, inner

import lmor_fenicsx as lmor
from models import disc, heat, noise, piecewise, square, two_materials


def outputs_of(model):
    v = ufl.TestFunction(model.V)
    probe = piecewise(model.V.mesh, 0.0)
    probe.x.array[disc(probe, (0.3, 0.6), 0.08)] = 1
    return {
        "mean": inner(1.0, v) * dx,
        "probe": inner(probe, v) * dx,
        "flux": inner(probe, v.dx(0)) * dx,
        "wall": inner(probe + 1, v) * ds,
    }


def true_errors(model, solution, outputs):
    exact = model.reference(solution.parameters).x.array
    rows = {name: fem.assemble_vector(fem.form(form)).array for name, form in outputs.items()}
    return {name: abs(row @ exact - solution.outputs[name]) for name, row in rows.items()}


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.sampled_from([(3, 3), (4, 1), 1, 7]), st.integers(1, 5), st.booleans()
)
def test_the_bounds_hold(seed, subdomains, digits, parametric):
    model, point = heat(square(20), contrast=1e4, seed=seed), None
    if parametric:
        model = two_materials(model.V.mesh, lambda x: noise(x // 0.21, seed) > 0.7)
        point = {"mu": 1e5 ** (seed / 10**6)}
    outputs = outputs_of(model)
    problem = model.problem(subdomains, outputs=outputs)
    for _ in range(2):
        solution = problem.solve(point, tol=0.3 * 10.0 ** (1 - digits))
        for name, true in true_errors(model, solution, outputs).items():
            assert true <= solution.output_errors[name] < np.inf
        model.sigma.x.array[disc(model.sigma, (0.4, 0.6), 0.1)] += 3


def test_the_load_as_an_output_has_the_square_of_the_error():
    model = heat(square(48))
    for bc in model.bcs:
        bc.g.value[...] = 0
    outputs = {"compliance": model.L[0][1]}
    solution = model.problem((4, 4), outputs=outputs).solve(tol=1e-2)
    true, bound = (
        true_errors(model, solution, outputs)["compliance"],
        solution.output_errors["compliance"],
    )
    assert true <= bound <= 25 * true
    assert bound == pytest.approx(solution.error**2 * abs(solution.outputs["compliance"]), rel=0.05)


@pytest.mark.complex_build
def test_an_edited_output_gets_its_own_bound():
    model = heat(square(24))
    weight = fem.Constant(model.V.mesh, scalar(1))
    outputs = {"probe": weight * outputs_of(model)["probe"]}
    problem = model.problem((3, 3), outputs=outputs)
    before = problem.solve(tol=1e-2).output_errors["probe"]
    weight.value = 30j if np.iscomplexobj(weight.value) else 30
    solution = problem.solve(tol=1e-2)
    assert solution.output_errors["probe"] == pytest.approx(30 * before)
    assert true_errors(model, solution, outputs)["probe"] <= 30 * before


def test_no_bound_is_claimed_without_an_energy():
    model = heat(square(12))
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    a = model.a[0][1] + inner(u.dx(0), v) * dx
    given = {"product": inner(grad(u), grad(v)) * dx, "outputs": outputs_of(model)}
    solution = lmor.LocalizedProblem(a, model.L, model.bcs, subdomains=(2, 2), **given).solve()
    assert set(solution.output_errors.values()) == {np.inf}


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "localized"},
        {"estimator": "localized_sum"},
        {"retraining": "as_needed"},
        {"coercivity": 1.0},
    ],
    ids=str,
)
def test_the_bounds_hold_with_other_options(options):
    model = heat(square(20))
    outputs = outputs_of(model)
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    product = inner(grad(u), grad(v)) * dx if "coercivity" in options else None
    given = {"outputs": outputs, "product": product, "options": lmor.Options(**options)}
    problem = lmor.LocalizedProblem(model.a, model.L, model.bcs, subdomains=(3, 3), **given)
    for _ in range(2):
        solution = problem.solve(tol=0.05)
        for name, true in true_errors(model, solution, outputs).items():
            assert true <= solution.output_errors[name] < np.inf
        model.sigma.x.array[disc(model.sigma, (0.4, 0.6), 0.1)] += 3


@pytest.mark.complex_build
@pytest.mark.skipif(scalar is not np.complex128, reason="the forms are complex")
def test_a_hermitian_form_with_complex_entries():
    model = heat(square(24))
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    potential = ufl.as_vector([9j, 4j])
    model.a = [(1, inner(grad(u) + potential * u, grad(v) + potential * v) * dx)]
    outputs = {name: (1 + 2j) * form for name, form in outputs_of(model).items()}
    solution = model.problem((3, 3), outputs=outputs).solve(tol=1e-3)
    for name, true in true_errors(model, solution, outputs).items():
        assert true <= solution.output_errors[name] <= 0.05 * abs(solution.outputs[name])


def test_no_bound_is_claimed_from_gram_matrices():
    model = heat(square(12))
    given = {"outputs": outputs_of(model), "options": lmor.Options(splitting="gram")}
    problem = lmor.LocalizedProblem(model.a, model.L, model.bcs, subdomains=(2, 2), **given)
    assert set(problem.solve().output_errors.values()) == {np.inf}
