"""The board's outline, from the lines on the layer Edge.Cuts."""

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree
from shapely import MultiPolygon, STRtree
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.kicad.board import merged, polygons, subtracted
from lmor_fenicsx.pcb.kicad.shapes import Points, filled

# Ends of lines that are this close, in mm, are joined.
GAP = 0.025

# A point, and what was guessed there. "{at}" in the text stands for the point.
type Guess = tuple[Points, str]
_CROSSES = "A loop crosses the board's edge near {at}, and is taken as a cut-out"
_DIVIDES = "A line of the outline divides the board at {at}, and both sides are kept"


def outline(paths: list[Points]) -> tuple[MultiPolygon, list[tuple[int, str]]]:
    """What the paths enclose, less the cut-outs; and each kind of guess, with a path's index."""
    guesses: list[Guess] = []
    loops, loose = _loops(_distinct(paths), guesses)
    area = _nested(_without_copies(loops), guesses)
    if loose:
        lines = shapely.MultiLineString(loose)
        ends = shapely.get_coordinates([lines.boundary, lines])
        outcome = "its loose lines are left out"
        # If it is the outer edge that is open, then the closed loops are cut-outs.
        if (hull := lines.convex_hull).area > area.area:
            cut_outs = [part for part in area.geoms if hull.contains(part)]
            around = shapely.GeometryCollection([lines, area]).convex_hull
            area, outcome = (
                polygons(around.difference(merged(cut_outs))),
                "its convex hull is taken",
            )
        guesses.append((ends[0], f"The outline is open at {{at}}, so {outcome}"))
    found = []
    for text, (x, y) in {text: point for point, text in reversed(guesses)}.items():
        distances = shapely.distance([shapely.LineString(p) for p in paths], shapely.Point(x, y))
        found.append((int(np.argmin(distances)), text.format(at=f"({x:g}, {y:g}) mm")))
    return area, found


def _distinct(paths: list[Points]) -> list[Points]:
    """The paths in whole nanometres, without those of no length and those drawn once before."""
    rounded = (points.round(6) + 0.0 for points in paths)
    by_bytes = {min(p.tobytes(), p[::-1].tobytes()): p for p in rounded if (p != p[0]).any()}
    return list(by_bytes.values())


def _loops(
    paths: list[Points], guesses: list[Guess]
) -> tuple[list[BaseGeometry], list[BaseGeometry]]:
    """What each closed chain of paths encloses, and the lines that enclose nothing.

    Chains are followed from end to end, as KiCad does, so a loop stays whole where another
    crosses it. Only lines that do not close in that way are cut where they meet.
    """
    closed = [points for points in paths if (points[0] == points[-1]).all()]
    pieces = _joined([points for points in paths if (points[0] != points[-1]).any()])
    chains = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(pieces)))
    loops, rest = [], []
    for points in closed + [shapely.get_coordinates(chain) for chain in chains]:
        if (points[0] != points[-1]).any() or (loop := filled(points)).is_empty:
            rest.append(shapely.LineString(points))
            continue
        loops.append(loop)
        if abs(loop.area - shapely.Polygon(points).area) > GAP**2:
            guesses.append((points[0], "The loop through {at} crosses itself, and is filled"))
    faces, bridges, dangles, _ = shapely.polygonize_full(shapely.get_parts(shapely.union_all(rest)))
    loops += [shapely.Polygon(face.exterior) for face in faces.geoms]
    return loops, [line for line in (*bridges.geoms, *dangles.geoms) if line.length > GAP]


def _without_copies(loops: list[BaseGeometry]) -> NDArray[np.object_]:
    """From the largest to the smallest, less each that lies within `GAP` of a larger one."""
    ordered = np.array(sorted(loops, key=lambda loop: -loop.area), object)
    bounds = shapely.bounds(ordered).reshape(-1, 4)
    first, second = KDTree(bounds).query_pairs(GAP, np.inf, output_type="ndarray").T
    alike = shapely.hausdorff_distance(ordered[first], ordered[second]) <= GAP
    return np.delete(ordered, second[alike])


def _nested(loops: NDArray[np.object_], guesses: list[Guess]) -> MultiPolygon:
    """The board, less the loops in it, plus the loops in those, and so on. The largest is first.

    Cut-outs that overlap or touch become one. A loop that crosses the board's edge is a cut-out.
    """
    tree = STRtree(loops)
    # Of the loops that cover one, the last is the smallest.
    parents = {k: j for j, k in sorted(tree.query(loops, "covers").T.tolist()) if j < k}
    met: list[list[int]] = [[] for _ in loops]
    for j, k in sorted(tree.query(loops, "intersects").T.tolist()):
        if j < k and parents.get(k) != j:
            met[k].append(j)
    depths = np.zeros(len(loops), int)
    for k, loop in enumerate(loops):
        if k in parents:
            depths[k] = depths[parents[k]] + 1
        for j in met[k] if depths[k] == 0 else ():
            if _has_area(common := loop.intersection(loops[j])):
                depths[k] = 1
                guesses.append((shapely.get_coordinates(common)[0], _CROSSES))
        for j in met[k] + ([parents[k]] if k in parents else []) if depths[k] % 2 == 0 else ():
            if (common := loop.boundary.intersection(loops[j].boundary)).length > GAP:
                guesses.append((shapely.get_coordinates(common)[0], _DIVIDES))
    area = MultiPolygon()
    for depth in range(depths.max(initial=-1) + 1):
        level = list(loops[depths == depth])
        area = subtracted(area, level) if depth % 2 else merged([area, *level])
    return area


def _has_area(shape: BaseGeometry) -> bool:
    """More than the sliver that rounding to nanometres leaves between shapes that touch."""
    return shape.area > 1e-6 * shape.length


def _joined(paths: list[Points]) -> list[Points]:
    """The paths, with each free end moved onto the nearest other free end within `GAP`."""
    paths = [points.copy() for points in paths]
    ends = np.array([points[[0, -1]] for points in paths]).reshape(-1, 2)
    _, first, counts = np.unique(ends, axis=0, return_index=True, return_counts=True)
    free = first[counts == 1]
    if len(free) < 2:
        return paths
    distances, neighbours = KDTree(ends[free]).query(ends[free], k=4, distance_upper_bound=GAP)
    taken: set[int] = set()
    for flat in np.argsort(distances, axis=None)[: np.isfinite(distances).sum()]:
        end, other = int(free[flat // 4]), int(free[neighbours.flat[flat]])
        is_short_line = end // 2 == other // 2 and len(paths[end // 2]) == 2
        if end != other and not is_short_line and not {end, other} & taken:
            taken |= {end, other}
            paths[end // 2][-(end % 2)] = ends[other]
    return paths
