"""Shapes as images of the share of each pixel that they cover. An image's axes are x and y."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)

MARGIN = 2
"""A tile's image reaches so many pixels beyond it."""

FULL, SOLID = 255, 128
"""The value of a pixel that is all covered, and the least that connects it to its neighbours."""

_RIM_UNITS = 64


def edges_of(shapes: Iterable[BaseGeometry], pixel: float) -> Array:
    """(n, 4) the start and end of each of the polygons' edges in pixels, with the inside left."""
    parts = shapely.get_parts(np.array(list(shapes), object))
    rings = shapely.get_rings(shapely.orient_polygons(parts))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return np.hstack([points[:-1], points[1:]])[ring[:-1] == ring[1:]] / pixel


def cover(edges: Array, x: range, y: range) -> Array:
    """The image of `edges_of` on these pixels. Shapes that overlap add up, to at most `FULL`."""
    image = np.empty((len(x), len(y)), np.uint8)
    work = np.empty(image.shape)
    _C.cover_pixels(len(edges), edges, x.start, y.start, *image.shape, work, image)
    return image


class Pieces:
    """A tile's shape on one sheet, in the pieces that the cells cut it into, to integrate over.

    A pixel that is not solid counts with its fullest neighbour. So no area is lost, and a gap
    stays open although both its sides reach into one pixel.

    Args:
        image: The tile's, with its margin.
        labels: Without the margin, each solid pixel's piece, and -1 for the others.
        side: The pixels along a cell's side.
    """

    def __init__(self, image: Array, labels: Array, side: int) -> None:
        self._image, self._labels, self._side = image, labels, side
        self._owners, self._rims = np.empty(image.shape, np.int32), np.empty_like(image)
        _C.assign_pixels(*image.shape, image, labels, self._owners, self._rims)
        self.count = int(labels.max()) + 1

    def moments(self, within: Array | None = None) -> Array:
        """(pieces, 3, 3) `∫ B_a(x) B_b(y)` on the unit cell, over the part within another image.

        The factors `B` are `(1 − t)²`, `t (1 − t)` and `t²`.
        """
        image = self._image if within is None else np.minimum(self._image, within)
        return self._integrals(image) / (FULL * self._side**2)

    def rim_moments(self, host: "Pieces | None" = None) -> Array:
        """Like `moments`, along the shape's edge; but not where that is a host's edge too."""
        rims = self._rims if host is None else self._rims - np.minimum(self._rims, host._rims)
        return self._integrals(rims) / (_RIM_UNITS * self._side)

    def at(self, pixels: Array) -> Array:
        """The piece at each pixel (n, 2) of the tile, or -1."""
        owners = self._owners[pixels[:, 0] + MARGIN, pixels[:, 1] + MARGIN]
        return np.where(owners < 0, -1, self._labels.ravel()[owners])

    def _integrals(self, weights: Array) -> Array:
        moments = np.zeros((self.count, 3, 3))
        given = self._side, weights, self._owners, self._labels, _means(self._side)
        _C.add_pixel_moments(*weights.shape, *given, moments)
        return moments


@cache
def _means(side: int) -> Array:
    """(side, 3) the mean of each factor over each pixel of a cell, by Gauss' rule of two points."""
    t = (np.arange(side)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / side
    return np.stack([(1 - t) ** 2, t * (1 - t), t**2], axis=1).mean(axis=2)
