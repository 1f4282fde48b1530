"""Probabilistic bounds of an operator's norm from its images of Gaussian vectors.

Source: A. Buhr, *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, chapter
"Improved Local Training". The estimator "max" is the one given there for real vectors.

Let v be the first right singular vector of O, and Ω = (ω_1, ..., ω_t) standard normal in the source
product. Then g_i = (v, ω_i) are independent standard normal numbers, and

    "max":       max_i ‖O ω_i‖  ≥  ‖O‖ max_i |g_i|,
    "spectral":  ‖O Ω‖_2        ≥  ‖O‖ (Σ_i |g_i|²)^(1/2).

Dividing the left side by the ε-quantile of the factor on the right gives an upper bound of ‖O‖ that
fails with probability at most ε. Complex samples are scaled so that E |g_i|² = 1.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from lmor_fenicsx.checks import MOST_TEST_VECTORS, check_limit, is_count
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array

Statistic = Literal["spectral", "max"]


@dataclass(frozen=True)
class NormEstimator:
    """An upper bound of an operator norm that holds with probability 1 − `failure_probability`.

    Attributes:
        test_vectors: t, the number of random vectors.
        failure_probability: ε, for one estimate of one operator that is independent of them.
        statistic: "spectral" uses all test vectors together, "max" only the longest image.
        complex_samples: Whether the random vectors are complex. They must be if the operator is.
        smallest_variance: A lower bound of the variance of (v, ω) over unit vectors v: 1 for
            samples that are standard normal in the source product, and the product's smallest
            eigenvalue for samples with standard normal coefficients.
    """

    test_vectors: int = 20
    failure_probability: float = 1e-15
    statistic: Statistic = "spectral"
    complex_samples: bool = False
    smallest_variance: float = 1.0

    def __post_init__(self) -> None:
        """Refuse settings for which there is no bound."""
        check_count("test_vectors", self.test_vectors, 1)
        check_limit(self.test_vectors, MOST_TEST_VECTORS, "`test_vectors`")
        check_probability(self.failure_probability)
        if self.statistic not in ("spectral", "max"):
            raise LmorError(f'Unknown estimator {self.statistic!r}; pass "spectral" or "max".')
        if not 0 < self.smallest_variance < math.inf:
            raise LmorError(
                f"The source product's smallest eigenvalue is given as {self.smallest_variance}; "
                "pass a positive lower bound of it."
            )

    @property
    def constant(self) -> float:
        """The factor c_est by which the statistic is multiplied.

        For "max" and real samples it is 1 / (sqrt(2 λ_min) erfinv(ε^(1/t))). In general, a sum of
        k terms `|g_i|²` is Gamma distributed with shape k d and scale 1 / d, where d is 1/2 for
        real and 1 for complex samples.
        """
        t, epsilon, d = self.test_vectors, self.failure_probability, self._shape
        if self.statistic == "max":
            quantile = gammaincinv(d, epsilon ** (1 / t)) / d
        else:
            quantile = gammaincinv(d * t, epsilon) / d
        # Below the smallest float the quantile is as good as zero; the constant must stay finite.
        return 1 / math.sqrt(max(quantile, 1e-300)) / math.sqrt(self.smallest_variance)

    def estimate(self, gram: Array) -> float:
        """Bound ‖O‖ from the Gram matrix (t, t) of the images O ω_i in the range product."""
        squares = gram.diagonal().real if self.statistic == "max" else np.linalg.eigvalsh(gram)
        return self.constant * math.sqrt(max(squares.max(), 0))

    def effectivity_bound(self, rank: int, largest_variance: float = 1.0) -> float:
        """c_eff: estimate ≤ c_eff ‖O‖ with probability 1 − ε, if O has at most the given rank r.

        For "max", c_eff = c_est sqrt(λ_max Q^-1(r d, ε / t) / d), with the regularized upper
        incomplete gamma function Q. For "spectral", c_eff = c_est sqrt(λ_max) (√r + √t +
        sqrt(ln(1 / ε) / d)), by the concentration of a Gaussian matrix's norm.

        Args:
            rank: r.
            largest_variance: λ_max, the counterpart of `smallest_variance`.
        """
        check_count("rank", rank, 1)
        t, epsilon, d = self.test_vectors, self.failure_probability, self._shape
        if self.statistic == "max":
            largest = math.sqrt(gammainccinv(d * rank, epsilon / t) / d)
        else:
            largest = math.sqrt(rank) + math.sqrt(t) + math.sqrt(-math.log(epsilon) / d)
        return self.constant * math.sqrt(largest_variance) * largest

    @property
    def _shape(self) -> float:
        return 1.0 if self.complex_samples else 0.5


def standard_normal(rng: np.random.Generator, rows: int, count: int, dtype: Any) -> Array:
    """A block (rows, count) of independent normal numbers with E |g|² = 1, real or complex.

    It is drawn column by column, so that a sequence of vectors does not depend on its blocking.
    """
    if np.dtype(dtype).kind == "c":
        return math.sqrt(0.5) * rng.standard_normal((count, 2 * rows)).view(np.complex128).T
    return rng.standard_normal((count, rows)).T


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless the value is an integer of at least the given size."""
    if not is_count(value, least):
        raise LmorError(f"`{name}` is {value!r}; pass an integer of at least {least}.")


def check_probability(value: Any) -> None:
    """Raise unless the value can be a failure probability."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise LmorError(f"`failure_probability` is {value!r}; pass a number between 0 and 1.")
