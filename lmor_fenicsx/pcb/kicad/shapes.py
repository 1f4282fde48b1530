"""KiCad's lines, arcs, curves and polygons as points and as areas. Lengths are in mm."""

import cmath
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.kicad.board import Point, merged
from lmor_fenicsx.pcb.kicad.scope import Scope
from lmor_fenicsx.pcb.kicad.sexpression import MAX_LENGTH, Coordinates, Malformed, Node

type Points = NDArray[np.float64]  # (n, 2)

# How far a chord may lie from its arc.
CHORD_ERROR = 1e-3
# KiCad's pen for a graphic that has neither a width nor a fill.
DEFAULT_PEN = 0.1
CORNERS = ("bottom_right", "bottom_left", "top_left", "top_right")
GRAPHICS = {
    f"{owner}_{kind}"
    for owner in ("gr", "fp")
    for kind in ("line", "arc", "circle", "rect", "poly", "curve")
}


@dataclass(frozen=True)
class Frame:
    """A shift after a turn by `angle` degrees, counter-clockwise on a screen with y downwards."""

    origin: Point = (0.0, 0.0)
    angle: float = 0.0

    @classmethod
    def of(cls, item: Node) -> "Frame":
        """From an item's `(at x y [angle])`."""
        at = item.need("at")
        turned = len(at.words) > 2 and at.word(2) != "unlocked"
        return cls((at.length(0), at.length(1)), at.number(2, -1e6, 1e6) if turned else 0.0)

    def points(self, points: ArrayLike) -> Points:
        """Points of this frame in the board's. Quarter turns are exact."""
        turn = cmath.rect(1, math.radians(self.angle % 360))
        cos, sin = round(turn.real, 15), round(turn.imag, 15)
        return np.asarray(points) @ np.array([[cos, -sin], [sin, cos]]) + self.origin

    def shape(self, shape: BaseGeometry) -> BaseGeometry:
        """A shape of this frame in the board's."""
        moved = shapely.transform(shape, self.points)
        return moved if moved.is_valid else _mended(moved)


def _quarter_steps(radius: float) -> int:
    """Chords to a quarter circle: one that spans an angle t lies at most r t^2 / 8 off."""
    return max(8, math.ceil(math.pi / 2 * math.sqrt(radius / (8 * CHORD_ERROR))))


def _swept(centre: complex, start: complex, sweep: float) -> Points:
    """The arc from `start` through `sweep` radians, clockwise on the screen."""
    steps = math.ceil(abs(sweep) / (math.pi / 2) * _quarter_steps(abs(start - centre)) - 1e-9)
    z = centre + (start - centre) * np.exp(1j * np.linspace(0, sweep, max(steps, 2) + 1))
    return np.column_stack([z.real, z.imag]).round(9)


def arc(item: Node) -> Points:
    """`(start) (mid) (end)`; or, up to KiCad 5, the centre as `start`, an `end` and an `angle`."""
    start, end = complex(*item.point("start")), complex(*item.point("end"))
    if item.find("mid") is None and (angle := item.find("angle")):
        return _swept(start, end, math.radians(np.clip(angle.number(), -360, 360)))
    mid = complex(*item.point("mid"))
    a, b = mid - start, end - start
    if abs(b) < 1e-7:
        return _swept((start + mid) / 2, start, 2 * math.pi)
    cross = (a.conjugate() * b).imag
    chord = np.array([item.point("start"), item.point("end")])
    if abs(cross) <= 1e-6 * abs(b):  # straight, to KiCad's resolution
        return chord
    centre = start + 1j * (abs(b) ** 2 * a - abs(a) ** 2 * b) / (2 * cross)
    # The path start, mid, end bends by half of the angle that the arc spans.
    sweep = 2 * cmath.phase((end - mid) / a)
    if abs(sweep * (start - centre)) > 4 * math.pi * MAX_LENGTH:
        return chord  # all but straight, with `mid` beyond an end
    points = _swept(centre, start, sweep)
    points[[0, -1]] = chord
    return points


def listed(pts: Node) -> Points:
    """The points in `(pts (xy ...) (arc ...) ...)`."""
    runs: list[ArrayLike] = [np.empty((0, 2))]
    for child in pts:
        if isinstance(child, Coordinates):
            runs.append(child.points())
        elif isinstance(child, Node):
            if child.head not in ("xy", "arc"):
                cause = f"({child.head[:40]} ...) is neither a point nor an arc"
                raise Malformed(child.offset, cause)
            runs.append(arc(child) if child.head == "arc" else [child.point()])
    return np.concatenate(runs)


def vertices(item: Node) -> Points:
    """The points in an item's `(pts ...)`, of which there may be none."""
    return listed(item.need("pts"))


def _bezier(item: Node) -> Points:
    """A cubic curve. With n equal steps in t, the chords lie within max |p''| / (8 n^2)."""
    p = vertices(item)
    if len(p) != 4:
        raise Malformed(item.offset, f"this curve has {len(p)} control points in place of 4")
    bend = 6 * np.linalg.norm(np.diff(p, 2, axis=0), axis=1).max()
    t = np.linspace(0, 1, 2 + int(math.sqrt(bend / (8 * CHORD_ERROR))))[:, None]
    return (1 - t) ** 3 * p[0] + 3 * t * (1 - t) * ((1 - t) * p[1] + t * p[2]) + t**3 * p[3]


def rectangle(
    width: float,
    height: float,
    radius: float = 0.0,
    chamfer: float = 0.0,
    chamfered: Collection[str] = (),
) -> Points:
    """A rectangle about the origin. The `chamfered` corners are cut, the others rounded."""
    half = np.array([width, height]) / 2
    radius, chamfer = min(radius, *half), min(chamfer, *half)
    parts = []
    for k, signs in enumerate([(1, 1), (-1, 1), (-1, -1), (1, -1)]):
        cut = chamfer > 0 and CORNERS[k] in chamfered
        size = chamfer if cut else radius
        corner = _swept(0, size * 1j**k, math.pi / 2) if size else np.zeros((1, 2))
        parts.append((half - size) * signs + (corner[[0, -1]] if cut else corner))
    return np.vstack([*parts, parts[0][:1]]).round(9)


@lru_cache(maxsize=256)
def oval(width: float, height: float) -> BaseGeometry:
    """A disc, or a slot with round ends, about the origin."""
    return filled(rectangle(width, height, min(width, height) / 2))


def path(item: Node) -> Points:
    """The centre line of a track or of one of `GRAPHICS`. A closed one ends where it began."""
    match item.head.rpartition("_")[2]:
        case "arc":
            return arc(item)
        case "circle":
            centre = complex(*item.point("center" if item.find("center") else "start"))
            return _swept(centre, centre + abs(complex(*item.point("end")) - centre), 2 * math.pi)
        case "rect":
            start, end = np.array([item.point("start"), item.point("end")])
            width, height = abs(end - start)
            return (start + end) / 2 + rectangle(width, height, item.size("radius", 0))
        case "poly":
            points = vertices(item)
            return np.vstack([points, points[:1]])
        case "curve":
            return _bezier(item)
        case _:
            return np.array([item.point("start"), item.point("end")])


def _mended(shape: BaseGeometry) -> BaseGeometry:
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def filled(points: Points) -> BaseGeometry:
    """What a ring encloses. It may touch itself: KiCad joins a fill's holes to its edge."""
    if len(points) < 3:
        return shapely.Polygon()
    points = points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]
    if len(points) < 3:
        return shapely.Polygon()
    shape = shapely.polygons(points)
    return shape if shape.is_valid else _mended(shape)


def widened(shape: BaseGeometry, width: float) -> BaseGeometry:
    """All that a round pen of this width covers when it goes over a shape."""
    if width == 0 and shapely.get_dimensions(shape) == 2:
        return shape
    shape = shape.buffer(width / 2, quad_segs=_quarter_steps(width / 2))
    return shape if shape.is_valid else _mended(shape)


def track(item: Node, scope: Scope) -> BaseGeometry:
    """The copper of a straight or an arc track."""
    if not (width := item.size("width")):
        scope.warn(item, "Tracks of no width have no copper", "In KiCad, give them a width.")
    return widened(shapely.LineString(path(item)), width)


def graphic(item: Node, scope: Scope) -> BaseGeometry:
    """The area that one of `GRAPHICS` covers, in its owner's frame."""
    pen, points, kind = item.find("stroke") or item, path(item), item.head[3:]
    stated = pen.find("width") or item.find("width")
    width = stated.length() if stated else 0.0
    # Files without the word fill polygons, and those circles and rectangles that have no line.
    solid = kind == "poly" or (width == 0 and kind in ("circle", "rect"))
    fill = item.words_of("fill")[-1:]
    if item.find("fill"):
        solid = fill in (["yes"], ["solid"])
    if width <= 0:
        width = 0.0 if solid else DEFAULT_PEN
    if set(fill) - {"yes", "solid", "no", "none"}:
        scope.warn(
            item,
            "Hatched graphics on copper are read as their border alone",
            "In KiCad, fill them solid, or replace them by a hatched zone.",
        )
    if set(pen.words_of("type")) - {"solid", "default"}:
        scope.warn(
            item,
            "Dashed lines on copper are read as solid",
            "If the gaps matter, draw each dash as a line in KiCad.",
        )
    line = widened(shapely.LineString(points), width)
    return merged([line, filled(points)]) if solid and kind in ("poly", "circle", "rect") else line
