"""A subdomain's Neumann problem, which measures its share of the residual.

With `S` the Schur complement and `K` its diagonal blocks, one for each entity, the share of a
skeleton residual `ρ` is `σ = K y`, where `(Σ K) y = ρ` on each entity. That is the "deluxe"
scaling of balancing domain decomposition. Its norm is `(σᴴ S⁻¹ σ)^½`. docs/method.md has the proof.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.linalg.dense import (
    EPS,
    Array,
    adjoint,
    cholesky,
    column_products,
    forward,
    hermitian_product,
    orthonormal,
    try_cholesky,
)
from lmor_fenicsx.linalg.factorization import Solve, inverse_norm
from lmor_fenicsx.linalg.fronts import BlockDiagonal, Factor, block_diagonal, dense_factor
from lmor_fenicsx.runtime.records import record

SHIFTS = (2 * EPS, *(16**k * EPS for k in range(1, 7)))
"""`S` carries the first of these multiples of its round-off's scale that makes it definite."""

NEAR_KERNEL, SPARSE_NEAR_KERNEL = 0.03, 1e-3
"""Modes with `S z = λ K z` and a smaller `λ` would make the bound up to `λ^-½` times too large.

The second value is for a `K` that is taken from the subdomain's matrix, and so is stiffer.
"""

KERNEL = 1e-8
"""Along modes with a smaller `λ` a solve would magnify round-off, so they are taken out first."""


@record
class Neumann:
    """The Neumann problem in one energy.

    Attributes:
        blocks: `K`.
        factor: Of the shifted `S`; None if PETSc solves with the subdomain's whole matrix.
        modes: (shared, k) the near-kernel, orthonormal in `K`.
        eigenvalues: (k,) their `λ`, ascending.
        masses: (shared,) the scale of round-off in `S`.
        shift: The multiple of that which `S` carries.
        condition: The scaled condition number of `S` off the near-kernel.
    """

    blocks: BlockDiagonal
    factor: Factor | None
    modes: Array
    eigenvalues: Array
    masses: Array
    shift: float
    condition: float

    @cached_property
    def loads(self) -> Array:
        """(shared, k) `K modes`."""
        return self.blocks @ self.modes

    @cached_property
    def kernel(self) -> tuple[Array, Array]:
        """`Zᴴ` and `K Z` for the modes `Z` that are taken out."""
        count = int(np.searchsorted(self.eigenvalues, KERNEL))
        return adjoint(self.modes[:, :count]).copy(), self.loads[:, :count].copy()

    @cached_property
    def required(self) -> Array:
        """`loads`, each over the relative error to which the reduced space must hold its mode."""
        small = self.eigenvalues < KERNEL
        return self.loads / np.where(small, 1e-10, 0.03 * np.sqrt(np.abs(self.eigenvalues)))


@dataclass(frozen=True)
class NeumannSolver:
    """A Neumann problem with its solve. Vectors are (shared, k)."""

    problem: Neumann
    solve: Solve

    def share(self, y: Array) -> tuple[Array, Array]:
        """`K y` less its part along the kernel, and that part."""
        share, (modes, loads) = self.problem.blocks @ y, self.problem.kernel
        leak = np.dot(loads, np.dot(modes, share))
        return share - leak, leak

    def squared_norms(self, loads: Array) -> Array:
        """(k,) `σᴴ S⁻¹ σ`."""
        if self.problem.factor is None:
            return np.abs(column_products(loads, self.solve(loads)))
        half = self.problem.factor.forward(loads)
        return column_products(half, half)

    def off_near_kernel(self, vectors: Array) -> Array:
        """Vectors less their projections onto the near-kernel."""
        return vectors - self.problem.modes @ (adjoint(self.problem.loads) @ vectors)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Random shared values, whose component along each direction of unit energy is normal.

        Without a dense factor, the smooth directions weigh more than that.
        """
        problem = self.problem
        values = rng.standard_normal((len(problem.masses), count)).astype(problem.modes.dtype)
        if problem.factor is not None:
            return self.off_near_kernel(problem.factor.backward(values))
        loads = _roots(problem.blocks)[0] @ values
        loads -= problem.loads @ (adjoint(problem.modes) @ loads)
        return self.off_near_kernel(self.solve(loads))


def dense_neumann(outline: Outline, schur: Array, masses: Array, levers: Array) -> Neumann | None:
    """The problem for a Schur complement; None if that is not semi-definite."""
    for shift in SHIFTS:
        shifted = schur.copy("F")
        np.einsum("ii->i", shifted)[:] += shift * masses
        if levers.size:
            shifted += shift * (levers @ adjoint(levers))
        if (lower := try_cholesky(shifted)) is not None:
            blocks = block_diagonal([shifted[own, own] for own in outline.slices.values()])
            factor = dense_factor(lower)
            return create_neumann(blocks, factor, factor.solve, masses, shift)
    return None


def create_neumann(
    blocks: BlockDiagonal, factor: Factor | None, solve: Solve, masses: Array, shift: float
) -> Neumann:
    """Find the near-kernel, and the condition number off it."""
    threshold = SPARSE_NEAR_KERNEL if factor is None else NEAR_KERNEL
    modes, eigenvalues = _near_kernel(blocks, solve, len(masses), threshold)
    loads = blocks @ modes

    def off_modes(rhs: Array) -> Array:
        solution = solve(rhs - loads @ (adjoint(modes) @ rhs))
        return solution - modes @ (adjoint(loads) @ solution)

    condition = inverse_norm(off_modes, masses, steps=2)
    return Neumann(blocks, factor, modes, eigenvalues, masses, shift, condition)


def _near_kernel(
    blocks: BlockDiagonal, solve: Solve, size: int, threshold: float
) -> tuple[Array, Array]:
    """The eigenpairs below the threshold, by inverse iteration on a block that grows as needed."""
    if size == 0:
        return np.zeros((0, 0), blocks.values.dtype), np.zeros(0)
    lower, upper = _roots(blocks)
    rng, width = np.random.default_rng(0), 8
    while True:
        width = size if 3 * width > size else width
        images = np.eye(size) if width == size else rng.standard_normal((size, width))
        for _ in range(1 if width == size else 3):
            basis = orthonormal(images)
            solved = solve(lower @ basis)
            images = upper @ solved
        inverses, rotation = np.linalg.eigh(hermitian_product(basis, images))
        found = np.flatnonzero(inverses > 1 / threshold)[::-1]
        if len(found) <= width - max(2, width // 8) or width == size:
            break
        width *= 4
    modes = solved @ (rotation[:, found] / inverses[found])
    gram = cholesky(hermitian_product(modes, blocks @ modes))
    return np.ascontiguousarray(adjoint(forward(gram, adjoint(modes)))), 1 / inverses[found]


def _roots(blocks: BlockDiagonal) -> tuple[BlockDiagonal, BlockDiagonal]:
    """`C` and `Cᴴ` with `K = C Cᴴ`."""
    factors = [cholesky(blocks.block(k)) for k in range(len(blocks.sizes))]
    return block_diagonal(factors), block_diagonal([adjoint(each) for each in factors])
