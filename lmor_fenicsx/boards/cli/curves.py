"""The S-parameters that are shown, sorted by what they say, now and before the last edit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmor_fenicsx.boards.cli.impedance import Profile, impedance_profile
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics import Scattering

REFLECTION, TRANSMISSION, COUPLING = "Reflection", "Transmission", "Coupling"
CONVERSION, COMMON = "Mode conversion", "Common mode"

_AT_LOWEST, _AT_PEAK = 0.3, 0.7
"""Ports on different nets count as joined, as by a part, if so much passes between them."""


@dataclass(frozen=True)
class Terminal:
    """A row and a column of the S-matrix.

    Attributes:
        mode: "d" or "c" for a pair's differential or common mode, and "s" for a single port.
        number: The pair's or the port's, from 1.
        name: Such as "J1.1" or "pair 2".
        nets: Those that it is on.
    """

    mode: str
    number: int
    name: str
    nets: frozenset[str]


@dataclass(frozen=True)
class Entry:
    """One S-parameter: what leaves terminal i when terminal j is driven, both from 0.

    Attributes:
        kind: `REFLECTION`, `TRANSMISSION`, `CONVERSION`, `COMMON` or `COUPLING`.
        symbol: Such as "S21" or "Sdd11".
        driven: The name of terminal j.
        to: That of terminal i.
        is_joined: Whether copper or parts join the two, as opposed to fields alone.
    """

    i: int
    j: int
    kind: str
    symbol: str
    driven: str
    to: str
    is_joined: bool


@dataclass(frozen=True)
class Curves:
    """Single-ended or mixed-mode S-parameters.

    Attributes:
        now: Those of the present board.
        before: Those of the result before, at the same frequencies.
        terminals: What their ports are.
    """

    now: Scattering
    before: Scattering | None
    terminals: Sequence[Terminal]

    @classmethod
    def single_ended(
        cls, now: Scattering, before: Scattering | None, nets: Sequence[str]
    ) -> "Curves":
        """Between the ports, which are on these nets."""
        ports = enumerate(zip(now.names, nets, strict=True), 1)
        return cls(now, before, [Terminal("s", k, name, frozenset([n])) for k, (name, n) in ports])

    def mixed_mode(self, pairs: Sequence[tuple[int, int]]) -> "Curves":
        """The same between the modes of pairs, which hold the ports' numbers from 1."""
        single = self.terminals
        modes = [
            Terminal(mode, k, f"pair {k}", single[p - 1].nets | single[n - 1].nets)
            for mode in "dc"
            for k, (p, n) in enumerate(pairs, 1)
        ]
        others = [port for port in single if not any(port.number in pair for pair in pairs)]
        before = self.before and self.before.mixed_mode(pairs)
        return Curves(self.now.mixed_mode(pairs), before, [*modes, *others])

    @property
    def is_mixed(self) -> bool:
        """Whether there are pairs."""
        return self.terminals[0].mode != "s"

    @cached_property
    def entries(self) -> list[Entry]:
        """The lower triangle, as a board is reciprocal. With pairs, only what involves one."""
        count = len(self.terminals)
        driven = [j for j in range(count) if not self.is_mixed or self.terminals[j].mode != "s"]
        return [self._entry(i, j) for j in driven for i in range(j, count)]

    @cached_property
    def profiles(self) -> dict[Entry, Profile | str]:
        """For each reflection, the impedance along the line or why there is none."""
        found: dict[Entry, Profile | str] = {}
        for entry in (entry for entry in self.entries if entry.i == entry.j):
            try:
                found[entry] = impedance_profile(self.now, entry.i)
            except LmorError as error:
                found[entry] = str(error)
        return found

    def profile_before(self, entry: Entry) -> Profile | None:
        """The impedance along the line in the result before, if there is one."""
        with suppress(LmorError):
            return impedance_profile(self.before, entry.i) if self.before else None
        return None

    def values(self, entry: Entry) -> tuple[Array, Array | None]:
        """At each frequency, now and before."""
        at = np.s_[:, entry.i, entry.j]
        return self.now.s[at], None if self.before is None else self.before.s[at]

    def _entry(self, i: int, j: int) -> Entry:
        to, driven = self.terminals[i], self.terminals[j]
        modes = to.mode + driven.mode
        sizes = np.abs([each.s[:, i, j] for each in (self.now, self.before) if each])
        # A filter passes little at the band's start, but far-end crosstalk may peak as high.
        is_alone = sum(bool(each.nets & driven.nets) for each in self.terminals) == 1
        is_strong = sizes[:, 0].max() > _AT_LOWEST or (is_alone and sizes.max() > _AT_PEAK)
        is_joined = bool(to.nets & driven.nets or is_strong or len(self.terminals) == 2)
        kind = COUPLING
        if modes == "cd":
            kind = CONVERSION
        elif is_joined and modes == "cc":
            kind = COMMON
        elif is_joined and driven.mode != "c":
            kind = REFLECTION if i == j else TRANSMISSION
        comma = "," * (max(to.number, driven.number) > 9)
        symbol = f"S{modes * self.is_mixed}{to.number}{comma}{driven.number}"
        return Entry(i, j, kind, symbol, driven.name, to.name, is_joined)


def decibels(s: Array) -> Array:
    """20 log10 |s|, and at least -240."""
    return 20 * np.log10(np.maximum(np.abs(s), 1e-12))


def frequency_unit(frequencies: Array) -> tuple[str, float]:
    """The unit that suits the highest of them, and its size in hertz."""
    units = [("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)]
    return next((unit for unit in units if frequencies[-1] >= unit[1]), ("Hz", 1.0))
