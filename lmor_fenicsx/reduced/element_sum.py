"""A matrix kept as a sum of small dense ones, as a finite element code has it before assembly."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.compiled import ffi
from lmor_fenicsx.linalg.dense import Array, times
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.linalg.fronts import Fronts, backward, check, forward, kernels, pointer
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.dissection import Layout

type Terms = tuple[Array | None, ...]
"""An element's matrices, None where zero. Rows and columns beyond its unknowns are ignored."""


class Elements:
    """The terms of some or all elements of a layout. The arrays are referred to, and not copied.

    Attributes:
        layout: As given.
        addresses: (elements, terms) of the matrices; 0 where there is none.
        terms: As given.
        is_real: Whether all of them are.
    """

    def __init__(self, layout: Layout, terms: Mapping[int, Terms], count: int) -> None:
        self.layout = layout
        table = np.zeros((3, len(layout.tree.groups), count), np.int64)
        self._held = []
        for row, label in enumerate(layout.tree.groups):
            for term, given in enumerate(terms.get(label, ())):
                if given is not None:
                    self._held.append(matrix := np.ascontiguousarray(given))
                    table[:, row, term] = _address(matrix), len(matrix), matrix.dtype.kind == "c"
        self.addresses, self._strides, self._complex = table[0], table[1], table[2].astype(np.int8)
        self.is_real = not self._complex.any()
        self.terms = dict(terms)

    @cached_property
    def handle(self) -> Any:
        """A C struct of the elements, for the kernels. It is valid while this object lives."""
        kernels()
        wide = self.layout.starts, self.addresses, self._strides
        pointers = [pointer(each, "int64_t[]") for each in wide]
        pointers += [pointer(self.layout.rows, "int[]"), pointer(self._complex)]
        return ffi.new("Elements *", [*self.addresses.shape, *pointers])

    @cached_property
    def diagonals(self) -> Array:
        """(size, terms) the diagonal of each term."""
        shape = len(self.layout.rows), self.addresses.shape[1]
        parts = np.zeros(shape, float if self.is_real else complex)
        for own, _, term, matrix in self.matrices():
            parts[own, term] = matrix.diagonal()
        return self.layout.scatter @ parts

    def matrices(self) -> list[tuple[slice, Array, int, Array]]:
        """Each matrix, after its element's part of `layout.rows`, those rows, and its term."""
        found, ends = [], self.layout.starts.tolist()
        for label, start, end in zip(self.layout.tree.groups, ends, ends[1:], strict=False):
            for term, matrix in enumerate(self.terms.get(label, ())):
                if matrix is not None:
                    own, size = slice(start, end), end - start
                    found.append((own, self.layout.rows[own], term, matrix[:size, :size]))
        return found


class ElementSum:
    """One combination of the terms. Vectors are (size, columns)."""

    def __init__(self, elements: Elements, weights: Weights) -> None:
        self.elements = elements
        used = np.array(weights) * elements.addresses.any(axis=0)
        real = elements.is_real and not used.imag.any()
        self.weights = used.real.astype(float) if real else used.astype(complex)
        self.shape = elements.layout.size, elements.layout.size

    def __matmul__(self, vectors: Array) -> Array:
        """The product."""
        return times(self.elements.layout.scatter, self.parts(vectors))

    def parts(self, vectors: Array) -> Array:
        """(len(layout.rows), columns) each element's matrix times its rows of the vectors."""
        dtype = np.result_type(vectors, self.weights)
        given = np.ascontiguousarray(vectors[self.elements.layout.rows].T, dtype)
        weights, result = self.weights.astype(dtype), np.empty_like(given)
        arguments = pointer(weights), len(given), pointer(given), pointer(result)
        check(kernels().multiply_elements(dtype.kind == "c", self.elements.handle, *arguments))
        return result.T

    def part(self, labels: Collection[int]) -> "ElementSum":
        """The sum of some of the elements."""
        terms = {label: self.elements.terms[label] for label in labels}
        return self._with(self.elements.layout, terms)

    def restricted(self, labels: Collection[int], layout: Layout, kept: Array) -> "ElementSum":
        """The matrix on a mask of the unknowns, which have this layout and only these elements."""
        terms = {}
        for label in labels:
            own = np.flatnonzero(kept[self.elements.layout.places[label]])
            matrices = self.elements.terms[label]
            terms[label] = tuple(None if m is None else m[own].take(own, axis=1) for m in matrices)
        return self._with(layout, terms)

    def _with(self, layout: Layout, terms: Mapping[int, Terms]) -> "ElementSum":
        return ElementSum(Elements(layout, terms, len(self.weights)), tuple(self.weights))

    def diagonal(self) -> Array:
        """(size,) the diagonal."""
        return self.elements.diagonals @ self.weights

    def tocsr(self) -> Any:
        """The assembled matrix."""
        none = np.zeros(0, np.int32)
        triplets = [(self.weights[:0], none, none)] + [
            (self.weights[term] * matrix.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows)))
            for _, rows, term, matrix in self.elements.matrices()
            if self.weights[term]
        ]
        data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape=self.shape)


def changed_elements(new: ElementSum, old: ElementSum) -> Array:
    """A mask of the elements in which two sums on trees of one shape differ."""
    now, before = new.elements, old.elements
    weighted = (now.addresses > 0) & (old.weights != new.weights)
    differs = ((before.addresses != now.addresses) | weighted).any(axis=1)
    if (tree := now.layout.tree) is not (other := before.layout.tree):
        differs |= [own != other.groups[label] for label, own in tree.groups.items()]
    return differs | (np.diff(before.layout.starts) != np.diff(now.layout.starts))


class UpdatedFactors:
    """Factorizes one sum after another, and redoes only the fronts above elements that differ.

    MUMPS cannot update its factors.

    Attributes:
        last: The matrix whose factors are held, whether it is definite, and the solve with it.
    """

    def __init__(self) -> None:
        self.last: tuple[ElementSum, bool, Solve] | None = None
        self._arrays: list[Array] = []
        self._addresses = self._lengths = np.zeros(0, np.int64)
        self.refactorized = 0

    def factorize(self, matrix: ElementSum, definite: bool) -> Solve:
        """The solve, which is valid until the next call. `refactorized` counts the fronts redone.

        Unless the matrix is `definite`, rows are exchanged within fronts only, so that the
        solution may need refinement.

        Raises:
            numpy.linalg.LinAlgError: If a pivot is zero, or negative though it should not be.
        """
        layout, dtype = matrix.elements.layout, matrix.weights.dtype
        starts, widths, rows = layout.fronts
        stale, self.last = self.stale(matrix, definite), None
        self.refactorized = int(stale.sum())
        heights, doubles = np.diff(starts), dtype.itemsize // 8
        self._allocate(doubles * heights * (heights if definite else heights + widths))
        lower = Fronts(starts, widths, rows, self._addresses // 8)
        upper = (
            lower
            if definite
            else Fronts(starts, widths, rows, lower.offsets + doubles * heights**2)
        )
        status = kernels().factorize_elements(
            dtype.kind == "c",
            lower.handle,
            pointer(layout.tree.parents, "int[]"),
            pointer(layout.tree.elements, "int[]"),
            matrix.elements.handle,
            pointer(matrix.weights),
            layout.size,
            pointer(None if definite else upper.offsets, "int64_t[]"),
            pointer(stale),
        )
        check(status)
        arrays = list(self._arrays)

        def solve(rhs: Array, _kept: object = arrays) -> Array:
            values = np.array(rhs, np.result_type(rhs, dtype), order="C")
            backward(upper, dtype, forward(lower, dtype, not definite, values))
            if not np.isfinite(values).all():
                raise np.linalg.LinAlgError("the matrix is singular")
            return values

        self.last = matrix, definite, solve
        return solve

    def stale(self, matrix: ElementSum, definite: bool) -> Array:
        """A mask of the fronts that the last factors do not serve."""
        tree = matrix.elements.layout.tree
        last, was_definite, _ = self.last or (matrix, not definite, None)
        same_type = last.weights.dtype == matrix.weights.dtype
        same_shape = last.elements.layout.tree.halves is tree.halves
        if not (same_shape and same_type and was_definite == definite):
            return np.ones(len(tree.parents), np.int8)
        stale = np.append(changed_elements(matrix, last), False)[tree.elements].astype(np.int8)
        fronts: Array = np.flatnonzero(stale)
        while len(fronts := tree.parents[fronts][tree.parents[fronts] >= 0]):
            stale[fronts] = 1
        return stale

    def _allocate(self, lengths: Array) -> None:
        """Give each front room for so many doubles. Only stale ones can need another length.

        An array stays while it is not far too long, since new memory costs a page fault every
        4 kB. The spare end of a new one costs nothing until it is used.
        """
        known, self._lengths = self._lengths, np.zeros(0, np.int64)  # in case of an interrupt
        if len(known) != len(lengths):
            self._arrays = [np.empty(0)] * len(lengths)
            self._addresses, known = np.zeros(len(lengths), np.int64), np.full(len(lengths), -1)
        for front in np.flatnonzero(lengths != known).tolist():
            if lengths[front] < len(self._arrays[front]) <= 4 * lengths[front]:
                continue
            self._arrays[front] = np.empty(3 * lengths[front] // 2 + 1)
            self._addresses[front] = _address(self._arrays[front])
        self._lengths = lengths


def _address(array: Array) -> int:
    return int(ffi.cast("uintptr_t", ffi.from_buffer(array)))
