"""A board's temperatures on all ranks are those on one, before and after an edit."""

import sys
from dataclasses import astuple, replace

from mpi4py import MPI

import numpy as np
import pytest
import shapely

from lmor_fenicsx import LmorError
from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.pcb import read_board

board = read_board(sys.argv[1])
conditions = Conditions({"U1": 0.2}, held={"J1.2": 30}, sinks={"J2": 100}, junctions={"U1": 9})
notched = replace(board, outline=board.outline - shapely.box(111.3, 106, 121, 113))
for subdomains in [(5, 4), (2, 1)]:  # the second leaves a rank with no tile
    shared, alone = (
        BoardHeat(board, conditions, pitch=0.5, subdomains=subdomains, comm=comm)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    for revision in board, notched:
        shared.board = alone.board = revision
        one, other = shared.temperatures(1e-6), alone.temperatures(1e-6)
        assert one.certified and one.unknowns == other.unknowns
        assert one.work.where["meshes"] == other.work.where["meshes"]
        for name, part in other.parts.items():
            assert astuple(one.parts[name])[:4] == pytest.approx(astuple(part)[:4], rel=1e-5)
        assert astuple(one.balance) == pytest.approx(astuple(other.balance), rel=1e-4)
        assert one.hottest.position == other.hottest.position
        pictures = (each.field.maps(80).layers["B.Cu"] for each in (one, other))
        assert np.allclose(*pictures, rtol=1e-4, equal_nan=True)

with pytest.raises(LmorError, match="differ between the ranks"):
    shared.conditions = Conditions({"U1": 1 + MPI.COMM_WORLD.rank})
with pytest.raises(LmorError, match="no footprint"):
    shared.conditions = Conditions({"U9" if MPI.COMM_WORLD.rank == 1 else "U1": 1})
assert shared.temperatures(1e-6).work.assemblies == 0
