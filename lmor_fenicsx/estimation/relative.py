"""Bounds of `‖u − ũ‖ / ‖u‖` from a bound `Δ ≥ ‖u − ũ‖` and the norm of `ũ`.

Both are from Buhr 2019, "A Posteriori Error Estimation for Relative Errors".
"""

import math

from lmor_fenicsx.errors import LmorError


def new_relative(bound: float, norm: float) -> float:
    """`Δ / (‖ũ‖ − Δ)`, which follows from `‖u‖ ≥ ‖ũ‖ − Δ`; infinite unless `Δ < ‖ũ‖`.

    If `Δ` has the effectivity `η`, this one has at most `(1 + 2 Δ_rel) η`.
    """
    if _is_exact(bound, norm):
        return 0.0
    return float(bound / (norm - bound)) if bound < norm else math.inf


def classic_relative(bound: float, norm: float) -> float:
    """`2 Δ / ‖ũ‖`; infinite unless `Δ ≤ ‖ũ‖ / 2`.

    If `Δ` has the effectivity `η`, this one has at most `3 η`. It is never below the new one.
    """
    if _is_exact(bound, norm):
        return 0.0
    return float(2 * bound / norm) if 2 * bound <= norm else math.inf


def _is_exact(bound: float, norm: float) -> bool:
    if bound < 0 or norm < 0:
        raise LmorError(f"The bound is {bound} and the norm {norm}; neither can be negative.")
    return bound == 0
