"""Ports: surfaces that absorb one field pattern, and may feed it in.

A port has a real tangential pattern `e` and a surface admittance `g(f) Y`. With

    l(v) = ∫ Y e · v ds / sqrt(∫ Y e · e ds),

it adds `iω g ∫ Y u · v ds` to `a`. A power wave of amplitude 1 comes in through the load
`2iω sqrt(g) l(v)`, and `sqrt(g) l(E)` is the sum of the waves that come in and go out.
Ports whose mode is computed are in `modes`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from dolfinx import fem
from scipy.constants import c, mu_0

from lmor_fenicsx.checks import is_finite, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.physics.gaps import Gaps, read_gap, tangential_square
from lmor_fenicsx.physics.integration import Expr, Integrator, by_tag

VACUUM_IMPEDANCE = mu_0 * c
"""In ohms."""

type _Sheet = tuple[int, float, Expr]
"""A facet tag, Y in siemens, and e."""


@dataclass(frozen=True, eq=False)
class LumpedPort:
    """A resistor, with a source behind it, spread over a rectangle or ring between two conductors.

    Attributes:
        gaps: By facet tag, the direction from the signal conductor across the gap, or "radial" for
            the ring around a coaxial line's inner conductor. Several gaps, such as the two of a
            coplanar line, lie in parallel.
        resistance: In ohms. In 2D it is that of a model one metre deep.
    """

    gaps: Gaps
    resistance: float = 50.0

    @property
    def cutoff(self) -> float:
        """The cutoff frequency, which is 0: a lumped port passes all frequencies."""
        return 0.0


@dataclass(frozen=True, eq=False)
class WavePort:
    """The end of a uniformly filled guide in which one TE or TEM mode travels.

    Attributes:
        tag: Of the facets, which lie on the boundary.
        mode: The mode's real electric field, at any scale: a UFL vector, or numbers.
        cutoff: The mode's cutoff frequency in hertz; 0 for TEM.
        impedance: `sqrt(μ / ε)` of the filling, in ohms.
    """

    tag: int
    mode: Expr
    cutoff: float = 0.0
    impedance: float = VACUUM_IMPEDANCE


@dataclass(frozen=True, eq=False)
class ComputedWavePort:
    """The end of a guide with any cross-section, whose mode SLEPc computes over the band.

    The mode is that of the cross-section without its losses, as it is when `maxwell` is called.

    Attributes:
        tag: Of the facets, which are a flat part of the boundary, at right angles to the guide.
        metal: What the mode takes as perfect conductors: facet tags, and conditions from
            `conductor`; one, or a list. The rest of the port's rim is a magnetic wall.
        mode: Its number. Modes count from 1, by falling propagation constant.
        reverse: Whether to change the mode's sign. Unchanged, the field points away from the
            smallest conductor. If no conductor stands out so, the sign follows from the pattern's
            orientation in space, and is the same at both ends of a straight guide.
        tol: The relative error allowed in the pattern, as it varies over the band.
    """

    tag: int
    metal: int | fem.DirichletBC | Sequence[int | fem.DirichletBC]
    mode: int = 1
    reverse: bool = False
    tol: float = 1e-3


type Port = LumpedPort | WavePort | ComputedWavePort


def port_output(number: int, pattern: int = 1) -> str:
    """The name of a port's output. Ports and their patterns count from 1."""
    return f"port {number}" if pattern == 1 else f"port {number}, pattern {pattern}"


def port_forms(
    integrate: Integrator, port: LumpedPort | WavePort, factor: float
) -> tuple[ufl.Form, ufl.Form]:
    """`factor ∫ Y u · v ds` and `l(v)`. Collective."""
    sheets = _gaps(integrate, port) if isinstance(port, LumpedPort) else _end(integrate, port)
    power = sum(y * tangential_square(integrate, e, tag) for tag, y, e in sheets)
    constant = integrate.constant
    return (
        sum(integrate.surface_mass(constant(factor * y), tag) for tag, y, _ in sheets),
        sum(integrate.surface_load(constant(y / power**0.5) * e, tag) for tag, y, e in sheets),
    )


def check_on_boundary(integrate: Integrator, tag: int) -> None:
    """Refuse a wave port's facets if any is inside the mesh. Collective."""
    if integrate.surface(integrate.constant(1), tag).integrals_by_type("interior_facet"):
        raise LmorError(f"The facets {tag} are inside the mesh; a wave port must end it.")


def _gaps(integrate: Integrator, port: LumpedPort) -> list[_Sheet]:
    """Each of n gaps has the resistance n R, and the field of one volt."""
    given = by_tag(port.gaps, "gaps")
    if not (given and is_positive(port.resistance)):
        raise LmorError(f"{port} needs at least one gap, and a positive resistance.")
    gaps = [read_gap(integrate, tag, direction) for tag, direction in given.items()]
    return [
        (gap.tag, gap.length**2 / (gap.area * len(gaps) * port.resistance), gap.field)
        for gap in gaps
    ]


def _end(integrate: Integrator, port: WavePort) -> list[_Sheet]:
    if not (is_positive(port.impedance) and is_finite(port.cutoff) and port.cutoff >= 0):
        raise LmorError("A WavePort needs a positive `impedance`, and a `cutoff` of 0 or more.")
    check_on_boundary(integrate, port.tag)
    return [(port.tag, 1 / port.impedance, integrate.field(port.mode, "mode", (integrate.dim,)))]
