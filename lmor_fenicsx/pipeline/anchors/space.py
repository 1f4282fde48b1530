"""The span of solutions for the model as it now is: growing it, and solving on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.sampled_rows import SampledRows
from lmor_fenicsx.messages import bcast
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors import anchor as anchors
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.projector import Projector
from lmor_fenicsx.pipeline.anchors.vectors import Block, Fields
from lmor_fenicsx.reduced.span import Span

_GROWTH = 30
"""The orthonormal basis combines the vectors with terms up to this. Its square costs accuracy."""

_ORTHOGONALIZATIONS = 4
_LEAST_NEW = 1e-2
"""A vector that is orthogonalized twice, and has less than this outside the span, is round-off."""


@dataclass(frozen=True)
class Residual:
    """That of a reduced solution, by its operator's `weights`, its `loads` and `coefficients`."""

    weights: Weights
    loads: Array
    coefficients: Array


class Space:
    """The vectors together with their projected problem. All methods are collective.

    Args:
        model: It must not change while the space is in use.
    """

    def __init__(self, model: WaveModel) -> None:
        self._model = model
        self._projector = projector = Projector(model)
        self.loads = projector.loads
        self.span = Span(model.norm, projector.load_sketches(), self.loads.outputs)
        self._vectors, self._sampled = projector.no_vectors(), SampledRows(projector.sample_weights)

    def correct(
        self, residuals: Mapping[anchors.Anchor, Sequence[Residual]], measure: bool
    ) -> Array | None:
        """Add each anchor's solutions for its residuals. Returns their norms if it measures."""
        model, tally = self._model, self._model.context.tally
        columns = dict(
            zip(residuals, packs.aligned(list(map(len, residuals.values()))), strict=True)
        )
        flat = [each for own in residuals.values() for each in own]
        taken = [column for own in columns.values() for column in own]
        spread = np.eye(taken[-1] + 1)[taken]
        loads = self._projector.residuals(
            self._vectors,
            self.span.transform @ np.transpose([each.coefficients for each in flat]) @ spread,
            np.transpose([model.parts.factors(each.weights) for each in flat]) @ spread,
            np.transpose([each.loads for each in flat]) @ spread,
        )
        with tally.phase("enrichments"):
            block = anchors.solve(model, columns, loads)
        tally.items["enrichments"] += [*zip(model.subdomains.outlines)] * len(residuals)
        with tally.phase("projection"):
            lengths, sample = None, self._projector.sample(block)
            if not np.isfinite(sample).all():  # an elimination has broken down
                return np.full(len(flat), np.inf)
            if measure:
                alone = np.eye(self.span.size + len(flat), len(flat), -self.span.size)
                lengths = self.span.lengths(self._projector.project(self._vectors, block, alone))
            self._append(block, self._sampled.independent(sample))
        return lengths

    def squared_magnitudes(self, coefficients: Array) -> Array:
        """(terms, m) the terms' energies if nothing cancelled, roughly. Not collective."""
        return self._sampled.squares(self.span.transform @ coefficients)

    def fields(self) -> Fields:
        """What builds fields from coefficients in the present basis. Not collective."""
        subdomains = self._model.subdomains
        build, loads = subdomains.source.ordered_field_builder(), subdomains.loads.results.copy()
        return Fields(subdomains.context.comm, build, loads, self._vectors, self.span.transform)

    def _append(self, block: Block, combinations: Array) -> None:
        """Gram–Schmidt, which ends in the small matrices alone once little cancels."""
        span, comm = self.span, self._model.context.comm
        for turn in range(_ORTHOGONALIZATIONS):
            new = self._projector.project(self._vectors, block, bcast(comm, combinations))
            h, R, squares = bcast(comm, span.split(new))
            unit = R / np.sqrt(np.maximum(squares, 1e-30))
            if bcast(comm, squares.min() > 0 and span.growth(new, h, unit) <= _GROWTH):
                span.append(new, h, unit)
                self._sampled.append(self._projector.sample(block))
                self._vectors = self._vectors.extended(self._model.parking, block, len(squares))
                return
            R = R[:, squares > _LEAST_NEW**2] if turn else R
            if not R.any():
                return
            combinations = np.vstack([-span.transform @ h @ R, R])
