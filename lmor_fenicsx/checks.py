"""Tests of the numbers that users pass, and the limits beyond which a count is a slip."""

import math
from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

from lmor_fenicsx.errors import LmorError

# docs/limits.md states these.
MOST_BOXES = 100_000
MOST_POINTS = 1_000_000
MOST_FREQUENCIES = 100_000
MOST_TRAINING_POINTS = 10_000
MOST_TEST_VECTORS = 10_000
MOST_LEVELS = 10_000
MOST_QUADRATURE_DEGREE = 100


def is_count(value: Any, least: int) -> bool:
    """Whether a value is a whole number, at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_finite(value: Any) -> bool:
    """Whether a value is a finite real number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_positive(value: Any) -> bool:
    """Whether a value is a finite real number above zero."""
    return is_finite(value) and value > 0


def check_limit(count: float, most: int, what: str) -> None:
    """Refuse a count past its limit. `what` names the things counted, and who asks for them."""
    if count > most:
        raise LmorError(f"There are too many {what}; ask for at most {most:,}.")


def listed[T](values: Iterable[T], most: int, what: str) -> list[T]:
    """The values as a list. Too many are refused before they are all made."""
    found = list(islice(values, most + 1))
    check_limit(len(found), most, what)
    return found
