"""A wave problem on the span of a few global vectors: small dense matrices, the same on all ranks.

The vectors `V` are kept as they came, and `Q = V T` is orthonormal in the norm `N`. All matrices
here are in the basis `Q`. The *loads* `F` are fixed vectors, of which each right-hand side is a
combination. The *tests* `Z` turn a residual `r` into its sketch `Zᴴ r`, whose length estimates the
split norm of `r`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dznrm2 as nrm2

from lmor_fenicsx.linalg.dense import EPS, Array, adjoint

_INVERSE_ITERATIONS = 2


@dataclass(frozen=True)
class Projected:
    """What the span needs to know of b new vectors `W`, with k vectors in `V`.

    Attributes:
        parts: (parts, k + b, b) `[V W]ᴴ A_p W` for each real symmetric part of the operator.
        functionals: (loads + outputs, b) `Fᴴ W`, and then the outputs' values.
        sketches: (tests, parts, b) `Zᴴ A_p W`.
    """

    parts: Array
    functionals: Array
    sketches: Array


@dataclass(frozen=True)
class Fit:
    """The Galerkin solutions for one operator and m right-hand sides.

    Attributes:
        coefficients: (k, m) in the basis `Q`.
        residuals: (tests, m) the sketches of their residuals.
        stability: The reduced inf-sup constant in `N`.
        weakest: (k,) a mode of the norm 1 that attains it.
    """

    coefficients: Array
    residuals: Array
    stability: float
    weakest: Array


class Span:
    """The projected problem. It starts with no vectors.

    Args:
        norm: (parts,) the factors that give `N`.
        load_sketches: (tests, loads) `Zᴴ F`.
        outputs: How many there are.

    Attributes:
        transform: (k, k) `T`.
        parts: (parts, k, k) `Qᴴ A_p Q`.
        functionals: (loads + outputs, k) as in `Projected`.
        sketches: (tests, parts, k) likewise.
        sizes: The values that k has had.
    """

    def __init__(self, norm: Array, load_sketches: Array, outputs: int) -> None:
        self.norm, self.load_sketches = norm, load_sketches
        tests, self.loads = load_sketches.shape
        self.transform = np.zeros((0, 0), complex)
        self.parts = np.zeros((len(norm), 0, 0), complex)
        self.functionals = np.zeros((self.loads + outputs, 0), complex)
        self.sketches = np.zeros((tests, len(norm), 0), complex)
        self.sizes = [0]
        self._lengths = np.zeros(0)

    @property
    def size(self) -> int:
        """k."""
        return len(self.transform)

    def lengths(self, new: Projected) -> Array:
        """(b,) the norms of new vectors."""
        return np.sqrt(np.abs(self.norm @ new.parts[:, self.size :].diagonal(0, 1, 2)))

    def split(self, new: Projected) -> tuple[Array, Array, Array]:
        """Take the span out of new vectors: `(W − Q h) R` has orthogonal columns.

        Returns:
            `h`, `R`, and the squared lengths of those columns. `R` scales the vectors to length 1
            and then turns them, so that the squares show how much cancels.
        """
        gram, lengths = np.tensordot(self.norm, new.parts, 1), self.lengths(new)
        h = adjoint(self.transform) @ gram[: self.size]
        scales = np.divide(1, lengths, np.zeros_like(lengths), where=lengths > 0)
        left = scales[:, None] * (gram[self.size :] - adjoint(h) @ h) * scales
        squares, rotation = np.linalg.eigh(left)
        return h, scales[:, None] * rotation, squares

    def growth(self, new: Projected, h: Array, R: Array) -> float:
        """By how much the terms of `(W − Q h) R`, as a sum over `V` and `W`, exceed 1."""
        lengths = np.append(self._lengths, self.lengths(new))
        terms = lengths[:, None] * np.vstack([self.transform @ h @ R, R])
        return float(np.linalg.norm(terms, axis=0).max())

    def append(self, new: Projected, h: Array, R: Array) -> None:
        """Add the vectors `W` to `V`, and so `(W − Q h) R` to `Q`. That must be orthonormal."""
        k, b = h.shape
        mixed = adjoint(self.transform) @ new.parts[:, :k]
        upper = mixed - self.parts @ h
        corner = new.parts[:, k:] - _adjoints(mixed) @ h - adjoint(h) @ upper
        upper, corner = upper @ R, adjoint(R) @ corner @ R
        self.parts = np.block([[self.parts, upper], [_adjoints(upper), corner]])
        self.functionals = np.hstack(
            [self.functionals, (new.functionals - self.functionals @ h) @ R]
        )
        fresh = (new.sketches.reshape(-1, b) - self._flat_sketches() @ h) @ R
        self.sketches = np.concatenate([self.sketches, fresh.reshape(new.sketches.shape)], axis=2)
        self._lengths = np.append(self._lengths, self.lengths(new))
        self.transform = np.block(
            [[self.transform, -self.transform @ h @ R], [np.zeros((b, k)), R]]
        )
        self.sizes.append(k + b)

    def fit(
        self, operators: Sequence[Array], loads: Sequence[Array], size: int | None = None
    ) -> list[Fit]:
        """Solve on the span, or on that of its first `size` vectors.

        Args:
            operators: Each (parts,) the factors of the parts.
            loads: For each operator (loads, m) the factors of the loads.
            size: Coefficients beyond it are zero.
        """
        if not operators:
            return []
        k = self.size if size is None else size
        parts, rhs = np.ascontiguousarray(self.parts[:, :k, :k]), self.functionals[: self.loads, :k]
        solved = [
            _solve(np.tensordot(factors, parts, 1), adjoint(rhs) @ own)
            for factors, own in zip(operators, loads, strict=True)
        ]
        coefficients = [np.pad(c, [(0, self.size - k), (0, 0)]) for c, _, _ in solved]
        weighted = np.hstack(list(map(np.kron, (f[:, None] for f in operators), coefficients)))
        residuals = self.load_sketches @ np.hstack(loads)
        residuals -= self.sketches.reshape(len(residuals), len(weighted)) @ weighted
        each = np.hsplit(residuals, np.cumsum([own.shape[1] for own in loads])[:-1])
        return [
            Fit(c, r, stability, weakest)
            for c, r, (_, stability, weakest) in zip(coefficients, each, solved, strict=True)
        ]

    def _flat_sketches(self) -> Array:
        return self.sketches.reshape(len(self.sketches) * len(self.norm), self.size)


def _adjoints(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _solve(matrix: Array, rhs: Array) -> tuple[Array, float, Array]:
    """The solutions; and the least singular value, from above, with its vector."""
    if not len(matrix):
        return rhs, 1.0, np.zeros(0)
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factor, pivots, _ = getrf(matrix)
    singular = np.flatnonzero(factor.diagonal() == 0)
    factor[singular, singular] = EPS * np.abs(matrix).max() or 1.0
    start = np.cos(np.arange(len(matrix)) ** 2.0)
    solutions = getrs(factor, pivots, np.column_stack([rhs, start]))[0]
    vector = solutions[:, -1]
    for step in range(1, 2 * _INVERSE_ITERATIONS + 1):
        vector = getrs(factor, pivots, vector / nrm2(vector), trans=2 * (step % 2))[0]
    return solutions[:, :-1], float(1 / nrm2(vector)), vector / nrm2(vector)
