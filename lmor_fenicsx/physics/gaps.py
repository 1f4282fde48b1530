"""The surfaces between two conductors over which lumped ports and elements are spread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from lmor_fenicsx import messages
from lmor_fenicsx.checks import is_finite
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import Expr, Integrator

type Gaps = Mapping[int, Sequence[float] | Literal["radial"]]

_ROUNDNESS = 0.05
"""The share of a ring's width by which a vertex of its rims may miss their circles."""


@dataclass(frozen=True, eq=False)
class Gap:
    """A surface whose admittance between the conductors is `Y area / length²`, for a sheet of Y.

    Attributes:
        tag: Of its facets.
        length: In metres. Of a ring, it is that of a rectangle with the same area and admittance.
        area: In m².
        field: That of one volt across the gap.
    """

    tag: int
    length: float
    area: float
    field: Expr


def read_gap(integrate: Integrator, tag: int, direction: Any) -> Gap:
    """A rectangle with its direction, or a ring if that is "radial". Collective."""
    if isinstance(direction, str) and direction == "radial" and integrate.dim == 3:
        return _ring(integrate, tag)
    entries = np.array(direction, dtype=object)
    if entries.shape != (integrate.dim,) or not all(map(is_finite, entries)) or not any(direction):
        raise LmorError(
            f"The direction of the gap {tag} is {direction!r}; pass {integrate.dim} numbers, not "
            "all zero. The end of a coaxial line in 3D takes 'radial'."
        )
    along = np.array(direction) / np.linalg.norm(direction)
    domain, facets = integrate.mesh, integrate.facets(tag)
    nodes = mesh.entities_to_geometry(domain, integrate.dim - 1, facets).ravel()
    heights = domain.geometry.x[nodes, : integrate.dim] @ along * integrate.unit
    length = domain.comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    length -= domain.comm.allreduce(heights.min(initial=np.inf), MPI.MIN)
    area = integrate.value(integrate.surface(integrate.constant(1), tag))
    return Gap(tag, length, area, integrate.constant(along / (length or 1.0)))


def tangential_square(integrate: Integrator, field: Expr, tag: int) -> float:
    """`∫ |field × n|² ds`, of a field that must lie in the surface. Collective."""
    tangential = integrate.trace(field)
    along = integrate.value(integrate.surface(ufl.inner(tangential, tangential), tag))
    whole = integrate.value(integrate.surface(ufl.inner(field, field), tag))
    if not along > 0.99 * whole:
        raise LmorError(
            f"The field on the facets {tag} is zero or points out of them; pass a direction or a "
            "mode that lies in the surface."
        )
    return along


def _ring(integrate: Integrator, tag: int) -> Gap:
    """Between the radii a and b, one volt has the outward field `1 / (r ln(b / a))`."""
    x, constant = ufl.SpatialCoordinate(integrate.mesh), integrate.constant
    area = integrate.value(integrate.surface(constant(1), tag))
    moments = [integrate.surface(ufl.dot(constant(axis), x), tag) for axis in np.eye(3)]
    centre = np.array([integrate.value(moment) for moment in moments]) / area
    radii = np.linalg.norm(_rim(integrate, tag) - centre, axis=1)
    inner, outer = (radii.min(), radii.max()) if len(radii) else (0.0, 0.0)
    missed = np.minimum(radii - inner, outer - radii).max(initial=0.0)
    # The rim of a rectangle may have two radii as well, but then they hold too little between them.
    between = np.pi * (outer**2 - inner**2) * integrate.unit**2
    if not (missed < _ROUNDNESS * (outer - inner) and 0.6 * between < area < 1.1 * between):
        raise LmorError(
            f"The facets {tag} are no whole ring between two concentric circles, as a 'radial' gap "
            "must be. Tag the line's whole cross-section, or use a ComputedWavePort."
        )
    offset = x - constant(centre)
    field = (
        constant(1 / (np.log(outer / inner) * integrate.unit)) * offset / ufl.dot(offset, offset)
    )
    return Gap(tag, (area / tangential_square(integrate, field, tag)) ** 0.5, area, field)


def _rim(integrate: Integrator, tag: int) -> Array:
    """(n, 3) on all ranks, the ends of the edges that belong to just one of the tagged facets."""
    domain, topology = integrate.mesh, integrate.mesh.topology
    topology.create_entities(1)
    topology.create_connectivity(2, 1)
    topology.create_connectivity(1, 3)
    sides = topology.connectivity(2, 1)
    facets = integrate.owned_facets(tag)
    count = 3 if domain.ufl_cell().is_simplex else 4
    edges = sides.array[sides.offsets[facets, None] + np.arange(count)].ravel()
    ends = domain.geometry.x[mesh.entities_to_geometry(domain, 1, edges)[:, :2]]
    parts = messages.allgather(domain.comm, (topology.index_map(1).local_to_global(edges), ends))
    numbers, ends = map(np.concatenate, zip(*parts, strict=True))
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    return ends[first[counts == 1]].reshape(-1, 3)
