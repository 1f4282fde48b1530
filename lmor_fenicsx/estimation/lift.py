"""Whether an energy stays one when a function takes the Dirichlet values."""

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.decomposition.substructure import Interior, extend
from lmor_fenicsx.estimation.neumann import NeumannSolver
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.parameters import Weights

NOT_HERMITIAN = "is not Hermitian"


def fault_with_lift(
    local: LocalMatrices, weights: Weights, lift: Array, interior: Interior, neumann: NeumannSolver
) -> str:
    """What keeps the form from being an energy on the free unknowns and the lift; "" if nothing.

    The relative error divides by the norm of a solution that has those values.
    """
    n, free = local.outline.interior, local.outline.interior + local.outline.shared
    matrix, scale = local.matrix(weights), local.scale(weights)
    values = np.concatenate([np.zeros(free), lift / np.abs(lift).max()])
    skew = np.abs(matrix @ values - adjoint(matrix) @ values)
    if (skew > 16 * local.asymmetry * np.sqrt(scale * (scale * np.abs(values) ** 2).max()))[
        :free
    ].any():
        return NOT_HERMITIAN
    values = extend(local, matrix, interior, values[n:, None])
    images = matrix @ values
    least = np.vdot(values, images).real - neumann.squared_norms(images[n:free])[0]
    return "" if least >= -local.slack * (scale @ np.abs(values[:, 0]) ** 2) else "is not positive"
