"""The value at a point, as a linear UFL form whose compiled kernel does not depend on the point.

On its cell, v(x) · d = Σ_q g_q · v(x_q), where the x_q are the images of fixed points that
determine a polynomial of v's degree. The form takes these as its quadrature rule. One Constant
holds the x_q, by which the kernel tells the cell from all others, and the weights g_q.
"""

import gc
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from math import prod
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import ArrayLike

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.locating import Location, cell_map, locate_point
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together

_ON_PART = ContextVar("on_part", default=False)
_WHOLE_SPACES: weakref.WeakValueDictionary[int, fem.FunctionSpace] = weakref.WeakValueDictionary()


def probe(V: fem.FunctionSpace, point: ArrayLike, direction: ArrayLike | None = None) -> ufl.Form:
    """The linear form that gives a function's value at a point. Collective.

    As an output it is the solution's value there, and in `L` it is a unit point load. It can be
    scaled and added like any form, and DOLFINx takes it too. Another point compiles nothing new.

    Args:
        V: The problem's space, or a part of it such as `V.sub(0)`.
        point: The coordinates of any point of the mesh, the same on all ranks.
        direction: Where the values are vectors or tensors, the index of a component, or a real
            array of their shape with which to take the inner product.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise LmorError(f"`V` is a {type(V).__name__}; pass the problem's dolfinx function space.")
    domain = V.mesh
    with together(domain.comm):
        if domain.geometry.x.dtype != np.float64:
            raise LmorError("The mesh is in single precision; create it with dtype=numpy.float64.")
        space = _whole_space(V)
        x = _read_point(point, domain.geometry.dim)
        weights = _embedded(space, V.component(), _read_direction(direction, V.value_shape))
        data = Probe(space, x, weights)
    if len(set(domain.comm.allgather((*x.tolist(), *weights.tolist())))) > 1:
        raise LmorError("A probe's point or direction differs between the ranks; pass the same.")
    data.locate()
    return data.form()


@contextmanager
def on_part_of_model() -> Iterator[None]:
    """Within this, a probe outside its mesh is zero, since another mesh may hold the point."""
    token = _ON_PART.set(True)
    try:
        yield
    finally:
        _ON_PART.reset(token)


def outside_error(point: Array) -> LmorError:
    """The refusal of a probe that no cell holds."""
    return LmorError(
        f"The probe's point {tuple(point.tolist())} lies outside the mesh. Pass a point of the "
        "body; beside a curved boundary, one that is inside the cells that stand for it."
    )


class Probe(fem.Constant):
    """The Constant in a probe's form: a row (x_q, squared radius, g_q) for each quadrature point.

    Attributes:
        point: (gdim,) where it is.
        location: Its cell; None on a part of a model that does not hold the point.
    """

    def __init__(self, space: fem.FunctionSpace, point: Array, direction: Array) -> None:
        self._space, self.point, self._direction = space, point, direction
        self._may_miss = _ON_PART.get()
        self.location: Location | None = None
        element = space.ufl_element()
        if any(leaf.is_quadrature for leaf in _leaves(element)):
            raise LmorError("The space has values at quadrature points only; probe another.")
        self._rule = _rule(space.mesh.basix_cell(), element.embedded_superdegree)
        # No quadrature point is within a negative radius.
        rows = np.tile([*point, -1.0, *direction], (len(self._rule[0]), 1))
        super().__init__(space.mesh, rows.astype(default_scalar_type))

    def form(self) -> ufl.Form:
        """The form that reads this Constant."""
        domain, v, points = self._space.mesh, ufl.TestFunction(self._space), self._rule[0]
        x, dim, terms = ufl.SpatialCoordinate(domain), len(self.point), []
        for q in range(len(points)):
            offsets = [x[i] - self[q, i] for i in range(dim)]
            distance = ufl.real(sum(offset * offset for offset in offsets))
            terms.append(ufl.conditional(ufl.lt(distance, ufl.real(self[q, dim])), 1.0, 0.0))
        integrand = sum(
            sum(here * self[q, k] for q, here in enumerate(terms)) * ufl.conj(v[i] if i else v)
            for k, i in enumerate(np.ndindex(v.ufl_shape), start=dim + 1)
        )
        rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
        dx = ufl.dx(domain, metadata={"quadrature_rule": "custom", **rule})
        return integrand / abs(ufl.JacobianDeterminant(domain)) * dx

    def locate(self) -> None:
        """Find the point's cell, and set the values for it. Collective."""
        location = locate_point(self._space.mesh, np.pad(self.point, (0, 3 - len(self.point))))
        if location is not None:
            self.value, self.location = self._rows(location), location
        elif not self._may_miss:
            raise outside_error(self.point)

    def cells(self) -> Array:
        """The cell if this rank owns it, else none. It is sought anew if it moved. Collective."""
        domain, was = self._space.mesh, self.location
        if was is not None:
            is_mine = was.rank == domain.comm.rank
            moved = is_mine and not np.array_equal(domain.geometry.x[was.nodes], was.coordinates)
            if any(domain.comm.allgather(moved)):
                self.locate()
        now = self.location
        return np.array([now.cell] if now and now.rank == domain.comm.rank else [], np.int32)

    def _rows(self, location: Location) -> Array:
        domain, (points, lagrange, inverse) = self._space.mesh, self._rule
        at, dim = location.reference[None], len(self.point)
        x, jacobians = cell_map(domain, location.coordinates, np.vstack([points, at]))
        jacobians = np.ascontiguousarray(jacobians[:, :dim])
        radius = 1e-4 * np.linalg.svd(jacobians[:-1], compute_uv=False).min()
        shares = lagrange.tabulate(0, at)[0, 0, :, 0] @ inverse
        weights, start = [], 0
        for leaf in _leaves(self._space.ufl_element()):
            size = _size(self._space, leaf)
            weights.append(_carried(leaf, self._direction[start : start + size], jacobians))
            start += size
        radii = np.full(len(points), radius**2)
        return np.column_stack([x[:-1, :dim], radii, shares[:, None] * np.hstack(weights)])


def probe_in(form: ufl.Form) -> Probe | None:
    """The first probe's Constant in a form, or None."""
    return next((c for c in form.constants() if isinstance(c, Probe)), None)


def separate_probes(form: ufl.Form) -> list[tuple[complex, ufl.Form]]:
    """A form as a sum of factors times forms, in which each probe stands alone.

    A number that multiplies a probe becomes its factor, so that one kernel serves all.
    """
    if probe_in(form) is None:
        return [(1.0, form)]
    others = []
    probes: list[tuple[complex, ufl.Form]] = []
    for integral in form.integrals():
        if probe_in(ufl.Form([integral])) is None:
            others.append(integral)
            continue
        factor, integrand = 1.0, integral.integrand()
        while isinstance(integrand, ufl.classes.Product) and isinstance(
            number := integrand.ufl_operands[0], ufl.classes.ScalarValue
        ):
            factor, integrand = factor * number.value(), integrand.ufl_operands[1]
        probes.append((factor, ufl.Form([integral.reconstruct(integrand)])))
    return [(1.0, ufl.Form(others)), *probes] if others else probes


@cache
def _rule(cell: basix.CellType, degree: int) -> tuple[Array, Any, Array]:
    """Points inside the reference cell, a polynomial basis, and the inverse of its values there."""
    variant = basix.LagrangeVariant.equispaced
    lagrange = basix.create_element(basix.ElementFamily.P, cell, max(degree, 1), variant)
    points = 0.9 * lagrange.points + 0.1 * basix.geometry(cell).mean(axis=0)
    return points, lagrange, np.linalg.inv(lagrange.tabulate(0, points)[0, :, :, 0])


def _carried(element: Any, direction: Array, jacobians: Array) -> Array:
    """(n, size) directions at n points that read the same reference value as that at the last.

    They differ where a Piola map varies over the cell. `jacobians` is (n + 1, gdim, tdim).
    """
    count, size = len(jacobians) - 1, len(direction)
    if element.map_type == basix.MapType.identity:
        return np.tile(direction, (count, 1))
    volumes = np.sqrt(np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians))
    maps = jacobians, volumes, np.ascontiguousarray(np.linalg.pinv(jacobians))
    units = np.tile(np.eye(size), (count, 1, 1))
    reference = element.basix_element.pull_back(units, *(each[:-1] for each in maps))
    at_last = (np.repeat(each[-1:], count, axis=0) for each in maps)
    return element.basix_element.push_forward(reference, *at_last) @ direction


def _leaves(element: Any) -> list[Any]:
    """The elements that are not mixed, in the order of their values."""
    if not element.is_mixed:
        return [element]
    return [leaf for sub in element.sub_elements for leaf in _leaves(sub)]


def _size(space: fem.FunctionSpace, element: Any) -> int:
    """The number of an element's values on the space's mesh."""
    return prod(ufl.FunctionSpace(space.ufl_domain(), element).value_shape)


def _embedded(space: fem.FunctionSpace, path: list[int], direction: Array) -> Array:
    """A direction in the values of the subspace at `path`, as one in all the space's values."""
    element, start = space.ufl_element(), 0
    weights = np.zeros(_size(space, element))
    for k in path:
        if element.is_symmetric:  # its subspaces are the lower triangle's entries
            shape = ufl.FunctionSpace(space.ufl_domain(), element).value_shape
            start += int(np.ravel_multi_index(np.tril_indices(shape[0]), shape)[k])
        else:
            start += sum(_size(space, sub) for sub in element.sub_elements[:k])
        element = element.sub_elements[k]
    weights[start : start + len(direction)] = direction
    return weights


def _whole_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space of which V is a part, since the other forms have their test function from it.

    DOLFINx keeps no link from a subspace to it, so it is sought once among the live objects.
    """
    if not len(V.component()):
        return V
    for objects in (lambda: list(_WHOLE_SPACES.values()), gc.get_objects):
        for each in [each for each in objects() if type(each) is fem.FunctionSpace]:
            is_here = getattr(each, "_mesh", None) is V.mesh and not len(each.component())
            if is_here and each._cpp_object.contains(V._cpp_object):
                return _WHOLE_SPACES.setdefault(id(each), each)
    raise LmorError("`V` is part of a space that is gone; pass the whole space, and a `direction`.")


def _read_point(point: Any, dim: int) -> Array:
    x = _real_array(point)
    if (
        x is not None
        and x.size in (dim, 3)
        and x.size in (1, *x.shape)
        and not x.ravel()[dim:].any()
    ):
        return x.ravel()[:dim] + 0.0
    raise LmorError(f"The probe's point is {point!r}; pass the {dim} finite coordinates of one.")


def _read_direction(direction: Any, shape: tuple[int, ...]) -> Array:
    shape, size = tuple(shape), prod(shape)
    if not shape and direction is not None:
        raise LmorError("The space is scalar; leave out the probe's `direction`.")
    if direction is None and size == 1:
        return np.ones(1)
    if isinstance(direction, int | np.integer) and 0 <= direction < size:
        return np.eye(size)[int(direction)]
    if (weights := _real_array(direction)) is not None and weights.shape == shape:
        return weights.ravel()
    raise LmorError(
        f"The space's values have the shape {shape}, and the probe's `direction` is {direction!r}; "
        f"pass a real array of that shape, or a component's index below {size}."
    )


def _real_array(value: Any) -> Array | None:
    """The value as floats; None unless it is an array of finite real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all() or array.imag.any():
        return None
    return array.real.astype(float)
