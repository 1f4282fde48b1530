"""Filling a given border with cells, as a function of its coordinates alone.

Segments, triangles and tetrahedra are passed as their corners, (n, corners, 3). Plane faces and
volumes are meshed in an empty gmsh model, from input sorted by position. So two ranks, or two runs,
that have the same border get the same mesh, whatever else their models hold.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.cad import CutModel
from lmor_fenicsx.meshing.local.division import SEGMENTS_PER_TURN
from lmor_fenicsx.meshing.local.local_mesh import number_points
from lmor_fenicsx.meshing.reading.arrays import number_sets
from lmor_fenicsx.meshing.reading.checks import place_of
from lmor_fenicsx.meshing.session import private_model

OPTIONS = {
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 0,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshOnlyEmpty": 1,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.Renumber": 0,
    "Mesh.Smoothing": 1,
}

CAD_OPTIONS = {
    **OPTIONS,
    "Geometry.AutoCoherence": 1,
    "Mesh.MeshOnlyVisible": 1,
    "Mesh.MeshSizeFromCurvature": SEGMENTS_PER_TURN,
    "Mesh.MeshSizeFromPoints": 0,
}

_SIMPLEX = {0: 15, 1: 1, 2: 2, 3: 4}  # gmsh's element type, by dimension
_DELAUNAY, _HXT = 1, 10


def segments(cad: CutModel, curves: Sequence[int]) -> Array:
    """The segments of these curves."""
    lines = [cad.curve(tag).points for tag in curves]
    pairs = np.concatenate([np.zeros((0, 2, 3)), *(np.stack([x[:-1], x[1:]], 1) for x in lines)])
    return pairs[(pairs[:, 0] != pairs[:, 1]).any(axis=1)]


def fill_face(cad: CutModel, tag: int) -> Array:
    """Triangles for a face, or for a region of a 2D model."""
    face = cad.face(tag)
    border, inner = segments(cad, face.border), segments(cad, face.inner_curves)
    try:
        if face.flat:
            triangles = _fill_plane(border, inner, face.inner_points, cad)
        else:
            with cad.current():
                triangles = _fill_curved(cad, tag)
    except Exception as error:  # gmsh raises nothing more specific
        raise _failure("surface", border, str(error)) from error
    if not _fits(triangles, border, inner):
        raise _failure("surface", border, "it did not keep the segments of the border")
    return triangles


def fill_volume(shell: Sequence[Array], sheets: Sequence[Array], size: float) -> Array:
    """Tetrahedra within the faces of a shell, which also have the sheets' triangles as sides."""
    border, inner = np.concatenate(shell), np.concatenate([shell[0][:0], *sheets])
    points, faces = _sorted([*shell, *sheets])
    # Delaunay now and then puts a node on the border, and then the other algorithm gets a turn.
    for algorithm in (_DELAUNAY, _HXT):
        options = {**OPTIONS, "Mesh.MeshSizeMax": size, "Mesh.Algorithm3D": algorithm}
        with private_model(options) as gmsh:
            model = gmsh.model
            tags = _add_discrete(model, 2, points, faces)
            model.geo.addVolume([model.geo.addSurfaceLoop(tags[: len(shell)])], 1)
            model.geo.synchronize()
            model.mesh.embed(2, tags[len(shell) :], 3, 1)
            try:
                model.mesh.generate(3)
                cells = _nodes(model, 3, 1)[1]
            except Exception as error:
                reason = str(error)
                continue
        if _fits(cells, border, inner):
            return cells
        reason = "it did not keep the triangles of the surface"
    raise _failure("volume", border, reason)


def _fill_plane(border: Array, inner: Array, touching: Array, cad: CutModel) -> Array:
    points, (*curves, marks) = _sorted([border, inner, touching[:, None]])
    if len(level := np.flatnonzero(np.ptp(points, axis=0) == 0)):
        axes = np.delete(np.eye(3), level[-1], axis=0)
    else:
        axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][:2]
    flat = np.pad((points - points[0]) @ axes.T, [(0, 0), (0, 1)])
    with private_model({**OPTIONS, "Mesh.MeshSizeMax": cad.size}) as gmsh:
        model = gmsh.model
        tags = _add_discrete(model, 1, flat, [rows for rows in curves if len(rows)], marks.ravel())
        model.geo.addPlaneSurface([model.geo.addCurveLoop(tags[:1])], 1)
        model.geo.synchronize()
        model.mesh.embed(1, tags[1:], 2, 1)
        model.mesh.embed(0, marks.ravel() + 1, 2, 1)
        model.mesh.generate(2)
        numbers, found = _nodes(model, 2, 1)
    corners = cad.rounding.numbers(points[0] + found[..., :2] @ axes)
    given = numbers <= len(points)
    corners[given] = points[numbers[given] - 1]
    return corners


def _fill_curved(cad: CutModel, tag: int) -> Array:
    """Mesh a face in the model that has its shape, with the nodes of its curves imposed."""
    model, face = cad.model, cad.face(tag)
    mesh = model.mesh
    mesh.clear()
    model.setVisibility(model.getEntities(), 0)
    model.setVisibility([(2, tag)], 1, recursive=True)
    model.setVisibility(mesh.getEmbedded(2, tag), 1, recursive=True)
    curves = [*face.border, *face.inner_curves]
    ends = {int(v) for curve in curves for v in model.getAdjacencies(1, curve)[1]}
    ends |= {vertex for dim, vertex in mesh.getEmbedded(2, tag) if dim == 0}
    nodes: dict[bytes, int] = {}
    for count, vertex in enumerate(sorted(ends), start=1):
        point = cad.rounding(model.getValue(0, vertex, [])[None])[0]
        nodes[point.tobytes()] = count
        mesh.addNodes(0, vertex, [count], point)
        mesh.addElementsByType(vertex, _SIMPLEX[0], [], [count])
    for number in curves:
        curve = cad.curve(number)
        between = count + np.arange(1, len(curve.points) - 1)
        count += len(between)
        mesh.addNodes(1, number, between, curve.points[1:-1].ravel(), curve.parameters[1:-1])
        line = [nodes[curve.points[0].tobytes()], *between, nodes[curve.points[-1].tobytes()]]
        mesh.addElementsByType(number, _SIMPLEX[1], [], np.repeat(line, 2)[1:-1])
    mesh.generate(2)
    numbers, corners = _nodes(model, 2, tag)
    corners[numbers > count] = cad.rounding.numbers(corners[numbers > count])
    return corners


def _sorted(parts: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The parts' points ordered by position, and each part as sorted rows of their numbers."""
    points, numbers = number_points(np.concatenate([part.reshape(-1, 3) for part in parts]))
    split = np.split(numbers, np.cumsum([part.size // 3 for part in parts])[:-1])
    rows = [np.sort(n.reshape(part.shape[:2])) for n, part in zip(split, parts, strict=True)]
    return points, [each[np.lexsort(each.T)] for each in rows]


def _add_discrete(
    model: Any, dim: int, points: Array, parts: Sequence[Array], marks: Sequence[int] | Array = ()
) -> list[int]:
    """Add meshed entities, and a vertex for each mark. Point k becomes node k + 1."""
    for k in marks:
        model.addDiscreteEntity(0, k + 1)
        model.setCoordinates(k + 1, *points[k])
        model.mesh.addNodes(0, k + 1, [k + 1], points[k])
        model.mesh.addElementsByType(k + 1, _SIMPLEX[0], [], [k + 1])
    tags, added = [], np.array(marks, dtype=int)
    for rows in parts:
        tags.append(model.addDiscreteEntity(dim))
        new = np.setdiff1d(rows, added)
        added = np.concatenate([added, new])
        model.mesh.addNodes(dim, tags[-1], new + 1, points[new].ravel())
        model.mesh.addElementsByType(tags[-1], _SIMPLEX[dim], [], rows.ravel() + 1)
    return tags


def _nodes(model: Any, dim: int, tag: int) -> tuple[Array, Array]:
    """The node numbers (n, corners) and the corners of an entity's elements."""
    numbers = model.mesh.getElementsByType(_SIMPLEX[dim], tag)[1].astype(int).reshape(-1, dim + 1)
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return numbers, coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], numbers)]]


def _fits(cells: Array, border: Array, inner: Array) -> bool:
    """Whether the cells have all the given sides, and no other side that only one of them has."""
    if len(cells) == 0:
        return False
    width = cells.shape[1]
    _, (own, given) = _sorted([cells, np.concatenate([border, inner])])
    sides = own[:, list(combinations(range(width), width - 1))].reshape(-1, width - 1)
    numbers, _ = number_sets(np.concatenate([sides, given]))
    counts = np.bincount(numbers[: len(sides)], minlength=numbers.max() + 1)
    wanted = numbers[len(sides) :]
    return bool(counts[wanted].all() and np.isin(np.flatnonzero(counts == 1), wanted).all())


def _failure(what: str, border: Array, reason: str) -> LmorError:
    return LmorError(
        f"gmsh could not mesh the {what} around {place_of(border.reshape(-1, 3))}: {reason}. Lower "
        "`mesh_size`, or move the cut if it grazes a curved shape there."
    )
