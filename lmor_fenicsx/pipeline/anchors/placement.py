"""Which anchor serves which operator, and where the next one goes."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors.anchor import Anchor, steps_worth_an_anchor
from lmor_fenicsx.pipeline.anchors.model import WaveModel

MOST_ANCHORS = 24

_FEWEST_STEPS = 3
"""An anchor of a first sweep takes at least so many before the next comes, and later twice that."""

_DAMPING = 1e-7j
"""Where elimination breaks down, the product is added to the operator at this relative size."""

_THRIFT = 4
"""An anchor that must take another's place waits so many times as long."""


class Anchors:
    """The anchors of a problem. They outlast edits. All methods are collective.

    An anchor serves the operators that are nearest to it, until its solves have cost as much as a
    factorization. Whatever is then left gets an anchor of its own.
    """

    def __init__(self, model: WaveModel, most: int) -> None:
        self._model, self._most = model, most
        self._anchors: dict[Weights, Anchor] = {}  # by the operator that each was made for
        self._steps: Counter[Weights] = Counter()
        self._allowance = 0

    def begin(self) -> None:
        """Start the count of steps anew, for a new span."""
        # The first anchors come sooner than they pay, since they also serve all later edits.
        self._steps, worth = Counter(), steps_worth_an_anchor(self._model)
        self._allowance = round(
            max(2 * _FEWEST_STEPS, worth) if self._anchors else max(_FEWEST_STEPS, worth / 3)
        )

    def assign(
        self, excess: Mapping[Weights, float], urgent: Sequence[Weights]
    ) -> dict[Weights, Anchor]:
        """For each anchor that has work, the worst of its operators.

        Args:
            excess: The operators that need a step, and by how much they miss their goals.
            urgent: Those of them that are to get an anchor of their own.
        """
        if urgent:
            return {urgent[0]: self._ready(urgent[0])}
        waiting = sorted(excess, key=excess.__getitem__, reverse=True)
        if not self._anchors:
            self._ready(_best_place(waiting, []))
        for place, served in self._regions(waiting).items():
            limit = self._allowance * (1 if self._has_room() else _THRIFT)
            if self._steps[place] >= limit and served[0] != place:
                self._ready(_best_place(served, [place]))
                self._steps[place] = 0
        regions = self._regions(waiting)
        self._steps.update(regions.keys())
        return {served[0]: self._ready(place) for place, served in regions.items()}

    def is_at(self, weights: Weights) -> bool:
        """Whether an operator has an anchor of its own. Not collective."""
        return weights in self._anchors

    def damp(self, weights: Weights) -> Anchor:
        """Replace the anchor at this operator by one that is slightly damped."""
        self._anchors.pop(weights, None)
        damped = (*weights[:-1], _DAMPING * self._model.size_of(weights))
        anchor = Anchor(self._model, damped)
        if not anchor.update():
            raise LmorError(
                "The problem is singular, and damping does not mend that. Look for a coefficient "
                "that vanishes or is not finite."
            )
        self._anchors[weights] = anchor
        return anchor

    def _ready(self, weights: Weights) -> Anchor:
        """The anchor at an operator, factorized. It becomes the one most recently used."""
        if (anchor := self._anchors.pop(weights, None)) is None:
            while self._anchors and not self._has_room():
                del self._anchors[next(iter(self._anchors))]
            anchor = Anchor(self._model, weights)
        self._anchors[weights] = anchor
        return anchor if anchor.update() else self.damp(weights)

    def _has_room(self) -> bool:
        sizes = [anchor.nbytes for anchor in self._anchors.values()]
        return len(sizes) < self._most and sum(sizes) + max(sizes) <= self._model.room

    def _regions(self, operators: Sequence[Weights]) -> dict[Weights, list[Weights]]:
        places, regions = list(self._anchors), dict[Weights, list[Weights]]()
        for weights, k in zip(operators, _distances(operators, places).argmin(axis=1), strict=True):
            regions.setdefault(places[k], []).append(weights)
        return regions


def _distances(these: Sequence[Weights], those: Sequence[Weights]) -> Array:
    """The relative differences of the weights, summed over the terms."""
    one, other = np.array(these)[:, None], np.array(those)[None]
    sizes = np.abs(one) + np.abs(other)
    return np.asarray((np.abs(one - other) / np.where(sizes > 0, sizes, 1)).sum(axis=2))


def _best_place(operators: Sequence[Weights], anchors: Sequence[Weights]) -> Weights:
    """The operator at which a further anchor brings them closest to one, all in all."""
    now = _distances(operators, anchors).min(axis=1) if anchors else np.inf
    totals = np.minimum(_distances(operators, operators), now).sum(axis=1)
    return operators[int(totals.round(9).argmin())]
