"""The temperature everywhere in a solved board, as pictures and as a file."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.boards.temperatures import HeatMaps
from lmor_fenicsx.checks import is_count
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.output.paraview import cells_piece, vtu_path, write_pieces
from lmor_fenicsx.pcb.sheets.connectivity import label_pieces
from lmor_fenicsx.pcb.sheets.elements import CORNERS, values_at
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.model import TileLayout, TileModel
from lmor_fenicsx.pcb.sheets.rasters import TileRaster
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged

_VTK_HEXAHEDRON = 12
_VTK_ORDER = [0, 2, 3, 1]


@dataclass(frozen=True, eq=False)
class HeatField:
    """A `Field` on this rank's tiles, which later edits leave as it is.

    Attributes:
        comm: The ranks.
        lattice: The tiles.
        ambient: In °C.
        rasters: By label.
        models: By label.
        rises: By label, the values of the tile's unknowns.
    """

    comm: MPI.Intracomm
    lattice: SheetLattice
    ambient: float
    rasters: Mapping[int, TileRaster]
    models: Mapping[int, TileModel]
    rises: Mapping[int, Array]

    def maps(self, pixels: int = 1200) -> HeatMaps:
        """Pictures with about so many pixels along the longer side, on all ranks. Collective."""
        lattice = self.lattice
        with together(self.comm):
            if not is_count(pixels, 1):
                raise LmorError(f"`pixels` is {pixels!r}; pass a positive count.")
            across = min(math.ceil(pixels / max(lattice.shape)), lattice.pixels)
            own = {label: self._pictures(label, across) for label in self.rises}
        names = lattice.stackup.copper_layers
        pictures = np.full((len(names), *(across * n for n in lattice.shape)), np.nan, np.float32)
        for label, picture in merged(self.comm, own).items():
            x, y = (
                slice(across * (cells.start - cuts[0]), across * (cells.stop - cuts[0]))
                for cells, cuts in zip(lattice.cells(label), lattice.cuts, strict=True)
            )
            pictures[:, x, y] = self.ambient + picture
        return HeatMaps(lattice.bounds, {n: p.T for n, p in zip(names, pictures, strict=True)})

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the rise as a .vtu file for ParaView. Collective.

        Each piece of copper or laminate becomes a box that fills its cell, with the piece's rise
        as "temperature_rise". "copper" tells the two apart.
        """
        with together(self.comm):
            file, piece = vtu_path(path), self._vtu_piece()
        write_pieces(self.comm, file, piece)

    def _pictures(self, label: int, across: int) -> Array:
        """(layers, x, y) a tile's rises, at so many places along each cell."""
        lattice, side, layout = self.lattice, self.lattice.pixels, self.models[label].layout
        x, y = ((np.arange(across * len(cells)) + 0.5) / across for cells in lattice.cells(label))
        functions = values_at(np.stack(np.meshgrid(x % 1, y % 1, indexing="ij"), axis=-1))
        chosen = np.ix_((x * side).astype(int), (y * side).astype(int))
        *copper, laminate = (label_pieces(s, side)[0][chosen] for s in self.rasters[label].solid())
        at_corners = self.rises[label][layout.corners]
        pictures = np.empty((len(copper), len(x), len(y)), np.float32)
        for layer, pieces in enumerate(copper):
            beside = layout.starts[len(copper) + np.array(lattice.beside(layer))]
            bare = at_corners[beside[:, None, None] + laminate].mean(axis=0)
            corners = np.where(
                pieces[..., None] < 0, bare, at_corners[layout.starts[layer] + pieces]
            )
            pictures[layer] = np.einsum("xyi,xyi->xy", corners, functions)
        return np.where(laminate < 0, np.nan, pictures)

    def _vtu_piece(self) -> bytes:
        boxes = [
            self._boxes(self.models[label].layout, rises) for label, rises in self.rises.items()
        ]
        if not boxes:
            return b""
        firsts = np.cumsum([0, *(len(points) for points, *_ in boxes)])
        cells = np.vstack([first + each[1] for first, each in zip(firsts, boxes, strict=False)])
        points, rises, copper = (np.concatenate([each[k] for each in boxes]) for k in (0, 2, 3))
        types = np.full(len(cells), _VTK_HEXAHEDRON)
        on_points, on_cells = {"temperature_rise": rises}, {"copper": copper}
        return cells_piece(points, cells.astype(np.int32), types, on_points, on_cells)

    def _boxes(self, layout: TileLayout, rises: Array) -> tuple[Array, Array, Array, Array]:
        """A tile's points and boxes, the points' rises, and which boxes are copper.

        A node outside its piece has an extrapolated value, which is kept within the tile's range.
        """
        lattice, stackup = self.lattice, self.lattice.stackup
        faces = [stackup.z(name) for name in stackup.copper_layers]
        faces += [(level.top - level.thickness, level.top) for level in lattice.levels]
        planes = np.arange(len(faces)).repeat(np.diff(layout.starts))
        count = layout.corners.max() + 1
        points = np.empty((2, count, 3), np.float32)
        points[:, layout.corners, :2] = lattice.pitch * (layout.cells[:, None] + CORNERS)
        points[:, layout.corners, 2] = np.array(faces)[planes].T[:, :, None]
        corners = layout.corners[:, _VTK_ORDER]
        inside = np.einsum("pi,pi->p", rises[layout.corners], layout.centroids)
        room = np.ptp(inside) / 20
        shown = rises[:count].clip(inside.min() - room, inside.max() + room).astype(np.float32)
        is_copper = (planes < len(stackup.copper_layers)).astype(np.uint8)
        return (
            points.reshape(-1, 3),
            np.hstack([corners, count + corners]),
            np.tile(shown, 2),
            is_copper,
        )
