"""The variants of the training, and its parts on their own."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox.decompositions import wirebasket
from lmor_fenicsx.toolbox.range_finder import optimal_range
from lmor_fenicsx.toolbox.trained_model import TrainedModel
from lmor_fenicsx.toolbox.training import interfaces, snapshot_greedy, transfer_operator
from models import check, disc, heat, square, thesis, two_materials

pytestmark = pytest.mark.complex_build

SOLVERS = ["dense", "sparse"]
VARIANTS = [
    {"decomposition": "basic"},
    {"training": "optimal"},
    {"training": "snapshots"},
    {"training": "none"},
    {"cell_training": "transfer"},
]


@pytest.fixture(scope="module")
def channel():
    return two_materials(square(20), lambda x: abs(x[1] - 0.4) < 0.07)


def problem_of(model, subdomains=(4, 2), store=None, product=None, **options):
    options = thesis(**{"training_set": 3, **options})
    return model.problem(subdomains, options=options, store=store, product=product)


@pytest.mark.parametrize("local_solver", SOLVERS)
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_each_variant_is_certified(channel, variant, local_solver):
    solution = problem_of(channel, local_solver=local_solver, **variant).solve({"mu": 50.0})
    check(channel, solution, 1e-3)
    assert (solution.work.trainings == 0) == (variant == {"training": "none"})


@pytest.mark.parametrize("local_solver", SOLVERS)
@pytest.mark.parametrize("training", ["optimal", "snapshots"])
def test_the_variants_on_an_indefinite_form(training, local_solver):
    model = heat(square(16), contrast=3.0)
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    damping = 1 + 0.1j if np.issubdtype(scalar, np.complexfloating) else 1
    model.a.append((lambda p: -damping * p["k"] ** 2, inner(u, v) * dx))
    model.parameters = {"k": lmor.Range(4.5, 5)}
    h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    options = {"training": training, "local_solver": local_solver, "cell_training": "transfer"}
    problem = problem_of(model, product=h1, training_set=2, **options)
    assert model.true_error(problem.solve({"k": 4.8}, tol=1e-4), h1) <= 1e-4
    with transfer_operator(problem, interfaces(problem)[0], {"k": 4.8}, responses=True) as T:
        dense = T.apply(np.eye(T.shape[1]))
        assert np.allclose(T.apply_adjoint(np.eye(T.shape[0])), dense.conj().T)


def test_variants_that_share_a_store_share_no_spaces(channel, tmp_path):
    problem_of(channel, store=tmp_path).solve({"mu": 50.0})
    for variant in VARIANTS:
        stored = problem_of(channel, store=tmp_path, **variant).solve({"mu": 50.0})
        fresh = problem_of(channel, **variant).solve({"mu": 50.0})
        assert stored.work.assemblies == 0
        # Only the cell spaces' variant has the default's interfaces.
        assert stored.work.trainings == (0 if "cell_training" in variant else fresh.work.trainings)
        assert stored.basis_sizes == fresh.basis_sizes
        assert stored.error == pytest.approx(fresh.error, rel=0.1)


@pytest.mark.parametrize("local_solver", SOLVERS)
def test_a_cell_space_from_a_transfer_operator_holds_the_solutions_part(local_solver):
    """Without interface functions the greedy search has nothing to add."""
    channel = two_materials(square(20), lambda x: abs(x[1] - 0.8 * x[0]) < 0.1)
    low, high = {"mu": 1.0}, {"mu": 1e3}  # the second is the one for extensions
    options = {"training": "none", "cell_training": "transfer", "local_solver": local_solver}
    model = TrainedModel(problem_of(channel, (5, 1), training_set=[low, high], **options), 1e-6)
    assembled = model.assembled
    part = wirebasket(assembled, high).coordinates((2,)) @ assembled.solve(low)
    space = model._cells[2].functions[: len(part), :-1]
    missed = part - space @ np.linalg.lstsq(space, part)[0]
    assert np.linalg.norm(missed) < 1e-4 * np.linalg.norm(part)
    assert space.shape[1] < 30


def test_the_toolbox_trains_as_the_thesis_whichever_method_solves():
    model = heat(square(20))
    default, pinned = model.problem((4, 2)), model.problem((4, 2), options=thesis())
    for _ in range(2):
        check(model, default.solve(tol=0.1), 0.1)
        model.sigma.x.array[disc(model.sigma, (0.4, 0.3), 0.15)] *= 100
        ours, theirs = (TrainedModel(problem, 1e-4) for problem in (default, pinned))
        assert ours.sizes == theirs.sizes
        assert np.allclose(ours.solve(), theirs.solve())
        assert ours.error(theirs.assembled.solve()) <= ours.a_priori_bound()
    check(model, default.solve(), 1e-3)


def test_any_number_of_ranks(mpirun):
    assert mpirun(1, "trainings.py") == mpirun(3, "trainings.py")


@pytest.mark.parametrize("local_solver", SOLVERS)
def test_the_singular_values_between_two_strips(local_solver):
    """For cos(kπy) cosh(kπx) on |x| < L, the ratio of the energies is 1 / sinh²(kπL).

    The patch is the domain's middle, between two more strips that make its ends outer values.
    """
    L = 0.25
    domain = mesh.create_unit_square(square(1).comm, 24, 24, mesh.CellType.quadrilateral)
    problem = problem_of(heat(domain, 2, 1.0), (4, 1), training_set=None, local_solver=local_solver)
    assert interfaces(problem) == [(0, 1), (1, 2), (2, 3)]
    with transfer_operator(problem, (2, 1)) as T:
        best = optimal_range(T, 5)
        found = lmor.randomized_range_finder(T, tol=1e-3, rng=0)
        dense = T.apply(np.eye(T.shape[1]))
        mode = T.values(best.basis[:, 1])
    # The first is the constant, which has no energy on the patch.
    assert best.singular_values[0] > 1e4
    k = np.arange(1, 5)
    assert best.singular_values[1:] == pytest.approx(1 / np.sinh(k * np.pi * L), rel=2e-3)
    cosine = np.cos(np.pi * T.points[:, 1])
    assert abs(np.vdot(mode, cosine)) == pytest.approx(
        np.linalg.norm(mode) * np.linalg.norm(cosine)
    )
    assert np.linalg.norm(dense - found.basis @ (found.basis.conj().T @ dense), 2) <= 1e-3


def test_the_optimal_training_takes_the_singular_values_above_the_tolerance():
    problem = heat(square(32)).problem((4, 2), options=thesis(training="optimal"))
    sizes = TrainedModel(problem, 1e-3).sizes
    for interface in interfaces(problem):
        with transfer_operator(problem, interface, responses=True) as T:
            sigma = scipy.linalg.svdvals(T.apply(np.eye(T.shape[1])))
        assert sizes[interface] == np.count_nonzero(sigma > 1e-3) < T.shape[0]


@pytest.mark.parametrize("decomposition", ["wirebasket", "basic"])
def test_the_a_priori_bound_of_a_trained_model(decomposition):
    model = heat(square(40))
    trained = TrainedModel(problem_of(model, (5, 5), decomposition=decomposition), 1e-2)
    # 4 interfaces and 12 training patches meet in an inner subdomain.
    assert trained.a_priori_bound() == pytest.approx(np.sqrt(4 * 12) * 1e-2)
    exact, difference = model.reference(), fem.Function(model.V)
    difference.x.array[:] = exact.x.array - trained.assembled.function(trained.solve()).x.array
    error = model.norm(difference) / model.norm(exact)
    assert 1e-5 < error <= trained.a_priori_bound()
    assert trained.error(trained.assembled.solve()) == pytest.approx(error)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_snapshot_greedy_is_the_loop_of_the_thesis(imaginary):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 9, 30)
    snapshots = rng.standard_normal((30, 20, 2)) @ [1, imaginary] * 0.5 ** np.arange(30)[:, None]
    basis, errors = snapshot_greedy(snapshots, 1e-3, weights)
    for column, error in zip(basis.T, errors, strict=True):
        norms = np.sqrt(weights @ abs(snapshots) ** 2)
        longest = snapshots[:, norms.argmax()] / norms.max()
        assert error == pytest.approx(norms.max())
        assert abs(np.vdot(longest, weights * column)) == pytest.approx(1)
        snapshots = snapshots - np.outer(longest, (weights * longest).conj() @ snapshots)
    assert np.sqrt(weights @ abs(snapshots) ** 2).max() <= 1e-3 < errors[-1]
    assert snapshot_greedy(0 * snapshots, 0)[0].shape == (30, 0)
    assert snapshot_greedy(basis[:, [0, 1, 0]], 0)[0].shape == (30, 2)


def test_bad_input(channel):
    problem = problem_of(channel)
    for interface in [(0, 7), 3]:
        with pytest.raises(lmor.LmorError, match=r"no interface.*such as \(0, 1\)"):
            transfer_operator(problem, interface, {"mu": 1}).__enter__()
    with pytest.raises(lmor.LmorError, match="mu"):
        transfer_operator(problem, (0, 1)).__enter__()
    with pytest.raises(lmor.LmorError, match="positive numbers"):
        TrainedModel(problem, 0)
    with pytest.raises(lmor.LmorError, match="a single term of `a`"):
        TrainedModel(problem, 0.1).a_priori_bound()


def test_the_tolerance_study(small_run):
    """It takes both tolerances to lower the error."""
    *loose, tight = (float(row["error"]) for row in small_run("tolerances"))
    assert tight < 1e-4 and min(loose) > 1e-3


def test_the_size_tables(small_run):
    rows = small_run("size_tables")
    assert len(rows) == 3
    for row in rows:
        n, m = int(row["1/h"]), int(row["1/h"]) // int(row["1/H"])
        assert int(row["unknowns"]) == (n + 1) ** 2 + n**2
        assert int(row["patch_unknowns"]) == (2 * m + 1) * (3 * m + 1) + 6 * m**2
        assert int(row["cell_unknowns"]) == (m - 1) ** 2 + m**2
        assert float(row["error"]) < 1e-2


@pytest.mark.slow
def test_the_comparison_of_decompositions(small_run):
    rows = small_run("space_decompositions")
    assert len({row["decomposition"] for row in rows}) == 4
    assert all(float(row["error"]) <= float(row["bound"]) for row in rows)
