"""A run of `lmor pcb heat`."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.boards.cli import heat_text
from lmor_fenicsx.boards.cli.flags import FACES
from lmor_fenicsx.boards.cli.heat_files import HeatFiles
from lmor_fenicsx.boards.cli.heat_result import HeatResult, conditions_of
from lmor_fenicsx.boards.cli.ranks import COMM, say
from lmor_fenicsx.boards.cli.run import Run
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.store import Store


class HeatRun(Run[BoardHeat, HeatResult]):
    """A board's temperatures."""

    _live = {"power", "ambient", "convection", *FACES, "sink", "junction", "hold", "tol"}
    _live |= {"all_parts"}
    _files: HeatFiles

    def __init__(self, arguments: Namespace, settings: Namespace, store: Store) -> None:
        self._files = HeatFiles(settings.output, settings.board)
        super().__init__(arguments, settings, store)

    def check(self) -> None:
        """Compare with half the pitch."""
        solved = self._result.temperatures
        with self._notices.of("check"):
            check = self._problem.check()
            say(*heat_text.comparison(solved, check))
            if not check.passed:
                message = (
                    f"The pitch of {solved.pitch:g} mm is too coarse for {check.worst}, whose rise "
                    f"changes by {heat_text.percent(check.changes[check.worst])} when it is "
                    f"halved. Run again with --pitch {check.pitch:g} --check."
                )
                warnings.warn(message, LmorWarning, stacklevel=1)
        self._result = replace(self._result, check=check, warnings=self._notices.current)

    def write(self, *, live: bool) -> None:
        """Write all files, also the one for ParaView, and name them."""
        self._files.write_field(self._result.temperatures)
        super().write(live=live)

    def _new_problem(self, board: Board, settings: Namespace) -> BoardHeat:
        names = "laminate", "plating", "pitch", "subdomains", "region"
        model = {name: vars(settings)[name] for name in names}
        conditions = _conditions(conditions_of(settings))
        return BoardHeat(
            board, conditions, **model, nets=settings.net, comm=COMM, store=self._store
        )

    def _new_settings(self) -> Namespace:
        new = super()._new_settings()
        if not (new.power or new.hold):
            raise LmorError(f"{new.options} gives no power and holds nothing; add `[power]`.")
        return new

    def _inputs(self, settings: Namespace) -> dict[str, Any]:
        return conditions_of(settings)

    def _set_inputs(self, inputs: dict[str, Any]) -> None:
        conditions = _conditions(inputs)
        with self._notices.of("conditions"):
            self._problem.conditions = conditions

    def _live_values(self, settings: Namespace) -> dict[str, Any]:
        return {"tol": settings.tol, "all-parts": settings.all_parts, **conditions_of(settings)}

    def _solve(self, settings: Namespace, last: HeatResult | None) -> HeatResult:
        if last is None:
            say(self._problem.budget)
        with self._notices.of("solve"):
            solved = self._problem.temperatures(tol=settings.tol)
        before, after = last.temperatures.parts if last else {}, solved.parts
        moved = {name: after[name].mean - before[name].mean for name in after if name in before}
        result = HeatResult(
            solved, moved, board=solved.board, settings=settings, warnings=self._notices.current
        )
        say(*heat_text.summary(result))
        return result

    def _write(self, *, live: bool, outdated: Callable[[], bool]) -> bool:
        return self._files.write(self._result, live=live, outdated=outdated)

    def _written(self) -> list[str]:
        files = self._files
        maps = ", ".join(files.picture(layer).name for layer in self._result.board.copper_layers)
        named = files.field, files.json, f"{files.report}, with the maps {maps} beside it"
        return [f"Wrote {each}" for each in named]


def _conditions(keywords: dict[str, Any]) -> Conditions:
    with together(COMM):
        conditions = Conditions(**keywords)
    return conditions
