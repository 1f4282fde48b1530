"""Time-harmonic Maxwell's equations for the electric field."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.constants import epsilon_0, mu_0

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.parameters import Parameters, Range, Theta
from lmor_fenicsx.physics.equation import Equation, Terms, positive_sum, read_band, wave_weights
from lmor_fenicsx.physics.integration import Coefficient, Expr, Integrator, by_tag, check_space
from lmor_fenicsx.physics.laws import Damping, TermsByLaw, dispersion
from lmor_fenicsx.physics.materials import Material, dielectric_loss, is_matrix, over, read_material
from lmor_fenicsx.physics.modes.guided_mode import GuidedMode
from lmor_fenicsx.physics.modes.terms import add_computed_port
from lmor_fenicsx.physics.modes.traces import Traces
from lmor_fenicsx.physics.ports import (
    ComputedWavePort,
    LumpedPort,
    Port,
    WavePort,
    port_forms,
    port_output,
)
from lmor_fenicsx.physics.sheets import LossyMetal, LumpedElement, add_element, add_wall, values_of


def maxwell(
    V: fem.FunctionSpace,
    band: Range | tuple[float, float] | float,
    *,
    unit: float = 1.0,
    permittivity: Coefficient = 1.0,
    permeability: Coefficient = 1.0,
    conductivity: Coefficient | None = None,
    loss_tangent: Coefficient | None = None,
    current: Expr | Sequence[float] | None = None,
    facet_tags: mesh.MeshTags | None = None,
    walls: Mapping[int, Coefficient | LossyMetal] | None = None,
    elements: Sequence[LumpedElement] = (),
    ports: Sequence[Port] = (),
    round_off: float = 1e-4,
    quadrature_degree: int | None = None,
) -> Equation:
    """The curl-curl equation for E in V/m, with the time factor `exp(iωt)`. Collective.

        a(E, v) = ∫ curl E · curl v / μ − ω² ε (1 − i tan δ) E · v + iω σ E · v dx
                  + iω ∫ (E × n) · (v × n) / Z ds,        L(v) = −iω ∫ J · v dx

    The product is `a` at the top of the band with every term counted positive (Buhr 2019, section
    "Maxwell's Equations"). The parameter "frequency" is in hertz. Where there are several sources,
    the parameter "port" selects one: 0 is the current, and ports count from 1. The outputs are
    "current", `∫ J · E dx`, and "port 1", "port 2", ..., for a lumped port its voltage over `√R`.
    A computed mode whose pattern varies over the band has more: "port 1, pattern 2", and so on.

    Materials are real scalars or symmetric matrices: numbers, or Functions, Constants and UFL
    expressions, which may be edited later. Of two matrices, `ε tan δ` means `√ε tan δ √ε`. In 2D,
    the permeability is a scalar. A boundary with no condition is a magnetic wall; for metal see
    `conductor`.

    Args:
        V: An N1curl space, in 2D or 3D.
        band: The frequencies in hertz.
        unit: The mesh's unit of length, in metres. All else is in SI units.
        permittivity: Relative to the vacuum's.
        permeability: Relative to the vacuum's.
        conductivity: σ in S/m.
        loss_tangent: tan δ.
        current: The density J in A/m², a vector.
        facet_tags: The tags of walls, elements and ports.
        walls: By facet tag, the surface impedance Z in ohms, or a `LossyMetal`.
            `VACUUM_IMPEDANCE` absorbs.
        elements: Resistors, inductors and capacitors, each a `LumpedElement`.
        ports: Each a `LumpedPort`, a `WavePort` or a `ComputedWavePort`. Those not driven are
            matched loads.
        round_off: The relative error that round-off may cause. It sets the lowest frequency.
        quadrature_degree: None is exact for the matrices on affine cells.

    Raises:
        LmorError: For bad input, and for a band that reaches below the lowest frequency.
    """
    check_space(V, "N1curl")
    band, walls = read_band(band), by_tag(walls, "walls")
    _check_list(ports, "ports", (LumpedPort, WavePort, ComputedWavePort))
    _check_list(elements, "elements", (LumpedElement,))
    ports = tuple(ports)
    if not (is_positive(round_off) and round_off < 1):
        raise LmorError(f"`round_off` is {round_off!r}; pass a relative error between 0 and 1.")
    given = [permittivity, permeability, conductivity, loss_tangent, current]
    given += [value for sheet in (*walls.values(), *elements) for value in values_of(sheet)]
    given += [port.mode for port in ports if isinstance(port, WavePort)]
    integrate = Integrator(V, unit, facet_tags, quadrature_degree, given)
    if integrate.dim == 2 and is_matrix(permeability):
        raise LmorError(
            "In 2D the magnetic field is normal to the plane, so `permeability` is a scalar; pass "
            "the matrix's entry zz."
        )
    epsilon = read_material(integrate, permittivity, "permittivity")
    mu = read_material(integrate, permeability, "permeability")
    sigma, tangent = (
        None if value is None else read_material(integrate, value, name, may_vanish=True)
        for name, value in (("conductivity", conductivity), ("loss_tangent", loss_tangent))
    )
    lowest = _lowest_frequency(integrate, epsilon, mu, sigma, round_off)
    _check_frequency(band.low, lowest, round_off)

    def frequency(point: Parameters) -> float:
        _check_frequency(point["frequency"], lowest, round_off)
        return point["frequency"]

    a, constant = TermsByLaw(band), integrate.constant
    inertia = constant(a.omega**2 * epsilon_0)
    a.add(a.stiffness, integrate.stiffness(over(constant(1 / mu_0), mu.value), ufl.curl))
    a.add(a.inertia, integrate.mass(inertia * epsilon.value))
    if tangent is not None:
        a.add(a.loss, dielectric_loss(integrate, inertia, epsilon.value, tangent.value))
    if sigma is not None:
        a.add(a.damping, integrate.mass(constant(a.omega) * sigma.value))
    for tag, wall in walls.items():
        add_wall(a, integrate, tag, wall)
    for element in elements:
        add_element(a, integrate, element)

    sources: dict[int, dict[str, ufl.Form]] = {}
    if current is not None:
        density = integrate.field(current, "current", (integrate.dim,))
        sources[0] = {"current": integrate.load(density)}
    port_outputs, modes = _add_ports(a, Traces(integrate, epsilon.value, mu.value), ports)
    sources |= port_outputs

    def drive(number: int, name: str) -> Theta:
        factor = (2j if number else -1j) * a.omega

        def theta(point: Parameters) -> complex:
            f = frequency(point)
            weight = wave_weights(ports, modes, f, number)[name] if number else 1.0
            return factor * (f / band.high) * weight * _switch(point, number)

        return theta

    L: Terms = [(drive(k, name), form) for k in sources for name, form in sources[k].items()]
    outputs = {name: form for forms in sources.values() for name, form in forms.items()}
    parameters = {"frequency": band}
    if len(sources) > 1:
        parameters["port"] = Range(int(current is None), len(ports))
    terms = a.terms(frequency)
    return Equation(terms, L, positive_sum(terms), outputs, parameters, ports, lowest, modes)


def _add_ports(
    a: TermsByLaw, traces: Traces, ports: Sequence[Port]
) -> tuple[dict[int, dict[str, ufl.Form]], dict[int, GuidedMode]]:
    """Add the terms that absorb. Returns, by port number, the outputs and the computed modes."""
    outputs, modes = {}, {}
    for number, port in enumerate(ports, start=1):
        if isinstance(port, ComputedWavePort):
            modes[number], loads = add_computed_port(a, traces, port)
        else:
            loss, *loads = port_forms(traces.integrate, port, a.omega)
            dispersion(port.cutoff, a.band.low)  # refuses a band that reaches the cutoff
            a.add(Damping(a.band.high, port.cutoff), loss)
        outputs[number] = {port_output(number, k): load for k, load in enumerate(loads, start=1)}
    return outputs, modes


def _check_list(given: Any, name: str, kinds: tuple[type, ...]) -> None:
    if not (isinstance(given, Sequence) and all(isinstance(each, kinds) for each in given)):
        raise LmorError(f"`{name}` must be a list of {', '.join(k.__name__ for k in kinds)}.")


def _switch(point: Parameters, number: int) -> float:
    """1 for the source selected and 0 for the others; between two numbers, both are blended."""
    return max(0.0, 1 - abs(point.get("port", number) - number))


def _lowest_frequency(
    integrate: Integrator, epsilon: Material, mu: Material, sigma: Material | None, round_off: float
) -> float:
    """Where the round-off of a cell's curl-curl matrix reaches that share of its other terms.

    Only those terms determine the gradient part of the field. With 1 / h the norm of the inverse
    Jacobian and p the degree, this solves `10 eps p⁴ / (μ h²) = round_off (ω² ε + ω σ)` for ω.
    The factor 10 covers the errors measured on uniform meshes; graded ones do better. Of a
    matrix, the least eigenvalue counts.
    """
    inverse = ufl.JacobianInverse(integrate.mesh)
    order = integrate.u.ufl_element().embedded_superdegree
    curls = integrate.in_cells(ufl.inner(inverse, inverse)).real / (
        mu_0 * mu.least * integrate.unit**2
    )
    needed = 10 * np.finfo(float).eps * order**4 * curls / round_off
    square = epsilon_0 * epsilon.least
    linear = 0.0 if sigma is None else sigma.least
    omega = 2 * needed / (linear + np.sqrt(linear**2 + 4 * square * needed))
    lowest = integrate.mesh.comm.allreduce(omega.max(initial=0.0), MPI.MAX) / (2 * math.pi)
    step = 10.0 ** (math.floor(math.log10(lowest)) - 1)
    return float(f"{math.ceil(lowest / step) * step:.2g}")  # so that the printed value is usable


def _check_frequency(frequency: float, lowest: float, round_off: float) -> None:
    if frequency < lowest:
        raise LmorError(
            f"{frequency:.4g} Hz is too low for this mesh: its smallest cells are so far below the "
            "wavelength that round-off in the curl-curl term swamps the term in ω² ε, which alone "
            f"determines the static part of the field. The lowest usable frequency is {lowest:.2g} "
            f"Hz, for an error of {round_off:g}. Stay above it, coarsen the smallest cells, or "
            "raise `round_off`; and check that `unit` is the mesh's unit in metres."
        )
