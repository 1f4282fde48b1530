"""The mesher for a geometry described with gmsh's OpenCASCADE kernel."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from lmor_fenicsx.checks import is_count, is_positive
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.cad import CutModel, Geometry, Rounding, bounding_box, build_model
from lmor_fenicsx.meshing.local.filling import CAD_OPTIONS, fill_face, fill_volume, segments
from lmor_fenicsx.meshing.local.grid import Grid, are_cuts, check_boxes
from lmor_fenicsx.meshing.local.local_mesh import LocalMesh, Name, create_local_mesh
from lmor_fenicsx.meshing.reading.arrays import Group
from lmor_fenicsx.meshing.reading.files import NOT_PERIODIC, is_periodic
from lmor_fenicsx.meshing.session import import_gmsh, private_model
from lmor_fenicsx.runtime.records import digest

MOST_CELLS = 1e7
"""A mesh size that asks for more cells than this in one subdomain is taken for a slip."""


class GmshMesher:
    """Cuts the geometry along the grid, and fills each piece with triangles or tetrahedra.

    Args:
        geometry: Adds the shapes and the physical groups to the `gmsh.model` that it is given.
        subdomains: For each axis a count of equal boxes, or the coordinates of the cuts.
        size: The cells' edge length.
    """

    def __init__(self, geometry: Geometry, subdomains: Any, size: float) -> None:
        axes = subdomains if isinstance(subdomains, tuple | list) else ()
        check_boxes(axes)
        if len(axes) not in (2, 3) or not all(is_count(a, 1) or are_cuts(a) for a in axes):
            raise LmorError(
                f"`subdomains` is {subdomains!r}; pass for each of the two or three axes a "
                "positive count, or a list of ascending coordinates at which to cut."
            )
        self._axes: list[Any] = [axis if is_count(axis, 1) else list(axis) for axis in axes]
        self._session = ExitStack()
        self._cad: CutModel | None = None
        self.set(geometry, size)

    def set(self, geometry: Geometry, size: float) -> None:
        """Take another geometry or size. The grid stays."""
        if not callable(geometry):
            raise LmorError(
                f"`geometry` is {geometry!r}; pass a function that adds shapes to a gmsh model."
            )
        if not is_positive(size):
            raise LmorError(f"`mesh_size` is {size!r}; pass a positive length.")
        self.geometry, self.size = geometry, float(size)
        self._keys: dict[int, str | None] = {}
        self._groups: Sequence[Group] | None = None

    @property
    def grid(self) -> Grid:
        """The subdomains. Counts divide the bounding box of the geometry at the first use."""
        return self._grid_and_rounding[0]

    def keys(self, labels: Sequence[int]) -> Mapping[int, str]:
        """For those of the subdomains that are not empty, a hash of their piece of the geometry."""
        if unknown := [label for label in labels if label not in self._keys]:
            cad, version = self._cut_model(), import_gmsh().__version__
            with cad.current():
                self._keys |= {
                    d: digest(version, cad.key(d)) if d in cad.regions else None for d in unknown
                }
        return {label: key for label in labels if (key := self._keys[label])}

    def groups(self) -> Sequence[Group]:
        """The physical groups of cells and of facets."""
        return self._cut_model().groups if self._groups is None else self._groups

    def mesh(self, label: int) -> LocalMesh:
        """Mesh a subdomain: its curves, then its faces, then its volumes."""
        cad = self._cut_model()
        with cad.current():
            dim, regions = cad.dim, sorted(cad.regions[label], key=cad.region_key)
        sides = {
            tag: fill_face(cad, tag) if dim == 3 else segments(cad, [tag])
            for tag in {side for region in regions for side in cad.sides(region)}
        }
        cells = {tag: _fill(cad, tag, sides) for tag in regions}
        return _assembled(cad, cells, sides)

    def release(self) -> None:
        """Remove the model from gmsh."""
        self._cad = None
        self._session.close()

    @cached_property
    def _grid_and_rounding(self) -> tuple[Grid, Rounding]:
        with private_model(CAD_OPTIONS) as gmsh:
            build_model(gmsh.model, self.geometry, len(self._axes))
            box = bounding_box(gmsh.model, len(self._axes))
            if is_periodic(gmsh.model):
                warnings.warn(NOT_PERIODIC, LmorWarning, stacklevel=2)
        # Only the order of magnitude enters the keys, so that an edit of the outline changes few.
        extent = float(10.0 ** np.floor(np.log10(np.ptp(box, axis=0).max()) + 0.37))
        grid = Grid(
            [
                np.linspace(low, high, axis + 1)[1:-1] if is_count(axis, 1) else axis
                for axis, (low, high) in zip(self._axes, box.T, strict=False)
            ]
        )
        return grid, Rounding(extent, grid.cuts)

    def _cut_model(self) -> CutModel:
        if self._cad is None:
            grid, rounding = self._grid_and_rounding
            options = {**CAD_OPTIONS, "Mesh.MeshSizeMax": self.size}
            model = self._session.enter_context(private_model(options)).model
            build_model(model, self.geometry, len(grid.shape))
            dim = len(grid.shape)
            measure = sum(model.occ.getMass(*entity) for entity in model.getEntities(dim))
            if measure > MOST_CELLS * len(grid) * self.size**dim:
                raise LmorError(
                    f"mesh_size = {self.size:g} asks for over {MOST_CELLS:.0e} cells in a "
                    "subdomain; raise it, or check the geometry's unit."
                )
            box = bounding_box(model, dim)
            self._cad = CutModel(model, grid, rounding, self.size)
            # Each private model first measures the current one, so a small one stands in.
            self._session.enter_context(private_model(options))
            for corner in box:
                model.geo.addPoint(*corner)
            model.geo.synchronize()
            self._groups = self._cad.groups
        return self._cad


def _fill(cad: CutModel, region: int, sides: Mapping[int, Array]) -> Array:
    if cad.dim == 2:
        return fill_face(cad, region)
    faces, inner = sorted(cad.sides(region), key=cad.side_key), cad.inner_sides(region)
    shell = [sides[tag] for tag in faces if tag not in inner]
    return fill_volume(shell, [sides[tag] for tag in faces if tag in inner], cad.size)


def _assembled(cad: CutModel, cells: Mapping[int, Array], sides: Mapping[int, Array]) -> LocalMesh:
    """Join the meshes of the regions and their sides, each given by its corners."""
    dim = cad.dim
    parts = [*cells.values(), *sides.values()]
    points = np.concatenate([part.reshape(-1, 3) for part in parts])[:, :dim]
    rows = np.split(np.arange(len(points)), np.cumsum([part.size // 3 for part in parts])[:-1])
    vertices = np.concatenate(rows[: len(cells)]).reshape(-1, dim + 1)
    groups: dict[int, dict[Name, list[Array]]] = {d: defaultdict(list) for d in (dim, dim - 1)}
    cut = [np.arange(0)]
    for tag, corners in zip(cells, rows, strict=False):
        for name in cad.names(dim, tag):
            groups[dim][name].append(corners[:: dim + 1] // (dim + 1))
    for tag, corners in zip(sides, rows[len(cells) :], strict=True):
        for name in cad.names(dim - 1, tag):
            groups[dim - 1][name].append(corners)
        if cad.is_cut(tag):
            cut.append(corners)
    members = [{n: np.concatenate(p) for n, p in found.items()} for found in groups.values()]
    return create_local_mesh(points, vertices, np.concatenate(cut), *members)
