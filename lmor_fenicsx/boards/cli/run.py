"""A run of a command that keeps its model, so that it can follow the files."""

import time
import warnings
from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

from lmor_fenicsx.boards.cli.changes import describe_changes, listing
from lmor_fenicsx.boards.cli.files import Files
from lmor_fenicsx.boards.cli.inputs import BoardFile, read_settings
from lmor_fenicsx.boards.cli.notices import Notices
from lmor_fenicsx.boards.cli.ranks import COMM, say
from lmor_fenicsx.boards.cli.result import Result
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.runtime.files import printable
from lmor_fenicsx.runtime.store import Store


class Editable(Protocol):
    """A problem whose board can be assigned."""

    board: Board


class Run[P: Editable, R: Result](ABC):
    """Solves a board and prints its table at once. Creation and all methods are collective."""

    _live: ClassVar[set[str]]
    """The options that may change while the model stays."""
    _files: Files

    def __init__(self, arguments: Namespace, settings: Namespace, store: Store) -> None:
        self._arguments, self._store = arguments, store
        self._file, self._notices = BoardFile(settings), Notices()
        self._published: R | None = None
        self._assigned = self._inputs(settings)
        with self._notices.of("reading"):
            board = self._file.read_together()
        with self._notices.of("model"):
            self._problem = self._new_problem(board, settings)
        self._result = self._solve(settings, None)

    def write(self, *, live: bool) -> None:
        """Write all files, and name them."""
        self._write(live=live, outdated=bool)
        self._published = self._result
        say(*self._written())

    def update(self, saved: Collection[Path]) -> None:
        """Read the files that were saved, and print what changed and the new table."""
        last, start = self._result, time.strftime("%H:%M:%S")
        board, settings = last.board, last.settings
        if settings.options in saved:
            settings = self._new_settings()
        if settings.board in saved:
            with self._notices.of("reading"):
                board = self._file.read_together()
        edits = describe_changes(last.board, board)
        changes = [*edits, *_describe_settings(*map(self._live_values, (last.settings, settings)))]
        heading = f"\n{start} {' and '.join(sorted(path.name for path in saved))} saved"
        if not changes:
            say(f"{heading}: nothing changed in the model.")
            if COMM.bcast(self._notices.current != list(last.warnings)):
                self._result = replace(last, warnings=self._notices.current)
            return
        say(f"{heading}:", *(f"  {printable(change)}" for change in changes))
        self._assign(board if edits else last.board, settings)
        self._result = replace(self._solve(settings, last), changes=changes)

    def publish(self, outdated: Callable[[], bool]) -> None:
        """Bring the files up to date, unless a newer save waits."""
        if self._result is not self._published and self._write(live=True, outdated=outdated):
            self._published = self._result
            say(f"Updated {self._files.report}")

    def finish(self) -> None:
        """Write the last result, with a report that no longer reloads."""
        self.write(live=False)

    def _new_settings(self) -> Namespace:
        """The present settings, with those of the file that can change while the model stays."""
        old, new = vars(self._result.settings), vars(read_settings(self._arguments))
        with self._notices.of("options"):
            for key in (key for key in old if key not in self._live and new[key] != old[key]):
                message = f"`{key.replace('_', '-')}` has changed; restart the command to use it."
                warnings.warn(f"{old['options']}: {message}", LmorWarning, stacklevel=1)
        return Namespace(**old | {key: new[key] for key in self._live})

    def _assign(self, board: Board, settings: Namespace) -> None:
        """Give the problem what it does not have yet."""
        wanted, is_edited = self._inputs(settings), board is not self._problem.board
        if wanted != self._assigned:
            try:
                self._set_inputs(wanted)
            except LmorError:
                if not is_edited:
                    raise
                # They may name a part that only the new board has, as after a renaming.
                with self._notices.of("model"):
                    self._problem = self._new_problem(board, settings)
                is_edited = False
            self._assigned = wanted
        if is_edited:
            with self._notices.of("model"):
                self._problem.board = board

    @abstractmethod
    def _new_problem(self, board: Board, settings: Namespace) -> P:
        """The model of a board."""

    @abstractmethod
    def _inputs(self, settings: Namespace) -> dict[str, Any]:
        """The keywords that the problem holds, and that may change while the model stays."""

    @abstractmethod
    def _set_inputs(self, inputs: dict[str, Any]) -> None:
        """Give the problem the result of `_inputs`."""

    @abstractmethod
    def _live_values(self, settings: Namespace) -> dict[str, Any]:
        """The values of the options in `_live`, by the words that name them in a change."""

    @abstractmethod
    def _solve(self, settings: Namespace, last: R | None) -> R:
        """Solve, and print the result with how far it is from the last."""

    @abstractmethod
    def _write(self, *, live: bool, outdated: Callable[[], bool]) -> bool:
        """Write the files that follow each save. False if `outdated()` made rank 0 give up."""

    @abstractmethod
    def _written(self) -> list[str]:
        """The lines that name the files."""


def _describe_settings(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    def flat(values: dict[str, Any]) -> dict[str, Any]:
        tables = {key: v if isinstance(v, dict) else {"": v} for key, v in values.items()}
        return {f"{key} {n}".strip(): v for key in tables for n, v in tables[key].items()}

    def shown(value: Any) -> str:
        if value is None or isinstance(value, bool):
            return str(value).lower()
        return f"{value:g}" if isinstance(value, float) else str(value)

    before, after = flat(old), flat(new)
    keys = [key for key in before | after if before.get(key) != after.get(key)]
    if steps := [f"{key} {shown(before.get(key))} -> {shown(after.get(key))}" for key in keys]:
        yield f"options changed: {listing(steps)}"
