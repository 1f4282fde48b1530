"""The matrices or vectors of single cells and facets, from FFCx's kernels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.fem.pieces import Pieces, gather
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)

MEASURES = ("cell", "exterior_facet", "interior_facet", "vertex")
"""In the order of UFCx's integral types."""


class Orientation:
    """The transformations T that make neighbouring cells' bases agree. Creation is collective.

    Attributes:
        needed: Whether the space has any. DOLFINx builds mere permutations into the dofmap.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.needed: bool = space.element.needs_dof_transformations
        if self.needed:
            topology = space.mesh.topology
            topology.create_entity_permutations()
            self._cell_info = topology.get_cell_permutation_info()
            self._parts = [
                (at, fem.finiteelement(topology.cell_type, scalar, np.float64))
                for at, scalar in _unmixed(space.ufl_element())
            ]

    def apply(self, data: Array, cells: Array, transposed: bool = False) -> None:
        """Multiply data (cells, unknowns of a cell, ...) by each cell's T or Tᵀ, in place."""
        for at, element in self._parts if self.needed else ():
            if element.needs_dof_transformations:
                part = np.ascontiguousarray(data[:, at])
                flat = part.reshape(-1).view(float)
                columns = len(flat) // (len(cells) * element.space_dimension)
                apply = element.Tt_apply if transposed else element.T_apply
                apply(flat, self._cell_info[cells], columns)
                data[:, at] = part


class Coefficient:
    """A Function as the kernels read it. Creation is collective.

    Attributes:
        function: The Function.
        values: (nodes, block size) its own array.
        dofmap: (cells, nodes of a cell) the rows of `values`.
        size: The number of its values on a cell.
        orientation: Of its space.
    """

    def __init__(self, function: fem.Function) -> None:
        space = function.function_space
        self.function, self.orientation = function, Orientation(space)
        self.values, self.dofmap = function.x.array.reshape(-1, space.dofmap.bs), space.dofmap.list
        self.size: int = self.dofmap.shape[1] * self.values.shape[1]

    def on(self, cells: Array) -> Array:
        """(cells, size) its coefficients in the reference basis."""
        values = gather(self.values, self.dofmap, cells)
        self.orientation.apply(values, cells, transposed=True)
        return values


class Kernel:
    """The integrals of a compiled form over one measure and tag. Creation is collective.

    Args:
        compiled: The form.
        measure: UFL's name of the integral type.
        tag: The integrals' tag.
        coefficients: All the form's Functions, in UFL's order.
        constants: All its Constants, in UFL's order.
        pieces: The space of its arguments.

    Attributes:
        sides: The number of cells of an entity.
        shape: That of an entity's tensor, on the unknowns of these cells one after the other.
    """

    def __init__(
        self,
        compiled: Any,
        measure: str,
        tag: int,
        coefficients: Sequence[Coefficient],
        constants: Sequence[fem.Constant],
        pieces: Pieces,
    ) -> None:
        form, ffi, space = compiled.ufcx_form, compiled.module.ffi, pieces.space
        self._pieces, self._constants, self._dtype = pieces, constants, np.dtype(compiled.dtype)
        self._orientation = Orientation(space)
        self.sides = 2 if measure == "interior_facet" else 1
        self.shape: tuple[int, ...] = (self.sides * space.element.space_dimension,) * form.rank
        if self.sides == 2:
            space.mesh.topology.create_entity_permutations()
            count = space.mesh.ufl_cell().num_facets
            self._permutations = space.mesh.topology.get_facet_permutations().reshape(-1, count)
        kind = MEASURES.index(measure)
        among = range(form.form_integral_offsets[kind], form.form_integral_offsets[kind + 1])
        found = [form.form_integrals[k] for k in among if form.form_integral_ids[k] == tag]
        if len(found) > 1:
            raise LmorError("Facet integrals on prisms and pyramids are not supported.")
        self._address = 0
        self._coefficients: list[tuple[Coefficient, bool]] = []
        for integral in found:  # there is none if UFL finds the integrand to be zero
            function = getattr(integral, f"tabulate_tensor_{self._dtype.name}")
            self._address = int(ffi.cast("uintptr_t", function))
            for k in range(form.num_coefficients):
                coefficient = coefficients[form.original_coefficient_positions[k]]
                self._coefficients.append((coefficient, integral.enabled_coefficients[k]))

    def tensors(self, rows: Array) -> Array:
        """(entities, *shape) for rows of (cell), (cell, facet or vertex) or two such pairs."""
        pieces, count, cells = self._pieces, len(rows), rows[:, ::2].ravel()
        tensors = np.empty((count, *self.shape), self._dtype)
        if not self._address:
            return np.zeros_like(tensors)
        facets = rows[:, 1::2].ravel() if rows.shape[1] > 1 else cells  # not read on a cell
        turns = self._permutations[cells, facets] if self.sides == 2 else np.zeros(count, np.uint8)
        constants = [np.zeros(0, self._dtype), *(c.value.ravel() for c in self._constants)]
        if self._dtype.kind == "f":  # a probe's values are real, but have the build's type
            constants = [values.real for values in constants]
        packed = self._packed(cells)
        _C.tabulate_entities(
            *(self._address, count, self.sides, cells),
            *(pieces.geometry_nodes.shape[1], pieces.geometry_nodes, pieces.points),
            *(facets, turns, np.concatenate(constants)),
            *(packed[0].nbytes // 8, packed, tensors[0].nbytes // 8, tensors),
        )
        if self._orientation.needed:
            for _ in self.shape:  # T A Tᵀ is T applied to the rows of A, and then of the transpose
                by_cell = tensors.reshape(len(cells), self.shape[0] // self.sides, -1)
                self._orientation.apply(by_cell, cells)
                tensors = np.ascontiguousarray(tensors.swapaxes(1, -1))
        return tensors

    def _packed(self, cells: Array) -> Array:
        """(entities, values) the Functions' values, by Function and then by side."""
        count, start = len(cells) // self.sides, 0
        if len(self._coefficients) == 1:
            return self._coefficients[0][0].on(cells).reshape(count, -1)
        width = self.sides * sum(coefficient.size for coefficient, _ in self._coefficients)
        packed = np.empty((count, width), self._dtype)
        for coefficient, is_read in self._coefficients:
            stop = start + self.sides * coefficient.size
            if is_read:
                packed[:, start:stop] = coefficient.on(cells).reshape(count, -1)
            start = stop
        return packed


def _unmixed(element: Any, start: int = 0) -> Iterator[tuple[slice, Any]]:
    """The elements that are neither mixed nor blocked, with their blocks' unknowns."""
    if element.is_mixed:
        for sub in element.sub_elements:
            yield from _unmixed(sub, start)
            start += sub.dim
    else:
        yield slice(start, start + element.dim), (element.sub_elements or [element])[0]
