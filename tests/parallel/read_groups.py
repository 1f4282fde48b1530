"""Reads the files of test_read_mesh_faults.py from a folder, and prints what each rank saw."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from lmor_fenicsx import LmorError, read_mesh
from thermal_channels import MATERIALS, material

world = MPI.COMM_WORLD
folder = Path(sys.argv[1])


def midpoints(mesh, dim):
    """Of all entities on this rank, ghosts too."""
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities).T


def is_where(indices, mask):
    return np.array_equal(indices, np.flatnonzero(mask))


def channels_are_right(comm):
    data = read_mesh(folder / "channels.msh" if comm.rank == 0 else None, comm)
    x = midpoints(data.mesh, 2)
    return (
        all(is_where(data.cells(name), material(name, x)) for name in MATERIALS)
        and is_where(data.cell_tags.find(data.tag("conductor")), material("conductor", x))
        and is_where(data.subdomains.find(data.tag("subdomain_1")), (x[0] > 0.5) & (x[1] < 0.5))
        and is_where(data.facets("left"), midpoints(data.mesh, 1)[0] == 0)
        and (data.mesh.topology.index_map(2).num_ghosts > 0) == (comm.size > 1)
    )


seen = {"channels": channels_are_right(world)}
half = world.Split(world.rank % 2)
seen["subcommunicator"] = channels_are_right(half)

blocks = read_mesh(folder / "blocks.geo", world)
on_sheet = np.isclose(midpoints(blocks.mesh, 2)[0], 1)
seen["sheet"] = is_where(blocks.facets("sheet"), on_sheet) and world.allreduce(on_sheet.sum()) > 0

tiny = read_mesh(folder / "two_cells.msh", world)
seen["two cells"] = tiny.mesh.topology.index_map(2).size_global == 2 and is_where(
    tiny.facets(7), midpoints(tiny.mesh, 1)[1] == 0
)

seen["errors"] = []
for name in ["absent.msh", "half_subdomain.msh"]:
    try:
        read_mesh(folder / name, world)
    except LmorError as error:
        seen["errors"].append(str(error))

with warnings.catch_warnings(record=True, action="always") as caught:
    read_mesh(folder / "periodic.msh", world)
seen["warnings"] = [str(warning.message) for warning in caught]

everything = world.gather(seen)
if world.rank == 0:
    print(json.dumps(everything, default=bool))
