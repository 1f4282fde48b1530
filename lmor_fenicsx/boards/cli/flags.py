"""The options of `lmor pcb`, and how their words become values."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lmor_fenicsx.boards.cli import units
from lmor_fenicsx.boards.cli.units import Quantity
from lmor_fenicsx.errors import LmorError

FACES = "top", "bottom", "edges"


@dataclass(frozen=True)
class Flag:
    """An option.

    Attributes:
        name: Without the dashes.
        read: Turns one word into a value. None makes a switch.
        metavar: Stands for the words in the help. A tuple has a name for each of a fixed number.
        help: What it means.
        default: Its value if it is not given.
        form: "one" word or a fixed number of them; a "list"; one word, "repeated" with the flag; or
            a "table" of NAME=VALUE.
    """

    name: str
    read: Callable[[str], Any] | None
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
        if self.read is _layer:
            return units.THICKNESS
        return self.read if isinstance(self.read, Quantity) else None

    def value(self, words: Sequence[str]) -> Any:
        """What its words mean."""
        assert self.read is not None
        if self.form == "table":
            return _table(words, self.read)
        names = self.metavar if isinstance(self.metavar, tuple) else [self.metavar]
        if self.form == "one" and len(words) != len(names):
            raise LmorError(f"there are {len(words)} values; give {' '.join(names)}.")
        values = [self.read(word) for word in words]
        if self.read is units.LENGTH:
            _check_all_or_none(words)
        return values[0] if self.form == "one" and len(names) == 1 else values

    def joined(self, words: Sequence[str]) -> list[str]:
        """The words, with each unit that stands alone joined to the number before it."""
        whole: list[str] = []
        for word in words:
            if whole and _is_bare(whole[-1]) and self.quantity and self.quantity.has_unit(word):
                if any(map(_is_bare, whole[:-1])):
                    raise LmorError(
                        f"{word} may be meant for one value or for all; give each a unit."
                    )
                whole[-1] += f" {word}"
            else:
                whole.append(word)
        return whole


def _is_bare(word: str) -> bool:
    number, unit = units.split(word.rpartition("=")[2])
    return bool(number) and not unit


def _check_all_or_none(lengths: Sequence[str]) -> None:
    """In "0 0 400 300mil" the bare numbers are hardly meant as millimetres."""
    typed = [units.split(word) for word in lengths]
    if any(not unit and float(number) for number, unit in typed) and any(
        units.LENGTH(f"1{unit}") != 1 for _, unit in typed
    ):
        raise LmorError(f"only some of {' '.join(lengths)!r} have a unit; give each a unit.")


def _table(words: Sequence[str], read: Callable[[str], float]) -> dict[str, float]:
    table: dict[str, float] = {}
    for word in words:
        name, _, value = (part.strip() for part in word.rpartition("="))
        if not name:
            raise LmorError(f"{word!r} is not like U1=0.5; give a name, = and a value.")
        if "=" in name:
            raise LmorError(f"{word!r} has several values; put a space between the parts.")
        if name in table:
            raise LmorError(f"{name} is there twice; give it once.")
        table[_in_millimetres(name)] = read(value)
    return table


def _in_millimetres(name: str) -> str:
    """A hole's place such as "4in,30mm" without its units, and any other name as it is."""
    parts = name.split(",")
    if len(parts) != 2 or not all(units.split(part)[0] for part in parts):
        return name
    place = [f"{units.LENGTH(part):.12g}" for part in parts]
    _check_all_or_none(parts)
    return ",".join(place)


def _layer(text: str) -> list[float]:
    thickness, *more = text.split(":")
    if len(more) > 2:
        raise LmorError(f"{text!r} is not a layer; give one like 35um or 0.8:4.4:0.02.")
    readers = units.NUMBER, units.SHARE
    return [units.THICKNESS(thickness), *(f(x) for f, x in zip(readers, more, strict=False))]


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
    Flag("pitch", units.LENGTH, "MM", "the grid's spacing", 0.2),
    Flag("region", units.LENGTH, ("LEFT", "TOP", "RIGHT", "BOTTOM"), "crop to this, in mm"),
    Flag("net", str, "NAME", "keep this net only; may be repeated", form="repeated"),
    Flag("subdomains", _count, ("X", "Y"), "how many along x and y"),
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
    Flag("tol", units.SHARE, "TOL", "relative error at this pitch", 1e-3),
    Flag("check", None, "", "solve at half the pitch too, and compare", False),
    Flag("all-parts", None, "", "print all parts, not only the named ones", False),
    Flag("watch", None, "", "solve again whenever the board or the options are saved", False),
]
_SWEEP = [
    Flag("ports", str, "REF.PAD", "pads on an outer layer; required", form="list"),
    Flag("band", units.FREQUENCY, ("LOW", "HIGH"), "in hertz, or as 2.4GHz; required"),
    Flag("points", _count, "COUNT", "frequencies", 51),
    Flag("resistance", units.RESISTANCE, "OHMS", "of each port", 50.0),
    Flag("thickest", units.LENGTH, "MM", "a voxel's greatest height", 0.3),
    Flag("air", units.LENGTH, "MM", "around the board", 2.0),
    Flag("tol", units.SHARE, "TOL", "relative error on these voxels", 1e-2),
]
_INFO = [Flag("draw", None, "", "write a PNG of each layer", False)]

FLAGS = {
    command: {flag.name: flag for flag in flags}
    for command, flags in [
        ("info", _INFO + _EVERY),
        ("heat", _HEAT + _MODEL + _EVERY),
        ("sweep", _SWEEP + _MODEL + _EVERY),
    ]
}
"""By command and name."""
