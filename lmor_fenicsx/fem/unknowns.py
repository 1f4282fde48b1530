"""A subdomain's unknowns in the order of their positions, and in the order of its matrices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, Outline
from lmor_fenicsx.decomposition.topology import entity_order
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.records import digest


@dataclass(frozen=True)
class Arrangement:
    """The unknowns in the order of the matrices: interior, shared entity by entity, fixed.

    Attributes:
        outline: The sizes, with no terms and no loads.
        order: Where they stand in the order of their positions.
        places: Where each of `Unknowns.ids` stands here.
    """

    outline: Outline
    order: Array
    places: Array


@dataclass(frozen=True)
class Unknowns:
    """All unknowns of a subdomain, constrained or not, ordered by position and then by kind.

    Attributes:
        ids: Their numbers in the mesh, ascending.
        places: Where each of these stands in the order.
        kinds: Their kinds, in that order.
        shared: Where each entity's unknowns stand, ascending, with their points.
        content_hash: Of the positions, the kinds and the sharing.
    """

    ids: Array
    places: Array
    kinds: Array
    shared: dict[Entity, tuple[Array, Array]]
    content_hash: str
    _arranged: dict[bytes, Arrangement] = field(default_factory=dict, init=False, repr=False)

    def index(self, ids: Array) -> Array | slice:
        """Where these numbers stand in `ids`."""
        if np.array_equal(ids, self.ids):
            return slice(None)
        at = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        if (self.ids[at] != ids).any():
            raise LmorError(
                "a dS integral on the subdomain's boundary couples unknowns off the facet, as "
                "jumps and normal derivatives do. Choose subdomains that have those facets inside."
            )
        return at.astype(np.int32)

    def arranged(self, fixed: Array) -> Arrangement:
        """The order of the matrices, given a mask of the fixed unknowns. The last one is kept."""
        if (key := np.packbits(fixed).tobytes()) not in self._arranged:
            self._arranged.clear()
            self._arranged[key] = self._arrange(fixed)
        return self._arranged[key]

    def _arrange(self, fixed: Array) -> Arrangement:
        inside, shared, at_a_point = ~fixed, {}, []
        for entity, (at, points) in self.shared.items():
            if len(free := np.flatnonzero(inside[at])):
                shared[entity], inside[at] = at[free], False
                # They are sorted by position, so if the ends coincide, all do.
                at_a_point.append(points[free[0]].tolist() == points[free[-1]].tolist())
        interior, sizes = np.flatnonzero(inside), tuple(map(len, shared.values()))
        order = np.concatenate([interior, *shared.values(), np.flatnonzero(fixed)])
        outline = Outline(len(interior), sizes, tuple(shared), tuple(at_a_point), (), (), ())
        return Arrangement(outline, order.astype(np.int32), _inverse(order)[self.places])


def order_unknowns(
    ids: Array, points: Array, kinds: Array, sharing: Mapping[Entity, Array]
) -> Unknowns:
    """Order a subdomain's unknowns, which may be listed more than once."""
    if (ids[1:] <= ids[:-1]).any():
        ids, first = np.unique(ids, return_index=True)
        points, kinds = points.take(first, axis=0), kinds[first]
    order = np.lexsort((kinds, *points.T))
    points, kinds = points.take(order, axis=0), kinds[order].astype(np.int64)
    places = _inverse(order)
    shared = {
        entity: np.sort(places[np.searchsorted(ids, sharing[entity])])
        for entity in sorted(sharing, key=entity_order)
    }
    # Where position and kind tie, as on the two sides of a crack, the mesh's numbering decides.
    tied = np.logical_and.reduce([key[1:] == key[:-1] for key in (kinds, *points.T)])
    numbering = ids[order] if tied.any() else None
    content_hash = digest(points, kinds, list(shared.items()), numbering)
    with_points = {entity: (at, points.take(at, axis=0)) for entity, at in shared.items()}
    return Unknowns(ids, places, kinds.astype(np.int8), with_points, content_hash)


def _inverse(order: Array) -> Array:
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places
