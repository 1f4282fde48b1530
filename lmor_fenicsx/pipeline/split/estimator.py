"""The split bound for reduced solutions, over the ranks. docs/method.md proves it.

    Δ² = Σ_D (c_D² + η_D²) / α_D

`c_D` is the residual's dual norm in the interior of `D`, and `η_D` that of its share of the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.estimation.references import least_ratios
from lmor_fenicsx.linalg.dense import EPS, Array, column_products
from lmor_fenicsx.messages import bcast
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.split.balancing import Balancing, Shares
from lmor_fenicsx.pipeline.split.models import Models
from lmor_fenicsx.pipeline.split.subdomains import Subdomains


@dataclass(frozen=True)
class Case:
    """A function whose residual is wanted.

    Attributes:
        weights: The thetas of `a`.
        loads: (terms of L and outputs,) the weight of each as a load.
        coefficients: (size + 1,), with the lift's last.
    """

    weights: Weights
    loads: Array
    coefficients: Array


@dataclass(frozen=True)
class Residuals:
    """The norms of k residuals in one reference energy. They are the same on all ranks.

    Attributes:
        skeleton: (subdomains, k) `η_D²`.
        interior: (subdomains, k) `c_D²`.
        leak: (k,) the norm of what these leave out, in the inverse of the scale of round-off.
    """

    skeleton: Array
    interior: Array
    leak: Array


@dataclass(frozen=True)
class Measured:
    """Residuals together with their cases, and with all else that they depend on."""

    state: object
    cases: Sequence[Case]
    residuals: Residuals

    def recall(self, state: object, cases: Sequence[Case]) -> Residuals | None:
        """The residuals of cases that equal known ones up to round-off; None unless all do."""
        if state != self.state:
            return None
        found = [[_is_like(case, known) for known in self.cases] for case in cases]
        if not all(map(any, found)):
            return None
        at, known = np.argmax(found, axis=1), self.residuals
        return Residuals(known.skeleton[:, at], known.interior[:, at], known.leak[at])


def _is_like(one: Case, other: Case) -> bool:
    if one.weights != other.weights or not np.array_equal(one.loads, other.loads):
        return False
    gap = np.abs(one.coefficients - other.coefficients).max()
    return bool(gap <= 1e-12 * np.abs(one.coefficients[:-1]).max(initial=0))


def share_out(
    models: Models, balancing: Balancing, cases: Sequence[Case]
) -> tuple[Shares, Array, Array]:
    """The shares of the cases' skeleton residuals. Collective.

    Also returns (own subdomains, k) `c_D²`, and the parts of the residuals before they cancel.
    """
    weights, loads = np.array([c.weights for c in cases]).T, np.array([c.loads for c in cases]).T
    coefficients, places = np.array([c.coefficients for c in cases]).T.copy(), models.system.places
    interior, parts = np.zeros((len(balancing.members), len(cases))), []
    for row, (scale, item, _) in enumerate(balancing.members):
        given = coefficients[places[item[0]]], weights, loads
        if item[0] in models.with_cells:
            part, squares = models.cells.residuals.results[item].residual.of(*given)
            interior[row] = squares / scale
        else:
            part = models.exact.residual(item, *given)
        parts.append(part)
    joined = balancing.skeleton.joined(parts, len(cases))
    total = balancing.skeleton.added(joined)
    if not models.with_cells:  # Galerkin orthogonality then holds on the skeleton by itself
        return balancing.shares(total, None), interior, joined
    with balancing.coarse() as coarse:
        return balancing.shares(total, coarse), interior, joined


def measure(
    subdomains: Subdomains, balancing: Balancing, shares: Shares, interior: Array, parts: Array
) -> Residuals:
    """The norms of what `share_out` gave. Collective."""
    (skeleton, leaks), masses = balancing.measure(shares), balancing.masses()
    rows = np.searchsorted(list(subdomains.outlines), list(balancing.skeleton.parts))
    squares = np.zeros((4, len(subdomains.outlines), parts.shape[1]))
    squares[:2, rows], squares[2, 0] = (skeleton, interior), column_products(leaks, leaks / masses)
    # Where the subdomains' loads cancel, their round-off may be as large as their sum.
    whole = balancing.skeleton.added(masses)[balancing.skeleton.rows]
    squares[3, 0] = EPS**2 * column_products(parts, parts / whole)
    # One rank's sums serve all, so that round-off cannot send the ranks different ways.
    squares = bcast(subdomains.context.comm, balancing.skeleton.total(squares))
    return Residuals(squares[0], squares[1], np.sqrt(squares[2:].sum(axis=1)).sum(axis=0))


def split_bound(
    residuals: Residuals, column: int, norm: Weights, reference: Weights, terms: Array, gain: float
) -> Bound:
    """Carry one residual's norms over to the energy with the weights `norm`.

    Args:
        residuals: In the reference energy.
        column: Which of them.
        norm: The weights of the energy in which the error is measured.
        reference: Those of the reference.
        terms: (subdomains, terms) which are present.
        gain: The most by which that energy's dual norm exceeds the one in which the leak is given.
    """
    alpha = least_ratios(norm, reference, terms)
    skeleton, interior = (
        residuals.skeleton[:, column] / alpha,
        residuals.interior[:, column] / alpha,
    )
    total = float(np.sqrt(skeleton.sum() + interior.sum()))
    return Bound(total, skeleton, interior, leak=gain * float(residuals.leak[column]))
