"""The greedy search for the interior functions that a subdomain needs at its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.dense import (
    Array,
    adjoint,
    backward,
    cholesky,
    column_products,
    forward,
    hermitian_product,
    real_span,
)
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.parameters import Weights

LEAST_ACCURACY = 0.3
"""The relative error to which even an unimportant interface function is extended."""


def energy_factor(matrix: Any, functions: Array) -> Array:
    """The Cholesky factor of the functions' Gram matrix in a shifted energy."""
    return cholesky(hermitian_product(functions, matrix @ functions))


def remainders(vectors: Array, basis: Array, product: Any) -> Array:
    """What is left of vectors after their best approximation from a basis, in a product."""
    if basis.shape[1]:
        weighted = product @ basis
        factor = cholesky(hermitian_product(weighted, basis))
        vectors = vectors - basis @ backward(factor, forward(factor, adjoint(weighted) @ vectors))
    return vectors


@dataclass
class Snapshots:
    """What the first `known` cell functions miss of one parameter's solutions, in its norm."""

    product: Any
    missed: Array
    known: int = 0

    def __post_init__(self) -> None:
        self.gram = adjoint(self.missed) @ (self.product @ self.missed)
        self.error = float(np.sqrt(np.abs(self.gram.diagonal()).max(initial=0.0)))


def create_snapshots(
    norm: Any, boundary: Array, scales: Array, extension: Array, base: Array, particular: Array
) -> Snapshots:
    """The cell functions that local solutions of unit energy need at one parameter.

    The interface functions are made orthonormal in the order of their importance. That brings out
    combinations of low energy, such as a constant on a good conductor, which need most accuracy.
    """
    interior = len(base)
    order = np.argsort(-scales, kind="stable")
    factor = energy_factor(norm, np.vstack([extension, boundary])[:, order])
    whitening = backward(factor, np.diag(scales[order]))[np.argsort(order)]
    differences = (extension - base) @ whitening
    product = norm[:interior, :interior]
    particular = particular / np.sqrt(column_products(particular, product @ particular))
    snapshots = np.hstack([differences, particular])
    snapshots = snapshots if np.iscomplexobj(product) else real_span(snapshots)
    return Snapshots(product, snapshots)


def greedy(sets: list[Snapshots], product: Any, start: Array, tol: float) -> Array:
    """Add the worst approximated snapshots, until none has an error above `tol`."""
    basis = extend_basis(None, start, product)[0]
    while (largest := max(snapshots.error for snapshots in sets)) > tol:
        # Round-off must not break a tie.
        k, worst = next((k, s) for k, s in enumerate(sets) if s.error >= 0.999 * largest)
        known = basis.shape[1]
        if worst.known < known:  # errors only fall, so just the largest need be current
            sets[k] = Snapshots(
                worst.product, remainders(worst.missed, basis, worst.product), known
            )
            continue
        # All leading modes of the worst parameter at once, to spare rounds.
        values, modes = np.linalg.eigh(worst.gram)
        chosen = worst.missed @ modes[:, values >= max(tol, 0.03 * largest) ** 2][:, ::-1]
        basis = extend_basis(basis, chosen, product)[0]
        if basis.shape[1] == known:
            break
    return basis


def find_anchor(diagonals: Array, training: Sequence[tuple[Weights, Weights]]) -> int:
    """The parameter at which interface functions are extended: the middle one, as a rule.

    For waves it is the lowest frequency. There the norm magnifies any curl of a near-gradient.
    `diagonals` (terms, n) tells how large each term is.
    """
    sizes = diagonals.sum(axis=1) + 1e-300
    negative = [
        (np.real(w) < 0) * np.abs(w) @ sizes / (np.abs(w) @ sizes or 1.0) for w, _ in training
    ]
    return int(np.argmin(negative)) if any(negative) else len(training) // 2
