"""The mesh of one subdomain, as arrays and as a DOLFINx mesh, and the protocol that supplies it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.arrays import CELL_TYPES, Group, number_sets, reference_topology
from lmor_fenicsx.meshing.grid import Grid
from lmor_fenicsx.meshing.tagged import LocalIndices, TaggedMesh, mesh_tags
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


@dataclass(frozen=True, eq=False)
class SubdomainMesh(TaggedMesh):
    """One subdomain on `MPI.COMM_SELF`. It knows all groups; those that are elsewhere are empty.

    Where groups overlap, the tags hold the highest number, which is the same in every subdomain.

    Attributes:
        boundary: The facets on the boundary of the whole model.
        cut: The facets shared with other subdomains, which DOLFINx takes for exterior too.
    """

    boundary: LocalIndices
    cut: LocalIndices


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


def create_dolfinx_mesh(local: LocalMesh) -> dolfinx.mesh.Mesh:
    """A mesh on `MPI.COMM_SELF` with the same numbers of vertices and cells.

    It is put together by hand, because `dolfinx.mesh.create_mesh` renumbers the vertices.
    """
    comm, (count, dim) = MPI.COMM_SELF, local.points.shape
    kind, vertices = dolfinx.mesh.CellType[local.cell_type], cpp.common.IndexMap(comm, count)
    topology = cpp.mesh.Topology(
        kind,
        vertices,
        cpp.common.IndexMap(comm, len(local.cells)),
        cpp.graph.AdjacencyList_int32(local.cells),
        np.arange(len(local.cells), dtype=np.int64),
    )
    geometry = dolfinx.mesh.create_geometry(
        vertices,
        local.cells,
        dolfinx.fem.coordinate_element(kind, 1),
        local.points,
        np.arange(count, dtype=np.int64),
    )
    return dolfinx.mesh.Mesh(
        cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object),
        ufl.Mesh(basix.ufl.element("Lagrange", local.cell_type, 1, shape=(dim,))),
    )


def create_subdomain_mesh(local: LocalMesh, groups: Sequence[Group]) -> SubdomainMesh:
    """The DOLFINx mesh with its tags, given the groups of the whole model."""
    mesh = create_dolfinx_mesh(local)
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    sides = topology.connectivity(dim - 1, 0).array.reshape(-1, local.cut.shape[1])
    cut, *facets = _find_facets(sides, [local.cut, *local.facet_groups.values()])
    present = {dim: local.cell_groups, dim - 1: dict(zip(local.facet_groups, facets, strict=True))}
    known = {(group.dim, name_of(group)) for group in groups}
    if unknown := [
        name for d, names in present.items() for name in names if (d, name) not in known
    ]:
        raise LmorError(f"The mesh has the group {unknown[0]!r}; list it in the mesher's `groups`.")
    members = {
        group: present[group.dim].get(name_of(group), np.zeros(0, np.int32))
        for group in sorted(groups)
        if group.dim in present
    }
    values = {dim: np.full(len(local.cells), -1), dim - 1: np.full(len(sides), -1)}
    for group, entities in members.items():
        values[group.dim][entities] = group.tag
    return SubdomainMesh(
        mesh,
        mesh_tags(mesh, dim, values[dim], "cell_tags"),
        mesh_tags(mesh, dim - 1, values[dim - 1], "facet_tags"),
        None,
        tuple(groups),
        members,
        frozenset(g for g, entities in members.items() if (values[g.dim][entities] != g.tag).any()),
        np.setdiff1d(dolfinx.mesh.exterior_facet_indices(topology), cut),
        cut,
    )


def _find_facets(sides: Array, wanted: list[Array]) -> list[LocalIndices]:
    """For each array of facets given by their vertices, the rows of `sides` that they are."""
    rows = np.concatenate(wanted)
    if len(rows) == 0:
        return [np.zeros(0, np.int32) for _ in wanted]
    near = np.flatnonzero(np.isin(sides, rows).all(axis=1)).astype(np.int32)
    found = number_sets(np.concatenate([sides[near], rows]))[0][len(near) :]
    if (found >= len(near)).any():
        raise LmorError(
            "The cut or a group has facets that are no side of a cell; mend the mesher."
        )
    return [np.sort(near[part]) for part in np.split(found, np.cumsum([*map(len, wanted)])[:-1])]
