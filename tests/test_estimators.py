"""The estimators against dense linear algebra, closed forms and plain DOLFINx solves."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import estimators
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.decompositions import partition_of_unity
from models import check, heat, side, square, thesis, two_materials

pytestmark = pytest.mark.complex_build


def normal(rng, kind, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if kind is complex else 0)


def h1(model):
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    return (inner(grad(u), grad(v)) + inner(u, v)) * dx


def strip():
    return two_materials(square(18), lambda x: abs(x[1] - 0.3 - 0.4 * x[0]) < 0.06)


@pytest.fixture(scope="module")
def small():
    """A heat problem of contrast 100, with its H1 product and its nine overlapping spaces."""
    model = heat(square(16))
    problem = model.problem((4, 4), product=h1(model), options=thesis(training_tol=0.1))
    system = Assembled(problem)
    return model, problem, system, partition_of_unity(system)


@pytest.mark.parametrize("kind", [float, complex])
def test_dual_norms_and_both_splittings(kind):
    rng = np.random.default_rng(0)
    root = normal(rng, kind, 200, 200)
    product = root @ root.conj().T + np.eye(200)
    supports = [np.arange(170), np.arange(120, 200)]
    functionals, x = normal(rng, kind, 200, 6), normal(rng, kind, 6, 20)

    def expected(r):
        factors = (np.linalg.cholesky(product[np.ix_(s, s)]) for s in supports)
        pairs = zip(factors, supports, strict=True)
        return np.array([np.linalg.norm(np.linalg.solve(L, r[s]), axis=0) for L, s in pairs])

    # With these the sum cancels down to 1e-11 of its terms.
    rest = 1e-11 * normal(rng, kind, 200, 20)
    cancelling = np.hstack([functionals, functionals @ x + rest]), np.vstack([-x, np.eye(20)])
    with estimators.DualNorms(product, supports) as norms:
        assert norms(functionals) == pytest.approx(expected(functionals))
        for name in ("stable", "gram"):
            assert norms.split(functionals, name)(x) == pytest.approx(expected(functionals @ x))
        stable, gram = (norms.split(cancelling[0], k)(cancelling[1]) for k in ("stable", "gram"))
    assert stable / expected(rest) == pytest.approx(1, rel=1e-2)
    assert np.median(gram / expected(rest)) > 100


def test_the_three_estimators_enclose_the_h1_error(small):
    model, problem, system, decomposition = small
    solution = problem.solve(tol=0.5)
    reduced = estimators.free_values(system, solution.function)
    A, M = system.matrix().toarray(), system.product().toarray()
    residual = system.rhs() - A @ reduced
    error = model.true_error(solution, h1(model)) * model.norm(model.reference(), None, h1(model))
    alpha = estimators.h1_coercivity(1, estimators.friedrichs_constant((1, 1), (2, 0)))
    least, *_, gamma = scipy.linalg.eigvalsh(A, M)
    assert alpha <= least
    whole = estimators.global_estimator(residual, M, alpha)
    assert 1e-6 < error <= whole <= gamma / alpha * error

    # The constants by their definition, for no reduced functions at all.
    maps = [
        (decomposition.extension(name) @ decomposition.coordinates(name)).toarray()
        for name in decomposition.surroundings
    ]
    energies = [each.T @ M @ each for each in maps]
    constants = np.sqrt([scipy.linalg.eigvalsh(each, M)[-1] for each in energies])
    constant = np.sqrt(scipy.linalg.eigvalsh(sum(energies), M)[-1])
    with estimators.DualNorms(M, estimators.supports(decomposition)) as norms:
        local = norms(residual)
    assert whole <= estimators.localized_estimator(local, constant, alpha) <= 2 * constant * whole
    summed = estimators.localized_sum_estimator(local, constants, alpha)
    assert whole <= summed <= 2 * np.linalg.norm(constants) * whole


def test_the_analytic_localization_constants():
    """Against the eigenvalue that defines them, for bilinear hats on 4 x 4 boxes."""
    model = heat(square(16), contrast=4.0)
    model.bcs = [side(model.V, axis, end, 0) for axis in (0, 1) for end in (0, 1)]
    system = Assembled(model.problem((4, 4), product=h1(model)))
    x, y = fem.Function(model.V), fem.Function(model.V)
    x.interpolate(lambda p: p[0])
    y.interpolate(lambda p: p[1])
    points = (np.clip(4 * estimators.free_values(system, f).real, 1, 3) for f in (x, y))
    along_x, along_y = ([np.maximum(1 - abs(t - k), 0) for k in (1, 2, 3)] for t in points)
    hats = [a * b for a in along_x for b in along_y]

    def constant(M):
        return np.sqrt(scipy.linalg.eigvalsh(sum(np.outer(h, h) * M for h in hats), M)[-1])

    slope, friedrichs = 4 * np.sqrt(2), estimators.friedrichs_constant((1, 1), (2, 2))
    assert constant(system.product().toarray()) < estimators.h1_localization_constant(4, slope, 0)
    energy = estimators.energy_localization_constant(4, slope, 4.0, friedrichs)
    assert constant(system.matrix().toarray()) < energy
    # The thesis' example: it prints 3.6013e7, with the Friedrichs constant for its square.
    printed = estimators.energy_localization_constant(4, np.sqrt(200), 1e5, np.sqrt(friedrichs))
    assert printed**2 == pytest.approx(3.6013e7, rel=1e-4)
    assert estimators.coarse_localization_constant(4, 30, 1, 0.1) ** 2 == pytest.approx(4 * 42)


@pytest.mark.parametrize("ends", [(2, 2), (2, 0), (1, 0), (1, 2)])
def test_the_friedrichs_constant_is_the_least_eigenvalue(ends):
    domain = square(8)
    domain.geometry.x[:, 0] *= 3
    model = heat(domain, degree=2, contrast=1.0)
    places = [(0, 0), (0, 3)][: ends[0]] + [(1, 0), (1, 1)][: ends[1]]
    model.bcs = [side(model.V, axis, position, 0) for axis, position in places]
    system = Assembled(model.problem(1, product=h1(model)))
    least = scipy.linalg.eigvalsh(system.matrix().toarray(), system.product().toarray())[0]
    alpha = estimators.h1_coercivity(1, estimators.friedrichs_constant((3, 1), ends))
    assert alpha <= least <= 1.001 * alpha


def test_the_relative_estimators_are_attained():
    """The worst case is an error along the solution: then ‖u‖ = ‖ũ‖ − Δ."""
    assert estimators.new_relative(0.25, 1.25) == 0.25 / 1.0
    assert estimators.classic_relative(1.0, 2.0) == estimators.new_relative(1.0, 2.0) == 1
    assert estimators.classic_relative(0.25, 1.25) == 0.4
    assert estimators.classic_relative(0.6, 1.0) == estimators.new_relative(1.0, 1.0) == np.inf
    assert estimators.classic_relative(0.0, 0.0) == estimators.new_relative(0.0, 0.0) == 0


@pytest.mark.parametrize("subdomains", [(3, 3), 1])
@pytest.mark.parametrize("estimator", ["localized", "localized_sum"])
def test_the_thesis_estimators_certify(estimator, subdomains):
    model = strip()
    options = thesis(estimator=estimator, training_tol=0.1, training_set=3)
    solution = model.problem(subdomains, options=options).solve({"mu": 40})
    check(model, solution, 1e-3, sharp=None if subdomains == 1 else 30)


def test_the_variants_on_one_space():
    model, store, errors = strip(), lmor.Store(), {}
    coercivity = estimators.h1_coercivity(1, estimators.friedrichs_constant((1, 1), (2, 0)))
    variants = "relative classic", "estimator localized", "estimator localized_sum"
    problems, point = [], {"mu": 100}
    for variant in (*variants, "splitting gram", "splitting stable"):
        name, value = variant.split()
        options = thesis(
            training_tol=0.03, training_set=[point], coercivity=coercivity, **{name: value}
        )
        problems.append(model.problem((3, 3), product=h1(model), store=store, options=options))
        solution = problems[-1].solve(point, tol=0.5)
        assert solution.certified == (value != "gram") and solution.steps == 0
        errors[value] = solution.error
    check(model, solution, 0.5, product=h1(model))
    new = errors["stable"]
    assert errors["classic"] == pytest.approx(2 * new / (1 + new))
    assert errors["gram"] == pytest.approx(new, rel=1e-3)
    assert new < errors["localized"] != errors["localized_sum"]


def test_gram_matrices_miss_a_tolerance_that_the_stable_splitting_meets():
    model = heat(square(12), contrast=2.0)
    check(model, model.problem((3, 3), options=thesis()).solve(tol=1e-10), 1e-10)
    with pytest.warns(lmor.errors.LmorWarning, match="Gram matrices lose"):
        solution = model.problem((3, 3), options=thesis(splitting="gram")).solve(tol=1e-10)
    assert not solution.certified and model.true_error(solution) < 1e-10 < 1e-9 < solution.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimators.DualNorms(np.triu(np.ones((3, 3)))), "not Hermitian"),
        (lambda: estimators.DualNorms(np.diag([1.0, -1.0])), "not positive definite"),
        (lambda: estimators.DualNorms(np.eye(3), [[0, 1]]), "unknown 2"),
        (lambda: estimators.DualNorms(np.eye(3), [[0, 1, 3]]), "from 0 to 2"),
        (lambda: estimators.DualNorms(np.eye(2), [[0, 1, 1]]), "repeats"),
        (lambda: estimators.DualNorms(np.eye(2))(np.ones(3)), "shape"),
        (lambda: estimators.DualNorms(np.eye(2)).split(np.eye(2), "qr"), "stable"),
        (lambda: estimators.global_estimator(np.ones(2), np.eye(2), 0), "coercivity"),
        (lambda: estimators.localized_estimator([1, np.nan], 1), "norms"),
        (lambda: estimators.localized_sum_estimator([1, 2], [1, 2, 3]), "3 constants"),
        (lambda: estimators.new_relative(-1.0, 1.0), "bound"),
        (lambda: estimators.friedrichs_constant((1, 1), (0, 0)), "not all 0"),
        (lambda: estimators.energy_localization_constant(4, 1, 0.1, 1), "contrast"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(lmor.LmorError, match=message):
        call()
