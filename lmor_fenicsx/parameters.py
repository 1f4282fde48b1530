"""Parameters, their ranges, and the coefficients of an affine form."""

import cmath
import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Complex
from typing import Any

import numpy as np

from lmor_fenicsx.checks import is_finite
from lmor_fenicsx.errors import LmorError

type Parameters = dict[str, float]
type Theta = Callable[[Parameters], Any]
type Weights = tuple[complex, ...]
"""The factors of a form's terms. Those without an imaginary part are floats."""


@dataclass(frozen=True)
class Range:
    """The interval over which a parameter is trained.

    Attributes:
        low: The least value.
        high: The greatest value.
        log: Whether to spread the training values evenly in the logarithm.
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        """Refuse an interval that cannot be sampled."""
        if not (is_finite(self.low) and is_finite(self.high) and self.low <= self.high):
            raise LmorError(f"{self} is no interval; pass two finite numbers, the lower first.")
        if self.log and self.low <= 0:
            raise LmorError(f"{self} has no logarithm; raise `low` above 0, or leave out `log`.")

    def at(self, fraction: float) -> float:
        """The value that lies a fraction of the way from `low` to `high`."""
        if fraction in (0, 1) or self.low == self.high:
            return float(self.high if fraction else self.low)
        if self.log:
            value = self.low * math.exp(fraction * math.log(self.high / self.low))
        else:
            value = self.low + fraction * (self.high - self.low)
        return float(f"{value:.12g}")  # so that a user's 1e3 is a training value, bit for bit


class ParameterSpace:
    """The declared parameters of a problem."""

    def __init__(self, ranges: Mapping[str, Range] | None) -> None:
        ranges = {} if ranges is None else ranges
        if not isinstance(ranges, Mapping) or not all(
            isinstance(name, str) and isinstance(value, Range) for name, value in ranges.items()
        ):
            raise LmorError(
                f"`parameters` is {ranges!r}; pass a dict such as {{'mu': lmor.Range(1, 10)}}."
            )
        self.ranges = dict(sorted(ranges.items()))

    def checked(self, given: Any) -> Parameters:
        """A copy of the user's parameter dict, which must name exactly the declared parameters."""
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            example = {name: bounds.low for name, bounds in self.ranges.items()}
            raise LmorError(f"The parameters are {given!r}; pass a dict such as {example}.")
        for name in given:
            if name not in self.ranges:
                close = difflib.get_close_matches(str(name), self.ranges, n=1, cutoff=0.4)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise LmorError(
                    f"There is no parameter {name!r}; `parameters` declares "
                    f"{list(self.ranges) or 'none'}.{hint}"
                )
        for name in self.ranges:
            if name not in given:
                raise LmorError(f"The parameter {name!r} is missing; pass a value for it.")
            if not is_finite(given[name]):
                raise LmorError(
                    f"The parameter {name!r} is {given[name]!r}; pass a finite real number."
                )
        return {name: float(given[name]) for name in self.ranges}

    def outside(self, point: Parameters) -> list[str]:
        """A phrase for each value that lies outside its range by more than round-off."""
        return [
            f"{name} = {point[name]:g} is outside its range [{r.low:g}, {r.high:g}]"
            for name, r in self.ranges.items()
            if not r.low - 1e-12 * abs(r.low) <= point[name] <= r.high + 1e-12 * abs(r.high)
        ]

    def training_set(
        self,
        choice: int | Sequence[Any] | None,
        weights: Callable[[Parameters], Weights],
        waves: bool,
    ) -> list[Parameters]:
        """The points given, or so many, spread over the ranges on which the weights depend."""
        if isinstance(choice, Sequence):
            return [self.checked(point) for point in choice]
        centre = {name: r.at(0.5) for name, r in self.ranges.items()}
        ranges = {
            name: r
            for name, r in self.ranges.items()
            if len({weights(centre | {name: r.at(f)}) for f in (0, 0.3, 0.5, 0.8, 1)}) > 1
        }
        dimension = len(ranges)
        count = 2 + 4 * dimension if choice is None else int(choice)
        if dimension == 0:
            return [centre]
        if waves and dimension == 1 and choice is None:
            ((name, band),) = ranges.items()
            return [centre | {name: value} for value in _frequencies(band)]
        return [
            centre
            | {name: r.at(float(f)) for (name, r), f in zip(ranges.items(), row, strict=True)}
            for row in _fractions(count, dimension)
        ]


@cache
def _fractions(count: int, dimension: int) -> Any:
    """Points in the unit cube."""
    if count == 1:
        fractions = np.full((1, dimension), 0.5)
    elif dimension == 1:
        fractions = np.linspace(0, 1, count)[:, None]
    else:
        from scipy.stats import qmc  # slow to import

        # A Latin hypercube, stretched so that each parameter takes both ends of its range.
        design = qmc.LatinHypercube(dimension, scramble=False, optimization="random-cd", seed=0)
        fractions = np.round(design.random(count) * count - 0.5) / (count - 1)
    return fractions


def _frequencies(band: Range) -> list[float]:
    """Chebyshev points, since local fields are smooth in the frequency.

    Towards a low end they go on in steps of a constant ratio: the norm changes with its logarithm.
    """
    low, *others = (Range(band.low, band.high).at(f) for f in (0, 0.25, 0.75, 1))
    steps = math.ceil(math.log(others[0] / low, 8)) if low > 0 else 1
    between = [Range(low, others[0], log=True).at(k / steps) for k in range(1, steps)]
    return [low, *between, *others]


def evaluate(thetas: Sequence[Theta | None], point: Parameters, form: str) -> Weights:
    """The factors of a form's terms at a parameter; None stands for the factor 1."""
    values = []
    for theta in thetas:
        try:
            value = 1.0 if theta is None else theta(dict(point))
        except LmorError:
            raise
        except KeyError as error:
            raise LmorError(
                f"A theta of {form} reads the parameter {error}, but `parameters` declares "
                f"{list(point) or 'none'}. Declare it, or mend the spelling."
            ) from error
        except Exception as error:
            raise LmorError(f"A theta of {form} failed at {point}: {error!r}.") from error
        values.append(as_number(value, f"A theta of {form} at {point}"))
    return tuple(values)


def as_number(value: Any, what: str) -> complex:
    """A finite float, or a complex number if there is an imaginary part."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Complex) or not cmath.isfinite(value):
        raise LmorError(f"{what} is {value!r}; it must be a finite number.")
    number = complex(value)
    return number if number.imag else number.real + 0.0


def moduli(weights: Weights) -> Weights:
    """The weights without their signs and phases."""
    return tuple(map(abs, weights))


def product_alone(weights: Weights) -> Weights:
    """As many weights, which select the last term: the product."""
    return (*[0.0] * (len(weights) - 1), 1.0)


def term_alone(term: int, count: int) -> Weights:
    """So many weights, which select one term."""
    return tuple(float(q == term) for q in range(count))


def meeting_terms(present: tuple[bool, ...]) -> list[Weights]:
    """The weights that select each term of `a` that is present, if there are two or more."""
    terms = [term for term, there in enumerate(present[:-1]) if there]
    return [term_alone(term, len(present)) for term in terms if len(terms) > 1]
