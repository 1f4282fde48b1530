"""Error estimators on global vectors, their constants and their offline/online splittings.

docs/estimators.md has the formulas.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.localized import localized_estimator, localized_sum_estimator
from lmor_fenicsx.estimation.relative import classic_relative, new_relative
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.toolbox.analytic import (
    coarse_localization_constant,
    energy_localization_constant,
    friedrichs_constant,
    h1_coercivity,
    h1_localization_constant,
)
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.decompositions import Decomposition
from lmor_fenicsx.toolbox.dual_norms import DualNorms, Splitting, global_estimator

__all__ = [
    "DualNorms",
    "Splitting",
    "classic_relative",
    "coarse_localization_constant",
    "energy_localization_constant",
    "free_values",
    "friedrichs_constant",
    "global_estimator",
    "h1_coercivity",
    "h1_localization_constant",
    "localized_estimator",
    "localized_sum_estimator",
    "new_relative",
    "supports",
]


def supports(decomposition: Decomposition) -> dict[Any, Array]:
    """By name, the unknowns on which each local space of a decomposition lives."""
    return {
        name: np.unique(decomposition.extension(name).nonzero()[0])
        for name in decomposition.surroundings
    }


def free_values(assembled: Assembled, function: fem.Function) -> Array:
    """A function's values on the free unknowns: the inverse of `assembled.function`."""
    numbers = assembled.function(np.arange(1.0, assembled.size + 1), lifted=False)
    if not isinstance(function, fem.Function) or not isinstance(numbers, fem.Function):
        raise LmorError("Pass a `dolfinx.fem.Function`, of a problem on a mesh of your own.")
    if function.function_space != numbers.function_space:
        raise LmorError("The function is not in the problem's space; interpolate it first.")
    places = np.rint(numbers.x.array.real).astype(int)
    values = np.zeros(assembled.size + 1, function.x.array.dtype)
    values[places] = function.x.array
    return values[1:]
