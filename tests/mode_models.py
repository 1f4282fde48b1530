"""Short straight guides along z, in millimetres, with a port at each end."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.optimize
from dolfinx import fem, mesh
from scipy.constants import c

from lmor_fenicsx import physics
from models import piecewise
from wave_models import Direct


def direct(equation, bcs=()):
    """A direct solver that does not compile the product."""
    return Direct(replace(equation, product=None), bcs)


def ends_and_sides(domain, length):
    """The tags 1 and 2 of the ends, and 3 of the rest of the boundary."""
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(domain.topology)
    z = mesh.compute_midpoints(domain, dim - 1, facets)[:, dim - 1]
    values = np.select([np.isclose(z, 0), np.isclose(z, length)], [1, 2], 3).astype(np.int32)
    return mesh.meshtags(domain, dim - 1, facets, values)


def box(size, cells, cell="tetrahedron", degree=1, comm=MPI.COMM_SELF):
    """The space and the tags of a rectangular guide."""
    domain = mesh.create_box(comm, [[0, 0, 0], size], cells, mesh.CellType[cell])
    return fem.functionspace(domain, ("N1curl", degree)), ends_and_sides(domain, size[2])


def coaxial(inner, outer, length, cells, comm=MPI.COMM_SELF):
    """The space and the tags of a coaxial line of curved hexahedra: across, around and along."""
    element = basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,))
    shape = 2 * np.array(cells) + [1, 0, 1]
    i, j, k = np.indices(shape).reshape(3, -1) / (2 * np.array(cells))[:, None]
    radius, angle = inner * (outer / inner) ** i, 2 * np.pi * j
    x = np.column_stack([5 + radius * np.cos(angle), radius * np.sin(angle), length * k])
    corners = 2 * np.indices(cells).reshape(3, -1, 1)
    offsets = np.rint(2 * element.basix_element.points).astype(int).T[:, None]
    nodes = np.ravel_multi_index(corners + offsets, shape, mode="wrap")
    held = slice(0 if comm.rank else None)
    domain = mesh.create_mesh(comm, nodes[held], element, x[held])
    return fem.functionspace(domain, ("N1curl", 1)), ends_and_sides(domain, length)


def guide(V, tags, band, port=None, ports=None, **more):
    """The equation, with a computed port at each end, and the condition of the metal sides."""
    ports = ports or [
        physics.ComputedWavePort(tag, **{"metal": 3} | (port or {})) for tag in (1, 2)
    ]
    more.setdefault("permittivity", piecewise(V.mesh, 1))  # so that the models share their forms
    equation = physics.maxwell(V, band, unit=1e-3, facet_tags=tags, ports=ports, **more)
    return equation, physics.conductor(V, facets=tags.find(3))


def microstrip(band, slices=16, comm=MPI.COMM_SELF, **port):
    """The equation and conditions of a boxed strip, 2 mm wide and long, on 1 mm of ceramic."""
    V, tags = box([6, 3, 2], [6, 3, slices], "hexahedron", comm=comm)
    strip = physics.conductor(V, marker=lambda x: (abs(x[0] - 3) < 1.01) & np.isclose(x[1], 1))
    epsilon = piecewise(V.mesh, lambda x: np.where(x[1] < 1, 10, 1))
    equation, sides = guide(V, tags, band, {"metal": [3, strip], **port}, permittivity=epsilon)
    return equation, [sides, strip]


def lumped_to_computed(slices=10, comm=MPI.COMM_SELF):
    """The equation and conditions of 10 mm of a line of 65.9 Ω, from a radial port of 100 Ω."""
    V, tags = coaxial(1, 3, 10, [4, 8, slices], comm)
    ports = [physics.LumpedPort({1: "radial"}, 100), physics.ComputedWavePort(2, metal=3)]
    equation, sides = guide(V, tags, (1e9, 5e9), ports=ports)
    return equation, [sides]


def layered_beta(frequency, epsilon, thickness, height, across=0.0):
    """β in 1/m of the first mode with no H across a layer on the lower of two metal plates.

    Lengths are in metres, and `across` is the wave number along the plates' width.
    """
    k = 2 * np.pi * frequency / c

    def resonance(square):
        inside, above = np.sqrt(epsilon * k**2 - square), np.sqrt(square - k**2)
        layer = inside * np.sin(inside * thickness) / epsilon
        return layer - above * np.tanh(above * (height - thickness)) * np.cos(inside * thickness)

    least = max(k**2, epsilon * k**2 - (np.pi / (2 * thickness)) ** 2)
    return np.sqrt(scipy.optimize.brentq(resonance, least, epsilon * k**2) - across**2)
