"""Gram–Schmidt on a sample of the vectors' entries, which costs no pass over the vectors.

The result is only roughly orthogonal, but it has lost what the vectors had in common. That is what
an exact orthogonalization by Gram matrices needs, since those lose half the digits.
"""

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, svd

_SEEN = 1e-9
"""A direction with less than this in the sample is too faint to be taken out of later vectors."""


class SampledRows:
    """Knows the sample `S` of k vectors `V`, as an orthonormal `S C`."""

    def __init__(self) -> None:
        self._basis: Array | None = None
        self._coefficients = np.zeros((0, 0), complex)

    def independent(self, sample: Array) -> Array:
        """(k + b, b) combinations of `[V W]` that are orthonormal in a sample (m, b) of `W`."""
        return self._split(sample)[0]

    def append(self, sample: Array) -> None:
        """Add vectors to `V`."""
        combinations, basis, seen = self._split(sample)
        known = np.pad(self._coefficients, [(0, sample.shape[1]), (0, 0)])
        self._coefficients = np.hstack([known, combinations[:, seen]])
        self._basis = np.hstack(
            [sample[:, :0] if self._basis is None else self._basis, basis[:, seen]]
        )

    def _split(self, sample: Array) -> tuple[Array, Array, Array]:
        basis, count = sample[:, :0] if self._basis is None else self._basis, sample.shape[1]
        lengths = np.linalg.norm(sample, axis=0)
        scales = 1 / np.where(lengths > 0, lengths, 1)
        rest, h = sample * scales, np.zeros((basis.shape[1], count), complex)
        for _ in range(2):
            h += (step := adjoint(adjoint(rest) @ basis))
            rest = rest - basis @ step
        # The rows of zeros give as many singular vectors as there are columns.
        left, values, right = svd(np.pad(rest, [(0, max(count - len(rest), 0)), (0, 0)]))
        own = adjoint(right) / np.maximum(values, _SEEN)
        combinations = np.vstack([-self._coefficients @ h @ own, scales[:, None] * own])
        return combinations, left[: len(rest)], values > _SEEN
