"""The kernels behind the anchors, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.multifrontal import analyse
from lmor_fenicsx.linalg.sampled_rows import SampledRows
from lmor_fenicsx.linalg.symmetric import (
    SymmetricFactor,
    eliminate_sparse,
    eliminate_sum,
    one_front,
)


def random(rng, is_complex, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def indefinite(rng, size, is_complex, density=1.0):
    dense = np.triu(random(rng, is_complex, size, size) * (rng.random((size, size)) < density), 1)
    dense = dense + dense.T
    return dense + np.diag((1 + np.abs(dense).sum(axis=1) / 2) * rng.choice([-1, 1], size))


def triangle(matrix):
    return matrix.T[np.triu_indices(len(matrix))]


def columns(x, count):
    return packs.unpack(x, 0, np.empty((count, x.shape[1]), complex)).T


@settings(max_examples=60)
@given(
    st.integers(0, 150),
    st.integers(0, 70),
    st.integers(0, 3),
    st.sampled_from([0.0, 0.02, 0.3]),
    st.booleans(),
    st.integers(0, 5),
    st.integers(1, 6),
)
@example(500, 400, 1, 0.01, True, 3, 2)  # fronts of several strips
@example(500, 400, 0, 0.01, False, 0, 1)
def test_the_schur_complement_and_a_solve(interior, kept, rest, density, imaginary, first, count):
    rng, free = np.random.default_rng(interior), interior + kept
    dense = indefinite(rng, free + rest, imaginary, density)
    matrix = scipy.sparse.csr_array(dense)
    inner, schur = eliminate_sparse(analyse(matrix, interior, kept), matrix)
    i, s = slice(interior), slice(interior, free)
    expected = dense[s, s] - dense[s, i] @ np.linalg.solve(dense[i, i], dense[i, s])
    assert np.allclose(schur, triangle(expected))

    panel, _ = eliminate_sum([(schur, np.arange(kept, dtype=np.int32))], kept, kept)
    outer = SymmetricFactor(one_front(np.arange(interior, free, dtype=np.int32), kept), panel)
    rhs, chosen = random(rng, True, free, 12), range(first, first + count)
    x = packs.packed(rhs)
    for substitute in (inner.forward, outer.forward, outer.backward, inner.backward):
        substitute(x, chosen)
    found = columns(x, 12)
    assert np.allclose(dense[:free, :free] @ found[:, chosen], rhs[:, chosen])
    assert np.array_equal(np.delete(found, chosen, 1), np.delete(rhs, chosen, 1))
    pivots = np.concatenate([inner.pivots()[1], outer.pivots()[1]])
    assert np.log(abs(pivots)).sum() == pytest.approx(np.linalg.slogdet(dense[:free, :free])[1])


@settings(max_examples=30)
@given(st.integers(1, 90), st.floats(0, 1), st.booleans(), st.booleans())
def test_a_sum_of_real_and_complex_parts_in_any_order(size, share, first, second):
    rng, width = np.random.default_rng(size), int(share * size)
    places = rng.permutation(size), rng.permutation(size)[: size // 2]
    parts = 10 * indefinite(rng, size, first), indefinite(rng, size // 2, second)
    dense = np.zeros((size, size), complex)
    for part, place in zip(parts, places, strict=True):
        dense[np.ix_(place, place)] += part
    given = [(triangle(m), p.astype(np.int32)) for m, p in zip(parts, places, strict=True)]
    i, s = slice(width), slice(width, size)
    expected = dense[s, s] - dense[s, i] @ np.linalg.solve(dense[i, i], dense[i, s])
    assert np.allclose(eliminate_sum(given, size, width)[1], triangle(expected))


def test_a_zero_pivot_is_reported():
    with pytest.raises(np.linalg.LinAlgError):
        eliminate_sum([(np.array([0.0, 1.0, 0.0]), np.arange(2, dtype=np.int32))], 2, 2)


@settings(max_examples=40)
@given(st.sampled_from([0, 1, 37, 2100]), st.integers(0, 11), st.integers(1, 13))
def test_products_with_packs(length, vectors, count):
    rng, height = np.random.default_rng(count), length + 2
    stack, dense = random(rng, True, vectors, length), random(rng, True, height, count)
    rows, x = np.flatnonzero(rng.random(length) < 0.7).astype(np.int32), packs.packed(dense)
    products = packs.project([stack, stack[:1]], rows, x)[:, :count]
    assert np.allclose(products, np.vstack([stack, stack[:1]])[:, rows].conj() @ dense[rows])

    A = scipy.sparse.random_array((height, height), density=2 / height, format="csr", rng=rng)
    csr, y = (A.indptr, A.indices, A.data), packs.zero_packs(height, count)
    factors, coefficients = random(rng, True, 1, count), random(rng, True, vectors, count)
    packs.multiply(csr, rows, x, y)
    packs.multiply(csr, rows, x, y, packs.padded(factors))
    packs.combine(stack, packs.padded(coefficients), y)
    expected = np.pad(stack.T @ coefficients, [(0, 2), (0, 0)])
    expected[rows] += (A @ dense)[rows] * (1 + factors)
    assert np.allclose(columns(y, count), expected)


def test_no_range_of_columns_straddles_more_packs_than_it_must():
    assert packs.aligned([3, 3, 1, 2, 6, 5]) == [
        range(*ends) for ends in [(0, 3), (4, 7), (7, 8), (8, 10), (10, 16), (16, 21)]
    ]


def test_a_sample_takes_out_what_vectors_have_in_common():
    rng, sampled = (
        np.random.default_rng(0),
        SampledRows(weights := np.arange(400.0).reshape(2, 200)),
    )
    known = random(rng, True, 2000, 6)
    for part in (known[:, :4], known[:, 4:]):
        sampled.append(part[::10])
    new = known @ random(rng, True, 6, 3) + 1e-7 * random(rng, True, 2000, 3)
    result = np.hstack([known, new]) @ sampled.independent(new[::10])
    together = np.hstack([known, result])
    assert np.linalg.cond(together / np.linalg.norm(together, axis=0)) < 2
    combinations = random(rng, True, 6, 4)
    assert np.allclose(
        sampled.squares(combinations), weights @ abs(known[::10] @ combinations) ** 2
    )
