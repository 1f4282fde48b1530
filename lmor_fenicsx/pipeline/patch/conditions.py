"""The condition numbers of the bound's patches."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.estimation.condition import (
    HARMLESS,
    PatchCondition,
    skeleton_condition,
    whole_condition,
)
from lmor_fenicsx.estimation.references import spread
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.subdomains import DirectedPatch
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.runtime.stage import Stage, key_of
from lmor_fenicsx.training.cells import Projection


class PatchConditions:
    """A cheap estimate on each dense patch's skeleton, and a dear one where that leaves doubt."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._skeleton, self._whole = (
            operators.stage("checks", lambda item: item[0], lambda each: each.value)
            for _ in range(2)
        )

    def worst(
        self,
        plan: TrainingPlan,
        reference: Weights,
        norms: Sequence[Weights],
        cells: Mapping[int, Projection],
    ) -> list[float]:
        """The largest condition number of a patch, in each of these norms. Collective.

        Args:
            plan: The current one.
            reference: The one of its references that serves the norms.
            norms: Weights of energies. Each loses at most its spread from the reference.
            cells: By subdomain, for the condition numbers of the interiors.
        """
        operators = self._operators
        patches = operators.topology.patches
        items = {(name, direction(reference, operators.terms(name))[1]) for name in patches}
        dense = {item for item in items if not operators.is_sparse(patches[item[0]])}
        self._update(
            self._skeleton,
            "skeleton condition",
            plan,
            dense,
            partial(self._on_skeletons, reference),
        )
        values = {item: self._skeleton.summaries[item] for item in dense}
        doubtful = items - {
            item
            for item, value in values.items()
            if value * (1 + max(cells[label].condition for label in item[0])) <= HARMLESS
        }
        self._update(self._whole, "patch condition", plan, doubtful, self._on_whole_patches)
        values |= {item: self._whole.summaries[item] for item in doubtful}
        largest: dict[tuple[bool, ...], float] = {}
        for (name, _), value in values.items():
            terms = operators.terms(name)
            largest[terms] = max(value, largest.get(terms, 0.0))
        return [
            max((v * spread(norm, reference, [terms]) for terms, v in largest.items()), default=0.0)
            for norm in norms
        ]

    def _update(
        self,
        stage: Stage[DirectedPatch, PatchCondition, float],
        kind: str,
        plan: TrainingPlan,
        needed: set[DirectedPatch],
        prepare: Callable[[list[DirectedPatch]], Callable[[DirectedPatch], PatchCondition]],
    ) -> None:
        operators = self._operators

        def keys(name: Entity) -> dict[DirectedPatch, str]:
            return {
                (name, unit): key_of(kind, name, operators.operator_keys(name, [each]), unit)
                for unit, each in operators.distinct(name, plan.references).items()
            }

        current = operators.table(stage).several(operators.topology.patches, keys, plan)
        stage.update(current, prepare, needed=needed.__contains__)

    def _on_skeletons(
        self, reference: Weights, items: list[DirectedPatch]
    ) -> Callable[[DirectedPatch], PatchCondition]:
        operators, patches = self._operators, self._operators.topology.patches
        problems = operators.problems((patches[name], reference) for name, _ in items)
        wirebaskets = operators.wirebaskets.fetch(label for name, _ in items for label in name)

        def estimate(item: DirectedPatch) -> PatchCondition:
            name, unit = item
            scales = {label: np.abs(unit) @ wirebaskets[label].diagonals for label in name}
            with problems(patches[name], reference) as problem:
                return skeleton_condition(problem, scales)

        return estimate

    def _on_whole_patches(
        self, items: list[DirectedPatch]
    ) -> Callable[[DirectedPatch], PatchCondition]:
        operators, patches = self._operators, self._operators.topology.patches
        blocks = operators.blocks.fetch(label for name, _ in items for label in name)
        factorizer = operators.context.factorizer
        return lambda item: whole_condition(patches[item[0]], blocks, item[1], factorizer)
