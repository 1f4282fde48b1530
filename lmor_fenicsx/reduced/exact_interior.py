"""The reduced model of a subdomain whose interior is solved exactly, by one kept factor.

Its operator is a multiple `θ_q A_q` of one matrix at every parameter asked for. So the reduced
functions are needed on the shared unknowns only, and a new load costs one substitution.
"""

from collections.abc import Sequence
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
    """

    traces: Any
    images: Array
    matrices: tuple[Array | None, ...]
    magnitudes: Array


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


def leading_term(direction: Weights) -> tuple[int, float]:
    """The term with the largest weight in an energy's direction, and that weight, which is ±1."""
    term = max(range(len(direction)), key=lambda q: abs(direction[q]))
    return term, direction[term].real or 1.0


def sparse_traces(bases: Sequence[Array | int]) -> Any:
    """The entities' bases along a diagonal. A count stands for that many unknowns, all taken."""
    values, columns, lengths, start = [np.zeros(0)], [np.zeros(0, np.int32)], [[0]], 0
    for basis in bases:
        rows, count = (basis, basis) if isinstance(basis, int) else basis.shape
        own = np.arange(start, start + count, dtype=np.int32)
        if isinstance(basis, int):
            values, columns = [*values, np.ones(rows)], [*columns, own]
        else:
            values, columns = (
                [*values, basis.ravel()],
                [*columns, own[None].repeat(rows, 0).ravel()],
            )
        lengths.append([1 if isinstance(basis, int) else count] * rows)
        start += count
    indptr = np.cumsum(np.concatenate(lengths), dtype=np.int32)
    csr = np.concatenate(values), np.concatenate(columns), indptr
    return scipy.sparse.csr_array(csr, shape=(len(indptr) - 1, start))


def create_skeleton_block(
    traces: Any, images: Array, masses: Array, direction: Weights
) -> SkeletonBlock:
    """Project the Schur complement of an energy with this direction of the weights."""
    term, weight = leading_term(direction)
    projected = adjoint(traces) @ images
    matrix = (projected + adjoint(projected)) * (0.5 / weight)
    squares = np.abs(traces.data) ** 2 * masses.repeat(np.diff(traces.indptr))
    magnitudes = np.bincount(traces.indices, squares, traces.shape[1])
    matrices = tuple(matrix if q == term else None for q in range(len(direction)))
    return SkeletonBlock(traces, images, matrices, magnitudes)


def condense_loads(
    local: LocalMatrices, direction: Weights, interior: Interior, loads: LocalLoads, further: Array
) -> tuple[CondensedLoads, HalfSolved]:
    """Eliminate the interior from the terms of `L`, `further` (n, k) loads and the lift."""
    n, free = local.outline.interior, local.outline.interior + local.outline.shared
    lift = np.concatenate([np.zeros(free), loads.lift])
    lifted = -times(local.matrix(direction), lift[:, None]) if loads.lift.any() else lift[:, None]
    columns, terms = np.hstack([loads.vectors, further, lifted]), loads.vectors.shape[1]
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
    """The rest of the reduced model, whose lift is extended into the interior."""
    term, weight = leading_term(direction)
    rows = np.vstack([adjoint(block.traces) @ loads.skeleton, loads.at_lift + loads.products[-1]])
    lift = np.zeros((len(rows), len(direction)), rows.dtype)
    magnitudes = np.zeros(lift.shape)
    lift[:, term] = -rows[:, -1] / weight
    magnitudes[:-1, term], magnitudes[-1, term] = block.magnitudes, loads.lift_magnitude
    bubbles = weight * loads.products[:-1, :-1]
    return ReducedVectors(
        rows[:, :-1], lift, magnitudes, bubbles if bubbles.any() else None, term, condition
    )


def exact_field(interior: Interior, half: HalfSolved, shared: Array, loads: Array) -> Array:
    """A solution on all the subdomain's unknowns, in the order of `LocalMatrices`.

    Args:
        interior: The factor.
        half: The loads.
        shared: The solution's values on the shared unknowns.
        loads: The weights of the terms of `L` over the scale of the matrix, and then a 1.
    """
    inside = np.dot(half.values, loads[half.numbers])
    return interior.backward(np.concatenate([inside, shared, half.lift])[:, None])[:, 0]
