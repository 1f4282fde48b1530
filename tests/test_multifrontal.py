"""The sparse partial factorization, against dense LAPACK."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx.linalg.fronts import block_diagonal, dense_factor
from lmor_fenicsx.linalg.multifrontal import eliminate


def random(rng, is_complex, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


@settings(max_examples=60)
@given(
    st.integers(0, 150),
    st.integers(0, 70),
    st.integers(0, 3),
    st.sampled_from([0.0, 0.02, 0.3]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1, 3, 6]),
)
def test_the_schur_complement_and_a_solve(interior, kept, rest, density, definite, imaginary, k):
    rng, free = np.random.default_rng(interior), interior + kept
    n = free + rest
    pattern = rng.random((n, n)) < density
    dense = random(rng, imaginary, n, n) * (pattern | pattern.T)
    dense = dense + dense.conj().T if definite else dense
    dense += np.diag(1 + np.abs(dense).sum(axis=1) * (1 if definite else 0.2))
    factor, schur = eliminate(scipy.sparse.csr_array(dense), interior, kept, definite)
    factor = pickle.loads(pickle.dumps(factor))
    inner, outer = slice(interior), slice(interior, free)
    extension = np.linalg.solve(dense[inner, inner], dense[inner, outer])
    assert np.allclose(schur, dense[outer, outer] - dense[outer, inner] @ extension)

    rhs = random(rng, k == 3, free, k)
    values = factor.forward(rhs)
    values[outer] = np.linalg.solve(schur, values[outer])
    assert np.allclose(dense[:free, :free] @ factor.backward(values), rhs)


def test_rows_are_exchanged_within_a_front():
    dense = np.array([[1e-30, 2.0, 1.0], [3.0, 1e-30, 1.0], [1.0, 1.0, 5.0]])
    factor, _ = eliminate(scipy.sparse.csr_array(dense), 3, 0, definite=False)
    assert np.allclose(dense @ factor.solve(np.eye(3)), np.eye(3))


@pytest.mark.parametrize("size", [2, 90])
def test_cholesky_refuses_an_indefinite_matrix(size):
    with pytest.raises(np.linalg.LinAlgError):
        eliminate(scipy.sparse.csr_array(2 - np.eye(size)), size, 0, definite=True)


@pytest.mark.parametrize("imaginary", [False, True])
@pytest.mark.parametrize("columns", [1, 2, 7])
def test_dense_factors_and_blocks(imaginary, columns):
    rng = np.random.default_rng(0)
    root, x = random(rng, imaginary, 110, 110), random(rng, columns == 2, 110, columns)
    lower = np.linalg.cholesky(root @ root.conj().T + np.eye(110))
    assert np.allclose(lower @ dense_factor(lower).forward(x), x)
    assert np.allclose(lower @ lower.conj().T @ dense_factor(lower).solve(x), x)
    blocks = [root[:1, :1], root[:100, :100], root[:9, 1:10]]
    assert np.allclose(block_diagonal(blocks) @ x, scipy.linalg.block_diag(*blocks) @ x)
