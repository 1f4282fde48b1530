"""The options of `lmor pcb`, and how their words become values."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lmor_fenicsx.boards.cli import units
from lmor_fenicsx.boards.cli.part_values import PART_UNITS, read_part
from lmor_fenicsx.boards.cli.places import in_millimetres, read_place
from lmor_fenicsx.boards.cli.units import Quantity
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.stackup import MASK_PERMITTIVITY

FACES = "top", "bottom", "edges"


@dataclass(frozen=True)
class Flag:
    """An option.

    Attributes:
        name: Without the dashes.
        read: Turns one word into a value. None makes a switch. In a table it gets the name too,
            unless it is a `Quantity`.
        metavar: Stands for the words in the help. A tuple has a name for each of a fixed number.
        help: What it means.
        default: Its value if it is not given.
        form: "one" word or a fixed number of them; the same, "repeated" with the flag; a "list";
            "one or each", which is a list only if it has several words; or a "table" of NAME=VALUE.
    """

    name: str
    read: Callable[..., Any] | None
    metavar: str | tuple[str, ...]
    help: str
    default: Any = None
    form: str = "one"

    @property
    def key(self) -> str:
        """Its name among the settings."""
        return self.name.replace("-", "_")

    @property
    def quantity(self) -> Quantity | None:
        """The kind of its numbers, if they can have a unit."""
        if self.read in (_layer, _mask):
            return units.THICKNESS
        if self.read is read_part:
            return PART_UNITS
        return self.read if isinstance(self.read, Quantity) else None

    def value(self, words: Sequence[str]) -> Any:
        """What its words mean."""
        assert self.read is not None
        if self.form == "table":
            return _table(words, self.read)
        names = self.metavar if isinstance(self.metavar, tuple) else [self.metavar]
        is_grouped = self.form == "repeated" and len(names) > 1
        if (self.form == "one" and len(words) != len(names)) or len(words) % len(names):
            raise LmorError(f"there are {len(words)} values; give {' '.join(names)}.")
        values = [self.read(word) for word in words]
        if self.read is units.LENGTH:
            units.check_all_or_none(words)
        if is_grouped:
            return [values[k : k + len(names)] for k in range(0, len(values), len(names))]
        return values[0] if self.form.startswith("one") and len(values) == 1 else values

    def joined(self, words: Sequence[str]) -> list[str]:
        """The words, with a unit that stands alone joined to its number, and a point's y to x."""
        whole: list[str] = []
        for word in words:
            if whole and _is_bare(whole[-1]) and self.quantity and self.quantity.has_unit(word):
                if any(map(_is_bare, whole[:-1])):
                    raise LmorError(
                        f"{word} may be meant for one value or for all; give each a unit."
                    )
                whole[-1] += f" {word}"
            elif whole and "@" in whole[-1] and whole[-1].endswith(",") and units.split(word)[0]:
                whole[-1] += word
            else:
                whole.append(word)
        return whole


def _is_bare(word: str) -> bool:
    number, unit = units.split(word.rpartition("=")[2])
    return bool(number) and not unit


def _table(words: Sequence[str], read: Callable[..., Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    is_number = isinstance(read, Quantity)
    for word in words:
        name, equals, value = map(str.strip, word.partition("="))
        if not (name and equals):
            example = "J1.1=GND" if read is _reference else "U1=0.5" if is_number else "R4=4k7"
            raise LmorError(f"{word!r} is not like {example}; give a name, = and a value.")
        if "=" in value and read is not _reference:  # a net's name may hold one
            raise LmorError(f"{word!r} has several values; put a space between the parts.")
        if name in table:
            raise LmorError(f"{name} is there twice; give it once.")
        table[in_millimetres(name)] = read(value) if is_number else read(name, value)
    return table


def _layer(text: str, length: Quantity = units.THICKNESS) -> list[float]:
    thickness, *more = text.split(":")
    if len(more) > 2:
        raise LmorError(f"{text!r} is not a layer; give one like 35um or 0.8:4.4:0.02.")
    readers = units.NUMBER, units.SHARE
    return [length(thickness), *(f(x) for f, x in zip(readers, more, strict=False))]


def _mask(text: str) -> list[float]:
    given = _layer(text, units.PLATING)
    return given + [MASK_PERMITTIVITY, 0.0][len(given) - 1 :]


def _reference(port: str, text: str) -> str:
    if not text:
        raise LmorError(f"{port}= names nothing; give a net, a layer or NET@LAYER after it.")
    return text


def _count(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise LmorError(f"{text!r} is not a count; give a whole number.") from None


def path(text: str) -> Path:
    """A file or folder, which may start with ~."""
    if "\0" in text:
        raise LmorError(f"{text!r} is not a path; take the null character out.")
    return Path(os.path.expanduser(text))


_EVERY = [
    Flag("options", path, "FILE", "a TOML file of options; the command line wins"),
    Flag("output", path, "FOLDER", "for the results", Path("output")),
    Flag(
        "stackup",
        _layer,
        "LAYER",
        "copper and laminate in turn, top first, as MM[:PERMITTIVITY[:LOSS_TANGENT]]",
        form="list",
    ),
    Flag("store-limit", units.SIZE, "SIZE", "the most that the store may hold, such as 2GB"),
]
_MODEL = [
    Flag("store", path, "FOLDER", "for local results (default: OUTPUT/store)"),
    Flag("region", units.LENGTH, ("LEFT", "TOP", "RIGHT", "BOTTOM"), "crop to this, in mm"),
    Flag("net", str, "NAME", "keep this net only; may be repeated", form="repeated"),
    Flag("subdomains", _count, ("X", "Y"), "how many along x and y"),
    Flag("watch", None, "", "solve again whenever the board or the options are saved", False),
]
_HEAT = [
    Flag("power", units.POWER, "REF=WATTS", "what parts give off, as U1=50mW", form="table"),
    Flag("ambient", units.TEMPERATURE, "TEMP", "the air's temperature in °C", 25.0),
    Flag("convection", units.COOLING, "H", "cooling of all faces in W/(m^2 K)", 10.0),
    *(Flag(face, units.COOLING, "H", f"cooling of the {face} alone; may be 0") for face in FACES),
    Flag("sink", units.THERMAL_RESISTANCE, "REF=K/W", "a heat sink to the air", form="table"),
    Flag("junction", units.THERMAL_RESISTANCE, "REF=K/W", "junction to board", form="table"),
    Flag(
        "hold",
        units.TEMPERATURE,
        "TARGET=TEMP",
        "hold a part (H1), a pad (J1.2) or the hole at x,y (101.5,103) at a temperature in °C",
        form="table",
    ),
    Flag("laminate", units.CONDUCTIVITY, "K", "its conductivity in W/(m K)", 0.3),
    Flag("plating", units.PLATING, "MM", "the copper on a hole's wall", 0.025),
    Flag("pitch", units.LENGTH, "MM", "the grid's spacing", 0.2),
    Flag("tol", units.SHARE, "TOL", "relative error at this pitch", 1e-3),
    Flag("check", None, "", "solve at half the pitch too, and compare", False),
    Flag("all-parts", None, "", "print all parts, not only the named ones", False),
]
_MASK = Flag(
    "mask",
    _mask,
    "LAYER",
    "the solder mask of both sides, as MM[:PERMITTIVITY[:LOSS_TANGENT]]; 0 for none",
)
_CHOSEN = "(default: from the copper and the wavelength)"
_SWEEP = [
    Flag(
        "ports",
        read_place,
        "PLACE",
        "pads, as J1.1, or points of tracks, as F.Cu@100.8,96; required",
        form="list",
    ),
    Flag("band", units.FREQUENCY, ("LOW", "HIGH"), "in hertz, or as 2.4GHz; required"),
    Flag("points", _count, "COUNT", "frequencies", 51),
    Flag("resistance", units.RESISTANCE, "OHMS", "of all ports, or of each", 50.0, "one or each"),
    Flag(
        "reference",
        _reference,
        "PORT=NET",
        "what a port ends on: a NET, a LAYER or NET@LAYER (default: found by the model)",
        form="table",
    ),
    Flag("part", read_part, "REF=VALUE", "as R4=0, R5=4k7, C1=100nF or L1=2.2nH", form="table"),
    Flag(
        "pair",
        read_place,
        ("P", "N"),
        "a differential pair's ports; may be repeated (default: found by the nets' names)",
        form="repeated",
    ),
    _MASK,
    Flag("pitch", units.LENGTH, "MM", f"the greatest spacing along the ports' nets {_CHOSEN}"),
    Flag("thickest", units.LENGTH, "MM", f"a cell's greatest height in the board {_CHOSEN}"),
    Flag("air", units.LENGTH, "MM", "the least distance to the absorbing walls", 2.0),
    Flag("tol", units.SHARE, "TOL", "relative error on this mesh", 1e-2),
]
_INFO = [Flag("draw", None, "", "write a PNG of each layer", False), _MASK]

FLAGS = {
    command: {flag.name: flag for flag in flags}
    for command, flags in [
        ("info", _INFO + _EVERY),
        ("heat", _HEAT + _MODEL + _EVERY),
        ("sweep", _SWEEP + _MODEL + _EVERY),
    ]
}
"""By command and name."""
