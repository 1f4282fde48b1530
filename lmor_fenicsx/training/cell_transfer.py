"""Cell spaces from a transfer operator, as in the Maxwell experiments of Buhr 2019.

With `E_μ` the extension into a subdomain by a solve at `μ`, and `E` the one that the interface
functions have, the operator takes a homogeneous solution `u` on the subdomain and its neighbours to

    T u = (E_μ − E) u|∂D,

its part in the subdomain's cell space.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from lmor_fenicsx.decomposition.block import Block, direction, indices
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.linalg.dense import Array, adjoint, real_span
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.training.cell_greedy import choose_base_parameter
from lmor_fenicsx.training.cells import base_extension, solve_cell
from lmor_fenicsx.training.interface import Vectors, create_vectors, find_range


def train_cell(
    block: Block,
    own_training: Sequence[tuple[Weights, Weights]],
    training: Sequence[tuple[Weights, Weights]],
    problems: Iterable[tuple[LocalProblem, LocalProblem]],
    tol: float,
    rng: np.random.Generator,
    method: str,
    factorizer: Factorizer,
) -> Vectors:
    """Find a space of interior functions with `‖(1 − P) T‖ ≤ tol` for each patch problem.

    Args:
        block: The subdomain.
        own_training: As for `create_cell_space`; it decides how interface functions are extended.
        training: The weights of the operator and of the norm, in the scale of the patch problems.
        problems: For each of those, the problem and the one whose energy is the norm.
        tol: Relative to the energy norm of a local solution.
        rng: The source of the random vectors.
        method: As for `find_range`.
        factorizer: For the interior.
    """
    outline = block.outline
    interior, boundary = outline.interior, np.eye(outline.shared + 1, outline.shared)
    base_parameter = own_training[choose_base_parameter(block.diagonals, own_training)]
    solutions = solve_cell(block, base_parameter[0], boundary, factorizer)[0]
    extension = base_extension(block, *base_parameter, boundary, solutions, factorizer)
    found: list[Array] = [np.zeros((interior, 0))]
    importance = [np.zeros(0)]
    for (weights, energy), (problem, norm) in zip(training, problems, strict=True):
        own = direction(weights, outline.terms)[1]
        parts = solve_cell(block, own, boundary, factorizer)[0] - extension
        product = block.matrix(energy)[:interior, :interior]
        known = extend_basis(None, np.hstack(found), product)[0]
        span = extend_basis(known, parts, product)[0][:, known.shape[1] :]
        if span.shape[1] == 0:
            continue
        target = np.zeros((span.shape[1], problem.patch.inner_size), span.dtype)
        place = indices(problem.patch.slices[entity] for entity in outline.entities)
        target[:, place] = adjoint(product @ span) @ parts
        basis, sigma = find_range(problem, norm, target, tol, rng, method)
        vectors = span @ basis
        if np.iscomplexobj(vectors) and not np.iscomplexobj(product):  # keep the space real
            vectors, sigma = real_span(vectors), np.tile(sigma, 2)
        found.append(vectors)
        importance.append(sigma)
    return create_vectors(np.hstack(found), np.concatenate(importance), tol)
