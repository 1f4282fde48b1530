"""Which shapes of two lists meet, in a time that follows their number even for long tracks."""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array

_MOST_CANDIDATES = 64
_THIN = 0.05
"""A shape that fills less of its bounding box is halved while many others lie in that box."""


def meeting(large: Sequence[BaseGeometry], small: Sequence[BaseGeometry]) -> list[list[int]]:
    """The pairs of a large and a small shape that intersect, by their places in the lists."""
    tree, whole = shapely.STRtree(small), np.array(large, object)
    parts, owners, found = whole, np.arange(len(whole)), [np.zeros((2, 0), int)]
    while len(parts):
        bounds = shapely.bounds(parts)
        is_halved = shapely.area(parts) < _THIN * np.prod(bounds[:, 2:] - bounds[:, :2], axis=1)
        is_halved[is_halved] = [len(tree.query(p)) > _MOST_CANDIDATES for p in parts[is_halved]]
        part, other = tree.query(parts[~is_halved], "intersects")
        found.append(np.array([owners[~is_halved][part], other]))
        parts = shapely.intersection(parts[is_halved, None], _halves(bounds[is_halved])).ravel()
        owners = owners[is_halved].repeat(2)
    return list(np.unique(np.hstack(found), axis=1).T.tolist())


def _halves(bounds: Array) -> Array:
    """(n, 2) boxes: those with these bounds, cut across their longer side."""
    rows, axis = np.arange(len(bounds)), np.argmax(bounds[:, 2:] - bounds[:, :2], axis=1)
    first, second = bounds.copy(), bounds.copy()
    first[rows, axis + 2] = second[rows, axis] = (bounds[rows, axis] + bounds[rows, axis + 2]) / 2
    return np.column_stack([shapely.box(*first.T), shapely.box(*second.T)])
