"""From plain arrays on one rank to a distributed DOLFINx mesh with its groups."""

import difflib
import warnings
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from scipy.sparse import csr_array

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.meshing.reading.arrays import Group, Indices, MeshArrays
from lmor_fenicsx.messages import gather, scatter
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.communicators import require_communicators

LocalIndices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A mesh with gmsh's physical groups, which may overlap.

    `MeshTags` hold one number for each entity. Where groups overlap it is that of the smallest,
    and a subdomain's only if the cell is in no other group. `cells` and `facets` give whole groups.

    Attributes:
        mesh: The mesh, with a layer of ghost cells across shared facets.
        cell_tags: Group numbers of the cells that are in a group.
        facet_tags: Group numbers of the facets that are in a group.
        subdomains: For each cell the number of its group whose name starts with "subdomain",
            or else of its gmsh partition. None if there are neither.
        groups: All physical groups, empty ones too; the same on every rank.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    subdomains: MeshTags | None
    groups: tuple[Group, ...]
    _members: dict[Group, LocalIndices] = field(repr=False)
    _hidden: frozenset[Group] = field(repr=False)

    def cells(self, group: str | int) -> LocalIndices:
        """This rank's cells, ghosts included, in the group of that name or number."""
        return self._entities(group, self.mesh.topology.dim)

    def facets(self, group: str | int) -> LocalIndices:
        """This rank's facets, ghosts included, in the group of that name or number."""
        return self._entities(group, self.mesh.topology.dim - 1)

    def tag(self, name: str, dim: int | None = None) -> int:
        """The number of a named group, as in `dx(tag)` and `ds(tag)`.

        Warns if other groups' numbers stand for part of this one in the tags.

        Args:
            name: The group's name.
            dim: Its dimension, where groups of several dimensions have the name.
        """
        group, *others = self._find(name, dim)
        if any(other.tag != group.tag for other in others):
            found = ", ".join(f"{g.tag} of dimension {g.dim}" for g in [group, *others])
            raise LmorError(f"Several groups are named {name!r}: {found}. Pass dim, or a number.")
        if group in self._hidden:
            warnings.warn(
                f"Other groups overlap the group {group}, and the tags hold their numbers there. "
                f"To integrate over all of it, make MeshTags from cells({name!r}) or "
                f"facets({name!r}).",
                LmorWarning,
                stacklevel=2,
            )
        return group.tag

    def _entities(self, key: str | int, dim: int) -> LocalIndices:
        return np.unique(np.concatenate([self._members[g] for g in self._find(key, dim)]))

    def _find(self, key: str | int, dim: int | None) -> list[Group]:
        named = [group for group in self.groups if key in (group.name or None, group.tag)]
        if found := [group for group in named if dim in (None, group.dim)]:
            return found
        candidates = [group for group in self.groups if dim in (None, group.dim)]
        message = f"There is no group {key!r}" + ("." if dim is None else f" of dimension {dim}.")
        if named:
            message += f" There is one of dimension {named[0].dim}."
        elif close := difflib.get_close_matches(str(key), [g.name for g in candidates], n=1):
            message += f" Did you mean {close[0]!r}?"
        listed = ", ".join(map(str, candidates[:20])) + (", ..." if len(candidates) > 20 else "")
        raise LmorError(f"{message} The groups are: {listed or 'none'}.")


def create_tagged_mesh(arrays: MeshArrays | None, comm: MPI.Comm) -> TaggedMesh:
    """Distribute a mesh over `comm`. Collective.

    Args:
        arrays: The mesh on rank 0 of `comm`, and None on its other ranks.
        comm: The new mesh's communicator; `MPI.COMM_SELF` keeps it whole on this rank.
    """
    with together(comm):
        whole = None if arrays is None else _Labels.of(arrays)
    require_communicators(comm, "another mesh")
    mesh = _create_mesh(arrays, comm)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)

    # A cell keeps its vertices' order, so its k-th facet here is its k-th facet in the arrays.
    cells = np.asarray(mesh.topology.original_cell_index)
    _, facets = np.unique(mesh.topology.connectivity(dim, dim - 1).array, return_index=True)
    wanted = gather(comm, (cells, facets))
    parts = None
    if arrays is not None and whole is not None and wanted is not None:
        parts = [whole.part(c, arrays.cell_facets[c].ravel()[f]) for c, f in wanted]
    labels: _Labels = scatter(comm, parts)

    members: dict[Group, LocalIndices] = {}
    for sets, set_dim in [(labels.cell_sets, dim), (labels.facet_sets, dim - 1)]:
        columns = sets.tocsc()
        entities = np.split(columns.indices.astype(np.int32), columns.indptr[1:-1])
        members |= {g: entities[k] for k, g in enumerate(labels.groups) if g.dim == set_dim}
    subdomains = labels.subdomains
    return TaggedMesh(
        mesh,
        mesh_tags(mesh, dim, labels.cell_values, "cell_tags"),
        mesh_tags(mesh, dim - 1, labels.facet_values, "facet_tags"),
        None if subdomains is None else mesh_tags(mesh, dim, subdomains, "subdomains"),
        labels.groups,
        members,
        labels.hidden,
    )


@dataclass(frozen=True)
class _Labels:
    """What the groups say of each cell and facet. Values are group numbers, or -1 for none."""

    groups: tuple[Group, ...]
    hidden: frozenset[Group]
    cell_sets: csr_array  # (cells, groups)
    facet_sets: csr_array  # (facets, groups)
    cell_values: Indices
    facet_values: Indices
    subdomains: Indices | None

    @staticmethod
    def of(arrays: MeshArrays) -> "_Labels":
        dim, groups = arrays.dim, arrays.groups
        sizes = {dim: len(arrays.cells), dim - 1: int(arrays.cell_facets.max()) + 1}
        parts = {g for g in groups if g.dim == dim and g.name.lower().startswith("subdomain")}
        others = [g for g in groups if g.dim in sizes and g not in parts]
        values = {d: np.full(size, -1) for d, size in sizes.items()}
        for group in [*parts, *sorted(others, key=lambda g: (len(groups[g]), g), reverse=True)]:
            values[group.dim][groups[group]] = group.tag
        return _Labels(
            tuple(groups),
            frozenset(g for g in others if (values[g.dim][groups[g]] != g.tag).any()),
            _membership(groups, dim, sizes[dim]),
            _membership(groups, dim - 1, sizes[dim - 1]),
            values[dim],
            values[dim - 1],
            _subdomains(arrays, sorted(parts)) if parts else arrays.partitions,
        )

    def part(self, cells: Indices, facets: Indices) -> "_Labels":
        return _Labels(
            self.groups,
            self.hidden,
            self.cell_sets[cells],
            self.facet_sets[facets],
            self.cell_values[cells],
            self.facet_values[facets],
            None if self.subdomains is None else self.subdomains[cells],
        )


def _membership(groups: dict[Group, Indices], dim: int, size: int) -> csr_array:
    none = np.empty(0, dtype=np.int64)
    members = [entities if group.dim == dim else none for group, entities in groups.items()]
    rows = np.concatenate([none, *members])
    columns = np.repeat(np.arange(len(groups)), [len(entities) for entities in members])
    return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(size, len(groups)))


def _subdomains(arrays: MeshArrays, parts: list[Group]) -> Indices:
    values = np.full(len(arrays.cells), -1)
    rule = 'Put every cell in exactly one group whose name starts with "subdomain", or rename them.'
    for group in parts:
        cells = arrays.groups[group]
        if (taken := values[cells].max(initial=-1)) >= 0:
            other = next(part for part in parts if part.tag == taken)
            raise LmorError(f"The subdomains {other} and {group} overlap. {rule}")
        values[cells] = group.tag
    if missing := np.count_nonzero(values < 0):
        raise LmorError(f"{missing} of {len(values)} cells are in no subdomain. {rule}")
    return values


def _create_mesh(arrays: MeshArrays | None, comm: MPI.Comm) -> Mesh:
    cell_type, degree, gdim = comm.bcast(
        None if arrays is None else (arrays.cell_type, arrays.degree, arrays.points.shape[1])
    )
    element = basix.ufl.element(
        "Lagrange",
        cell_type,
        degree,
        basix.LagrangeVariant.equispaced,
        shape=(gdim,),
        dtype=dolfinx.default_real_type,
    )
    cells = np.empty((0, element.dim // gdim), dtype=np.int64) if arrays is None else arrays.cells
    points = np.empty((0, gdim)) if arrays is None else arrays.points
    partitioner = None
    if comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def mesh_tags(mesh: Mesh, dim: int, values: Indices, name: str) -> MeshTags:
    """Tags for the entities whose value is not negative."""
    entities = np.flatnonzero(values >= 0).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities, values[entities].astype(np.int32))
    tags.name = name
    return tags
