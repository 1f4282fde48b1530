"""A rank's cells, sorted into pieces: one for each subdomain that they belong to."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem, la

from lmor_fenicsx.fem.hashing import hash_cells
from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)


def grouped(labels: Array) -> dict[int, Array]:
    """For each label, in ascending order, the indices at which it stands."""
    if len(labels) == 0:
        return {}
    low, high = int(labels.min()), int(labels.max())
    if high - low < len(labels):
        names, keys = np.arange(low, high + 1), labels - low
    else:
        names, keys = np.unique(labels, return_inverse=True)
    ends, order = np.zeros(len(names) + 1, np.int32), np.empty(len(labels), np.int32)
    _C.sort_small_keys(len(keys), keys.astype(np.int32, copy=False), len(names), ends, order)
    runs = zip(names.tolist(), pairwise([0, *ends[:-1].tolist()]), strict=True)
    return {name: order[start:stop] for name, (start, stop) in runs if stop > start}


def gather(values: Array, dofmap: Array, cells: Array) -> Array:
    """(cells, nodes · width) `values[dofmap[cells]]`, for values of the shape (rows, width)."""
    nodes, raw = dofmap.shape[1], values.view(np.uint8)
    gathered = np.empty((len(cells), nodes * raw.shape[1]), np.uint8)
    _C.gather_cell_values(len(cells), cells, nodes, dofmap, raw.shape[1], raw, gathered)
    return gathered.view(values.dtype)


def distinct_nodes(
    dofmap: Array, cells: Mapping[int, Array], shift: int = 0
) -> Iterator[tuple[int, Array, Array]]:
    """Each label, its cells' distinct `node >> shift`, and where `dofmap[cells]` first has them."""
    first = np.full((dofmap.max(initial=0) >> shift) + 1, -1, np.int32)
    width = dofmap.shape[1]
    for label, own in cells.items():
        found = np.empty(len(own) * width, np.int32)
        count = _C.find_distinct_nodes(len(own), own, width, dofmap, shift, first, found)
        nodes = np.sort(found[:count])
        yield label, nodes, first[nodes]
        first[nodes] = -1


class Pieces:
    """The pieces of one rank.

    Work on a piece costs in proportion to it, not to the mesh, and needs no submesh, whose
    orientations could differ and whose communicators would run out.

    Attributes:
        space: The user's function space.
        labels: The subdomain of each owned cell.
        cells: By subdomain.
        rows: The same as columns, which all integrals over the whole mesh share.
        dofs: By subdomain, the local indices of its unknowns, ascending, blocks unrolled.
        size: The number of this rank's unknowns, ghosts included.
        points: (nodes, 3) the mesh's own array of coordinates.
        geometry_nodes: (cells, nodes) the rows of `points`. DOLFINx copies them at each access.
    """

    def __init__(self, space: fem.FunctionSpace, labels: Array) -> None:
        self.space, self.labels = space, labels
        self.cells = grouped(labels)
        self.rows = {label: cells[:, None] for label, cells in self.cells.items()}
        self.points, self.geometry_nodes = space.mesh.geometry.x, space.mesh.geometry.dofmaps[0]
        self._dofmap, self._block = space.dofmap.list, space.dofmap.bs
        self._index_map = index_map = space.dofmap.index_map
        self.size: int = (index_map.size_local + index_map.num_ghosts) * self._block
        self._places = np.empty(self.size, np.int32)
        self._shapes: dict[int, Array] = {}
        self.dofs: dict[int, Array] = {}
        self._first: dict[int, Array] = {}
        for label, nodes, first in distinct_nodes(self._dofmap, self.cells):
            self.dofs[label], self._first[label] = self.unrolled(nodes), first

    @cached_property
    def labels_with_ghosts(self) -> Array:
        """The subdomain of each cell, owned or not. The first use is collective."""
        topology = self.space.mesh.topology
        vector = la.vector(topology.index_map(topology.dim), dtype=np.int64)
        vector.array[: len(self.labels)] = self.labels
        vector.scatter_forward()
        return vector.array.copy()

    def shape_hashes(self, label: int) -> Array:
        """A hash of the coordinates of each of a piece's cells, kept until `note_moved`."""
        if label not in self._shapes:
            self._shapes[label] = hash_cells(self.points, self.geometry_nodes, self.cells[label])[0]
        return self._shapes[label]

    def note_moved(self, labels: Iterable[int]) -> None:
        """Forget what depends on the coordinates in these subdomains."""
        for label in labels:
            self._shapes.pop(label, None)

    def global_ids(self, dofs: Array) -> Array:
        """The global numbers of local unknowns."""
        size, index_map = self._block, self._index_map
        if index_map.num_ghosts == 0:
            return dofs.astype(np.int64) + index_map.local_range[0] * size
        nodes, components = np.divmod(dofs, size)
        return index_map.local_to_global(nodes.astype(np.int32)) * size + components

    def cell_dofs(self, cells: Array) -> Array:
        """(cells, unknowns of a cell) the local indices of their unknowns."""
        return self.unrolled(self._dofmap[cells].ravel()).reshape(len(cells), -1)

    def cell_places(self, label: int, places: Array, cells: Array) -> Array:
        """`cell_dofs` for cells of a piece whose unknowns are numbered by `places` instead."""
        self._places[self.dofs[label]] = places
        return gather(self._places.reshape(-1, self._block), self._dofmap, cells)

    def a_cell_of_each_dof(self, label: int) -> tuple[Array, Array]:
        """For each of a piece's unknowns, a cell that has it and its index there."""
        cells, local = np.divmod(self._first[label], self._dofmap.shape[1])
        return np.repeat(self.cells[label][cells], self._block), self.unrolled(local)

    def vector(self, dtype: Any) -> la.Vector:
        """A zero vector over the space, with ghosts. Collective."""
        return la.vector(self._index_map, self._block, dtype=dtype)

    def unrolled(self, nodes: Array) -> Array:
        """The unknowns at these nodes of the dofmap."""
        size = self._block
        if size == 1:
            return nodes
        return (nodes[:, None] * size + np.arange(size, dtype=np.int32)).ravel()
