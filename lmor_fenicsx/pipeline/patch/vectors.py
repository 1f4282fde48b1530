"""Stages whose results are sets of vectors on an entity or in an interior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.pipeline.patch.subdomains import Subdomains
from lmor_fenicsx.runtime.stage import Stage
from lmor_fenicsx.training.interface import Vectors


@dataclass(frozen=True)
class VectorsSummary:
    """What all ranks know of a set of vectors.

    Attributes:
        content_hash: Of the values. Keys of results built on the vectors hold it in place of their
            key, since the vectors under one key differ with the tolerance and by round-off.
        unknowns: Their length.
        count: Their number.
        tol: The tolerance to which they were trained.
    """

    content_hash: str
    unknowns: int
    count: int
    tol: float


type VectorStage[Item] = Stage[Item, Vectors, VectorsSummary]


def create_vector_stage(
    subdomains: Subdomains, name: str, labels: Callable[[Any], tuple[int, ...]] = tuple
) -> VectorStage[Any]:
    """A stage of vectors. `labels` gives an item's subdomains."""
    return subdomains.stage(name, labels, _summary)


def space_size(subdomains: Subdomains, entity: Entity) -> int:
    """The number of unknowns of an entity, or of the interior `(label,)`."""
    if len(entity) == 1:
        return subdomains.outlines[entity[0]].interior
    return subdomains.topology.sizes[entity]


def with_points(
    subdomains: Subdomains, stage: VectorStage[Entity], entities: Iterable[Entity]
) -> dict[Entity, Vectors]:
    """Fetch these entities' vectors. One that is a point keeps all its unknowns. Collective."""
    wanted = set(entities)
    found = dict(stage.fetch(entity for entity in wanted if entity in stage.keys))
    for entity in wanted - found.keys():
        size = space_size(subdomains, entity)
        found[entity] = Vectors(np.eye(size), np.ones(size), 0.0, "")
    return found


def _summary(vectors: Vectors) -> VectorsSummary:
    unknowns, count = vectors.columns.shape
    return VectorsSummary(vectors.content_hash, unknowns, count, vectors.tol)
