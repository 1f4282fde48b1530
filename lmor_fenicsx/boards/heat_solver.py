"""The way from a board and its conditions to temperatures, on one lattice."""

from collections.abc import Mapping

from lmor_fenicsx.boards.conditions import Conditions, held_part, wholly_held
from lmor_fenicsx.boards.heat_checks import check_contacts, crop_warnings
from lmor_fenicsx.boards.heat_field import HeatField
from lmor_fenicsx.boards.heat_figures import Sums, heat_balance, hot_spot, part_temperatures
from lmor_fenicsx.boards.heat_source import HeatSource
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.temperatures import HotSpot, Temperatures
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import allgather
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.artwork import Holder
from lmor_fenicsx.pipeline.loop import Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.problems.tolerances import shortfalls
from lmor_fenicsx.runtime.collective import together

_REQUEST = Request((1.0, 0.0), (1.0,), None)
_TRAINING = TrainingSets([_REQUEST.weights], [_REQUEST.weights])


class HeatSolver:
    """The default method on a board's tiles.

    Attributes:
        tiles: Their models.
        source: Their matrices and loads.
    """

    def __init__(self, tiles: HeatTiles) -> None:
        self.tiles, self.source = tiles, HeatSource(tiles)
        self._solver = Solver(tiles.context, SplitMethod(tiles.context, self.source, False))

    def solve(
        self, board: Board, conditions: Conditions, holders: Mapping[str, Holder], tol: float
    ) -> tuple[Temperatures, list[str]]:
        """The result and the warnings about it, for what `on_board` gives. Collective."""
        context, tiles, lattice = self.tiles.context, self.tiles, self.tiles.lattice
        with context.call():
            tiles.update(board, holders)
            check_contacts(tiles, conditions)
            self.source.set(conditions)
            self._solver.begin([_REQUEST], tol)
            (answer,) = self._solver.solve(_TRAINING, [_REQUEST], tol, {})
        tally = context.tally  # building the field begins another
        with tally.phase("field"):
            rises = answer.field()
            sums = self._sums(rises)
        held = {name: conditions.held[key] for name, key in wholly_held(board, holders).items()}
        parts = part_temperatures(sums, tiles.areas, conditions, held)
        named = (*conditions.parts, *(held_part(board, target) for target in conditions.held))
        hottest = hot_spot(sums, lattice, board, conditions.ambient)
        for name in (name for name in held if name in parts and held[name] > hottest.temperature):
            pad = board.footprints[name].pads[0]
            hottest = HotSpot(held[name], pad.position, pad.layers[0], name)
        accuracy = answer.attempt.accuracy
        on_tiles = dict(tiles.rasters.tiles), tiles.models.results.copy(), rises
        result = Temperatures(
            board,
            conditions.ambient,
            parts,
            tuple(dict.fromkeys(name for name in named if name is not None and name in parts)),
            hottest,
            heat_balance(sums, self.source.cooling, tiles.areas, conditions),
            accuracy.error,
            accuracy.proven and accuracy.floor <= tol,
            lattice.pitch,
            round(sum(each.unknowns for each in tiles.models.summaries.values())),
            tally.work(),
            HeatField(context.comm, lattice, conditions.ambient, *on_tiles),
        )
        # A board that is all at one temperature has no energy, and is solved all the same.
        missed = [] if accuracy.vanishing else shortfalls({}, answer, tol, context.options)
        return result, missed + crop_warnings(sums.cut, result, conditions)

    def _sums(self, rises: Mapping[int, Array]) -> Sums:
        own, total, comm = Sums(), Sums(), self.tiles.context.comm
        with together(comm):
            for label, values in rises.items():
                own.add_tile(self.tiles.models.results[label], values)
        for each in allgather(comm, own):
            total.add(each)
        return total
