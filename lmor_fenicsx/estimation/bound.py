"""The error bound from its local ingredients. docs/method.md proves it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.dense import EPS, LARGEST_SHIFT, Array


@dataclass(frozen=True)
class Bound:
    """The norm of the residual, weighted so that it bounds the error's energy norm.

    Attributes:
        total: The bound, in exact arithmetic.
        patches: Each patch's share of its square, roughly.
        cells: Each subdomain's interior's share.
    """

    total: float
    patches: Array
    cells: Array


def localized_bound(
    incidence: Any, constants: Array, eta: Array, cell: Array, defect: Array, alpha: Array
) -> Bound:
    """Combine the local dual norms.

        y_i = sqrt(λ_i / α_i) (η_i + sqrt(Σ_{D ⊂ ω_i} c_D² δ_D²))
        ‖u − ũ‖² ≤ Σ c_D² / α_D + (|y| + sqrt(Σ c_D² δ_D² / α_D))²

    Here `|y|² = Σ_i y_i max_{D ⊂ ω_i} Σ_{ω_j ⊃ D} y_j`, or `J Σ y_i²` if that is less, with `J` the
    most patches over one subdomain.

    Args:
        incidence: (patches, subdomains) CSR matrix of ones.
        constants: λ for each patch.
        eta: η, the dual norm on each patch's skeleton.
        cell: c, the dual norm on each subdomain's interior.
        defect: δ for each subdomain.
        alpha: For each subdomain, a lower bound of the energy over the energy that the others
            were computed in.
    """
    leak = (cell * defect) ** 2
    y, overlap, skeleton = np.zeros(0), 0.0, 0.0
    if len(eta):
        members, starts = incidence.indices, incidence.indptr[:-1]
        least = np.minimum.reduceat(alpha[members], starts)
        y = np.sqrt(constants / least) * (eta + np.sqrt(incidence @ leak))
        crowding = np.maximum.reduceat((incidence.T @ y)[members], starts)
        overlap = float(incidence.sum(axis=0).max())
        skeleton = np.sqrt(min(y @ crowding, overlap * (y @ y)))
        eta = constants / least * eta**2
    total = np.sqrt(np.sum(cell**2 / alpha) + (skeleton + np.sqrt(np.sum(leak / alpha))) ** 2)
    return Bound(float(total), overlap * eta, (cell**2 + (1 + overlap**2) * leak) / alpha)


def round_off(magnitude: float, condition: float) -> float:
    """The energy norm of the error that rounding the matrix and the solves may cause.

    A relative perturbation ε of each entry leaves a residual of size ε times the solution's
    magnitude in the diagonal's norm, and the dual norm of that is up to `sqrt(condition)` larger.
    """
    return 4 * EPS * float(np.sqrt(condition)) * magnitude


def shift_factor(condition: float) -> float:
    """By how much the shifted energies of the local problems may exceed the true one, in norm."""
    return float(np.sqrt(1 + LARGEST_SHIFT * condition))
