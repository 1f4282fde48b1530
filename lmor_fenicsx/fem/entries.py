"""Sums of the cells' tensors: matrices on one pattern with their scales, and vectors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)

type Batch = tuple[int, Array, Array]
"""The number of a term, the rows (cells, d) of some cells, and their tensors (cells, d[, d])."""

ASYMMETRIES = tuple(float(np.finfo(float).eps) * 8**k for k in (2, 3, 4, 5))
"""What round-off may leave of `A − Aᴴ`, in multiples of the scales.

The first is plain round-off, and kernels on stretched cells have more. Longer steps would take weak
convection for round-off.
"""


@dataclass(frozen=True)
class Entries:
    """Square matrices on one symmetric CSR pattern that is sorted and has the diagonal.

    Attributes:
        indptr: (n + 1,) int32.
        indices: int32.
        values: For each term its entries; None if no cell has added to it.
        scales: (terms, n) as in `LocalMatrices`.
    """

    indptr: Array
    indices: Array
    values: list[Array | None]
    scales: Array

    def is_hermitian(self, term: int, used: Array, tol: float = ASYMMETRIES[0]) -> bool:
        """Whether a term is so up to `tol` times the scales, on the rows and columns `used`."""
        if (values := self.values[term]) is None:
            return True
        bounds, work = np.sqrt(tol * self.scales[term]), np.empty(len(used), np.int32)
        csr = self.indptr, self.indices, _width(values), values
        return bool(_C.check_hermitian_entries(len(used), *csr, bounds, used, work))


def sum_matrices(
    size: int, terms: int, cells: Array, groups: Array, batches: Iterable[Batch]
) -> Entries:
    """Add up cell matrices on the pattern of `cells` (cells, d), which must hold the batches'.

    `groups` (d,) int32 numbers the sets of a cell's unknowns whose rows share their round-off.
    """
    indptr, work = np.empty(size + 1, np.int32), np.empty(size, np.int32)
    unsorted = np.empty(size + cells.size * cells.shape[1], np.int32)
    all_by_row = _by_row(size, cells)
    _C.find_cell_pattern(*all_by_row, indptr, unsorted, work)
    indices = np.empty(indptr[-1], np.int32)
    _C.sort_cell_pattern(size, indptr, unsorted, indices, work)
    del unsorted
    values: list[Array | None] = [None] * terms
    scales = np.zeros((terms, size))
    for term, dofs, tensors in batches:
        values[term] = total = _holding(values[term], tensors, len(indices))
        given = _width(total), tensors.astype(total.dtype, copy=False)
        by_row = all_by_row if dofs is cells else _by_row(size, dofs)
        _C.add_cell_matrices(*by_row, *given, indptr, indices, total, work)
        _C.add_cell_scales(*dofs.shape, dofs, *given, groups, scales[term])
    return Entries(indptr, indices, values, scales)


def sum_vectors(size: int, terms: int, batches: Iterable[Batch]) -> Array:
    """(size, terms) the sums of cell vectors."""
    vectors = np.zeros((terms, size))
    for term, dofs, tensors in batches:
        vectors = _holding(vectors, tensors, size)
        tensors = tensors.astype(vectors.dtype, copy=False)
        _C.add_cell_vectors(dofs.size, dofs, _width(vectors), tensors, vectors[term])
    return vectors.T


def merge_entries(size: int, parts: Sequence[tuple[Array, Entries]]) -> Entries:
    """The sum of matrices that each come with the distinct rows that theirs go to."""
    keys = [
        np.repeat(rows.astype(np.int64) * size, np.diff(part.indptr)) + rows[part.indices]
        for rows, part in parts
    ]
    pattern, places = np.unique(np.concatenate(keys), return_inverse=True)
    terms = len(parts[0][1].values)
    values: list[Array | None] = [None] * terms
    scales = np.zeros((terms, size))
    for rows, part in parts:
        at, places = np.split(places, [len(part.indices)])
        scales[:, rows] += part.scales
        for term, own in enumerate(part.values):
            if own is not None:
                values[term] = total = _holding(values[term], own, len(pattern))
                total[at] += own
    indptr = np.searchsorted(pattern, np.arange(size + 1) * size).astype(np.int32)
    return Entries(indptr, (pattern % size).astype(np.int32), values, scales)


def _by_row(size: int, dofs: Array) -> tuple[int, int, Array, Array, Array]:
    """The arguments by which the C loops find the cells of each row."""
    starts, visits = np.empty(size + 2, np.int32), np.empty((dofs.size, 2), np.int32)
    _C.list_cells_by_row(size, *dofs.shape, dofs, starts, visits)
    return size, dofs.shape[1], dofs, starts, visits


def _holding(total: Array | None, added: Array, size: int) -> Array:
    """A running sum, in a type that can take what is to be added."""
    if total is None:
        return np.zeros(size, added.dtype)
    return total.astype(np.result_type(total, added), copy=False)


def _width(numbers: Array) -> int:
    return numbers.itemsize // 8
