"""Partial factorization of a sparse matrix, into a factor that is plain arrays.

An open MUMPS factor holds MPI communicators, of which a process has about two thousand, and it
cannot be stored. These factors can be kept for every subdomain. METIS orders the unknowns, and
LAPACK eliminates them front by front.
"""

from collections import OrderedDict
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.fronts import Factor, Fronts, check, kernels, packed_fronts, pointer
from lmor_fenicsx.runtime.records import digest, record

_KEPT_ANALYSES = 64
"""An edit of a coefficient keeps a subdomain's pattern, and many subdomains may have the same."""


@record
class Analysis:
    """The fronts of one pattern. The last has the unknowns that are kept, and is the root."""

    fronts: Fronts
    parents: Array
    entries: int


_ANALYSES: OrderedDict[str, Analysis] = OrderedDict()


def eliminate(
    matrix: Any, interior: int, kept: int, definite: bool, is_dissected: bool = False
) -> tuple[Factor, Array]:
    """Eliminate the first unknowns of a matrix. Returns the factor and the Schur complement.

    Args:
        matrix: In CSR with int32 indices, sorted. Its pattern must be symmetric.
        interior: How many unknowns to eliminate.
        kept: How many of the next ones the Schur complement has. Any others are left out.
        definite: Whether to use Cholesky's method. Otherwise rows are exchanged within a front
            only, so the caller must check the result.
        is_dissected: Whether to eliminate the unknowns in the order in which they stand.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is zero, or negative in Cholesky's method.
    """
    analysis = analyse(matrix, interior, kept, is_dissected)
    lower, schur = np.empty(analysis.entries, matrix.dtype), np.empty((kept, kept), matrix.dtype)
    upper = None if definite else np.empty_like(lower)
    transposed = None if definite else matrix.tocsc().data
    status = kernels().factorize_sparse(
        matrix.dtype.kind == "c",
        analysis.fronts.handle,
        pointer(analysis.parents, "int[]"),
        matrix.shape[0],
        *_integers(matrix.indptr, matrix.indices),
        *map(pointer, (matrix.data, transposed, lower, upper, schur)),
    )
    check(status)
    return Factor(analysis.fronts, lower, upper), schur.T


def analyse(matrix: Any, interior: int, kept: int, is_dissected: bool = False) -> Analysis:
    """The fronts for a matrix' pattern. The arguments are those of `eliminate`."""
    key = digest(matrix.indptr, matrix.indices, interior, kept, is_dissected)
    analysis = _ANALYSES.pop(key, None) or _analyse(matrix, interior, kept, is_dissected)
    _ANALYSES[key] = analysis
    if len(_ANALYSES) > _KEPT_ANALYSES:
        _ANALYSES.popitem(last=False)
    return analysis


def _analyse(matrix: Any, interior: int, kept: int, is_dissected: bool) -> Analysis:
    order = np.arange(matrix.shape[0], dtype=np.int32)
    if not is_dissected:
        order[:interior] = _nested_dissection(matrix, interior)
    rank = np.argsort(order).astype(np.int32)
    pattern = interior, kept, *_integers(matrix.indptr, matrix.indices, order, rank)
    parent, below, width, owner = np.empty((4, interior), np.int32)
    zeros = pointer(np.empty(interior), "double[]")
    kernels().group_columns(*pattern, *_integers(parent, below, width, owner), zeros)

    last = np.flatnonzero(owner == np.arange(interior))
    root = len(last)
    front = np.concatenate([np.searchsorted(last, owner), np.full(kept + 1, root)]).astype(np.int32)
    parents = np.append(front[parent[last]], -1).astype(np.int32)  # no parent, -1, reads the root
    heights, widths = np.append(width[last] + below[last], kept), np.append(width[last], 0)
    fronts, entries = packed_fronts(heights, widths, np.empty(heights.sum(), np.int32))
    kernels().list_rows(
        *pattern,
        *_integers(front, np.append(last, interior + kept).astype(np.int32), parents),
        pointer(fronts.starts.copy(), "int64_t[]"),
        *_integers(np.full(root + 1, -1, np.int32), fronts.rows),
    )
    return Analysis(fronts, parents, entries)


def _nested_dissection(matrix: Any, size: int) -> Array:
    import pymetis

    csr = np.ones(len(matrix.indices), bool), matrix.indices, matrix.indptr
    graph = scipy.sparse.csr_array(csr, shape=matrix.shape)[:size, :size]
    graph.data &= graph.indices != np.repeat(np.arange(size), np.diff(graph.indptr))
    graph.eliminate_zeros()
    if graph.nnz == 0:
        return np.arange(size)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _integers(*arrays: Array) -> list[Any]:
    assert all(array.dtype == np.int32 for array in arrays)
    return [pointer(array, "int[]") for array in arrays]
