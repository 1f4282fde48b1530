"""The subdomains: boxes in space, each with the prisms whose centres it holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.filling import Prisms

_PRISMS = 12_000, 6000, 3000, 1500
"""A tile is cut in two while it has more prisms than one of these: the first that gives enough."""

_ENOUGH = 4

_CUTS = 8
"""About so many cuts along x, and along y, are tried for a tile."""

_LEAST_SHARE = 0.15


@dataclass(frozen=True)
class Tiling:
    """Boxes (tiles, 2, 3) that fill all space, by their least and their greatest corner."""

    boxes: Array

    def labels(self, prisms: Prisms) -> Array:
        """(slabs, cells) the tile of each prism."""
        found, points, z = (
            np.zeros(prisms.field.shape, int),
            prisms.plan.centroids,
            _heights(prisms),
        )
        for label, (low, high) in enumerate(self.boxes):
            in_plan = ((low[:2] <= points) & (points < high[:2])).all(axis=1)
            found[np.ix_((low[2] <= z) & (z < high[2]), in_plan)] = label
        return found


def even_tiling(prisms: Prisms, counts: Sequence[int]) -> Tiling:
    """So many equal columns along x and y."""
    used = prisms.plan.centroids[prisms.field.any(axis=0)]
    x, y = (
        [-np.inf, *np.linspace(np.floor(at.min()), np.ceil(at.max()), count + 1)[1:-1], np.inf]
        for at, count in zip(used.T, counts, strict=True)
    )
    places = [(i, j) for j in range(counts[1]) for i in range(counts[0])]
    return Tiling(
        np.array([[(x[i], y[j], -np.inf), (x[i + 1], y[j + 1], np.inf)] for i, j in places])
    )


def bisected_tiling(prisms: Prisms) -> Tiling:
    """Cut again and again where few faces are crossed: along the planes, and across the tracks.

    The cuts lie at round coordinates, so that a run on an edited board mostly finds the same.
    """
    plan, field, boxes = prisms.plan, prisms.field, []
    slab, cell = np.nonzero(field)
    centres = np.column_stack([plan.centroids[cell], _heights(prisms)[slab]])
    numbers = np.where(field, np.cumsum(field).reshape(field.shape) - 1, -1)
    beside = np.stack(plan.beside(numbers, -1), axis=-1).reshape(-1, 2)
    neighbours = np.vstack([beside, np.stack([numbers[1:], numbers[:-1]], axis=-1).reshape(-1, 2)])
    planes = prisms.levels.z[list(prisms.levels.copper.values())]
    most = next((count for count in _PRISMS if _ENOUGH * count <= len(cell)), _PRISMS[-1])

    def split(box: Array, own: Array, pairs: Array) -> None:
        options = []
        for axis in range(3) if len(own) > most else ():
            at, ends = centres[own, axis], centres[pairs, axis]
            for cut in planes if axis == 2 else _round_cuts(at):
                share, faces = np.mean(at < cut), np.sum((ends[:, 0] < cut) != (ends[:, 1] < cut))
                if _LEAST_SHARE < share < 1 - _LEAST_SHARE:
                    options.append(((faces + 1) / (share * (1 - share)), axis, cut))
        if not options:
            boxes.append(box)
            return
        _, axis, cut = min(options)
        for corner, chosen in (1, centres[:, axis] < cut), (0, centres[:, axis] >= cut):
            half = box.copy()
            half[corner, axis] = cut
            split(half, own[chosen[own]], pairs[chosen[pairs].all(axis=1)])

    everywhere = np.array([[-np.inf] * 3, [np.inf] * 3])
    split(everywhere, np.arange(len(cell)), neighbours[(neighbours >= 0).all(axis=1)])
    return Tiling(np.array(boxes))


def _heights(prisms: Prisms) -> Array:
    return np.asarray(prisms.levels.z[1:] + prisms.levels.thicknesses / 2)


def _round_cuts(at: Array) -> Array:
    low, high = np.quantile(at, [_LEAST_SHARE, 1 - _LEAST_SHARE])
    step = 2.0 ** np.floor(np.log2((high - low + 1e-6) / _CUTS))
    return np.asarray(step * (np.arange(low // step, high // step + 1) + 1 / 3))
