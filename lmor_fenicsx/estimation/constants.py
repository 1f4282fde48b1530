"""The constants of the localized bound, computed and proven patch by patch.

For a patch with the partition of unity's function `ρ`, and `P` the energy projection onto the
reduced functions supported in it,

    λ = max ‖(1 − P) ρ φ‖²_K / ‖φ‖²_N.

Where that is large, the maximizers join the reduced space. So it takes in the kernel of a floating
patch and the modes that high contrast brings, without being told of either.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.dense_problem import DenseProblem
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.wirebasket import extended_bases, project
from lmor_fenicsx.estimation.pencils import DensePencil, SparsePencil
from lmor_fenicsx.linalg.dense import Array, adjoint, backward, orthonormal, project_out
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.training.interface import Vectors, create_vectors, range_factor

# The energy norms from which a maximizer's part on an entity is added, round by round. A part
# left out changes the root of λ by no more than its norm.
_THRESHOLDS = (0.2, 0.2, 0.1, 0.05, 0.01, 1e-3)


@record
class Constants:
    """The proof for one patch.

    Attributes:
        values: An upper bound of λ for each of the norms asked for.
        additions: What each interface's space must hold for that, beyond the bases given.
    """

    values: tuple[float, ...]
    additions: dict[Entity, Vectors]


def compute_constants(
    norms: Iterable[LocalProblem], step: Any, unity: Array, bases: Mapping[Entity, Array]
) -> Constants:
    """Bound λ in each norm, enlarging the spaces where it would exceed 2.

    λ only falls as the spaces grow, so the bounds survive enrichment.

    Args:
        norms: The patch, in each energy.
        step: The wirebasket's `X` on the inner unknowns.
        unity: `ρ` on the inner unknowns.
        bases: The reduced space of each inner entity.
    """
    grown = dict(bases)
    values = []
    for norm in norms:
        kind: Any = DensePencil if isinstance(norm, DenseProblem) else SparsePencil
        pencil = kind(norm, unity)
        for threshold in _THRESHOLDS:
            value, maximizers = pencil.examine(extended_bases(step, norm.patch.slices, grown))
            if value is not None:
                break
            parts = project(step, maximizers)
            for entity, basis in grown.items():
                if basis.shape[1] < basis.shape[0]:
                    factor = range_factor(norm, step, entity)
                    own = parts[norm.patch.slices[entity]]
                    grown[entity] = np.hstack(
                        [basis, _new_directions(factor, basis, own, threshold)]
                    )
        else:
            value = pencil.bound(extended_bases(step, norm.patch.slices, grown))
        values.append(value)
    additions = {
        entity: create_vectors(grown[entity][:, basis.shape[1] :], np.zeros(added))
        for entity, basis in bases.items()
        if (added := grown[entity].shape[1] - basis.shape[1])
    }
    return Constants(tuple(values), additions)


def _new_directions(factor: Array, basis: Array, vectors: Array, threshold: float) -> Array:
    """The directions in which vectors leave a space by more than the threshold, in energy."""
    remainder = project_out(orthonormal(adjoint(factor) @ basis), adjoint(factor) @ vectors)
    directions, sigma, _ = np.linalg.svd(remainder, full_matrices=False)
    room = basis.shape[0] - basis.shape[1]
    return backward(factor, directions[:, sigma > threshold][:, :room])
