"""A field that lives on the subdomains' own meshes."""

import os
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.nodal import owned_cells
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.local_mesh import merge_meshes
from lmor_fenicsx.meshing.local.subdomain_mesh import (
    SubdomainMesh,
    create_dolfinx_mesh,
    create_subdomain_mesh,
)
from lmor_fenicsx.messages import allgather
from lmor_fenicsx.output.paraview import vtu_path, vtu_piece, write_pieces
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.sources.local_source import Parts


class MeshedField:
    """The `solution.function` of a locally meshed problem. Each rank holds its subdomains' arrays.

    Attributes:
        unknowns: The number of finite element unknowns in the whole model, fixed ones included.
        cells: The number of its cells.
    """

    def __init__(self, comm: MPI.Intracomm, parts: Parts) -> None:
        self._comm, self._parts = comm, parts
        is_complex = any(comm.allgather(any(map(np.iscomplexobj, parts.values.values()))))
        self._dtype = np.dtype(complex if is_complex else dolfinx.default_scalar_type)
        self.unknowns: int = comm.allreduce(parts.unknowns)
        self.cells: int = comm.allreduce(parts.cells)

    def pieces(self) -> Iterator[tuple[int, SubdomainMesh, fem.Function]]:
        """The label, the mesh and the field of each of this rank's subdomains. Not collective.

        Each takes MPI communicators while it lives, so do not keep more than some dozens.
        """
        for label in sorted(self._parts.meshes):
            tagged = create_subdomain_mesh(self._parts.meshes[label], self._parts.groups)
            yield label, tagged, self._function(tagged.mesh, self._parts.values[label])

    def eval(self, points: ArrayLike) -> Array:
        """The values `(n, *value shape)` at points (n, axes); NaN outside the mesh. Collective.

        Each rank may ask for other points.
        """
        comm, parts, dim = self._comm, self._parts, len(self._parts.grid.shape)
        with together(comm):
            mine = np.asarray(points, dtype=float)
            if mine.ndim != 2 or mine.shape[1] not in (dim, 3) or not np.isfinite(mine).all():
                raise LmorError(
                    f"The points have the shape {mine.shape}; pass finite coordinates (n, {dim})."
                )
        asked = allgather(comm, np.pad(mine, [(0, 0), (0, 3 - mine.shape[1])]))
        x = np.concatenate(asked)
        found = []
        with together(comm):
            for label, local in parts.meshes.items():
                if len(near := np.flatnonzero(parts.grid.holds(label, x, local.margin))):
                    function = self._function(create_dolfinx_mesh(local), parts.values[label])
                    inside, values = _values_at(function, x[near])
                    found.append((label, near[inside], values))
        result = np.full((len(x), parts.element.reference_value_size), np.nan, self._dtype)
        for _, at, values in sorted(each for part in allgather(comm, found) for each in part):
            result[at] = values
        start = sum(map(len, asked[: comm.rank]))
        return result[start : start + len(mine)].reshape(-1, *parts.element.reference_value_shape)

    def write(self, path: str | os.PathLike[str], name: str = "u") -> None:
        """Write one .vtu file for ParaView, with the cell data "group" and "subdomain". Collective.

        Args:
            path: The file, which rank 0 writes. Its folder is made if need be.
            name: The field's name in it.
        """
        file, texts = vtu_path(path), []
        with together(self._comm):
            for label, tagged, function in self.pieces():
                mesh = tagged.mesh
                labels = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, owned_cells(mesh), label)
                fields: list[Any] = [
                    (name, function),
                    ("group", tagged.cell_tags),
                    ("subdomain", labels),
                ]
                texts.append(vtu_piece(fields))
        write_pieces(self._comm, file, b"".join(texts))

    def merged(self) -> tuple[SubdomainMesh, fem.Function]:
        """The whole mesh and the field on it, on `MPI.COMM_SELF` of every rank. Collective.

        The problem's `forms` takes this mesh too, which gives a plain DOLFINx problem to compare.
        """
        parts = self._parts
        own = {}
        for label, local in parts.meshes.items():
            dofmap = fem.functionspace(create_dolfinx_mesh(local), parts.element).dofmap
            own[label] = local, parts.values[label].reshape(-1, dofmap.bs)[dofmap.list]
        meshes, by_cell = zip(*dict(sorted(merged(self._comm, own).items())).values(), strict=True)
        tagged = create_subdomain_mesh(merge_meshes(meshes), parts.groups)
        function = self._function(tagged.mesh, 0)
        # The vertices keep their order, so each cell has its unknowns in the same order as before.
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = np.concatenate(by_cell)
        return tagged, function

    def _function(self, mesh: dolfinx.mesh.Mesh, values: Any) -> fem.Function:
        space = fem.functionspace(mesh, self._parts.element)
        function = fem.Function(space, name="u", dtype=self._dtype)
        function.x.array[:] = values
        return function


def _values_at(function: fem.Function, points: Array) -> tuple[Array, Array]:
    """Which of the points (n, 3) lie in the function's mesh, and its values there."""
    mesh, geometry = function.function_space.mesh, dolfinx.geometry
    extent = np.ptp(mesh.geometry.x, axis=0).max()
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9 * extent)
    candidates = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(mesh, candidates, points)
    inside = np.flatnonzero(np.diff(cells.offsets))
    values = function.eval(points[inside], cells.array[cells.offsets[inside]])
    return inside, values.reshape(len(inside), function.function_space.value_size)
