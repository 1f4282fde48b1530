"""A subdomain's arrays as a DOLFINx mesh with tags."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.local_mesh import LocalMesh, name_of
from lmor_fenicsx.meshing.reading.arrays import Group, number_sets
from lmor_fenicsx.meshing.reading.tagged import LocalIndices, TaggedMesh, mesh_tags
from lmor_fenicsx.runtime.communicators import require_communicators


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


def create_dolfinx_mesh(local: LocalMesh) -> dolfinx.mesh.Mesh:
    """A mesh on `MPI.COMM_SELF` with the same numbers of vertices and cells.

    It is put together by hand, because `dolfinx.mesh.create_mesh` renumbers the vertices.
    """
    comm, (count, dim) = MPI.COMM_SELF, local.points.shape
    require_communicators(comm, "a subdomain's mesh")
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
