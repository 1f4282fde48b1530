"""Cheap training: the values on an entity of some local solutions with random boundary values.

It is the randomized range finder of Buhr 2019 with a fixed number of samples, and with each
subdomain's boundary values drawn in its own energy. It bounds nothing, and the error bound does not
need it to.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity, consecutive
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import Array, adjoint, backward, forward, try_cholesky
from lmor_fenicsx.linalg.factorization import Factorizer

SAMPLES = 24

LARGE_BLOCK = 50
"""Inner entities of this many unknowns, on average, are worth eliminating one by one."""

type Blocks = dict[Entity, dict[Entity, Array]]
"""A matrix by the entities of its rows and its columns, without the blocks that are zero."""


def is_cheap(patch: Patch) -> bool:
    """Whether sampling costs less than eliminating the subdomains, as it does in two dimensions.

    In three, a few steps of enrichment from empty spaces cost less.
    """
    unknowns = sum(outline.interior + outline.shared for outline in patch.outlines.values())
    return patch.inner_size <= 300 or patch.inner_size**2 <= 12 * unknowns


def sample_entity(
    entity: Entity,
    patch: Patch,
    members: Mapping[int, tuple[float, Any, Array]],
    hermitian: bool,
    factorizer: Factorizer,
) -> Array:
    """(unknowns, samples) the entity's values. Their singular values estimate the operator's.

    Args:
        entity: An inner one of the patch.
        patch: The subdomains on which to solve, with Dirichlet values on the outer entities.
        members: For each of them a scale, the matrix that it multiplies, and the random values on
            its shared unknowns. The matrix is the dense Schur complement, or the sparse one on the
            free unknowns.
        hermitian: Whether all the matrices are.
        factorizer: For a patch with sparse members.
    """
    if not all(isinstance(matrix, np.ndarray) for _, matrix, _ in members.values()):
        values = _solve_sparse(patch, members, hermitian, factorizer)[patch.slices[entity]]
        return values / np.sqrt(SAMPLES)
    # Entity by entity there is less fill, which pays for the loop if they are large.
    if hermitian and patch.inner_size > LARGE_BLOCK * len(patch.inner):
        with suppress(np.linalg.LinAlgError):
            return _solve_by_entities(entity, *_assemble(patch, members)) / np.sqrt(SAMPLES)
    values = _solve_dense(patch, *_assemble(patch, members), hermitian)[patch.slices[entity]]
    return values / np.sqrt(SAMPLES)


def _assemble(
    patch: Patch, members: Mapping[int, tuple[float, Array, Array]]
) -> tuple[Blocks, dict[Entity, Array]]:
    """The system on the inner entities, and its loads."""
    blocks: Blocks = {entity: {} for entity in patch.inner}
    loads: dict[Entity, Array] = {}
    for label, (scale, matrix, data) in members.items():
        own = {e: at for e, at in patch.outlines[label].slices.items() if e in blocks}
        data = scale * data
        for at in own.values():
            data[at] = 0
        for entity, rows in own.items():
            loads[entity] = loads.get(entity, 0.0) - matrix[rows] @ data
            for other, columns in own.items():
                part = matrix[rows, columns] if scale == 1 else scale * matrix[rows, columns]
                row = blocks[entity]
                row[other] = row[other] + part if other in row else part
    return blocks, loads


def _solve_by_entities(last: Entity, blocks: Blocks, loads: dict[Entity, Array]) -> Array:
    """One entity's part of the solution of a definite system, which is used up.

    The others are eliminated, each time the one that is coupled to the fewest unknowns.
    """
    while True:
        others = (entity for entity in blocks if entity != last)
        entity = min(others, key=lambda e: sum(len(loads[f]) for f in blocks[e]), default=last)
        row = blocks.pop(entity)
        if (factor := try_cholesky(row.pop(entity))) is None:
            raise np.linalg.LinAlgError("the matrix is not definite")
        panel = forward(factor, np.hstack([*row.values(), loads[entity]]))
        if entity == last:
            return backward(factor, panel)
        update, slices = adjoint(panel) @ panel, consecutive((e, len(loads[e])) for e in row)
        for other, rows in slices.items():
            del blocks[other][entity]
            loads[other] = loads[other] - update[rows, -SAMPLES:]
            for third, columns in slices.items():
                blocks[other][third] = blocks[other].get(third, 0.0) - update[rows, columns]


def _solve_dense(
    patch: Patch, blocks: Blocks, loads: dict[Entity, Array], hermitian: bool
) -> Array:
    rhs = np.vstack([loads[entity] for entity in patch.inner])
    system = np.zeros((patch.inner_size,) * 2, rhs.dtype, order="F")
    for entity, row in blocks.items():
        for other, block in row.items():
            system[patch.slices[entity], patch.slices[other]] = block
    if hermitian and (factor := try_cholesky(system)) is not None:
        return backward(factor, forward(factor, rhs))
    (gesv,) = scipy.linalg.get_lapack_funcs(("gesv",), (system,))
    *_, solution, info = gesv(system, rhs)
    if info:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution


def _solve_sparse(
    patch: Patch,
    members: Mapping[int, tuple[float, Any, Array]],
    hermitian: bool,
    factorizer: Factorizer,
) -> Array:
    """The inner entities come first, and then the interiors that are not eliminated."""
    size, matrices, loads, places = patch.inner_size, [], [], []
    for label, (scale, matrix, data) in members.items():
        interior, place = matrix.shape[0] - len(data), patch.place(label)
        inner = place < patch.inner_size
        own = np.r_[:interior, interior + np.flatnonzero(inner)]
        rows = scale * scipy.sparse.csr_array(matrix)[own]
        matrices.append(rows[:, own])
        loads.append(-(rows[:, interior + np.flatnonzero(~inner)] @ data[~inner]))
        places.append(np.r_[size : size + interior, place[inner]])
        size += interior
    scatter = scipy.sparse.eye_array(size, format="csc")[:, np.concatenate(places)]
    system = (scatter @ scipy.sparse.block_diag(matrices) @ scatter.T).tocsr()
    with factorizer.factorized(system, hermitian) as solve:
        return solve(scatter @ np.vstack(loads))
