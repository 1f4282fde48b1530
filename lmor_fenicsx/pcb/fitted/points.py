"""The nodes of the plane mesh: on the copper's edges, in rings beside the signals, and a lattice.

They are offered in the order of their importance, and each is taken if it keeps its distance from
those before it. Their Delaunay mesh then has the edges of the copper near the signals as its own.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.attention import DETAIL, GRADING, LONGEST_PIECE, Attention, Distance
from lmor_fenicsx.pcb.fitted.conductors import Conductor, on_layer
from lmor_fenicsx.pcb.fitted.linework import SizeAt, sides_of, simplified
from lmor_fenicsx.pcb.fitted.nodes import GRID, Nodes
from lmor_fenicsx.pcb.fitted.reach import Reach
from lmor_fenicsx.pcb.fitted.returns import Narrows
from lmor_fenicsx.pcb.fitted.sizes import Sizes
from lmor_fenicsx.pcb.kicad.board import Board, Hole, merged
from lmor_fenicsx.pcb.voxel.lattice import Bounds

_CLOSEST = 0.3
"""Times the size of the edge's cells: no two nodes are closer."""


_SQUARE = 0.6 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) / np.sqrt(2)
"""The square that has the inductance of a round barrel of diameter 1."""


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
    allowed = frame if region is None else shapely.box(*region).buffer(GRID) & frame
    nodes = Nodes(allowed, region, _CLOSEST * edge)
    shapes = {layer: on_layer(signals, layer) for layer in board.copper_layers}
    outlines = {layer: simplified(shape, _constant(edge)) for layer, shape in shapes.items()}
    distance = Distance(board, outlines, step)
    barrels = merged(hole.shape for each in signals for hole in each.holes)
    own = np.vstack([*outlines.values(), simplified(barrels, _constant(edge))])
    nodes.trace(own, step, _constant(_CLOSEST * edge), None)
    nodes.sides = near = np.unique(own, axis=0)

    holes = [hole for each in others for hole in each.holes if _matters(hole, references, distance)]
    nodes.offer(_barrel_corners(holes), edge / 2)
    foreign = [*_foreign_sides(board, others, reach, distance, sizes)]
    if region is not None:
        foreign.insert(0, (sides_of(shapely.box(*region)), Attention(None, distance, [], sizes)))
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
    nodes.protect(near, max(step, LONGEST_PIECE))
    return np.unique(nodes.points, axis=0)


def _foreign_sides(
    board: Board, others: Sequence[Conductor], reach: Reach, distance: Distance, sizes: Sizes
) -> Iterator[tuple[Array, Attention]]:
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
            attention = Attention(name, distance, narrows, sizes)
            sides = simplified(shapely.geometrycollections(shapes), attention.detail)
            shapely.prepare(area)
            yield sides[shapely.intersects(area, shapely.linestrings(sides))], attention


def _matters(hole: Hole, references: Collection[str], distance: Distance) -> bool:
    """Whether a barrel may carry the return current, or is large for its distance."""
    detail = distance.scaled(None, DETAIL, 0.0, np.array([hole.position]))[0]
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


def _lattice(frame: BaseGeometry, distance: Distance, sizes: Sizes) -> list[tuple[Array, float]]:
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
        is_split = distance.scaled(None, GRADING, sizes.step, size * (squares + 0.5)) < 0.99 * size
        found.append((size * (squares[~is_split, None] + quarters).reshape(-1, 2), size))
        squares, size = (2 * squares[is_split, None] + quarters).reshape(-1, 2), size / 2
    return found[::-1]


def _constant(value: float) -> SizeAt:
    return lambda points: np.full(len(points), value)
