"""The entities' reduced bases: the one part of the default method that depends on its history.

The store holds a checkpoint of each basis, under the hashes of the matrices around it. A restart or
an undone edit goes on from there. Any basis will do for the bound, as long as it has the vectors
that the scalings require.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.substructure import constants
from lmor_fenicsx.enrichment.entity_basis import (
    EntityBasis,
    combined,
    is_well_conditioned,
    new_directions,
    orthonormalized,
)
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.loop import REMEMBERED
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.sampler import Sampler, training_weights
from lmor_fenicsx.pipeline.split.scalings import Scalings
from lmor_fenicsx.pipeline.split.stages import KeyedStage
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.exact_interior import Traces
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import key_of

MOST_OPEN = 4000
"""An edit whose interfaces have more unknowns opens none, since they would make one dense front."""

LOSS = 0.05
"""The share of `tol` that a solution may lose when bases shrink, summed in squares."""


@dataclass(frozen=True)
class BasisSummary:
    """What all ranks know of a basis.

    Attributes:
        count: The entity's reduced functions.
        content_hash: Of them.
        is_open: Whether they are all its unknowns.
        overgrown: Whether the next edit is to clean up.
    """

    count: int
    content_hash: str
    is_open: bool
    overgrown: bool


class Interfaces:
    """The bases of all entities that are more than a point. All is collective.

    Attributes:
        scalings: The entities' energies.
        bases: By entity.
        is_new: Whether this call has begun any basis from nothing.
    """

    _plan: TrainingPlan

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains, self._context = subdomains, subdomains.context
        self.scalings = Scalings(subdomains)
        self.bases: KeyedStage[Entity, EntityBasis, BasisSummary] = subdomains.stage(
            "bases", tuple, _summarize
        )
        self.is_new = self._settling = self._cleaning = False
        self._traces: dict[Entity, list[tuple[Weights, Array]]] = defaultdict(list)
        # For an edge, how many columns it had before the enrichment that is under way.
        self._before: dict[Entity, int] = {}

    def begin(self, matrices_changed: bool, loads_changed: bool) -> None:
        """Start a call. After an edit, close the last one's interfaces, and clean up elsewhere."""
        edited = (matrices_changed or loads_changed) and bool(self.bases.keys)
        self.is_new, self._settling = False, not edited
        self._cleaning = edited and self._context.options.clean_up
        if not self._cleaning:
            return
        present = self._subdomains.topology.sizes
        due = [
            entity
            for entity, each in self.bases.summaries.items()
            if (matrices_changed if each.is_open else each.overgrown) and entity in present
        ]
        opened = [entity for entity in due if self.bases.summaries[entity].is_open]
        if due:
            with self._context.tally.phase("clean-up"):
                self._replace(due, self._shrunk)
        self._context.tally.items["closed"] += sorted(opened)
        self._traces.clear()

    def take_clean_up(self) -> bool:
        """Whether this call cleans up, and has not been asked that before. Not collective."""
        due, self._cleaning = self._cleaning, False
        return due

    def update(self, plan: TrainingPlan, tol: float, may_open: Callable[[Entity], bool]) -> None:
        """Give each entity a basis for the present matrices and this plan."""
        subdomains, context = self._subdomains, self._context
        self.scalings.update(plan.references)
        self._plan, earlier, self._before = plan, self.bases.results.copy(), {}
        setting = context.options.training, int(context.options.seed)

        def keys(entity: Entity) -> dict[Entity, str]:
            items = dict.fromkeys(self.scalings.directed(entity, w)[1] for w in plan.references)
            scalings = [self.scalings.stage.keys[item] for item in items]
            training = list(training_weights(subdomains, plan, entity))
            return {entity: key_of("entity basis", scalings, training, setting)}

        def prepare(entities: list[Entity]) -> Callable[[Entity], EntityBasis]:
            starts = {e: self._start(e, earlier.get(e)) for e in entities}
            edited = [e for e, basis in starts.items() if basis.matrices != self._matrices(e)]
            worth = _worth_opening(context.comm, {e: starts[e] for e in edited})
            opened = {e for e in worth if had_bases and may_open(e)}
            wanted = {
                entity: [
                    weights
                    for name, weights in training_weights(subdomains, plan, entity).items()
                    if entity in edited or name not in starts[entity].trained_for
                ]
                for entity in starts.keys() - opened
            }
            news = merged(
                context.comm,
                {e: (e in opened, bool(wanted.get(e)), not b.matrices) for e, b in starts.items()},
            )
            context.tally.items["opened"] += sorted(e for e, news in news.items() if news[0])
            context.tally.items["trainings"] += sorted(e for e, news in news.items() if news[1])
            self.is_new |= any(empty and not is_open for is_open, _, empty in news.values())
            sampler = Sampler(subdomains, plan, wanted)
            return lambda e: self._renewed(e, starts[e], e in opened, may_open(e), sampler, tol)

        had_bases = bool(self.bases.keys)
        self.bases.refresh(
            subdomains.topology.interfaces, keys, (plan, subdomains.structure), prepare=prepare
        )

    def enrich(
        self,
        corrections: Mapping[Entity, Array],
        reference: Weights,
        norm: float,
        threshold: float,
        coefficients: Callable[[Entity], Array] | None,
    ) -> None:
        """Add what exceeds a threshold in the corrections, on entities that this rank owns.

        `norm` is that of the solution, in the reference's energy like the threshold. Given its
        `coefficients`, an edge keeps just the solution's combination of the earlier steps' vectors.
        Edges are most of a separator in the reduced system, and their other vectors gain little.
        """
        share = np.sqrt(len(self.bases.keys)) / norm

        def enriched(entity: Entity, basis: EntityBasis) -> EntityBasis:
            if basis.is_open:
                return basis
            if coefficients is not None and len(entity) > 2:
                before = self._before.setdefault(entity, basis.columns.shape[1])
                basis = combined(basis, before, coefficients(entity), self._masses(entity))
            grown = self._extended(entity, basis, reference, corrections[entity], threshold, share)
            return _settled(grown) if self._settling and grown is not basis else grown

        self._replace([entity for entity in corrections if entity in self.bases.keys], enriched)

    def remember(
        self, solutions: list[tuple[Weights, Array]], slices: Mapping[Entity, slice]
    ) -> None:
        """Keep what the bases that are to shrink must still hold. Not collective.

        Args:
            solutions: Each one's reference, and its coefficients over the error that it may have.
            slices: Where the entities' coefficients lie.
        """
        self._before = {}
        solutions = solutions[:: -(-len(solutions) // REMEMBERED)]
        for entity, summary in self.bases.summaries.items():
            if (summary.is_open or summary.overgrown) and entity in self.bases.results:
                basis, traces = self.bases.results[entity], self._traces[entity]
                for reference, coefficients in solutions:
                    own = coefficients[slices[entity], None]
                    traces.append((reference, own.copy() if basis.is_open else basis.columns @ own))
                del traces[:-REMEMBERED]

    def sizes(self) -> dict[Entity, int]:
        """The number of reduced functions of each entity. Not collective."""
        counts = {entity: each.count for entity, each in self.bases.summaries.items()}
        return self._subdomains.topology.sizes | counts

    def content_hashes(self, label: int) -> list[str]:
        """The hashes of the bases of a subdomain's entities. Not collective."""
        summaries, entities = self.bases.summaries, self._subdomains.outlines[label].entities
        return [summaries[entity].content_hash for entity in entities if entity in summaries]

    def traces(self, labels: Iterable[int]) -> Callable[[int], tuple[Traces, Array]]:
        """Gives these subdomains' entities' vectors, with their importance."""
        outlines, known = self._subdomains.outlines, self.bases.keys
        bases = self.bases.fetch(e for d in labels for e in outlines[d].entities if e in known)

        def of(label: int) -> tuple[Traces, Array]:
            columns: list[Array | int] = []
            importance = [np.zeros(0)]
            for entity, size in zip(outlines[label].entities, outlines[label].sizes, strict=True):
                whole = entity not in known or (basis := bases[entity]).is_open
                columns.append(size if whole else basis.columns)
                importance.append(np.ones(size) if whole else basis.importance)
            return Traces(columns), np.concatenate(importance)

        return of

    def _replace(
        self, entities: Collection[Entity], change: Callable[[Entity, EntityBasis], EntityBasis]
    ) -> None:
        """Change the bases of those of these entities that this rank owns."""
        own = self.bases.results
        with together(self._context.comm):
            pairs = [(e, own[e], change(e, own[e])) for e in entities if e in own]
        self.bases.replace({entity: new for entity, old, new in pairs if new is not old})

    def _matrices(self, entity: Entity) -> str:
        return "".join(map(self._subdomains.content_hash, entity))

    def _start(self, entity: Entity, earlier: EntityBasis | None) -> EntityBasis:
        size = self._subdomains.topology.sizes[entity]
        if earlier is not None and len(earlier.columns) == size:
            return earlier
        return EntityBasis(np.zeros((size, 0)), np.zeros(0), False, 0, 0, "", ())

    def _renewed(
        self,
        entity: Entity,
        basis: EntityBasis,
        opened: bool,
        may_open: bool,
        sampler: Sampler,
        tol: float,
    ) -> EntityBasis:
        """A basis after its matrices or the plan have changed."""
        subdomains, edited = self._subdomains, basis.matrices not in ("", self._matrices(entity))
        is_open = opened or (basis.is_open and may_open and not edited)
        basis = replace(basis, is_open=is_open, matrices=self._matrices(entity))
        if is_open:
            return basis
        basis = self._with_constants(entity, basis)
        for reference, samples in sampler.samples(entity):
            basis = self._extended(entity, basis, reference, samples, tol)
        basis = self._with_required(entity, basis)
        basis = replace(basis, trained_for=tuple(training_weights(subdomains, self._plan, entity)))
        return basis if edited and basis.settled else _settled(basis)

    def _shrunk(self, entity: Entity, basis: EntityBasis) -> EntityBasis:
        """The settled vectors, those that the last solutions need, and the required ones."""
        if any(
            self.scalings.directed(entity, w)[1] not in self.scalings.stage.results
            for w in self._plan.references
        ):
            return basis  # the edit has changed its terms, or the last call failed
        kept = slice(basis.settled)
        basis = replace(
            basis, columns=basis.columns[:, kept], importance=basis.importance[kept], is_open=False
        )
        basis, threshold = self._with_constants(entity, basis), LOSS / np.sqrt(len(self.bases.keys))
        for reference, trace in self._traces[entity][::-1]:
            if reference in self._plan.references and len(trace) == len(basis.columns):
                basis = self._extended(entity, basis, reference, trace, threshold)
        basis = self._with_required(entity, basis)
        return replace(basis, allowed=_allowance(basis.columns.shape[1]))

    def _with_constants(self, entity: Entity, basis: EntityBasis) -> EntityBasis:
        """The basis, conditioned well in today's scale, with the constants in it if it is new."""
        masses = self._masses(entity)
        if not is_well_conditioned(basis.columns, masses):
            basis = replace(basis, columns=orthonormalized(basis.columns, masses))
        local = self._subdomains.matrices.results[entity[0]]
        if basis.columns.size or local.outline.slices.get(entity) is None:
            return basis
        kinds = local.kinds[local.outline.interior :][local.outline.slices[entity]]
        if len(kinds) != len(masses):
            return basis
        ones = constants(kinds, self._subdomains.components)
        ones = orthonormalized(ones[:, ones.any(axis=0)], masses)
        return replace(basis, columns=ones, importance=np.ones(ones.shape[1]))

    def _with_required(self, entity: Entity, basis: EntityBasis) -> EntityBasis:
        directions = {self.scalings.directed(entity, w): w for w in self._plan.references}
        for (scale, item), reference in directions.items():
            required = self.scalings.stage.results[item].required / np.sqrt(scale)
            basis = self._extended(entity, basis, reference, required, 1.0, share=0.0)
        return basis

    def _extended(
        self,
        entity: Entity,
        basis: EntityBasis,
        reference: Weights,
        candidates: Array,
        threshold: float,
        share: float = 1.0,
    ) -> EntityBasis:
        """Add what exceeds a threshold in the reference's energy; `share` makes that importance."""
        factor, count = self._factor(entity, reference), basis.columns.shape[1]
        vectors, sigma = new_directions(basis.columns, candidates, factor, threshold)
        if len(sigma) == 0:
            return basis
        columns = orthonormalized(np.hstack([basis.columns, vectors]), self._masses(entity), count)
        importance = np.append(basis.importance, (share * sigma).clip(max=1.0))
        return replace(basis, columns=columns, importance=importance)

    def _masses(self, entity: Entity) -> Array:
        """The scale in which a basis is orthonormal: that of the middle reference."""
        references = self._plan.references
        scale, item = self.scalings.directed(entity, references[len(references) // 2])
        return scale * self.scalings.stage.results[item].masses

    def _factor(self, entity: Entity, reference: Weights) -> Array:
        scale, item = self.scalings.directed(entity, reference)
        factor = self.scalings.stage.results[item].factor
        return factor if scale == 1 else np.sqrt(scale) * factor


def _worth_opening(comm: MPI.Intracomm, edited: Mapping[Entity, EntityBasis]) -> list[Entity]:
    """Those of this rank's edited entities that are to be opened. Collective.

    An entity whose unknowns have changed has lost its basis. Where there are such and the edit is
    large, the others keep theirs: a step of enrichment costs less than their fronts would.
    """
    lost = [entity for entity, basis in edited.items() if not basis.matrices]
    cost, least = (comm.allreduce(sum(len(edited[e].columns) for e in es)) for es in (edited, lost))
    if cost <= (MOST_OPEN / 2 if least else MOST_OPEN):
        return list(edited)
    return lost if least <= MOST_OPEN else []


def _allowance(count: int) -> int:
    return count + max(count // 2, 4)


def _settled(basis: EntityBasis) -> EntityBasis:
    count = basis.columns.shape[1]
    return replace(basis, settled=count, allowed=_allowance(count))


def _summarize(basis: EntityBasis) -> BasisSummary:
    size, count = basis.columns.shape
    if basis.is_open:
        return BasisSummary(size, "open", True, False)
    return BasisSummary(count, digest(basis.columns), False, count > basis.allowed)
