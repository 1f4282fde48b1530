"""The user's OpenCASCADE model, cut along a grid and described without its numbering.

A description holds rounded coordinates only, in an order that they decide. So it stays the same
when an edit elsewhere has the kernel renumber, reverse or recompute the shape.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.division import divide_as_part, divide_evenly
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import Name, name_of
from lmor_fenicsx.meshing.reading.arrays import Group
from lmor_fenicsx.meshing.reading.checks import place_of
from lmor_fenicsx.runtime.records import digest

type Geometry = Callable[[Any], object]

KERNEL_TOLERANCE = 1e-7
"""OpenCASCADE takes points this close for one, and pads its bounding boxes by as much."""

# Round numbers such as 1/1024 would lie on the border between two roundings if this were 0.5.
_ROUND_UP_FROM = 0.5137


@dataclass(frozen=True)
class Rounding:
    """Rounds coordinates to ten digits of the model's extent, a power of ten, and onto the cuts."""

    extent: float
    cuts: Sequence[Array] = ()

    def __call__(self, points: Array) -> Array:
        """Round points (n, 3)."""
        points = np.array(points)
        near = max(2 * KERNEL_TOLERANCE, 1e-8 * self.extent)
        for x, planes in zip(points.T, self.cuts, strict=False):
            at, plane = np.nonzero(np.abs(x[:, None] - planes) < near)
            x[at] = planes[plane]
        return self.numbers(points)

    def numbers(self, values: Array, digits: int = 10) -> Array:
        """Round lengths. Decimal fractions come out as Python reads them."""
        factor = 10.0 ** (digits - round(math.log10(self.extent)))
        return np.floor(values * factor + (1 - _ROUND_UP_FROM)) / factor + 0.0


@dataclass(frozen=True)
class Curve:
    """A curve's nodes (n, 3) and parameters, in the kernel's direction, and its shape's hash."""

    points: Array
    parameters: Array
    key: str


@dataclass(frozen=True)
class Face:
    """A face of a solid, or a region of a 2D model.

    Attributes:
        border: The curves around it.
        inner_curves: Curves within it, where something else touches it.
        inner_points: Likewise points, (n, 3).
        flat: Whether it is plane, so that these curves and points determine it.
        key: A hash of its shape.
    """

    border: list[int]
    inner_curves: list[int]
    inner_points: Array
    flat: bool
    key: str


def build_model(model: Any, geometry: Geometry, dim: int) -> None:
    """Have the user's function fill gmsh's current model, and check the outcome."""
    name = model.getCurrent()
    geometry(model)
    if model.getCurrent() != name:
        raise LmorError(
            "`geometry` changed gmsh's current model. Add the shapes to the model that it is "
            "given, and leave out gmsh.initialize, gmsh.model.add and gmsh.finalize."
        )
    model.occ.synchronize()
    found = model.getDimension()
    if found < 2 or not {*model.getEntities(found)} <= {*model.occ.getEntities(found)}:
        raise LmorError(
            "`geometry` must make surfaces or volumes, all with the kernel `model.occ`."
        )
    if found != dim:
        raise LmorError(
            f"The geometry is {found}D, but `subdomains` has {dim} entries; pass one for each axis."
        )
    if dim == 2 and np.abs(bounding_box(model, dim)[:, 2]).max() > 2 * KERNEL_TOLERANCE:
        raise LmorError("A 2D geometry must lie in the plane z = 0; move it there.")


def bounding_box(model: Any, dim: int) -> Array:
    """The corners (2, 3) of the box around the cells, without the kernel's padding."""
    boxes = np.reshape(
        [model.getBoundingBox(*entity) for entity in model.getEntities(dim)], (-1, 3)
    )
    box = np.array([boxes.min(axis=0) + KERNEL_TOLERANCE, boxes.max(axis=0) - KERNEL_TOLERANCE])
    vertices = np.array([model.getValue(0, tag, []) for _, tag in model.getEntities(0)])
    # Where a vertex is the outermost point, it gives the exact figure.
    exact = np.array([vertices.min(axis=0), vertices.max(axis=0)])
    return np.where(np.abs(box - exact) < 1e-6 * np.ptp(box, axis=0).max(), exact, box)


class CutModel:
    """gmsh's current model, cut along the grid. Curves and faces are described on demand.

    Attributes:
        groups: The physical groups.
        regions: For each subdomain that is not empty, its volumes, or in 2D its surfaces.
    """

    def __init__(self, model: Any, grid: Grid, rounding: Rounding, size: float) -> None:
        self.model, self.rounding, self.size, self.dim = model, rounding, size, len(grid.shape)
        self._name, dim = model.getCurrent(), self.dim
        members = {
            Group(d, tag, model.getPhysicalName(d, tag)): model.getEntitiesForPhysicalGroup(d, tag)
            for d, tag in model.getPhysicalGroups()
            if d in (dim, dim - 1)
        }
        self.groups = list(members)
        wholes = model.getEntities(dim)
        named = {(g.dim, abs(int(tag))) for g, tags in members.items() for tag in tags}
        pieces = _fragment(model, sorted({*wholes, *named}), grid)
        regions = sorted({tag for whole in wholes for tag in pieces[whole]})
        centres = np.array([model.occ.getCenterOfMass(dim, tag) for tag in regions])
        self.regions: dict[int, list[int]] = defaultdict(list)
        self._sides = {tag: self._below(dim, tag) for tag in regions}
        self._labels: dict[int, set[int]] = defaultdict(set)
        for tag, label in zip(regions, grid.locate(centres).tolist(), strict=True):
            self.regions[label].append(tag)
            for side in self.sides(tag):
                self._labels[side].add(label)
        self._names: dict[tuple[int, int], set[Name]] = defaultdict(set)
        for group, tags in members.items():
            parts = [part for tag in tags for part in pieces[group.dim, abs(int(tag))]]
            if parts and group.dim < dim and not self._labels.keys() & parts:
                raise LmorError(
                    f"The physical group {group} lies neither on nor in the model; move it there."
                )
            for part in parts:
                self._names[group.dim, part].add(name_of(group))
        self._curves: dict[int, Curve] = {}
        self._faces: dict[int, Face] = {}

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make this gmsh's current model, as describing anything for the first time needs."""
        other = self.model.getCurrent()
        self.model.setCurrent(self._name)
        try:
            yield
        finally:
            self.model.setCurrent(other)

    def key(self, label: int) -> str:
        """A hash of a subdomain's shape, groups and cut faces."""
        return digest(
            self.size, self.rounding.extent, sorted(map(self.region_key, self.regions[label]))
        )

    def region_key(self, tag: int) -> str:
        """A hash of one region's shape, groups and cut faces."""
        sides = [
            digest(self.side_key(side), self.is_cut(side), self.names(self.dim - 1, side))
            for side in self.sides(tag)
        ]
        shape = self.face(tag).key if self.dim == 2 else ""
        return digest(shape, sorted(sides), self.names(self.dim, tag))

    def side_key(self, tag: int) -> str:
        """A hash of the shape of a face, or in 2D of a curve."""
        return self.face(tag).key if self.dim == 3 else self.curve(tag).key

    def sides(self, region: int) -> list[int]:
        """The faces, or in 2D the curves, around a region and within it."""
        outer, inner = self._sides[region]
        return outer + inner

    def inner_sides(self, region: int) -> list[int]:
        """The faces, or in 2D the curves, that lie within a region and do not bound it."""
        return self._sides[region][1]

    def is_cut(self, side: int) -> bool:
        """Whether two subdomains share a side."""
        return len(self._labels[side]) > 1

    def names(self, dim: int, tag: int) -> list[Name]:
        """The groups that a region or a side is in."""
        return sorted(self._names.get((dim, tag), ()), key=repr)

    def curve(self, tag: int) -> Curve:
        """Divide a curve into segments."""
        if tag not in self._curves:
            parameters = self._divide(tag)
            points = self._nodes(tag, parameters)
            key = min(digest(points), digest(points[::-1]))
            kind = self.model.getType(1, tag)
            # In 2D no two subdomains share a bent curve. So the even nodes can stay its key, under
            # which stores have their meshes, and stored meshes still conform with new ones.
            if self.dim == 2 and kind in ("Circle", "Ellipse") and self._ends_on_cut(points):
                path, (low, high) = partial(self._on_curve, tag), parameters[[0, -1]]
                parameters = divide_as_part(path, low, high, self.size, kind == "Circle")
                points = self._nodes(tag, parameters)
            self._curves[tag] = Curve(points, parameters, key)
        return self._curves[tag]

    def face(self, tag: int) -> Face:
        """Describe a face."""
        if tag not in self._faces:
            border, inner = self._below(2, tag)
            touching = [t for d, t in self.model.mesh.getEmbedded(2, tag) if d == 0]
            points = np.unique(self.rounding(self._vertices(touching)), axis=0)
            flat = self.dim == 2 or self.is_cut(tag) or self.model.getType(2, tag) == "Plane"
            if self.dim == 3 and self.is_cut(tag):
                nodes = np.concatenate([self.curve(c).points for c in border])
                if np.ptp(nodes, axis=0).min() > 1e-4 * self.rounding.extent:
                    raise LmorError(
                        f"OpenCASCADE failed to cut the geometry around {place_of(nodes)}. Move "
                        "the cut or the shape there a little."
                    )
            curves = [sorted(self.curve(c).key for c in part) for part in (border, inner)]
            key = digest(curves, points, None if flat else self._moments(tag))
            self._faces[tag] = Face(border, inner, points, flat, key)
        return self._faces[tag]

    def _below(self, dim: int, tag: int) -> tuple[list[int], list[int]]:
        """The entities of the next lower dimension around an entity, and those within it."""
        outer = set(self.model.getAdjacencies(dim, tag)[1].tolist())
        inner = {t for d, t in self.model.mesh.getEmbedded(dim, tag) if d == dim - 1}
        return sorted(outer - inner), sorted(inner)

    def _vertices(self, tags: Iterable[int]) -> Array:
        return np.reshape([self.model.getValue(0, tag, []) for tag in tags], (-1, 3))

    def _on_curve(self, tag: int, parameters: Array) -> Array:
        return self.model.getValue(1, tag, parameters).reshape(-1, 3)

    def _divide(self, tag: int) -> Array:
        (low,), (high,) = self.model.getParametrizationBounds(1, tag)
        kind = self.model.getType(1, tag)
        if kind == "Unknown" and self.model.occ.getMass(1, tag) < KERNEL_TOLERANCE:
            return np.array([low, high])  # the pole of a sphere, or the tip of a cone
        return divide_evenly(partial(self._on_curve, tag), low, high, self.size, kind == "Line")

    def _ends_on_cut(self, points: Array) -> bool:
        pairs = zip(points[[0, -1]].T, self.rounding.cuts, strict=False)
        return any(np.isin(x, self.rounding.numbers(planes)).any() for x, planes in pairs)

    def _nodes(self, tag: int, parameters: Array) -> Array:
        points = self._on_curve(tag, parameters)
        # The kernel lets a curve end slightly off its vertices, which other curves share.
        ends = self._vertices(self.model.getAdjacencies(1, tag)[1])
        points[[0, -1]] = ends[np.linalg.norm(points[[0, -1], None] - ends, axis=2).argmin(1)]
        return self.rounding(points)

    def _moments(self, tag: int) -> Array:
        """Lengths that tell curved faces with the same border apart."""
        occ = self.model.occ
        area, extent = occ.getMass(2, tag), self.rounding.extent
        inertia = np.array(occ.getMatrixOfInertia(2, tag)) / (area * extent)
        lengths = np.array([math.sqrt(area), *occ.getCenterOfMass(2, tag), *inertia])
        return self.rounding.numbers(lengths, digits=8)


def _fragment(
    model: Any, entities: list[tuple[int, int]], grid: Grid
) -> dict[tuple[int, int], list[int]]:
    """Cut the entities along the grid and along each other; returns the pieces of each."""
    occ, dim = model.occ, len(grid.shape)
    box = bounding_box(model, dim)
    low, high = box + np.ptp(box, axis=0).max() * np.array([[-0.1], [0.1]])
    knives = []
    for axis, planes in enumerate(grid.cuts):
        others = [k for k in range(dim) if k != axis]
        ring = [(0,), (1,)] if dim == 2 else [(0, 0), (1, 0), (1, 1), (0, 1)]
        for plane in planes[(low[axis] < planes) & (planes < high[axis])]:
            corners = np.zeros((len(ring), 3))
            corners[:, axis], corners[:, others] = plane, np.where(ring, high[others], low[others])
            points = [occ.addPoint(*corner) for corner in corners]
            if dim == 2:
                knives.append((1, occ.addLine(*points)))
            else:
                lines = [occ.addLine(points[k - 1], points[k]) for k in range(4)]
                knives.append((2, occ.addPlaneSurface([occ.addCurveLoop(lines)])))
    if len(entities) + len(knives) == 1:
        return {entity: [entity[1]] for entity in entities}
    model.removePhysicalGroups()
    _, pieces = occ.fragment(entities + knives, [], removeObject=False, removeTool=False)
    occ.synchronize()
    return {
        entity: [tag for d, tag in parts if d == entity[0]]
        for entity, parts in zip(entities, pieces, strict=False)
    }
