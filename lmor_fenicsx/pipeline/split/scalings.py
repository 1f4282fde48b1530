"""The stage that adds up the subdomains' energies on each entity."""

from collections.abc import Callable, Sequence

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.estimation.scaling import Scaling, create_scaling
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.split.local_solvers import Directed
from lmor_fenicsx.pipeline.split.stages import KeyedStage, requested
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.stage import key_of

type DirectedEntity = tuple[Entity, Weights]


class Scalings:
    """An entity's `Scaling` for each direction of the references there."""

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains = subdomains
        self.stage: KeyedStage[DirectedEntity, Scaling, None] = subdomains.stage(
            "scalings", lambda item: item[0], stored=False
        )

    def directed(self, entity: Entity, weights: Weights) -> tuple[float, DirectedEntity]:
        """The scale of these weights on an entity, and the item for them."""
        scale, unit = direction(weights, self._subdomains.terms(entity))
        return scale, (entity, unit)

    def update(self, references: Sequence[Weights]) -> None:
        """Bring the stage up to date with the Neumann problems. Collective."""
        subdomains = self._subdomains
        neumann = subdomains.neumann

        def members(item: DirectedEntity) -> list[tuple[float, Directed]]:
            entity = item[0]
            scale, weights = next(
                (each[0], w) for w in references if (each := self.directed(entity, w))[1] == item
            )
            return [
                (s / scale, own) for s, own in (subdomains.directed(d, weights) for d in entity)
            ]

        def keys(entity: Entity) -> dict[DirectedEntity, str]:
            items = dict.fromkeys(self.directed(entity, each)[1] for each in references)
            return {
                item: key_of("scaling", item, [neumann.keys[own] for _, own in members(item)])
                for item in items
            }

        def part(wanted: tuple[Directed, Entity]) -> tuple[Array, Array, Array]:
            (label, _), entity = wanted
            problem, outline = neumann.results[wanted[0]].problem, subdomains.outlines[label]
            assert problem is not None
            block = problem.blocks.block(outline.entities.index(entity))
            own = outline.slices[entity]
            return block, problem.required[own], problem.masses[own]

        def prepare(items: list[DirectedEntity]) -> Callable[[DirectedEntity], Scaling]:
            wanted = ((own, item[0]) for item in items for _, own in members(item))
            get = requested(subdomains.context, lambda w: neumann.owner(w[0]), wanted, part)
            return lambda item: create_scaling(
                [(s, *get((own, item[0]))) for s, own in members(item)]
            )

        self.stage.refresh(subdomains.topology.sizes, keys, tuple(references), prepare=prepare)
