"""A board's heat model as one linear system, for checking the library with another solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.boards.heat_source import HeatSource
from lmor_fenicsx.decomposition.block import Entity, Outline, consecutive, indices
from lmor_fenicsx.linalg.dense import Array


@dataclass(frozen=True)
class WholeSystem:
    """The energy `uᵀ A u` and the load of all tiles. Not public.

    Attributes:
        matrix: On the free unknowns, and then the held ones.
        load: Likewise.
        lift: The held unknowns' rises.
        places: By label, where the values of a tile's field stand.
    """

    matrix: Any
    load: Array
    lift: Array
    places: Mapping[int, Array]

    def joined(self, rises: Mapping[int, Array]) -> Array:
        """The tiles' values as one vector."""
        vector = np.empty(len(self.load))
        for label, values in rises.items():
            vector[self.places[label]] = values
        return vector


def whole_system(source: HeatSource) -> WholeSystem:
    """Add up the tiles as they were last solved. The problem must be on a single rank."""
    labels = list(source.hashes())
    matrices = dict(zip(labels, map(source.matrices(labels), labels), strict=True))
    loads = dict(zip(labels, map(source.loads(labels), labels), strict=True))
    free, size = _numbered({label: each.outline for label, each in matrices.items()})
    held = consecutive(((label, len(each.lift)) for label, each in loads.items()), size)
    places = {label: np.append(free[label], indices([held[label]])) for label in labels}
    in_field = {label: at[np.argsort(matrices[label].order)] for label, at in places.items()}
    lift = np.concatenate([each.lift for each in loads.values()])
    load, triplets = np.zeros(size + len(lift)), []
    for label, at in places.items():
        load[at] += loads[label].vectors[:, 0]
        own, at = matrices[label].matrix((1.0, 0.0)).tocoo(), at.astype(np.int32)
        triplets.append((own.data, at[own.row], at[own.col]))
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    matrix = scipy.sparse.coo_array((values, (rows, columns)), (len(load),) * 2).tocsr()
    return WholeSystem(matrix, load, lift, in_field)


def _numbered(outlines: Mapping[int, Outline]) -> tuple[dict[int, Array], int]:
    """Where each tile's free unknowns stand among all, and the number of these."""
    sizes: dict[Entity, int] = {}
    for label, outline in outlines.items():
        sizes |= {(label,): outline.interior} | dict(
            zip(outline.entities, outline.sizes, strict=True)
        )
    slices = consecutive(sizes.items())
    places = {d: indices(slices[e] for e in ((d,), *o.entities)) for d, o in outlines.items()}
    return places, sum(sizes.values())
