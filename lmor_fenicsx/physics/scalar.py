"""Helmholtz' equation and steady heat conduction, on Lagrange spaces."""

import math
from collections.abc import Mapping

import ufl
from dolfinx import fem, mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.physics.equation import Equation, Terms, harmonic_terms, positive_sum, read_band
from lmor_fenicsx.physics.integration import Coefficient, Integrator, by_tag, check_space


def helmholtz(
    V: fem.FunctionSpace,
    band: Range | tuple[float, float] | float,
    *,
    speed: Coefficient,
    unit: float = 1.0,
    density: Coefficient = 1.0,
    loss_factor: Coefficient | None = None,
    source: Coefficient | None = None,
    facet_tags: mesh.MeshTags | None = None,
    walls: Mapping[int, Coefficient] | None = None,
    fluxes: Mapping[int, Coefficient] | None = None,
    quadrature_degree: int | None = None,
) -> Equation:
    """Scalar waves, such as sound, with the time factor `exp(iωt)`. Collective.

        a(u, v) = ∫ ∇u · ∇v / ρ − ω² (1 − iη) u v / (ρ c²) dx + iω ∫ u v / Z ds
        L(v) = ∫ f v dx + ∫ g v ds

    The product is `a` at the top of the band with every term counted positive. The parameter
    "frequency" is in hertz, and the output "source" is `L(u)`. Coefficients are as in `maxwell`.

    Args:
        V: A scalar Lagrange space.
        band: The frequencies in hertz.
        speed: c in m/s.
        unit: The mesh's unit of length, in metres. All else is in SI units.
        density: ρ.
        loss_factor: η.
        source: f.
        facet_tags: The tags of walls and fluxes. A boundary with no condition is hard.
        walls: By facet tag, the impedance Z; `ρ c` absorbs.
        fluxes: By facet tag, g.
        quadrature_degree: None is exact for the matrices on affine cells.
    """
    check_space(V, "Lagrange")
    band, walls, fluxes = read_band(band), by_tag(walls, "walls"), by_tag(fluxes, "fluxes")
    given = [speed, density, loss_factor, source, *walls.values(), *fluxes.values()]
    integrate = Integrator(V, unit, facet_tags, quadrature_degree, given)
    c, rho = integrate.material(speed, "speed"), integrate.material(density, "density")
    top = integrate.constant(2 * math.pi * band.high)

    inertia, loss = top * top / (rho * c * c), None
    stiffness, mass = integrate.stiffness(1 / rho, ufl.grad), integrate.mass(inertia)
    if loss_factor is not None:
        eta = integrate.material(loss_factor, "loss_factor", may_vanish=True)
        loss = integrate.mass(inertia * eta)
    absorbing = [
        integrate.surface_mass(top / integrate.material(value, f"walls[{tag!r}]"), tag)
        for tag, value in walls.items()
    ]
    a = harmonic_terms(lambda p: p["frequency"] / band.high, stiffness, mass, loss, absorbing)
    L = _sources(integrate, source, fluxes)
    outputs = {"source": L[0][1]} if L else {}
    return Equation(a, L, positive_sum(a), outputs, {"frequency": band})


def heat(
    V: fem.FunctionSpace,
    *,
    conductivity: Coefficient,
    unit: float = 1.0,
    source: Coefficient | None = None,
    facet_tags: mesh.MeshTags | None = None,
    convection: Mapping[int, tuple[Coefficient, Coefficient]] | None = None,
    fluxes: Mapping[int, Coefficient] | None = None,
    quadrature_degree: int | None = None,
) -> Equation:
    """Steady heat conduction. Collective.

        ∫ κ ∇T · ∇v dx + ∫ h T v ds = ∫ f v dx + ∫ g v ds + ∫ h T₀ v ds

    Errors are measured in the energy, and certified. The output "mean" is the mean temperature.

    Args:
        V: A scalar Lagrange space.
        conductivity: κ in W/(m K).
        unit: The mesh's unit of length, in metres. All else is in SI units.
        source: f in W/m³.
        facet_tags: The tags of convection and fluxes. A boundary with no condition is insulated.
        convection: By facet tag, h in W/(m² K) and the ambient temperature T₀.
        fluxes: By facet tag, the inward flux g in W/m².
        quadrature_degree: None is exact for the matrices on affine cells.
    """
    check_space(V, "Lagrange")
    convection, fluxes = by_tag(convection, "convection"), by_tag(fluxes, "fluxes")
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in convection.values()):
        raise LmorError("`convection` must give each tag a pair (coefficient, temperature).")
    given = [conductivity, source, *fluxes.values(), *(x for p in convection.values() for x in p)]
    integrate = Integrator(V, unit, facet_tags, quadrature_degree, given)
    a = integrate.stiffness(integrate.material(conductivity, "conductivity"), ufl.grad)
    L = _sources(integrate, source, fluxes)
    for tag, (coefficient, temperature) in convection.items():
        name = f"convection[{tag!r}]"
        h = integrate.material(coefficient, name, may_vanish=True)
        a += integrate.surface_mass(h, tag)
        L.append((1.0, integrate.surface_load(h * integrate.field(temperature, name), tag)))
    volume = integrate.value(integrate.constant(unit**integrate.dim) * ufl.dx(V.mesh))
    mean = integrate.load(integrate.constant(1 / volume))
    return Equation([(1.0, a)], L, None, {"mean": mean}, {})


def _sources(
    integrate: Integrator, source: Coefficient | None, fluxes: Mapping[int, Coefficient]
) -> Terms:
    """`∫ f v dx + ∫ g v ds` as one term, or none."""
    forms = [] if source is None else [integrate.load(integrate.field(source, "source"))]
    for tag, flux in fluxes.items():
        forms.append(integrate.surface_load(integrate.field(flux, f"fluxes[{tag!r}]"), tag))
    return [(1.0, sum(forms))] if forms else []
