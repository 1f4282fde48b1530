"""Local solves with the residual as load (Buhr 2019, "ArbiLoMod", online enrichment)."""

from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Block, Entity
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.wirebasket import project
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.parameters import Weights


def interface_corrections(
    problem: LocalProblem, step: Any, trace: Array, load_weights: Weights
) -> dict[Entity, Array]:
    """The error on a patch, with zero outer values, split into its parts on the inner entities.

    Args:
        problem: The patch at the parameter solved for.
        step: The wirebasket's `X` on its inner unknowns.
        trace: The reduced solution on its skeleton.
        load_weights: The thetas of the load, in the scale of the patch's matrix.
    """
    parts = project(step, problem.correction(trace, load_weights))
    return {entity: parts[problem.patch.slices[entity]] for entity in problem.patch.inner}


def cell_correction(
    block: Block, values: Array, weights: Weights, load_weights: Weights, factorizer: Factorizer
) -> Array:
    """The error in a subdomain's interior, (interior, 1), for the reduced solution's values."""
    interior = block.outline.interior
    rows = block.matrix(weights)[:interior]
    residual = block.loads[:interior] @ np.array(load_weights) - rows @ values
    with factorizer.factorized(rows[:, :interior], block.outline.is_hermitian(weights)) as solve:
        return solve(residual[:, None])
