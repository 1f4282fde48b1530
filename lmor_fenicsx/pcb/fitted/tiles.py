"""The subdomains: boxes of the plane, each with all the prisms above it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.filling import Prisms

import os

_PRISMS = int(os.environ.get("PRISMS", 5000))
"""A tile is cut in two while it has more prisms than this."""

_CANDIDATES = 16


@dataclass(frozen=True)
class Tiling:
    """Boxes (tiles, 4) that cover the whole plane, as (left, top, right, bottom)."""

    boxes: Array

    def labels(self, points: Array) -> Array:
        """The tile of each point (n, 2)."""
        found = np.zeros(len(points), int)
        for label, box in enumerate(self.boxes):
            found[((box[:2] <= points) & (points < box[2:])).all(axis=1)] = label
        return found


def even_tiling(prisms: Prisms, counts: Sequence[int]) -> Tiling:
    """So many equal boxes along x and y."""
    used = prisms.plan.centroids[prisms.field.any(axis=0)]
    x, y = (
        [-np.inf, *np.linspace(np.floor(at.min()), np.ceil(at.max()), count + 1)[1:-1], np.inf]
        for at, count in zip(used.T, counts, strict=True)
    )
    rows = [(x[i], y[j], x[i + 1], y[j + 1]) for j in range(counts[1]) for i in range(counts[0])]
    return Tiling(np.array(rows))


def bisected_tiling(prisms: Prisms) -> Tiling:
    """Cut again and again where few faces are crossed, which is across the tracks.

    The cuts lie at round coordinates, so that a run on an edited board mostly finds the same.
    """
    plan, weights = prisms.plan, prisms.field.sum(axis=0)
    crossed = np.logical_and(*plan.beside(prisms.field, False)).sum(axis=0)
    boxes = []

    def split(box: Array, cells: Array, edges: Array) -> None:
        total, options = weights[cells].sum(), []
        for axis in (0, 1) if total > _PRISMS and len(cells) > 1 else ():
            at, ends = plan.centroids[cells, axis], plan.centroids[plan.sides[edges], axis]
            low, high = np.quantile(at, [0.3, 0.7], weights=weights[cells], method="inverted_cdf")
            step = 2.0 ** np.ceil(np.log2((high - low + 1e-6) / _CANDIDATES * 2))
            for cut in step * (np.arange(low // step, high // step + 1) + 1 / 3):
                share = weights[cells][at < cut].sum() / total
                faces = crossed[edges][(ends[:, 0] < cut) != (ends[:, 1] < cut)].sum()
                if 0.2 < share < 0.8:
                    options.append(((faces + 1) / (share * (1 - share)), axis, cut))
        if not options:
            boxes.append(box)
            return
        _, axis, cut = min(options)
        is_first = plan.centroids[:, axis] < cut
        for side, chosen in (2, is_first), (0, ~is_first):
            half = np.where(np.arange(4) == axis + side, cut, box)
            split(half, cells[chosen[cells]], edges[chosen[plan.sides[edges]].all(axis=1)])

    split(np.inf * np.array([-1, -1, 1, 1]), np.flatnonzero(weights), np.flatnonzero(crossed))
    return Tiling(np.array(boxes))
