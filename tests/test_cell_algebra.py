"""The dense and sparse work behind cell spaces and samples, against plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from lmor_fenicsx.decomposition.block import consecutive
from lmor_fenicsx.linalg import numerical_range
from lmor_fenicsx.linalg.tall import column_norms, energies, sparse_times
from lmor_fenicsx.training import sampling
from lmor_fenicsx.training.cell_greedy import Snapshots, greedy

either_type = pytest.mark.parametrize("is_complex", [False, True])


def random(rng, is_complex, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def graded(rng, is_complex, rows, sigma):
    """A matrix with these singular values."""
    left, right = (
        np.linalg.qr(random(rng, is_complex, n, len(sigma)))[0] for n in (rows, len(sigma))
    )
    return left * sigma @ right


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


@either_type
@pytest.mark.parametrize("n", [1, 96, 205])
def test_tall_products_for_any_width_and_layout(n, is_complex):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((n, n), density=0.05, rng=rng)
    matrix, weights = (matrix + matrix.T).tocsr(), rng.random(n)
    for k in [*range(35), 260]:
        wide = random(rng, is_complex, n, 2 * k + 1)
        for x in (wide[:, :k].copy(), wide[:, :k].copy("F"), wide[:, 1 : k + 1], wide[::-1, 1::2]):
            out = np.zeros((n, k + 2), x.dtype)
            sparse_times(matrix, x, out[:, 1:-1])
            assert np.allclose(out, np.pad(matrix @ x, [(0, 0), (1, 1)]))
            assert np.allclose(energies(matrix, x), x.conj().T @ (matrix @ x))
            assert np.allclose(
                column_norms(x, weights), np.linalg.norm(weights[:, None] * x, axis=0)
            )


def test_column_norms_whose_squares_are_out_of_range():
    sizes = np.array([0.0, 1e-250, 1.0, 1e250])
    assert np.allclose(column_norms(np.ones((4, 1)) * sizes, np.ones(4)), 2 * sizes, 1e-14, 0)


@either_type
@pytest.mark.parametrize("sketch", ["good", "blind to half of the rows", "zero"])
def test_a_range_misses_no_more_than_its_threshold(is_complex, sketch, monkeypatch):
    rng, create, n = np.random.default_rng(0), numerical_range._sketch, 800
    seen = {"good": n, "zero": 0}.get(sketch, n // 2)
    monkeypatch.setattr(numerical_range, "_sketch", lambda *s: create(*s) * (np.arange(n) < seen))
    sigma = np.geomspace(1e13, 1e-8, 60)
    vectors = np.hstack([graded(rng, is_complex, n, sigma), 1e12 * np.eye(n)[:, -2:]])
    basis = np.zeros((n, 0))
    for given in (vectors[:, ::2], vectors, vectors[:, :5]):
        old, (basis, coefficients) = basis, numerical_range.extend_range(basis, given, 2.0)
        assert np.array_equal(basis[:, : old.shape[1]], old)
        assert np.linalg.norm(given - basis @ coefficients, 2) <= 2.1
        assert np.allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=1e-3)
    assert basis.shape[1] <= (sigma > 2).sum() + 2 + 4


@either_type
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_the_greedy_search_meets_its_tolerance_with_few_functions(is_complex, tol):
    rng, n, sigma = np.random.default_rng(0), 120, np.geomspace(1, 1e-14, 20)
    products = [laplacian(n) + weight * scipy.sparse.eye_array(n) for weight in (0.0, 3.0)]
    families = [graded(rng, is_complex, n, sigma) for _ in products]
    sets = [Snapshots(*pair) for pair in zip(products, families, strict=True)]
    basis = greedy(sets, products[0], np.zeros((n, 0)), tol)
    for product, vectors in zip(products, families, strict=True):
        root = scipy.linalg.cholesky(product.toarray())
        rest = root @ (vectors - basis @ np.linalg.lstsq(root @ basis, root @ vectors)[0])
        assert np.linalg.norm(rest, axis=0).max() <= 1.1 * tol
    assert basis.shape[1] <= 2 * (sigma > tol / 3).sum()


@either_type
@pytest.mark.parametrize("shift", [1.0, -40.0], ids=["definite", "indefinite"])
def test_samples_solve_the_patch(is_complex, shift):
    """On a ring of four subdomains, whose elimination fills in."""
    rng, size, inner = np.random.default_rng(0), 60, [(0, 1), (0, 3), (1, 2), (2, 3)]
    slices = consecutive((e, size) for e in [*inner, *((d, 9) for d in range(4))])
    whole, given = np.zeros((8 * size,) * 2, complex), random(rng, is_complex, 8 * size, 24)
    outlines, members = {}, {}
    for d in range(4):
        own = [entity for entity in slices if d in entity]
        rows, root = np.r_[*(slices[e] for e in own)], random(rng, is_complex, 3 * size, 3 * size)
        outlines[d] = SimpleNamespace(slices=consecutive((e, size) for e in own))
        members[d] = d + 1.0, root @ root.conj().T + shift * np.eye(3 * size), given[rows]
        whole[np.ix_(rows, rows)] += (d + 1) * members[d][1]
    n = 4 * size
    patch = SimpleNamespace(inner=inner, inner_size=n, slices=slices, outlines=outlines)
    expected = np.linalg.solve(whole[:n, :n], -whole[:n, n:] @ given[n:]) / np.sqrt(24)
    for entity in inner:
        found = sampling.sample_entity(entity, patch, members, True, None)
        assert np.allclose(found, expected[slices[entity]])
