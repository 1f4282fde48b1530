"""Numbers with units, as people type them."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from lmor_fenicsx.errors import LmorError

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*(_\d+)*|\.\d+(_\d+)*)([eE][-+]?\d+)?", re.ASCII)
_SPELLINGS = [
    (r"deg(rees?)?|°|^o(?=[cf])|[\s()^*·⋅]|(?<=[a-z2])[.-](?=[a-z])", ""),
    ("μ", "u"),
    ("ω", "ohm"),
    (r"(?<=ohm)s|(?<=mil)s|(?<=watt)s|(?<=micron)s|(?<=inch)es", ""),
    ("watt", "w"),
    (r"^wm-2[kc]-1$|^w/m2/?[kc]$", "w/m2k"),
    (r"^wm-1[kc]-1$|^w/m/?[kc]$", "w/mk"),
]


@dataclass(frozen=True)
class Quantity:
    """A kind of value, which is read into one unit. A bare number is in that unit.

    Attributes:
        name: With its article, such as "a length".
        units: Each unit's size. Letter case and punctuation do not count when they are compared.
        zeros: For a temperature's units, their reading at 0 °C.
        doubtful: Units that differ in case alone from a listed one and mean something else.
        bare_below: A larger bare number was most likely meant in another unit.
    """

    name: str
    units: Mapping[str, float]
    zeros: Mapping[str, float] = field(default_factory=dict)
    doubtful: tuple[str, ...] = ()
    bare_below: float = math.inf

    def __call__(self, text: str) -> float:
        """The finite value of a text such as "50 mW"."""
        number, typed = split(text)
        if re.match(r",\d", typed):
            raise LmorError(
                f"{text!r} has a comma; write a decimal point, and no separator for thousands."
            )
        if not number or not math.isfinite(value := float(number)):
            raise LmorError(f"{text!r} is not {self.name}; give a finite number{self._choice}.")
        if not typed and value >= self.bare_below:
            raise LmorError(f"{text} {next(iter(self.units))} is unlikely; give the unit.")
        if not typed:
            return value
        if (unit := self._unit(typed)) is None:
            raise LmorError(f"{text!r} is not {self.name}; give a number{self._choice}.")
        if typed in self.doubtful:
            raise LmorError(f"In {text!r}, {typed} is not {unit}; write {unit} if you mean that.")
        # In decimals, so that 200um and 0.2 are the same float, and so give the same grid.
        start, zero, size = map(
            Decimal, map(repr, (value, self.zeros.get(unit, 0), self.units[unit]))
        )
        if not math.isfinite(value := float(f"{(start - zero) * size:.15g}")):
            raise LmorError(f"{text!r} is too large; give a smaller number.")
        return value

    def has_unit(self, typed: str) -> bool:
        """Whether a word is one of the units, in any spelling."""
        return self._unit(typed) is not None

    def _unit(self, typed: str) -> str | None:
        return {_plain(unit): unit for unit in self.units}.get(_plain(typed))

    @property
    def _choice(self) -> str:
        return f", bare or in {', '.join(self.units)}" if self.units else ""


def split(text: str) -> tuple[str, str]:
    """The number with which a text starts, if any, and the rest."""
    text = text.strip().replace("−", "-")
    found = _NUMBER.match(text)
    return (found[0], text[found.end() :].strip()) if found else ("", text)


def check_all_or_none(lengths: Sequence[str]) -> None:
    """Refuse lengths such as "0 0 400 300mil", whose bare numbers are hardly meant as mm."""
    typed = [split(word) for word in lengths]
    if any(not unit and float(number) for number, unit in typed) and any(
        LENGTH(f"1{unit}") != 1 for _, unit in typed
    ):
        raise LmorError(f"only some of {' '.join(lengths)!r} have a unit; give each a unit.")


def _plain(unit: str) -> str:
    plain = unicodedata.normalize("NFKC", unit).casefold().replace("−", "-")
    for pattern, replacement in _SPELLINGS:
        plain = re.sub(pattern, replacement, plain)
    return plain


_LENGTHS = {"mm": 1, "µm": 1e-3, "micron": 1e-3, "nm": 1e-6, "cm": 10, "m": 1e3}
_LENGTHS |= {"mil": 0.0254, "thou": 0.0254, "in": 25.4, "inch": 25.4}
_BYTES: dict[str, float] = {"B": 1}
for _power, _prefix in enumerate("kMGT", 1):
    _BYTES |= {f"{_prefix}B": 1000**_power, f"{_prefix.upper()}iB": 1024**_power}
    _BYTES[_prefix] = 1000**_power

NUMBER = Quantity("a number", {})
SHARE = Quantity("a share", {"%": 0.01})
LENGTH = Quantity("a length", _LENGTHS, doubtful=("M", "Mm"))
THICKNESS = Quantity("a thickness", _LENGTHS | {"oz": 0.035}, doubtful=LENGTH.doubtful)
PLATING = replace(THICKNESS, bare_below=1)
POWER = Quantity("a power", {"W": 1, "mW": 1e-3, "µW": 1e-6, "kW": 1e3}, doubtful=("MW", "Mw"))
FREQUENCY = Quantity(
    "a frequency", {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}, doubtful=("mHz",)
)
RESISTANCE = Quantity("a resistance", {"ohm": 1, "R": 1, "kohm": 1e3})
TEMPERATURE = Quantity("a temperature", {"°C": 1, "K": 1, "°F": 5 / 9}, {"K": 273.15, "°F": 32})
THERMAL_RESISTANCE = Quantity("a thermal resistance", {"K/W": 1, "°C/W": 1})
COOLING = Quantity("a heat transfer coefficient", {"W/m2K": 1})
CONDUCTIVITY = Quantity("a thermal conductivity", {"W/mK": 1})
SIZE = Quantity("a size", _BYTES)
