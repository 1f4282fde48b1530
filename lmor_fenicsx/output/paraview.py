"""Writing functions of any element to one file that ParaView opens.

DOLFINx's writers each take only some elements, or several files. Here every field is interpolated
into one Lagrange space that holds it, and the ranks' parts become the pieces of a binary VTU file.
"""

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from dolfinx.plot import vtk_mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.nodal import (
    Field,
    lagrange_space,
    nodal_values,
    owned_cells,
    real_parts,
    tag_values,
)
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import gather
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import printable, writing

# From version 2.2 on, VTK numbers the nodes of a Lagrange hexahedron as DOLFINx assumes.
_HEAD = b"""<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid>
"""
_TAIL = b"</UnstructuredGrid>\n</VTKFile>\n"
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}


def write_paraview(path: str | os.PathLike[str], /, *fields: Field, **named: Field) -> None:
    """Write fields on one mesh to a .vtu file. Collective.

    Piecewise constants and tags become cell data, all else point data. Jumps between cells are
    kept. A complex field is written as `<name>_real` and `<name>_imag`, and a mixed one as
    `<name>_0`, `<name>_1`, ...

    Args:
        path: The file, which rank 0 writes. Its folder is made if need be.
        *fields: Functions or cell tags, written under their own names. Untagged cells get -1.
        **named: Likewise, under the names given.
    """
    given = [(getattr(field, "name", ""), field) for field in fields] + list(named.items())
    comm, file = _common_mesh(given).comm, vtu_path(path)
    write_pieces(comm, file, vtu_piece(given))


def vtu_path(path: Any) -> Path:
    """The path, if it names a .vtu file."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix != ".vtu":
        raise LmorError(f"The path is {path!r}; pass one that ends in .vtu.")
    return Path(path)


def vtu_piece(given: Sequence[tuple[str, Field]]) -> bytes:
    """The XML for this rank's part of named fields on one mesh. Collective."""
    domain = _common_mesh(given)
    for name, _ in given:
        if not (isinstance(name, str) and name):
            raise LmorError(f"A field's name is {name!r}; ParaView needs a text that is not empty.")
    parts = [part for name, field in given for part in real_parts(printable(name), field)]
    names = [name for name, _ in parts]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise LmorError(
            f"Several fields are named {repeated[0]!r}; name them, as in "
            "write_paraview(path, before=u, after=w)."
        )
    on_cells = {name: _cell_values(f, domain) for name, f in parts if _is_cellwise(f)}
    nodal = {name: f for name, f in parts if name not in on_cells}
    space = lagrange_space(domain, list(nodal.values()))
    on_points = {name: nodal_values(f, space) for name, f in nodal.items()}
    with together(domain.comm):
        piece = _piece(space, on_points, on_cells)
    return piece


def _common_mesh(given: Sequence[tuple[str, Any]]) -> mesh.Mesh:
    for _, field in given:
        if not isinstance(field, fem.Function | mesh.MeshTags):
            raise LmorError(
                f"A field is of type {type(field).__name__}; pass DOLFINx Functions, such as "
                "`solution.function`, or cell tags. A locally meshed field has its own `write`."
            )
    meshes = [f.function_space.mesh for _, f in given if isinstance(f, fem.Function)]
    if not meshes:
        raise LmorError("There is no Function to write; pass at least one after the path.")
    topology = meshes[0].topology
    for name, field in given:
        tags = isinstance(field, mesh.MeshTags)
        own = field._cpp_object.topology if tags else field.function_space.mesh.topology._cpp_object
        if own is not topology._cpp_object:
            raise LmorError(f"The field {name!r} is on another mesh; write one file for each mesh.")
        if tags and field.dim != topology.dim:
            raise LmorError(f"The tags {name!r} are of dimension {field.dim}; pass tags of cells.")
    return meshes[0]


def _is_cellwise(field: Field) -> bool:
    return isinstance(field, mesh.MeshTags) or field.ufl_element().embedded_superdegree == 0


def _cell_values(field: Field, domain: mesh.Mesh) -> Array:
    if isinstance(field, mesh.MeshTags):
        return tag_values(field, domain)
    element = basix.ufl.element("DG", domain.basix_cell(), 0, dtype=domain.geometry.x.dtype)
    space = fem.functionspace(domain, element)
    return nodal_values(field, space)[space.dofmap.list[owned_cells(domain), 0]]


def _piece(
    space: fem.FunctionSpace, on_points: dict[str, Array], on_cells: dict[str, Array]
) -> bytes:
    """The XML for this rank's cells."""
    cells = owned_cells(space.mesh)
    rows, types, points = vtk_mesh(space, cells)
    if len(cells) == 0:
        return b""
    nodes = rows.reshape(len(cells), -1)[:, 1:]
    used, connectivity = np.unique(nodes.ravel(), return_inverse=True)
    on_used = {name: values[used] for name, values in on_points.items()}
    return cells_piece(points[used], connectivity.reshape(nodes.shape), types, on_used, on_cells)


def cells_piece(
    points: Array,
    cells: Array,
    types: Array,
    on_points: dict[str, Array],
    on_cells: dict[str, Array],
) -> bytes:
    """The XML for cells (n, nodes) of these VTK types, with named values."""
    sections = {
        "Points": {"Points": points},
        "Cells": {
            "connectivity": cells.ravel(),
            "offsets": cells.shape[1] * np.arange(1, len(cells) + 1),
            "types": types.astype(np.uint8),
        },
        "PointData": on_points,
        "CellData": on_cells,
    }
    lines = [f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">']
    for tag, arrays in sections.items():
        lines += [f"<{tag}>", *(_data_array(*item) for item in arrays.items()), f"</{tag}>"]
    return "\n".join([*lines, "</Piece>\n"]).encode()


def _data_array(name: str, values: Array) -> str:
    # ParaView knows vectors and tensors by their three and nine components.
    if values.shape[1:] in [(2,), (2, 2)]:
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    return (
        f'<DataArray Name={quoteattr(name)} type="{_KINDS[values.dtype.kind]}{8 * values.itemsize}"'
        f' NumberOfComponents="{values[0].size}" format="binary">{text}</DataArray>'
    )


def write_pieces(comm: MPI.Intracomm, path: Path, piece: bytes) -> None:
    """Rank 0 writes each rank's piece, and holds one at a time."""
    for rank in range(comm.size):
        texts = gather(comm, piece if comm.rank == rank else None)
        with together(comm):
            if texts is not None:
                first, last = rank == 0, rank == comm.size - 1
                with writing(path), path.open("wb" if first else "ab") as file:
                    file.writelines([first * _HEAD, texts[rank], last * _TAIL])
