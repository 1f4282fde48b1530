"""Constants in closed form, for diffusion on boxes and a Lipschitz partition of unity.

Source: Buhr 2019, "Choosing Spaces and Bounding Constants" and "Application to Partition of Unity
Decomposition". The three localization constants bound `c` of `localized_estimator`.
"""

import math
from collections.abc import Sequence

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.localized import positive, sizes


def friedrichs_constant(lengths: Sequence[float], dirichlet: Sequence[int]) -> float:
    """The least `c_F` with `‖v‖ ≤ c_F ‖∇v‖` on a box: `1 / (π (Σ (d_k / 2 L_k)²)^½)`.

    Args:
        lengths: `L_k`, the box's extent along each axis.
        dirichlet: `d_k`, on how many of that axis' two ends `v` vanishes: 0, 1 or 2.
    """
    extents, ends = sizes("lengths", lengths), sizes("dirichlet", dirichlet)
    if extents.shape != ends.shape or not (extents.all() and np.isfinite(extents).all()):
        raise LmorError("Pass a positive length and a count of Dirichlet ends for each axis.")
    if not (np.isin(ends, (0, 1, 2)).all() and ends.any()):
        raise LmorError(f"`dirichlet` is {dirichlet!r}; pass 0, 1 or 2 for each axis, not all 0.")
    return float(1 / (np.pi * np.linalg.norm(ends / (2 * extents))))


def h1_coercivity(conductivity: float, friedrichs: float) -> float:
    """`σ_min / (1 + c_F²)`, a lower bound of `∫ σ |∇v|²` over `‖v‖²` in the H1 norm."""
    return positive("conductivity", conductivity) / (1 + positive("friedrichs", friedrichs) ** 2)


def h1_localization_constant(overlap: int, gradient: float, interpolation: float) -> float:
    """`(J (4 + 2 c_I² + 4 g²))^½` in the H1 norm, for any reduced space. It grows like `1 / H`.

    Args:
        overlap: `J`, the most patches over one point.
        gradient: `g = max ‖∇ρ_i‖_∞`, for a partition of unity with `0 ≤ ρ_i ≤ 1`.
        interpolation: `c_I`, with `‖I(ρ_i v) − ρ_i v‖ ≤ c_I ‖v‖` on each patch.
    """
    g, c = sizes("gradient", gradient), sizes("interpolation", interpolation)
    return math.sqrt(positive("overlap", overlap) * (4 + 2 * c**2 + 4 * g**2))


def coarse_localization_constant(
    overlap: int, gradient: float, interpolation: float, poincare: float
) -> float:
    """`(J (4 + 2 c_I² + 4 (g p)²))^½` if the reduced space holds the `ρ_i` of the inner patches.

    It is for the H1 norm and Dirichlet conditions all round, and does not depend on `H`. `poincare`
    is `p`, with `‖v − v̄‖ ≤ p ‖∇v‖` on each patch; `v̄` is the mean, or 0 at the boundary. The other
    arguments are those of `h1_localization_constant`.
    """
    scaled = float(sizes("gradient", gradient)) * positive("poincare", poincare)
    return h1_localization_constant(overlap, scaled, interpolation)


def energy_localization_constant(
    overlap: int, gradient: float, contrast: float, friedrichs: float
) -> float:
    """`(2 J (c_F² g² σ_max / σ_min + 1))^½` in the energy norm, neglecting the interpolation.

    The thesis prints `c_F` for its square. `overlap` and `gradient` are those of
    `h1_localization_constant`.
    """
    slope = positive("friedrichs", friedrichs) * sizes("gradient", gradient)
    if positive("contrast", contrast) < 1:
        raise LmorError(
            f"`contrast` is {contrast!r}; pass the largest over the least conductivity."
        )
    return math.sqrt(2 * positive("overlap", overlap) * (slope**2 * contrast + 1))
