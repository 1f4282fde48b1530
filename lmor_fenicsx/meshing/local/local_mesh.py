"""The mesh of one subdomain, as arrays, and the protocol that supplies it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.reading.arrays import CELL_TYPES, Group, reference_topology
from lmor_fenicsx.runtime.records import digest, record

type Name = str | int
"""What a group goes by: its name, or its number if it has none."""


@record
class LocalMesh:
    """A subdomain's straight-sided cells. Make one with `create_local_mesh`.

    Attributes:
        points: (vertices, 2 or 3), distinct and ordered by position.
        cells: Rows of `points` in DOLFINx's order, (cells, vertices per cell).
        cut: The facets that a neighbour has too, as rows of vertices.
        cell_groups: The cells of each group that is present.
        facet_groups: Likewise the facets, as rows of vertices.
    """

    points: Array
    cells: Array
    cut: Array
    cell_groups: dict[Name, Array]
    facet_groups: dict[Name, Array]

    @property
    def cell_type(self) -> str:
        """The name of the cells' shape."""
        return CELL_TYPES[self.points.shape[1], self.cells.shape[1]]

    @property
    def margin(self) -> float:
        """The distance below which a point counts as on a cut."""
        return 1e-6 * float(np.ptp(self.points, axis=0).max())

    @cached_property
    def token(self) -> str:
        """A hash of the contents."""
        return digest(self)


class Mesher(Protocol):
    """Meshes the boxes of a grid one by one. No method communicates.

    Every solve calls `keys`, then `groups`, then `mesh` for the keys that neither memory nor the
    store has, and last `release`. Neighbours must have the same facets on their cut, to the bit.
    """

    @property
    def grid(self) -> Grid:
        """The subdomains, fixed for the problem's life."""

    def keys(self, labels: Sequence[int]) -> Mapping[int, str]:
        """For those of the subdomains that are not empty, a hash of all the mesh depends on."""

    def groups(self) -> Sequence[Group]:
        """The groups of the whole model, the same on every rank."""

    def mesh(self, label: int) -> LocalMesh:
        """Mesh a subdomain for which `keys` has just given a key."""

    def release(self) -> None:
        """Free whatever was held for `mesh`."""


def name_of(group: Group) -> Name:
    """What a group goes by in a `LocalMesh`."""
    return group.name or group.tag


def number_points(points: Array) -> tuple[Array, Array]:
    """The distinct points of (..., axes) ordered by position, and the number (...) of each."""
    flat = points.reshape(-1, points.shape[-1]) + 0.0  # the sum makes -0.0 zero
    order = np.lexsort(flat.T)
    starts = np.ones(len(flat), dtype=bool)
    starts[1:] = np.diff(flat[order], axis=0).any(axis=1)
    numbers = np.empty(len(flat), np.int32)
    numbers[order] = np.cumsum(starts) - 1
    return flat[order[starts]], numbers.reshape(points.shape[:-1])


def create_local_mesh(
    points: Array,
    cells: Array,
    cut: Array,
    cell_groups: Mapping[Name, Array] | None = None,
    facet_groups: Mapping[Name, Array] | None = None,
) -> LocalMesh:
    """Join equal points, drop unused ones, and number the rest by position.

    That numbering orients every edge and face alike in all subdomains that have it, as Nédélec
    elements need. The arguments are the attributes of `LocalMesh`, with the points in any order.
    """
    points, cells = np.asarray(points, dtype=float), np.asarray(cells)
    if points.shape[1:] + cells.shape[1:] not in CELL_TYPES or not len(cells):
        raise LmorError(
            f"The mesh has points of shape {points.shape} and cells of shape {cells.shape}; pass "
            "triangles or quadrilaterals in 2D, or tetrahedra or hexahedra in 3D."
        )
    points, numbers = number_points(points)
    used = np.zeros(len(points), dtype=bool)
    used[numbers[cells]] = True
    numbers = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)[numbers]
    width = len(reference_topology(CELL_TYPES[points.shape[1], cells.shape[1]])[-2][0])

    def facets(rows: Array) -> Array:
        return np.unique(np.sort(numbers[np.asarray(rows, int).reshape(-1, width)]), axis=0)

    return LocalMesh(
        points[used],
        numbers[cells],
        facets(cut),
        {n: np.unique(c).astype(np.int32) for n, c in (cell_groups or {}).items() if len(c)},
        {n: facets(rows) for n, rows in (facet_groups or {}).items() if len(rows)},
    )


def merge_meshes(meshes: Iterable[LocalMesh]) -> LocalMesh:
    """One mesh with the cells of all, in their order, and with no cut."""
    points, cells, start, count = [], [], 0, 0
    cell_groups, facet_groups = defaultdict(list), defaultdict(list)
    for mesh in meshes:
        points.append(mesh.points)
        cells.append(mesh.cells + start)
        for name, members in mesh.cell_groups.items():
            cell_groups[name].append(members + count)
        for name, rows in mesh.facet_groups.items():
            facet_groups[name].append(rows + start)
        start, count = start + len(mesh.points), count + len(mesh.cells)
    return create_local_mesh(
        np.concatenate(points),
        np.concatenate(cells),
        np.arange(0),
        {name: np.concatenate(parts) for name, parts in cell_groups.items()},
        {name: np.concatenate(parts) for name, parts in facet_groups.items()},
    )
