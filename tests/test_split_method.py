"""The default method: how sharp its bound is, what a change redoes, and round-off's limits."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.options import resolve
from lmor_fenicsx.pipeline.split import subdomains
from models import (
    Model,
    check,
    counts,
    cube,
    disc,
    elasticity,
    heat,
    midpoints,
    noise,
    piecewise,
    side,
    square,
    tags,
    two_materials,
)


def sharpness(model, solution):
    check(model, solution, 1e-3)
    return solution.error / model.true_error(solution)


def arguments(model):
    return ufl.TrialFunction(model.V), ufl.TestFunction(model.V)


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("domain", "partition"),
    [(lambda: square(48), (4, 4)), (lambda: square(48), 13), (lambda: cube(15), (3, 3, 3))],
    ids=["boxes", "graph", "3D"],
)
def test_the_bound_is_sharp_for_a_scalar_problem(domain, partition):
    model = heat(domain())
    problem = model.problem(partition)
    for factor in (1, 1e3, 1e-6):
        model.sigma.x.array[disc(model.sigma, (0.4, 0.6), 0.1)] *= factor
        assert sharpness(model, problem.solve()) <= 1.5


def test_the_bound_is_sharp_at_and_between_training_parameters():
    model = two_materials(square(40), lambda x: noise(x // 0.13) > 0.7)
    problem = model.problem((4, 4))
    solutions = problem.sweep([{"mu": mu} for mu in np.geomspace(1, 1e5, 16)])
    ratios = np.array([sharpness(model, solution) for solution in solutions])
    assert ratios[::3].max() <= 1.5 and np.median(np.delete(ratios, np.s_[::3])) <= 3


def test_the_bound_is_sharp_for_elasticity():
    cases = [(square(36), (4, 4)), (square(36), 11), (cube(7), (2, 2, 2)), (cube(7), 6)]
    models = [(elasticity(domain), partition) for domain, partition in cases]
    assert np.median([sharpness(m, m.problem(partition).solve()) for m, partition in models]) <= 3


def test_a_range_is_trained_once_a_second_parameter_is_asked_for():
    model = two_materials(square(24), lambda x: abs(x[1] - 0.4) < 0.05)
    problem = model.problem((3, 3))
    assert problem.solve({"mu": 1e3}).work.factorizations == 9
    assert problem.solve({"mu": 20}).work.factorizations == 3 * 5
    solution = problem.solve({"mu": 5e4})
    check(model, solution, 1e-3)
    assert solution.work.factorizations == solution.work.trainings == 0


@pytest.mark.parametrize("kind", ["plain", "parametric", "convection"])
def test_new_loads_and_boundary_values_factorize_and_train_nothing(kind, monkeypatch):
    model, points, given = heat(square(30)), [{}], {}
    if kind == "parametric":
        model = two_materials(model.V.mesh, lambda x: abs(x[1] - 0.4) < 0.05)
        points = [{"mu": 3}, {"mu": 700}]
    u, v = arguments(model)
    if kind == "convection":
        model.a.append((5, inner(u.dx(0), v) * dx))
        given = {"product": inner(grad(u), grad(v)) * dx, "options": lmor.Options(coercivity=1.0)}
    source = piecewise(model.V.mesh, 1.0)
    model.L = [(1, inner(source, v) * dx)]
    problem = model.problem((4, 4), **given)
    problem.sweep(points)
    monkeypatch.setattr(subdomains, "create_substructure", None)
    for step in range(1, 4):
        source.x.array[:] = 1e3 * disc(source, (0.25 * step, 0.5), 0.1)
        model.bcs[0].g.value[...] = step**2
        solution = problem.sweep(points)[-1]
        check(model, solution, 1e-3, product=given.get("product"))
        assert solution.work.factorizations == solution.work.trainings == 0


def test_a_subdomain_whose_matrices_come_out_the_same_is_not_redone():
    model = heat(square(24))
    u, v = arguments(model)
    corner = piecewise(model.V.mesh, lambda x: (x[0] < 0.2) & (x[1] > 0.8))
    gain = fem.Constant(model.V.mesh, scalar(1))
    model.a = [(1, (model.sigma + gain * corner) * inner(grad(u), grad(v)) * dx)]
    problem = model.problem((3, 3))
    problem.solve()
    gain.value = 500
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert (solution.work.assemblies, solution.work.where["factorizations"]) == (9, (6,))


@pytest.mark.parametrize("training", ["sampled", "none"])
@pytest.mark.long
def test_size_and_work_stay_level_over_200_edits(training):
    model, rng = heat(square(72), contrast=10), np.random.default_rng(0)
    problem = model.problem((3, 3), options=lmor.Options(training=training))
    original, rows = model.sigma.x.array.copy(), []
    problem.solve(tol=1e-2)
    for edit in range(200):
        spot = disc(model.sigma, rng.random(2), 0.06)
        model.sigma.x.array[spot] = original[spot] * (30, 1 / 30)[edit % 2]
        solution = problem.solve(tol=1e-2)
        rows.append((solution.size, solution.work.cell_bases))
    check(model, solution, 1e-2)
    early, late = np.mean(rows[25:75], axis=0), np.mean(rows[150:], axis=0)
    assert (late <= 1.15 * early).all() and late[0] < 0.75 * 4 * 72, "well below the whole skeleton"


@pytest.mark.parametrize("held", [False, True], ids=["cooled", "held"])
def test_tol_means_the_same_at_any_offset(held):
    model = heat(square(32), contrast=10)
    u, v = arguments(model)
    ambient, film = fem.Constant(model.V.mesh, scalar(0)), 0.0 if held else 50.0
    spot = piecewise(model.V.mesh, lambda x: 100.0 * (np.hypot(x[0] - 0.4, x[1] - 0.7) < 0.1))
    if not held:
        model.a.append((film, inner(u, v) * dx))
    model.L = [(1, inner(spot + film * ambient, v) * dx)]
    model.bcs = [side(model.V, 0, 0, 0)] * held
    rise = model.reference()
    for offset in (0.0, 273.15, 1e6):
        ambient.value, model.bcs = offset, [side(model.V, 0, 0, offset)] * held
        solution = model.problem((4, 4)).solve()
        error = solution.function.copy()
        error.x.array[:] -= rise.x.array + offset
        assert solution.certified
        assert model.norm(error) / model.norm(rise) <= solution.error <= 1e-3


def test_tol_means_the_same_for_a_load_of_any_magnitude():
    model, results = heat(square(32)), []
    model.bcs = [side(model.V, 0, 0, 0)]
    for factor in (1.0, 1e-60, 1e23, 1e80):
        model.L = [(factor, model.L[0][1])]
        solution = model.problem((3, 3)).solve()
        check(model, solution, 1e-3)
        results.append((solution.size, solution.error))
    assert np.allclose(results, results[0], rtol=1e-6, atol=0)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("centre", [(0.5, 0.25), (0.5, 0.5), (0.25, 0.25)], ids=str)
def test_a_floating_conductor_is_certified_rightly_or_refused(centre, solver):
    """From a contrast of 1e8 on, the exact solution changes by less than 1e-7."""
    model = heat(square(24), contrast=1)
    metal = (abs(midpoints(model.sigma)[:2].T - centre) < 0.125).all(axis=1)
    model.sigma.x.array[metal] = 1e8
    exact, outcomes = model.reference(), {}
    for contrast in (1e9, 1e12, 1e14, 1e17, 1e20):
        model.sigma.x.array[metal] = contrast
        problem = model.problem((2, 2), options=lmor.Options(local_solver=solver))
        try:
            with warnings.catch_warnings(action="ignore"):
                solution = problem.solve(tol=0.1)
        except lmor.LmorError as error:
            assert "singular" in str(error)
            outcomes[contrast] = "refused"
            continue
        difference = exact.copy()
        difference.x.array[:] -= solution.function.x.array
        model.sigma.x.array[metal] = 1
        assert model.norm(difference) / model.norm(exact) <= solution.error
        outcomes[contrast] = solution.certified
    assert outcomes[1e9] is True and outcomes[1e20] == "refused"


def test_a_conductor_that_a_boundary_value_holds_is_certified_at_any_contrast():
    model = heat(square(24), contrast=1)
    model.bcs = [side(model.V, 0, 0, 0)]
    x = midpoints(model.sigma)
    model.sigma.x.array[(x[0] < 0.6) & (abs(x[1] - 0.3) < 0.1)] = 1e20
    check(model, model.problem((3, 3)).solve(), 1e-3)


def test_curl_curl_with_a_tiny_mass():
    """Gradients have next to no energy, and must not cancel within an entity's basis."""
    V = fem.functionspace(square(12), ("N1curl", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = (inner(ufl.curl(u), ufl.curl(v)) + 1e-7 * inner(u, v)) * dx
    model = Model(V, [(1, a)], [(1, inner(x * x[1], v) * dx)], [])
    check(model, model.problem(9).solve(), 1e-3)


def test_a_slender_and_nearly_incompressible_body():
    domain = mesh.create_box(square(1).comm, [(0, 0, 0), (12, 1, 1)], (6, 3, 3))
    model = elasticity(domain)
    u, v = arguments(model)
    model.a.append((1e4, inner(ufl.div(u), ufl.div(v)) * dx))
    check(model, model.problem((3, 1, 1)).solve(tol=1e-2), 1e-2)


def test_a_term_that_changes_its_sign_on_stretched_cells():
    domain = mesh.create_rectangle(square(1).comm, [(0, 0), (1, 0.02)], (6, 6))
    model = heat(domain, degree=2, contrast=1)
    u, v = arguments(model)
    sign = piecewise(domain, lambda x: np.sign(noise(x) - 0.5))
    model.a.append((lambda p: p["t"], sign * inner(grad(u), grad(v)) * dx))
    model.parameters = {"t": lmor.Range(-0.6, 0.6)}
    for solution in model.problem((2, 3)).sweep([{"t": 0.4}, {"t": -0.1}]):
        check(model, solution, 1e-3)


def test_a_load_that_cancels_to_round_off_is_not_certified():
    model = heat(square(16))
    residual = model.L[0][1] - ufl.action(model.a[0][1], model.reference())
    bcs = [side(model.V, 0, at, 0) for at in (0, 1)]
    with pytest.warns(lmor.LmorWarning, match="round-off alone"):
        solution = Model(model.V, model.a, [(1, residual)], bcs).problem((3, 3)).solve()
    assert not solution.certified


def test_the_options_select_one_method():
    assert resolve(lmor.Options(training="none", marking=0.5)).estimator == "split"
    for named in ({"training": "auto"}, {"training_tol": 0.1}, {"retraining": "at_once"}):
        resolved = resolve(lmor.Options(**named))
        assert (resolved.estimator, resolved.marking) == ("computed", 0.7)
        with pytest.raises(lmor.LmorError, match="estimator='split'.*Leave one of them out"):
            lmor.Options(estimator="split", **named)


def test_a_fraction_for_marking_enriches_fewer_places_in_each_step():
    model, steps = heat(square(24)), []
    for marking in (None, 0.3):
        problem = model.problem((3, 3), options=lmor.Options(training="none", marking=marking))
        check(model, solution := problem.solve(), 1e-3)
        steps.append(solution.steps)
        assert counts(problem.solve()) == [0] * 5
    assert 0 < 2 * steps[0] < steps[1]


def test_a_theta_that_reaches_zero_in_a_subdomain_with_no_interior():
    model = heat(square(9), contrast=1)
    u, v = arguments(model)
    strips = lambda x: (x[0] > 4 / 9).astype(int) + (x[0] > 5 / 9)  # noqa: E731
    gap, flux = piecewise(model.V.mesh, lambda x: strips(x) == 1), inner(grad(u), grad(v))
    model.a = [(1, (1 - gap) * flux * dx), (lambda p: p["mu"], gap * flux * dx)]
    model.parameters = {"mu": lmor.Range(0, 1)}
    problem = model.problem(tags(model.V.mesh, strips))
    for mu in (1, 0.5, 0, 0.2):
        check(model, problem.solve({"mu": mu}), 1e-3)


def test_an_edit_that_brings_a_term_into_a_subdomain():
    model = heat(square(24))
    u, v = arguments(model)
    insert, flux = piecewise(model.V.mesh, 0.0), inner(grad(u), grad(v))
    model.a += [(lambda p: p["mu"], flux * dx), (lambda p: p["nu"], insert * flux * dx)]
    model.parameters = {"mu": lmor.Range(1, 10), "nu": lmor.Range(1e-4, 1e4, log=True)}
    points = [{"mu": 1, "nu": 1e-4}, {"mu": 5, "nu": 1}, {"mu": 10, "nu": 1e4}]
    problem = model.problem((6, 1), options=lmor.Options(training_set=points))
    for _ in range(3):
        problem.solve(points[1])
    insert.x.array[disc(insert, (0.05, 0.5), 0.05)] = 1
    for point in points:
        check(model, problem.solve(point), 1e-3)


def test_a_singular_training_parameter_does_not_refuse_another():
    model = two_materials(square(16), lambda x: (abs(x[:2] - 0.3) < 0.1).all(axis=0), high=1e22)
    for solution in model.problem((2, 2)).sweep([{"mu": 10}, {"mu": 1e4}]):
        check(model, solution, 1e-3)


def test_an_output_whose_square_underflows_claims_nothing_false():
    model = heat(square(24))
    mean = inner(1.0, ufl.TestFunction(model.V)) * dx
    outputs = {"plain": mean, "tiny": fem.Constant(model.V.mesh, scalar(1e-170)) * mean}
    errors = model.problem((3, 3), outputs=outputs).solve(tol=0.1).output_errors
    assert errors["tiny"] >= 0.99e-170 * errors["plain"] > 0


@pytest.mark.parametrize("local_solver", ["dense", "sparse"])
def test_a_slender_beam(local_solver):
    """One short interface holds its free half. Its bound must not hang on how round-off falls."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.01]], [16, 3])
    model, solutions = elasticity(domain, degree=2), []
    for factor in (1.0, 1.3, 1.7, 2.9):
        model.a, model.L = ([(factor, terms[0][1])] for terms in (model.a, model.L))
        model.sigma.x.array[:] *= 1 + 2e-16 * np.sign(noise(midpoints(model.sigma), factor) - 0.5)
        problem = model.problem((2, 1), options=lmor.Options(local_solver=local_solver))
        solutions.append(problem.solve(tol=1e-2))
    errors = [solution.error for solution in solutions]
    assert all(solution.certified for solution in solutions) and max(errors) < 2 * min(errors)
    assert model.true_error(solutions[-1]) <= 2 * errors[-1]
