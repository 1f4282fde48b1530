"""A run of `lmor pcb sweep`."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lmor_fenicsx.boards import BoardSignals
from lmor_fenicsx.boards.cli import sweep_inputs, sweep_text
from lmor_fenicsx.boards.cli.curves import Curves
from lmor_fenicsx.boards.cli.pairs import find_pairs
from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank, say
from lmor_fenicsx.boards.cli.run import Run
from lmor_fenicsx.boards.cli.sweep_files import SweepFiles
from lmor_fenicsx.boards.cli.sweep_plots import has_scikit_rf
from lmor_fenicsx.boards.cli.sweep_result import Layout, SweepResult
from lmor_fenicsx.errors import LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.runtime.store import Store


class SweepRun(Run[BoardSignals, SweepResult]):
    """A board's S-parameters."""

    _live = {"part", "pair", "tol"}
    _files: SweepFiles

    def __init__(self, arguments: Namespace, settings: Namespace, store: Store) -> None:
        self._files = SweepFiles(settings.output, settings.board, len(settings.ports))
        super().__init__(arguments, settings, store)

    def _new_problem(self, board: Board, settings: Namespace) -> BoardSignals:
        with self._notices.of("installation"):
            if not on_first_rank(has_scikit_rf):
                message = (
                    "The Smith chart and the impedance along the line are left out, as they need "
                    "scikit-rf: pip install scikit-rf"
                )
                warnings.warn(message, LmorWarning, stacklevel=1)
        typed = self._arguments.given.get("reference", ())
        names = "band", "resistance", "pitch", "thickest", "air", "subdomains", "region", "points"
        return BoardSignals(
            board,
            sweep_inputs.ports_of(settings, board, typed),
            **{name: vars(settings)[name] for name in names},
            **self._inputs(settings),
            nets=settings.net and [board.net(name) for name in settings.net],
            comm=COMM,
            store=self._store,
        )

    def _inputs(self, settings: Namespace) -> dict[str, Any]:
        return sweep_inputs.parts_of(settings)

    def _set_inputs(self, inputs: dict[str, Any]) -> None:
        with self._notices.of("model"):
            self._problem.set_parts(**inputs)

    def _live_values(self, settings: Namespace) -> dict[str, Any]:
        pairs = ", ".join(f"{p} and {n}" for p, n in sweep_inputs.pairs_of(settings))
        return {"tol": settings.tol, "part": settings.part or {}, "pair": pairs or None}

    def _solve(self, settings: Namespace, last: SweepResult | None) -> SweepResult:
        problem = self._problem
        pairs = sweep_inputs.pairs_of(settings) or find_pairs(problem.ports)
        layout = Layout(problem.ports, pairs, problem.nets, problem.open_parts, problem.budget)
        known = sweep_text.introduction(last.layout) if last else []
        lines = [line for line in sweep_text.introduction(layout) if line not in known]
        for line in lines if last else [*lines, problem.budget]:
            say(line)
        with self._notices.of("solve"):
            solved = problem.s_parameters(sweep_inputs.frequencies_of(settings), tol=settings.tol)
        # The solutions would keep each revision's bases in memory.
        now, before = replace(solved, solutions=()), last.views[0].now if last else None
        single = Curves.single_ended(now, before, [port.net for port in layout.ports])
        result = SweepResult(
            layout,
            [single, single.mixed_mode(pairs)] if pairs else [single],
            max(float(each.error) for row in solved.solutions for each in row),
            board=problem.board,
            settings=settings,
            warnings=self._notices.current,
        )
        say(*sweep_text.summary(result, solved.solutions[0][0].work))
        return result

    def _write(self, *, live: bool, outdated: Callable[[], bool]) -> bool:
        return self._files.write(self._result, self._problem.draw, live=live, outdated=outdated)

    def _written(self) -> list[str]:
        files, result = self._files, self._result
        plots = ", ".join(path.name for path in files.pictures)
        named = [*files.touchstones[: len(result.views)], files.json]
        return [
            *on_first_rank(lambda: sweep_text.missing_profiles(result)),
            *(f"Wrote {path}" for path in named),
            f"Wrote {files.report}, with the plots {plots} beside it",
        ]
