"""Upper bounds of the largest eigenvalue λ of `‖(1 − P) ρ φ‖²_K` against `‖φ‖²_N`.

An iterative eigenvalue comes from below. Each bound here is proven by a factorization of the
shifted pencil instead, and trying a few fixed values first mostly spares the eigensolve.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from lmor_fenicsx.decomposition.dense_problem import DenseProblem
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import (
    Array,
    adjoint,
    backward,
    cholesky,
    forward,
    hermitian_product,
    orthonormal,
    project_out,
    try_cholesky,
)
from lmor_fenicsx.linalg.orthonormalization import extend_basis

LADDER = (1.1, 1.4, 2.0)
"""The values tried. Oscillations where ρ = 1 keep λ near 1 for any small space."""

_WORTH_ADDING = 1.7
"""Once λ exceeds the ladder, eigenvectors from this value on are added."""


class DensePencil:
    """The pencil as `Yᴴ Y`, with `Y = (1 − P) L_Kᴴ ρ L_N⁻ᴴ` from Cholesky factors.

    The product is formed after the projection, since the kernel's column is huge before it.
    """

    def __init__(self, norm: DenseProblem, unity: Array) -> None:
        self._neumann = norm.inner_factor
        self._dirichlet, self._unity = norm.dirichlet_factor, unity[:, None]
        self._whole = adjoint(forward(self._neumann, self._unity * self._dirichlet))

    def examine(self, space: Array) -> tuple[float | None, Array]:
        """A proven value from the ladder; or None and the functions `ρ φ` that stand against it."""
        gram = self._gram(space)
        for value in LADDER:
            if try_cholesky(value * np.eye(len(gram)) - gram) is not None:
                return value, space[:, :0]
        values, vectors = scipy.linalg.eigh(gram, subset_by_value=(_WORTH_ADDING, np.inf))
        # Beside a huge eigenvalue the moderate ones are round-off; they wait for the next round.
        vectors = vectors[:, values > 1e-12 * values.max(initial=0.0)]
        return None, self._unity * backward(self._neumann, vectors)

    def bound(self, space: Array) -> float:
        """An upper bound, however large, from the full spectrum."""
        return 1.01 * float(scipy.linalg.eigvalsh(self._gram(space))[-1])

    def _gram(self, space: Array) -> Array:
        remainder = project_out(orthonormal(adjoint(self._dirichlet) @ space), self._whole)
        return adjoint(remainder) @ remainder


class SparsePencil:
    """The pencil through sparse solves: a block Krylov estimate, then a count of pivots."""

    def __init__(self, norm: SparseProblem, unity: Array) -> None:
        self._norm, self._unity = norm, unity[:, None]
        self._rng = np.random.default_rng(0)

    def examine(self, space: Array) -> tuple[float | None, Array]:
        """A proven value from the ladder; or None and the functions `ρ φ` that stand against it."""
        space, weighted = self._orthonormal(space)
        width = 16
        while True:
            values, functions = self._ritz_pairs(space, weighted, width)
            if (values > _WORTH_ADDING).sum() < width or width >= len(space):
                break
            width *= 2
        for value in LADDER:
            if value > 1.05 * values.max(initial=0.0) and self._holds(value, space):
                return value, space[:, :0]
        return None, functions[:, values > _WORTH_ADDING]

    def bound(self, space: Array) -> float:
        """An upper bound, however large."""
        space, weighted = self._orthonormal(space)
        estimate = self._ritz_pairs(space, weighted, 16)[0].max(initial=LADDER[-1])
        for value in 1.1 * estimate * 2.0 ** np.arange(8):
            if self._holds(value, space):
                return float(value)
        raise LmorError(
            'round-off keeps the bound from being proven. Try Options(local_solver="dense").'
        )

    def _orthonormal(self, space: Array) -> tuple[Array, Array]:
        """A `K`-orthonormal basis `B` of the space, and `K B`."""
        space = orthonormal(space)
        weighted = self._norm.energy(space)
        factor = cholesky(hermitian_product(space, weighted))
        return adjoint(forward(factor, adjoint(space))), adjoint(forward(factor, adjoint(weighted)))

    def _ritz_pairs(self, space: Array, weighted: Array, width: int) -> tuple[Array, Array]:
        """Ritz values and `ρ φ` for their vectors, at unit energy."""
        norm = self._norm
        basis = np.zeros((norm.matrix.shape[0], 0))
        remainders, images = [space[:, :0]], [space[:, :0]]
        image = self._rng.standard_normal((len(space), width))
        image = image * np.sqrt(np.abs(norm.matrix.diagonal()[norm.inner]))[:, None]
        for _ in range(6):
            load = self._unity * (image - weighted @ (adjoint(space) @ image))
            rhs = np.zeros((len(basis), load.shape[1]), load.dtype)
            rhs[norm.inner] = load
            known = basis.shape[1]
            basis = extend_basis(basis, norm.solve_neumann(rhs), norm.neumann, drop=1e-7)[0]
            if basis.shape[1] == known:
                break
            remainder = self._unity * basis[norm.inner, known:]
            for _ in range(2):
                remainder = remainder - space @ (adjoint(weighted) @ remainder)
            image = norm.energy(remainder)
            remainders.append(remainder)
            images.append(image)
        values, vectors = np.linalg.eigh(adjoint(np.hstack(remainders)) @ np.hstack(images))
        trusted = values > 1e-10 * values.max(initial=0.0)
        return values[trusted], self._unity * (basis[norm.inner] @ vectors[:, trusted])

    def _holds(self, value: float, space: Array) -> bool:
        """Whether `value ‖φ‖²_N ≥ min ‖ρ φ + z + B c‖²_K` over interior values `z` and `c`.

        The difference of the two sides is a quadratic form in (φ, z, c), negative definite in
        (z, c). The claim holds exactly if it has no further negative eigenvalue.
        """
        norm = self._norm
        size, interiors = norm.matrix.shape[0], norm.inner.start
        unity = np.concatenate([np.zeros(interiors), self._unity.ravel()])
        combine = scipy.sparse.hstack(
            [
                scipy.sparse.diags_array(unity, shape=(norm.free.stop, size)),
                scipy.sparse.eye_array(norm.free.stop, interiors),
                scipy.sparse.csr_array(norm.padded(space)),
            ],
            format="csr",
        )
        free = interiors + space.shape[1]
        left = scipy.sparse.block_diag([value * norm.neumann, scipy.sparse.csr_array((free, free))])
        right = adjoint(combine) @ (norm.matrix[norm.free, norm.free] @ combine)
        return norm.factorizer.negative_eigenvalues(scipy.sparse.csr_array(left - right)) == free
