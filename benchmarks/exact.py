"""Finite element solutions in 76 digits, on meshes of affine cells.

A matrix that is assembled in double precision is no reference at a high contrast: the strong
material's round-off outweighs the weak material. So only the data are taken as doubles: the
vertices, the coefficients and the boundary values. Integrals over the reference cell are exact
fractions, and geometry, assembly, elimination and norms are in decimal arithmetic.
"""

import decimal
from fractions import Fraction
from functools import cache, cached_property

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from dolfinx import mesh

decimal.getcontext().prec = 76
ZERO = decimal.Decimal(0)
LEAST_PIVOT = decimal.Decimal("1e-46")
"""Relative to its diagonal entry. Such a pivot still has 30 digits."""

extended = np.frompyfunc(decimal.Decimal, 1, 1)


class Unreliable(Exception):
    """The elimination lost too many digits."""


@np.vectorize(otypes=[object])
def fraction(value):
    """The simple fraction that a rounded integral of polynomials stands for."""
    simple = Fraction(value).limit_denominator(20_000)
    if abs(simple - value) > 1e-13:
        raise ValueError(f"{value} is no simple fraction.")
    return decimal.Decimal(simple.numerator) / simple.denominator


def integrals(weights, table):
    """Of a table (components, points, functions): ∫ φ as [α, i], and ∫ φ φ as [α, β, i, j]."""
    single = np.einsum("q,aqi->ai", weights, table)
    return fraction(single), fraction(np.einsum("q,aqi,bqj->abij", weights, table, table))


@cache
def reference_integrals(ufl_element):
    """`integrals` on the reference cell, by the name of what is integrated."""
    element = ufl_element.basix_element
    cell = element.cell_type
    points, weights = basix.make_quadrature(cell, 4)
    table = element.tabulate(1, points)
    if element.family == basix.ElementFamily.N1E:
        pairs = [(0, 1)] if len(table) == 3 else [(1, 2), (2, 0), (0, 1)]
        curl = np.array([table[1 + a, ..., b] - table[1 + b, ..., a] for a, b in pairs])
        values = table[0].transpose(2, 0, 1)
        return {"values": integrals(weights, values), "curl": integrals(weights, curl)}
    found = {"derivatives": integrals(weights, table[..., 0])}
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], 4)
    for facet, vertices in enumerate(basix.topology(cell)[-2]):
        corners = basix.geometry(cell)[vertices[: len(table) - 1]]
        on_facet = element.tabulate(0, corners[0] + points @ (corners[1:] - corners[0]))
        found[facet] = integrals(weights, on_facet[..., 0])
    return found


def minor(matrices, row, column):
    return np.delete(np.delete(matrices, row, axis=1), column, axis=2)


def determinant(matrices):
    size = matrices.shape[1]
    if size == 1:
        return matrices[:, 0, 0]
    return sum(
        (-1) ** k * matrices[:, 0, k] * determinant(minor(matrices, 0, k)) for k in range(size)
    )


def inverse(matrices):
    axis = range(matrices.shape[1])
    cofactors = [[(-1) ** (i + j) * determinant(minor(matrices, i, j)) for j in axis] for i in axis]
    return (np.array(cofactors) / determinant(matrices)).T


class Cells:
    """For unit coefficients: the matrices [cell, test, trial] and loads [cell, axis, test]."""

    def __init__(self, V, wind=None):
        self.V, self.wind, domain = V, wind, V.mesh
        self.reference = reference_integrals(V.ufl_element())
        self.edges = "curl" in self.reference
        self.d = d = domain.topology.dim
        self.corners = extended(domain.geometry.x[:, :d])[domain.geometry.dofmaps[0]]
        ends = [1, 2, 4] if domain.basix_cell() == basix.CellType.hexahedron else range(1, d + 1)
        self.tangents = self.corners[:, ends] - self.corners[:, :1]  # [cell, α, k] is ∂x_k / ∂ξ_α
        self.normals = inverse(self.tangents)  # [cell, k, α] is ∂ξ_α / ∂x_k
        self.volume = abs(determinant(self.tangents))[:, None, None]
        self.metric = self.volume * (self.normals.mT @ self.normals)
        size = V.dofmap.bs
        self.dofs = (size * V.dofmap.list[..., None] + np.arange(size)).reshape(
            len(self.volume), -1
        )

    @cached_property
    def signs(self):
        """Whether each edge of a cell points as in the mesh; [cell, 1, edge]."""
        topology, signs = self.V.mesh.topology, np.ones(self.dofs.shape)
        topology.create_entity_permutations()
        self.V.element.T_apply(signs.reshape(-1), topology.get_cell_permutation_info(), 1)
        return np.rint(signs).astype(int).astype(object)[:, None]

    @cached_property
    def stiffness(self):
        return np.tensordot(self.metric, self.reference["derivatives"][1][1:, 1:])

    @cached_property
    def mass(self):
        if self.edges:
            oriented = self.signs * self.signs.mT
            return oriented * np.tensordot(self.metric, self.reference["values"][1])
        return self.volume * self.reference["derivatives"][1][0, 0]

    @cached_property
    def curl(self):
        metric = (1 if self.d == 2 else self.tangents @ self.tangents.mT) / self.volume
        return self.signs * self.signs.mT * np.tensordot(metric, self.reference["curl"][1])

    @cached_property
    def convection(self):
        velocity = extended(self.wind) @ self.normals * self.volume[:, 0]
        return np.tensordot(velocity, self.reference["derivatives"][1][0, 1:], 1)

    @cached_property
    def gradients(self):
        """∫ ∂_k φ_i ∂_l φ_j as [cell, i, k, j, l]."""
        half = np.tensordot(self.volume * self.normals, self.reference["derivatives"][1][1:, 1:], 1)
        return np.einsum("ckbij,clb->cikjl", half, self.normals)

    @cached_property
    def dilation(self):
        return self.gradients.reshape(*self.dofs.shape, -1)

    @cached_property
    def shear(self):
        """2 ε(u) : ε(v)."""
        matrices = self.gradients.swapaxes(2, 4).copy()
        for k in range(self.d):
            matrices[:, :, k, :, k] += self.stiffness
        return matrices.reshape(*self.dofs.shape, -1)

    @cached_property
    def robin(self):
        return self.on_boundary(1)[:, 0, 0]

    @cached_property
    def flux(self):
        return self.on_boundary(0)

    @cached_property
    def source(self):
        if self.edges:
            return self.signs * (self.volume * self.normals @ self.reference["values"][0])
        unit = np.eye(self.V.dofmap.bs, dtype=int).astype(object)
        return self.volume * np.kron(self.reference["derivatives"][0][:1], unit)

    def on_boundary(self, which):
        """The single (0) or the double (1) `integrals` over each cell's exterior facets."""
        topology, d = self.V.mesh.topology, self.d
        topology.create_connectivity(d - 1, d)
        topology.create_connectivity(d, d - 1)
        facets = topology.connectivity(d, d - 1).array.reshape(len(self.dofs), -1)
        exterior = np.isin(facets, mesh.exterior_facet_indices(topology))
        total = np.full((len(facets), *self.reference[0][which].shape), ZERO)
        for facet, vertices in enumerate(basix.topology(self.V.mesh.basix_cell())[-2]):
            corners = self.corners[exterior[:, facet]][:, vertices[:d]]
            sides = corners[:, 1:] - corners[:, :1]
            area = np.sqrt(determinant(sides @ sides.mT))
            total[exterior[:, facet]] += np.multiply.outer(area, self.reference[facet][which])
        return total


class Assembler:
    """Sums of terms `(theta, {name of an integral in Cells: its coefficient by cell})`.

    A matrix is the array of its entries at `rows` and `columns`.
    """

    def __init__(self, cells):
        self.cells, dofs = cells, cells.dofs.astype(int)
        self.size, self.last = dofs.max() + 1, None
        pairs, self.places = np.unique(
            dofs[..., None] * self.size + dofs[:, None], return_inverse=True
        )
        self.rows, self.columns = np.divmod(pairs, self.size)

    def matrix(self, terms):
        entries = np.full(len(self.rows), ZERO)
        for cells, values, name in self.parts(terms):
            np.add.at(
                entries, self.places[cells], values[..., None] * getattr(self.cells, name)[cells]
            )
        return entries

    def vector(self, terms):
        entries = np.full(self.size, ZERO)
        for cells, values, name in self.parts(terms):
            local = (values[..., None] * getattr(self.cells, name)[cells]).sum(axis=1)
            np.add.at(entries, self.cells.dofs[cells], local)
        return entries

    def parts(self, terms):
        for theta, coefficients in terms:
            for name, values in coefficients.items():
                values = values.reshape(len(self.cells.dofs), -1)
                if len(cells := np.flatnonzero(values.any(axis=1))):
                    yield cells, extended(theta) * extended(values[cells]), name

    def apply(self, matrix, vector):
        starts = np.searchsorted(self.rows, np.arange(self.size))
        return np.add.reduceat(matrix * vector[self.columns], starts)

    def norm(self, matrix, vector):
        return abs(vector @ self.apply(matrix, vector)).sqrt()

    def solve(self, matrix, load, fixed, values):
        """The solution that takes `values[fixed]`. The matrix must be coercive on the others."""
        solution = np.full(self.size, ZERO)
        solution[fixed] = extended(values[fixed])
        free = np.setdiff1d(np.arange(self.size), fixed)
        if not (self.last and all(map(np.array_equal, self.last[:2], (matrix, free)))):
            dense, pattern = np.full((self.size,) * 2, ZERO), np.zeros((self.size,) * 2, bool)
            dense[self.rows, self.columns], pattern[self.rows, self.columns] = matrix, True
            self.last = matrix, free, list(eliminate(dense, pattern, self.elimination_order(free)))
        residual, pivots = load - self.apply(matrix, solution), self.last[2]
        for k, later, column, _, _ in pivots:
            residual[later] -= column * residual[k]
        for k, later, _, pivot, row in reversed(pivots):
            solution[k] = (residual[k] - row @ solution[later]) / pivot
        return solution

    def elimination_order(self, free):
        """The minimum degree ordering."""
        dominant = np.where(self.rows == self.columns, 1e3, 1.0)
        graph = scipy.sparse.csc_array((dominant, (self.rows, self.columns)))[free][:, free]
        return free[np.argsort(scipy.sparse.linalg.splu(graph, "MMD_AT_PLUS_A").perm_c)]


def eliminate(matrix, pattern, order):
    """Gauss' elimination, in place. The pattern of nonzero entries must be symmetric.

    Yields for each unknown: it, the later ones that it touches, L's column, the pivot and U's row.
    """
    waiting, diagonal = np.zeros(len(matrix), bool), matrix.diagonal().copy()
    waiting[order] = True
    for k in order:
        if not matrix[k, k] > LEAST_PIVOT * diagonal[k]:
            raise Unreliable
        waiting[k] = False
        later = np.flatnonzero(pattern[k] & waiting)
        column, row, block = matrix[later, k] / matrix[k, k], matrix[k, later], np.ix_(later, later)
        matrix[block] -= column[:, None] * row
        pattern[block] = True
        yield k, later, column, matrix[k, k], row
