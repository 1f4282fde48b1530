"""Products with matrices of many rows and few columns, such as a subdomain's reduced functions.

SciPy's sparse products use no vector instructions, and NumPy makes a temporary array for each step.
So real matrices go to compiled loops, which are fastest for storage by rows.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.compiled import ffi, load
from lmor_fenicsx.linalg.dense import Array, hermitian_product, times

WIDEST = 256
"""With more columns, a block of rows leaves the cache, and BLAS finds a Gram matrix faster."""


def sparse_times(matrix: Any, vectors: Array, out: Array | None = None) -> Array:
    """`matrix vectors` for a matrix in CSR. It is written to `out`, if that is given."""
    shape = matrix.shape[0], vectors.shape[1]
    out = np.empty(shape, np.result_type(matrix.dtype, vectors)) if out is None else out
    if _suits_loops(matrix, vectors) and out.dtype == float and _by_rows(out) is out:
        vectors = _by_rows(vectors)
        assert (matrix.shape[1], out.shape) == (len(vectors), shape)
        _loops().tall_sparse(*shape, *_csr(matrix), *_rows(vectors), *_rows(out))
    else:
        out[:] = times(matrix, vectors)
    return out


def energies(matrix: Any, vectors: Array) -> Array:
    """`vectorsᴴ matrix vectors` for a Hermitian matrix in CSR."""
    if not _suits_loops(matrix, vectors) or vectors.shape[1] > WIDEST:
        return hermitian_product(vectors, sparse_times(matrix, vectors))
    vectors, result = _by_rows(vectors), np.empty((vectors.shape[1],) * 2)
    assert matrix.shape == (len(vectors),) * 2
    if _loops().tall_energies(*vectors.shape, *_csr(matrix), *_rows(vectors), _address(result)):
        raise MemoryError("there is no room for a block of a Gram matrix")
    return result


def column_norms(vectors: Array, weights: Array) -> Array:
    """(k,) those of `diag(weights) vectors`, even where their squares under- or overflow."""
    if np.iscomplexobj(vectors):
        parts = column_norms(np.ascontiguousarray(vectors).view(float), weights)
        return np.hypot(parts[::2], parts[1::2])
    vectors, weights = _by_rows(vectors), np.ascontiguousarray(weights, float)
    assert vectors.dtype == float and weights.shape == vectors.shape[:1]
    units, norms = np.ones((2, vectors.shape[1]))
    for _ in range(2):
        used, peaks = units, units.copy()
        arrays = _address(weights), *_rows(vectors), _address(peaks), _address(norms)
        _loops().tall_norms(*vectors.shape, *arrays)
        units = np.where(peaks > 0, peaks, 1.0).clip(min=1e-300)
        if (np.abs(np.log10(units)) < 100).all():
            break
    return used * norms


@cache
def _loops() -> Any:
    return load(Path(__file__).with_suffix(".c"))


def _suits_loops(matrix: Any, vectors: Array) -> bool:
    """Whether both are real, and the matrix is in CSR with int32 indices."""
    return (
        getattr(matrix, "format", "") == "csr"
        and matrix.dtype == vectors.dtype == float
        and matrix.indices.dtype == matrix.indptr.dtype == np.int32
    )


def _by_rows(array: Array) -> Array:
    """The array, or a copy unless each row is contiguous."""
    return array if array.strides[1] == array.itemsize else np.ascontiguousarray(array)


def _address(array: Array) -> Any:
    """A pointer to the first entry, which is valid while the caller holds the array."""
    return ffi.cast("double *", array.ctypes.data)


def _rows(array: Array) -> tuple[Any, int]:
    return _address(array), array.strides[0] // array.itemsize


def _csr(matrix: Any) -> tuple[Any, ...]:
    parts = zip(
        ("int32_t[]", "int32_t[]", "double[]"),
        (matrix.indptr, matrix.indices, matrix.data),
        strict=True,
    )
    return tuple(ffi.from_buffer(kind, np.ascontiguousarray(part)) for kind, part in parts)
