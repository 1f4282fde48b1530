"""Enrichment against dense Galerkin solves, and the clean-up over many edits."""

import json
from itertools import islice, pairwise

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import enrichment, estimators
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.decompositions import partition_of_unity
from models import check, counts, disc, heat, midpoints, noise, square, thesis, two_materials

ALGORITHMS = enrichment.residual_based, enrichment.globally_coupled


@pytest.fixture(scope="module", params=[float, complex])
def dense(request):
    """A Hermitian system with nine overlapping supports."""
    system = Assembled(heat(square(16), contrast=1e3).problem((4, 4)))
    A, f = system.matrix().toarray().real, system.rhs().real
    if request.param is complex:
        phases = np.exp(1j * np.arange(len(f)) ** 2)
        A, f = phases.conj()[:, None] * A * phases, f + 1j * f[::-1]
    return A, f, list(estimators.supports(partition_of_unity(system)).values())


def galerkin(A, f, vectors):
    basis = scipy.linalg.orth(vectors, 1e-11)
    return basis @ np.linalg.solve(basis.conj().T @ A @ basis, basis.conj().T @ f)


def energy(A, vector):
    return np.sqrt(np.vdot(vector, A @ vector).real)


@pytest.mark.complex_build
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_steps_are_those_of_the_definition(dense, algorithm):
    A, f, supports = dense
    locals_ = [np.eye(len(f))[:, support] for support in supports]
    basis, solution = np.zeros((len(f), 1)), np.zeros(len(f))
    with estimators.DualNorms(A, supports) as spaces:
        for step in islice(algorithm(spaces, f), 14):
            assert energy(A, step.solution - solution) <= 1e-7 * energy(A, solution)
            coupled = algorithm is enrichment.globally_coupled
            tried = [np.hstack([basis, each]) if coupled else each for each in locals_]
            shifts = [galerkin(A, f - A @ solution, each) for each in tried]
            gains = [energy(A, shift) for shift in shifts]
            assert step.gains == pytest.approx(gains, abs=1e-5 * max(gains))
            assert step.chosen == np.argmax(gains)
            basis = np.column_stack([basis, shifts[step.chosen] / max(gains)])
            solution = galerkin(A, f, basis)


@pytest.mark.complex_build
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_guaranteed_rate_holds_and_the_steps_end(dense, algorithm):
    A, f, supports = dense
    schwarz = np.zeros_like(A)
    for support in supports:
        schwarz[np.ix_(support, support)] += np.linalg.inv(A[np.ix_(support, support)])
    # The least constant that any decomposition into these spaces can have.
    constant = np.linalg.eigvals(schwarz @ A).real.min() ** -0.5
    rate, exact = enrichment.guaranteed_rate(len(supports), constant), np.linalg.solve(A, f)
    with estimators.DualNorms(A, supports) as spaces:
        errors = [energy(A, exact - step.solution) for step in algorithm(spaces, f)]
        assert len(list(algorithm(spaces, 0 * f))) == 1
    assert errors[-1] < 1e-11 * errors[0] and rate < 0.999
    assert all(new <= rate * old for old, new in pairwise(errors) if old > 1e-10 * errors[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: enrichment.residual_based(np.eye(2), np.ones(2)), "DualNorms"),
        (lambda: enrichment.globally_coupled(estimators.DualNorms(np.eye(2)), [1]), "shape"),
        (lambda: enrichment.guaranteed_rate(0, 2.0), "number of local spaces"),
        (lambda: enrichment.guaranteed_rate(4, 0.1), "No constant"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(lmor.LmorError, match=message):
        call()


@pytest.mark.complex_build
@pytest.mark.parametrize("variant", ["residual", "coupled"])
def test_from_empty_bases_with_complex_thetas(variant):
    model = heat(square(15))
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    model.a.append((30j, inner(u, v) * dx))
    product = inner(grad(u), grad(v)) * dx
    options = thesis(training="none", enrichment=variant, coercivity=1.0)
    solution = model.problem((3, 3), product=product, options=options).solve(tol=1e-4)
    assert solution.certified and solution.work.trainings == 0 < solution.steps
    system = Assembled(model.problem(1, product=product))
    exact = system.solve()
    error = exact - estimators.free_values(system, solution.function)
    assert system.norm(error) / system.norm(exact, lifted=True) <= solution.error <= 1e-4


@pytest.mark.filterwarnings("ignore::lmor_fenicsx.errors.LmorWarning")
@pytest.mark.parametrize("local_solver", ["dense", "sparse"])
def test_one_coupled_step_solves_a_problem_whose_other_entity_is_whole(local_solver):
    """Three strips. A held line leaves one unknown on the second interface, which is thus exact."""
    model, errors = heat(square(12)), {}
    held = fem.locate_dofs_geometrical(
        model.V, lambda x: np.isclose(x[0], 2 / 3) & ~np.isclose(x[1], 0.5)
    )
    model.bcs.append(fem.dirichletbc(scalar(0.3), held, model.V))
    for variant in ("residual", "coupled"):
        options = thesis(
            training="none", enrichment=variant, max_enrichments=1, local_solver=local_solver
        )
        errors[variant] = model.true_error(model.problem((3, 1), options=options).solve(tol=1e-9))
    assert errors["coupled"] < 1e-11 < 1e-6 < errors["residual"]


def edit(model, number, radius=0.12, scale=1.0):
    """New conductivities near a corner."""
    cells = disc(model.sigma, (0.2, 0.2), radius)
    values = 10 ** (3 * noise(midpoints(model.sigma)[:, cells] // 0.1, number))
    model.sigma.x.array[cells] = scale * values


@pytest.mark.long
def test_the_size_stays_bounded_over_200_edits():
    sizes = {}
    for clean_up, edits in (True, 200), (False, 30):
        model = heat(square(24))
        options = thesis(training="none", clean_up=clean_up)
        problem, sizes[clean_up] = model.problem((3, 2), options=options), []
        for number in range(edits):
            edit(model, number)
            solution = problem.solve(tol=1e-2)
            sizes[clean_up].append(solution.size)
        check(model, solution, 1e-2)
        assert counts(problem.solve(tol=1e-2)) == [0] * 5
    assert max(sizes[True][100:]) <= max(sizes[True][:30])
    assert np.mean(sizes[True][100:]) < 0.85 * np.mean(sizes[False][-10:])


def alternating(edits=5, subdomains=(4, 3), radius=0.25):
    """Sizes, errors, clean-ups and the work of solving again, for two parameters in turn."""
    model = two_materials(square(24), lambda x: abs(x[1] - 0.6) < 0.1)
    options = thesis(training="none", training_set=2, enrichment="coupled")
    problem, rows = model.problem(subdomains, options=options), []
    points = [{"mu": 2}, {"mu": 300}]
    for number in range(edits):
        edit(model, number, radius, 1e-3)
        solutions = [problem.solve(point) for point in points]
        again = [problem.solve(point) for point in 2 * points]
        cleaned = sum("clean-up" in each.work.seconds for each in solutions + again)
        rows.append([again[-1].size, again[-1].error, cleaned, sum(map(sum, map(counts, again)))])
    check(model, again[-1], 1e-3)
    return rows


@pytest.mark.long
def test_alternating_parameters_recompute_nothing_on_any_ranks(mpirun):
    serial = np.array(alternating())
    assert serial[:, 2].any() and not serial[:, 3].any()
    assert np.array(json.loads(mpirun(3, "clean_up.py"))) == pytest.approx(serial, rel=1e-2)


def test_enriching_for_one_parameter_does_not_lose_another():
    """Here the vectors for the second parameter raise the first one's bound above `tol`."""
    assert alternating(1, (3, 2), 0.12)[0][3] == 0


def test_a_new_problem_on_an_old_store_cleans_up_only_after_an_edit(tmp_path):
    model, options = heat(square(18)), thesis(training="none")

    def solve():
        return model.problem((3, 3), store=tmp_path, options=options).solve()

    solve()
    assert counts(solve()) == [0] * 5
    edit(model, 0)
    solution = solve()
    check(model, solution, 1e-3)
    assert "clean-up" in solution.work.seconds and counts(solve()) == [0] * 5


def test_a_refused_parameter_does_not_spoil_the_clean_up():
    model = two_materials(square(18), lambda x: x[1] > 0.6)
    problem = model.problem((3, 3), options=thesis(training="none", training_set=1))
    with pytest.raises(lmor.LmorError, match="no energy norm"):
        problem.solve({"mu": -50})
    cleaned = 0
    for number in range(4):
        edit(model, number)
        solution = problem.solve({"mu": 300})
        cleaned += "clean-up" in solution.work.seconds
    check(model, solution, 1e-3)
    assert cleaned


def test_the_clean_up_keeps_the_bases_of_lossy_waves_real():
    model = heat(square(12))
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    stiffness, mass = model.a[0][1], inner(u, v) * dx
    problem = lmor.LocalizedProblem(
        [(1, stiffness), (-900 + 300j, mass)],
        model.L,
        model.bcs,
        product=stiffness + 900 * mass,
        subdomains=(3, 2),
        options=thesis(training="none"),
    )
    for step in range(12):
        model.sigma.x.array[disc(model.sigma, (0.1, 0.2), 0.2)] *= 2
        if "clean-up" in problem.solve(tol=0.1 / 2 ** (step % 4)).work.seconds:
            break
    else:
        pytest.fail("no clean-up was due")
    assert problem._prepared_solver().method.spaces.system.is_real
