"""The matrices of a port's cross-section, on the traces of the mesh's own elements."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from lmor_fenicsx import messages
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import Expr, Integrator
from lmor_fenicsx.physics.modes.gathering import PortUnknowns, gathered_matrix
from lmor_fenicsx.physics.modes.metal import label_conductors, metal_unknowns, smallest_conductor
from lmor_fenicsx.physics.modes.traces import Traces
from lmor_fenicsx.physics.ports import ComputedWavePort, check_on_boundary

_FLATNESS = 1e-5
"""The share of a port's size by which a node may miss its plane."""


@dataclass(frozen=True, eq=False)
class CrossSection:
    """Real sparse matrices of relative materials, for lengths in metres. Metal is left out.

    The n unknowns of u and v are the tangential field's, and the m of φ and ψ the normal field's.

    Attributes:
        dofs: (n,) rising, the tangential unknowns' global numbers in the N1curl space.
        electric: (n, n) `∫ ε u · v`.
        magnetic: (n, n) `∫ u · v / μ`.
        curl: (n, n) `∫ curl u curl v / μ`.
        electric_gradient: (n, m) `∫ ε ∇φ · v`.
        magnetic_gradient: (n, m) `∫ ∇φ · v / μ`.
        normal: (m, m) `∫ ε φ ψ`.
        index_square: No mode's `(β / k)²` is larger.
        current: (n,) the flux of `v / μ` out of the smallest conductor; zero if there is none.
        moment: (n,) `∫ t · v` for a field t that has no symmetry, and moves with the port.
    """

    dofs: Array
    electric: Any
    magnetic: Any
    curl: Any
    electric_gradient: Any
    magnetic_gradient: Any
    normal: Any
    index_square: float
    current: Array
    moment: Array


def cross_section(traces: Traces, port: ComputedWavePort) -> CrossSection | None:
    """Assemble a port's cross-section. Rank 0 gets it, and the others None. Collective."""
    integrate, u, v = traces.integrate, traces.integrate.u, traces.integrate.v
    V, domain, comm = u.ufl_function_space(), integrate.mesh, integrate.mesh.comm
    if V.ufl_element().basix_element.family != basix.ElementFamily.N1E:
        raise LmorError('A ComputedWavePort needs elements of the first kind; use "N1curl".')
    check_on_boundary(integrate, port.tag)
    traces.check_axes(port.tag)
    Q = fem.functionspace(domain, ("Lagrange", V.ufl_element().degree))
    facets = integrate.owned_facets(port.tag)
    tangential, normal = PortUnknowns(V, facets), PortUnknowns(Q, facets)
    points = np.empty((len(normal.numbers), integrate.dim))
    where = normal.places[normal.local], Q.tabulate_dof_coordinates()[normal.local, : integrate.dim]
    for places, coordinates in messages.allgather(comm, where):
        points[places] = coordinates
    _check_flat(points, port.tag)

    is_metal = metal_unknowns(integrate, port.metal)
    free = np.setdiff1d(np.arange(len(tangential.numbers)), tangential.selected(is_metal))
    conductors = label_conductors(V, is_metal, normal)
    free_normal = np.flatnonzero(conductors < 0)

    # The same tag for all ports, so that they share their compiled forms.
    entities = fem.compute_integration_domains(
        fem.IntegralType.exterior_facet, domain.topology, facets
    )
    ds = ufl.Measure(
        "ds", domain, 1, integrate.metadata(traces.degree), subdomain_data=[(1, entities)]
    )
    area = integrate.unit ** (integrate.dim - 1)

    def matrix(integrand: Expr, rows: PortUnknowns, columns: PortUnknowns) -> Any:
        return area * gathered_matrix(
            fem.form(integrand * ds, dtype=integrate.dtype), rows, columns
        )

    phi, psi = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    gradient = integrate.constant(1 / integrate.unit) * ufl.grad(phi)
    electric, magnetic = (
        matrix(part(u, v), tangential, tangential) for part in (traces.electric, traces.magnetic)
    )
    electric_gradient, magnetic_gradient = (
        matrix(part(gradient, v), tangential, normal) for part in (traces.electric, traces.magnetic)
    )
    curl = matrix(traces.curl(u, v), tangential, tangential) if integrate.dim == 3 else 0 * electric
    mass = matrix(traces.normal(phi, psi), normal, normal)
    moment_form = fem.form(
        traces.magnetic(_asymmetric_field(integrate, points), v) * ds, dtype=integrate.dtype
    )
    moment = tangential.summed(fem.assemble_vector(moment_form).array.real)
    cells = np.reshape(entities, (-1, 2))[:, 0]
    index_square = _largest(integrate, traces.epsilon, cells) * _largest(
        integrate, traces.mu, cells
    )
    if comm.rank:
        return None
    signal = smallest_conductor(conductors, points) & (integrate.dim == 3)
    return CrossSection(
        dofs=tangential.numbers[free],
        electric=electric[free][:, free],
        magnetic=magnetic[free][:, free],
        curl=curl[free][:, free],
        electric_gradient=electric_gradient[free][:, free_normal],
        magnetic_gradient=magnetic_gradient[free][:, free_normal],
        normal=mass[free_normal][:, free_normal],
        index_square=index_square,
        current=-(magnetic_gradient @ signal.astype(float))[free],
        moment=moment[free],
    )


def _check_flat(points: Array, tag: int) -> None:
    offsets = points - points.mean(axis=0)
    heights = offsets @ np.linalg.svd(offsets, full_matrices=False).Vh[-1]
    if abs(heights).max() > _FLATNESS * abs(offsets).max():
        raise LmorError(
            f"The facets {tag} are not flat, as a ComputedWavePort must be. End the guide by a "
            "plane at right angles to it, and give each port a tag of its own."
        )


def _asymmetric_field(integrate: Integrator, points: Array) -> Expr:
    """A smooth field along the positive axes, to which no symmetry makes a mode orthogonal."""
    lowest, highest = points.min(axis=0), points.max(axis=0)
    offset = ufl.SpatialCoordinate(integrate.mesh) - integrate.constant((lowest + highest) / 2)
    slope = np.array([2.3, 1.1, 1.7])[: integrate.dim] / np.linalg.norm(highest - lowest)
    direction = integrate.constant(np.array([0.37, 1.0, 2.9])[: integrate.dim])
    return direction * ufl.exp(ufl.dot(integrate.constant(slope), offset))


def _largest(integrate: Integrator, material: Expr, cells: Array) -> float:
    """A material's largest eigenvalue in the middle of some cells of each rank. Collective."""
    values = integrate.in_cells(material)[cells].real
    values = np.linalg.eigvalsh(values) if material.ufl_shape else values
    return integrate.mesh.comm.allreduce(values.max(initial=0.0), MPI.MAX)
