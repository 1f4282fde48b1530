"""Ports: surfaces that absorb one field pattern, and may feed it in.

A port has a real tangential pattern `e` and a surface admittance `g(f) Y`. With

    l(v) = ∫ Y e · v ds / sqrt(∫ Y e · e ds),

it adds `iω g ∫ Y u · v ds` to `a`. A power wave of amplitude 1 comes in through the load
`2iω sqrt(g) l(v)`, and `sqrt(g) l(E)` is the sum of the waves that come in and go out.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.constants import c, mu_0

from lmor_fenicsx.checks import is_finite, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.physics.integration import Expr, Integrator, by_tag

VACUUM_IMPEDANCE = mu_0 * c
"""In ohms."""

type _Sheet = tuple[int, float, Expr]
"""A facet tag, Y in siemens, and e."""


@dataclass(frozen=True, eq=False)
class LumpedPort:
    """A resistor, with a source behind it, spread over a rectangle between two conductors.

    Attributes:
        gaps: By facet tag, the direction from the signal conductor across the gap. Several gaps,
            such as the two of a coplanar line, lie in parallel.
        resistance: In ohms. In 2D it is that of a model one metre deep.
    """

    gaps: Mapping[int, Sequence[float]]
    resistance: float = 50.0

    @property
    def cutoff(self) -> float:
        """It passes all frequencies."""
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


type Port = LumpedPort | WavePort


def port_output(number: int) -> str:
    """The name of a port's output. Ports count from 1."""
    return f"port {number}"


def dispersion(cutoff: float, frequency: float) -> float:
    """The factor `g = sqrt(1 − (cutoff / f)²)` of a TE mode's admittance."""
    if frequency <= cutoff:
        raise LmorError(
            f"No wave passes a port at {frequency:.4g} Hz; stay above its cutoff, {cutoff:.4g} Hz."
        )
    return math.sqrt(1 - (cutoff / frequency) ** 2)


def port_forms(integrate: Integrator, port: Port, factor: float) -> tuple[ufl.Form, ufl.Form]:
    """`factor ∫ Y u · v ds` and `l(v)`. Collective."""
    sheets = _gaps(integrate, port) if isinstance(port, LumpedPort) else _end(integrate, port)
    power = 0.0
    for tag, admittance, pattern in sheets:
        tangential = integrate.trace(pattern)
        along = integrate.value(integrate.surface(ufl.inner(tangential, tangential), tag))
        whole = integrate.value(integrate.surface(ufl.inner(pattern, pattern), tag))
        if not along > 0.99 * whole:
            raise LmorError(
                f"The field of the port on the facets {tag} is zero or points out of them; pass a "
                "direction or a mode that lies in the surface."
            )
        power += admittance * along
    constant = integrate.constant
    return (
        sum(integrate.surface_mass(constant(factor * y), tag) for tag, y, _ in sheets),
        sum(integrate.surface_load(constant(y / power**0.5) * e, tag) for tag, y, e in sheets),
    )


def _gaps(integrate: Integrator, port: LumpedPort) -> list[_Sheet]:
    """Each of n gaps has the resistance n R, and the field of one volt."""
    gaps = by_tag(port.gaps, "gaps")
    if not (gaps and is_positive(port.resistance)):
        raise LmorError(f"{port} needs at least one gap, and a positive resistance.")
    sheets = []
    for tag, given in gaps.items():
        entries = np.array(given, dtype=object)
        if entries.shape != (integrate.dim,) or not all(map(is_finite, entries)) or not any(given):
            raise LmorError(
                f"The direction of the gap {tag} is {given!r}; pass {integrate.dim} numbers, not "
                "all zero."
            )
        direction = np.array(given) / np.linalg.norm(given)
        facets = integrate.facets(tag)
        nodes = mesh.entities_to_geometry(integrate.mesh, integrate.dim - 1, facets).ravel()
        heights = integrate.mesh.geometry.x[nodes, : integrate.dim] @ direction * integrate.unit
        comm = integrate.mesh.comm
        length = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
        length -= comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
        area = integrate.value(integrate.surface(integrate.constant(1), tag))
        admittance = length**2 / (area * len(gaps) * port.resistance)
        sheets.append((tag, admittance, integrate.constant(direction / (length or 1.0))))
    return sheets


def _end(integrate: Integrator, port: WavePort) -> list[_Sheet]:
    if not (is_positive(port.impedance) and is_finite(port.cutoff) and port.cutoff >= 0):
        raise LmorError("A WavePort needs a positive `impedance`, and a `cutoff` of 0 or more.")
    if integrate.surface(integrate.constant(1), port.tag).integrals_by_type("interior_facet"):
        raise LmorError(f"The facets {port.tag} are inside the mesh; a WavePort must end it.")
    return [(port.tag, 1 / port.impedance, integrate.field(port.mode, "mode", (integrate.dim,)))]
