"""The steady temperatures of a board, with its copper as it is drawn."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

from mpi4py import MPI

from lmor_fenicsx.boards.conditions import Conditions, held_part, on_board
from lmor_fenicsx.boards.heat_checks import check_contacts, check_placement, crop_warnings
from lmor_fenicsx.boards.heat_field import HeatField
from lmor_fenicsx.boards.heat_figures import Sums, heat_balance, hot_spot, part_temperatures
from lmor_fenicsx.boards.heat_source import HeatSource
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.temperatures import PitchCheck, Temperatures
from lmor_fenicsx.boards.thermal import COPPER, LAMINATE
from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import allgather
from lmor_fenicsx.options import Options, with_default_method
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.budget import sheet_budget
from lmor_fenicsx.pcb.sheets.conduction import Materials
from lmor_fenicsx.pcb.sheets.lattice import cell_spans, create_sheet_lattice, tile_counts
from lmor_fenicsx.pcb.voxel.budget import Budget
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import PLATING, bounds_of
from lmor_fenicsx.pipeline.loop import Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.tolerances import shortfalls
from lmor_fenicsx.runtime.attributes import Guarded
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.store import Store

_REQUEST = Request((1.0, 0.0), (1.0,), None)
_TRAINING = TrainingSets([_REQUEST.weights], [_REQUEST.weights])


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
            options = Options() if options is None else options
            if not isinstance(options, Options) or with_default_method(options) != options:
                raise LmorError(
                    f"`options` is {options!r}; pass lmor.Options(...) for the default method. "
                    "The thesis' method takes a HeatProblem."
                )
            self._store = store if isinstance(store, Store) else Store(store)
            self._nets = None if nets is None else [nets] if isinstance(nets, str) else list(nets)
        self._comm, self._options, self._laminate, self._plating = comm, options, laminate, plating
        self._pitch, self._subdomains, self._region = pitch, subdomains, region
        self._tiles: HeatTiles | None = None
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
    def budget(self) -> Budget:
        """The model's size, and the memory expected."""
        return self._budget

    def temperatures(self, tol: float = 1e-3) -> Temperatures:
        """Solve, recomputing only what the edits since the last call reach.

        Args:
            tol: The relative error allowed, in energy, against the exact solution at this pitch.

        Warns:
            LmorWarning: If the region cuts a heat path, or `tol` is out of reach.
        """
        result, messages = self._solved(tol)
        for message in messages:
            warnings.warn(message, LmorWarning, stacklevel=2)
        return result

    def check(self, result: Temperatures | None = None) -> PitchCheck:
        """Solve at half the pitch, and compare the parts' rises. That has four times the unknowns.

        Args:
            result: That of the present board and conditions, if it is at hand.
        """
        assert self._tiles is not None
        with together(self._comm):
            if not (
                result is None or (isinstance(result, Temperatures) and result.board is self.board)
            ):
                raise LmorError("`result` is not the present board's; leave it out.")
        coarse = (result or self._solved(1e-3)[0]).parts
        finer = BoardHeat(
            self._board,
            self._given,
            laminate=self._laminate,
            plating=self._plating,
            pitch=self._pitch / 2,
            region=self._region and self._tiles.lattice.bounds,
            nets=self._nets,
            comm=self._comm,
            options=self._options,
        )
        fine = finer._solved(1e-3)[0].parts
        rises = {reference: part.rise for reference, part in fine.items() if reference in coarse}
        least = max(map(abs, rises.values()), default=0.0) / 100 or 1.0
        changes = {r: (rise - coarse[r].rise) / max(abs(rise), least) for r, rise in rises.items()}
        return PitchCheck(self._pitch / 2, rises, changes)

    def _assign(self, board: Board, given: Conditions) -> None:
        comm, tiles = self._comm, self._tiles
        with together(comm):
            if not isinstance(board, Board):
                raise LmorError(f"`board` is {board!r}; pass the result of read_board.")
            conditions, holders = on_board(given, board)
            nets = None if self._nets is None else {net and board.net(net) for net in self._nets}
            bounds = bounds_of(board, self._region)
            spans = cell_spans(bounds, self._pitch)
            check_placement(board, conditions, bounds, nets)
            counts = tile_counts(spans, self._subdomains)
        if len(set(comm.allgather(repr((conditions, spans, counts, self._pitch))))) > 1:
            raise LmorError("The board or the conditions differ between the ranks; pass the same.")
        if not (
            tiles
            and tiles.lattice.holds(bounds)
            and (tiles.lattice.stackup.layers, tiles.nets) == (board.stackup.layers, nets)
        ):
            budget = sheet_budget(
                board, self._pitch, spans, counts, self._options.memory, comm.size
            )
            budget.check(comm)
            with together(comm):
                lattice = create_sheet_lattice(board.stackup, self._pitch, spans, counts)
                context = Context(comm, self._store, self._options)
            materials = Materials(1e-3 * COPPER, 1e-3 * self._laminate, float(self._plating))
            self._tiles, self._budget = HeatTiles(context, lattice, materials, nets), budget
            self._source = HeatSource(self._tiles)
            self._solver = Solver(context, SplitMethod(context, self._source, False))
        self._board, self._given, self._conditions, self._holders = (
            board,
            given,
            conditions,
            holders,
        )

    def _solved(self, tol: float) -> tuple[Temperatures, list[str]]:
        """The result, and the warnings about it."""
        assert (tiles := self._tiles) is not None
        context, conditions = tiles.context, self._conditions
        with together(self._comm):
            if not (is_positive(tol) and tol < 1):
                raise LmorError(f"`tol` is {tol!r}; pass a relative error between 0 and 1.")
        if len(set(self._comm.allgather(tol))) > 1:
            raise LmorError("`tol` differs between the ranks; pass the same on all.")
        with context.call():
            tiles.update(self._board, self._holders)
            check_contacts(tiles, conditions)
            self._source.set(conditions)
            self._solver.begin([_REQUEST], float(tol))
            (answer,) = self._solver.solve(_TRAINING, [_REQUEST], float(tol), {})
        tally = context.tally
        with tally.phase("field"):
            rises = answer.field()
            sums = self._sums(tiles, rises)
        parts = part_temperatures(sums, tiles.areas, conditions)
        held = (held_part(self._board, target) for target in conditions.held)
        named = (*conditions.power, *conditions.sinks, *conditions.junctions, *held)
        accuracy = answer.attempt.accuracy
        on_tiles = dict(tiles.rasters.tiles), tiles.models.results.copy(), rises
        result = Temperatures(
            self._board,
            conditions.ambient,
            parts,
            tuple(dict.fromkeys(name for name in named if name is not None and name in parts)),
            hot_spot(sums, tiles.lattice, self._board, conditions.ambient),
            heat_balance(sums, self._source.cooling, parts, conditions),
            accuracy.error,
            accuracy.proven and accuracy.floor <= tol,
            tiles.lattice.pitch,
            round(sum(each.unknowns for each in tiles.models.summaries.values())),
            tally.work(),
            HeatField(self._comm, tiles.lattice, conditions.ambient, *on_tiles),
        )
        return result, shortfalls({}, answer, tol, self._options) + crop_warnings(sums.cut, result)

    def _sums(self, tiles: HeatTiles, rises: Mapping[int, Array]) -> Sums:
        own, total = Sums(), Sums()
        with together(self._comm):
            for label, values in rises.items():
                own.add_tile(tiles.models.results[label], values)
        for each in allgather(self._comm, own):
            total.add(each)
        return total
