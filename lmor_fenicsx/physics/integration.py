"""Integrals in SI units on a mesh in any unit of length, with checked coefficients."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from lmor_fenicsx.checks import (
    MOST_QUADRATURE_DEGREE,
    check_limit,
    is_count,
    is_finite,
    is_positive,
)
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together

type Expr = Any
"""A UFL expression, such as a `fem.Function` or a `fem.Constant`."""

type Coefficient = float | Expr


class Integrator:
    """Makes the integrals of one equation. All methods are collective.

    Numbers become `Constant`s, so that another value needs no new compilation.

    Args:
        V: The function space.
        unit: The mesh's unit of length, in metres.
        facet_tags: The tags that surfaces are named by.
        quadrature_degree: Of all integrals. None is exact for the matrices on affine cells.
        given: The user's coefficients, whose scalar type the Constants take.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        unit: float,
        facet_tags: mesh.MeshTags | None,
        quadrature_degree: int | None,
        given: Iterable[Any],
    ) -> None:
        if not is_positive(unit):
            raise LmorError(f"`unit` is {unit!r}; pass the mesh's unit in metres: 1e-3 for mm.")
        if not (quadrature_degree is None or is_count(quadrature_degree, 0)):
            raise LmorError(f"`quadrature_degree` is {quadrature_degree!r}; pass a count or None.")
        check_limit(quadrature_degree or 0, MOST_QUADRATURE_DEGREE, "orders in `quadrature_degree`")
        self.mesh, self.unit, self.dim = V.mesh, float(unit), V.mesh.topology.dim
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._tags, self._chosen = facet_tags, quadrature_degree
        self._order = V.ufl_element().embedded_superdegree
        values = [
            value
            for each in given
            if isinstance(each, ufl.core.expr.Expr)
            for value in (*extract_coefficients(each), *extract_constants(each))
        ]
        self.dtype = np.dtype(getattr(values[0], "dtype", None) if values else default_scalar_type)
        if any(getattr(value, "dtype", self.dtype) != self.dtype for value in values):
            raise LmorError(
                "The Functions and Constants differ in their type; make them all float64 or all "
                "complex128."
            )

    def constant(self, value: Any) -> fem.Constant:
        """A number or a vector as a Constant."""
        return fem.Constant(self.mesh, np.asarray(value, self.dtype))

    def field(self, value: Any, name: str, shape: tuple[int, ...] = ()) -> Expr:
        """A coefficient of that shape as a UFL expression."""
        if isinstance(value, ufl.core.expr.Expr):
            if value.ufl_shape == shape and ufl.domain.extract_domains(value):
                return value
            if value.ufl_shape == shape:  # It holds numbers only, and knows no mesh.
                value = np.reshape([value((), None, k) for k in np.ndindex(shape)], shape).tolist()
        if not isinstance(value, ufl.core.expr.Expr):
            entries = np.array(value, dtype=object)
            if entries.shape == shape and all(map(is_finite, entries.ravel())):
                return self.constant(value)
        wanted = f"{' × '.join(map(str, shape))} real numbers" if shape else "a real number"
        shown = repr(value) if isinstance(value, Number | tuple) else f"a {type(value).__name__}"
        raise LmorError(
            f"`{name}` is {shown}; pass {wanted}, or a Function, Constant or UFL expression of "
            f"the shape {shape}."
        )

    def material(self, value: Any, name: str, *, may_vanish: bool = False) -> Expr:
        """A scalar coefficient, checked to be real and positive in the middle of each cell."""
        expression = self.field(value, name)
        values = self.in_cells(expression)
        with together(self.mesh.comm):
            signed = values.real >= 0 if may_vanish else values.real > 0
            if len(bad := values[~(np.isfinite(values) & (values.imag == 0) & signed)]):
                raise LmorError(
                    f"`{name}` takes the value {np.real_if_close(bad[0])}; it must be real and "
                    f"{'not negative' if may_vanish else 'positive'} in every cell."
                )
        return expression

    def in_cells(self, expression: Expr) -> Array:
        """(cells, *shape) an expression's values in the middle of this rank's cells."""
        count = self.mesh.topology.index_map(self.dim).size_local
        shape = (count, *expression.ufl_shape)
        if isinstance(expression, fem.Constant):
            return np.full(shape, expression.value)
        middle = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        self.mesh.topology.create_entity_permutations()
        compiled = fem.Expression(expression, middle, comm=self.mesh.comm, dtype=self.dtype)
        return compiled.eval(self.mesh, np.arange(count, dtype=np.int32)).reshape(shape)

    def stiffness(self, weight: Expr, derivative: Callable[[Expr], Expr]) -> ufl.Form:
        """`∫ weight Du · Dv dx`."""
        affine = self.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        integrand = weighted(weight, derivative(self.u), derivative(self.v))
        scale = self.constant(self.unit ** (self.dim - 2))
        return scale * integrand * self._measure("dx", self.degree(weight) - 2 * affine)

    def mass(self, weight: Expr, degree: int | None = None) -> ufl.Form:
        """`∫ weight u · v dx`. `degree` stands in for the weight's estimated polynomial degree."""
        integrand = weighted(self.constant(self.unit**self.dim) * weight, self.u, self.v)
        return integrand * self._measure("dx", self.degree(weight, degree))

    def load(self, density: Expr) -> ufl.Form:
        """`∫ density · v dx`."""
        integrand = self.constant(self.unit**self.dim) * ufl.inner(density, self.v)
        return integrand * self._measure("dx", 2 * self._order + 2)

    def surface_mass(self, weight: Expr, tag: int, faces: int = 1) -> ufl.Form:
        """`∫ weight u · v ds` over tagged facets; of vectors, only the tangential parts count."""
        integrand = weight * ufl.inner(self.trace(self.u), self.trace(self.v))
        return self.surface(integrand, tag, self.degree(weight), faces)

    def surface_load(self, density: Expr, tag: int) -> ufl.Form:
        """`∫ density · v ds` over tagged facets; of vectors, only the tangential parts count."""
        return self.surface(ufl.inner(self.trace(density), self.trace(self.v)), tag)

    def trace(self, value: Expr) -> Expr:
        """A scalar itself, and `value × n` of a vector."""
        if not value.ufl_shape:
            return value
        n = ufl.FacetNormal(self.mesh)
        return ufl.cross(value, n) if self.dim == 3 else value[0] * n[1] - value[1] * n[0]

    def surface(
        self, integrand: Expr, tag: int, degree: int | None = None, faces: int = 1
    ) -> ufl.Form:
        """An integral over tagged facets. Those inside the mesh count `faces` times."""
        facets = self.owned_facets(tag)
        outside = np.isin(facets, mesh.exterior_facet_indices(self.mesh.topology))
        integrand = self.constant(self.unit ** (self.dim - 1)) * integrand
        degree = 2 * self._order + 2 if degree is None else degree
        return sum(
            part * self._measure(kind, degree)(int(tag))
            for kind, part, found in (
                ("ds", integrand, outside),
                ("dS", faces * integrand("+"), ~outside),
            )
            if self.mesh.comm.allreduce(bool(found.any()), MPI.LOR)
        )

    def facets(self, tag: Any) -> Array:
        """This rank's facets with a tag, which some rank must have."""
        tags = self._tags
        if not isinstance(tags, mesh.MeshTags) or tags.dim != self.dim - 1:
            raise LmorError(f"The surface {tag!r} needs `facet_tags`; pass the facets' MeshTags.")
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        known = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(tags.values)))).tolist()
        if tag not in known:
            raise LmorError(f"No facet has the tag {tag!r}; pass one of the numbers {known}.")
        return tags.find(tag)

    def owned_facets(self, tag: Any) -> Array:
        """The facets with a tag, without this rank's ghosts."""
        facets = self.facets(tag)
        return facets[facets < self.mesh.topology.index_map(self.dim - 1).size_local]

    def value(self, functional: ufl.Form) -> float:
        """The real part of a form without arguments."""
        local = fem.assemble_scalar(fem.form(functional, dtype=self.dtype))
        return float(self.mesh.comm.allreduce(local).real)

    def degree(self, weight: Expr, known: int | None = None) -> int:
        """The quadrature degree for `weight u · v`, where the weight's own may be known."""
        curvature = self.mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree - 1
        return 2 * (self._order + curvature) + (
            polynomial_degree(weight) if known is None else known
        )

    def metadata(self, degree: int) -> dict[str, int]:
        """A measure's metadata, for this quadrature degree unless the user has chosen another."""
        return {"quadrature_degree": degree if self._chosen is None else self._chosen}

    def _measure(self, kind: str, degree: int) -> ufl.Measure:
        tags = None if kind == "dx" else self._tags
        return ufl.Measure(kind, self.mesh, metadata=self.metadata(degree), subdomain_data=tags)


def polynomial_degree(expression: Expr) -> int:
    """UFL's estimate, also of matrix functions such as the inverse."""
    return estimate_total_polynomial_degree(apply_algebra_lowering(expression))


def weighted(weight: Expr, u: Expr, v: Expr) -> Expr:
    """`weight u · v`, for a scalar or a matrix."""
    return ufl.inner(weight * u, v) if weight.ufl_shape else weight * ufl.inner(u, v)


def check_space(V: Any, family: str) -> None:
    """Refuse all but an "N1curl" or a scalar "Lagrange" space."""
    if isinstance(V, fem.FunctionSpace):
        element, domain = V.ufl_element(), V.mesh
        if family == "N1curl":
            flat = domain.geometry.dim == domain.topology.dim
            if flat and not element.is_mixed and element.sobolev_space == ufl.HCurl:
                return
        elif not V.value_shape and element.sobolev_space == ufl.H1:
            return
    raise LmorError(f'`V` is no {family} space; pass fem.functionspace(mesh, ("{family}", 1)).')


def by_tag(given: Any, name: str) -> dict[int, Any]:
    """A dict from facet tags to values; None is an empty one."""
    if not isinstance(given, Mapping | None):
        raise LmorError(f"`{name}` is {given!r}; pass a dict from facet tags to values.")
    return dict(given or {})
