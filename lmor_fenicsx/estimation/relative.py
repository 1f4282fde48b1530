"""Bounds of `‖u − ũ‖ / ‖u‖` from a bound `Δ ≥ ‖u − ũ‖` and the norm of `ũ`.

Both are from Buhr 2019, "A Posteriori Error Estimation for Relative Errors".
"""

import math


def new_relative(bound: float, norm: float) -> float:
    """`Δ / (‖ũ‖ − Δ)`, which follows from `‖u‖ ≥ ‖ũ‖ − Δ`; infinite unless `Δ < ‖ũ‖`.

    If `Δ` has the effectivity `η`, this one has at most `(1 + 2 Δ_rel) η`.
    """
    if bound == 0:
        return 0.0
    return float(bound / (norm - bound)) if bound < norm else math.inf


def classic_relative(bound: float, norm: float) -> float:
    """`2 Δ / ‖ũ‖`; infinite unless `Δ ≤ ‖ũ‖ / 2`.

    If `Δ` has the effectivity `η`, this one has at most `3 η`. It is never below the new one.
    """
    if bound == 0:
        return 0.0
    return float(2 * bound / norm) if 2 * bound <= norm else math.inf
