"""The span of solutions for the model as it now is: growing it, and solving on it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalLoads
from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import bcast
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors import anchor as anchors
from lmor_fenicsx.pipeline.anchors.basis import Block, Projector, Vectors
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.reduced.span import Projected, Span
from lmor_fenicsx.runtime.collective import together

_ORTHOGONALIZATIONS = 4
_NEGLIGIBLE = 1e-13
"""A new vector is dropped if no more than this share of it lies outside the span."""


@dataclass(frozen=True)
class Residual:
    """That of a reduced solution: its operator's `weights`, and the factors of `loads` and basis."""

    weights: Weights
    loads: Array
    coefficients: Array


class Space:
    """The vectors together with their projected problem. All methods are collective.

    Args:
        model: It must not change while the space is in use.
        projector: The model's.
        growth: New vectors are orthogonalized only if the orthonormal basis would otherwise be a
            combination of the vectors with terms larger than this. Its square costs accuracy.
    """

    def __init__(self, model: WaveModel, projector: Projector, growth: float) -> None:
        self._model, self._projector, self.growth = model, projector, growth
        self.loads = projector.loads
        norm = model.parts.factors(model.norm)
        self.span = Span(norm, projector.load_sketches(), self.loads.outputs)
        self._vectors = projector.no_vectors()

    def correct(self, residuals: Mapping[anchors.Anchor, Sequence[Residual]]) -> Array:
        """Add each anchor's solutions for its residuals. Returns their norms, in the same order."""
        model, tally = self._model, self._model.context.tally
        ends = np.cumsum([0, *map(len, residuals.values())]).tolist()
        columns = dict(zip(residuals, map(range, ends, ends[1:]), strict=True))
        flat = [each for own in residuals.values() for each in own]
        loads = self._projector.residuals(
            self._vectors,
            self.span.transform @ np.transpose([each.coefficients for each in flat]),
            np.transpose([model.parts.factors(each.weights) for each in flat]),
            np.transpose([each.loads for each in flat]),
        )
        with tally.phase("enrichments"):
            block = anchors.solve(model, columns, loads)
        tally.items["enrichments"] += [*zip(model.subdomains.outlines)] * len(residuals)
        with tally.phase("projection"):
            new = self._projector.project(self._vectors, self.span.size, block, len(flat))
            lengths = self.span.lengths(new)
            if np.isfinite(lengths).all():
                self._append(block, new)
        return lengths

    def fields(self) -> "Fields":
        """What builds fields from coefficients in the present basis. Not collective."""
        subdomains = self._model.subdomains
        build, loads = subdomains.source.ordered_field_builder(), subdomains.loads.results.copy()
        return Fields(subdomains.context.comm, build, loads, self._vectors, self.span.transform)

    def _append(self, block: Block, new: Projected) -> None:
        """Gram–Schmidt, in the small matrices alone wherever little cancels."""
        span, comm = self.span, self._model.context.comm
        outside = np.ones(new.parts.shape[2])
        for _ in range(_ORTHOGONALIZATIONS):
            h, R, squares = bcast(comm, span.split(new))
            unit = R / np.sqrt(np.maximum(squares, 1e-30))
            if bcast(comm, squares.min() > 0 and span.growth(new, h, unit) <= self.growth):
                vectors = self._vectors.extended(self._model, block, len(squares))
                span.append(new, h, unit)
                self._vectors = vectors
                return
            lengths = span.lengths(new)
            known = np.linalg.norm((lengths / outside)[:, None] * R, axis=0)
            kept = bcast(
                comm, (known > 0) & (np.maximum(squares, 1e-14) > (_NEGLIGIBLE * known) ** 2)
            )
            if not kept.any():
                return
            R = R[:, kept]
            block = self._projector.transformed(self._vectors, block, R, -span.transform @ h @ R)
            new = self._projector.project(self._vectors, span.size, block, R.shape[1])
            outside = np.maximum(span.lengths(new) / known[kept], 1e-30)


@dataclass(frozen=True)
class Fields:
    """The reduced functions of one span. It stays valid after edits."""

    comm: MPI.Intracomm
    build: Callable[..., Any]
    loads: Mapping[int, LocalLoads]
    vectors: Vectors
    transform: Array

    def __call__(
        self, coefficients: Array, is_real: bool, labels: Collection[int] | None = None, **more: Any
    ) -> Any:
        """A field, or its real part. The further arguments are as in `Answer.field`. Collective."""
        values, raw = {}, packs.padded((self.transform @ coefficients)[:, None])
        with together(self.comm):
            for label in (d for d in self.vectors.stacks if labels is None or d in labels):
                size, lift = len(self.loads[label].vectors), self.loads[label].lift
                own = self.vectors.add_to(packs.zero_packs(size, 1), label, raw)[0, :, 0]
                own[size - len(lift) :] = lift
                values[label] = np.array(own.real if is_real else own)
        return self.build(values, **more)
