"""Subdomains as the boxes between cut planes."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from lmor_fenicsx.checks import MOST_BOXES, check_limit, is_count, is_finite
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array


class Grid:
    """Boxes, numbered along x first. The outer ones have no outer wall.

    Args:
        cuts: For each of the two or three axes, the ascending coordinates of its cut planes.

    Attributes:
        shape: The number of boxes along each axis.
    """

    def __init__(self, cuts: Sequence[Sequence[float] | Array]) -> None:
        check_boxes(cuts)
        if len(cuts) not in (2, 3) or not all(map(are_cuts, cuts)):
            raise LmorError(
                f"The cuts are {cuts!r}; pass a list of ascending coordinates for each of the two "
                "or three axes."
            )
        self.cuts = tuple(np.array(axis, dtype=float) for axis in cuts)
        self.shape = tuple(len(axis) + 1 for axis in self.cuts)
        self._walls = [np.concatenate([[-np.inf], axis, [np.inf]]) for axis in self.cuts]

    def __len__(self) -> int:
        """The number of boxes."""
        return math.prod(self.shape)

    def __repr__(self) -> str:
        """The cuts."""
        return f"Grid({[axis.tolist() for axis in self.cuts]})"

    def index(self, label: int) -> tuple[int, ...]:
        """A box's place along each axis."""
        return tuple(map(int, np.unravel_index(label, self.shape, order="F")))

    def box(self, label: int) -> Array:
        """A box's lower and upper corner (2, axes); infinite where it has no wall."""
        return np.array(
            [w[k : k + 2] for w, k in zip(self._walls, self.index(label), strict=True)]
        ).T

    def locate(self, points: Array) -> Array:
        """The box of each of the points (n, axes). On a cut it is the lower one."""
        places = [np.searchsorted(axis, x) for axis, x in zip(self.cuts, points.T, strict=False)]
        return np.ravel_multi_index(tuple(places), self.shape, order="F")

    def holds(self, label: int, points: Array, margin: float) -> Array:
        """Which of the points lie in a box, widened by the margin."""
        low, high = self.box(label)
        points = points[:, : len(low)]
        return ((low - margin <= points) & (points <= high + margin)).all(axis=1)

    def around(self, labels: Iterable[int]) -> set[int]:
        """These boxes and all that touch them, if only in a corner."""
        strides = [math.prod(self.shape[:axis]) for axis in range(len(self.shape))]
        found: set[int] = set()
        for label in labels:
            offsets = [
                range(max(k - 1, 0) * stride, min(k + 2, count) * stride, stride)
                for k, count, stride in zip(self.index(label), self.shape, strides, strict=True)
            ]
            found.update(map(sum, product(*offsets)))
        return found


def check_boxes(axes: Iterable[Any]) -> None:
    """Refuse too many boxes, given for each axis their count or the cuts between them."""
    counts = (
        int(axis) if is_count(axis, 1) else len(axis[:MOST_BOXES]) + 1
        for axis in axes
        if is_count(axis, 1) or isinstance(axis, list | tuple | range) or np.ndim(axis)
    )
    check_limit(math.prod(counts), MOST_BOXES, "boxes in `subdomains`")


def are_cuts(axis: object) -> bool:
    """Whether a value lists finite coordinates in ascending order."""
    if not isinstance(axis, list | tuple | range | np.ndarray):
        return False
    return all(map(is_finite, axis)) and bool((np.diff(axis) > 0).all())
