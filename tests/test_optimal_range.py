"""SLEPc's singular vectors against operators with prescribed singular values."""

from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lmor_fenicsx import LmorError
from lmor_fenicsx.linalg.optimal_range import optimal_range
from test_range_finder import DECAY, both_fields, factor, gram, true_error, with_spectrum

pytestmark = pytest.mark.complex_build


def assert_optimal(found, core, sigma, size, basis=None, atol=1e-13):
    basis = found.basis if basis is None else basis
    following = np.append(sigma, 0)[size]
    np.testing.assert_allclose(found.singular_values, sigma[:size], rtol=1e-7, atol=atol)
    np.testing.assert_allclose(
        np.linalg.norm(basis.conj().T @ core, axis=1), sigma[:size], rtol=1e-6, atol=atol
    )
    assert true_error(core, basis) == pytest.approx(following, rel=1e-6, abs=atol)
    assert found.estimate == pytest.approx(following, rel=1e-6, abs=atol)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    m=st.integers(1, 70),
    n=st.integers(1, 70),
    decades=st.floats(0, 11),
    share=st.floats(0, 1),
    dtype=st.sampled_from([float, complex]),
    product_dtype=st.sampled_from([float, complex]),
    form=st.sampled_from([scipy.sparse.csr_array, np.asarray]),
)
def test_finds_the_singular_vectors_in_the_products(
    seed, m, n, decades, share, dtype, product_dtype, form
):
    sigma, size = np.logspace(0, -decades, min(m, n)), round(share * min(m, n))
    core = with_spectrum(m, n, sigma, dtype, seed)
    S, R = factor(n, 4, product_dtype, seed), factor(m, 8, product_dtype, seed + 1)
    T = np.linalg.solve(R, core @ S)
    found = optimal_range(T, size, source_product=form(gram(S)), range_product=form(gram(R)))
    assert found.basis.dtype == T.dtype
    assert_optimal(found, core, sigma, size, R @ found.basis, atol=1e-12)


@both_fields
@pytest.mark.parametrize(
    "sigma",
    [np.repeat(DECAY[:20], 6), np.ones(120), 1 / np.sqrt(np.arange(1, 121)), DECAY**10],
    ids=["multiple", "flat", "slow", "steep"],
)
def test_spectra_that_are_hard_for_one_lanczos_run(sigma, dtype):
    T = with_spectrum(130, 150, sigma, dtype)
    size = min(15, np.count_nonzero(sigma > 1e-13))
    assert_optimal(optimal_range(T, 15), T, sigma, size)
    assert_optimal(optimal_range(T, tol=0.103), T, sigma, np.count_nonzero(sigma > 0.103))


@both_fields
@pytest.mark.parametrize("size", [24, 38, 75])
def test_sizes_that_take_several_rounds(size, dtype):
    sigma = 1 / np.cosh(np.arange(100) * np.pi / 10)
    T = with_spectrum(100, 200, sigma, dtype)
    assert_optimal(optimal_range(T, size), T, sigma, size)


@both_fields
@pytest.mark.parametrize("rank", [0, 1, 5, 30])
@pytest.mark.parametrize("goal", [{"tol": 0}, {"size": 100}, {"size": 30, "tol": 1e-8}])
def test_ends_with_the_exact_range(goal, rank, dtype):
    sigma = np.linspace(2, 1, rank)
    for T in (with_spectrum(45, 30, sigma, dtype), with_spectrum(30, 90, sigma, dtype)):
        assert_optimal(optimal_range(T, **goal), T, sigma, rank)


def test_exact_zeros_and_empty_shapes():
    sigma = np.array([3.0, 3, 1, 0, 0, 0])
    assert_optimal(optimal_range(np.diag(sigma), 5), np.diag(sigma), sigma, 3)
    assert_optimal(optimal_range(np.diag(sigma), tol=1e300), np.diag(sigma), sigma, 0)
    for shape in [(0, 0), (0, 3), (3, 0)]:
        assert optimal_range(np.zeros(shape), 2).basis.shape == (shape[0], 0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_operators_scale_does_not_matter(scale):
    found = optimal_range(scale * with_spectrum(50, 40, DECAY), tol=scale * 1e-7)
    np.testing.assert_allclose(found.singular_values / scale, DECAY[:24], rtol=1e-7)


@pytest.mark.parametrize(("contrast", "size"), [(1e5, 28), (1e11, 18)])
def test_floating_channels_in_the_range_product(contrast, size):
    conductivity = np.where(np.arange(101) // 8 % 2, contrast, 1)
    gradient = np.sqrt(conductivity)[:, None] * np.diff(np.eye(102), axis=0)[:, 1:-1]
    R, sigma = np.linalg.qr(gradient, mode="r"), 0.43 ** np.arange(100)
    core = with_spectrum(100, 200, sigma)
    found = optimal_range(np.linalg.solve(R, core), size, range_product=gram(gradient))
    np.testing.assert_allclose(found.singular_values, sigma[:size], rtol=1e-2)
    assert true_error(core, np.linalg.qr(R @ found.basis)[0]) < 1.01 * sigma[size]


def test_a_matrix_free_seminorm_as_range_product():
    R, T = np.diff(np.eye(50), axis=0), with_spectrum(50, 40, DECAY)
    found = optimal_range(T + 1, 9, range_product=aslinearoperator(gram(R)))
    assert_optimal(found, R @ T, np.linalg.svdvals(R @ T), 9, R @ found.basis, atol=1e-10)


@both_fields
def test_is_matrix_free_and_counts_its_evaluations(dtype):
    T, seen = with_spectrum(500, 400, DECAY, dtype), ([], [])
    operator = SimpleNamespace(
        shape=T.shape,
        dtype=T.dtype,
        apply=lambda X: seen[0].append(X) or T @ X,
        apply_adjoint=lambda Y: seen[1].append(Y) or T.conj().T @ Y,
    )
    found = optimal_range(operator, 10)
    assert_optimal(found, T, DECAY, 10)
    counts = [sum(block.shape[1] for block in blocks) for blocks in seen]
    assert counts == [found.evaluations, found.adjoint_evaluations]
    assert found.evaluations < 80


def test_every_kind_of_operator():
    dtype = complex if np.dtype(PETSc.ScalarType).kind == "c" else float
    T = with_spectrum(50, 70, DECAY, dtype)
    matrix = PETSc.Mat().createDense(T.shape, array=T, comm=MPI.COMM_SELF)
    matrix.assemble()
    forward_only = LinearOperator(T.shape, T.dot, dtype=T.dtype)
    for operator in (matrix, scipy.sparse.coo_array(T), aslinearoperator(T), forward_only):
        found = optimal_range(operator, 7, source_product=np.full(70, 4), range_product=[4] * 50)
        assert_optimal(found, T, DECAY, 7, 2 * found.basis)
    assert (found.evaluations, found.adjoint_evaluations) == (70, 0)
    matrix.destroy()


def test_petsc_objects_are_destroyed_even_if_the_operator_fails(monkeypatch):
    from slepc4py import SLEPc

    made, calls, T = [], [], with_spectrum(50, 40, DECAY)

    class Watched(SLEPc.EPS):
        def setOperators(self, matrix):
            made.extend([self, matrix])
            super().setOperators(matrix)

        def setInitialSpace(self, vector):
            made.append(vector)
            super().setInitialSpace(vector)

    def failing(X):
        calls.append(X)
        return T @ X * (np.nan if len(calls) > 4 else 1)

    monkeypatch.setattr(SLEPc, "EPS", Watched)
    optimal_range(T, 3)
    with pytest.raises(LmorError, match="NaN"):
        optimal_range(
            SimpleNamespace(shape=T.shape, dtype=float, apply=failing, apply_adjoint=T.T.dot), 3
        )
    assert len(calls) == 5
    assert made and not any(each.handle for each in made)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": None}, "needs a goal"),
        ({"size": -1}, "size"),
        ({"tol": -1}, "tol"),
        ({"T": "matrix"}, "no operator"),
        ({"range_product": np.eye(2)}, "range_product"),
        ({"source_product": np.ones((2, 2))}, "not positive definite"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(LmorError, match=message):
        optimal_range(**{"T": np.ones((3, 2)), "size": 1, **arguments})


def test_a_job_ends_if_only_one_rank_has_called_slepc(mpirun):
    values = mpirun(2, "slepc_on_one_rank.py", timeout=60).split()
    assert list(map(float, values)) == pytest.approx([1, 0.5])
