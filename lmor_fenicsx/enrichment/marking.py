"""Choosing where to enrich."""

import numpy as np

from lmor_fenicsx.linalg.dense import Array


def doerfler(squares: Array, fraction: float) -> Array:
    """Mark the fewest indicators whose squares make up a fraction of the sum.

    Indicators that tie with the last one are marked too. Otherwise round-off, and with it the
    number of ranks, would choose between the halves of a symmetric model.
    """
    if not squares.any():
        return np.zeros(len(squares), dtype=bool)
    descending = np.sort(squares)[::-1]
    sums = np.cumsum(descending)
    last = np.searchsorted(sums, fraction * sums[-1])
    return squares >= (1 - 1e-6) * descending[last]


def fraction_to_reach(goal: float, error: float) -> float:
    """Dörfler's fraction that leaves half of the squared goal to the places not marked."""
    return 1 - 0.5 * min(goal / min(error, 1.0), 1.0) ** 2
