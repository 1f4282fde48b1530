"""What a command starts from: its settings, its board and its store, the same on all ranks."""

import hashlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from lmor_fenicsx.boards.cli.flags import FLAGS
from lmor_fenicsx.boards.cli.options_file import overlaid, read_options
from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb import Board, BoardReader, Layer, Stackup
from lmor_fenicsx.pcb.kicad.source import MAX_BYTES
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.store import Store

_MASKS = "F.Mask", "B.Mask"
_TRIES = 5
"""How often the ranks read a file that changes under them, before they give up."""


def read_settings(arguments: Namespace) -> Namespace:
    """The defaults, then the options file, then the command line. Collective."""
    values = {flag.key: flag.default for flag in FLAGS[arguments.command].values()}
    if path := arguments.given.get("options"):
        values = overlaid(values, on_first_rank(lambda: read_options(path, arguments.command)))
    return Namespace(board=arguments.board, **overlaid(values, arguments.given))


def require(arguments: Namespace, missing: list[str]) -> None:
    """End as argparse does if options are neither on the command line nor in the file."""
    if missing and COMM.rank == 0:
        arguments.parser.error(f"the following arguments are required: {', '.join(missing)}")
    if missing:
        raise SystemExit(2)


class BoardFile:
    """A board's file, with the settings' stack-up and mask. A later reading redoes what changed."""

    def __init__(self, settings: Namespace) -> None:
        self._path, self._layers = settings.board, settings.stackup
        self._mask = vars(settings).get("mask")
        self._reader = BoardReader(self._path)

    def read(self) -> Board:
        """The present revision. Not collective."""
        board = self._reader.read()
        if self._mask is not None:
            top, bottom = (Layer(n, *self._mask) if self._mask[0] else None for n in _MASKS)
            board = replace(board, stackup=replace(board.stackup, masks=(top, bottom)))
        if self._layers is None:
            return board
        copper = board.copper_layers
        names = [name for k, each in enumerate(copper) for name in (f"dielectric {k}", each)][1:]
        if len(self._layers) != len(names):
            raise LmorError(
                f"--stackup has {len(self._layers)} layers; give one for each of "
                f"{', '.join(names)}."
            )
        layers = [Layer(name, *values) for name, values in zip(names, self._layers, strict=True)]
        return replace(board, stackup=Stackup(layers, masks=board.stackup.masks))

    def read_together(self) -> Board:
        """One revision on all ranks, even if the file is saved meanwhile. Collective."""
        for _ in range(_TRIES):
            with together(COMM):
                before, board, after = self._digest(), self.read(), self._digest()
            if set(COMM.allgather((before, after))) == {(before, before)}:
                return board
        raise LmorError(
            f"The ranks find different contents in {self._path}. Let the program that writes it "
            "finish, and keep it in a folder that all machines share."
        )

    def _digest(self) -> bytes | None:
        """Of the file's bytes. One rank needs none, and the reader names what cannot be read."""
        with suppress(OSError):
            if COMM.size > 1 and self._path.is_file():
                with self._path.open("rb") as file:
                    return hashlib.sha256(file.read(MAX_BYTES)).digest()
        return None


@contextmanager
def opened_store(settings: Namespace) -> Iterator[Store]:
    """The store, which is within its limit afterwards, whoever wrote to it. Collective."""
    with together(COMM):
        store = Store(settings.store or settings.output / "store", limit=settings.store_limit)
    yield store
    if store.limit is not None:
        on_first_rank(store.prune)
