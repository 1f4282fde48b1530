"""What a board's heat problem gives: temperatures in °C, rises in K, and heat flows in W."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.runtime.work import Work

PITCH_TOLERANCE = 0.03
"""A pitch passes the check if halving it changes no part's rise by more than this share."""


@dataclass(frozen=True)
class PartTemperature:
    """The temperatures of a footprint's pads.

    Attributes:
        power: What the part gives off.
        rise: The pads' mean rise above the ambient temperature.
        mean: Their mean temperature.
        highest: Their highest temperature.
        junction: The junction's temperature; None without a junction-to-board resistance.
    """

    power: float
    rise: float
    mean: float
    highest: float
    junction: float | None = None


@dataclass(frozen=True)
class HotSpot:
    """The board's hottest point.

    Attributes:
        temperature: In °C.
        position: KiCad's x and y, in mm.
        layer: The name of a copper layer, or of a laminate.
        part: The reference of the footprint whose extent holds the point, if there is one.
    """

    temperature: float
    position: tuple[float, float]
    layer: str
    part: str | None


@dataclass(frozen=True)
class HeatBalance:
    """The parts' power, and the heat that leaves by each way. Heat that enters is negative.

    Attributes:
        power: Of all parts.
        top: Through the top face.
        bottom: Through the bottom face.
        edges: Through the board's edges, and the walls of its cut-outs and unplated holes.
        sinks: Through the heat sinks.
        held: Into the pads and holes whose temperature is held.
    """

    power: float
    top: float
    bottom: float
    edges: float
    sinks: float
    held: float

    @property
    def remainder(self) -> float:
        """The power less all that leaves. It is zero for the model's exact solution."""
        return self.power - (self.top + self.bottom + self.edges + self.sinks + self.held)


@dataclass(frozen=True)
class HeatMaps:
    """The temperature on each copper layer, at the centres of square pixels.

    Attributes:
        bounds: The pictures' left, top, right and bottom, in KiCad's coordinates.
        layers: By layer from the top, an array (rows from the top, columns from the left) in °C.
            It has the copper's temperature, or else the laminate's, and NaN off the board.
    """

    bounds: tuple[float, float, float, float]
    layers: Mapping[str, Array]


class Field(Protocol):
    """The temperature everywhere in the board."""

    def maps(self, pixels: int = 1200) -> HeatMaps:
        """Pictures with about so many pixels along the longer side, on all ranks. Collective."""

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the rise as a .vtu file for ParaView. Collective."""


@dataclass(frozen=True, eq=False)
class Temperatures:
    """A solved board. All ranks have the same figures, which stay valid after an edit.

    Attributes:
        board: The revision that was solved.
        ambient: The air's temperature.
        parts: By reference, all footprints that lie in the model.
        named: The references that the conditions name, in their order.
        hottest: The hottest point.
        balance: Where the heat goes.
        error: The relative error in energy against the exact solution at this pitch. The error
            that comes from the pitch is not in it.
        certified: Whether `error` is a proven bound.
        pitch: In mm.
        unknowns: Their number.
        work: What the solve computed.
        field: Gives heat maps and files.
    """

    board: Board
    ambient: float
    parts: Mapping[str, PartTemperature]
    named: tuple[str, ...]
    hottest: HotSpot
    balance: HeatBalance
    error: float
    certified: bool
    pitch: float
    unknowns: int
    work: Work
    field: Field = field(repr=False)


@dataclass(frozen=True)
class PitchCheck:
    """How the parts' rises change when the pitch is halved.

    Attributes:
        pitch: The finer pitch, in mm.
        rises: Each part's mean rise at that pitch, by reference.
        changes: How much each rise changed, as a signed share of the finer one. A rise counts as
            at least a twentieth of the largest.
    """

    pitch: float
    rises: Mapping[str, float]
    changes: Mapping[str, float]

    @property
    def worst(self) -> str:
        """The part whose rise changed most."""
        return max(self.changes, key=lambda reference: abs(self.changes[reference]))

    @property
    def passed(self) -> bool:
        """Whether no rise changed by more than 3 %."""
        return abs(self.changes[self.worst]) <= PITCH_TOLERANCE
