"""`extend_basis` against dense QR and against vectors whose dependence is known."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx import LmorError
from lmor_fenicsx.linalg.orthonormalization import extend_basis


def gaussian(rng, shape, dtype=float):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def make_product(kind, n, rng, dtype=float):
    """A product as it is passed, and a dense factor C with M = C^H C."""
    weights = 10 ** rng.uniform(-4, 4, n)
    if kind == "none":
        return None, np.eye(n)
    if kind == "weights":
        return weights, np.diag(np.sqrt(weights))
    C = (np.eye(n) + np.diag(gaussian(rng, n - 1, dtype), 1) / 4) * np.sqrt(weights)
    M = C.conj().T @ C
    return (scipy.sparse.csr_array(M) if kind == "sparse" else M), C


def defect(Q):
    return np.abs(Q.conj().T @ Q - np.eye(Q.shape[1])).max(initial=0)


KINDS = ["none", "weights", "dense", "sparse"]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_dense_qr(kind, dtype):
    rng = np.random.default_rng(0)
    product, C = make_product(kind, 120, rng, dtype)
    vectors = np.linalg.solve(C, gaussian(rng, (120, 80), dtype))
    first, _ = extend_basis(None, vectors[:, :7], product)
    untouched = first.copy(), vectors.copy()

    basis, accepted = extend_basis(first, vectors[:, 7:], product)

    Q, R = np.linalg.qr(C @ vectors)
    np.testing.assert_allclose(C @ basis, Q * np.sign(R.diagonal()), atol=1e-12)
    np.testing.assert_array_equal(accepted, np.arange(73))
    np.testing.assert_array_equal(basis[:, :7], untouched[0])
    np.testing.assert_array_equal(vectors, untouched[1])


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 90),
    count=st.integers(0, 100),
    kind=st.sampled_from(KINDS),
    dtype=st.sampled_from([float, complex]),
    decades=st.floats(0, 30),
    drop=st.sampled_from([0, 1e-13, 1e-6]),
)
def test_is_orthonormal_and_hierarchical(seed, n, count, kind, dtype, decades, drop):
    rng = np.random.default_rng(seed)
    product, C = make_product(kind, n, rng, dtype)
    graded = gaussian(rng, (n, n), dtype) * np.logspace(0, -decades, n)
    vectors = np.linalg.solve(C, graded @ gaussian(rng, (n, count), dtype))
    vectors[:, rng.random(count) < 0.1] = 0

    basis, accepted = extend_basis(None, vectors, product, drop=drop)

    assert basis.shape == (n, len(accepted))
    assert defect(C @ basis) < 1e-13
    for j, v in enumerate((C @ vectors).T):
        Q = C @ basis[:, : np.count_nonzero(accepted <= j)]
        assert np.linalg.norm(v - Q @ (Q.conj().T @ v)) <= (drop + 2e-14) * np.linalg.norm(v)


@pytest.mark.parametrize("kind", KINDS)
def test_drops_by_the_remainder_relative_to_each_vector(kind):
    rng = np.random.default_rng(1)
    product, C = make_product(kind, 30, rng)
    a, b, c, d = np.linalg.solve(C, np.linalg.qr(gaussian(rng, (30, 4)))[0]).T
    vectors = [1e200 * a, 0 * a, 3 * a, a + 1e-15 * c, 1e-200 * b, a - b, b + 1e-11 * c, d]
    _, accepted = extend_basis(None, np.column_stack(vectors), product)
    assert accepted.tolist() == [0, 4, 6, 7]
    _, accepted = extend_basis(None, np.column_stack(vectors), product, drop=1e-9)
    assert accepted.tolist() == [0, 4, 7]


def test_stays_orthonormal_on_monomials():
    vectors = np.vander(np.linspace(0, 1, 400), 100, increasing=True)
    basis, _ = extend_basis(None, vectors)
    assert defect(basis) < 1e-13
    np.testing.assert_allclose(basis @ (basis.T @ vectors), vectors, atol=1e-11, rtol=0)


def test_drops_the_kernel_of_a_seminorm():
    rng = np.random.default_rng(2)
    C = np.diff(np.eye(20), axis=0) * rng.uniform(1, 2, (19, 1))
    vectors = np.column_stack([np.ones(20), gaussian(rng, (20, 25))])
    basis, accepted = extend_basis(None, vectors, C.T @ C)
    assert accepted.tolist() == list(range(1, 20))
    assert defect(C @ basis) < 1e-10


def test_rows_of_zero_weight_do_not_count():
    weights = np.array([0, 1, 4, 0.0])
    vectors = np.array([[1, 0, 0, 1], [5, 1, 0, 0], [1e3, 1, 1e-10, 1], [0, 3, 2, 0]]).T
    basis, accepted = extend_basis(None, vectors, weights)
    assert accepted.tolist() == [1, 2]
    np.testing.assert_allclose(basis[1:3], [[1, 0], [0, 0.5]], atol=1e-14)


def test_zero_rows_stay_exactly_zero():
    vectors = gaussian(np.random.default_rng(3), (20, 10))
    vectors[:4] = 0
    assert not extend_basis(None, vectors)[0][:4].any()


def test_a_real_basis_takes_a_complex_vector():
    basis, _ = extend_basis(np.eye(3, 1), np.array([1, 2j, 0]))
    np.testing.assert_allclose(basis, [[1, 0], [0, 1j], [0, 0]], atol=1e-15)


@pytest.mark.parametrize(("n", "old", "count"), [(0, 0, 0), (0, 0, 2), (3, 2, 0), (3, 3, 2)])
def test_nothing_to_add(n, old, count):
    basis, accepted = extend_basis(np.eye(n, old), np.ones((n, count)), np.ones(n))
    np.testing.assert_array_equal(basis, np.eye(n, old))
    assert np.arange(count)[accepted].size == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vectors": np.full((3, 1), np.nan)}, "NaN"),
        ({"vectors": np.ones((3, 1, 1))}, "as the columns"),
        ({"basis": np.eye(4, 1)}, r"shape \(3, k\)"),
        ({"product": np.eye(4)}, "3 entries"),
        ({"product": -np.ones(3)}, "negative diagonal"),
        ({"product": np.full((3, 3), np.inf)}, "infinity"),
        ({"drop": -1}, "drop"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(LmorError, match=message):
        extend_basis(**{"basis": None, "vectors": np.ones((3, 1)), **arguments})
