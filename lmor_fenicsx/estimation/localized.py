"""The two localized estimators of Buhr 2019, "Dual Norm Localization".

The space is a sum of local spaces `V_i`, with maps `φ = Σ π_i φ`, and `P_i` projects onto the
reduced functions in `V_i`. The residual `r` of a Galerkin solution vanishes on those, so its dual
norm is bounded by the local ones `‖r‖_i`. Dividing by the coercivity constant bounds the error.
"""

import numpy as np
import numpy.typing as npt

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array


def localized_estimator(norms: npt.ArrayLike, constant: float, coercivity: float = 1.0) -> float:
    """`c (Σ ‖r‖_i²)^½ / α`.

    Args:
        norms: `‖r‖_i` for each local space.
        constant: `c`, with `Σ ‖(1 − P_i) π_i φ‖² ≤ c² ‖φ‖²` for all `φ`.
        coercivity: A lower bound `α` of `|a(v, v)| / ‖v‖²`.
    """
    total = np.linalg.norm(sizes("norms", norms)) * sizes("constant", constant)
    return float(total / positive("coercivity", coercivity))


def localized_sum_estimator(
    norms: npt.ArrayLike, constants: npt.ArrayLike, coercivity: float = 1.0
) -> float:
    """`Σ c_i ‖r‖_i / α`. It is the smaller one where the residual is in few places.

    Args:
        norms: `‖r‖_i` for each local space.
        constants: `c_i`, with `‖(1 − P_i) π_i φ‖ ≤ c_i ‖φ‖` for all `φ`; or one number for all.
        coercivity: A lower bound `α` of `|a(v, v)| / ‖v‖²`.
    """
    local, factors = sizes("norms", norms), sizes("constants", constants)
    if factors.shape not in ((), local.shape):
        raise LmorError(f"There are {local.size} norms and {factors.size} constants; match them.")
    return float(np.sum(factors * local) / positive("coercivity", coercivity))


def sizes(name: str, values: npt.ArrayLike) -> Array:
    """The argument of this name as an array, if it holds real numbers that are not negative."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or not (array >= 0).all():
        raise LmorError(f"`{name}` is {values!r}; pass real numbers that are not negative.")
    return array


def positive(name: str, value: float) -> float:
    """The argument of this name, if it is a positive number."""
    if not is_positive(value):
        raise LmorError(f"`{name}` is {value!r}; pass a positive number.")
    return float(value)
