"""The estimators' constants against closed forms, and their failure rates against trials."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from lmor_fenicsx import LmorError
from lmor_fenicsx.linalg.norm_estimator import NormEstimator, standard_normal
from lmor_fenicsx.toolbox.range_finder import a_priori_bound


def estimates(estimator, singular_values, trials):
    rng = np.random.default_rng(0)
    dtype = complex if estimator.complex_samples else float
    for _ in range(trials):
        samples = standard_normal(rng, len(singular_values), estimator.test_vectors, dtype)
        images = singular_values[:, None] * samples
        yield estimator.estimate(images.conj().T @ images)


@pytest.mark.parametrize("t", [1, 5, 20])
def test_constants_have_their_closed_forms(t):
    epsilon, smallest, largest, rank = 1e-10, 0.25, 9.0, 7
    root = epsilon ** (1 / t)
    thesis = NormEstimator(t, epsilon, "max", smallest_variance=smallest)
    erfinv = scipy.special.erfinv(root)
    assert thesis.constant == pytest.approx(1 / (np.sqrt(2 * smallest) * erfinv))
    quantile = scipy.stats.chi2.isf(epsilon / t, rank) / 2
    assert thesis.effectivity_bound(rank, largest) == pytest.approx(
        np.sqrt(quantile * largest / smallest) / erfinv
    )
    assert NormEstimator(t, epsilon, "max", True).constant == pytest.approx(
        (-np.log1p(-root)) ** -0.5
    )
    assert NormEstimator(t, epsilon).constant == pytest.approx(
        scipy.stats.chi2.ppf(epsilon, t) ** -0.5
    )


@pytest.mark.parametrize("complex_samples", [False, True])
@pytest.mark.parametrize("statistic", ["spectral", "max"])
def test_rank_one_fails_as_often_as_stated(statistic, complex_samples):
    """Rank one is the worst case, and attains the probability: the constant is right and sharp."""
    estimator = NormEstimator(4, 0.1, statistic, complex_samples)
    failures = sum(value < 3 for value in estimates(estimator, np.array([3.0]), 3000))
    assert 240 < failures < 360


@pytest.mark.parametrize("complex_samples", [False, True])
@pytest.mark.parametrize("statistic", ["spectral", "max"])
def test_a_flat_spectrum_respects_the_effectivity_bound(statistic, complex_samples):
    estimator = NormEstimator(10, 1e-4, statistic, complex_samples)
    largest = max(estimates(estimator, np.ones(30), 300))
    assert estimator.effectivity_bound(30) / 2 < largest < estimator.effectivity_bound(30)


def test_all_test_vectors_together_are_sharper_than_the_longest():
    sigma = 0.7 ** np.arange(30)
    spectral, longest = (
        np.median(list(estimates(NormEstimator(statistic=statistic), sigma, 100)))
        for statistic in ("spectral", "max")
    )
    assert 1 < spectral < 0.8 * longest


def test_a_priori_bound():
    # Size 4 leaves only k = p = 2.
    assert a_priori_bound([4, 9, 3, 8], 4, condition=4) == pytest.approx(
        2 * ((1 + np.sqrt(2)) * 4 + np.e * 5)
    )
    assert a_priori_bound([2, 1], 4) == 0
    rng, T = np.random.default_rng(0), np.diag(0.6 ** np.arange(40))
    bases = [np.linalg.qr(T @ rng.normal(size=(40, 12)))[0] for _ in range(50)]
    mean = np.mean([np.linalg.norm(T - Q @ Q.T @ T, 2) for Q in bases])
    assert mean < a_priori_bound(T.diagonal(), 12) < 30 * mean


@pytest.mark.parametrize("sigma", [0.6 ** np.arange(40), np.repeat([1, 1e-3], [10, 3])])
def test_a_priori_bound_for_complex_samples(sigma):
    rng, T, size = np.random.default_rng(0), np.diag(sigma), 12
    samples = (standard_normal(rng, len(T), size, complex) for _ in range(100))
    bases = [np.linalg.qr(T @ vectors)[0] for vectors in samples]
    mean = np.mean([np.linalg.norm(T - Q @ Q.conj().T @ T, 2) for Q in bases])
    assert mean < a_priori_bound(sigma, size, complex_samples=True) < 5 * mean


@pytest.mark.parametrize("dtype", [float, complex])
def test_samples_do_not_depend_on_the_blocking(dtype):
    whole, rng = standard_normal(np.random.default_rng(0), 5, 4, dtype), np.random.default_rng(0)
    parts = [standard_normal(rng, 5, count, dtype) for count in (1, 3)]
    np.testing.assert_array_equal(np.hstack(parts), whole)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NormEstimator(test_vectors=0), "test_vectors"),
        (lambda: NormEstimator(failure_probability=1), "between 0 and 1"),
        (lambda: NormEstimator(statistic="mean"), "spectral"),
        (lambda: NormEstimator(smallest_variance=0), "positive"),
        (lambda: a_priori_bound([1], 3), "at least 4"),
        (lambda: a_priori_bound([-1], 4), "non-negative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(LmorError, match=message):
        call()
