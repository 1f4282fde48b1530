"""The values of resistors, capacitors and inductors, as they stand in a schematic."""

import math
import re
import unicodedata
from typing import NamedTuple

from lmor_fenicsx.boards.cli import units
from lmor_fenicsx.errors import LmorError

UNITS = {"resistors": "ohm", "capacitors": "F", "inductors": "H"}
"""By the kind of part, which is a keyword of `BoardSignals`."""

_BY_LETTERS = {"R": "resistors", "C": "capacitors", "L": "inductors"}
_BY_UNIT = {"ohm": "resistors", "r": "resistors", "f": "capacitors", "h": "inductors"}
_SMALL = {"f": -15, "p": -12, "P": -12, "n": -9, "N": -9, "u": -6, "U": -6, "m": -3}
_EXPONENTS = {
    "resistors": {"m": -3, "k": 3, "K": 3, "M": 6, "meg": 6, "Meg": 6, "MEG": 6, "G": 9},
    "capacitors": _SMALL,
    "inductors": _SMALL,
}
_EXAMPLES = {"resistors": "0, 49.9, 4k7 or 1M", "capacitors": "100nF", "inductors": "2.2nH"}
_SUFFIX = re.compile(r"(meg|[fpnumkg])??\s*(ohms?|[rfh])?", re.IGNORECASE)
_INFIX = re.compile(r"(\d+)([rpnumk])(\d+)\s*(\D*)", re.IGNORECASE | re.ASCII)
_BARE_BELOW = 1e-4
"""A larger bare number is hardly meant in farads or henries."""

PART_UNITS = units.Quantity(
    "a part's value",
    {p + u: 10.0**e for k, u in UNITS.items() for p, e in {"": 0, **_EXPONENTS[k]}.items()}
    | {"R": 1, "k": 1e3, "M": 1e6},
)
"""The words that are taken for a unit where they stand apart from their number."""


class PartValue(NamedTuple):
    """A key of `UNITS`, and the value in that unit."""

    kind: str
    value: float

    def __str__(self) -> str:
        prefixes = ["f", "p", "n", "µ", "m", "", "k", "M", "G"]
        step = min(max(math.floor(math.log10(self.value or 1) / 3 + 1e-9), -5), 3)
        return f"{self.value / 1000.0**step:g} {prefixes[step + 5]}{UNITS[self.kind]}"


def read_part(reference: str, text: str) -> PartValue:
    """A value such as "4k7" or "100nF". Its unit gives the kind, or else the reference does."""
    entry = f"{reference}={text}"
    number, prefix, unit = _split(text, entry)
    letters = re.split("[^A-Z]", reference.upper())[0]
    if (kind := _BY_UNIT.get(unit.lower()) or _BY_LETTERS.get(letters)) is None:
        raise LmorError(f"{entry!r} does not say what kind of part it is; add ohm, F or H.")
    if prefix and prefix not in _EXPONENTS[kind]:
        raise LmorError(f"{entry!r} is no value for {kind}; give one like {_EXAMPLES[kind]}.")
    value = float(f"{float(number) * 10.0 ** _EXPONENTS[kind].get(prefix, 0):.15g}")
    if not 0 <= value < math.inf:
        raise LmorError(f"{entry!r} is out of range; give a finite value of at least 0.")
    if kind == "resistors" and prefix == "m" and not unit:
        raise LmorError(f"{entry!r} may mean milli or mega; write mohm or M.")
    if unit == "f" and not prefix:
        raise LmorError(f"{entry!r} may mean femtofarads or farads; write fF or F.")
    if unit.lower() == "r" and letters in ("C", "L") and value:
        raise LmorError(f"In {entry!r}, R may be a decimal point or ohms; write ohm, F or H.")
    if kind == "capacitors" and not value:
        raise LmorError(f"{entry!r} may mean a short or a gap; write 0R, or leave the part out.")
    if kind != "resistors" and not (prefix or unit) and value >= _BARE_BELOW:
        raise LmorError(f"{entry!r} is unlikely; give the unit, as in {_EXAMPLES[kind]}.")
    return PartValue(kind if value else "resistors", abs(value))


def _split(text: str, entry: str) -> tuple[str, str, str]:
    """The number, the prefix and the unit. A prefix or R may stand for the decimal point."""
    plain = unicodedata.normalize("NFKC", text).strip().replace("μ", "u").replace("Ω", "ohm")
    if infix := _INFIX.fullmatch(plain):
        plain = f"{infix[1]}.{infix[3]}{infix[2]}{infix[4]}"
    number, rest = units.split(plain)
    if re.match(r",\d", rest):
        raise LmorError(f"{entry!r} has a comma; write a decimal point.")
    if not (number and (suffix := _SUFFIX.fullmatch(rest))):
        raise LmorError(f"{entry!r} has no part's value; give one like 0, 4k7, 100nF or 2.2nH.")
    return number, suffix[1] or "", (suffix[2] or "").rstrip("sS")
