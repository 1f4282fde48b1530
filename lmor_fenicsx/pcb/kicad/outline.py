"""The board's outline, from the lines on the layer Edge.Cuts."""

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import MultiPolygon

from lmor_fenicsx.pcb.kicad.board import merged, polygons
from lmor_fenicsx.pcb.kicad.shapes import Points

# Ends of lines that are this close, in mm, are joined.
GAP = 0.025


def outline(paths: list[Points]) -> tuple[MultiPolygon, list[tuple[int, str]]]:
    """What the paths enclose, less the loops inside; and each guess, with the index of a path."""
    guesses = []
    lines = [shapely.LineString(points) for points in _joined(paths)]
    network = shapely.union_all([line for line in lines if line.length > 0])
    area = polygons(shapely.build_area(network))
    _, bridges, dangles, _ = shapely.polygonize_full(shapely.get_parts(network))
    loose = [line for line in (*bridges.geoms, *dangles.geoms) if line.length > GAP]
    if loose:
        ends = shapely.get_coordinates(shapely.MultiLineString(loose).boundary)
        x, y = ends[0] if len(ends) else loose[0].coords[0]
        nearest = int(np.argmin(shapely.distance(lines, shapely.Point(x, y))))
        outcome = "its loose lines are left out"
        # If it is the outer edge that is open, then the closed loops are cut-outs.
        hull = shapely.MultiLineString(loose).convex_hull
        if hull.area > area.area:
            cut_outs = [part for part in area.geoms if hull.contains(part)]
            area = polygons(network.convex_hull.difference(merged(cut_outs)))
            outcome = "its convex hull is taken"
        guesses.append((nearest, f"The outline is open at ({x:g}, {y:g}) mm, so {outcome}"))
    return area, guesses


def _joined(paths: list[Points]) -> list[Points]:
    """The paths, with each free end moved onto the nearest other free end within `GAP`."""
    paths = [points.round(6) + 0.0 for points in paths]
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
