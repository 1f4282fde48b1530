"""Cheap training: the values on an entity of some local solutions with random boundary values.

It is the randomized range finder of Buhr 2019 with a fixed number of samples, and with each
subdomain's boundary values drawn in its own energy. It bounds nothing, and the error bound does not
need it to.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import Array, backward, forward, try_cholesky
from lmor_fenicsx.linalg.factorization import Factorizer

SAMPLES = 24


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
    dense = all(isinstance(matrix, np.ndarray) for _, matrix, _ in members.values())
    if dense:
        return _solve_dense(patch, members, hermitian)[patch.slices[entity]] / np.sqrt(SAMPLES)
    return _solve_sparse(patch, members, hermitian, factorizer)[patch.slices[entity]] / np.sqrt(
        SAMPLES
    )


def _solve_dense(
    patch: Patch, members: Mapping[int, tuple[float, Array, Array]], hermitian: bool
) -> Array:
    dtype = np.result_type(
        *{a.dtype for _, matrix, data in members.values() for a in (matrix, data)}
    )
    system = np.zeros((patch.inner_size,) * 2, dtype, order="F")
    rhs, inner = np.zeros((patch.inner_size, SAMPLES), dtype), set(patch.inner)
    for label, (scale, matrix, data) in members.items():
        own = [
            (patch.slices[e], at) for e, at in patch.outlines[label].slices.items() if e in inner
        ]
        data = scale * data
        for _, at in own:
            data[at] = 0
        for rows, at in own:
            rhs[rows] -= matrix[at] @ data
            for columns, other in own:
                system[rows, columns] += (
                    matrix[at, other] if scale == 1 else scale * matrix[at, other]
                )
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
