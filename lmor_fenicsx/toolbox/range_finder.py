"""Randomized and optimal range approximation, their bounds, and a transfer operator to try them on.

docs/range-finder.md has the formulas.
"""

from lmor_fenicsx.linalg.norm_estimator import NormEstimator, a_priori_bound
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
