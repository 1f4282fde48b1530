"""Reading a mesh from gmsh."""

import os
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.meshing.reading.arrays import MeshArrays, extract_arrays
from lmor_fenicsx.meshing.reading.checks import check_mesh
from lmor_fenicsx.meshing.reading.files import model_warnings, read_file
from lmor_fenicsx.meshing.reading.tagged import TaggedMesh, create_tagged_mesh
from lmor_fenicsx.meshing.session import LOCK, import_gmsh
from lmor_fenicsx.runtime.collective import describe, together


def read_mesh(path: str | os.PathLike[str] | Any, comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a gmsh mesh with its physical groups, and distribute it. Collective.

    Every element of the highest dimension becomes a cell, whether it is in a group or not. An
    open gmsh session is left as it is.

    Args:
        path: A .msh file (version 2.2 or 4.1, text or binary); a .geo script, which is run and
            meshed; or `gmsh.model`, with its mesh generated. Only rank 0's argument is used.
        comm: The communicator of the mesh.

    Raises:
        LmorError: On every rank, if the mesh cannot be read or is unfit for finite elements.
    """
    if not isinstance(comm, MPI.Comm):
        raise LmorError(f"comm must be a communicator such as MPI.COMM_WORLD, not {comm!r}.")
    with together(comm):
        arrays, notes = _read(path) if comm.rank == 0 else (None, [])
    for note in comm.bcast(notes):
        warnings.warn(note, LmorWarning, stacklevel=2)
    return create_tagged_mesh(arrays, comm)


def _read(source: Any) -> tuple[MeshArrays, list[str]]:
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "getPhysicalGroups"):
        raise LmorError(
            f"read_mesh takes the path of a .msh or .geo file, or gmsh.model, not {source!r}."
        )
    label = os.fspath(source) if is_path else "gmsh.model"
    try:
        arrays, notes = read_file(Path(source)) if is_path else _read_model(source)
        return arrays, [f"{label}: {note}" for note in notes + check_mesh(arrays)]
    except Exception as error:
        raise LmorError(f"{label}: {describe(error)}") from error


def _read_model(model: Any) -> tuple[MeshArrays, list[str]]:
    with LOCK:
        if not import_gmsh().isInitialized():
            raise LmorError("gmsh is not initialized. Read the mesh before gmsh.finalize().")
        arrays = extract_arrays(model)
        return arrays, model_warnings(model, arrays)
