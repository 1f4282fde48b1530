"""A swept board with all that the user is told about it, and the same as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.boards import PlacedPort, SignalBudget
from lmor_fenicsx.boards.cli.curves import (
    CONVERSION,
    REFLECTION,
    TRANSMISSION,
    Curves,
    Entry,
    decibels,
)
from lmor_fenicsx.boards.cli.impedance import Profile
from lmor_fenicsx.boards.cli.result import Result
from lmor_fenicsx.boards.cli.sweep_inputs import parts_of
from lmor_fenicsx.linalg.dense import Array

_LOSSES = {REFLECTION: "return loss", TRANSMISSION: "insertion loss", CONVERSION: "conversion loss"}
_COLUMNS = 3
"""So many frequencies are in the table."""


@dataclass(frozen=True)
class Layout:
    """What the model has made of the board and the options, which is known before the solve.

    Attributes:
        ports: As `BoardSignals` has placed them.
        pairs: The positive and the negative port's numbers, from 1.
        nets: The signal nets.
        open_parts: The parts on them that have no value.
        budget: The model's size.
    """

    ports: Sequence[PlacedPort]
    pairs: Sequence[tuple[int, int]]
    nets: Sequence[str]
    open_parts: Sequence[str]
    budget: SignalBudget


@dataclass(frozen=True)
class Loss:
    """A row of the table: -20 log10 |S| of one S-parameter.

    Attributes:
        name: Such as "return loss".
        entry: The S-parameter.
        figures: In dB, at the table's frequencies, and then the worst of the whole band.
        moved: How much each has risen since the result before.
    """

    name: str
    entry: Entry
    figures: Array
    moved: Array | None


@dataclass(frozen=True)
class SweepResult(Result):
    """What the table, the plots, the JSON file and the report show.

    Attributes:
        layout: The ports and the model.
        views: The single-ended S-parameters, and then the mixed-mode ones if there are pairs.
        error: The greatest estimated error of a field.
    """

    layout: Layout
    views: Sequence[Curves]
    error: float

    @property
    def frequencies(self) -> Array:
        """In hertz."""
        return self.views[0].now.frequencies

    @property
    def columns(self) -> Array:
        """The indices of the table's frequencies."""
        return np.unique(np.linspace(0, len(self.frequencies) - 1, _COLUMNS).round().astype(int))

    @property
    def losses(self) -> list[Loss]:
        """The table's rows."""
        return [
            self._loss(curves, entry)
            for curves in self.views
            for kind in _LOSSES
            for entry in curves.entries
            if entry.kind == kind and entry.is_joined
        ]

    def greatest_move(self) -> tuple[float, Entry, float] | None:
        """The last edit's greatest change of a complex S-parameter, its entry and frequency."""
        single = self.views[0]
        if single.before is None:
            return None
        change = np.abs(single.now.s - single.before.s)
        entry = max(single.entries, key=lambda each: change[:, each.i, each.j].max())
        k = change[:, entry.i, entry.j].argmax()
        return float(change[k, entry.i, entry.j]), entry, float(self.frequencies[k])

    def _loss(self, curves: Curves, entry: Entry) -> Loss:
        def figures(s: Array) -> Array:
            loss = -decibels(s)
            worst = loss.max() if entry.kind == TRANSMISSION else loss.min()
            return np.append(loss[self.columns], worst)

        now, before = curves.values(entry)
        moved = None if before is None else figures(now) - figures(before)
        return Loss(_LOSSES[entry.kind], entry, figures(now), moved)


def as_json(result: SweepResult) -> bytes:
    """The file that docs/board-commands.md describes. A key ends in its value's unit."""
    settings, layout, parts = result.settings, result.layout, parts_of(result.settings)
    move = result.greatest_move()
    content = {
        "ports": [_port(port) for port in layout.ports],
        "pairs": layout.pairs,
        "parts": {
            "resistors_ohm": parts["resistors"],
            "capacitors_F": parts["capacitors"],
            "inductors_H": parts["inductors"],
            "open": layout.open_parts,
        },
        "model": {
            "band_Hz": settings.band,
            "points": len(result.frequencies),
            **{f"{key}_mm": vars(settings)[key] for key in ("pitch", "thickest", "air", "region")},
            "layers_mm": {layer.name: layer.thickness for layer in result.board.stackup.layers},
            "masks_mm": [mask and mask.thickness for mask in result.board.stackup.masks],
            "nets": settings.net,
            "signal_nets": layout.nets,
            "unknowns": int(layout.budget.unknowns),
        },
        "frequencies_Hz": result.frequencies[result.columns].tolist(),
        "losses": {loss.entry.symbol: _loss(loss) for loss in result.losses},
        "impedance": {
            entry.symbol: _profile(profile)
            for curves in result.views
            for entry, profile in curves.profiles.items()
        },
        "moved": move and {"by": move[0], "parameter": move[1].symbol, "frequency_Hz": move[2]},
        "error": result.error,
        "certified": False,
    }
    return result.json(content)


def _port(port: PlacedPort) -> dict[str, Any]:
    return {
        "name": port.name,
        "net": port.net,
        "layer": port.layer,
        "x_mm": float(port.position[0]),
        "y_mm": float(port.position[1]),
        "reference": port.reference,
        "reference_layers": port.reference_layers,
        "resistance_ohm": float(port.resistance),
    }


def _loss(loss: Loss) -> dict[str, Any]:
    *moved, worst_moved = [None] if loss.moved is None else loss.moved.tolist()
    return {
        "kind": loss.name,
        "loss_dB": loss.figures[:-1].tolist(),
        "worst_dB": float(loss.figures[-1]),
        "moved_dB": moved or None,
        "worst_moved_dB": worst_moved,
    }


def _profile(profile: Profile | str) -> dict[str, Any] | None:
    if isinstance(profile, str):
        return None
    times, ohms = profile.times.tolist(), profile.ohms.tolist()
    return {"rise_s": float(profile.rise), "time_s": times, "impedance_ohm": ohms}
