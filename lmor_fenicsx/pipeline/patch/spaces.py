"""The reduced spaces: training, the bound's constants, and the bases made of their vectors."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.decomposition.local_problem import LocalProblem, LocalProblems
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.decomposition.wirebasket import extended_bases, patch_step, patch_unity
from lmor_fenicsx.estimation.constants import Constants, compute_constants
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.options import thesis_value
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.subdomains import single
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.reduced.projected_system import ProjectedSystem
from lmor_fenicsx.runtime.stage import Stage, key_of
from lmor_fenicsx.training.cell_transfer import train_cell
from lmor_fenicsx.training.cells import CellSpace, Projection, create_cell_space, is_exact
from lmor_fenicsx.training.interface import Vectors, create_vectors, no_vectors, train_interface


@dataclass(frozen=True)
class Label:
    """What all ranks know of a set of vectors."""

    token: str
    unknowns: int
    count: int
    tol: float


@dataclass(frozen=True)
class Proof:
    """What all ranks know of a patch's constants: their values, and the additions' tokens."""

    values: tuple[float, ...]
    tokens: dict[Entity, str]


class Spaces:
    """The stages from the condensed subdomains to the reduced system. All is collective.

    Keys from the constants on hold the tokens of the vectors that went in, not their keys: the
    vectors under one key differ with the tolerance and by round-off.

    Attributes:
        trained: By interface.
        trained_cells: By subdomain, where a transfer operator trains the cell space.
        constants: By maximal entity.
        enriched: By interface, or by `(label,)` for a cell space. Kept while the key stands.
        bases: By interface: an orthonormal basis of all three.
        cells: By subdomain.
        outdated: The interfaces whose vectors were trained for other blocks or another plan.
        system: The reduced system on the current spaces.
    """

    system: ProjectedSystem

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._options = options = operators.context.options
        self._training = thesis_value(options, "training")
        stage = operators.stage
        work = "bases" if self._training == "none" else "trainings"
        self.trained: Stage[Entity, Vectors, Label] = stage(work, tuple, _label)
        self.trained_cells: Stage[int, Vectors, Label] = stage("cell_trainings", single, _label)
        self.constants: Stage[Entity, Constants, Proof] = stage("constants", tuple, _proof)
        self.enriched: Stage[Entity, Vectors, Label] = stage("bases", tuple, _label)
        self.bases: Stage[Entity, Vectors, Label] = stage("bases", tuple, _label)
        self.cells: Stage[int, CellSpace, Projection] = stage(
            "cell_bases", single, lambda space: space.projection
        )
        self.outdated: set[Entity] = set()
        self._due: set[Entity] = set()

    def prepare(self, plan: TrainingPlan, tol: float) -> None:
        """Bring everything up to date. Spaces trained to a tighter tolerance are kept."""
        self._train(plan, tol)
        self._prove(plan)
        self._complete(plan, tol, "enriched")

    def catch_up(self, entities: Iterable[Entity]) -> None:
        """Have the next `prepare` train those of these that are outdated, or else all that are."""
        self._due = self.outdated.intersection(entities) or self.outdated

    def prepare_unproven(self, plan: TrainingPlan, tol: float, cell_tol: float) -> None:
        """For a study of training alone: no vectors from the constants or from enrichment."""
        self._train(plan, tol)
        self._complete(plan, cell_tol, "never enriched")

    def _complete(self, plan: TrainingPlan, tol: float, kind: str) -> None:
        operators, options = self._operators, self._options
        if options.cell_training == "transfer":
            self._train_cells(plan, tol)
        keys = self.trained.keys | {(d,): key for d, key in operators.blocks.keys.items()}
        variant = [options.decomposition, self._training, options.cell_training]
        variant += [thesis_value(options, "enrichment"), thesis_value(options, "estimator")]
        variant += [options.relative, options.splitting]
        self.enriched.update(
            operators.table(self.enriched).keys(
                keys, lambda entity: key_of(kind, entity, keys[entity], variant), kind
            ),
            lambda _: lambda entity: no_vectors(self._size(entity)),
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
                labels = self.bases.summaries
                sizes = {
                    entity: labels[entity].count if entity in labels else size
                    for entity, size in operators.topology.sizes.items()
                }
                self.system = ProjectedSystem(
                    dict(sorted(operators.outlines.items())), sizes, projections, known
                )

    def with_points(
        self, stage: Stage[Entity, Vectors, Label], entities: Iterable[Entity]
    ) -> dict[Entity, Vectors]:
        """Fetch these entities' vectors. An entity that is a point keeps all its unknowns."""
        wanted = set(entities)
        found = dict(stage.fetch(entity for entity in wanted if entity in stage.keys))
        for entity in wanted - found.keys():
            size = self._size(entity)
            found[entity] = Vectors(np.eye(size), np.ones(size), 0.0, "")
        return found

    def _size(self, entity: Entity) -> int:
        operators = self._operators
        if len(entity) == 1:
            return operators.outlines[entity[0]].interior
        return operators.topology.sizes[entity]

    def _train(self, plan: TrainingPlan, tol: float) -> None:
        operators = self._operators
        patches = operators.topology.interfaces
        keys = operators.table(self.trained).keys(
            patches, lambda entity: self._training_key(plan, entity, patches[entity]), plan
        )

        def prepare(entities: list[Entity]) -> Callable[[Entity], Vectors]:
            if self._training == "none":
                return lambda entity: no_vectors(self._size(entity))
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
            known, labels = self.trained.keys, self.trained.summaries
            self.outdated = {
                entity
                for entity, key in keys.items()
                if known.get(entity, key) != key
                and labels[entity].unknowns == self._size(entity)
                and labels[entity].tol <= tol
            } - self._due
            keys = {**keys, **{entity: known[entity] for entity in self.outdated}}
        self.trained.update(keys, prepare, accept=lambda label: label.tol <= tol)
        self._due = set()

    def _train_cells(self, plan: TrainingPlan, tol: float) -> None:
        operators, method = self._operators, self._training
        patches = operators.topology.neighbourhoods
        keys = operators.table(self.trained_cells).keys(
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

        self.trained_cells.update(keys, prepare, accept=lambda label: label.tol <= tol)

    def _training_key(self, plan: TrainingPlan, entity: Entity, patch: Patch) -> str:
        operators, options = self._operators, self._options
        return key_of(
            "trained",
            entity,
            operators.keys(patch.subdomains, (*plan.training, *plan.references)),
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

    def _prove(self, plan: TrainingPlan) -> None:
        operators = self._operators
        patches, trained = operators.topology.patches, self.trained.summaries

        def key(name: Entity) -> str:
            return key_of(
                "constants",
                name,
                operators.keys(name, plan.references),
                self._options.decomposition,
                list(operators.distinct(name, plan.references)),
                [trained[entity].token for entity in patches[name].inner if entity in trained],
            )

        def prepare(names: list[Entity]) -> Callable[[Entity], Constants]:
            references = {name: operators.distinct(name, plan.references) for name in names}
            problems = operators.problems(
                (patches[name], w) for name in names for w in references[name].values()
            )
            wirebaskets = operators.wirebaskets.fetch(label for name in names for label in name)
            bases = self.with_points(self.trained, (e for n in names for e in patches[n].inner))
            return lambda name: compute_constants(
                _one_by_one(problems, patches[name], references[name].values()),
                patch_step(patches[name], wirebaskets),
                patch_unity(patches[name], wirebaskets),
                {entity: bases[entity].columns for entity in patches[name].inner},
            )

        self.constants.update(operators.table(self.constants).keys(patches, key, plan), prepare)

    def _merge(self, plan: TrainingPlan) -> None:
        operators, proofs = self._operators, self.constants.summaries
        typical = plan.norm.of(plan.training[len(plan.training) // 2])

        def donors(entity: Entity) -> list[Entity]:
            names = operators.outlines[entity[0]].entities
            return sorted(n for n in names if n in proofs and entity in proofs[n].tokens)

        def key(entity: Entity) -> str:
            return key_of(
                "basis",
                self.trained.keys[entity],
                direction(typical, operators.terms(entity))[1],
                self.trained.summaries[entity].token,
                self.enriched.summaries[entity].token,
                [proofs[name].tokens[entity] for name in donors(entity)],
            )

        def prepare(entities: list[Entity]) -> Callable[[Entity], Vectors]:
            constants = self.constants.fetch(name for e in entities for name in donors(e))
            wirebaskets = operators.wirebaskets.fetch(label for e in entities for label in e)

            def merge(entity: Entity) -> Vectors:
                unit = np.abs(direction(typical, operators.terms(entity))[1])
                diagonal = sum(
                    unit @ wirebaskets[label].diagonals[:, operators.outlines[label].slices[entity]]
                    for label in entity
                )
                parts = [self.trained.results[entity], self.enriched.results[entity]]
                parts += [constants[name].additions[entity] for name in donors(entity)]
                return _orthonormal_union(parts, np.asarray(diagonal))

            return merge

        self.bases.update(operators.table(self.bases).keys(self.trained.keys, key, plan), prepare)

    def _extend(self, plan: TrainingPlan, tol: float) -> None:
        operators, labels, trained = self._operators, self.bases.summaries, self.trained_cells

        def key(label: int) -> str:
            outline = operators.outlines[label]
            return key_of(
                "cell space",
                operators.wirebaskets.keys[label],
                trained.summaries[label].token if label in trained.keys else None,
                plan.pairs(outline.terms),
                [labels[entity].token for entity in outline.entities if entity in labels],
                self.enriched.summaries[label,].token,
            )

        def prepare(wanted: list[int]) -> Callable[[int], CellSpace]:
            outlines = operators.outlines
            bases = self.with_points(self.bases, (e for d in wanted for e in outlines[d].entities))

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


def _one_by_one(
    problems: LocalProblems, patch: Patch, weights: Iterable[Weights]
) -> Iterator[LocalProblem]:
    for each in weights:
        with problems(patch, each) as problem:
            yield problem


def _with_norms(
    problems: LocalProblems, patch: Patch, weights: Iterable[Weights], plan: TrainingPlan
) -> Iterator[tuple[LocalProblem, LocalProblem]]:
    if plan.norm.is_energy:
        yield from ((problem, problem) for problem in _one_by_one(problems, patch, weights))
    elif plan.norm.is_for_waves:
        for each in weights:
            with problems(patch, each) as problem, problems(patch, plan.norm.of(each)) as norm:
                yield problem, norm
    else:
        with problems(patch, plan.references[0]) as norm:
            yield from ((problem, norm) for problem in _one_by_one(problems, patch, weights))


def _orthonormal_union(parts: list[Vectors], diagonal: Array) -> Vectors:
    """A basis of all the vectors, the important first.

    Orthonormal in the diagonal's product, it keeps the reduced system well scaled at any contrast.
    """
    importance = np.concatenate([part.importance for part in parts]).clip(max=1.0)
    order = np.argsort(-importance, kind="stable")
    columns = np.hstack([part.columns for part in parts])[:, order]
    basis, accepted = extend_basis(None, columns, diagonal)
    return create_vectors(basis, importance[order][accepted])


def _label(vectors: Vectors) -> Label:
    return Label(vectors.token, len(vectors.columns), vectors.columns.shape[1], vectors.tol)


def _proof(constants: Constants) -> Proof:
    additions: Mapping[Entity, Vectors] = constants.additions
    return Proof(constants.values, {entity: added.token for entity, added in additions.items()})
