"""A computed mode as a function of the frequency."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.constants import c

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Range

_MARGIN = 1e-3
"""How far a frequency may be outside the band, relative to its ends, for difference quotients."""


@dataclass(frozen=True, eq=False)
class GuidedMode:
    """The mode of a `ComputedWavePort`. It is the same on every rank.

    Attributes:
        band: The frequencies at which it is known.
    """

    band: Range
    _series: Array = field(repr=False)
    """(degree + 1, 2 + patterns) Chebyshev series of β², `∫ e · w / μ ds`, and w's coordinates."""

    def propagation_constant(self, frequency: float) -> float:
        """β in radians a metre."""
        return math.sqrt(self._values(frequency)[0])

    def effective_permittivity(self, frequency: float) -> float:
        """`(β / k)²`, for the vacuum's wave number k."""
        return (self.propagation_constant(frequency) / wave_number(frequency)) ** 2

    def weights(self, frequency: float) -> Array:
        """The factors by which the port's outputs add up to the sum of its two waves."""
        square, power, *coordinates = self._values(frequency)
        return math.sqrt(math.sqrt(square) / wave_number(frequency) / power) * np.array(coordinates)

    def _values(self, frequency: float) -> Array:
        low, high = self.band.low, self.band.high
        if low * (1 - _MARGIN) <= frequency <= high * (1 + _MARGIN):
            values = np.asarray(chebval(abscissa(self.band, frequency), self._series))
            if values[:2].min() > 0:
                return values
        raise LmorError(
            f"A port's mode is computed from {low:.4g} to {high:.4g} Hz, and not at "
            f"{frequency:.4g} Hz; pass a wider `band` to `maxwell`."
        )


def wave_number(frequency: float) -> float:
    """The vacuum's wave number in 1/m, for a frequency in hertz."""
    return 2 * math.pi * frequency / c


def abscissa(band: Range, frequency: float) -> float:
    """The square of the frequency, mapped to [-1, 1]. In a uniform filling, β² is linear in it."""
    width = band.high**2 - band.low**2
    return 2 * (frequency**2 - band.low**2) / width - 1 if width else 0.0
