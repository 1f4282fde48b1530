"""The nodes of the plane mesh: on the copper's edges, in rings beside the signals, and a lattice.

They are offered in the order of their importance, and each is taken if it keeps its distance from
those before it. Their Delaunay mesh then has the edges of the copper near the signals as its own.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.conductors import Conductor
from lmor_fenicsx.pcb.fitted.linework import SizeAt, samples, sides_of, simplified
from lmor_fenicsx.pcb.fitted.reach import Reach
from lmor_fenicsx.pcb.fitted.returns import Narrows
from lmor_fenicsx.pcb.fitted.sizes import Sizes
from lmor_fenicsx.pcb.kicad.board import Board, Hole, merged
from lmor_fenicsx.pcb.voxel.lattice import Bounds

_CLOSEST = 0.3
"""Times the size of the edge's cells: no two nodes are closer."""

_GRADING = 0.7
"""Cells are at most so many times their distance from the signals."""

_DETAIL = 0.3
"""Times its distance from the signals: the size below which other copper is not followed."""

_NARROWEST, _ASPECT = 0.12, 8
"""The finest detail of a narrow return path in mm, and how many details its cells may be long."""

_SQUARE = 0.6 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) / np.sqrt(2)
"""The square that has the inductance of a round barrel of diameter 1."""

_GRID = 2.0**-20
"""In mm. Nodes are rounded to it, which hides the round-off of how they were found."""


class _Nodes:
    """The nodes that are taken so far, and the sides that later ones keep away from."""

    def __init__(self, area: BaseGeometry, region: Bounds | None, closest: float) -> None:
        self._region, self._closest = region, closest
        self.points, self.sides, self._area = np.zeros((0, 2)), np.zeros((0, 2, 2)), area

    def offer(self, points: Array, room: Array | float, off_sides: bool = True) -> None:
        """Take those points that have so much room. Of two, that with the lesser x comes first."""
        # A node just inside the region's border would leave slivers along it.
        for border in np.reshape(self._region or (), (-1, 2)):
            points = np.where(np.abs(points - border) < self._closest, border, points)
        points, first = np.unique(np.round(points / _GRID) * _GRID, axis=0, return_index=True)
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


def create_points(
    board: Board,
    signals: Sequence[Conductor],
    others: Sequence[Conductor],
    references: Collection[str],
    reach: Reach,
    sizes: Sizes,
    region: Bounds | None,
) -> Array:
    """(n, 2) in the order of their coordinates. `others` need only cover the reach."""
    edge, step, area = sizes.edge, sizes.step, merged(reach.areas)
    frame = area.buffer(min(sizes.largest, max(*reach.air, step)), quad_segs=2)
    allowed = frame if region is None else shapely.box(*region).buffer(_GRID) & frame
    nodes = _Nodes(allowed, region, _CLOSEST * edge)
    shapes = {
        layer: merged(each.shapes[layer] for each in signals if layer in each.shapes)
        for layer in board.copper_layers
    }
    outlines = {layer: simplified(shape, _constant(edge)) for layer, shape in shapes.items()}
    distance = _Distance(board, outlines, step)
    barrels = merged(hole.shape for each in signals for hole in each.holes)
    own = np.vstack([*outlines.values(), simplified(barrels, _constant(edge))])
    nodes.trace(own, step, _constant(_CLOSEST * edge), None)
    nodes.sides = near = np.unique(own, axis=0)

    holes = [hole for each in others for hole in each.holes if _matters(hole, references, distance)]
    nodes.offer(_barrel_corners(holes), edge / 2)
    foreign = [*_foreign_sides(board, others, reach, distance, sizes)]
    if region is not None:
        foreign.insert(0, (sides_of(shapely.box(*region)), _Attention(None, distance, [], sizes)))
    for sides, attention in foreign:
        nodes.trace(sides, step, attention.room, attention.step)
        nodes.sides = np.vstack([nodes.sides, sides])
        near = np.vstack([near, sides[attention.is_close(sides)]])
    nodes.offer(_crossings(near), _CLOSEST * edge, off_sides=False)

    offset, spacing = edge, edge
    while spacing < 0.9 * step:
        for layer in sizes.tracked:
            rings = [
                shapes[layer].buffer(way * offset, join_style="mitre", mitre_limit=2)
                for way in (1, -1)
            ]
            sides = np.vstack([simplified(ring, _constant(spacing)) for ring in rings])
            nodes.trace(sides, step, _constant(0.55 * spacing), None)
            nodes.sides = np.vstack([nodes.sides, sides])
        offset, spacing = offset + 2 * spacing, 2 * spacing
    for points, size in _lattice(frame, distance, sizes):
        nodes.offer(points, 0.5 * size)
    nodes.protect(near, max(step, _ASPECT * 8 * _NARROWEST * bool(reach.narrows)))
    return np.unique(nodes.points, axis=0)


class _Distance:
    """From the signals' outlines, in the plane or as seen from a copper layer."""

    def __init__(self, board: Board, outlines: dict[str, Array], step: float) -> None:
        self._z = {layer: board.stackup.z(layer)[0] for layer in outlines}
        points = [
            np.insert(np.vstack([sides[:, 0], samples(sides, step / 2)[0]]), 2, self._z[layer], 1)
            for layer, sides in outlines.items()
        ]
        self._in_space, self._in_plane = KDTree(np.vstack(points)), KDTree(np.vstack(points)[:, :2])

    def scaled(self, layer: str | None, factor: float, least: float, points: Array) -> Array:
        """`factor` times the distances, or `least` if that is more."""
        if layer is None:
            return np.maximum(least, factor * self._in_plane.query(points)[0])
        points = np.insert(points, 2, self._z[layer], axis=1)
        return np.maximum(least, factor * self._in_space.query(points)[0])


class _Attention:
    """How closely some copper is followed: the more, the nearer it is to a signal or a narrows."""

    def __init__(
        self, layer: str | None, signals: _Distance, narrows: Sequence[Narrows], sizes: Sizes
    ) -> None:
        self._layer, self._signals, self._sizes = layer, signals, sizes
        shapes = [each.shape for each in narrows]
        self._tree = shapely.STRtree(shapes)
        # Half the mean width, rounded so that a small edit leaves it as it is.
        halves = np.maximum(shapely.area(shapes) / shapely.length(shapes), _NARROWEST)
        self._details = _NARROWEST * 2 ** np.floor(np.log2(halves / _NARROWEST))

    def detail(self, points: Array) -> Array:
        """The size of the details that are kept at these points."""
        usual = self._signals.scaled(self._layer, _DETAIL, self._sizes.edge, points)
        return np.minimum(usual, self._of_narrows(points))

    def room(self, points: Array) -> Array:
        """The distance that a node keeps from the others there."""
        return 0.6 * self.detail(points)

    def step(self, points: Array) -> Array:
        """The step along the copper's edges there."""
        usual = self._signals.scaled(self._layer, _GRADING, self._sizes.step, points)
        return np.minimum(usual, _ASPECT * self._of_narrows(points))

    def is_close(self, sides: Array) -> Array:
        """Which sides the mesh must have as edges."""
        middles = sides.mean(axis=1)
        details = np.minimum(self.detail(sides[:, 0]), self.detail(sides[:, 1]))
        return np.asarray((details <= 2 * self._sizes.edge) | (self._of_narrows(middles) < np.inf))

    def _of_narrows(self, points: Array) -> Array:
        found = np.full(len(points), np.inf)
        point, narrows = self._tree.query(shapely.points(points), "dwithin", _NARROWEST)
        np.minimum.at(found, point, self._details[narrows])
        return found


def _foreign_sides(
    board: Board, others: Sequence[Conductor], reach: Reach, distance: _Distance, sizes: Sizes
) -> Iterator[tuple[Array, _Attention]]:
    """The sides of the other copper where a field meets them, and then the board's."""
    groups: list[tuple[str | None, list[BaseGeometry], list[Narrows], BaseGeometry]] = []
    for k, layer in enumerate(board.copper_layers):
        narrows = [each for each in reach.narrows if each.layer == layer]
        nets = {net for each in narrows for net in each.nets}
        for is_return in True, False:
            chosen = (each.shapes for each in others if (each.net in nets) == is_return)
            shapes = [each[layer] for each in chosen if layer in each]
            groups.append((layer, shapes, narrows * is_return, reach.of_layer(k)))
    for name, shapes, narrows, area in [*groups, (None, [board.outline], [], merged(reach.areas))]:
        if shapes:
            attention = _Attention(name, distance, narrows, sizes)
            sides = simplified(shapely.geometrycollections(shapes), attention.detail)
            shapely.prepare(area)
            yield sides[shapely.intersects(area, shapely.linestrings(sides))], attention


def _matters(hole: Hole, references: Collection[str], distance: _Distance) -> bool:
    """Whether a barrel may carry the return current, or is large for its distance."""
    detail = distance.scaled(None, _DETAIL, 0.0, np.array([hole.position]))[0]
    return hole.net in references or detail < 1.5 * hole.drill


def _barrel_corners(holes: Sequence[Hole]) -> Array:
    corners = [np.zeros((0, 2))]
    for hole in holes:
        is_round = hole.shape.length < 3.3 * hole.drill
        slot = None if is_round else simplified(hole.shape, _constant(hole.drill / 4))[:, 0]
        corners.append(hole.position + hole.drill * _SQUARE if slot is None else slot)
    return np.vstack(corners)


def _crossings(sides: Array) -> Array:
    lines = shapely.linestrings(sides)
    one, other = shapely.STRtree(lines).query(lines, "crosses")
    return shapely.get_coordinates(shapely.intersection(lines[one], lines[other])[one < other])


def _lattice(frame: BaseGeometry, distance: _Distance, sizes: Sizes) -> list[tuple[Array, float]]:
    """The corners of a quadtree's squares with their sizes, the smallest first."""
    left, top, right, bottom = frame.bounds
    size = sizes.step * 2.0 ** np.floor(np.log2(min(sizes.largest / sizes.step, 1024)) + 1e-9)
    x, y = (
        np.arange(low // size, high // size + 1) for low, high in ((left, right), (top, bottom))
    )
    squares, found = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), []
    quarters = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    shapely.prepare(frame)
    while len(squares):
        boxes = shapely.box(*(size * squares.T), *(size * (squares.T + 1)))
        squares = squares[shapely.intersects(frame, boxes)]
        is_split = distance.scaled(None, _GRADING, sizes.step, size * (squares + 0.5)) < 0.99 * size
        found.append((size * (squares[~is_split, None] + quarters).reshape(-1, 2), size))
        squares, size = (2 * squares[is_split, None] + quarters).reshape(-1, 2), size / 2
    return found[::-1]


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


def _constant(value: float) -> SizeAt:
    return lambda points: np.full(len(points), value)
