"""The settings of `lmor pcb sweep` as the arguments of its model."""

from argparse import Namespace
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from lmor_fenicsx.boards import Port
from lmor_fenicsx.boards.cli.part_values import UNITS
from lmor_fenicsx.boards.cli.places import read_place
from lmor_fenicsx.checks import MOST_FREQUENCIES, check_limit
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.sites import copper_layer
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.kicad.names import Spellings
from lmor_fenicsx.physics.mixed_mode import read_pairs


def check_settings(settings: Namespace) -> None:
    """Refuse what no board can make right, before the model is built."""
    if settings.band[0] > settings.band[1]:
        raise LmorError(
            "--band falls from {:g} to {:g} Hz; give the lower first.".format(*settings.band)
        )
    if settings.points < 1:
        raise LmorError(f"--points is {settings.points}; pass at least 1.")
    check_limit(settings.points, MOST_FREQUENCIES, "frequencies in --points")
    if isinstance(settings.resistance, list) and len(settings.resistance) != len(settings.ports):
        raise LmorError(
            f"--resistance has {len(settings.resistance)} values, and --ports has "
            f"{len(settings.ports)}; give one resistance for all ports, or one for each."
        )
    pairs_of(settings)


def frequencies_of(settings: Namespace) -> list[float]:
    """Evenly spaced over the band, in hertz."""
    low, high = settings.band
    return np.unique(np.linspace(low, high, settings.points)).tolist()


def parts_of(settings: Namespace) -> dict[str, dict[str, float]]:
    """The keywords of `BoardSignals.set_parts`."""
    parts = (settings.part or {}).items()
    return {kind: {name: part.value for name, part in parts if part.kind == kind} for kind in UNITS}


def pairs_of(settings: Namespace) -> list[tuple[int, int]]:
    """The pairs that were asked for, by their ports' numbers from 1."""
    pairs = [[_number(p, settings.ports, "--pair") for p in pair] for pair in settings.pair or ()]
    return [(p + 1, n + 1) for p, n in read_pairs(pairs, settings.ports)]


def ports_of(settings: Namespace, board: Board, typed: Collection[str]) -> list[Port]:
    """The ports, with their references.

    Args:
        settings: The command's.
        board: It tells a net from a layer.
        typed: The keys of `settings.reference` that are from the command line, and not the file.
    """
    ports = [Port(place) for place in settings.ports]
    keys: dict[int, str] = {}
    for key, text in (settings.reference or {}).items():
        k = _number(key, settings.ports, "--reference") - 1
        if k in keys and (keys[k] in typed) == (key in typed):
            raise LmorError(f"--reference has one port as {keys[k]} and as {key}; give it once.")
        keys[k], ports[k] = key, Port(settings.ports[k], *_net_and_layer(text, board))
    return ports


def _number(port: str, places: Sequence[str], flag: str) -> int:
    """Of a port that is given by its place or its number, from 1."""
    if port.isdecimal() and len(port) < 10 and 1 <= int(port) <= len(places):
        return int(port)
    try:
        return 1 + places.index(Spellings(places, "--ports", "port").find(read_place(port)))
    except LmorError as error:
        mend = f"Name one of them, or give its number from 1 to {len(places)}."
        raise LmorError(f"{flag}: {error} {mend}") from None


def _net_and_layer(text: str, board: Board) -> tuple[str | None, str | None]:
    """Of NET, LAYER or NET@LAYER. A net comes first: planes are often named after theirs."""
    try:
        return board.net(text), None
    except LmorError as error:
        no_net = error
    with suppress(LmorError):
        return None, copper_layer(board, text)
    net, at, name = text.rpartition("@")
    try:
        if at:
            return board.net(net.strip()) or None, copper_layer(board, name)
    except LmorError as error:
        raise LmorError(f"--reference {text}: {error}") from None
    raise LmorError(f"--reference: {no_net} Its layers are {', '.join(board.copper_layers)}.")
