"""The greedy search: correct the worst solutions by their nearest anchors, until all are good."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors.judge import PROBE_RESIDUAL, SAFETY, Verdict, verdicts
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.placement import Anchors
from lmor_fenicsx.pipeline.anchors.space import Space
from lmor_fenicsx.pipeline.loop import Request
from lmor_fenicsx.runtime.stage import logger

LARGEST_SPANS = 100, 400
"""In small and in large models. Beyond that, the dense work makes two spans cheaper than one."""

_SAMPLE = 32
"""A step looks at so many of the operators that are not yet good."""

_MOST_LOADS = 7
"""A step corrects for at most so many right-hand sides of an operator, and for the probe."""

_EXACT_STEPS, _DAMPED_STEPS = 3, 8
"""After so many steps with an operator's own anchor, only round-off is left."""

_BEYOND_FLOOR = 100
"""Where round-off alone exceeds `tol`, the aim is a cautious estimate of so many times that."""

type Batch = Mapping[Weights, Sequence[Request]]


class Search:
    """Grows one space. All methods are collective.

    Attributes:
        space: As given.
        largest_span: The size at which the search gives the space up.
        settled: The requests that round-off keeps from the cautious estimate's goal, each with the
            measured ratio of error and residual. It is infinite where there is no such measure.
    """

    def __init__(self, model: WaveModel, anchors: Anchors, space: Space) -> None:
        self._model, self._anchors, self.space = model, anchors, space
        self.settled: dict[Request, float] = {}
        self.largest_span = int(np.clip(2 * model.unknowns**0.5, *LARGEST_SPANS))
        anchors.begin()

    def run(
        self, batch: Batch, tol: float, steps: Counter[Weights]
    ) -> tuple[dict[Weights, Verdict], list[Weights]]:
        """The verdicts on the operators that are done, and those for which the span has no room.

        Args:
            batch: The requests, by their operators.
            tol: The relative error allowed.
            steps: Counts the steps for each operator.
        """
        most = self._model.context.options.max_enrichments
        own_steps = defaultdict[Weights, Fraction](Fraction)
        waiting = chosen = list(batch)
        while True:
            found = verdicts(self._model, self.space, {w: batch[w] for w in chosen})
            excess = {w: self.excess(found[w], batch[w], tol) for w in chosen}
            bad = {
                w: each.max() for w, each in excess.items() if each.max() > 1 and steps[w] < most
            }
            is_full = self.space.span.size >= self.largest_span and len(batch) > 1
            if len(chosen) == len(batch):
                if not bad or is_full:
                    return {w: each for w, each in found.items() if w not in bad}, list(bad)
                waiting = list(bad)
            waiting = [w for w in waiting if w in bad or w not in found]
            if bad and not is_full:
                bad = {w: bad[w] for w in _spread(list(bad), max(bad, key=bad.__getitem__))}
                steps.update(self._step(batch, found, excess, bad, steps, own_steps, tol))
            chosen = _spread(waiting) if waiting and not is_full else list(batch)

    def excess(self, verdict: Verdict, requests: Sequence[Request], tol: float) -> Array:
        """(m + 1,) each residual over the largest that would do; 0 where nothing can be gained."""
        residuals, room = verdict.residuals, tol / (1 + tol) - verdict.floors
        errors = np.where(room > 0, room, _BEYOND_FLOOR * verdict.floors) * verdict.norms
        goals = np.append(errors * verdict.fit.stability / SAFETY, PROBE_RESIDUAL)
        is_open = np.array([request not in self.settled for request in requests])
        counts = [*is_open, (is_open & (room > 0)).any()]
        return np.asarray(counts * residuals / np.maximum(goals, 1e-12 * residuals + 1e-300))

    def errors(
        self, verdict: Verdict, requests: Sequence[Request], amplification: Array, tol: float
    ) -> Array:
        """(m,) the errors to report: the sharp estimates wherever the goals were met."""
        excess, worst = self.excess(verdict, requests, tol), 1 / verdict.fit.stability
        factors = np.where(excess[:-1] > 1, worst, amplification)
        for k, request in enumerate(requests):
            if request in self.settled:
                factors[k] = worst if np.isinf(self.settled[request]) else self.settled[request]
        # While the probe is not resolved, a resonance may be missing, and nothing is known.
        return np.maximum(verdict.errors(factors, tol), np.inf if excess[-1] > 1 else 0.0)

    def _step(
        self,
        batch: Batch,
        found: Mapping[Weights, Verdict],
        excess: Mapping[Weights, Array],
        bad: Mapping[Weights, float],
        steps: Mapping[Weights, int],
        own_steps: defaultdict[Weights, Fraction],
        tol: float,
    ) -> list[Weights]:
        """Returns the operators that it was taken for."""
        context = self._model.context
        urgent = [w for w in bad if steps[w] + 1 >= context.options.max_enrichments]
        assigned = self._anchors.assign(bad, urgent)
        columns = {w: _independent(found[w].fit.residuals, excess[w]) for w in assigned}
        residuals = {a: list(map(found[w].residual, columns[w])) for w, a in assigned.items()}
        for weights in filter(self._anchors.is_at, assigned):
            # With many right-hand sides, it takes several steps to correct each of them once.
            rank = min(len(batch[weights]), self.space.loads.count)
            own_steps[weights] += Fraction(1, -(-rank // _MOST_LOADS))
        spent = [w for w in assigned if own_steps[w] >= _EXACT_STEPS and self._anchors.is_at(w)]
        lengths = self.space.correct(residuals, measure=bool(spent))
        for weights in spent:
            assert lengths is not None
            own = lengths[[w == weights for w in assigned for _ in columns[w]]]
            ratio = max(1.0, (own / found[weights].residuals[columns[weights]]).max())
            if assigned[weights].weights != weights:
                if own_steps[weights] >= _DAMPED_STEPS:
                    self.settled |= dict.fromkeys(batch[weights], np.inf)
            elif found[weights].errors(ratio, tol).max() <= tol:
                self.settled |= dict.fromkeys(batch[weights], ratio)
            else:
                self._anchors.damp(weights)
        if context.comm.rank == 0:
            size, worst = self.space.span.size, max(bad.values())
            logger.debug("%d anchors extend the span to %d, at %.1e", len(assigned), size, worst)
        return list(assigned)


def _spread(operators: list[Weights], worst: Weights | None = None) -> list[Weights]:
    """A sample that is spread over a list, and has the worst."""
    numbers = np.linspace(0, len(operators) - 1, _SAMPLE).round().astype(int)
    return list(dict.fromkeys([*(operators[k] for k in numbers), *([worst] if worst else [])]))


def _independent(sketches: Array, excess: Array) -> list[int]:
    """The columns to correct for: those that would still miss their goals after the others."""
    lengths = np.linalg.norm(sketches, axis=0)
    left = (sketches * (excess / np.where(lengths > 0, lengths, 1)))[:, :-1]
    chosen: list[int] = []
    least = max(1.0, 1e-8 * excess[:-1].max())
    while len(chosen) < _MOST_LOADS and (sizes := np.linalg.norm(left, axis=0)).max() >= least:
        chosen.append(k := int(sizes.argmax()))
        unit = left[:, k] / sizes[k]
        left = left - np.outer(unit, unit.conj() @ left)
    return chosen + [len(excess) - 1] * bool(excess[-1] > 1) or [int(excess.argmax())]
