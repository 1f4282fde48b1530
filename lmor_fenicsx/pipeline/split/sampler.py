"""Samples of local solutions on an entity, from subdomains on any rank."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.estimation.references import nearest
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.local_solvers import Directed
from lmor_fenicsx.pipeline.split.stages import requested
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.training.sampling import SAMPLES, is_cheap, sample_entity


def training_weights(
    subdomains: Subdomains, plan: TrainingPlan, entity: Entity
) -> dict[str, Weights]:
    """The parameters at which an entity is sampled, by a hash of their direction on its patch."""
    patch = subdomains.topology.interfaces[entity]
    if subdomains.context.options.training == "none" or not is_cheap(patch):
        return {}
    terms = subdomains.terms(patch.subdomains)
    return {_name(direction(weights, terms)[1]): weights for weights in plan.training}


class Sampler:
    """Fetches what this rank needs to sample some entities at some weights. That is collective."""

    def __init__(
        self, subdomains: Subdomains, plan: TrainingPlan, wanted: Mapping[Entity, Iterable[Weights]]
    ) -> None:
        self._subdomains, self._wanted = subdomains, wanted
        context, groups = subdomains.context, subdomains.term_groups()
        self._references = {
            weights: nearest(plan.norm.of(weights), plan.references, groups)[0]
            for weights in plan.training
        }

        @lru_cache(maxsize=1024)
        def values(item: Directed) -> Array:
            rng = np.random.default_rng([int(context.options.seed), item[0] % 2**32])
            return subdomains.neumann_solver(item).sample(rng, SAMPLES)

        def items(of: Any) -> Iterator[Directed]:
            for entity, weights in wanted.items():
                for label in subdomains.topology.interfaces[entity].subdomains:
                    yield from (subdomains.directed(label, of(each))[1] for each in weights)

        owner, matrix = subdomains.neumann.owner, subdomains.solvers.boundary_matrix
        self._matrix = requested(context, owner, items(tuple), matrix)
        self._values = requested(context, owner, items(self._references.get), values)

    def samples(self, entity: Entity) -> Iterator[tuple[Weights, Array]]:
        """For each of an entity's weights the nearest reference, and the samples in its scale."""
        subdomains = self._subdomains
        patch = subdomains.topology.interfaces[entity]
        for weights in self._wanted.get(entity, ()):
            reference, members = self._references[weights], {}
            with subdomains.context.tally.phase("trainings"):
                for label in patch.subdomains:
                    scale, item = subdomains.directed(label, weights)
                    energy, norm = subdomains.directed(label, reference)
                    members[label] = scale, self._matrix(item), self._values(norm) / energy**0.5
                hermitian = all(
                    outline.is_hermitian(weights) for outline in patch.outlines.values()
                )
                found = sample_entity(
                    entity, patch, members, hermitian, subdomains.context.factorizer
                )
            yield reference, found


@lru_cache(maxsize=1024)
def _name(unit: Weights) -> str:
    return digest(unit)
