"""The reduced spaces: the bases of the interfaces, the cell spaces, and the system on them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.decomposition.wirebasket import extended_bases
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.options import thesis_value
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.subdomains import single
from lmor_fenicsx.pipeline.patch.trainer import Trainer
from lmor_fenicsx.pipeline.patch.vectors import (
    VectorStage,
    create_vector_stage,
    space_size,
    with_points,
)
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.reduced.projected_system import ProjectedSystem
from lmor_fenicsx.runtime.stage import Stage, key_of
from lmor_fenicsx.training.cells import CellSpace, Projection, create_cell_space
from lmor_fenicsx.training.interface import Vectors, create_vectors, no_vectors


class RequiredVectors(Protocol):
    """The vectors that a bound needs in the interfaces' spaces, beyond the trained ones."""

    def content_hashes(self, entity: Entity) -> list[str]:
        """A hash of each set of vectors that an interface's space must hold."""

    def fetch(self, entities: Iterable[Entity]) -> Mapping[Entity, list[Vectors]]:
        """The sets of vectors of these entities, in the same order. Collective."""


class Spaces:
    """The stages from the trained vectors to the reduced system. All is collective.

    Args:
        operators: The blocks.
        trainer: Holds the trained vectors.
        required: Holds the bound's.
        enrichment_kind: Spaces on one store share their vectors from enrichment if this is equal.

    Attributes:
        enriched: By interface, or by `(label,)` for a cell space. Kept while the key stands.
        bases: By interface: an orthonormal basis of the trained, required and enriched vectors.
        cells: By subdomain.
        system: The reduced system on the current spaces.
    """

    system: ProjectedSystem

    def __init__(
        self,
        operators: Operators,
        trainer: Trainer,
        required: RequiredVectors,
        enrichment_kind: str = "enriched",
    ) -> None:
        self._operators, self._enrichment_kind = operators, enrichment_kind
        self.trainer, self.required = trainer, required
        self.enriched: VectorStage[Entity] = create_vector_stage(operators, "bases")
        self.bases: VectorStage[Entity] = create_vector_stage(operators, "bases")
        self.cells: Stage[int, CellSpace, Projection] = operators.stage(
            "cell_bases", single, lambda space: space.projection
        )

    def update(self, plan: TrainingPlan, tol: float) -> None:
        """Follow a training: drop the enrichment of the spaces that it has changed, and rebuild."""
        operators, options = self._operators, self._operators.context.options
        keys = self.trainer.interfaces.keys | {(d,): k for d, k in operators.blocks.keys.items()}
        training, enrichment, estimator = (
            thesis_value(options, name) for name in ("training", "enrichment", "estimator")
        )
        variant = [options.decomposition, training, options.cell_training, enrichment, estimator]
        variant += [options.relative, options.splitting]
        self.enriched.update(
            operators.table(self.enriched).keys(
                keys, lambda entity: key_of(self._enrichment_kind, entity, keys[entity], variant)
            ),
            lambda _: lambda entity: no_vectors(space_size(operators, entity)),
        )
        self.rebuild(plan, tol)

    def rebuild(self, plan: TrainingPlan, tol: float) -> None:
        """Bring the bases, the cell spaces and the system up to date, as after an enrichment."""
        self._merge(plan)
        self._extend(plan, tol)
        operators, projections = self._operators, self.cells.summaries
        known = getattr(self, "system", None)
        if known is None or known.projections != projections:
            with operators.context.tally.phase("reduced"):
                summaries = self.bases.summaries
                sizes = {
                    entity: summaries[entity].count if entity in summaries else size
                    for entity, size in operators.topology.sizes.items()
                }
                self.system = ProjectedSystem(
                    dict(sorted(operators.outlines.items())), sizes, projections, known
                )

    def _merge(self, plan: TrainingPlan) -> None:
        operators, trained = self._operators, self.trainer.interfaces
        typical = plan.norm.of(plan.training[len(plan.training) // 2])

        def key(entity: Entity) -> str:
            return key_of(
                "basis",
                trained.keys[entity],
                direction(typical, operators.terms(entity))[1],
                trained.summaries[entity].content_hash,
                self.enriched.summaries[entity].content_hash,
                self.required.content_hashes(entity),
            )

        def prepare(entities: list[Entity]) -> Callable[[Entity], Vectors]:
            required = self.required.fetch(entities)
            wirebaskets = operators.wirebaskets.fetch(label for e in entities for label in e)

            def merge(entity: Entity) -> Vectors:
                unit = np.abs(direction(typical, operators.terms(entity))[1])
                diagonal = sum(
                    unit @ wirebaskets[label].diagonals[:, operators.outlines[label].slices[entity]]
                    for label in entity
                )
                parts = [trained.results[entity], self.enriched.results[entity], *required[entity]]
                return _orthonormal_union(parts, np.asarray(diagonal))

            return merge

        self.bases.update(operators.table(self.bases).keys(trained.keys, key, plan), prepare)

    def _extend(self, plan: TrainingPlan, tol: float) -> None:
        operators, summaries, trained = self._operators, self.bases.summaries, self.trainer.cells

        def key(label: int) -> str:
            outline = operators.outlines[label]
            return key_of(
                "cell space",
                operators.wirebaskets.keys[label],
                trained.summaries[label].content_hash if label in trained.keys else None,
                plan.pairs(outline.terms),
                [summaries[e].content_hash for e in outline.entities if e in summaries],
                self.enriched.summaries[label,].content_hash,
            )

        def prepare(wanted: list[int]) -> Callable[[int], CellSpace]:
            outlines = operators.outlines
            bases = with_points(
                operators, self.bases, (e for d in wanted for e in outlines[d].entities)
            )

            def extend(label: int) -> CellSpace:
                outline = outlines[label]
                columns = {entity: bases[entity].columns for entity in outline.entities}
                step = operators.wirebaskets.results[label].step
                return create_cell_space(
                    operators.blocks.results[label],
                    extended_bases(step, outline.slices, columns),
                    np.concatenate([[], *(bases[e].importance for e in outline.entities)]),
                    plan.pairs(outline.terms),
                    trained.results.get(label, no_vectors(outline.interior)).columns,
                    self.enriched.results[label,].columns,
                    tol,
                    operators.context.factorizer,
                )

            return extend

        keys = operators.table(self.cells).keys(operators.outlines, key, plan)
        self.cells.update(keys, prepare, accept=lambda projection: projection.tol <= tol)


def _orthonormal_union(parts: list[Vectors], diagonal: Array) -> Vectors:
    """A basis of all the vectors, the important first.

    Orthonormal in the diagonal's product, it keeps the reduced system well scaled at any contrast.
    """
    importance = np.concatenate([part.importance for part in parts]).clip(max=1.0)
    order = np.argsort(-importance, kind="stable")
    columns = np.hstack([part.columns for part in parts])[:, order]
    basis, accepted = extend_basis(None, columns, diagonal)
    return create_vectors(basis, importance[order][accepted])
