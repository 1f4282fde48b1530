"""Solves with a definite sum by the factors of an earlier one, where few elements differ.

In a full 3D grid of subdomains, most of a factorization's work lies in the fronts that every edit
reaches. So the unknowns `Λ` that only changed elements have are eliminated by a small factor of
their own, and conjugate gradients solve for the others, `E`. The Schur complement on `E` is
preconditioned by the earlier matrix' own. The two differ in a few directions only, since the
subdomains around an edit shield it, and so a step gains about two digits.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from lmor_fenicsx.linalg.dense import EPS, Array, column_products
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.reduced.dissection import Layout
from lmor_fenicsx.reduced.element_sum import ElementSum, UpdatedFactors, changed_elements

MOST_STEPS = 20

LEAST_EIGENVALUE = 0.25
"""With a smaller one in the preconditioned matrix, the preconditioner is no rough solve."""


class LocalUpdate:
    """Solves with a changed matrix by the factors of the earlier one. Vectors are (size, columns).

    Args:
        matrix: The new one.
        earlier: One on a tree of the same shape.
        solve: With the earlier one.
        scale: (size,) that of the new matrix' round-off.

    Attributes:
        matrix: As given.
        inner: The layout of `Λ`.
    """

    def __init__(self, matrix: ElementSum, earlier: ElementSum, solve: Solve, scale: Array) -> None:
        self.matrix, self._earlier, self._earlier_solve = matrix, earlier, solve
        self._root = np.sqrt(scale + 1e-300)[:, None]
        new, old = matrix.elements.layout, earlier.elements.layout
        labels = np.array(list(new.tree.groups))
        self._changed = set(labels[changed_elements(matrix, earlier)].tolist())
        # A group that an unchanged element has is the same in both layouts.
        inside = [self._changed.issuperset(group) for group in new.tree.names]
        self._inside = np.repeat(inside, list(new.sizes.values()))
        self._outside = np.flatnonzero(~self._inside)
        was_inside = [self._changed.issuperset(group) for group in old.tree.names]
        self._was_outside = np.flatnonzero(~np.repeat(was_inside, list(old.sizes.values())))
        sizes = zip(new.sizes.items(), inside, strict=True)
        self.inner = Layout(new.tree, {group: size * has for (group, size), has in sizes})
        self._least: float | None = None

    def solve(self, rhs: Array) -> Array | None:
        """The solution if it comes out backward stable, and else None.

        The first call also solves for a random load, which shows how good the preconditioner is.
        """
        loads = rhs
        if self._least is None:
            probe = self._root * np.random.default_rng(0).standard_normal(self._root.shape)
            loads = np.hstack([rhs, probe])
        try:
            with np.errstate(all="ignore"):
                solution, alphas, betas = self._iterate(loads)
                if not self._is_within(2 * EPS, loads - self.matrix @ solution, solution).all():
                    return None
        except np.linalg.LinAlgError:
            return None
        if self._least is None:
            self._least = _least_ritz_value(alphas[:, -1], betas[:, -1])
        return solution[:, : rhs.shape[1]]

    def rough_solve(self, rhs: Array) -> Array | None:
        """The product with an operator that is a little above the inverse; None if it fails."""
        if self._least is None or self._least < LEAST_EIGENVALUE:
            return self.solve(rhs)
        solution, residual = self._start(rhs)
        return solution + self._preconditioned(residual)[0] / self._least

    def _iterate(self, loads: Array) -> tuple[Array, Array, Array]:
        """Conjugate gradients. Also returns their (steps, columns) coefficients."""
        x, r = self._start(loads)
        p, q, before = np.zeros_like(x), np.zeros_like(x), np.full(x.shape[1], np.inf)
        history = np.zeros((2, MOST_STEPS, x.shape[1]))
        for alpha, beta in zip(*history, strict=True):
            if not (going := ~self._is_within(EPS / 4, r, x)).any():
                break
            z, earlier = self._preconditioned(r)
            square, image = column_products(r, z), self._image(r, z, earlier)
            beta[going] = (square / before)[going]
            p, q, before = z + beta * p, image + beta * q, square
            alpha[going] = (square / column_products(p, q))[going]
            x, r = x + alpha * p, r - alpha * q
        return x, history[0], history[1]

    def _start(self, loads: Array) -> tuple[Array, Array]:
        """The solution on `Λ` alone, and its residual, which is zero there."""
        x = np.zeros(loads.shape, np.result_type(loads, self.matrix.weights))
        x[self._inside] = self._inner_solve(loads[self._inside])
        r = loads - self._parts[0] @ x
        r[self._inside] = 0
        return x, r

    def _preconditioned(self, r: Array) -> tuple[Array, Array]:
        """The earlier solution on `E`, extended to `Λ` with the least energy; and all of it."""
        (new, old), outside, was_outside = self._parts, self._outside, self._was_outside
        loads = np.zeros((old.shape[0], r.shape[1]), r.dtype)
        loads[was_outside] = r[outside]
        earlier = self._earlier_solve(loads)
        z = np.zeros_like(r)
        z[outside] = earlier[was_outside]
        z[self._inside] = -self._inner_solve((new @ z)[self._inside])
        return z, earlier

    def _image(self, r: Array, z: Array, earlier: Array) -> Array:
        """The matrix times `z`. The unchanged elements' part is known from the earlier solve."""
        (new, old), image = self._parts, np.zeros_like(r)
        image[self._outside] = (r + new @ z)[self._outside] - (old @ earlier)[self._was_outside]
        return image

    def _is_within(self, share: float, residual: Array, solution: Array) -> Array:
        """(columns,) whether so small a change of the matrix, in its scale, explains a residual."""
        left, size = (
            np.linalg.norm(v, axis=0) for v in (residual / self._root, solution * self._root)
        )
        return (left <= share * size) & np.isfinite(size)

    @cached_property
    def _parts(self) -> tuple[ElementSum, ElementSum]:
        """The sums of the changed elements, as they are and as they were."""
        return self.matrix.part(self._changed), self._earlier.part(self._changed)

    @cached_property
    def _inner_solve(self) -> Solve:
        inner = self.matrix.restricted(self._changed, self.inner, self._inside)
        return UpdatedFactors().factorize(inner, True)


def _least_ritz_value(alphas: Array, betas: Array) -> float:
    """From the coefficients of conjugate gradients, which are those of Lanczos' method too."""
    alphas, betas = alphas[alphas != 0], betas[alphas != 0]
    if len(alphas) == 0 or alphas.min() < 0 or betas.min() < 0:
        return float(len(alphas) == 0)
    diagonal = 1 / alphas + betas / np.roll(alphas, 1)
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, betas[1:] ** 0.5 / alphas[:-1])[0])
