"""Gram–Schmidt on a sample of the vectors' entries, which costs no pass over the vectors.

The result is only roughly orthogonal, but it has lost what the vectors had in common. That is what
an exact orthogonalization by Gram matrices needs, since those lose half the digits.
"""

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, svd

_SEEN = 1e-9
"""A direction with less than this in the sample is too faint to be taken out of later vectors."""


class SampledRows:
    """Knows a sample `S` of the rows of k vectors `V`, by an orthonormal basis `B = S C`.

    Args:
        weights: (norms, rows) of the squared entries in each of some norms.
    """

    def __init__(self, weights: Array) -> None:
        self._weights, self._basis = weights, np.zeros((weights.shape[1], 0), complex)
        self._coefficients, self._factor = np.zeros((2, 0, 0), complex)
        self._grams = np.zeros((len(weights), 0, 0), complex)

    def squares(self, combinations: Array) -> Array:
        """(norms, m) the squared norms of the samples of some combinations (k, m) of `V`."""
        values = self._factor @ combinations
        return np.asarray(np.abs((values.conj() * (self._grams @ values)).sum(axis=1)))

    def independent(self, sample: Array) -> Array:
        """(k + b, b) combinations of `[V W]` that are orthonormal in a sample (rows, b) of `W`."""
        return self._split(sample)[0]

    def append(self, sample: Array) -> None:
        """Add vectors to `V`."""
        combinations, basis, seen = self._split(sample)
        known = np.pad(self._coefficients, [(0, sample.shape[1]), (0, 0)])
        self._coefficients = np.hstack([known, combinations[:, seen]])
        self._basis = np.hstack([self._basis, basis[:, seen]])
        old = len(self._factor)
        self._grams = np.pad(self._grams, [(0, 0), *[(0, seen.sum())] * 2])
        for gram, weights in zip(self._grams, self._weights, strict=True):
            gram[:, old:] = self._in_basis(weights[:, None] * basis[:, seen])
            gram[old:] = adjoint(gram[:, old:])
        known = np.pad(self._factor, [(0, seen.sum()), (0, 0)])
        self._factor = np.hstack([known, self._in_basis(sample)])

    def _in_basis(self, sample: Array) -> Array:
        return np.asarray(adjoint(adjoint(sample) @ self._basis))

    def _split(self, sample: Array) -> tuple[Array, Array, Array]:
        lengths, count = np.linalg.norm(sample, axis=0), sample.shape[1]
        scales = 1 / np.where(lengths > 0, lengths, 1)
        rest, h = sample * scales, np.zeros((len(self._factor), count), complex)
        for _ in range(2):
            h += (step := self._in_basis(rest))
            rest = rest - self._basis @ step
        # The rows of zeros give as many singular vectors as there are columns.
        left, values, right = svd(np.pad(rest, [(0, max(count - len(rest), 0)), (0, 0)]))
        own = adjoint(right) / np.maximum(values, _SEEN)
        combinations = np.vstack([-self._coefficients @ h @ own, scales[:, None] * own])
        return combinations, left[: len(rest)], values > _SEEN
