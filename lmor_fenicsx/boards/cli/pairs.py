"""Differential pairs among the ports, as their nets' names suggest them."""

import math
import re
from collections.abc import Sequence
from itertools import permutations

from lmor_fenicsx.boards import PlacedPort

_POSITIVE = re.compile(r"(.+)([P+])([^A-Z]*)")
"""A stem, the sign, and a tail without letters, as in "TXP0" or "Net-(J1-D+)"."""


def find_pairs(ports: Sequence[PlacedPort]) -> list[tuple[int, int]]:
    """The positive and the negative port's numbers, from 1. The nearest are paired first."""
    candidates = sorted(
        (math.dist(positive.position, negative.position), p, n)
        for (p, positive), (n, negative) in permutations(enumerate(ports, 1), 2)
        if negative.net.upper() in _partners(positive.net.upper())
    )
    pairs: list[tuple[int, int]] = []
    for _, p, n in candidates:
        if not any(p in pair or n in pair for pair in pairs):
            pairs.append((p, n))
    return sorted(pairs, key=min)


def _partners(net: str) -> list[str]:
    """The names that the negative net may have, if this is a positive one. In upper case."""
    if not (found := _POSITIVE.fullmatch(net)):
        return []
    stem, sign, tail = found.groups()
    signs = "-" if sign == "+" else "NM" if stem.endswith(("D", "_")) else "N"
    return [stem + each + tail for each in signs]
