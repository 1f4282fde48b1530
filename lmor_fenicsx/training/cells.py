"""The reduced functions in one subdomain: extensions of the interface bases, and the cell space.

The cell space is found by a greedy search over the training parameters (Buhr 2019, "ArbiLoMod").
"""

from collections.abc import Sequence

import numpy as np

from lmor_fenicsx.decomposition.block import Block, Outline
from lmor_fenicsx.linalg.dense import (
    Array,
    adjoint,
)
from lmor_fenicsx.linalg.factorization import Factorizer, inverse_norm
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.linalg.tall import energies
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.training.cell_greedy import (
    LEAST_ACCURACY,
    choose_base_parameter,
    create_snapshots,
    greedy,
)


@record
class Projection:
    """A block on its n reduced functions: interface functions, cell functions, and the lift.

    Attributes:
        matrices: (n, n) for each term; None where the block's is zero.
        loads: (n, load terms).
        magnitudes: (terms, n) `Σ s_i |φ_i|²` for each function, with the block's `scales` s.
        cells: The number of cell functions.
        condition: The scaled condition number of the interior, at its worst in training.
        tol: The greedy's tolerance; 0 if the interior is solved exactly at every parameter.
        content_hash: A hash that identifies the functions.
    """

    matrices: tuple[Array | None, ...]
    loads: Array
    magnitudes: Array
    cells: int
    condition: float
    tol: float
    content_hash: str

    def matrix(self, weights: Weights) -> Array:
        """A combination of the terms."""
        parts = [w * A for w, A in zip(weights, self.matrices, strict=True) if A is not None]
        return sum(parts[1:], parts[0])


@record
class CellSpace:
    """The reduced functions of a subdomain.

    Attributes:
        functions: (the block's unknowns and the lift, n).
        projection: The block on them.
    """

    functions: Array
    projection: Projection


def create_cell_space(
    block: Block,
    traces: Array,
    importance: Array,
    training: Sequence[tuple[Weights, Weights]],
    trained: Array,
    extra: Array,
    tol: float,
    factorizer: Factorizer,
) -> CellSpace:
    """Extend the interface functions into a subdomain, and add what other parameters need.

    Args:
        block: The subdomain.
        traces: (shared, r) the interface functions.
        importance: (r,) see `Vectors`.
        training: The weights of the operator and of the norm, for each distinct parameter.
        trained: (interior, t) functions from which the greedy search starts.
        extra: (interior, k) functions from enrichment.
        tol: The energy norm of the error left, relative to that of a local solution.
        factorizer: For the interior.
    """
    interior, r = block.outline.interior, traces.shape[1]
    exact = is_exact(block.outline)
    training = training[:1] if exact else training
    boundary = np.zeros((len(traces) + 1, r + 1), traces.dtype)
    boundary[:-1, :-1], boundary[-1, -1] = traces, 1.0
    solved = [solve_cell(block, weights, boundary, factorizer) for weights, _ in training]
    base_index = choose_base_parameter(block.diagonals, training)
    (base, particular, _), (weights, norm) = solved[base_index], training[base_index]
    product = block.matrix(norm)[:interior, :interior]
    if not exact:
        base = base_extension(block, weights, norm, boundary, base, factorizer)
    if exact:
        cells = extend_basis(None, particular, product)[0]
    else:
        scales = np.clip(np.append(importance, 1.0), tol / LEAST_ACCURACY, None).clip(max=1.0)
        sets = []
        for (_, norm), (extension, particular, _) in zip(training, solved, strict=True):
            shifted = block.shifted(norm)
            gram, inside = energies(shifted, np.vstack([extension, boundary])), slice(interior)
            sets.append(
                create_snapshots(
                    shifted[inside, inside], gram, scales, extension - base, particular
                )
            )
        cells = greedy(sets, product, extend_basis(None, trained, product)[0], tol)
        cells = extend_basis(cells, extra, product)[0]
    zeros = np.zeros((len(boundary), cells.shape[1]))
    functions = np.block(
        [[base[:, :r], cells, base[:, r:]], [boundary[:, :r], zeros, boundary[:, r:]]]
    )
    condition = max(condition for _, _, condition in solved)
    projection = _project(block, functions, cells.shape[1], condition, 0.0 if exact else tol)
    return CellSpace(functions, projection)


def is_exact(outline: Outline) -> bool:
    """Whether one extension and one solution for each load serve every parameter."""
    return sum(outline.terms[:-1]) <= 1


def base_extension(
    block: Block,
    weights: Weights,
    norm: Weights,
    boundary: Array,
    solutions: Array,
    factorizer: Factorizer,
) -> Array:
    """The extensions of boundary values, from their interior solutions at the base parameter."""
    if weights == norm:
        return solutions
    solutions = solutions if np.iscomplexobj(block.matrix(norm)) else solutions.real
    # Near a resonance of the cell, its mode would drown the functions that it is added to.
    if np.abs(solutions).max(initial=0.0) > 30 * np.abs(boundary).max(initial=0.0):
        return solve_cell(block, norm, boundary, factorizer)[0]
    return solutions


def solve_cell(
    block: Block, weights: Weights, boundary: Array, factorizer: Factorizer
) -> tuple[Array, Array, float]:
    """The interior solutions for boundary values and for the loads, and the condition number."""
    interior = block.outline.interior
    rows = block.matrix(weights)[:interior]
    loads = block.loads[:interior, np.abs(block.loads[:interior]).any(axis=0)]
    loads = loads / np.abs(loads).max(axis=0, initial=0.0)  # a far tail's energy would underflow
    with factorizer.factorized(rows[:, :interior], block.outline.is_hermitian(weights)) as solve:
        solutions = solve(np.hstack([-(rows[:, interior:] @ boundary), loads]))
        condition = inverse_norm(solve, block.diagonal(weights)[:interior], steps=2)
    if condition > 1e15:
        raise np.linalg.LinAlgError(f"its condition number is {condition:.1e}")
    return solutions[:, : boundary.shape[1]], solutions[:, boundary.shape[1] :], condition


def _project(
    block: Block, functions: Array, cells: int, condition: float, tol: float
) -> Projection:
    matrices, magnitudes = [], block.scales @ np.abs(functions) ** 2
    for term, matrix in enumerate(block.matrices):
        projected = None if matrix is None else adjoint(functions) @ (matrix @ functions)
        if projected is not None and block.outline.hermitian[term]:
            projected = (projected + adjoint(projected)) / 2
        matrices.append(projected)
    loads = adjoint(functions) @ block.loads
    content_hash = digest(matrices, loads, magnitudes, functions[block.outline.interior :])
    return Projection(tuple(matrices), loads, magnitudes, cells, condition, tol, content_hash)
