"""Randomized and optimal range approximation, their bounds, and a transfer operator to try them on.

docs/range-finder.md has the formulas.
"""

import math
from typing import Any

import numpy as np

from lmor_fenicsx.checks import MOST_POINTS, check_limit
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.norm_estimator import NormEstimator, check_count
from lmor_fenicsx.linalg.optimal_range import OptimalRange, optimal_range
from lmor_fenicsx.linalg.range_finder import (
    PLAIN_VARIANT,
    RangeApproximation,
    randomized_range_finder,
)
from lmor_fenicsx.toolbox.sparse_transfer import SparseTransfer

__all__ = [
    "PLAIN_VARIANT",
    "NormEstimator",
    "OptimalRange",
    "RangeApproximation",
    "SparseTransfer",
    "a_priori_bound",
    "optimal_range",
    "randomized_range_finder",
]


def a_priori_bound(
    singular_values: Any, size: int, *, condition: float = 1.0, complex_samples: bool = False
) -> float:
    """Bound the mean of ‖(1 − P) T‖, where P projects onto the span of n random images of T.

        sqrt(κ) min over k + p = n; k, p ≥ 2 of
            (1 + sqrt(k / (p − 1))) σ_{k+1} + (e √n / p) (Σ_{j>k} σ_j²)^(1/2)

    This is the thesis' proposition "A priori convergence of randomized range finder". It is proven
    for real samples. For complex ones the term under the minimum is

        σ_{k+1} + sqrt(k / p) (Σ_{j>k} σ_j²)^(1/2).

    To see this, split the samples Ω and the singular values Σ after the k-th singular vector. The
    error is at most σ_{k+1} + ‖Σ_2 Ω_2 Ω_1^+‖_F, and the complex inverse Wishart distribution has
    E ‖Ω_1^+‖_F² = k / p.

    Args:
        singular_values: All σ_j of T in the two products; those left out count as zero.
        size: n, at least 4.
        condition: κ. It is 1 for samples that are standard normal in the source product. For
            standard normal coefficients, the thesis has the product of both products' conditions.
        complex_samples: Whether the random vectors are complex. They must be if the operator is.
    """
    check_count("size", size, 4)
    check_limit(size, MOST_POINTS, "samples in `size`")
    sigma = np.asarray(singular_values, dtype=float)
    if sigma.ndim != 1 or not (np.isfinite(sigma) & (sigma >= 0)).all() or not condition >= 1:
        raise LmorError("Pass a list of finite, non-negative singular values and a condition ≥ 1.")
    sigma = np.concatenate([np.sort(sigma)[::-1], np.zeros(size)])
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2)[::-1])
    k = np.arange(2, size - 1)
    p = size - k
    if complex_samples:
        bounds = sigma[k] + np.sqrt(k / p) * tails[k]
    else:
        bounds = (1 + np.sqrt(k / (p - 1))) * sigma[k] + math.e * math.sqrt(size) / p * tails[k]
    return math.sqrt(condition) * float(bounds.min())
