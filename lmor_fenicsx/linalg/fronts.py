"""Triangular factors as dense panels, one for each front of a multifrontal elimination.

A front has n unknowns and eliminates the first k of them. Its panel is the (n, k) part of the
factor, stored by columns. The loops over the fronts are compiled; their dense work goes to SciPy's
BLAS and LAPACK.
"""

import ctypes
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from lmor_fenicsx.linalg.compiled import ffi, load
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.records import record

_ROUTINES = (
    ("dgemm", "dtrsm", "dsyrk", "dpotrf", "dgetrf"),
    ("zgemm", "ztrsm", "zherk", "zpotrf", "zgetrf"),
)
_PANEL_WIDTH = 48


@cache
def kernels() -> Any:
    """The functions of fronts.c."""
    library = load(Path(__file__).with_suffix(".c"))
    for is_complex, names in enumerate(_ROUTINES):
        for which, name in enumerate(names):
            library.set_routine(is_complex, which, routine(name))
    return library


def routine(name: str) -> Any:
    """The address of a routine of SciPy's BLAS or LAPACK, for a kernel."""
    api, capsule = ctypes.pythonapi, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule)(("PyCapsule_GetName", api))
    unpack = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    exported = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ffi.cast("void *", unpack(exported, name_of(exported)))


def pointer(array: Array | None, kind: str = "char[]") -> Any:
    """The memory of a contiguous array, for a kernel; the null pointer for None."""
    return ffi.NULL if array is None else ffi.from_buffer(kind, array)


def check(status: int) -> None:
    """Raise what a kernel's status stands for."""
    if status == 1:
        raise np.linalg.LinAlgError("a pivot is zero, or negative in an energy")
    if status:
        raise MemoryError("there is no room for a front of a factorization")


@record
class Fronts:
    """Which unknowns the fronts have, in the order of elimination.

    Attributes:
        starts: (fronts + 1,) int64, where each front's unknowns begin in `rows`.
        widths: (fronts,) int32, how many it eliminates.
        rows: int32, the unknowns.
        offsets: (fronts,) int64, where each panel begins among a factor's values. If the panels
            are arrays of their own, it is their address over 8.
    """

    starts: Array
    widths: Array
    rows: Array
    offsets: Array

    @cached_property
    def handle(self) -> Any:
        """A C struct of these arrays, for the kernels. It is valid while this record lives."""
        kernels()
        wide = (pointer(each, "int64_t[]") for each in (self.starts, self.offsets))
        narrow = (pointer(each, "int[]") for each in (self.widths, self.rows))
        return ffi.new("Fronts *", [len(self.widths), *wide, *narrow])

    def __getstate__(self) -> dict[str, Any]:
        """A handle means nothing to another rank."""
        return {name: value for name, value in vars(self).items() if name != "handle"}


def packed_fronts(heights: Array, widths: Array, rows: Array) -> tuple[Fronts, int]:
    """Fronts whose panels follow each other in one array, and the length of that."""
    sizes = heights.astype(np.int64) * widths
    starts = np.concatenate([[0], np.cumsum(heights, dtype=np.int64)])
    fronts = Fronts(starts, widths.astype(np.int32), rows, np.cumsum(sizes) - sizes)
    return fronts, int(sizes.sum())


@record
class Factor:
    """`A_II = L U` on the unknowns `I` that the fronts eliminate, with the coupling to the others.

    Vectors are (n,) or (n, columns), and may have further rows that no front has.

    Attributes:
        fronts: The unknowns.
        lower: The panels of `L`.
        upper: Those of `Uᴴ`; None for a Cholesky factor, where `U = Lᴴ`.
    """

    fronts: Fronts
    lower: Array
    upper: Array | None

    def forward(self, rhs: Array) -> Array:
        """`L⁻¹ f_I` on `I`, and on the other unknowns `S` the load `f_S − A_SI A_II⁻¹ f_I`."""
        values = np.array(rhs, np.result_type(rhs, self.lower), order="C")
        return forward(self.fronts, self.lower, self.upper is not None, values)

    def backward(self, values: Array) -> Array:
        """Overwrite `L⁻¹ f_I` with the solution on `I` that has the given values on `S`.

        The array must be stored by rows, and complex if the factor is.
        """
        return backward(self.fronts, self.lower if self.upper is None else self.upper, values)

    def solve(self, rhs: Array) -> Array:
        """`A⁻¹ rhs`, if all unknowns are eliminated."""
        return self.backward(self.forward(rhs))


def forward(fronts: Fronts, panels: Array | np.dtype[Any], unit: bool, values: Array) -> Array:
    """Substitute forwards in place. `panels` is their type alone if they have addresses."""
    return _substitute(kernels().forward, fronts, panels, values, unit)


def backward(fronts: Fronts, panels: Array | np.dtype[Any], values: Array) -> Array:
    """Substitute backwards in place, with the conjugate transposes of the panels."""
    return _substitute(kernels().backward, fronts, panels, values)


def _substitute(
    kernel: Callable[..., int], fronts: Fronts, panels: Any, values: Array, *flags: bool
) -> Array:
    dtype, base = (panels, None) if isinstance(panels, np.dtype) else (panels.dtype, panels)
    if values.size:
        assert values.dtype.kind in ("c", dtype.kind)
        # For a real factor, a complex column is two real ones.
        columns = values.nbytes // (len(values) * dtype.itemsize)
        arguments = fronts.handle, pointer(base), *flags, pointer(values), columns
        check(kernel(dtype.kind == "c", *arguments))
    return values


def dense_factor(lower: Array) -> Factor:
    """A dense Cholesky factor in panels, which take little more than half of its memory."""
    size = len(lower)
    panels = [lower[j:, j : j + _PANEL_WIDTH].ravel("F") for j in range(0, size, _PANEL_WIDTH)]
    return Factor(_dense_fronts(size), np.concatenate([lower[:0, 0:0].ravel(), *panels]), None)


@cache
def _dense_fronts(size: int) -> Fronts:
    firsts = np.arange(0, size, _PANEL_WIDTH)
    rows = np.concatenate([np.arange(0), *(np.arange(first, size) for first in firsts)])
    heights = size - firsts
    return packed_fronts(heights, heights.clip(max=_PANEL_WIDTH), rows.astype(np.int32))[0]


@record
class BlockDiagonal:
    """Square blocks of the given int32 `sizes`, with their `values` one block after another."""

    sizes: Array
    values: Array

    def __matmul__(self, vectors: Array) -> Array:
        """The product with vectors (n,) or (n, columns)."""
        given = np.ascontiguousarray(vectors, np.result_type(vectors, self.values))
        result = np.empty_like(given)
        if given.size:
            kernels().multiply_blocks(
                self.values.dtype.kind == "c",
                len(self.sizes),
                pointer(self.sizes, "int[]"),
                *map(pointer, (self.values, given, result)),
                given.nbytes // (len(given) * self.values.itemsize),
            )
        return result

    def block(self, number: int) -> Array:
        """One of the blocks, as a view."""
        start, size = self._starts[number], self.sizes[number]
        return self.values[start : start + size * size].reshape(size, size)

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum(self.sizes.astype(np.int64) ** 2).tolist()]


def block_diagonal(blocks: list[Array]) -> BlockDiagonal:
    """Pack square blocks."""
    sizes = np.array([len(block) for block in blocks], np.int32)
    return BlockDiagonal(sizes, np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)]))
