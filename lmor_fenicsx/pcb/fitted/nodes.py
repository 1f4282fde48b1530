"""A set of nodes that grows by offers, and keeps its nodes apart."""

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.linework import SizeAt, samples
from lmor_fenicsx.pcb.voxel.lattice import Bounds

GRID = 2.0**-20
"""In mm. Nodes are rounded to it, which hides the round-off of how they were found."""


class Nodes:
    """The nodes that are taken so far, and the sides that later ones keep away from."""

    def __init__(self, area: BaseGeometry, region: Bounds | None, closest: float) -> None:
        self._region, self._closest = region, closest
        self.points, self.sides, self._area = np.zeros((0, 2)), np.zeros((0, 2, 2)), area

    def offer(self, points: Array, room: Array | float, off_sides: bool = True) -> None:
        """Take those points that have so much room. Of two, that with the lesser x comes first."""
        # A node just inside the region's border would leave slivers along it.
        for border in np.reshape(self._region or (), (-1, 2)):
            points = np.where(np.abs(points - border) < self._closest, border, points)
        points, first = np.unique(np.round(points / GRID) * GRID, axis=0, return_index=True)
        room = np.asarray(room)[first] if np.ndim(room) else np.full(len(first), room)
        is_free = shapely.intersects_xy(self._area, *points.T)
        if len(self.points):
            is_free &= KDTree(self.points).query(points)[0] >= room
        points, room = points[is_free], room[is_free]
        if off_sides and len(self.sides):
            tree = shapely.STRtree(shapely.linestrings(self.sides))
            is_free = np.ones(len(points), bool)
            is_free[tree.query(shapely.points(points), "dwithin", room)[0]] = False
            points, room = points[is_free], room[is_free]
        self.points = np.vstack([self.points, points[_independent(points, room)]])

    def trace(self, sides: Array, step: float, room_at: SizeAt, step_at: SizeAt | None) -> None:
        """Offer the corners of some sides, and then points along them."""
        self.offer(corners := sides[:, 0], room_at(corners))
        along, coarsest = samples(sides, step)
        if step_at is not None:
            along = along[2 * coarsest > step_at(along)]
        self.offer(along, room_at(along))

    def protect(self, sides: Array, longest: float) -> None:
        """Split the sides opposite each node that lies in the circle over a piece of them.

        No piece is longer than `longest`.
        """
        lines, closest = shapely.linestrings(sides), self._closest
        steps = sides[:, 1] - sides[:, 0]
        lengths = np.hypot(*steps.T)
        starts = np.cumsum(lengths + 1) - lengths - 1  # of the sides, laid end to end with gaps
        radii = np.minimum(lengths, longest) / 2 + closest
        for _ in range(3):
            side, node = shapely.STRtree(shapely.points(self.points)).query(lines, "dwithin", radii)
            offsets, units = self.points[node] - sides[side, 0], (steps / lengths[:, None])[side]
            along = np.einsum("ni,ni->n", offsets, units).clip(0, lengths[side])
            apart, at = np.hypot(*(offsets - along[:, None] * units).T), starts[side] + along
            stops = np.sort(np.concatenate([starts, starts + lengths, at[apart < closest]]))
            after = np.searchsorted(stops, at).clip(1, len(stops) - 1)
            encroaches = (at - stops[after - 1]) * (stops[after] - at) > 1.2 * apart**2
            feet, count = sides[side, 0] + along[:, None] * units, len(self.points)
            chosen = encroaches & (apart >= closest)
            # Or the feet would go to and fro between two sides that are nearly parallel.
            room = np.maximum(closest, apart[chosen] / 2)
            self.offer(feet[chosen], room, off_sides=False)
            if len(self.points) == count:
                break


def _independent(points: Array, room: Array) -> Array:
    """Which points remain, if each is dropped where an earlier one remains within its room."""
    around = KDTree(points).query_ball_point(points, room) if len(points) else []
    later = np.repeat(np.arange(len(points)), [len(each) for each in around]).astype(int)
    earlier = np.concatenate([np.arange(0), *around]).astype(int)
    earlier, later = earlier[earlier < later], later[earlier < later]
    remains = np.ones(len(points), bool)
    while len(later):
        is_certain = ~np.isin(earlier, later)
        remains[later[is_certain]] = False
        is_open = remains[earlier] & remains[later]
        earlier, later = earlier[is_open], later[is_open]
    return remains
