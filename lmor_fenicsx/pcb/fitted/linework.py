"""Outlines as straight sides, and points on them.

Every choice here looks at a point's surroundings alone, so an edit moves no point elsewhere.
Douglas and Peucker's simplification, or even steps from a side's end, would not do that.
"""

from collections.abc import Callable

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array

type SizeAt = Callable[[Array], Array]
"""A length for each of some points (n, 2)."""

_SECTOR_START = np.radians(22.6)
"""Sectors of directions begin here, where no straight track points."""


def sides_of(shape: BaseGeometry) -> Array:
    """(n, 2, 2) the ends of all sides of some polygons."""
    points, after, _ = _rings(shape)
    return np.stack([points, points[after]], axis=1)


def simplified(shape: BaseGeometry, size_at: SizeAt) -> Array:
    """(n, 2, 2) the sides of some polygons, with their arcs as chords for cells of these sizes.

    The ends of long sides stay. On an arc, a corner stays where the direction enters a new sector.
    The sectors are the narrower, the wider the arc is.
    """
    points, after, rings = _rings(shape)
    if not len(points):
        return np.zeros((0, 2, 2))
    before, steps, size = np.argsort(after), points[after] - points, size_at(points)
    lengths, angles = np.hypot(*steps.T), np.arctan2(steps[:, 1], steps[:, 0]) - _SECTOR_START
    turns = np.abs((angles - angles[before] + np.pi) % (2 * np.pi) - np.pi)
    is_end = (np.maximum(lengths, lengths[before]) > 3 * size) & (turns > 2e-3)
    radius = (lengths + lengths[before]) / (2 * turns + 1e-9)
    # A chord of the angle α stays within r α² / 8 of its arc.
    sector = np.pi / 2 ** np.ceil(np.log2(np.pi / np.sqrt(3 * size / radius))).clip(1, 6)
    counts = np.rint(2 * np.pi / sector)
    is_kept = np.floor(angles / sector) % counts != np.floor(angles[before] / sector) % counts
    for onwards in (after, before):
        at = onwards
        for _ in range(6):
            is_kept &= ~(is_end[at] & (np.hypot(*(points[at] - points).T) < size))
            at = onwards[at]
    is_kept |= is_end
    points, rings = points[is_kept], rings[is_kept]
    sides = np.stack([points, points[_successors(rings)]], axis=1)
    return sides[(sides[:, 0] != sides[:, 1]).any(axis=1)]


def samples(sides: Array, step: float) -> tuple[Array, Array]:
    """Points (n, 2) on the sides, and for each the largest step of which it is a multiple.

    They lie where the coordinate along a side is a multiple of `step`. So points on parallel sides
    face each other, and the cells between them are rectangles, however narrow.
    """
    steps = sides[:, 1] - sides[:, 0]
    angles = np.radians(np.round(2 * np.degrees(np.arctan2(steps[:, 1], steps[:, 0]))) / 2 % 180)
    along = np.einsum("spi,is->sp", sides, [np.cos(angles), np.sin(angles)]) / step
    first = np.ceil(along.min(axis=1)).astype(int)
    counts = np.floor(along.max(axis=1)).astype(int) + 1 - first
    side = np.repeat(np.arange(len(sides)), counts)
    multiples = first[side] + np.arange(len(side)) - np.repeat(np.cumsum(counts) - counts, counts)
    shares = (multiples - along[side, 0]) / (along[side, 1] - along[side, 0])
    coarsest = np.where(multiples == 0, np.inf, step * (multiples & -multiples))
    return sides[side, 0] + shares[:, None] * steps[side], coarsest


def _rings(shape: BaseGeometry) -> tuple[Array, Array, Array]:
    """The corners of all rings, the number of each one's successor, and each one's ring."""
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
    points, numbers = shapely.get_coordinates(rings, return_index=True)
    is_open = np.diff(numbers, append=-1) == 0
    is_open[:-1] &= np.abs(np.diff(points, axis=0)).max(axis=1, initial=0) > 1e-7
    return points[is_open], _successors(numbers[is_open]), numbers[is_open]


def _successors(rings: Array) -> Array:
    after = np.arange(1, len(rings) + 1)
    after[np.diff(rings, append=-1) != 0] = np.flatnonzero(np.diff(rings, prepend=-1))
    return after
