"""The greedy search for the interior functions that a subdomain needs at its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.dense import (
    EPS,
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
from lmor_fenicsx.linalg.tall import energies, sparse_times
from lmor_fenicsx.parameters import Weights

LEAST_ACCURACY = 0.3
"""The relative error to which even an unimportant interface function is extended."""


def energy_factor(matrix: Any, functions: Array) -> Array:
    """The Cholesky factor of the functions' Gram matrix in a shifted energy."""
    return cholesky(hermitian_product(functions, matrix @ functions))


class Snapshots:
    """One parameter's solutions (interior, k), and what a growing basis misses of them in its norm.

    That is found from small matrices, which lose half the digits. `renew` wins these back.

    Attributes:
        known: How many functions of the basis have been taken out.
        error: The norm of the largest remainder.
        is_exact: Whether the remainders have been formed since the basis last grew.
    """

    _whole: Array  # (k, k) the Gram matrix of the vectors
    _cross: Array  # (p, k) the basis' products with them
    _energies: Array  # (p, p) its own Gram matrix

    def __init__(self, product: Any, vectors: Array) -> None:
        self._product = product
        self._begin(vectors, 0)

    def take_out(self, basis: Array) -> None:
        """Approximate from a basis that has grown."""
        old = len(self._cross)
        weighted = adjoint(sparse_times(self._product, basis[:, old:]))
        rows = weighted @ basis
        self._energies = np.block([[self._energies, adjoint(rows[:, :old])], [rows]])
        self._cross = np.vstack([self._cross, weighted @ self._vectors])
        factor = cholesky(self._energies)
        half = forward(factor, self._cross)
        self._gram, self._best = self._whole - adjoint(half) @ half, backward(factor, half)
        squares = np.abs(self._gram.diagonal()) + 16 * EPS * np.abs(self._whole.diagonal())
        self.known, self.error, self.is_exact = basis.shape[1], float(squares.max()) ** 0.5, False

    def leading_modes(self, basis: Array, least: float) -> Array | None:
        """The remainders' modes down to this norm; None if round-off has made them up."""
        values, modes = np.linalg.eigh(self._gram)
        values, modes = values[values >= least**2][::-1], modes[:, values >= least**2][:, ::-1]
        chosen = self._vectors @ modes
        if self.is_exact:
            return chosen
        chosen = chosen - basis @ (self._best @ modes)
        found = energies(self._product, chosen).diagonal().real
        return chosen if len(values) and np.allclose(found, values, 0.1, 0) else None

    def renew(self, basis: Array) -> None:
        """Put the remainders in the place of the solutions."""
        self._begin(self._vectors - basis @ self._best, self.known)

    def _begin(self, vectors: Array, known: int) -> None:
        self._vectors, self.known, self.is_exact = vectors, known, True
        self._gram = self._whole = energies(self._product, vectors)
        self._energies, self._cross = np.zeros((0, 0)), np.zeros((0, vectors.shape[1]))
        self.error = float(np.abs(self._gram.diagonal()).max(initial=0.0)) ** 0.5


def create_snapshots(
    product: Any, gram: Array, scales: Array, differences: Array, particular: Array
) -> Snapshots:
    """The cell functions that local solutions of unit energy need at one parameter.

    The interface functions are made orthonormal in the order of their importance. That brings out
    combinations of low energy, such as a constant on a good conductor, which need most accuracy.

    Args:
        product: The parameter's shifted energy, on the interior.
        gram: (k, k) that of the interface functions' extensions at this parameter.
        scales: (k,) their importance.
        differences: (interior, k) these extensions less those that the space has.
        particular: (interior, l) the solutions for the loads.
    """
    order = np.argsort(-scales, kind="stable")
    factor = cholesky(gram[np.ix_(order, order)])
    snapshots = differences @ backward(factor, np.diag(scales[order]))[np.argsort(order)]
    if particular.size:
        particular = particular / np.sqrt(column_products(particular, product @ particular))
        snapshots = np.hstack([snapshots, particular])
    return Snapshots(product, snapshots if np.iscomplexobj(product) else real_span(snapshots))


def greedy(sets: list[Snapshots], product: Any, basis: Array, tol: float) -> Array:
    """Add the worst approximated snapshots to an orthonormal basis, until all are within `tol`."""
    while (largest := max(snapshots.error for snapshots in sets)) > tol:
        # Round-off must not break a tie.
        worst, known = next(s for s in sets if s.error >= 0.999 * largest), basis.shape[1]
        if worst.known < known:  # errors only fall, so just the largest need be current
            worst.take_out(basis)
        # All leading modes of the worst parameter at once, to spare rounds.
        elif (chosen := worst.leading_modes(basis, max(tol, 0.03 * largest))) is None:
            worst.renew(basis)
        elif (basis := extend_basis(basis, chosen, product)[0]).shape[1] == known:
            break
    return basis


def choose_base_parameter(diagonals: Array, training: Sequence[tuple[Weights, Weights]]) -> int:
    """The parameter at which interface functions are extended: the middle one, as a rule.

    For waves it is the lowest frequency. There the norm magnifies any curl of a near-gradient.
    `diagonals` (terms, n) tells how large each term is.
    """
    sizes = diagonals.sum(axis=1) + 1e-300
    negative = [
        (np.real(w) < 0) * np.abs(w) @ sizes / (np.abs(w) @ sizes or 1.0) for w, _ in training
    ]
    return int(np.argmin(negative)) if any(negative) else len(training) // 2
