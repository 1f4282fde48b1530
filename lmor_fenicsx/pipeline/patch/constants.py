"""The constants of the bound on patches, and the vectors that their proofs need in the spaces."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.local_problem import one_by_one
from lmor_fenicsx.decomposition.wirebasket import patch_step, patch_unity
from lmor_fenicsx.estimation.constants import Constants, compute_constants
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.vectors import VectorStage, with_points
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.runtime.stage import Stage, key_of
from lmor_fenicsx.training.interface import Vectors


@dataclass(frozen=True)
class ConstantsSummary:
    """What all ranks know of a patch's constants: their values, and the hashes of the additions."""

    values: tuple[float, ...]
    content_hashes: dict[Entity, str]


class PatchConstants:
    """The stage of the constants, by maximal entity. To `Spaces` it is the `RequiredVectors`."""

    def __init__(self, operators: Operators, trained: VectorStage[Entity]) -> None:
        self._operators, self._trained = operators, trained
        self._stage: Stage[Entity, Constants, ConstantsSummary] = operators.stage(
            "constants", tuple, _summary
        )

    def prove(self, plan: TrainingPlan) -> None:
        """Bring the constants up to date with the trained spaces. Collective."""
        operators = self._operators
        patches, trained = operators.topology.patches, self._trained.summaries

        def key(name: Entity) -> str:
            return key_of(
                "constants",
                name,
                operators.operator_keys(name, plan.references),
                operators.context.options.decomposition,
                list(operators.distinct(name, plan.references)),
                [
                    trained[entity].content_hash
                    for entity in patches[name].inner
                    if entity in trained
                ],
            )

        def prepare(names: list[Entity]) -> Callable[[Entity], Constants]:
            references = {name: operators.distinct(name, plan.references) for name in names}
            problems = operators.problems(
                (patches[name], w) for name in names for w in references[name].values()
            )
            wirebaskets = operators.wirebaskets.fetch(label for name in names for label in name)
            bases = with_points(
                operators, self._trained, (e for n in names for e in patches[n].inner)
            )
            return lambda name: compute_constants(
                one_by_one(problems, patches[name], references[name].values()),
                patch_step(patches[name], wirebaskets),
                patch_unity(patches[name], wirebaskets),
                {entity: bases[entity].columns for entity in patches[name].inner},
            )

        self._stage.update(operators.table(self._stage).keys(patches, key, plan), prepare)

    def value(self, plan: TrainingPlan, name: Entity, unit: Weights) -> float:
        """λ of a patch, for the direction that one of the plan's references has there."""
        position = list(self._operators.distinct(name, plan.references)).index(unit)
        return self._stage.summaries[name].values[position]

    def content_hashes(self, entity: Entity) -> list[str]:
        """The hashes of the vectors that the proofs add to an interface's space."""
        return [self._stage.summaries[name].content_hashes[entity] for name in self._adding(entity)]

    def fetch(self, entities: Iterable[Entity]) -> dict[Entity, list[Vectors]]:
        """The vectors that the proofs add to these spaces. Collective."""
        names = {entity: self._adding(entity) for entity in entities}
        found = self._stage.fetch(name for each in names.values() for name in each)
        return {e: [found[name].additions[e] for name in each] for e, each in names.items()}

    def _adding(self, entity: Entity) -> list[Entity]:
        """The patches whose proofs add vectors to an entity's space."""
        proofs, names = self._stage.summaries, self._operators.outlines[entity[0]].entities
        return sorted(n for n in names if n in proofs and entity in proofs[n].content_hashes)


def _summary(constants: Constants) -> ConstantsSummary:
    hashes = {entity: added.content_hash for entity, added in constants.additions.items()}
    return ConstantsSummary(constants.values, hashes)
