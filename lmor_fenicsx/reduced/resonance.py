"""The most resonant modes of a reduced wave problem, by a few steps of inverse iteration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import Solve

_MODES, _STEPS = 4, 3


@dataclass(frozen=True)
class Resonance:
    """The reduced operator `A` against the energy `E` that has the moduli of its thetas.

    Attributes:
        responses: (modes, size + 1) `A⁻¹ E y` for the `E`-orthonormal `y` that excite most; each
            has a last entry 0 for the lift.
        stability: The inf-sup constant in `E`.
        gain: The most by which a function's norm in the user's product exceeds that in `E`.
        condition: The scaled condition number of `A`, as far as these modes show it.
    """

    responses: Array
    stability: float
    gain: float
    condition: float


def find_resonance(
    solve: Solve, energy: Any, product: Any, symmetric: bool
) -> tuple[Resonance, float]:
    """The most resonant modes of `A`, and its inf-sup constant in the product.

    That constant, and the one in `E`, are approximated from above.

    Args:
        solve: With `A`.
        energy: `E`.
        product: The user's.
        symmetric: Whether `A` is its own transpose. Conjugating between the solves then amounts
            to a solve with the adjoint, so that singular vectors come out.
    """
    size = energy.shape[0]
    if size == 0:
        return Resonance(np.zeros((0, 1)), np.inf, 1.0, 1.0), np.inf
    start = np.random.default_rng(0).standard_normal((size, _MODES + 2))
    diagonal = np.abs(energy.diagonal())
    start /= np.sqrt(diagonal)[:, None]
    modes, others = start[:, :_MODES], start[:, _MODES:]
    for _ in range(_STEPS):
        loads = [_orthonormal_loads(modes, energy), _orthonormal_loads(others, product)]
        both = solve(np.hstack(loads).conj() if symmetric else np.hstack(loads))
        modes, others = np.split(both, [loads[0].shape[1]], axis=1)
    in_energy, in_product = adjoint(both) @ (energy @ both), adjoint(both) @ (product @ both)
    count = modes.shape[1]
    # At a low frequency the product's own worst modes are the gradients, which weigh most in it.
    gain = max(
        np.abs(in_product.diagonal() / in_energy.diagonal()).max(),
        np.abs(product.diagonal() / diagonal).max(),
    )
    squares, rotation = np.linalg.eigh(in_energy[:count, :count])
    responses = np.vstack([modes @ rotation, np.zeros(count)]).T
    stability = np.linalg.eigvalsh(in_product[count:, count:])[-1] ** -0.5
    cancellation = (diagonal @ np.abs(both) ** 2 / np.abs(in_energy.diagonal())).max()
    growth = float(np.sqrt(squares[-1]))
    resonance = Resonance(responses, 1 / growth, float(np.sqrt(gain)), growth * cancellation)
    return resonance, float(stability)


def _orthonormal_loads(vectors: Array, product: Any) -> Array:
    """`M Q` for an `M`-orthonormal basis `Q` of the vectors' leading directions."""
    weighted = product @ vectors
    scales = np.abs(column_products(vectors, weighted)) ** -0.5
    squares, rotation = np.linalg.eigh(adjoint(vectors * scales) @ (weighted * scales))
    keep = squares > 1e-12 * squares[-1]
    return (weighted * scales) @ (rotation[:, keep] / np.sqrt(squares[keep]))
