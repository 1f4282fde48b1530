"""Which subdomains meet where. Every rank holds this table, and nothing of the size of the mesh."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain

from lmor_fenicsx.decomposition.block import Entity, Outline, consecutive, indices
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array


class Patch:
    """A set of subdomains, with its skeleton unknowns numbered: inner entities first.

    An entity is inner if all its subdomains are in the patch, so that a function on it can be
    extended by zero.
    """

    def __init__(self, subdomains: Iterable[int], outlines: Mapping[int, Outline]) -> None:
        self.subdomains = tuple(sorted(subdomains))
        self.outlines = {label: outlines[label] for label in self.subdomains}
        self.sizes = {
            entity: size
            for outline in self.outlines.values()
            for entity, size in zip(outline.entities, outline.sizes, strict=True)
        }
        members = set(self.subdomains)
        names = sorted(self.sizes, key=entity_order)
        self.inner = [entity for entity in names if members.issuperset(entity)]
        self.outer = [entity for entity in names if not members.issuperset(entity)]
        self.inner_size = sum(self.sizes[entity] for entity in self.inner)
        self.size = sum(self.sizes.values())

    @cached_property
    def slices(self) -> dict[Entity, slice]:
        """Where each entity lies among the patch's skeleton unknowns."""
        return consecutive((entity, self.sizes[entity]) for entity in self.inner + self.outer)

    def place(self, label: int) -> Array:
        """Where a subdomain's shared unknowns lie among them."""
        return indices(self.slices[entity] for entity in self.outlines[label].entities)


class Topology:
    """The entities of a decomposition, ordered by inclusion of their sets of subdomains.

    Args:
        outlines: By subdomain.
        earlier: One whose patches are taken over where their outlines are the same.

    Attributes:
        sizes: The number of unknowns of each entity.
        interfaces: The entities that are more than a point, each with the patch on which it is
            trained: the subdomains of all entities that contain it.
        patches: The maximal entities, each with the patch of its subdomains. The bound is a sum
            over these.
    """

    def __init__(self, outlines: Mapping[int, Outline], earlier: "Topology | None" = None) -> None:
        self.outlines = outlines = dict(sorted(outlines.items()))
        known = {} if earlier is None else earlier.outlines
        changed = {d for d in {*outlines, *known} if outlines.get(d) is not known.get(d)}
        self.shape = shape_of(outlines)
        self.sizes: dict[Entity, int] = {}
        self.interfaces: dict[Entity, Patch] = {}
        self.patches: dict[Entity, Patch] = {}
        for label, outline in outlines.items():
            # The patches that a subdomain's entities have lie within those entities.
            is_kept = changed.isdisjoint(chain((label,), *outline.entities))
            for entity, size, at_a_point in zip(
                outline.entities, outline.sizes, outline.at_a_point, strict=True
            ):
                if earlier is not None and is_kept:
                    if entity[0] == label:
                        self._take_over(entity, earlier)
                    continue
                _check_agreement(entity, size, outlines)
                if entity[0] != label:
                    continue
                self.sizes[entity] = size
                above = [other for other in outline.entities if set(other).issuperset(entity)]
                if len(above) == 1:
                    self.patches[entity] = Patch(entity, outlines)
                if not at_a_point:
                    self.interfaces[entity] = Patch(set().union(*above), outlines)

    def _take_over(self, entity: Entity, earlier: "Topology") -> None:
        self.sizes[entity] = earlier.sizes[entity]
        for own, other in (self.patches, earlier.patches), (self.interfaces, earlier.interfaces):
            if entity in other:
                own[entity] = other[entity]

    def around(self, subdomains: Iterable[int]) -> Patch:
        """These subdomains, and all that share an unknown with them."""
        members = set(subdomains)
        entities = (entity for label in members for entity in self.outlines[label].entities)
        return Patch(members.union(*entities), self.outlines)

    @cached_property
    def neighbourhoods(self) -> dict[int, Patch]:
        """For each subdomain, the patch on which its cell space can be trained."""
        return {label: self.around([label]) for label in self.outlines}


def shape_of(outlines: Mapping[int, Outline]) -> dict[int, tuple[object, ...]]:
    """All that a topology depends on."""
    return {label: (o.interior, o.entities, o.sizes, o.at_a_point) for label, o in outlines.items()}


def entity_order(entity: Entity) -> tuple[int, Entity]:
    """A sort key that puts an entity before those that it contains."""
    return -len(entity), entity


def _check_agreement(entity: Entity, size: int, outlines: Mapping[int, Outline]) -> None:
    for label in entity:
        place = outlines[label].slices.get(entity)
        if place is None or place.stop - place.start != size:
            raise LmorError(
                f"The subdomains {entity} disagree on the free unknowns that they share. Their "
                "meshes and Dirichlet conditions must match where they meet."
            )
