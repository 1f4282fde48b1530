"""The optimal space for the range of an operator: its leading left singular vectors, by SLEPc.

Source: A. Buhr, *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, chapter
"Improved Local Training", where this space is the reference for the randomized one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.dense import EPS, Array
from lmor_fenicsx.linalg.lanczos import largest_eigenvectors
from lmor_fenicsx.linalg.norm_estimator import standard_normal
from lmor_fenicsx.linalg.operators import (
    Operator,
    Product,
    Whitening,
    as_operator,
    as_product,
    whitening,
    working_dtype,
)
from lmor_fenicsx.linalg.orthonormalization import extend_basis, project_out_in
from lmor_fenicsx.linalg.range_finder import ROUND_OFF, check_goal

# One eigensolve sees squares, so it is trusted down to this share of its largest singular value.
REACH = 3e-5
# Singular values that differ by less than this share count as copies of one.
TIE = 1e-9
# A round asks for at most so many singular values, or for as many as are known already.
FIRST_ROUND = 24
BLOCK = 64


@dataclass(frozen=True, eq=False)
class OptimalRange:
    """The leading left singular vectors of an operator T.

    Attributes:
        basis: (m, k) columns, orthonormal in the range product.
        singular_values: (k,) σ_1 ≥ ... ≥ σ_k.
        estimate: ‖(1 − P) T‖ = σ_{k+1}, or the level of round-off if that is more.
        evaluations: The number of vectors that T was applied to.
        adjoint_evaluations: The number of vectors that T^H was applied to.
    """

    basis: Array
    singular_values: Array
    estimate: float
    evaluations: int
    adjoint_evaluations: int


def optimal_range(
    T: Any,
    size: int | None = None,
    *,
    tol: float | None = None,
    source_product: Any = None,
    range_product: Any = None,
) -> OptimalRange:
    """Find the space of a given size with the least ‖(1 − P) T‖, or the smallest one for `tol`.

    It is spanned by T v_j for the leading solutions of the eigenproblem

        T^H M_R T v_j = σ_j² M_S v_j,     and leaves     ‖(1 − P) T‖ = σ_{k+1}.

    SLEPc solves it in rounds, each for what the basis so far leaves of T, until a round finds
    nothing that belongs into the basis. So neither multiple singular values nor those below the
    root of the round-off are lost. The result does not vary from run to run.

    Args:
        T: As for `randomized_range_finder`. An operator with an adjoint is only applied to
            vectors. One without is applied to a whole basis of its source, and the images are kept.
        size: The number of columns; together with `tol`, the most columns. An operator of lower
            numerical rank gives fewer.
        tol: In place of `size`: all singular values above it are taken.
        source_product: M_S, a positive definite matrix (n, n), dense, sparse or PETSc, or weights
            (n,). None is the Euclidean product.
        range_product: M_R, of size m and in any form that M_S can take.
            It may be semi-definite or matrix-free.

    Raises:
        LmorError: For a bad goal, shapes that do not fit, or an operator that gives NaN.
    """
    check_goal(tol, size)
    operator = as_operator(T)
    m, n = operator.shape
    source = as_product(source_product, n, "source_product")
    product = as_product(range_product, m, "range_product")
    dtype = working_dtype(operator.dtype, source.dtype, product.dtype)
    if min(m, n) == 0:
        return OptimalRange(np.empty((m, 0), dtype), np.empty(0), 0.0, 0, 0)
    rest = _Remainder(operator, whitening(source), product, dtype)
    size, tol = min(m, n) if size is None else size, tol or 0.0

    sigma = np.empty(0)
    while sigma.size < min(m, n):
        missing = size - sigma.size
        # A singular value above this level would enter the basis.
        level = tol if missing > 0 else max(tol, np.sort(np.append(sigma, np.inf))[-size - 1])
        found = rest.deflate(min(max(missing, 1), max(FIRST_ROUND, sigma.size)), level)
        sigma = np.append(sigma, found)
        if not size or found.max(initial=0) <= max(level * (1 + TIE), rest.noise):
            break

    order = np.argsort(-sigma, kind="stable")
    keep = order[: min(size, int(np.sum(sigma > max(tol, rest.noise))))]
    estimate = float(sigma[order[keep.size :]].max(initial=rest.noise))
    return OptimalRange(
        rest.basis[:, keep], sigma[keep], estimate, rest.evaluations, rest.adjoint_evaluations
    )


class _Remainder:
    """R = (1 − P) T F^-H, with P the projection onto a growing basis, and M_S = F F^H.

    Images are kept divided by `unit`, so that their squares neither overflow nor underflow.
    """

    def __init__(self, T: Operator, white: Whitening, product: Product, dtype: Any) -> None:
        self.white, self.product, self.dtype = white, product, dtype
        self.rng, self.n = np.random.default_rng(0), T.shape[1]
        self.basis = self.weighted = np.empty((T.shape[0], 0), dtype)
        self.unit = self.noise = 0.0
        self.evaluations = self.adjoint_evaluations = 0
        # Without an adjoint, no vector of the source can be left untried.
        self.matrix_free = T.apply_adjoint is not None
        if not self.matrix_free:
            starts = range(0, self.n, BLOCK)
            blocks = (np.eye(self.n, min(BLOCK, self.n - j), -j) for j in starts)
            T, self.evaluations = as_operator(np.hstack([T.apply(X) for X in blocks])), self.n
        self.forward, self.backward = T.apply, T.apply_adjoint or T.apply

    def apply(self, X: Array) -> Array:
        """R X."""
        self.evaluations += self.matrix_free * X.shape[1]
        Y = self.forward(self.white.vectors(X))
        self.unit = self.unit or float(np.abs(Y).max()) or 1.0
        return project_out_in(self.basis, Y / self.unit, self.product)[0]

    def apply_adjoint(self, Y: Array) -> Array:
        """R^H M_R Y."""
        self.adjoint_evaluations += self.matrix_free * Y.shape[1]
        Z = self.product.apply(Y)
        # Y is orthogonal to the basis only to eps cond(M_R), which σ_1 would magnify.
        for _ in range(2):
            Z = Z - self.weighted @ (self.basis.conj().T @ Z)
        return self.white.functionals(self.backward(Z)) / self.unit

    def deflate(self, count: int, level: float) -> Array:
        """Move about `count` of R's leading singular vectors into the basis; give their values.

        The largest is always taken, unless it is round-off. The others must lie above `level`.
        """
        image = self.apply(standard_normal(self.rng, self.n, 1, self.dtype))
        start, length = self.apply_adjoint(image)[:, 0], self.product.norms(image)[0]
        # One step of the power method: a lower bound of ‖R‖ that is good to a small factor.
        norm = float(np.linalg.norm(start) / length) if length else 0.0
        if not self.noise:
            # As in the range finder: rounding an image's entries may weigh much in the product.
            scale = self.product.scale
            entries = 0.0 if scale is None else float(np.linalg.norm(scale * image))
            self.noise = self.unit * (ROUND_OFF * norm + EPS * entries)
        if self.unit * norm <= self.noise / 2:
            return np.empty(0)
        floor = max(REACH, max(level, self.noise) / (self.unit * norm))
        sources = largest_eigenvectors(
            lambda X: self.apply_adjoint(self.apply(X)) / norm**2,
            (start / np.linalg.norm(start)).astype(self.dtype),
            count,
            min(floor, 1 / math.sqrt(EPS)) ** 2,
            "Use `randomized_range_finder`, and check that T's adjoint is its conjugate transpose.",
        )
        images = self.apply(sources)
        new = extend_basis(self.basis, images, self.product)[0][:, self.basis.shape[1] :]
        U, sigma, _ = np.linalg.svd(self.product.inner(new, images), full_matrices=False)
        self.basis = np.hstack([self.basis, new @ U])
        self.weighted = self.product.apply(self.basis)
        return self.unit * sigma
