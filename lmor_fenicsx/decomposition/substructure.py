"""A subdomain with its interior eliminated, for one combination of the terms."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, times
from lmor_fenicsx.linalg.factorization import Factorizer, Solve, inverse_norm
from lmor_fenicsx.linalg.fronts import Factor
from lmor_fenicsx.linalg.multifrontal import eliminate
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record

_PROBES = 8
_LEVERAGE = 30
"""The diagonal masses allow for at most this mean square inside, for 1 on the boundary.

Some boundary values have far larger extensions, as in a nearly incompressible or a slender body.
A diagonal would charge that to all the others too, so it is left to the levers.
"""


class Interior(Protocol):
    """Solves in a subdomain's interior `I`. Vectors (n, k) are on all of its unknowns."""

    def forward(self, rhs: Array) -> Array:
        """On the shared unknowns `S` the load `f_S − A_SI A_II⁻¹ f_I`; on `I`, half a solve."""

    def backward(self, values: Array) -> Array:
        """Finish the solve on `I`, in place, for the values that now stand on `S`."""


@dataclass(frozen=True)
class SparseInterior:
    """An `Interior` from a matrix (n, n) and a solve with its first `interior` unknowns."""

    matrix: Any
    interior: int
    shared: slice
    solve: Solve

    def forward(self, rhs: Array) -> Array:
        """Its half of the solve is all of `A_II⁻¹ f_I`."""
        values, inner = np.array(rhs, np.result_type(rhs, self.matrix.dtype)), slice(self.interior)
        values[inner] = self.solve(rhs[inner])
        values[self.shared] -= self.matrix[self.shared, inner] @ values[inner]
        return values

    def backward(self, values: Array) -> Array:
        """Add the extension of the shared values."""
        coupled = self.matrix[: self.interior, self.shared] @ values[self.shared]
        if coupled.any():
            values[: self.interior] -= self.solve(coupled)
        return values


@record
class Substructure:
    """The elimination of the interior.

    Attributes:
        factor: An `Interior`; None if PETSc solves in its place.
        schur: (shared, shared) the Schur complement; None without a `factor`.
        masses: (shared,) the scale of round-off in the Schur complement. It takes in the
            interior's, since a function on the shared unknowns stands for its extension.
        levers: (shared, k) where a diagonal cannot hold that scale, it is `diag(masses) + R Rᴴ` for
            these columns `R`. As a rule there are none.
        condition: The interior's scaled condition number.
        definite: Whether the matrix is Hermitian, and positive definite in the interior.
    """

    factor: Factor | None
    schur: Array | None
    masses: Array
    levers: Array
    condition: float
    definite: bool


def create_substructure(
    local: LocalMatrices,
    weights: Weights,
    dense: bool,
    sparse: SparseInterior,
    factorizer: Factorizer,
) -> Substructure:
    """Eliminate the interior: by fronts if `dense` and if that is stable, and else by `sparse`.

    Raises:
        numpy.linalg.LinAlgError: If the interior is singular, as far as round-off can tell.
    """
    outline, matrix, scale = local.outline, sparse.matrix, local.scale(weights)
    n, hermitian = outline.interior, outline.is_hermitian(weights)
    factor, schur, definite = None, None, False
    if dense and hermitian:
        with suppress(np.linalg.LinAlgError):
            factor, schur = eliminate(matrix, n, outline.shared, True, local.is_dissected)
            definite = True
    elif hermitian:
        definite = factorizer.is_definite(matrix[:n, :n])
    if hermitian and not definite and is_semi_definite(local, weights, n, factorizer):
        raise np.linalg.LinAlgError("its interior has a mode whose energy is lost in round-off")
    if dense and not definite:
        factor, schur = _pivoted(matrix, n, outline.shared, scale)
    interior = factor or sparse
    condition = inverse_norm(lambda f: solve_interior(local, interior, f), scale[:n], steps=2)
    if not condition < 1 / (4 * EPS):
        raise np.linalg.LinAlgError(f"its condition number is {condition:.1e}")
    return Substructure(factor, schur, *_masses(local, interior, scale), condition, definite)


def solve_interior(local: LocalMatrices, interior: Interior, loads: Array) -> Array:
    """`A_II⁻¹ loads`, for columns on the interior alone."""
    n = local.outline.interior
    values = np.zeros((len(local.order), loads.shape[1]), loads.dtype)
    values[:n] = loads
    values = interior.forward(values)
    values[n:] = 0
    return interior.backward(values)[:n]


def interior_products(interior: Interior, n: int, loads: Array, half: Array) -> Array:
    """`f_Iᴴ A_II⁻¹ f_I` for an interior of n unknowns, given `half = interior.forward(loads)`."""
    if isinstance(interior, Factor) and interior.upper is None:
        return adjoint(half[:n]) @ half[:n]
    values = half.copy()
    values[n:] = 0
    return adjoint(loads[:n]) @ interior.backward(values)[:n]


def extend(local: LocalMatrices, matrix: Any, interior: Interior, boundary: Array) -> Array:
    """(n, k) the homogeneous solutions with these values on the shared and the fixed unknowns."""
    n, free = local.outline.interior, local.outline.interior + local.outline.shared
    values = np.zeros((matrix.shape[0], boundary.shape[1]), np.result_type(matrix.dtype, boundary))
    if len(lifted := np.flatnonzero(boundary[free - n :].any(axis=0))):
        values[free:] = boundary[free - n :]
        values[:, lifted] = interior.forward(-times(matrix, values[:, lifted]))
    values[n:] = boundary
    return interior.backward(values)


def is_semi_definite(
    local: LocalMatrices, weights: Weights, size: int, factorizer: Factorizer | None
) -> bool:
    """Whether a combination is Hermitian and not negative on the first unknowns, up to round-off.

    Without a `factorizer`, the elimination is by fronts.
    """
    matrix, scale = local.matrix(weights), local.scale(weights)
    skew = scipy.sparse.coo_array(matrix - adjoint(matrix))
    wrong = np.abs(skew.data) > local.asymmetry * np.sqrt(scale[skew.row] * scale[skew.col])
    if (wrong & (np.maximum(skew.row, skew.col) < size)).any():
        return False
    shifted = with_diagonal(matrix, np.where(scale > 0, local.slack * scale, 1.0))
    if factorizer is not None:
        return factorizer.is_definite(shifted[:size, :size])
    try:
        eliminate(shifted, size, 0, True)
    except np.linalg.LinAlgError:
        return False
    return True


def with_diagonal(matrix: Any, added: Array) -> Any:
    """A CSR matrix with more on its diagonal, which its pattern has. The pattern stays."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    data = matrix.data.copy()
    data[rows == matrix.indices] += added
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def constants(kinds: Array, components: int) -> Array:
    """(n, components) the function that is 1 in one component, for each that has point values."""
    return (kinds[:, None] == np.arange(components)).astype(float)


def _pivoted(matrix: Any, n: int, shared: int, scale: Array) -> tuple[Factor | None, Array | None]:
    """An LU factor and the Schur complement, if a random load shows that they are accurate."""
    try:
        factor, schur = eliminate(matrix, n, shared, False)
    except np.linalg.LinAlgError:
        return None, None
    root = np.sqrt(scale + 1e-300)
    load = root * np.random.default_rng(0).standard_normal(len(root))
    values = factor.forward(load)
    values[n:] = 0
    factor.backward(values)
    left = np.linalg.norm(((load - matrix @ values) / root)[:n])
    return (factor, schur) if left <= 64 * EPS * np.linalg.norm(root * values) else (None, None)


def _masses(local: LocalMatrices, interior: Interior, scale: Array) -> tuple[Array, Array]:
    """A diagonal and levers in place of `Eᴴ diag(scale) E`, where `E` extends the shared values.

    Lumping gives an upper bound where `E` has no negative entries, as for a scalar problem, and
    is exact for constants. For other spaces, random probes add some times the diagonal. Where
    the diagonal is capped, the probes are the levers: they measure any one vector about four times.
    """
    n, free = local.outline.interior, local.outline.interior + local.outline.shared
    lumps = scale[:, None] * constants(local.kinds, local.kinds.max(initial=-1) + 1)
    probes = np.random.default_rng(0).standard_normal((len(scale), _PROBES * local.kinds.any()))
    loads = np.hstack([lumps, np.sqrt(scale)[:, None] * probes])
    loads[n:] = 0
    lumped, probed = np.hsplit(interior.forward(loads)[n:free], [lumps.shape[1]])
    levers = np.sqrt(4 / _PROBES) * probed
    inside = np.abs(lumped).sum(axis=1) + (np.abs(levers) ** 2).sum(axis=1)
    share = min(_LEVERAGE * scale[:n].sum() / inside.sum(), 1.0) if inside.any() else 1.0
    masses = scale[n:free] + share * inside
    masses = np.where(masses > 0, masses, EPS * masses.max(initial=0.0) or 1e-200)
    return masses, levers[:, : _PROBES * (share < 1)].copy()
