"""The error bound from its local ingredients. docs/patch-bound.md proves it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmor_fenicsx.estimation.localized import localized_estimator, localized_sum_estimator
from lmor_fenicsx.linalg.dense import EPS, LARGEST_SHIFT, Array


@dataclass(frozen=True)
class Bound:
    """The norm of the residual, weighted so that it bounds the error's energy norm.

    Attributes:
        total: The bound, in exact arithmetic.
        patches: Each patch's share of its square, roughly. In the split bound, the share of each
            subdomain's skeleton.
        cells: Each subdomain's interior's share.
        dual: For waves, the largest residual norm of the reduced dual solutions.
        leak: A bound of what `total` leaves out as round-off.
    """

    total: float
    patches: Array
    cells: Array
    dual: float = 0.0
    leak: float = 0.0

    @property
    def squares(self) -> Array:
        """The patches' shares, and then the interiors'."""
        return np.concatenate([self.patches, self.cells])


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


def thesis_bound(
    incidence: Any,
    constants: Array,
    eta: Array,
    cell: Array,
    defect: Array,
    alpha: Array,
    summed: bool,
) -> Bound:
    """The thesis' localized estimators on the patches, with computed constants.

        R_i² = (η_i² + Σ_{D ⊂ ω_i} c_D²) / α_i,     C_i² = 1 + (sqrt(λ_i (1 + δ_i²)) + δ_i)²

    with `δ_i` the largest `δ_D` in the patch. The bound is `Σ C_i R_i` if `summed`, and otherwise
    `√J max C_i (Σ R_i²)^½`; docs/estimators.md proves both. The other arguments and the shares
    are those of `localized_bound`.
    """
    cover = incidence.sum(axis=0)
    norms = (cell / np.sqrt(alpha))[cover == 0]  # a subdomain with no neighbour is its own patch
    factors = np.ones(len(norms))
    if len(eta):
        members, starts = incidence.indices, incidence.indptr[:-1]
        least = np.minimum.reduceat(alpha[members], starts)
        delta = np.maximum.reduceat(defect[members], starts)
        norms = np.append(norms, np.sqrt((eta**2 + incidence @ cell**2) / least))
        factors = np.append(factors, np.hypot(1, np.sqrt(constants * (1 + delta**2)) + delta))
    if summed:
        total = localized_sum_estimator(norms, factors)
    else:
        total = localized_estimator(norms, np.sqrt(max(cover.max(), 1)) * factors.max())
    return replace(localized_bound(incidence, constants, eta, cell, defect, alpha), total=total)


def round_off(magnitude: float, condition: float) -> float:
    """The energy norm of the error that rounding the matrix and the solves may cause.

    A relative perturbation ε of each entry leaves a residual of size ε times the solution's
    magnitude in the diagonal's norm, and the dual norm of that is up to `sqrt(condition)` larger.
    """
    return 4 * EPS * float(np.sqrt(condition)) * magnitude


def shift_factor(condition: float) -> float:
    """By how much the shifted energies of the local problems may exceed the true one, in norm."""
    return float(np.sqrt(1 + LARGEST_SHIFT * condition))
