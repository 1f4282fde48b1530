"""Printed circuit boards from KiCad files. Needs the extra `pcb`; see docs/kicad.md."""

from importlib.util import find_spec

if _missing := [name for name in ("sexpdata", "shapely") if find_spec(name) is None]:
    raise ImportError(
        f"lmor_fenicsx.pcb needs {' and '.join(_missing)}. Run your command through ./run, or "
        "install the extra `pcb` from the project's folder: pip install '.[pcb]'"
    )

from lmor_fenicsx.pcb.kicad.board import Board, Footprint, Hole, Pad
from lmor_fenicsx.pcb.kicad.drawing import draw_layers
from lmor_fenicsx.pcb.kicad.reader import BoardReader, read_board
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup
from lmor_fenicsx.pcb.voxel.voxels import VoxelModel

__all__ = [
    "Board",
    "BoardReader",
    "Footprint",
    "Hole",
    "Layer",
    "Pad",
    "Stackup",
    "VoxelModel",
    "draw_layers",
    "read_board",
]
