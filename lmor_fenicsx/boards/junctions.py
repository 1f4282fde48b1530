"""A part's junction as one more unknown, which the tiles under its pads share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity, Outline
from lmor_fenicsx.decomposition.topology import entity_order
from lmor_fenicsx.linalg.dense import Array


@dataclass(frozen=True)
class Junction:
    """What one tile has of a junction. Each mm² of contact in it stands for a share of the part.

    Attributes:
        reference: The part's.
        tiles: All that have contact with the part.
        to_pads: The conductance from the junction to each mm² of contact.
        to_air: That of the heat sink, for each mm².
    """

    reference: str
    tiles: Entity
    to_pads: float
    to_air: float


def arranged(outline: Outline, size: int, junctions: Sequence[Junction]) -> tuple[Outline, Array]:
    """The outline with the junctions, which follow a tile's `size` unknowns.

    Also returns where the unknowns in the new outline's order stand among all those.
    """
    interior, fixed = (0,), ()
    groups: dict[Entity, list[int]] = {interior: [*range(outline.interior)]}
    for entity, own in outline.slices.items():
        groups[entity] = [*range(outline.interior + own.start, outline.interior + own.stop)]
    for unknown, junction in enumerate(junctions, size):
        groups.setdefault(junction.tiles if junction.tiles[1:] else interior, []).append(unknown)
    entities = tuple(sorted(groups.keys() - {interior}, key=entity_order))
    groups[fixed] = [*range(outline.interior + outline.shared, size)]
    order = np.array([k for name in (interior, *entities, fixed) for k in groups[name]], np.int32)
    return replace(
        outline,
        interior=len(groups[interior]),
        sizes=tuple(len(groups[entity]) for entity in entities),
        entities=entities,
        at_a_point=tuple(len(entity) > 2 for entity in entities),
    ), order


def joined(matrix: Any, junctions: Sequence[Junction], areas: Array) -> tuple[Any, Array]:
    """A tile's matrix with its junctions, given each one's areas of contact (junctions, n).

    Also returns what they add to the scale of round-off.
    """
    to_pads, to_air = np.array([(each.to_pads, each.to_air) for each in junctions]).T
    ties = scipy.sparse.csr_array(to_pads[:, None] * areas)
    own = (to_pads + to_air) * areas.sum(axis=1)
    diagonal = np.append(ties.sum(axis=0), own)
    whole = scipy.sparse.block_array([[matrix, -ties.T], [-ties, None]])
    return (whole + scipy.sparse.diags_array(diagonal)).tocsr(), 2 * diagonal
