"""The matrices of a port's cross-section, on the traces of the mesh's own elements."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from lmor_fenicsx import messages
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import Expr, Integrator, weighted
from lmor_fenicsx.physics.materials import over
from lmor_fenicsx.physics.ports import ComputedWavePort, check_on_boundary
from lmor_fenicsx.runtime.collective import together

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


class Traces:
    """The integrands of `CrossSection`, which a port's terms in `a` and `L` have too."""

    def __init__(self, integrate: Integrator, epsilon: Expr, mu: Expr) -> None:
        self.integrate, self.epsilon, self.mu = integrate, epsilon, mu
        self._n, self._inverse = ufl.FacetNormal(integrate.mesh), over(integrate.constant(1), mu)
        self.degree = max(map(integrate.degree, (epsilon, self._inverse)))

    def electric(self, u: Expr, v: Expr) -> Expr:
        """`ε u · v` of the tangential parts."""
        u, v = (each - ufl.dot(each, self._n) * self._n for each in (u, v))
        return weighted(self.epsilon, u, v)

    def magnetic(self, u: Expr, v: Expr) -> Expr:
        """`(u × n) · (v × n) / μ`."""
        return weighted(self._inverse, self.integrate.trace(u), self.integrate.trace(v))

    def curl(self, u: Expr, v: Expr) -> Expr:
        """`curl u curl v / μ` of the normal parts, in 3D."""
        u, v = (ufl.dot(ufl.curl(each), self._n) for each in (u, v))
        scale = self.integrate.constant(self.integrate.unit**-2)
        return scale * self._along_normal(self._inverse) * ufl.inner(u, v)

    def normal(self, phi: Expr, psi: Expr) -> Expr:
        """`ε φ ψ`."""
        return self._along_normal(self.epsilon) * ufl.inner(phi, psi)

    def check_axes(self, tag: int) -> None:
        """Refuse a material that couples the normal field to the tangential one. Collective."""
        integrate = self.integrate
        for name, matrix in (("permittivity", self.epsilon), ("permeability", self.mu)):
            if matrix.ufl_shape:
                image = matrix * self._n
                skew, whole = (
                    integrate.value(integrate.surface(ufl.inner(each, each), tag))
                    for each in (integrate.trace(image), image)
                )
                if skew > 1e-8 * whole:
                    raise LmorError(
                        f"The normal of the port on the facets {tag} is no principal axis of "
                        f"`{name}`, so its mode is not real. Lengthen the guide by a piece of "
                        "material for which it is."
                    )

    def _along_normal(self, material: Expr) -> Expr:
        return ufl.dot(self._n, material * self._n) if material.ufl_shape else material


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
    tangential, normal = _Unknowns(V, facets), _Unknowns(Q, facets)
    points = np.empty((len(normal.numbers), integrate.dim))
    where = normal.places[normal.local], Q.tabulate_dof_coordinates()[normal.local, : integrate.dim]
    for places, coordinates in messages.allgather(comm, where):
        points[places] = coordinates
    _check_flat(points, port.tag)

    is_metal = _metal(integrate, port.metal)
    free = np.setdiff1d(np.arange(len(tangential.numbers)), tangential.selected(is_metal))
    conductors = _conductors(V, is_metal, normal)
    free_normal = np.flatnonzero(conductors < 0)

    # The same tag for all ports, so that they share their compiled forms.
    entities = fem.compute_integration_domains(
        fem.IntegralType.exterior_facet, domain.topology, facets
    )
    ds = ufl.Measure(
        "ds", domain, 1, integrate.metadata(traces.degree), subdomain_data=[(1, entities)]
    )
    area = integrate.unit ** (integrate.dim - 1)

    def matrix(integrand: Expr, rows: _Unknowns, columns: _Unknowns) -> Any:
        return area * _gathered(fem.form(integrand * ds, dtype=integrate.dtype), rows, columns)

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
    lopsided = fem.form(
        traces.magnetic(_lopsided(integrate, points), v) * ds, dtype=integrate.dtype
    )
    moment = tangential.summed(fem.assemble_vector(lopsided).array.real)
    cells = np.reshape(entities, (-1, 2))[:, 0]
    index_square = _largest(integrate, traces.epsilon, cells) * _largest(
        integrate, traces.mu, cells
    )
    if comm.rank:
        return None
    signal = _smallest(conductors, points) & (integrate.dim == 3)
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


class _Unknowns:
    """A space's unknowns on some facets. Creation and methods are collective.

    Attributes:
        space: The function space.
        local: This rank's indices of them, ghosts included.
        numbers: The global numbers of all, rising.
        places: For each of this rank's unknowns, its place in `numbers`, or -1.
    """

    def __init__(self, space: fem.FunctionSpace, facets: Array) -> None:
        self.space, self._comm, index_map = space, space.mesh.comm, space.dofmap.index_map
        self.local = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
        own = index_map.local_to_global(self.local)
        self.numbers = np.unique(np.concatenate(messages.allgather(self._comm, own)))
        self.places = np.full(index_map.size_local + index_map.num_ghosts, -1)
        self.places[self.local] = np.searchsorted(self.numbers, own)

    def selected(self, mask: Array) -> Array:
        """The places of those that any rank's mask of its unknowns selects."""
        places = self.places[mask]
        return np.concatenate(messages.allgather(self._comm, places[places >= 0]))

    def summed(self, values: Array) -> Array:
        """The sum of all ranks' parts of a vector, by place."""
        part = np.zeros(len(self.numbers))
        part[self.places[self.local]] = values[self.local]
        return self._comm.allreduce(part)


def _gathered(form: fem.Form, rows: _Unknowns, columns: _Unknowns) -> Any:
    """A form's matrix by places, summed on rank 0. The other ranks keep their own parts."""
    assembled = fem.assemble_matrix(form)
    i = np.repeat(rows.places, np.diff(assembled.indptr))
    # Without a reverse scatter, the columns that other ranks add to this rank's rows are empty.
    filled = (assembled.data != 0) & (i >= 0)
    i, j = i[filled], columns.places[assembled.indices[filled]]
    part = assembled.data[filled].real[j >= 0], i[j >= 0], j[j >= 0]
    parts = messages.gather(rows.space.mesh.comm, part) or [part]
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (i, j)), (len(rows.numbers), len(columns.numbers)))


def _check_flat(points: Array, tag: int) -> None:
    offsets = points - points.mean(axis=0)
    heights = offsets @ np.linalg.svd(offsets, full_matrices=False).Vh[-1]
    if abs(heights).max() > _FLATNESS * abs(offsets).max():
        raise LmorError(
            f"The facets {tag} are not flat, as a ComputedWavePort must be. End the guide by a "
            "plane at right angles to it, and give each port a tag of its own."
        )


def _metal(integrate: Integrator, given: Any) -> Array:
    """A mask of this rank's unknowns on the metal that the user names. Collective."""
    V = integrate.u.ufl_function_space()
    mask = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, bool)
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, Integral):
            mask[fem.locate_dofs_topological(V, integrate.dim - 1, integrate.facets(each))] = True
            continue
        with together(integrate.mesh.comm):
            if not (
                isinstance(each, fem.DirichletBC)
                and V._cpp_object.contains(each._cpp_object.function_space)
            ):
                raise LmorError(
                    f"`metal` holds a {type(each).__name__}; pass facet tags, or conditions from "
                    "`conductor` on the same space."
                )
        mask[each.dof_indices()[0]] = True
    return mask


def _conductors(V: fem.FunctionSpace, is_metal: Array, normal: _Unknowns) -> Array:
    """For each place of `normal`, the number of the conductor that it is on, or -1. Collective.

    The normal field vanishes on the closure of each metal edge and face, in the port or behind it.
    """
    places = normal.places[normal.space.dofmap.list]
    near = (places >= 0).any(axis=1)
    places, on_metal = places[near], is_metal[V.dofmap.list[near]]
    links = [np.empty((2, 0), int)]
    inside = V.ufl_element().entity_dofs[1:3]
    closures = normal.space.ufl_element().entity_closure_dofs[1:3]
    for own, closure in zip(sum(inside, []), sum(closures, []), strict=True):
        if own:
            found = places[on_metal[:, own].all(axis=1)][:, closure]
            pairs = np.stack(np.broadcast_arrays(found, found.max(axis=1, keepdims=True)))
            links.append(pairs[:, found >= 0])
    i, j = np.hstack(messages.allgather(V.mesh.comm, np.hstack(links)))
    count = len(normal.numbers)
    graph = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.where(np.isin(np.arange(count), i), labels, -1)


def _smallest(conductors: Array, points: Array) -> Array:
    """A mask of the conductor of least extent; of none, unless it is clearly less than another."""
    labels = np.unique(conductors[conductors >= 0])
    extents = np.array([np.linalg.norm(np.ptp(points[conductors == k], axis=0)) for k in labels])
    order = np.argsort(extents)
    if len(labels) < 2 or extents[order[0]] >= 0.97 * extents[order[1]]:
        return np.zeros(len(conductors), bool)
    return conductors == labels[order[0]]


def _lopsided(integrate: Integrator, points: Array) -> Expr:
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
