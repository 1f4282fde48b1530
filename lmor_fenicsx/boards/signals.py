"""S-parameters of a board, by the mesh that follows its copper or by the thesis' staircase."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.boards import staircase
from lmor_fenicsx.boards.board_signals import BoardSignals, read_ports, read_resistances
from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import Mesher
from lmor_fenicsx.options import Options, resolve
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.pcb.fitted.sites import Port
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.budget import Budget, budget_of
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import VoxelModel
from lmor_fenicsx.physics import Scattering
from lmor_fenicsx.physics.equation import read_band
from lmor_fenicsx.physics.grouped import VerticalPort
from lmor_fenicsx.physics.scattering import read_frequencies, sweep_ports
from lmor_fenicsx.pipeline.loop import Solver
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.meshed import MeshedProblem
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.store import Store


class SignalProblem(MeshedProblem):
    """Maxwell's equations on a board, with two models behind one interface.

    `s_parameters` is that of `BoardSignals`, whose mesh follows the copper. `solve`, `sweep`,
    `forms`, `grid` and `model` belong to the thesis' staircase of voxels, with copper as perfectly
    conducting sheets and with magnetic walls. The staircase gives the S-parameters too if it can
    take the ports, and if a `pitch`, other `forms` or the options of another method ask for it.

    The field is in V/mm, and its error is an estimate. Assigning `board` is the edit; the ports
    follow their pads. Creation is collective.

    Args:
        board: From `read_board`.
        ports: As for `BoardSignals`. The staircase takes surface pads over another net's copper.
        band: The lowest and the highest frequency, in hertz.
        resistance: In ohms, one for all ports or one for each.
        pitch: In mm; 0.2 for a staircase by default. It is as for `VoxelModel` or `BoardSignals`,
            like `thickest`, `air`, `region` and `nets`.
        subdomains: Their counts along x and y. None cuts a staircase into slabs.
        comm: The ranks that share the subdomains.
        store: A folder in which local results persist, or a `Store`.
        options: The method's settings.
    """

    # The reduced systems are tiny, while each enrichment has the band swept again.
    _training_share = 0.03

    def __init__(
        self,
        board: Board,
        ports: Sequence[str | Port],
        band: tuple[float, float],
        *,
        resistance: float | Sequence[float] = 50.0,
        pitch: float | None = None,
        thickest: float | None = None,
        air: float = 2.0,
        subdomains: Sequence[int] | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            self._band, self._pads = read_band(band), read_ports(ports)
            self._resistances = read_resistances(resistance, len(self._pads))
            if not all(is_positive(x) for x in (pitch, air) if x is not None):
                raise LmorError("`resistance`, `pitch` and `air` must be positive numbers.")
            store = store if isinstance(store, Store) else Store(store)
            nets = nets if nets is None or isinstance(nets, str) else list(nets)
            if not isinstance(board, Board):
                raise LmorError(f"`board` is {board!r}; pass the result of read_board.")
        self._settings: dict[str, Any] = {"pitch": pitch, "thickest": thickest, "air": air}
        self._settings |= {"subdomains": subdomains, "region": region, "nets": nets, "store": store}
        self._board, self._comm = board, comm
        self._ports: list[VerticalPort] = []
        self._voxels: VoxelModel | None = None
        self._fitted: BoardSignals | None = None
        self._own_forms = staircase.staircase_forms(board, self._band.high, self._ports)
        super().__init__(
            cast(Mesher, None),  # the staircase is made on first use
            self._own_forms,
            comm=comm,
            parameters={"frequency": self._band, "port": Range(1, len(self._pads))},
            store=store,
            options=options,
        )
        if resolve(self.options).waves != "anchors":
            self._use_staircase()
        elif pitch is not None:
            with suppress(LmorError):
                self._use_staircase()
        if self._mesher is None:
            self._fitted = BoardSignals(
                board,
                self._pads,
                band,
                resistance=self._resistances,
                comm=comm,
                options=options,
                **self._settings,
            )

    @property
    def board(self) -> Board:
        """The board; assign another revision on all ranks."""
        return self._board if self._voxels is None else self._voxels.board

    @board.setter
    def board(self, board: Board) -> None:
        old = self.board
        try:
            with together(self._comm):
                self._move_voxels(board)
            if self._fitted is not None:
                self._fitted.board = board
        except LmorError:
            self._move_voxels(old)
            raise
        self._board = board

    @property
    def model(self) -> VoxelModel:
        """The staircase's voxels."""
        if self._voxels is None:
            self._voxels = staircase.create_voxels(self._board, **self._settings)
            self._move_voxels(self._board)
        return self._voxels

    @property
    def grid(self) -> Grid:
        """The staircase's subdomains."""
        return self.model.grid

    @property
    def budget(self) -> Budget:
        """The size of the model that gives the S-parameters, and the memory expected."""
        return budget_of(self.model) if self._fitted is None else self._fitted.budget

    def s_parameters(self, frequencies: Iterable[float], *, tol: float = 1e-2) -> Scattering:
        """Drive each port at each of the rising frequencies. `tol` is the fields'. Collective."""
        if self._fitted is not None and self.forms is self._own_forms:
            if self._fitted.board is not self.board:  # it was assigned to `model`
                self._fitted.board = self.board
            return self._fitted.s_parameters(frequencies, tol=tol)
        values = read_frequencies(frequencies)
        staircase.check_frequency(self.model, values[0])
        result = sweep_ports(
            partial(self.sweep, tol=tol),
            lambda frequency, port: {"frequency": frequency, "port": port},
            values,
            np.array(self._resistances),
            self._comm,
        )
        return replace(result, names=tuple(port.place for port in self._pads))

    def _prepared_solver(self) -> Solver:
        if self._mesher is None:
            self._use_staircase()
        return super()._prepared_solver()

    def _use_staircase(self) -> None:
        """Solve on the voxels from now on, if they fit and can take the ports. Collective."""
        with together(self._comm):
            model = self._voxels or staircase.create_voxels(self._board, **self._settings)
        budget_of(model).check(self._comm)
        with together(self._comm):
            self._ports[:] = staircase.mark_ports(model, self._pads, self._resistances)
            staircase.check_frequency(model, self._band.low)
        self._mesher = self._voxels = model
        for doubt in staircase.doubts_about(model, self._pads, self._band.high):
            warnings.warn(doubt, LmorWarning, stacklevel=3)

    def _move_voxels(self, board: Board) -> None:
        """The ports must fit only once the voxels are solved on."""
        if self._voxels is not None:
            self._voxels.board = board
            with suppress(*[LmorError] * (self._mesher is None)):
                self._ports[:] = staircase.mark_ports(self._voxels, self._pads, self._resistances)
