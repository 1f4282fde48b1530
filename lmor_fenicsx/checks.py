"""Tests of the numbers that users pass."""

import math
from numbers import Integral, Real
from typing import Any


def is_count(value: Any, least: int) -> bool:
    """Whether a value is a whole number, at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_finite(value: Any) -> bool:
    """Whether a value is a finite real number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_positive(value: Any) -> bool:
    """Whether a value is a finite real number above zero."""
    return is_finite(value) and value > 0
