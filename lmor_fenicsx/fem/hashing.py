"""A hash of a set of rows that does not depend on their order or on how ranks share them."""

from collections.abc import Sequence

import numpy as np

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)


def hash_rows(values: Array) -> Array:
    """A 64-bit hash of each row of an array (rows, ...) of floats, complex numbers or integers."""
    values = values.reshape(len(values), -1)
    if values.dtype.kind in "fc":
        words = np.ascontiguousarray(values + 0.0).view(np.uint64)  # the sum makes -0.0 zero
    else:
        words = values.astype(np.uint64)
    return hash_columns(list(words.T))


def hash_columns(columns: Sequence[Array]) -> Array:
    """`hash_rows` of the array that has these columns of 64-bit words."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for k, column in enumerate(columns):
        _C.hash_word_column(len(hashes), k, np.ascontiguousarray(column), hashes)
    return hashes


def hash_cells(values: Array, dofmap: Array, cells: Array) -> tuple[Array, bool]:
    """`hash_rows(values[dofmap[cells]])` for floats (nodes, width), and whether all are finite."""
    words, hashes = values.view(np.uint64), np.empty(len(cells), np.uint64)
    nodes, width = dofmap.shape[1], words.shape[1]
    finite = _C.hash_cell_values(len(cells), cells, nodes, dofmap, width, words, hashes)
    return hashes, bool(finite)


def hash_set(hashes: Array) -> Array:
    """128 bits (2,) for a set of rows of hashes. Those of disjoint sets add up."""
    rows = hashes.ravel() if hashes.shape[1] == 1 else hash_rows(hashes)
    sums = np.empty(2, np.uint64)
    _C.hash_word_set(len(rows), rows, sums)
    return sums
