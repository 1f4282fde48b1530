"""The norm of a solution less its constant offset, such as the 273 of a temperature in kelvin.

The least `‖ũ − c‖` over the constants `c` has the square `‖ũ‖² − mᴴ U⁻¹ m`, where `m` holds the
products of `ũ` with the constant in each component, and `U` those of the constants.
"""

from collections.abc import Mapping

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.decomposition.substructure import constants
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint
from lmor_fenicsx.parameters import Weights


def offset_loads(
    local: LocalMatrices, terms: Mapping[int, Weights], components: int
) -> tuple[Array, Array]:
    """A subdomain's part of the functionals `m`, and of `U`.

    Args:
        local: The subdomain.
        terms: For some terms, the combination that stands for it. The others count as zero.
        components: The number of constants.

    Returns:
        The loads (n, all terms × components), and (all terms, components, components).
    """
    ones = constants(local.kinds, components)
    images = {term: _images(local, weights, ones) for term, weights in terms.items()}
    loads = [images.get(term, 0 * ones) for term in range(len(local.values))]
    return np.hstack(loads), np.array([ones.T @ each for each in loads])


def best_offset(products: Array, gram: Array) -> tuple[Array, float]:
    """The nearest constant `U⁻¹ m`, and `mᴴ U⁻¹ m`. Constants with no energy stay zero."""
    root = np.sqrt(gram.diagonal().real.clip(min=0.0))
    root[root == 0] = np.inf
    values, vectors = np.linalg.eigh(gram / root / root[:, None])
    vectors, values = vectors[:, values > 1e-8] / root[:, None], values[values > 1e-8]
    offset = vectors @ (adjoint(vectors) @ products / values)
    return offset, float(np.vdot(products, offset).real)


def centred_energy(local: LocalMatrices, weights: Weights, values: Array, offset: Array) -> float:
    """A lower bound of `‖values − offset‖²` on a subdomain, that does not cancel the offset.

    A constant that has no energy on this subdomain may be replaced by any other.
    """
    ones, scale = constants(local.kinds, len(offset)), local.scale(weights)
    means = ones.T @ (scale * values) / (ones.T @ scale + 1e-300)
    held = _images(local, weights, ones).any(axis=0)
    rest = values - ones @ np.where(held, offset, means)
    energy = np.vdot(rest, local.matrix(weights) @ rest).real
    return max(float(energy - 4 * EPS * (scale @ np.abs(rest) ** 2)), 0.0)


def _images(local: LocalMatrices, weights: Weights, ones: Array) -> Array:
    """The matrix times the constants, with zero in the rows that cancel to round-off."""
    images = local.matrix(weights) @ ones
    return np.where(np.abs(images) > 16 * EPS * local.scale(weights)[:, None], images, 0.0)
