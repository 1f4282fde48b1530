"""What heats a board, and what cools it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import shapely

from lmor_fenicsx.checks import is_finite, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.artwork import Holder

ABSOLUTE_ZERO = -273.15


@dataclass(frozen=True)
class Conditions:
    """The powers and the cooling. `dataclasses.replace` makes a changed copy.

    Footprints go by their references, in any letter case.

    Attributes:
        power: Watts by footprint. They enter the board evenly through the pads' area, unless
            the part has a junction.
        ambient: The air's temperature, in °C.
        top: The heat transfer coefficient of the top face, in W/(m² K). Zero insulates.
        bottom: That of the bottom face.
        edges: That of the board's edges, and of the walls of cut-outs and unplated holes.
        sinks: By footprint, a heat sink's resistance from the part to the air, in K/W.
        junctions: By footprint, the resistance from its junction to its pads, in K/W. The power
            arises at the junction and goes to the pads that take it. A heat sink starts there.
        held: Temperatures in °C: of all pads and holes of a footprint ("H1"), of one pad ("J1.2"),
            or of the hole at a point, in mm ("101.5,103").
    """

    power: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    ambient: float = 25.0
    top: float = 10.0
    bottom: float = 10.0
    edges: float = 10.0
    sinks: Mapping[str, float] = field(default_factory=dict)
    junctions: Mapping[str, float] = field(default_factory=dict)
    held: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse values that make no sense, and copy the tables."""
        tables: dict[str, tuple[Callable[[Any], bool], str]] = {
            "power": (is_finite, "watts by footprint, as {'U1': 0.5}"),
            "sinks": (is_positive, "positive resistances in K/W, as {'U1': 20}"),
            "junctions": (_is_not_negative, "resistances in K/W that are not negative"),
            "held": (_is_temperature, "temperatures in °C above absolute zero, as {'H1': 40}"),
        }
        for name, (holds, expected) in tables.items():
            table = getattr(self, name)
            if not isinstance(table, Mapping) or not all(
                isinstance(key, str) and holds(value) for key, value in table.items()
            ):
                raise LmorError(f"`{name}` is {table!r}; pass {expected}.")
            object.__setattr__(self, name, {key: float(value) for key, value in table.items()})
        if not _is_temperature(self.ambient):
            raise LmorError(f"`ambient` is {self.ambient!r}; pass °C above absolute zero.")
        for name in ("top", "bottom", "edges"):
            if not _is_not_negative(value := getattr(self, name)):
                raise LmorError(
                    f"The cooling of the {name} is {value!r}; it must be positive or zero, in "
                    "W/(m² K)."
                )
        if not (self.power or self.held):
            raise LmorError("Nothing heats the board; give a part a power, or hold a temperature.")
        if not (self.top or self.bottom or self.edges or self.sinks or self.held):
            raise LmorError(
                "Nothing cools the board, so it has no steady temperature. The convection on some "
                "face must be positive, unless there is a heat sink or a held temperature."
            )

    @property
    def parts(self) -> tuple[str, ...]:
        """The footprints that have a power, a heat sink or a junction."""
        return tuple(dict.fromkeys([*self.power, *self.sinks, *self.junctions]))

    def source(self, reference: str) -> tuple[float, float]:
        """What the board gets from a part: watts, less a conductance times the pads' mean rise."""
        power, sink = self.power.get(reference, 0.0), self.sinks.get(reference)
        if sink is None:
            return power, 0.0
        conductance = 1 / (sink + self.junctions.get(reference, 0.0))
        return power * sink * conductance, conductance


def on_board(conditions: Conditions, board: Board) -> tuple[Conditions, dict[str, Holder]]:
    """The conditions with the board's own spelling of the references, and what they hold."""
    if not isinstance(conditions, Conditions):
        raise LmorError(f"`conditions` is {conditions!r}; pass Conditions({{'U1': 0.5}}).")
    tables: dict[str, Any] = {}
    for name in ("power", "sinks", "junctions"):
        tables[name] = {}
        for given, value in getattr(conditions, name).items():
            if (reference := board.footprint(given).reference) in tables[name]:
                raise LmorError(f"`{name}` names {reference} twice; give it one value.")
            tables[name][reference] = value
    holders = {target: _holder(board, target) for target in conditions.held}
    owners: dict[int, str] = {}
    for target, holder in holders.items():
        for each in (*holder.pads, *holder.holes):
            if (other := owners.setdefault(id(each), target)) != target:
                raise LmorError(f"{other} and {target} hold the same pad or hole; leave one out.")
    return replace(conditions, **tables), holders


def wholly_held(board: Board, holders: Mapping[str, Holder]) -> dict[str, str]:
    """By reference, the key of `held` that holds all of a footprint's pads."""
    found = {}
    for target, holder in holders.items():
        for reference, footprint in board.footprints.items():
            if 0 < len(holder.pads) == len(footprint.pads) and holder.pads[0] is footprint.pads[0]:
                found[reference] = target
    return found


def held_part(board: Board, target: str) -> str | None:
    """The reference of the footprint that a key of `held` names; None for a point."""
    return None if _point(target) else _pads(board, target)[0]


def _holder(board: Board, target: str) -> Holder:
    if point := _point(target):
        return _hole_at(board, target, shapely.Point(point))
    reference, name = _pads(board, target)
    footprint = board.footprints[reference]
    pads = footprint.pads if name is None else footprint.pads_named(name)
    holes = [pad.hole for pad in pads if pad.hole]
    if name is None and not pads:  # a bare mounting hole is no pad
        holes = [h for h in board.pad_holes if h.shape.contains(shapely.Point(footprint.position))]
    if not (pads or holes):
        raise LmorError(
            f"{reference} has no pad or hole to hold; name a hole by its place, as X,Y."
        )
    return Holder(tuple(pads), tuple(holes))


def _pads(board: Board, target: str) -> tuple[str, str | None]:
    """The reference, and the pad's name if there is one. Both may have dots of their own."""
    known = {reference.casefold() for reference in board.footprints}
    dots = [k for k, letter in enumerate(target) if letter == "."]
    if not dots or target.strip().casefold() in known:
        return board.footprint(target).reference, None
    dot = next((k for k in dots if target[:k].strip().casefold() in known), dots[0])
    return board.footprint(target[:dot]).reference, target[dot + 1 :]


def _point(target: str) -> tuple[float, float] | None:
    try:
        x, y = map(float, target.split(","))
    except ValueError:
        return None
    return (x, y) if is_finite(x) and is_finite(y) else None


def _hole_at(board: Board, target: str, point: shapely.Point) -> Holder:
    nearest = min(board.holes, key=lambda hole: hole.shape.distance(point), default=None)
    if nearest is None or not nearest.shape.intersects(point):
        hint = "the nearest is at {:g},{:g}".format(*nearest.position) if nearest else "it has none"
        raise LmorError(f"The board has no hole at {target}; {hint}.")
    pads = (pad for each in board.footprints.values() for pad in each.pads if pad.hole is nearest)
    return Holder(tuple(pads), (nearest,))


def _is_not_negative(value: Any) -> bool:
    return is_finite(value) and value >= 0


def _is_temperature(value: Any) -> bool:
    return is_finite(value) and value >= ABSOLUTE_ZERO
