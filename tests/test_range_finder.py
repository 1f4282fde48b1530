"""The range finder against dense SVDs of operators with prescribed singular values."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lmor_fenicsx import LmorError
from lmor_fenicsx.linalg.operators import as_product, smallest_eigenvalue
from lmor_fenicsx.linalg.range_finder import PLAIN_VARIANT, randomized_range_finder

VARIANTS = {"default": {}, "no SVD": {"compress": False}, "plain": PLAIN_VARIANT}
every_variant = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
both_fields = pytest.mark.parametrize("dtype", [float, complex])


def gaussian(rng, shape, dtype=float):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def with_spectrum(m, n, sigma, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(gaussian(rng, (rows, len(sigma)), dtype))[0] for rows in (m, n))
    return (U * sigma) @ V.conj().T


def factor(n, decades, dtype=float, seed=0):
    """A bidiagonal C; the product is C^H C."""
    rng = np.random.default_rng(seed)
    C = np.eye(n) + np.diag(gaussian(rng, n - 1, dtype), 1) / 4
    return C * 10 ** rng.uniform(-decades / 4, decades / 4, n)


def gram(C):
    return C.conj().T @ C


def true_error(T, basis):
    """‖(1 − P) T‖ in Euclidean coordinates, in which the basis must be orthonormal."""
    np.testing.assert_allclose(gram(basis), np.eye(basis.shape[1]), atol=1e-12)
    return np.linalg.norm(T - basis @ (basis.conj().T @ T), 2)


DECAY = 0.5 ** np.arange(40)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    m=st.integers(1, 60),
    n=st.integers(1, 60),
    decades=st.floats(0, 25),
    digits=st.floats(-1, 8),
    dtype=st.sampled_from([float, complex]),
    product_dtype=st.sampled_from([float, complex]),
    sparse=st.booleans(),
    variant=st.sampled_from(list(VARIANTS)),
)
def test_error_is_below_estimate_is_below_tol(
    seed, m, n, decades, digits, dtype, product_dtype, sparse, variant
):
    core = with_spectrum(m, n, np.logspace(0, -decades, min(m, n)), dtype, seed)
    S, R = factor(n, 4, product_dtype, seed), factor(m, 8, product_dtype, seed + 1)
    form = scipy.sparse.csr_array if sparse else np.asarray
    found = randomized_range_finder(
        np.linalg.solve(R, core @ S),
        tol=10**-digits,
        source_product=form(gram(S)),
        range_product=form(gram(R)),
        rng=seed,
        **VARIANTS[variant],
    )
    assert true_error(core, R @ found.basis) <= found.estimate <= 10**-digits
    assert found.singular_values.shape == found.basis.shape[1:]
    assert (np.diff(found.singular_values) <= 0).all()


@both_fields
@pytest.mark.parametrize("shape", [(70, 700), (300, 120)])
def test_is_optimal_over_eleven_orders_of_magnitude(shape, dtype):
    sigma = 1e7 * 10 ** (-11 * (np.arange(70) + 0.5) / 30)
    T = with_spectrum(*shape, sigma, dtype)
    found = randomized_range_finder(T, tol=1e-4, rng=0)
    assert found.basis.shape[1] == np.count_nonzero(sigma > 1e-4) == 30
    assert true_error(T, found.basis) <= found.estimate <= 1e-4
    np.testing.assert_allclose(found.singular_values, sigma[:30], rtol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(found.basis.conj().T @ T, axis=1), sigma[:30], 1e-3)


@every_variant
@pytest.mark.parametrize(("contrast", "tol"), [(1e5, 1e-11), (1e8, 1e-9), (1e11, 1e-7)])
def test_floating_channels_in_the_range_product(contrast, tol, options):
    """No scaling mends this product's condition, so its round-off must not spoil the bound."""
    conductivity = np.where(np.arange(101) // 8 % 2, contrast, 1)
    gradient = np.sqrt(conductivity)[:, None] * np.diff(np.eye(102), axis=0)[:, 1:-1]
    R, sigma = np.linalg.qr(gradient, mode="r"), 0.43 ** np.arange(100)
    core = with_spectrum(100, 200, sigma)
    found = randomized_range_finder(
        np.linalg.solve(R, core), tol=tol, range_product=gram(gradient), rng=0, **options
    )
    assert true_error(core, np.linalg.qr(R @ found.basis)[0]) <= found.estimate <= tol
    assert found.basis.shape[1] <= np.count_nonzero(sigma > tol) + (12 if options else 1)


def test_plain_variant_follows_the_pseudocode():
    S = factor(50, 2)
    T, M, tol = with_spectrum(40, 50, DECAY), gram(S), 1e-4
    rng = np.random.default_rng(7)
    tests = T @ rng.standard_normal((20, 50)).T
    root = (1e-15 / 41) ** (1 / 20)
    constant = 1 / (np.sqrt(2 * np.linalg.eigvalsh(M)[0]) * scipy.special.erfinv(root))
    Q = np.empty((40, 0))
    while (bound := constant * np.linalg.norm(tests - Q @ Q.T @ tests, axis=0).max()) > tol:
        Q = np.linalg.qr(np.column_stack([Q, T @ rng.standard_normal(50)]))[0]

    found = randomized_range_finder(T, tol=tol, source_product=M, rng=7, **PLAIN_VARIANT)

    np.testing.assert_allclose(found.basis @ found.basis.T, Q @ Q.T, atol=1e-7)
    assert found.estimate == pytest.approx(bound, rel=1e-6)
    assert (found.evaluations, found.adjoint_evaluations) == (Q.shape[1] + 20, 0)


def test_blocks_cost_no_extra_columns_and_samples_rank_them():
    T = with_spectrum(60, 80, DECAY)
    single, blocked = (
        randomized_range_finder(T, tol=1e-5, rng=1, compress=False, block_size=block)
        for block in (1, 17)
    )
    assert single.basis.shape == blocked.basis.shape
    assert single.estimate == pytest.approx(blocked.estimate, rel=1e-6)
    ratios = blocked.singular_values[:15] / DECAY[:15]
    assert ratios.min() > 0.5 and ratios.max() < 2
    np.testing.assert_allclose(np.linalg.norm(blocked.basis.T @ T, axis=1)[:15], DECAY[:15], 0.3)


def test_the_source_products_condition_does_not_matter():
    core, S = with_spectrum(60, 80, DECAY), factor(80, 10)
    options = {"tol": 1e-3, "rng": 0, "compress": False}
    euclidean = randomized_range_finder(core, **options)
    for M in (gram(S), scipy.sparse.csr_array(gram(S))):
        graded = randomized_range_finder(core @ S, source_product=M, **options)
        assert abs(graded.basis.shape[1] - euclidean.basis.shape[1]) <= 3
    naive = randomized_range_finder(core @ S, source_product=M, sampling="coefficients", **options)
    assert naive.basis.shape[1] > euclidean.basis.shape[1] + 8


@both_fields
@every_variant
def test_failure_rate_is_below_the_stated_probability(options, dtype):
    """One singular value just above the tolerance and few test vectors: the hardest case."""
    T, rng = with_spectrum(1, 4, [1.01], dtype), np.random.default_rng(0)
    loose = {"tol": 1, "test_vectors": 2, "failure_probability": 0.2, "rng": rng, **options}
    errors = [true_error(T, randomized_range_finder(T, **loose).basis) for _ in range(200)]
    assert 0 < np.mean(np.array(errors) > 1) < 0.2


@both_fields
@every_variant
def test_failure_rate_over_several_steps_in_graded_products(options, dtype):
    """The same two test vectors judge every step, and both singular values must be caught."""
    core, rng = with_spectrum(2, 6, [1.1, 1.01], dtype), np.random.default_rng(1)
    S, R = factor(6, 1, dtype), factor(2, 4, dtype)
    T = np.linalg.solve(R, core @ S)
    loose = {"tol": 1, "test_vectors": 2, "failure_probability": 0.5, "block_size": 1, **options}
    products = {"source_product": gram(S), "range_product": gram(R)}
    runs = [randomized_range_finder(T, rng=rng, **products, **loose) for _ in range(300)]
    assert 0 < np.mean([true_error(core, R @ run.basis) > run.estimate for run in runs]) < 0.5


@both_fields
@every_variant
@pytest.mark.parametrize("rank", [0, 1, 5, 30])
@pytest.mark.parametrize("goal", [{"tol": 0}, {"tol": 1e-300}, {"tol": 1e-8}, {"size": 100}])
def test_ends_with_the_exact_range(goal, rank, options, dtype):
    T = with_spectrum(45, 30, np.linspace(1, 2, rank), dtype)
    found = randomized_range_finder(T, rng=0, **goal, **options)
    assert found.basis.shape == (45, rank)
    assert true_error(T, found.basis) <= found.estimate < 1e-10


@every_variant
@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0)])
def test_empty_shapes(shape, options):
    products = {"range_product": np.eye(shape[0]), "source_product": np.eye(shape[1])}
    found = randomized_range_finder(np.zeros(shape), tol=0, **products, **options)
    assert (found.basis.shape, found.estimate, found.evaluations) == ((shape[0], 0), 0, 0)


@every_variant
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_operators_scale_does_not_matter(scale, options):
    T = with_spectrum(50, 40, DECAY)
    unit, scaled = (
        randomized_range_finder(c * T, tol=c / 1e3, rng=0, **options) for c in (1, scale)
    )
    assert scaled.basis.shape == unit.basis.shape
    assert scaled.estimate / scale == pytest.approx(unit.estimate)


def test_ends_on_an_operator_with_noise():
    T, rng = with_spectrum(30, 20, DECAY[:3]), np.random.default_rng(0)
    noisy = SimpleNamespace(
        shape=T.shape, dtype=T.dtype, apply=lambda X: T @ X + 1e-9 * gaussian(rng, (30, X.shape[1]))
    )
    found = randomized_range_finder(noisy, tol=1e-12, rng=1)
    assert found.basis.shape[1] <= 20
    assert 1e-12 < true_error(T, found.basis) <= found.estimate


def test_a_seminorm_as_range_product():
    R, T = np.diff(np.eye(50), axis=0), with_spectrum(50, 40, DECAY)
    found = randomized_range_finder(T + 1, tol=1e-4, range_product=gram(R), rng=0)
    assert np.linalg.norm(R @ T - R @ found.basis @ (R @ found.basis).T @ R @ T, 2) <= 1e-4
    assert found.basis.shape[1] <= np.count_nonzero(np.linalg.svdvals(R @ T) > 0.9e-4)


@every_variant
@pytest.mark.parametrize("size", [0, 6])
def test_fixed_size(size, options):
    T = with_spectrum(50, 40, DECAY)
    for goal in ({"size": size}, {"size": size, "tol": 1e-9}):
        found = randomized_range_finder(T, rng=0, **goal, **options)
        assert found.basis.shape == (50, size)
        assert true_error(T, found.basis) <= found.estimate
        assert true_error(T, found.basis) < (10 if options else 1.001) * DECAY[size]
    assert randomized_range_finder(T, size=30, tol=0.1, rng=0, **options).basis.shape[1] < 15


@every_variant
def test_the_affine_part_comes_first(options):
    T, b = with_spectrum(50, 40, DECAY), 1e-9 * gaussian(np.random.default_rng(5), 50, complex)
    found = randomized_range_finder(T, tol=1e-3, affine=b, rng=0, **options)
    np.testing.assert_allclose(found.basis[:, 0], b / np.linalg.norm(b))
    assert true_error(T, found.basis) <= found.estimate <= 1e-3
    assert found.singular_values[0] == np.inf
    assert randomized_range_finder(T, size=4, affine=b, rng=0, **options).basis.shape[1] == 4
    assert randomized_range_finder(0 * T, tol=0, affine=b, **options).basis.shape[1] == 1
    assert randomized_range_finder(0 * T, tol=0, affine=0 * b, **options).basis.shape[1] == 0


def assert_same(found, expected):
    assert found.basis.shape == expected.basis.shape
    np.testing.assert_allclose(found.singular_values, expected.singular_values, rtol=1e-8)
    np.testing.assert_allclose(np.abs(found.basis), np.abs(expected.basis), atol=1e-7)


@both_fields
def test_every_kind_of_operator_gives_the_same(dtype):
    T, seen = with_spectrum(50, 40, DECAY, dtype), []
    forward = {"shape": T.shape, "dtype": T.dtype, "apply": lambda X: seen.append(X) or T @ X}
    complete = SimpleNamespace(**forward, apply_adjoint=lambda Y: T.conj().T @ Y)
    weights = np.linspace(1, 9, 40)
    options = {"tol": 1e-3, "rng": 0, "range_product": aslinearoperator(gram(factor(50, 1)))}
    expected = randomized_range_finder(T, source_product=np.diag(weights), **options)
    for operator in (scipy.sparse.coo_array(T), aslinearoperator(T), complete):
        assert_same(randomized_range_finder(operator, source_product=weights, **options), expected)
    assert sum(X.shape[1] for X in seen) == expected.evaluations

    expected = randomized_range_finder(T, compress=False, **options)
    for operator in (LinearOperator(T.shape, T.dot, dtype=T.dtype), SimpleNamespace(**forward)):
        assert_same(randomized_range_finder(operator, **options), expected)


@pytest.mark.complex_build
def test_petsc_matrices():
    from mpi4py import MPI
    from petsc4py import PETSc

    dtype = complex if np.dtype(PETSc.ScalarType).kind == "c" else float
    T = with_spectrum(50, 40, DECAY, dtype)
    S, R = (scipy.sparse.csr_array(gram(factor(n, 2, dtype))) for n in (40, 50))

    def assembled(array):
        csr = scipy.sparse.csr_array(array)
        arrays = csr.indptr, csr.indices, csr.data
        return PETSc.Mat().createAIJ(array.shape, csr=arrays, comm=MPI.COMM_SELF)

    class Forward:
        def mult(self, _, x, y):
            y.setArray(T @ x.array_r)

    class Both(Forward):
        def multTranspose(self, _, x, y):
            y.setArray(T.T @ x.array_r)

    def shell(context):
        return PETSc.Mat().createPython(T.shape, context, comm=MPI.COMM_SELF).setUp()

    source, target = assembled(S), assembled(R)
    operators = [assembled(T), assembled(T).convert("dense"), shell(Both()), shell(Forward())]
    for operator, compress in zip(operators, [True, True, True, False], strict=True):
        assert_same(
            randomized_range_finder(
                operator, tol=1e-3, source_product=source, range_product=target, rng=0
            ),
            randomized_range_finder(
                T, tol=1e-3, source_product=S, range_product=R, rng=0, compress=compress
            ),
        )
    for matrix in (source, target, *operators):
        matrix.destroy()


def test_a_distributed_or_unassembled_mat_is_refused_on_every_rank(mpirun):
    messages = mpirun(2, "refused_matrices.py").splitlines()
    assert len(messages) == 2 * 6
    assert sum("distributed" in line and "COMM_SELF" in line for line in messages) == 2 * 5
    assert sum("not assembled" in line for line in messages) == 2


@pytest.mark.parametrize("n", [20, 3000])
def test_smallest_eigenvalue_of_a_mass_matrix(n):
    M = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    exact = 4 - 2 * np.cos(np.pi / (n + 1))
    assert 0.98 * exact < smallest_eigenvalue(as_product(M, n)) <= exact * (1 + 1e-12)


def acting_as(apply):
    return SimpleNamespace(shape=(3, 2), dtype=float, apply=apply)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": None}, "needs a goal"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"tol": "1e-3"}, "tol"),
        ({"size": 1.5}, "size"),
        ({"size": 0, "affine": np.ones(3)}, "raise `size`"),
        ({"affine": np.ones(2)}, "affine"),
        ({"block_size": 0}, "block_size"),
        ({"test_vectors": 0}, "test_vectors"),
        ({"failure_probability": 2}, "between 0 and 1"),
        ({"estimator": "mean"}, "Unknown estimator"),
        ({"sampling": "uniform"}, "Unknown sampling"),
        ({"rng": "seed"}, "rng"),
        ({"T": "matrix"}, "no operator"),
        ({"T": np.ones(3)}, "rows, columns"),
        ({"T": np.full((3, 2), np.nan)}, "NaN"),
        ({"T": acting_as(lambda X: X)}, "shape"),
        ({"T": acting_as(lambda X: np.ones(3))}, "column by column"),
        ({"T": acting_as(lambda X: 1j * X[[0, 1, 1]])}, "complex `dtype`"),
        ({"T": acting_as(lambda X: X[[0, 1, 1]]), "compress": True}, "adjoint"),
        ({"range_product": np.eye(2)}, "range_product"),
        ({"source_product": np.ones((2, 2))}, "not positive definite"),
        ({"source_product": np.array([1, 0])}, "not positive definite"),
        ({"source_product": scipy.sparse.csr_array(np.ones((2, 2)))}, "not positive definite"),
        ({"source_product": scipy.sparse.csr_array([[1, 2], [2, 1]])}, "not positive definite"),
        ({"source_product": aslinearoperator(np.eye(2))}, "matrix-free"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(LmorError, match=message):
        randomized_range_finder(**{"T": np.ones((3, 2)), "tol": 1e-3, **arguments})
