"""How the terms of Maxwell's equations depend on the frequency, and their sum by those laws.

A law maps a frequency in hertz to a factor of modulus 1 at the top of the band. Each form holds
the rest, so that it is real and semi-definite, and the forms' sum is the problem's product.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.parameters import Parameters, Range, Theta

type Law = Callable[[float], complex]

_COMPARED_FREQUENCIES = 33


@dataclass(frozen=True)
class Power:
    """The law `phase (f / top)^exponent`."""

    top: float
    phase: complex
    exponent: float

    def __call__(self, frequency: float) -> complex:
        """The factor."""
        return self.phase * (frequency / self.top) ** self.exponent


@dataclass(frozen=True)
class Damping:
    """The law `i g f / top` of a resistive sheet, or of a TE mode that has a cutoff."""

    top: float
    cutoff: float = 0.0

    def __call__(self, frequency: float) -> complex:
        """The factor. With a cutoff, its modulus at the top is g there."""
        return 1j * (frequency / self.top) * dispersion(self.cutoff, frequency)


def dispersion(cutoff: float, frequency: float) -> float:
    """The factor `g = sqrt(1 − (cutoff / f)²)` of a TE mode's admittance."""
    if frequency <= cutoff:
        raise LmorError(
            f"No wave passes a port at {frequency:.4g} Hz; stay above its cutoff, {cutoff:.4g} Hz."
        )
    return math.sqrt(1 - (cutoff / frequency) ** 2)


class TermsByLaw:
    """The forms of `a`, of which those with one law become one term.

    Attributes:
        omega: The angular frequency at the top of the band.
        stiffness: The law 1.
        inertia: The law of `−ω²`.
        loss: The law of `iω²`.
        damping: The law of `iω`.
    """

    def __init__(self, band: Range) -> None:
        self.band, self.omega = band, 2 * math.pi * band.high
        self.stiffness, self.inertia = Power(band.high, 1.0, 0), Power(band.high, -1.0, 2)
        self.loss, self.damping = Power(band.high, 1j, 2), Damping(band.high)
        usual = self.stiffness, self.inertia, self.loss, self.damping
        self._forms: dict[Law, list[ufl.Form]] = {law: [] for law in usual}

    def add(self, law: Law, form: ufl.Form) -> None:
        """Add a form, to the term of an equal law if there is one."""
        self._forms.setdefault(law, []).append(form)

    def add_to_nearest(self, law: Law, form: ufl.Form, tol: float) -> None:
        """Add a form, to a term whose law is within a relative `tol` of its own over the band."""
        frequencies = np.geomspace(self.band.low, self.band.high, _COMPARED_FREQUENCIES)
        alike = (
            other
            for other in reversed(self._forms)
            if all(abs(other(f) - law(f)) <= tol * abs(law(f)) for f in frequencies)
        )
        self.add(next(alike, law), form)

    def terms(
        self, frequency: Callable[[Parameters], float]
    ) -> list[tuple[Theta | float, ufl.Form]]:
        """The `(theta, form)` terms, whose thetas read the parameters through `frequency`."""

        def theta(law: Law) -> Theta | float:
            return 1.0 if law == self.stiffness else lambda point: law(frequency(point))

        return [(theta(law), sum(forms)) for law, forms in self._forms.items() if forms]
