"""The steady temperatures of a board, with its copper as it is drawn."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from mpi4py import MPI

from lmor_fenicsx.boards.conditions import Conditions, on_board
from lmor_fenicsx.boards.heat_checks import check_placement
from lmor_fenicsx.boards.heat_solver import HeatSolver
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.temperatures import PitchCheck, Temperatures
from lmor_fenicsx.boards.thermal import COPPER, LAMINATE
from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.options import Options, for_default_method
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.artwork import Holder
from lmor_fenicsx.pcb.sheets.budget import HeatBudget, heat_budget
from lmor_fenicsx.pcb.sheets.conduction import Materials
from lmor_fenicsx.pcb.sheets.lattice import cell_spans, create_sheet_lattice, tile_counts
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import PLATING, bounds_of
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.tolerances import check_tol
from lmor_fenicsx.runtime.attributes import Guarded
from lmor_fenicsx.runtime.collective import check_same, together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.machine import memory_of_a_rank
from lmor_fenicsx.runtime.parking import Parking
from lmor_fenicsx.runtime.store import Store


class BoardHeat(Guarded):
    """A board's heat problem, in which tracks, gaps, barrels and slots conduct wherever they fall.

    Assigning `board` or `conditions` is the edit. If that is refused, the old one stays. Creation
    and all methods are collective.

    Args:
        board: From `read_board`.
        conditions: The powers and the cooling.
        laminate: Its conductivity in W/(m K).
        plating: The thickness of a plated hole's wall, in mm.
        pitch: The side of a cell, in mm. Copper may be much finer.
        subdomains: Their counts along x and y. By default they have about 20 x 20 cells.
        region: (left, top, right, bottom) to crop to. It is widened to whole cells, and no heat
            passes the cut.
        nets: The nets whose copper is kept; None keeps all.
        comm: The ranks that share the subdomains.
        store: A folder in which local results persist, or a `Store`.
        options: The default method's settings.
    """

    _solver: HeatSolver
    _applied: tuple[Conditions, dict[str, Holder]]
    _result: Temperatures | None

    def __init__(
        self,
        board: Board,
        conditions: Conditions,
        *,
        laminate: float = LAMINATE,
        plating: float = PLATING,
        pitch: float = 0.2,
        subdomains: Sequence[int] | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            if not all(map(is_positive, (laminate, plating))):
                raise LmorError("`laminate` and `plating` must be positive numbers.")
            options = for_default_method(options, "a HeatProblem")
            self._store = store if isinstance(store, Store) else Store(store)
            self._nets = None if nets is None else [nets] if isinstance(nets, str) else list(nets)
        self._comm, self._options = comm, options
        self._materials = Materials(1e-3 * COPPER, 1e-3 * float(laminate), float(plating))
        self._pitch, self._subdomains, self._region = pitch, subdomains, region
        self._assign(board, conditions)
        self._sealed = True

    @property
    def board(self) -> Board:
        """The board. One that outgrows the cells, or has another stack-up, is solved anew."""
        return self._board

    @board.setter
    def board(self, board: Board) -> None:
        self._assign(board, self._given)

    @property
    def conditions(self) -> Conditions:
        """The powers and the cooling. Other powers or temperatures change no matrix."""
        return self._given

    @conditions.setter
    def conditions(self, conditions: Conditions) -> None:
        self._assign(self._board, conditions)

    @property
    def budget(self) -> HeatBudget:
        """The model's size, and the memory expected."""
        return self._budget

    def temperatures(self, tol: float = 1e-3) -> Temperatures:
        """Solve, recomputing only what the edits since the last call reach.

        Args:
            tol: The relative error allowed, in energy, against the exact solution at this pitch.

        Warns:
            LmorWarning: If the region cuts a heat path, or `tol` is out of reach.
        """
        with together(self._comm):
            check_tol(tol)
        check_same(self._comm, tol, "The values of `tol`")
        self._result, messages = self._solver.solve(self._board, *self._applied, float(tol))
        for message in messages:
            warnings.warn(message, LmorWarning, stacklevel=2)
        return self._result

    def check(self) -> PitchCheck:
        """Compare the parts' rises with those at half the pitch, for up to five times the unknowns.

        The finer model is neither kept nor stored.
        """
        coarse, tiles = (self._result or self.temperatures()).parts, self._solver.tiles
        bounds = bounds_of(self._board, None if self._region is None else tiles.lattice.bounds)
        used, pitch = 1e9 * self._budget.gigabytes, tiles.lattice.pitch / 2
        finer = self._new_solver(self._board, bounds, pitch, None, tiles.nets, Store(), used)[0]
        fine = finer.solve(self._board, *self._applied, 1e-3)[0].parts
        rises = {reference: part.rise for reference, part in fine.items() if reference in coarse}
        if not rises:
            raise LmorError("The check compares the parts' rises, and the model has no parts.")
        least = max(map(abs, rises.values())) / 20 or 1.0
        changes = {r: (rise - coarse[r].rise) / max(abs(rise), least) for r, rise in rises.items()}
        return PitchCheck(pitch, rises, changes)

    def _assign(self, board: Board, given: Conditions) -> None:
        with together(self._comm):
            if not isinstance(board, Board):
                raise LmorError(f"`board` is {board!r}; pass the result of read_board.")
            applied = on_board(given, board)
            nets = None if self._nets is None else {board.net(net) for net in self._nets}
            bounds = bounds_of(board, self._region)
            check_placement(board, *applied, bounds, nets)
        setting = applied[0], bounds, self._pitch, self._subdomains, self._materials
        check_same(self._comm, repr(setting), "The board or the conditions")
        tiles = self._solver.tiles if self._sealed else None
        if not (
            tiles
            and tiles.lattice.holds(bounds)
            and (tiles.lattice.stackup.layers, tiles.nets) == (board.stackup.layers, nets)
        ):
            made = self._new_solver(board, bounds, self._pitch, self._subdomains, nets, self._store)
            self._solver, self._budget = made
        self._board, self._given, self._applied = board, given, applied
        self._result = None

    def _new_solver(
        self,
        board: Board,
        bounds: Bounds,
        pitch: float,
        subdomains: Sequence[int] | None,
        nets: Collection[str] | None,
        store: Store,
        used: float = 0.0,
    ) -> tuple[HeatSolver, HeatBudget]:
        """A solver that has done nothing yet, beside another model that has `used` bytes."""
        comm, room = self._comm, memory_of_a_rank(self._comm)
        with together(comm):
            spans = cell_spans(bounds, pitch)
            counts = tile_counts(spans, subdomains)
            memory = comm.size, room, used, self._options.memory
            budget = heat_budget(board, pitch, spans, counts, *memory)
            lattice = create_sheet_lattice(board.stackup, pitch, spans, counts)
            context = Context(comm, store, replace(self._options, memory=budget.cap))
            context.parking = Parking(budget.cap, self._store.folder)
        return HeatSolver(HeatTiles(context, lattice, self._materials, nets)), budget
