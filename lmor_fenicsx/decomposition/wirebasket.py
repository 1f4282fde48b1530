"""The wirebasket decomposition of the skeleton, and a partition of unity on it.

A function on an entity is extended to the entities that it contains: a vertex value to its edges,
an edge function to its faces. With `X` the step from each entity's covers (the minimal entities
that contain it) to the entity,

    extension  E = (1 − X)⁻¹,      projection onto the entities' own parts  1 − X.

The thesis (Buhr 2019, "ArbiLoMod") extends linearly along straight edges. Here `X` takes the
nearest unknown of each cover, weighted by inverse distance. That is the same on a straight edge,
needs no boxes, is constant towards the boundary, and does not depend on any coefficient.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from lmor_fenicsx.decomposition.block import Block, Entity, Outline
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.records import record


@record
class Wirebasket:
    """The decomposition on one subdomain's shared unknowns. Neighbours agree where they meet.

    Attributes:
        step: (shared, shared) the sparse, nilpotent `X`.
        unity: (shared,) for each maximal entity, its function of the partition of unity.
        diagonals: (terms, shared) the block's `scales`: as a rule, the matrices' diagonals.
    """

    step: Any
    unity: dict[Entity, Array]
    diagonals: Array


def create_wirebasket(block: Block, basic: bool = False) -> Wirebasket:
    """Build the decomposition from the positions of a block's shared unknowns.

    The `basic` one has `X = 0`. The bound needs a smooth partition of unity in either case.
    """
    outline = block.outline
    covers = {entity: _covers(entity, outline.entities) for entity in outline.entities}
    step = _step(outline, dict.fromkeys(covers, []) if basic else covers, block.points, block.kinds)
    # A partition of unity multiplies all components alike, whatever they evaluate.
    spread = _step(outline, covers, block.points, np.zeros_like(block.kinds))
    unity = {}
    for entity in (entity for entity in outline.entities if not covers[entity]):
        ones = np.zeros(outline.shared)
        ones[outline.slices[entity]] = 1.0
        unity[entity] = extend(spread, ones)
    return Wirebasket(step, unity, block.scales[:, outline.interior : -1].copy())


def extend(step: Any, parts: Array) -> Array:
    """The skeleton function with the given parts on the entities: `(1 + X + X² + …) parts`."""
    total = parts
    while (parts := step @ parts).any():
        total = total + parts
    return total


def project(step: Any, values: Array) -> Array:
    """The parts on the entities of which a skeleton function is the extension."""
    return values - step @ values


def extended_bases(
    step: Any, slices: Mapping[Entity, slice], bases: Mapping[Entity, Array]
) -> Array:
    """The extensions of the given entities' basis vectors, side by side."""
    dtype = np.result_type(float, *{basis.dtype for basis in bases.values()})
    parts = np.zeros((step.shape[0], sum(basis.shape[1] for basis in bases.values())), dtype)
    column = 0
    for entity, basis in bases.items():
        parts[slices[entity], column : column + basis.shape[1]] = basis
        column += basis.shape[1]
    return extend(step, parts)


def patch_step(patch: Patch, wirebaskets: Mapping[int, Wirebasket]) -> Any:
    """`X` on a patch's inner unknowns, for functions that vanish on the outer ones."""
    triplets = []
    for label, outline in patch.outlines.items():
        place = patch.place(label)
        # Each entity's rows are taken once, from its first subdomain.
        first = np.repeat([entity[0] == label for entity in outline.entities], outline.sizes)
        step = wirebaskets[label].step
        row = np.repeat(np.arange(outline.shared), np.diff(step.indptr))
        rows, columns = place[row], place[step.indices]
        keep = first.astype(bool)[row] & (np.maximum(rows, columns) < patch.inner_size)
        triplets.append((step.data[keep], rows[keep], columns[keep]))
    data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), shape=(patch.inner_size,) * 2)


def patch_unity(patch: Patch, wirebaskets: Mapping[int, Wirebasket]) -> Array:
    """The partition of unity's function for a maximal entity's patch, on the inner unknowns."""
    return np.concatenate(
        [
            wirebaskets[entity[0]].unity[patch.subdomains][patch.outlines[entity[0]].slices[entity]]
            for entity in patch.inner
        ]
    )


def _covers(entity: Entity, entities: tuple[Entity, ...]) -> list[Entity]:
    above = [set(other) for other in entities if set(other) > set(entity)]
    return [tuple(sorted(a)) for a in above if not any(b < a for b in above)]


def _step(outline: Outline, covers: dict[Entity, list[Entity]], points: Array, kinds: Array) -> Any:
    none = np.arange(0)
    triplets = [(none.astype(float), none, none)]
    for entity in (entity for entity in outline.entities if covers[entity]):
        own = outline.slices[entity]
        nearest, distances = [], []
        for cover in (outline.slices[name] for name in covers[entity]):
            distance = cdist(points[own], points[cover])
            distance[(kinds[own, None] != kinds[cover]) | (kinds[own, None] < 0)] = np.inf
            nearest.append(cover.start + distance.argmin(axis=1))
            distances.append(distance.min(axis=1))
        weights = 1 / np.maximum(distances, 1e-100)  # (covers, unknowns)
        which, row = np.nonzero(weights)
        share = weights[which, row] / weights.sum(axis=0)[row]
        triplets.append((share, own.start + row, np.array(nearest)[which, row]))
    data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), shape=(outline.shared,) * 2)
