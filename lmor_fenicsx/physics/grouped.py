"""Forms for a `MeshedProblem` in millimetres, with materials that are constant on named groups.

Unlike `heat` and `maxwell`, these check nothing and compile nothing: they are stated once for each
subdomain, on whose mesh any group may be empty.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.constants import speed_of_light

from lmor_fenicsx.linalg.dense import EPS
from lmor_fenicsx.meshing.local.subdomain_mesh import SubdomainMesh
from lmor_fenicsx.parameters import Parameters
from lmor_fenicsx.physics.equation import harmonic_terms, positive_sum
from lmor_fenicsx.physics.ports import VACUUM_IMPEDANCE, port_output

_QUADRATURE = {"quadrature_degree": 2}


@dataclass(frozen=True)
class HeatSource:
    """Power that enters a group of cells evenly.

    Attributes:
        group: Its name.
        watts: The power.
        volume: That of the group in all subdomains together, in mm³.
    """

    group: str
    watts: float
    volume: float


@dataclass(frozen=True)
class VerticalPort:
    """A lumped port on a rectangle of interior facets, with its gap along z.

    Attributes:
        group: The facets' name.
        width: In mm.
        height: In mm, from the signal conductor to its reference; negative if that is downwards.
        resistance: In ohms.
    """

    group: str
    width: float
    height: float
    resistance: float


def grouped_heat(
    data: SubdomainMesh,
    conductivities: Mapping[str, float],
    background: float,
    convection: float,
    sources: Mapping[str, HeatSource],
) -> dict[str, Any]:
    """The equation of `heat` for the rise above the ambient temperature, in kelvin.

    Args:
        data: The subdomain.
        conductivities: By group, in W/(m K). Where groups overlap, the last one counts.
        background: The conductivity of all other cells.
        convection: The heat transfer coefficient on all surfaces, in W/(m² K).
        sources: By the name of the output that gives the mean rise in the source.
    """
    V, Q = (fem.functionspace(data.mesh, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, ds = (ufl.Measure(name, data.mesh, metadata=_QUADRATURE) for name in ("dx", "ds"))
    piecewise = partial(_piecewise, data, Q)
    conductivity = piecewise(conductivities, background)
    means = {name: piecewise({each.group: 1 / each.volume}) for name, each in sources.items()}
    heating, cooling = piecewise({}), piecewise({}, convection)
    for name, source in sources.items():
        heating.x.array[:] += source.watts * means[name].x.array
    return {
        "a": 1e-3 * conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        + 1e-6 * cooling * ufl.inner(u, v) * ds,
        "L": ufl.inner(heating, v) * dx,
        "outputs": {name: ufl.inner(mean, v) * dx for name, mean in means.items()},
    }


def grouped_maxwell(
    data: SubdomainMesh,
    top: float,
    dielectrics: Mapping[str, tuple[float, float]],
    ports: Sequence[VerticalPort],
    metal_facets: str,
    metal_cells: Iterable[str],
) -> dict[str, Any]:
    """`curl E · curl v − k² ε E · v`, and on a port `i k Z₀ Y E · v`, with k in 1/mm.

    A port's sheet has the admittance `Y = |height| / (width R)`. Its output is its voltage over
    `√R`, and `2 i k Z₀` times that form drives it with a unit wave. The parameters are "frequency"
    and "port", as in `maxwell`.

    Args:
        data: The subdomain.
        top: The band's highest frequency, in hertz.
        dielectrics: By group, the relative permittivity and the loss tangent. The rest is vacuum.
        ports: In the order of their numbers, which start at 1.
        metal_facets: The group of perfectly conducting sheets.
        metal_cells: The groups of perfectly conducting cells.
    """
    domain, k = data.mesh, 2e-3 * math.pi * top / speed_of_light
    V, Q = (fem.functionspace(domain, element) for element in (("N1curl", 1), ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, metadata=_QUADRATURE)
    dS = ufl.Measure("dS", domain, subdomain_data=data.facet_tags, metadata=_QUADRATURE)
    piecewise = partial(_piecewise, data, Q)
    inertia = piecewise({name: k**2 * epsilon for name, (epsilon, _) in dielectrics.items()}, k**2)
    losses = piecewise({name: k**2 * epsilon * tan for name, (epsilon, tan) in dielectrics.items()})
    sheets, outputs = [], {}
    for number, port in enumerate(ports, 1):
        on = dS(data.tag(port.group))
        admittance = abs(port.height) / (port.width * port.resistance)
        scale, weight = (
            fem.Constant(domain, inertia.dtype.type(admittance * factor))
            for factor in (k * VACUUM_IMPEDANCE, math.sqrt(port.resistance) / port.height)
        )
        # Only the component along the gap meets the resistor.
        sheets.append(scale * ufl.inner(u[2]("+"), v[2]("+")) * on)
        outputs[port_output(number)] = ufl.inner(weight, v[2]("+")) * on
    a = harmonic_terms(
        lambda p: p["frequency"] / top,
        ufl.inner(ufl.curl(u), ufl.curl(v)) * dx,
        inertia * ufl.inner(u, v) * dx,
        losses * ufl.inner(u, v) * dx,
        sheets,
    )

    def drive(number: int, p: Parameters) -> complex:
        return 2j * k * VACUUM_IMPEDANCE * p["frequency"] / top * (p["port"] == number)

    domain.topology.create_connectivity(3, 3)
    metal = np.union1d(
        fem.locate_dofs_topological(V, 2, data.facets(metal_facets)),
        fem.locate_dofs_topological(V, 3, np.concatenate([*map(data.cells, metal_cells)])),
    )
    return {
        "a": a,
        "L": [(partial(drive, n), form) for n, form in enumerate(outputs.values(), 1)],
        "bcs": [fem.dirichletbc(fem.Function(V), metal)],
        "product": positive_sum(a),
        "outputs": outputs,
    }


def lowest_frequency(steps: Iterable[float]) -> float:
    """Where round-off may reach a thousandth of the field, for the least steps in mm by axis.

    It is the rule of `maxwell`, in a vacuum.
    """
    inverse_square = sum(step**-2 for step in steps)
    return math.sqrt(10 * EPS * inverse_square / 1e-3) * speed_of_light / (2e-3 * math.pi)


def _piecewise(
    data: SubdomainMesh, Q: fem.FunctionSpace, values: Mapping[str, float], rest: float = 0.0
) -> fem.Function:
    function = fem.Function(Q)
    function.x.array[:] = rest
    for name, value in values.items():
        function.x.array[Q.dofmap.list[data.cells(name), 0]] = value
    return function
