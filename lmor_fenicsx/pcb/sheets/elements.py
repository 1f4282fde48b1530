"""The bilinear element on a piece of a cell, from the piece's moments.

The corners are in the order (0, 0), (0, 1), (1, 0), (1, 1). The cell's side is the unit of length.
"""

import numpy as np

from lmor_fenicsx.linalg.dense import Array

CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])

# Along one axis: the product of two linear functions, and of their slopes, in the three factors.
_VALUES = np.eye(3)[np.add.outer([0, 1], [0, 1])]
_SLOPES = np.multiply.outer([[1.0, -1.0], [-1.0, 1.0]], [1.0, 2.0, 1.0])


def _product(along_x: Array, along_y: Array) -> Array:
    return np.einsum("ika,jlb->abijkl", along_x, along_y).reshape(9, 16)


_MASS = _product(_VALUES, _VALUES)
_STIFFNESS = _product(_SLOPES, _VALUES) + _product(_VALUES, _SLOPES)
# Row k has the gradients of all four functions at corner k.
_NODAL_SLOPES = np.stack(
    [np.kron([[-1, 1]] * 2, np.eye(2)), np.kron(np.eye(2), [[-1, 1]] * 2)], axis=-1
).reshape(4, 8)

_HOURGLASS = 0.2
"""Softens the element, which conducts too well where heat turns a corner, as into a spoke."""


def mass(moments: Array) -> Array:
    """(pieces, 4, 4) `∫ φ_i φ_j`."""
    return (moments.reshape(-1, 9) @ _MASS).reshape(-1, 4, 4)


def stiffness(moments: Array) -> Array:
    """(pieces, 4, 4) `∫ ∇φ_i · ∇φ_j`, where a gradient's deviation from its mean counts less.

    Linear functions keep their energy, so the element stays consistent.
    """
    whole, weights = (moments.reshape(-1, 9) @ _STIFFNESS).reshape(-1, 4, 4), integrals(moments)
    slopes = (weights @ _NODAL_SLOPES).reshape(-1, 4, 2)
    mean = slopes @ slopes.transpose(0, 2, 1) / weights.sum(axis=1)[:, None, None]
    return np.asarray(_HOURGLASS * whole + (1 - _HOURGLASS) * mean)


def integrals(moments: Array) -> Array:
    """(pieces, 4) `∫ φ_i`."""
    return moments.reshape(-1, 9) @ _MASS.reshape(9, 4, 4).sum(axis=2)


def slopes_at(points: Array, directions: Array) -> Array:
    """(n, 4) the derivatives of the `φ_i` along directions (n, 2), at points (n, 2) of the cell."""
    gradients = (values_at(points) @ _NODAL_SLOPES).reshape(-1, 4, 2)
    return np.asarray(np.einsum("nik,nk->ni", gradients, directions))


def values_at(points: Array) -> Array:
    """(..., 4) `φ_i` at points (..., 2) of the cell."""
    x, y = points[..., 0], points[..., 1]
    return np.stack([(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y], axis=-1)
