"""The reduced model of a subdomain whose interior is solved exactly, by one kept factor.

Its operator is a multiple `θ_q A_q` of one matrix at every parameter asked for. So the reduced
functions are needed on the shared unknowns only, and a new load costs one substitution.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.decomposition.substructure import Interior, interior_products
from lmor_fenicsx.linalg.dense import Array, adjoint, times
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.reduced_system import ReducedVectors
from lmor_fenicsx.runtime.records import record


@record
class SkeletonBlock:
    """A Schur complement `S` on the entities' vectors.

    Attributes:
        traces: (shared, r) those vectors `T`, as a sparse matrix.
        images: (shared, r) `S T`.
        matrices: (r, r) `Tᴴ S T`, as the matrix of the `leading_term`; None for the other terms.
        magnitudes: (r,) the vectors' squared norms in the scale of round-off.
        levers: (k, r) `Rᴴ T`, for the levers `R` of that scale.
    """

    traces: Any
    images: Array
    matrices: tuple[Array | None, ...]
    magnitudes: Array
    levers: Array

    @cached_property
    def restriction(self) -> Any:
        """`Tᴴ`."""
        return adjoint(self.traces)


@record
class CondensedLoads:
    """The loads with the interior eliminated. The last one is `−A lift`.

    Attributes:
        skeleton: (shared, m + 1) what is left of them.
        products: (m + 1, m + 1) `f_Iᴴ A_II⁻¹ f_I`.
        at_lift: (m + 1,) `liftᴴ f`.
        lift_magnitude: The squared norm of the extended lift, in the scale of round-off.
    """

    skeleton: Array
    products: Array
    at_lift: Array
    lift_magnitude: float


@record
class HalfSolved:
    """`Interior.forward` of the terms of `L` and of `−A lift`, where they are not zero.

    Attributes:
        numbers: Which terms; the lift's is -1.
        values: (interior, len(numbers)).
        lift: The Dirichlet values.
    """

    numbers: Array
    values: Array
    lift: Array


@lru_cache(maxsize=4096)
def leading_term(direction: Weights) -> tuple[int, float]:
    """The term with the largest weight in an energy's direction, and that weight, which is ±1."""
    term = max(range(len(direction)), key=lambda q: abs(direction[q]))
    return term, direction[term].real or 1.0


class Traces:
    """The bases `T` of a subdomain's entities, along a diagonal.

    A count stands for the identity on that many unknowns.

    Attributes:
        sparse: `T` in CSR.
    """

    def __init__(self, bases: Sequence[Array | int]) -> None:
        whole = np.array([isinstance(basis, int) for basis in bases], bool)
        shapes = [(basis, basis) if isinstance(basis, int) else basis.shape for basis in bases]
        rows, columns = np.array(shapes, np.int32).reshape(-1, 2).T
        tops, lefts = np.cumsum(rows) - rows, np.cumsum(columns) - columns
        self._blocks = [
            (slice(top, top + shape[0]), slice(left, left + shape[1]), basis)
            for top, left, shape, basis in zip(
                tops.tolist(), lefts.tolist(), shapes, bases, strict=True
            )
        ]
        lengths = np.where(whole, 1, columns).repeat(rows)
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        firsts = lefts.repeat(rows) + whole.repeat(rows) * (
            np.arange(len(lengths)) - tops.repeat(rows)
        )
        indices = np.arange(indptr[-1]) + (firsts - indptr[:-1]).repeat(lengths)
        values = [np.ones(basis) if isinstance(basis, int) else basis.ravel() for basis in bases]
        csr = np.concatenate([np.zeros(0), *values]), indices.astype(np.int32), indptr
        self.sparse = scipy.sparse.csr_array(csr, shape=(len(lengths), int(columns.sum())))

    def adjoint_times(self, matrix: Array) -> Array:
        """`Tᴴ matrix`, block by block. The matrix should be stored by rows."""
        shape = self.sparse.shape[1], matrix.shape[1]
        product = np.empty(shape, np.result_type(matrix, self.sparse.dtype))
        for rows, columns, basis in self._blocks:
            if isinstance(basis, int):
                product[columns] = matrix[rows]
            else:
                np.matmul(adjoint(basis), matrix[rows], out=product[columns])
        return product


def create_skeleton_block(
    traces: Traces, images: Array, masses: Array, levers: Array, direction: Weights
) -> SkeletonBlock:
    """Project the Schur complement of an energy with this direction of the weights."""
    (term, weight), sparse = leading_term(direction), traces.sparse
    projected = traces.adjoint_times(images)
    matrix = (projected + adjoint(projected)) * (0.5 / weight)
    squares = np.abs(sparse.data) ** 2 * masses.repeat(np.diff(sparse.indptr))
    magnitudes = np.bincount(sparse.indices, squares, sparse.shape[1])
    matrices = tuple(matrix if q == term else None for q in range(len(direction)))
    return SkeletonBlock(
        sparse, images, matrices, magnitudes, adjoint(traces.adjoint_times(levers))
    )


def condense_loads(
    local: LocalMatrices, direction: Weights, interior: Interior, loads: LocalLoads, further: Array
) -> tuple[CondensedLoads, HalfSolved]:
    """Eliminate the interior from the terms of `L`, `further` (n, k) loads and the lift."""
    n, free = local.outline.interior, local.outline.interior + local.outline.shared
    lift = np.concatenate([np.zeros(free), loads.lift])
    lifted = -times(local.matrix(direction), lift[:, None]) if loads.lift.any() else lift[:, None]
    columns, terms = np.vstack([loads.vectors.T, further.T, lifted.T]).T, loads.vectors.shape[1]
    used = np.flatnonzero([column[:free].any() for column in columns.T])
    half = interior.forward(columns[:, used])
    skeleton = np.zeros((free - n, columns.shape[1]), half.dtype)
    skeleton[:, used] = half[n:free]

    in_field = (used < terms) | (used == columns.shape[1] - 1)
    numbers = np.where(used < terms, used, -1)[in_field]
    kept = HalfSolved(numbers, np.ascontiguousarray(half[:n, in_field]), loads.lift)
    products = np.zeros((columns.shape[1],) * 2, half.dtype)
    products[np.ix_(used, used)] = interior_products(interior, n, columns[:, used], half)
    extension = np.abs(lift) ** 2
    if -1 in numbers:
        half[n:] = 0
        extension[:n] = np.abs(interior.backward(half[:, -1:].copy())[:n, 0]) ** 2
    at_lift = loads.lift.conj() @ columns[free:]
    return CondensedLoads(
        skeleton, products, at_lift, float(local.scale(direction) @ extension)
    ), kept


def exact_vectors(
    block: SkeletonBlock, loads: CondensedLoads, direction: Weights, condition: float
) -> ReducedVectors:
    """A subdomain's reduced model without its matrices. The lift is extended into the interior."""
    term, weight = leading_term(direction)
    rows = np.vstack([block.restriction @ loads.skeleton, loads.at_lift + loads.products[-1]])
    lift = np.zeros((len(rows), len(direction)), rows.dtype)
    magnitudes = np.zeros(lift.shape)
    lift[:, term] = -rows[:, -1] / weight
    magnitudes[:-1, term], magnitudes[-1, term] = block.magnitudes, loads.lift_magnitude
    bubbles = weight * loads.products[:-1, :-1]
    inside, levers = (each if each.any() else None for each in (bubbles, block.levers))
    return ReducedVectors(rows[:, :-1], lift, magnitudes, inside, term, condition, levers)


def exact_fields(
    interior: Interior, half: HalfSolved, shared: Array, loads: Array, further: Array | None = None
) -> Array:
    """(n, k) solutions on all the subdomain's unknowns, in the order of `LocalMatrices`.

    Args:
        interior: The factor.
        half: The loads.
        shared: (shared, k) the solutions' values on the shared unknowns.
        loads: (terms of L + 1, k) their weights over the scale of the matrix, and then the lift's.
        further: (n, k) more loads, over that scale.
    """
    inside = np.dot(half.values, loads[half.numbers])
    if further is not None and further[: len(inside)].any():
        inside = inside + interior.forward(further)[: len(inside)]
    return interior.backward(np.concatenate([inside, shared, half.lift[:, None] * loads[-1]]))
