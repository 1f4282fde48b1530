"""How good the solutions on the span are: a cautious estimate that decides, and a sharp one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, column_products
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.space import Residual, Space
from lmor_fenicsx.pipeline.loop import Request
from lmor_fenicsx.reduced.span import Fit, Span
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged

PROBE_RESIDUAL = 0.02
"""The probe drives every mode with a standard complex normal amplitude. So a mode that the span
lacks leaves less than this in the probe's residual with a probability of its square."""

SAFETY = 2.0
"""Both estimates are raised by this factor, for the scatter of the sketch."""

_USUAL_ROUNDING = 1 / 4
"""Rounding a matrix changes an energy by up to `EPS` times the squared magnitude, and as a rule by
this share of that."""

_BATCH = 64
"""So many operators have their residuals sketched at once."""


@dataclass(frozen=True)
class Verdict:
    """The solutions for one operator and m requests, and then for the probe.

    All is for right-hand sides that are divided by `scales`, so that no square overflows.

    Attributes:
        weights: The operator.
        scales: (m + 1,).
        loads: (loads, m + 1) the factors of the loads.
        fit: The solutions.
        norms: (m,) theirs in the product, Dirichlet values included.
        vanishing: (m,) where that is lost in round-off, and the norm `N` stands in for it.
        floors: (m,) the relative errors that rounding the operator causes in its weakest mode.
        condition: That mode's squared magnitude over the inf-sup constant.
    """

    weights: Weights
    scales: Array
    loads: Array
    fit: Fit
    norms: Array
    vanishing: Array
    floors: Array
    condition: float

    @property
    def residuals(self) -> Array:
        """(m + 1,) the split norms of the residuals."""
        return np.asarray(np.linalg.norm(self.fit.residuals, axis=0))

    def errors(self, amplification: Array | float, tol: float) -> Array:
        """(m,) the relative errors, if they are so many times the residuals.

        The floors are a worst case, and count in full only where they could reach `tol`.
        """
        floors = np.where(self.floors < tol / (1 + tol), _USUAL_ROUNDING, 1) * self.floors
        bounds = SAFETY * amplification * self.residuals[:-1] + floors * self.norms
        left = self.norms - bounds
        return np.divide(bounds, left, np.where(bounds > 0, np.inf, 0.0), where=left > 0)

    def residual(self, column: int) -> Residual:
        """One of the residuals."""
        return Residual(self.weights, self.loads[:, column], self.fit.coefficients[:, column])


def verdicts(
    model: WaveModel, space: Space, requests: Mapping[Weights, Sequence[Request]]
) -> dict[Weights, Verdict]:
    """Solve on the span. Each rank takes some of the operators. Collective."""
    comm, span, loads = model.context.comm, space.span, space.loads
    product, mine = model.parts.factors(model.product), dict[Weights, Verdict]()
    gram = np.tensordot(product, span.parts, 1)
    with_lift = adjoint(span.functionals[loads.lifted]) @ product
    lift_norm = np.sqrt(abs(product @ loads.lift_squares))

    def judge(weights: Weights, scales: Array, rhs: Array, fit: Fit) -> Verdict:
        c, lift = fit.coefficients[:, :-1], [each.lift for each in requests[weights]] / scales[:-1]
        squares = column_products(c, gram @ c) + 2 * lift * (with_lift.conj() @ c).real
        squares += (lift * lift_norm) ** 2
        by_term = space.squared_magnitudes(np.column_stack([c, fit.weakest]))
        vanishing = squares < 4 * EPS * (by_term[-1, :-1] + (lift * lift_norm) ** 2)
        lengths = np.linalg.norm(c, axis=0)
        norms = np.where(vanishing, lengths, np.sqrt(np.abs(squares)))
        *magnitudes, mode = np.sqrt(np.abs(weights) @ by_term / fit.stability)
        # The mode that round-off drives most is the weakest one, or one like the solution.
        driven = np.maximum(mode, magnitudes / np.where(lengths > 0, lengths, np.inf))
        floors = EPS * driven * magnitudes / np.where(norms > 0, norms, np.inf)
        return Verdict(weights, scales, rhs, fit, norms, vanishing, floors, mode**2)

    with model.context.tally.phase("reduced"), together(comm):
        own = list(requests)[comm.rank :: comm.size]
        for batch in (own[k : k + _BATCH] for k in range(0, len(own), _BATCH)):
            factors = [loads.factors(requests[weights]) for weights in batch]
            scales = [_scales(span.load_sketches, each) for each in factors]
            factors = list(map(np.divide, factors, scales))
            fits = span.fit(list(map(model.parts.factors, batch)), factors)
            mine |= dict(zip(batch, map(judge, batch, scales, factors, fits), strict=True))
    found = merged(comm, mine)
    return {weights: found[weights] for weights in requests}


def amplifications(model: WaveModel, space: Space, given: Sequence[Verdict]) -> list[Array]:
    """For each verdict (m,), by how much the errors exceed the residuals. Collective."""
    comm = model.context.comm
    with model.context.tally.phase("estimation"), together(comm):
        mine = {
            k: _amplification(space.span, model.parts.factors(given[k].weights), given[k])
            for k in range(comm.rank, len(given), comm.size)
        }
    found = merged(comm, mine)
    return [found[k] for k in range(len(given))]


def _amplification(span: Span, operator: Array, verdict: Verdict) -> Array:
    """The ratio on the latest earlier span whose error the present solution shows."""
    now, ratios = verdict.residuals[:-1], np.full(len(verdict.norms), np.nan)
    if (now <= _USUAL_ROUNDING * verdict.floors * verdict.norms * verdict.fit.stability).all():
        return np.full(len(now), 1 / verdict.fit.stability)  # the floor is the larger part anyway
    backs = np.unique(np.geomspace(2, len(span.sizes), 10).round().astype(int))
    for size in (span.sizes[-back] for back in backs if back <= len(span.sizes)):
        (fit,) = span.fit([operator], [verdict.loads[:, :-1]], size)
        then = np.linalg.norm(fit.residuals, axis=0)
        change = np.linalg.norm(fit.coefficients - verdict.fit.coefficients[:, :-1], axis=0)
        shows = np.isnan(ratios) & (then > 3 * now)
        ratios[shows] = change[shows] / then[shows]
        if not np.isnan(ratios[now > 0]).any():
            break
    return np.asarray(np.fmin(ratios, 1 / verdict.fit.stability))


def _scales(sketches: Array, factors: Array) -> Array:
    scales = np.abs(sketches @ factors).max(axis=0)
    scales[-1] = 1
    return np.asarray(np.where(scales > 0, scales, 1.0))
