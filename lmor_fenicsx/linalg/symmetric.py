"""`A = L D Lᵀ` for a real or complex symmetric matrix, in half the memory and the work of LU.

There is no pivoting. A wave operator needs none, unless a part of the domain that is eliminated
happens to resonate, so the caller must check the results. A panel has the columns of `L`, with the
inverses of `D` on its diagonal. A *triangle* is the lower half of a symmetric matrix, column after
column. Substitutions work on packs; see packs.py.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.compiled import load
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.fronts import Fronts, check, packed_fronts, pointer, routine
from lmor_fenicsx.linalg.multifrontal import Analysis
from lmor_fenicsx.runtime.records import record


@cache
def _kernels() -> Any:
    library = load(Path(__file__).with_suffix(".c"))
    for is_complex, name in enumerate(("dgemm", "zgemm")):
        library.set_product_routine(is_complex, routine(name))
    return library


@record
class SymmetricFactor:
    """The elimination of some unknowns `I`, with their coupling to the others."""

    fronts: Fronts
    panels: Array

    def forward(self, packs: Array, columns: range) -> None:
        """Put `L⁻¹ f_I` on `I`, and take `A_SI A_II⁻¹ f_I` from the other unknowns `S`."""
        self._substitute(False, packs, columns)

    def backward(self, packs: Array, columns: range) -> None:
        """Overwrite `L⁻¹ f_I` with the solution on `I` that has the given values on `S`."""
        self._substitute(True, packs, columns)

    def pivots(self) -> tuple[Array, Array]:
        """The unknowns `I`, and the entries of `D` on them."""
        fronts, widths = self.fronts, self.fronts.widths
        front = np.repeat(np.arange(len(widths)), widths)
        column = np.arange(len(front)) - (np.cumsum(widths) - widths)[front]
        diagonal = fronts.offsets[front] + column * (np.diff(fronts.starts)[front] + 1)
        return fronts.rows[fronts.starts[front] + column], 1 / self.panels[diagonal]

    def _substitute(self, is_backward: bool, packs: Array, columns: range) -> None:
        _kernels().substitute_packs(
            self.panels.dtype.kind == "c",
            is_backward,
            *_described(self.fronts),
            pointer(self.panels),
            packs.shape[1],
            columns.start,
            columns.stop,
            pointer(packs),
        )


def eliminate_sparse(analysis: Analysis, matrix: Any) -> tuple[SymmetricFactor, Array]:
    """The factor, and the Schur complement as a triangle, of a matrix with the analysed pattern.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is zero.
    """
    fronts, kernels = analysis.fronts, _kernels()
    described, count = _described(fronts), len(fronts.widths)
    schedule = [pointer(np.empty(count, np.int32), "int[]") for _ in range(3)]
    schedule.append(pointer(np.empty(count, np.int64), "int64_t[]"))
    room = kernels.order_symmetric(*described[:3], pointer(analysis.parents, "int[]"), *schedule)
    kept = int(fronts.starts[-1] - fronts.starts[-2])
    sizes = analysis.entries, room, kept * (kept + 1) // 2
    panels, stack, schur = (np.empty(size, matrix.dtype) for size in sizes)
    status = kernels.factorize_symmetric(
        matrix.dtype.kind == "c",
        *described,
        *schedule,
        matrix.shape[0],
        *(pointer(each, "int[]") for each in (matrix.indptr, matrix.indices)),
        *map(pointer, (matrix.data, panels, stack, schur)),
    )
    check(status)
    return SymmetricFactor(fronts, panels), schur


def eliminate_sum(
    parts: Sequence[tuple[Array, Array]], height: int, width: int
) -> tuple[Array, Array]:
    """Eliminate the first `width` unknowns of a dense sum. Returns the panel and a triangle.

    Args:
        parts: Triangles, each with the int32 places of its unknowns in the sum.
        height: The size of the sum.
        width: How many unknowns to eliminate.

    Raises:
        numpy.linalg.LinAlgError: If a pivot is zero.
    """
    dtype, left = np.result_type(*(triangle for triangle, _ in parts)), height - width
    panel, rest = np.zeros(height * width, dtype), np.zeros(left * left, dtype)
    front, is_complex = (height, width, pointer(panel), pointer(rest)), dtype.kind == "c"
    for triangle, places in parts:
        given = len(places), pointer(places, "int[]"), pointer(triangle)
        _kernels().add_triangle(is_complex, triangle.dtype.kind == "c", *given, *front)
    schur = np.empty(left * (left + 1) // 2, dtype)
    check(_kernels().eliminate_symmetric(is_complex, *front, pointer(schur)))
    return panel, schur


def one_front(rows: Array, width: int) -> Fronts:
    """A front on these int32 unknowns, which eliminates the first `width` of them."""
    return packed_fronts(np.array([len(rows)]), np.array([width]), rows)[0]


def _described(fronts: Fronts) -> tuple[Any, ...]:
    handle = fronts.handle
    return handle.count, handle.starts, handle.widths, handle.rows, handle.offsets
