"""The Gram-Schmidt variants against dense QR, and against their known losses of orthogonality."""

import numpy as np
import pytest

from lmor_fenicsx import LmorError
from lmor_fenicsx.toolbox.orthonormalization import gram_schmidt
from test_orthonormalization import KINDS, defect, gaussian, make_product

every_variant = pytest.mark.parametrize(
    "variant", ["classical", "modified", "reiterated", "adaptive"]
)
both_fields = pytest.mark.parametrize("dtype", [float, complex])


@every_variant
@both_fields
@pytest.mark.parametrize("kind", KINDS)
def test_equals_dense_qr(kind, dtype, variant):
    rng = np.random.default_rng(0)
    product, C = make_product(kind, 60, rng, dtype)
    vectors = np.linalg.solve(C, gaussian(rng, (60, 20), dtype))
    given = vectors * np.logspace(-200, 200, 20)
    untouched = given.copy()
    result = gram_schmidt(given, product, variant=variant, passes=3)
    Q, R = np.linalg.qr(C @ vectors)
    np.testing.assert_allclose(C @ result.basis, Q * np.sign(R.diagonal()), atol=1e-12)
    np.testing.assert_array_equal(result.passes, [3 if variant == "reiterated" else 1] * 20)
    np.testing.assert_array_equal(given, untouched)


@pytest.mark.parametrize("phase", [1, 1j])
def test_laeuchlis_matrix_tells_the_variants_apart(phase):
    """With 1 + δ² = 1, the largest products are 1/2 and δ / √2 in closed form."""
    delta = 2.0**-30
    vectors = phase * np.vstack([np.ones(3), delta * np.eye(3)])
    assert defect(gram_schmidt(vectors, variant="classical").basis) == pytest.approx(0.5)
    assert defect(gram_schmidt(vectors, variant="modified").basis) == pytest.approx(delta / 2**0.5)
    assert defect(gram_schmidt(vectors, variant="reiterated").basis) < 1e-15
    adaptive = gram_schmidt(vectors)
    assert defect(adaptive.basis) < 1e-15
    assert adaptive.passes.tolist() == [1, 2, 2]
    assert gram_schmidt(vectors, threshold=delta / 2).passes.tolist() == [1, 1, 1]


@every_variant
@both_fields
def test_dependent_vectors(dtype, variant):
    a, b, c, d = gaussian(np.random.default_rng(0), (4, 3), dtype)
    result = gram_schmidt(np.column_stack([0 * a, a, b, a - b, c, d]), variant=variant, drop=1e-12)
    assert result.accepted.tolist() == [1, 2, 4]
    assert defect(result.basis) < 1e-13
    assert gram_schmidt(
        np.eye(3)[:, [0, 0, 1, 2]], [1, 0, 1], variant=variant
    ).accepted.tolist() == [0, 3]
    for shape in [(0, 2), (2, 0)]:
        assert gram_schmidt(np.zeros(shape), variant=variant).basis.shape == (shape[0], 0)


def test_adaptive_passes_end_where_round_off_cannot_leave_the_span():
    vectors = np.vstack([gaussian(np.random.default_rng(0), (5, 8)), np.zeros((4, 8))])
    assert gram_schmidt(vectors).accepted.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variant": "householder"}, "Unknown variant"),
        ({"passes": 0}, "passes"),
        ({"threshold": 1}, "threshold"),
        ({"drop": "small"}, "drop"),
        ({"vectors": [np.nan, 1]}, "NaN"),
        ({"product": np.eye(3)}, "product"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(LmorError, match=message):
        gram_schmidt(**{"vectors": np.eye(2), **arguments})
