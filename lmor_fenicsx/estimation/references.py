"""Carrying a bound from a parameter at which it was prepared to another one."""

from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights

PROPORTIONAL = 1 + 1e-13
"""A spread up to this is round-off: the energies are multiples of each other."""


def spread(weights: Weights, reference: Weights, groups: Collection[tuple[bool, ...]]) -> float:
    """The largest ratio of the thetas' ratios within a group of terms.

    The bound at `weights` loses at most its root. It is infinite where the energies cannot be
    compared: comparing needs positive thetas, unless all are scaled alike.
    """
    worst = 1.0
    for group in groups:
        pairs = [
            (w, r) for w, r, on in zip(weights, reference, group, strict=True) if on and (w or r)
        ]
        if any(w.imag or r.imag or w.real * r.real <= 0 for w, r in pairs):
            return np.inf
        ratios = [w.real / r.real for w, r in pairs] or [1.0]
        ratio = max(ratios) / min(ratios)
        if ratio > PROPORTIONAL and any(r.real < 0 for _, r in pairs):
            return np.inf
        worst = max(worst, ratio)
    return worst


def nearest(
    weights: Weights, references: Sequence[Weights], groups: Collection[tuple[bool, ...]]
) -> tuple[Weights, float]:
    """The reference with the least spread, and that spread."""
    spreads = [spread(weights, reference, groups) for reference in references]
    best = int(np.argmin(spreads))
    return references[best], spreads[best]


def least_ratios(weights: Weights, reference: Weights, terms: Array) -> Array:
    """α for each subdomain: the least ratio of the thetas over its terms (subdomains, terms)."""
    ratios = [(w / r).real if r else np.inf for w, r in zip(weights, reference, strict=True)]
    return np.where(terms, ratios, np.inf).min(axis=1)


def closest(weights: Weights, others: Sequence[Weights], terms: tuple[bool, ...]) -> Weights:
    """The other weights that differ least from these, term by term, whatever their signs."""

    def distance(other: Weights) -> float:
        pairs = compress(zip(weights, other, strict=True), terms)
        return sum(abs(a - b) / (abs(a) + abs(b)) for a, b in pairs if a != b)

    return min(others, key=distance)
