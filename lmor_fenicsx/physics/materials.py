"""Electromagnetic materials, each a scalar or a symmetric matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import Expr, Integrator, polynomial_degree
from lmor_fenicsx.runtime.collective import together

_ROUND_OFF = 1e-12
"""Relative to its largest entry, how far a matrix may miss symmetry or semi-definiteness."""

_ROOT_STEPS = 8
"""Each step of `square_root` divides its error by 9 or more."""


@dataclass(frozen=True, eq=False)
class Material:
    """A checked coefficient.

    Attributes:
        value: A scalar or a matrix.
        least: (cells,) its least eigenvalue in the middle of this rank's cells.
    """

    value: Expr
    least: Array


def read_material(
    integrate: Integrator, value: Any, name: str, *, may_vanish: bool = False
) -> Material:
    """A scalar or a symmetric matrix, checked to be real and definite in each cell. Collective."""
    if not is_matrix(value):
        scalar = integrate.material(value, name, may_vanish=may_vanish)
        return Material(scalar, integrate.in_cells(scalar).real)
    dim = integrate.dim
    matrix = integrate.field(value, name, (dim, dim))
    values = integrate.in_cells(matrix)
    with together(integrate.mesh.comm):
        _require(values, np.isfinite(values) & (values.imag == 0), name, "real")
        slack = _ROUND_OFF * abs(values).max(axis=(1, 2))
        _require(values, abs(values - values.mT) <= slack[:, None, None], name, "symmetric")
        least = np.linalg.eigvalsh(values.real)[:, 0]
        if may_vanish:
            _require(values, least >= -slack, name, "positive semi-definite")
        else:
            _require(values, least > slack, name, "positive definite")
    return Material(matrix, np.maximum(least, 0.0))


def is_matrix(value: Any) -> bool:
    """Whether a user's coefficient is meant to have several entries."""
    if isinstance(value, ufl.core.expr.Expr):
        return bool(value.ufl_shape)
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _require(matrices: Array, holds: Array, name: str, quality: str) -> None:
    if not holds.all():
        shown = np.real_if_close(matrices[np.argwhere(~holds)[0, 0]]).tolist()
        raise LmorError(f"`{name}` takes the value {shown}; it must be {quality} in every cell.")


def over(factor: Expr, material: Expr) -> Expr:
    """A scalar times a material's inverse."""
    return factor * ufl.inv(material) if material.ufl_shape else factor / material


def dielectric_loss(integrate: Integrator, factor: Expr, epsilon: Expr, tangent: Expr) -> ufl.Form:
    """`factor ∫ √ε tan δ √ε u · v dx`.

    That is `ε tan δ` if both have the same axes, and unlike it is always symmetric and
    semi-definite.
    """
    if not (epsilon.ufl_shape and tangent.ufl_shape):
        return integrate.mass(factor * epsilon * tangent)
    root = square_root(epsilon)
    degree = polynomial_degree(epsilon) + polynomial_degree(tangent)
    return integrate.mass(factor * ufl.dot(ufl.dot(root, tangent), root), degree)


def square_root(C: Expr) -> Expr:
    """The definite root U of a definite matrix C of size 2 or 3, by Cayley and Hamilton's theorem.

    In 3D, U's invariants obey `I² = tr C + 2 II` and `II² = tr cof C + 2 I III`, which are iterated
    from the isotropic case. Unlike a formula for the eigenvalues, this is smooth where they meet.
    """
    identity, trace, third = ufl.Identity(C.ufl_shape[0]), ufl.tr(C), ufl.sqrt(ufl.det(C))
    if C.ufl_shape[0] == 2:
        return (C + third * identity) / ufl.sqrt(trace + 2 * third)
    first, minors = ufl.sqrt(3 * trace), ufl.tr(ufl.cofac(C))
    for _ in range(_ROOT_STEPS):
        second = ufl.sqrt(minors + 2 * first * third)
        first = ufl.sqrt(trace + 2 * second)
    numerator = (trace + second) * C - ufl.dot(C, C) + first * third * identity
    return numerator / (first * second - third)
