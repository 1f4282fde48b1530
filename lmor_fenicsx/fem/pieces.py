"""A rank's cells, sorted into pieces: one for each subdomain that they belong to."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, la

from lmor_fenicsx.linalg.dense import Array


def grouped(labels: Array) -> dict[int, Array]:
    """For each label, the indices at which it stands."""
    order = np.argsort(labels, kind="stable").astype(np.int32)
    names, starts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


class Pieces:
    """The pieces of one rank, each with a numbering of its own.

    Assembly through that numbering costs in proportion to the piece, not to the mesh, and needs no
    submesh, whose orientations could differ and whose communicators would run out.

    Attributes:
        space: The user's function space.
        labels: The subdomain of each owned cell.
        cells: By subdomain.
        dofs: By subdomain, the local indices of its unknowns, blocks unrolled.
        geometry_nodes: (cells, nodes) the rows of `geometry.x`. DOLFINx copies them at each access.
        compact_space: A space in which each cell has the indices of its own piece.
    """

    def __init__(self, space: fem.FunctionSpace, labels: Array) -> None:
        self.space, self.labels = space, labels
        self.cells = grouped(labels)
        self.geometry_nodes = space.mesh.geometry.dofmaps[0]
        self.dofs: dict[int, Array] = {}
        self._first: dict[int, Array] = {}
        dofmap = space.dofmap.list
        compact = np.zeros_like(dofmap)
        largest = 1
        for label, cells in self.cells.items():
            nodes, first, inverse = np.unique(dofmap[cells], return_index=True, return_inverse=True)
            compact[cells] = inverse.reshape(len(cells), -1)
            self.dofs[label] = self.unrolled(nodes)
            self._first[label] = first.astype(np.int32)
            largest = max(largest, len(nodes))
        self.compact_space = self._serial_space(compact, largest)

    @cached_property
    def whole_space(self) -> Any:
        """The user's numbering of this rank's unknowns, free of any communication."""
        index_map = self.space.dofmap.index_map
        return self._serial_space(
            self.space.dofmap.list, index_map.size_local + index_map.num_ghosts
        )

    @cached_property
    def labels_with_ghosts(self) -> Array:
        """The subdomain of each cell, owned or not. The first use is collective."""
        topology = self.space.mesh.topology
        vector = la.vector(topology.index_map(topology.dim), dtype=np.int64)
        vector.array[: len(self.labels)] = self.labels
        vector.scatter_forward()
        return vector.array.copy()

    def global_ids(self, dofs: Array) -> Array:
        """The global numbers of local unknowns."""
        size = self.space.dofmap.bs
        nodes, components = np.divmod(dofs, size)
        return (
            self.space.dofmap.index_map.local_to_global(nodes.astype(np.int32)) * size + components
        )

    def a_cell_of_each_dof(self, label: int) -> tuple[Array, Array]:
        """For each of a piece's unknowns, a cell that has it and its index there."""
        cells, local = np.divmod(self._first[label], self.space.dofmap.list.shape[1])
        return np.repeat(self.cells[label][cells], self.space.dofmap.bs), self.unrolled(local)

    def vector(self, dtype: Any) -> la.Vector:
        """A zero vector over the space, with ghosts. Collective."""
        return la.vector(self.space.dofmap.index_map, self.space.dofmap.bs, dtype=dtype)

    def unrolled(self, nodes: Array) -> Array:
        """The unknowns at these nodes of the dofmap."""
        size = self.space.dofmap.bs
        return (nodes[:, None] * size + np.arange(size)).astype(np.int32).ravel()

    def _serial_space(self, dofmap: Array, nodes: int) -> Any:
        space, size = self.space, self.space.dofmap.bs
        numbering = cpp.fem.DofMap(
            space.dofmap.dof_layout,
            cpp.common.IndexMap(MPI.COMM_SELF, nodes),
            size,
            cpp.graph.AdjacencyList_int32(np.array(dofmap)),
            size,
        )
        return cpp.fem.FunctionSpace_float64(
            space.mesh._cpp_object, space.element._cpp_object, numbering
        )
