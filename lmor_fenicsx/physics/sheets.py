"""Passive surfaces: walls, lossy metal and lumped elements. Each adds `iω ∫ Y u · v ds` to `a`."""

import cmath
import math
from dataclasses import dataclass

import ufl
from scipy.constants import mu_0

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.physics.gaps import Gaps, read_gap, tangential_square
from lmor_fenicsx.physics.integration import Coefficient, Expr, Integrator, by_tag
from lmor_fenicsx.physics.laws import Law, Power, TermsByLaw


@dataclass(frozen=True, eq=False)
class LossyMetal:
    """A wall of metal that is many skin depths thick: `Z = (1 + i) sqrt(ω μ / 2σ)`.

    Inside the mesh it is a foil whose two faces carry the same current, so the sheet has `Z / 2`.

    Attributes:
        conductivity: σ in S/m.
        permeability: Relative to the vacuum's.
    """

    conductivity: Coefficient
    permeability: Coefficient = 1.0


@dataclass(frozen=True, eq=False)
class LumpedElement:
    """A resistor, an inductor and a capacitor, or some of them, spread over a gap.

    Values in parallel may be Constants, and edited later. Values in series are numbers. In 2D they
    are those of a model one metre deep.

    Attributes:
        gaps: As in `LumpedPort`. The values are those of all gaps together.
        resistance: In ohms.
        inductance: In henries.
        capacitance: In farads.
        series: Whether those given lie in series, and not in parallel.
    """

    gaps: Gaps
    resistance: Coefficient | None = None
    inductance: Coefficient | None = None
    capacitance: Coefficient | None = None
    series: bool = False


@dataclass(frozen=True)
class _Series:
    """The law of `iω / Z` for `Z = R + iωL + 1 / iωC`, times a scale."""

    resistance: float
    inductance: float
    capacitance: float
    scale: float = 1.0

    def __call__(self, frequency: float) -> complex:
        s = 2j * math.pi * frequency
        return self.scale * s / (self.resistance + s * self.inductance + 1 / self.capacitance / s)


def values_of(sheet: Coefficient | LossyMetal | LumpedElement) -> list[Coefficient | None]:
    """The user's coefficients in a wall or an element."""
    if isinstance(sheet, LossyMetal):
        return [sheet.conductivity, sheet.permeability]
    if isinstance(sheet, LumpedElement):
        return [sheet.resistance, sheet.inductance, sheet.capacitance]
    return [sheet]


def add_wall(
    a: TermsByLaw, integrate: Integrator, tag: int, wall: Coefficient | LossyMetal
) -> None:
    """Add the term of an impedance in ohms, or of a metal. Collective."""
    name = f"walls[{tag!r}]"
    if not isinstance(wall, LossyMetal):
        impedance = integrate.material(wall, name)
        a.add(a.damping, integrate.surface_mass(integrate.constant(a.omega) / impedance, tag))
        return
    sigma = integrate.material(wall.conductivity, f"{name}.conductivity")
    mu = integrate.material(wall.permeability, f"{name}.permeability")
    weight = ufl.sqrt(integrate.constant(a.omega / mu_0) * sigma / mu)  # iω / Z = sqrt(iω σ / μ)
    a.add(Power(a.band.high, cmath.sqrt(1j), 0.5), integrate.surface_mass(weight, tag, faces=2))


def add_element(a: TermsByLaw, integrate: Integrator, element: LumpedElement) -> None:
    """Add an element's terms. Each of n gaps takes 1 / n of the admittance. Collective."""
    gaps, count = by_tag(element.gaps, "gaps"), sum(v is not None for v in values_of(element))
    if not (gaps and count):
        raise LmorError(
            "A LumpedElement needs at least one gap, and a `resistance`, an `inductance` or a "
            "`capacitance`."
        )
    branches = (_in_series if element.series and count > 1 else _in_parallel)(a, integrate, element)
    for tag, direction in gaps.items():
        gap = read_gap(integrate, tag, direction)
        tangential_square(integrate, gap.field, tag)  # refuses a direction out of the surface
        share = integrate.constant(gap.length**2 / (gap.area * len(gaps)))
        for law, weight in branches:
            a.add(law, integrate.surface_mass(share * weight, tag))


def _in_parallel(
    a: TermsByLaw, integrate: Integrator, element: LumpedElement
) -> list[tuple[Law, Expr]]:
    """`iω Y = iω / R + 1 / L − ω² C`, whose laws the volume's terms have too."""
    constant, branches = integrate.constant, list[tuple[Law, Expr]]()
    if element.resistance is not None:
        resistance = integrate.material(element.resistance, "resistance")
        branches.append((a.damping, constant(a.omega) / resistance))
    if element.inductance is not None:
        inductance = integrate.material(element.inductance, "inductance")
        branches.append((a.stiffness, constant(1) / inductance))
    if element.capacitance is not None:
        capacitance = integrate.material(element.capacitance, "capacitance", may_vanish=True)
        branches.append((a.inertia, constant(a.omega**2) * capacitance))
    return branches


def _in_series(
    a: TermsByLaw, integrate: Integrator, element: LumpedElement
) -> list[tuple[Law, Expr]]:
    if not all(value is None or is_positive(value) for value in values_of(element)):
        raise LmorError(
            "The values of a LumpedElement in series must be positive numbers; leave out those "
            "that it does not have."
        )
    R, L, C = element.resistance or 0.0, element.inductance or 0.0, element.capacitance or math.inf
    if not R and a.band.low <= (resonance := 1 / (2 * math.pi * math.sqrt(L * C))) <= a.band.high:
        raise LmorError(
            f"A LumpedElement in series is a short circuit at {resonance:.4g} Hz, which is in the "
            "band; give it a `resistance`."
        )
    size = abs(_Series(R, L, C)(a.band.high))
    return [(_Series(R, L, C, 1 / size), integrate.constant(size))]
