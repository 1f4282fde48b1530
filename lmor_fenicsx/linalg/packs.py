"""A few complex columns, stored so that one vector instruction serves four of them.

*Packs* are an array (packs, n, 4), in which column j is `[j // 4, :, j % 4]`. A *stack* is an array
(vectors, length) of complex vectors on the first `length` of those n unknowns. With so few columns
BLAS would spend its time copying the stack, while these loops read it once.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.compiled import load
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.fronts import pointer

WIDTH = 4
_ROW_BYTES = 16 * WIDTH


@cache
def _kernels() -> Any:
    return load(Path(__file__).with_suffix(".c"))


def zero_packs(height: int, columns: int) -> Array:
    """Packs with room for so many columns. Each row is one line of the processor's cache."""
    count = -(-columns // WIDTH)
    memory = np.zeros((count * height + 1) * _ROW_BYTES, np.uint8)
    start = -memory.__array_interface__["data"][0] % _ROW_BYTES
    return np.ndarray((count, height, WIDTH), complex, memory, start)


def aligned(counts: Sequence[int]) -> list[range]:
    """Ranges of so many columns one after another, with gaps so that each has the fewest packs."""
    ranges, start = [], 0
    for count in counts:
        if -(-(start % WIDTH + count) // WIDTH) > -(-count // WIDTH):
            start += -start % WIDTH
        ranges.append(range(start, start := start + count))
    return ranges


def padded(matrix: Array) -> Array:
    """A complex copy of a matrix (m, columns), with zero columns up to a whole number of packs."""
    result = np.zeros((len(matrix), -(-matrix.shape[1] // WIDTH) * WIDTH), complex)
    result[:, : matrix.shape[1]] = matrix
    return result


def packed(matrix: Array) -> Array:
    """The columns of a matrix (n, columns) as packs."""
    wide = padded(matrix)
    return wide.reshape(len(wide), wide.shape[1] // WIDTH, WIDTH).transpose(1, 0, 2).copy()


def unpack(packs: Array, first: int, stack: Array) -> Array:
    """Fill a stack with the columns from `first` on, and return it."""
    _kernels().unpack_columns(packs.shape[1], first, *stack.shape, pointer(packs), pointer(stack))
    return stack


def multiply(
    csr: tuple[Array, Array, Array], rows: Array, x: Array, y: Array, factors: Array | None = None
) -> None:
    """Set these rows of the packs `y` to those of `A x`; or add `A x diag(factors)` to them.

    Args:
        csr: `indptr` and `indices`, as int32, and the real entries of `A`.
        rows: int32.
        x: Packs.
        y: Packs of the same shape.
        factors: Complex, one for each column that the packs have room for.
    """
    pattern = (pointer(each, "int[]") for each in (rows, *csr[:2]))
    dense = map(pointer, (factors, x, y))
    _kernels().multiply_packs(*x.shape[:2], len(rows), *pattern, _doubles(csr[2]), *dense)


def project(stacks: Sequence[Array], rows: Array, x: Array) -> Array:
    """(vectors, 4 packs) `conj(stack) x` for one stack after another, over these int32 rows."""
    products, start = np.zeros((sum(map(len, stacks)), WIDTH * len(x)), complex), 0
    chosen, given = (*x.shape[:2], len(rows), pointer(rows, "int[]")), pointer(x)
    for stack in stacks:
        own = products[start : (start := start + len(stack))]
        _kernels().project_packs(*chosen, *stack.shape, _doubles(stack), given, pointer(own))
    return products


def combine(stack: Array, coefficients: Array, x: Array) -> None:
    """Add `stackᵀ coefficients` to the packs `x`. The coefficients are `padded`."""
    _kernels().combine_packs(
        *x.shape[:2], *stack.shape, _doubles(stack), pointer(coefficients), pointer(x)
    )


def _doubles(array: Array) -> Any:
    return pointer(array, "double[]")
