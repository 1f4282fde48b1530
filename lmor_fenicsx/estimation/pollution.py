"""The error of a wave problem that the residual's norm does not show."""

from collections.abc import Sequence

import numpy as np

from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.linalg.dense import Array


def with_pollution(bound: Bound, duals: Sequence[Bound]) -> Bound:
    """Add to the residual's norm an estimate of the error in the most resonant modes.

    The error's component along a mode `y` is `r(z)`, for the solution `z` of the dual problem with
    the load `y`. The residual `r` vanishes on the reduced space, so only the error of the reduced
    `z` counts, and that is about its residual (the argument of Aubin and Nitsche):

        |(u − ũ, y)| ≈ Σ_i η_i(r) η_i(dual residual).

    A true resonance that the spaces resolve well thus costs little, though `z` is large. A
    spurious one, which the Galerkin projection has made, has a large dual residual, and draws
    the enrichment to where it lives.

    Args:
        bound: For the solution's residual.
        duals: For the residuals of the reduced dual solutions.
    """
    if not duals:
        return bound
    own = _shares(bound)
    products = np.array([np.sqrt(own * _shares(dual)) for dual in duals])
    components = products.sum(axis=1)
    shares = own + components @ products
    patches, cells = np.split(shares, [len(bound.patches)])
    largest = max(dual.total for dual in duals)
    return Bound(float(np.sqrt(shares.sum())), patches, cells, largest, bound.leak)


def _shares(bound: Bound) -> Array:
    """The squared indicators, scaled to add up to the squared bound."""
    squares = bound.squares
    return bound.total**2 * squares / (squares.sum() or 1.0)
