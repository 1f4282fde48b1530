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

_ROUNDING = EPS / 4
"""Rounding a matrix changes a function's energy by about this times its squared magnitude."""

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
        cancellation: (m,) the squared ratios of their magnitudes to their norms.
    """

    weights: Weights
    scales: Array
    loads: Array
    fit: Fit
    norms: Array
    cancellation: Array

    @property
    def residuals(self) -> Array:
        """(m + 1,) the split norms of the residuals."""
        return np.asarray(np.linalg.norm(self.fit.residuals, axis=0))

    def errors(self, amplification: Array | float) -> Array:
        """(m,) the relative errors, if they are so many times the residuals."""
        bounds = SAFETY * amplification * self.residuals[:-1] + self.floors * self.norms
        left = self.norms - bounds
        return np.divide(bounds, left, np.where(bounds > 0, np.inf, 0.0), where=left > 0)

    @property
    def floors(self) -> Array:
        """(m,) the relative errors that rounding the operator causes in its weakest mode."""
        return np.asarray(_ROUNDING * np.maximum(self.cancellation, 1) / self.fit.stability)

    def residual(self, column: int) -> Residual:
        """One of the residuals."""
        return Residual(self.weights, self.loads[:, column], self.fit.coefficients[:, column])


def verdicts(
    model: WaveModel, space: Space, requests: Mapping[Weights, Sequence[Request]]
) -> dict[Weights, Verdict]:
    """Solve on the span. Each rank takes some of the operators. Collective."""
    comm, span, loads = model.context.comm, space.span, space.loads
    product = model.parts.factors(model.product)
    gram, mine = np.tensordot(product, span.parts, 1), {}
    with_lift = adjoint(span.functionals[loads.lifted]) @ product
    with model.context.tally.phase("reduced"), together(comm):
        own = list(requests)[comm.rank :: comm.size]
        for batch in (own[k : k + _BATCH] for k in range(0, len(own), _BATCH)):
            factors = [loads.factors(requests[weights]) for weights in batch]
            scales = [_scales(span.load_sketches, each) for each in factors]
            factors = list(map(np.divide, factors, scales))
            fits = span.fit(list(map(model.parts.factors, batch)), factors)
            for weights, scale, rhs, fit in zip(batch, scales, factors, fits, strict=True):
                c, lift = fit.coefficients[:, :-1], 1 / scale[:-1]
                squares = column_products(c, gram @ c) + 2 * lift * (with_lift.conj() @ c).real
                squares += (lift * np.sqrt(abs(product @ loads.lift_squares))) ** 2
                norms = np.sqrt(np.abs(squares))
                cancellation = (
                    space.magnitudes(c) / np.maximum(np.linalg.norm(c, axis=0), 1e-150)
                ) ** 2
                mine[weights] = Verdict(weights, scale, rhs, fit, norms, cancellation)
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
