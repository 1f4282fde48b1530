"""A run of `lmor pcb heat`, which keeps its model so that it can follow the files."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.boards.cli import heat_text
from lmor_fenicsx.boards.cli.changes import describe_changes, listing
from lmor_fenicsx.boards.cli.flags import FACES
from lmor_fenicsx.boards.cli.heat_files import HeatFiles
from lmor_fenicsx.boards.cli.heat_result import HeatResult, conditions_of
from lmor_fenicsx.boards.cli.inputs import BoardFile, read_settings
from lmor_fenicsx.boards.cli.notices import Notices
from lmor_fenicsx.boards.cli.ranks import COMM, say
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import printable
from lmor_fenicsx.runtime.store import Store

_LIVE = {"power", "ambient", "convection", *FACES, "sink", "junction", "hold", "tol", "all_parts"}
"""The options that may change while the model stays."""


class HeatRun:
    """Solves a board and prints its table at once. Creation and all methods are collective."""

    def __init__(self, arguments: Namespace, settings: Namespace, store: Store) -> None:
        self._arguments, self._store = arguments, store
        self._file, self._notices = BoardFile(settings), Notices()
        self._files = HeatFiles(settings.output, settings.board)
        self._published: HeatResult | None = None
        self._assigned = conditions_of(settings)
        conditions = _conditions(self._assigned)
        with self._notices.of("reading"):
            board = self._file.read_together()
        with self._notices.of("model"):
            self._problem = self._new_problem(board, settings, conditions)
        say(self._problem.budget)
        self._result = self._solve(settings)
        say(*heat_text.summary(self._result))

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
        """Write all files, and name them."""
        files, solved = self._files, self._result.temperatures
        files.write_field(solved)
        files.write(self._result, live=live)
        self._published = self._result
        maps = [files.picture(layer).name for layer in solved.board.copper_layers]
        say(f"Wrote {files.field}", f"Wrote {files.json}")
        say(f"Wrote {files.report}, with the maps {', '.join(maps)} beside it")

    def update(self, saved: Collection[Path]) -> None:
        """Read the files that were saved, and print what changed and the new table."""
        last, start = self._result, time.strftime("%H:%M:%S")
        board, settings = last.temperatures.board, last.settings
        if settings.options in saved:
            settings = self._new_settings()
        if settings.board in saved:
            with self._notices.of("reading"):
                board = self._file.read_together()
        edits = describe_changes(last.temperatures.board, board)
        changes = [*edits, *_describe_settings(last.settings, settings)]
        heading = f"\n{start} {' and '.join(sorted(path.name for path in saved))} saved"
        if not changes:
            say(f"{heading}: nothing changed in the model.")
            if COMM.bcast(self._notices.current != list(last.warnings)):
                self._result = replace(last, warnings=self._notices.current)
            return
        say(f"{heading}:", *(f"  {printable(change)}" for change in changes))
        self._assign(board if edits else last.temperatures.board, settings)
        result = self._solve(settings)
        before, after = last.temperatures.parts, result.temperatures.parts
        moved = {name: after[name].mean - before[name].mean for name in after if name in before}
        self._result = replace(result, changes=changes, moved=moved)
        say(*heat_text.summary(self._result))

    def publish(self, outdated: Callable[[], bool]) -> None:
        """Bring the JSON file, the maps and the report up to date, unless a newer save waits."""
        result = self._result
        if result is not self._published and self._files.write(
            result, live=True, outdated=outdated
        ):
            self._published = result
            say(f"Updated {self._files.report}")

    def finish(self) -> None:
        """Write the last result, with a report that no longer reloads."""
        self.write(live=False)

    def _new_problem(self, board: Board, settings: Namespace, conditions: Conditions) -> BoardHeat:
        names = "laminate", "plating", "pitch", "subdomains", "region"
        model = {name: vars(settings)[name] for name in names}
        return BoardHeat(
            board, conditions, **model, nets=settings.net, comm=COMM, store=self._store
        )

    def _new_settings(self) -> Namespace:
        """The present settings, with those of the file that can change while the model stays."""
        old, new = vars(self._result.settings), vars(read_settings(self._arguments))
        with self._notices.of("options"):
            for key in (key for key in old if key not in _LIVE and new[key] != old[key]):
                message = f"`{key.replace('_', '-')}` has changed; restart the command to use it."
                warnings.warn(f"{old['options']}: {message}", LmorWarning, stacklevel=1)
        if not (new["power"] or new["hold"]):
            raise LmorError(f"{old['options']} gives no power and holds nothing; add `[power]`.")
        return Namespace(**old | {key: new[key] for key in _LIVE})

    def _assign(self, board: Board, settings: Namespace) -> None:
        """Give the problem what it does not have yet."""
        wanted, is_edited = conditions_of(settings), board is not self._problem.board
        if wanted != self._assigned:
            conditions = _conditions(wanted)
            try:
                with self._notices.of("conditions"):
                    self._problem.conditions = conditions
            except LmorError:
                if not is_edited:
                    raise
                # They may name a part that only the new board has, as after a renaming.
                with self._notices.of("model"):
                    self._problem = self._new_problem(board, settings, conditions)
                is_edited = False
            self._assigned = wanted
        if is_edited:
            with self._notices.of("model"):
                self._problem.board = board

    def _solve(self, settings: Namespace) -> HeatResult:
        with self._notices.of("solve"):
            solved = self._problem.temperatures(tol=settings.tol)
        now = datetime.now().astimezone().isoformat(timespec="seconds")
        return HeatResult(solved, settings, now, self._notices.current)


def _conditions(keywords: dict[str, Any]) -> Conditions:
    with together(COMM):
        conditions = Conditions(**keywords)
    return conditions


def _describe_settings(old: Namespace, new: Namespace) -> Iterator[str]:
    def flat(settings: Namespace) -> dict[str, Any]:
        values = {"tol": settings.tol, "all-parts": settings.all_parts}
        for key, value in conditions_of(settings).items():
            table = value if isinstance(value, dict) else {"": value}
            values |= {f"{key} {name}".strip(): each for name, each in table.items()}
        return values

    def shown(value: Any) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value).lower()

    before, after = flat(old), flat(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    if steps := [f"{key} {shown(before.get(key))} -> {shown(after.get(key))}" for key in keys]:
        yield f"options changed: {listing(steps)}"
