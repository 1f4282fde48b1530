"""Functions of any element, and cell tags, as real values at the nodes of one Lagrange space."""

from collections.abc import Iterator, Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array

type Field = fem.Function | mesh.MeshTags


def real_parts(name: str, field: Field) -> Iterator[tuple[str, Field]]:
    """A field as real functions that are not mixed, with their names. Collective."""
    if isinstance(field, mesh.MeshTags):
        yield name, field
        return
    space, values = field.function_space, field.x.array
    element = space.ufl_element()
    if element.is_quadrature:
        raise LmorError(
            f"The field {name!r} has values at quadrature points only; project it onto a DG space."
        )
    if element.is_mixed:
        for k in range(space.num_sub_spaces):
            yield from real_parts(f"{name}_{k}", field.sub(k).collapse())
    elif space.component():
        yield from real_parts(name, field.collapse())
    else:
        halves = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        for label, half in (halves if np.iscomplexobj(values) else {name: values}).items():
            part = fem.Function(space, dtype=half.dtype)
            part.x.array[:] = half
            part.x.scatter_forward()
            yield label, part


def lagrange_space(domain: mesh.Mesh, functions: Sequence[fem.Function]) -> fem.FunctionSpace:
    """The scalar space on equispaced nodes that holds the functions' components and the geometry.

    It is discontinuous if one of the functions is. Collective.
    """
    elements = [f.ufl_element() for f in functions]
    degree = max(
        e.embedded_superdegree for e in [domain.ufl_domain().ufl_coordinate_element(), *elements]
    )
    element = basix.ufl.element(
        "Lagrange",
        domain.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=not all(e in ufl.H1 for e in elements),
        dtype=domain.geometry.x.dtype,
    )
    return fem.functionspace(domain, element)


def nodal_values(function: fem.Function, space: fem.FunctionSpace) -> Array:
    """A real function at the nodes of a scalar space, as (nodes, *value shape). Collective."""
    shape = function.ufl_shape
    if shape:
        element = function.ufl_element()
        symmetry = True if element.is_symmetric else None
        blocked = basix.ufl.blocked_element(space.ufl_element(), shape, symmetry)
        target = fem.functionspace(space.mesh, blocked)
    else:
        target = space
    nodal = fem.Function(target, dtype=function.dtype)
    nodal.interpolate(function)
    nodal.x.scatter_forward()
    blocks = nodal.x.array.reshape(-1, target.dofmap.index_map_bs)
    if shape and symmetry:
        rows, columns = np.indices(shape)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        blocks = blocks[:, high * (high + 1) // 2 + low]
    values = np.zeros((len(blocks), *shape), blocks.dtype)
    values[space.dofmap.list] = blocks.reshape(values.shape)[target.dofmap.list]
    return values


def owned_cells(domain: mesh.Mesh) -> Array:
    """The cells that this rank owns."""
    return np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)


def tag_values(tags: mesh.MeshTags, domain: mesh.Mesh) -> Array:
    """The tag of each owned cell, or -1."""
    values = np.full(len(owned_cells(domain)), -1, np.promote_types(tags.values.dtype, np.int8))
    owned = tags.indices < len(values)
    values[tags.indices[owned]] = tags.values[owned]
    return values
