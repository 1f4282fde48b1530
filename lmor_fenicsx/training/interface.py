"""Interface spaces from the range of a transfer operator (Buhr 2019, "Improved Local Training").

The transfer operator `T` takes a solution of the homogeneous equation on a patch, measured by its
energy there, to its wirebasket part on one interface, measured by the energy of its extension.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.decomposition.wirebasket import extended_bases
from lmor_fenicsx.linalg.dense import (
    Array,
    adjoint,
    backward,
    cholesky,
    column_products,
    orthonormal,
    project_out,
    real_span,
    triangular_factor,
)
from lmor_fenicsx.linalg.optimal_range import optimal_range
from lmor_fenicsx.linalg.range_finder import ROUND_OFF, randomized_range_finder
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.training.snapshots import snapshot_greedy

SNAPSHOTS = 60
"""The random boundary values for each parameter in the snapshot training, as in the thesis."""

FEW_UNKNOWNS = 150
"""Up to this size of its range, all of an operator's matrix costs less than the range finder."""


@record
class Vectors:
    """Functions on an entity or in a subdomain's interior.

    Attributes:
        columns: (unknowns, k).
        importance: (k,) the share of a local solution's energy norm that each may carry.
        tol: The tolerance to which they were trained.
        content_hash: A hash of the values. Keys of results built on them hold it.
    """

    columns: Array
    importance: Array
    tol: float
    content_hash: str


def create_vectors(columns: Array, importance: Array, tol: float = 0.0) -> Vectors:
    """Wrap columns with the hash of their values."""
    return Vectors(columns, importance, tol, digest(columns, importance))


def no_vectors(size: int) -> Vectors:
    """An empty set."""
    return create_vectors(np.zeros((size, 0)), np.zeros(0))


def train_interface(
    entity: Entity,
    step: Any,
    problems: Iterable[tuple[LocalProblem, LocalProblem]],
    tol: float,
    rng: np.random.Generator,
    method: str,
) -> Vectors:
    """Find a space with `‖(1 − P) T‖ ≤ tol` for each of the patch problems.

    Args:
        entity: The interface.
        step: The wirebasket's `X` on the patch's inner unknowns.
        problems: For each training parameter, the problem and the one whose energy is the norm.
        tol: Relative to the energy norm of a local solution.
        rng: The source of the random vectors.
        method: As for `find_range`.
    """
    found: list[Array] = []
    importance = []
    for problem, norm in problems:
        factor, target = interface_target(norm, step, entity)
        if found:
            target = project_out(orthonormal(adjoint(factor) @ np.hstack(found)), target)
        basis, sigma = find_range(problem, norm, target, tol, rng, method)
        if np.iscomplexobj(basis) and not np.iscomplexobj(target):
            basis, sigma, _ = np.linalg.svd(real_span(basis * sigma), full_matrices=False)
            basis, sigma = basis[:, sigma > tol / 2], sigma[sigma > tol / 2]
        found.append(backward(factor, basis))
        importance.append(sigma)
    return create_vectors(np.hstack(found), np.concatenate(importance), tol)


def find_range(
    problem: LocalProblem,
    norm: LocalProblem,
    target: Array,
    tol: float,
    rng: np.random.Generator,
    method: str,
) -> tuple[Array, Array]:
    """An orthonormal basis for what `target` makes of a patch's solutions, and its importance.

    The methods are those of `Options.training`. "snapshots" does not control `‖(1 − P) T‖`.
    """
    if method == "snapshots":
        return _sample_snapshots(problem, norm, target, tol, rng)
    if method != "optimal" and isinstance(norm, SparseProblem):
        return _sample_adjoint(problem, norm, target, tol, rng)
    T = TransferOperator(problem, norm, target, target @ problem.responses(norm))
    if method == "auto" and len(target) <= FEW_UNKNOWNS:
        factor = triangular_factor(T.apply_adjoint(np.eye(len(target))))
        basis, sigma, _ = np.linalg.svd(adjoint(factor), full_matrices=False)
        keep = sigma > max(tol, ROUND_OFF * sigma.max(initial=0.0))
        return basis[:, keep], sigma[keep]
    if method == "optimal":
        best = optimal_range(T, tol=tol)
        return best.basis, best.singular_values
    result = randomized_range_finder(T, tol=tol, rng=rng)
    return result.basis, result.singular_values


def interface_target(norm: LocalProblem, step: Any, entity: Entity) -> tuple[Array, Array]:
    """The entity's `range_factor` L, and the matrix that takes inner values to `Lᴴ` their part."""
    own = norm.patch.slices[entity]
    factor = range_factor(norm, step, entity)
    restriction = -step[own].toarray()
    restriction[:, own] += np.eye(len(factor))
    return factor, adjoint(factor) @ restriction


def range_factor(norm: LocalProblem, step: Any, entity: Entity) -> Array:
    """The Cholesky factor of the energy product of an entity's extended functions."""
    identity = np.eye(norm.patch.sizes[entity])
    extension = extended_bases(step, norm.patch.slices, {entity: identity})
    return cholesky(adjoint(extension) @ norm.energy(extension))


@dataclass
class TransferOperator:
    """`T` between Euclidean spaces, with a further column for each response to the data.

    Attributes:
        problem: The patch.
        norm: The patch in the energy that measures its solutions.
        target: Takes the inner values to the weighted part on the interface.
        responses: (interface, k), already weighted.
    """

    problem: LocalProblem
    norm: LocalProblem
    target: Array
    responses: Array

    def __post_init__(self) -> None:
        """Derive what the range finder asks of an operator."""
        self.shape = len(self.target), self.norm.source_size + self.responses.shape[1]
        self.dtype = np.result_type(
            self.problem.dtype, self.norm.dtype, self.target, self.responses
        )

    def apply(self, vectors: Array) -> Array:
        """`T vectors`."""
        data, weights = np.split(vectors, [self.norm.source_size])
        inner = self.problem.transfer(self.norm.outer_values(data))
        return self.target @ inner + self.responses @ weights

    def apply_adjoint(self, vectors: Array) -> Array:
        """`Tᴴ vectors`."""
        data = self.problem.transfer_adjoint(adjoint(self.target) @ vectors)
        return np.vstack([self.norm.outer_coordinates(data), adjoint(self.responses) @ vectors])


def _sample_snapshots(
    problem: LocalProblem, norm: LocalProblem, target: Array, tol: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The thesis' first training: outer values that are uniform in [−1, 1], and a greedy search.

    Their unit gives a typical outer unknown the energy 1, so that the form's scale does not matter.
    """
    diagonal = np.abs(norm.matrix.diagonal()[norm.outer])
    data = rng.uniform(-1, 1, (len(diagonal), SNAPSHOTS))
    if len(diagonal):
        data /= np.sqrt(np.median(diagonal))
    solutions = np.hstack([problem.transfer(data), problem.responses(norm)])
    return snapshot_greedy(target @ solutions, tol)


@dataclass
class _AdjointTransfer:
    """Takes a functional on the interface to the patch function that represents it after `T`."""

    problem: LocalProblem
    norm: LocalProblem
    target: Array

    def __post_init__(self) -> None:
        self.shape = self.norm.matrix.shape[0], len(self.target)
        self.dtype = np.result_type(self.problem.dtype, self.norm.dtype, self.target)

    def apply(self, vectors: Array) -> Array:
        data = self.problem.transfer_adjoint(adjoint(self.target) @ vectors)
        zeros = np.zeros((self.norm.free.stop, data.shape[1]))
        return self.norm.solve_neumann(np.vstack([zeros, data]))


def _sample_adjoint(
    problem: LocalProblem, norm: SparseProblem, target: Array, tol: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Without a dense factor of `N` there are no normal samples in its product: sample `T*`.

    Solves with a floating patch's `N` lose the small singular values beside the very large ones,
    so the range is peeled off in rounds of a few orders of magnitude.
    """
    responses = problem.responses(norm)
    bases, values = [], []
    while True:
        operator = _AdjointTransfer(problem, norm, target)
        probe = operator.apply(rng.standard_normal((len(target), 2)))
        largest = np.sqrt(np.abs(column_products(probe, norm.neumann @ probe)).max())
        level = max(tol, 1e-3 * largest) if largest > 10 else max(tol, 1e-6 * largest)
        sources = randomized_range_finder(
            operator, tol=0.3 * level, range_product=norm.neumann, rng=rng
        ).basis
        images = target @ np.hstack([problem.transfer(sources[norm.outer]), responses])
        basis, sigma, _ = np.linalg.svd(images, full_matrices=False)
        keep = sigma > 0.95 * level  # the two errors add in squares
        bases.append(basis[:, keep])
        values.append(sigma[keep])
        if level == tol or not keep.any() or sum(map(len, values)) >= len(target):
            return np.hstack(bases), np.concatenate(values)
        target = project_out(bases[-1], target)
