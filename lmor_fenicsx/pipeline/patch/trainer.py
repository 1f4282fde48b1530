"""The training of the interface spaces, and of cell spaces by transfer operators."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.local_problem import LocalProblem, LocalProblems, one_by_one
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.decomposition.wirebasket import patch_step
from lmor_fenicsx.options import thesis_value
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.subdomains import single
from lmor_fenicsx.pipeline.patch.vectors import VectorStage, create_vector_stage, space_size
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.runtime.stage import key_of
from lmor_fenicsx.training.cell_transfer import train_cell
from lmor_fenicsx.training.cells import is_exact
from lmor_fenicsx.training.interface import Vectors, no_vectors, train_interface


class Trainer:
    """The stages of the training. All is collective.

    Attributes:
        interfaces: The trained vectors, by interface.
        cells: By subdomain, where a transfer operator trains the cell space.
        outdated: The interfaces whose vectors were trained for other blocks or another plan.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators, self._options = operators, operators.context.options
        self._training = thesis_value(self._options, "training")
        work = "bases" if self._training == "none" else "trainings"
        self.interfaces: VectorStage[Entity] = create_vector_stage(operators, work)
        self.cells: VectorStage[int] = create_vector_stage(operators, "cell_trainings", single)
        self.outdated: set[Entity] = set()
        self._due: set[Entity] = set()
        # By interface: the key that it has whatever the load case, and that of its vectors.
        self._trained_for: dict[Entity, tuple[str, str]] = {}

    def train(self, plan: TrainingPlan, tol: float, cell_tol: float) -> None:
        """Bring both stages up to date. Spaces trained to a tighter tolerance are kept."""
        self._train_interfaces(plan, tol)
        if self._options.cell_training == "transfer":
            self._train_cells(plan, cell_tol)

    def schedule_training(self, entities: Iterable[Entity]) -> None:
        """Have the next `train` take those of these that are outdated, or else all that are."""
        self._due = self.outdated.intersection(entities) or self.outdated

    def _train_interfaces(self, plan: TrainingPlan, tol: float) -> None:
        operators = self._operators
        patches = operators.topology.interfaces
        keys = operators.table(self.interfaces).keys(
            patches, lambda entity: self._training_key(plan, entity, patches[entity]), plan
        )

        # Vectors that were trained with another load case are kept, and enrichment adds the rest.
        known, summaries = self.interfaces.keys, self.interfaces.summaries
        lasting = operators.table("lasting training").keys(
            patches, lambda e: self._training_key(plan, e, patches[e], lasting=True), plan
        )
        kept = {
            entity: known[entity]
            for entity, key in lasting.items()
            if self._trained_for.get(entity) == (key, known.get(entity))
            and summaries[entity].tol <= tol
        }
        keys = {**keys, **kept}

        def prepare(entities: list[Entity]) -> Callable[[Entity], Vectors]:
            if self._training == "none":
                return lambda entity: no_vectors(space_size(operators, entity))
            problems = self._training_problems(plan, [patches[e] for e in entities])
            wirebaskets = operators.wirebaskets.fetch(
                label for e in entities for label in patches[e].subdomains
            )
            return lambda e: train_interface(
                e,
                patch_step(patches[e], wirebaskets),
                problems(patches[e]),
                tol,
                np.random.default_rng(int(keys[e], 16)),
                self._training,
            )

        if self._options.retraining == "as_needed":
            self.outdated = {
                entity
                for entity, key in keys.items()
                if known.get(entity, key) != key
                and summaries[entity].unknowns == space_size(operators, entity)
                and summaries[entity].tol <= tol
            } - self._due
            keys = {**keys, **{entity: known[entity] for entity in self.outdated}}
        self.interfaces.update(keys, prepare, accept=lambda vectors: vectors.tol <= tol)
        self._due = set()
        self._trained_for = {e: (lasting[e], keys[e]) for e in keys.keys() - self.outdated}

    def _train_cells(self, plan: TrainingPlan, tol: float) -> None:
        operators, method = self._operators, self._training
        patches = operators.topology.neighbourhoods
        keys = operators.table(self.cells).keys(
            [label for label in patches if not is_exact(operators.outlines[label])],
            lambda label: self._training_key(plan, (label,), patches[label]),
            plan,
        )

        def prepare(labels: list[int]) -> Callable[[int], Vectors]:
            problems = self._training_problems(plan, [patches[label] for label in labels])

            def train(label: int) -> Vectors:
                return train_cell(
                    operators.blocks.results[label],
                    plan.pairs(operators.outlines[label].terms),
                    plan.pairs(operators.terms(patches[label].subdomains)),
                    problems(patches[label]),
                    tol,
                    np.random.default_rng(int(keys[label], 16)),
                    "auto" if method == "none" else method,
                    operators.context.factorizer,
                )

            return train

        self.cells.update(keys, prepare, accept=lambda vectors: vectors.tol <= tol)

    def _training_key(
        self, plan: TrainingPlan, entity: Entity, patch: Patch, lasting: bool = False
    ) -> str:
        operators, options = self._operators, self._options
        keys = operators.operator_keys if lasting else operators.keys
        return key_of(
            "trained",
            entity,
            keys(patch.subdomains, (*plan.training, *plan.references)),
            plan.pairs(operators.terms(patch.subdomains)),
            (int(options.seed), self._training, options.decomposition),
        )

    def _training_problems(
        self, plan: TrainingPlan, patches: list[Patch]
    ) -> Callable[[Patch], Iterator[tuple[LocalProblem, LocalProblem]]]:
        """For each of these patches, its problem and its norm at each training parameter."""

        def weights(patch: Patch) -> Iterable[Weights]:
            return self._operators.distinct(patch.subdomains, plan.training).values()

        problems = self._operators.problems(
            (patch, each)
            for patch in patches
            for w in weights(patch)
            for each in (w, plan.norm.of(w))
        )
        return lambda patch: _with_norms(problems, patch, weights(patch), plan)


def _with_norms(
    problems: LocalProblems, patch: Patch, weights: Iterable[Weights], plan: TrainingPlan
) -> Iterator[tuple[LocalProblem, LocalProblem]]:
    if plan.norm.is_energy:
        yield from ((problem, problem) for problem in one_by_one(problems, patch, weights))
    elif plan.norm.is_for_waves:
        for each in weights:
            with problems(patch, each) as problem, problems(patch, plan.norm.of(each)) as norm:
                yield problem, norm
    else:
        with problems(patch, plan.references[0]) as norm:
            yield from ((problem, norm) for problem in one_by_one(problems, patch, weights))
