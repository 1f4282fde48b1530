"""The condition of a patch's Dirichlet problem, which sees modes that no reduced function has.

The local problems carry a shift of the size of round-off. It grounds a mode whose energy is
smaller still, such as that of a floating conductor at a contrast of 1e16. If the mode lies within a
patch, neither the training nor the constants then bring it into the reduced space, and the reduced
system's condition number says nothing of it.
"""

from collections.abc import Mapping

import numpy as np

from lmor_fenicsx.decomposition.block import Block
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Factorizer, inverse_norm
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.reduced_system import SINGULAR
from lmor_fenicsx.runtime.records import record

HARMLESS = 1e10
"""Up to this scaled condition number, the shift changes no energy by more than a thousandth."""


@record
class PatchCondition:
    """An estimate of `max ‖v‖²_S / ‖v‖²_K` on a patch, with `S` the scales of round-off."""

    value: float


def skeleton_condition(problem: LocalProblem, scales: Mapping[int, Array]) -> PatchCondition:
    """A patch's condition number, with the interiors eliminated and left out of `‖v‖_S`.

    With them it could be larger, by up to a small multiple of their own condition number.

    Args:
        problem: A patch of condensed subdomains.
        scales: (shared,) for each subdomain, in the scale of the problem's matrix.
    """
    patch = problem.patch
    summed = np.zeros(patch.size)
    for label in patch.subdomains:
        summed[patch.place(label)] += scales[label]
    return _estimated(problem, summed[: patch.inner_size])


def whole_condition(
    patch: Patch, blocks: Mapping[int, Block], weights: Weights, factorizer: Factorizer
) -> PatchCondition:
    """A patch's condition number with its interiors, from a sparse factorization with no shift."""
    with SparseProblem(patch, blocks, weights, factorizer, shifted=False) as problem:
        summed = np.zeros(problem.matrix.shape[0])
        for label, interior in problem.interiors.items():
            own, shared = np.split(
                blocks[label].diagonal(weights)[:-1], [interior.stop - interior.start]
            )
            summed[interior] = own
            summed[problem.inner.start + patch.place(label)] += shared
        return _estimated(problem, summed[problem.free])


def check_condition(condition: float) -> None:
    """Refuse a problem whose condition number, with its patches', is beyond double precision."""
    if not condition < SINGULAR:
        raise LmorError(
            f"The problem is singular, or too close to it (condition number {condition:.1e}). "
            "Look for a part that is far stiffer or more conductive than all around it, and that "
            "no boundary condition holds; lower that contrast."
        )


def _estimated(problem: LocalProblem, scales: Array) -> PatchCondition:
    try:
        return PatchCondition(inverse_norm(problem.solve_dirichlet, scales))
    except np.linalg.LinAlgError:
        return PatchCondition(np.inf)
