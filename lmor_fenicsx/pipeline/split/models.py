"""All subdomains' reduced models, with exact interiors or with cell spaces."""

from collections.abc import Mapping
from operator import is_

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.assembly import Assembly, Source
from lmor_fenicsx.pipeline.split.balancing import Balancing
from lmor_fenicsx.pipeline.split.cell_models import CellModels
from lmor_fenicsx.pipeline.split.exact_models import ExactModels, ModelSummary
from lmor_fenicsx.pipeline.split.fields import LocalFields
from lmor_fenicsx.pipeline.split.interfaces import Interfaces
from lmor_fenicsx.pipeline.split.local_solvers import Directed
from lmor_fenicsx.pipeline.split.skeleton import Skeleton
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.reduced_system import LARGE_SYSTEM, ReducedSystem


class Models:
    """From the entities' bases to the reduced system. All is collective.

    Attributes:
        interfaces: The bases.
        exact: The stages of the Schur complements and the exact interiors.
        cells: Those of the cell spaces.
        with_cells: The subdomains that have one.
        exact_items: For each of the others, its item in the stages of `exact`.
        assembly: The reduced matrices.
        system: The reduced system, as of the last `gather`.
        constants: (terms, components, components) the products of the constants.
    """

    system: ReducedSystem
    constants: Array
    _plan: TrainingPlan
    _skeleton: Skeleton

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains = subdomains
        self.interfaces = Interfaces(subdomains)
        self.exact = ExactModels(subdomains, self.interfaces)
        self.cells = CellModels(subdomains, self.interfaces)
        self.assembly = Assembly(subdomains)
        self.with_cells: set[int] = set()
        self.exact_items: dict[int, Directed] = {}
        self._summaries: list[ModelSummary] = []
        self._tol, self._varies = 0.0, False

    def prepare(self, plan: TrainingPlan, tol: float, has_product: bool, varies: bool) -> None:
        """Bring the bases and the models up to date.

        Args:
            plan: Its references' Neumann problems are held.
            tol: That of the training.
            has_product: Whether errors are measured in one.
            varies: Whether the operator is asked for in more than one direction of its weights.
        """
        subdomains = self._subdomains
        subdomains.factorize([*plan.training, *plan.references])
        self._plan, self._tol, self._varies = plan, tol, varies
        self.with_cells = {
            label
            for label, outline in subdomains.outlines.items()
            if has_product
            or (varies and sum(outline.terms) > 1)
            or (varies and len({direction(w, outline.terms)[1] for w in plan.references}) > 1)
        }
        exact = [label for label in subdomains.outlines if label not in self.with_cells]
        self.exact_items = {
            label: subdomains.directed(label, plan.references[0])[1] for label in exact
        }
        self.interfaces.update(plan, tol, self.with_cells.isdisjoint)
        self.update(self.interfaces.take_clean_up())

    def update(self, clean_up: bool = False) -> None:
        """Bring the models up to date with the bases."""
        self.exact.update(self._plan.references, self.exact_items)
        self.cells.update(self._plan, self.with_cells, self._tol, clean_up)

    def gather(self, requests: int) -> None:
        """Bring the reduced system up to date, for a solver that suits so many requests."""
        subdomains, context = self._subdomains, self._subdomains.context
        summaries = {
            d: self.exact.models.summaries[self.exact_items[d]]
            if d in self.exact_items
            else self.cells.models.summaries[d]
            for d in subdomains.outlines
        }
        sizes = self.interfaces.sizes() | {(d,): each.cells for d, each in summaries.items()}
        large = sum(sizes.values()) >= LARGE_SYSTEM and context.comm.size >= 4 * requests
        choice = context.options.reduced_solver
        self.assembly.choose(
            choice == "distributed" or (choice == "auto" and large), self._plan.references
        )
        sources = {
            d: self._block(self.exact_items[d]) if d in self.exact_items else self._cell_block(d)
            for d in summaries
        }
        elements = self.assembly.elements(None, sources, lambda: sizes)
        same = len(summaries) == len(self._summaries) and all(
            map(is_, summaries.values(), self._summaries)
        )
        if not (same and self.system.elements is elements):
            self._summaries = []
            kinds = {(o.terms, o.hermitian): o for o in subdomains.outlines.values()}.values()
            self.system = ReducedSystem(
                elements, {d: s.vectors for d, s in summaries.items()}, kinds
            )
            self.constants = np.sum([each.constants for each in summaries.values()], axis=0)
            self._summaries = list(summaries.values())

    def balancing(self, reference: Weights) -> Balancing:
        """The Neumann solves and the coarse space in a reference energy. Call `gather` first."""
        subdomains = self._subdomains
        if not hasattr(self, "_skeleton") or self._skeleton.topology is not subdomains.topology:
            self._skeleton = Skeleton(subdomains)
        # With one direction and no cell space, the reference's system is the operator's own.
        name, elements = None, self.system.elements
        if self.with_cells or self._varies:
            name = reference
            sources = {
                d: self._block(subdomains.directed(d, reference)[1]) for d in subdomains.outlines
            }
            elements = self.assembly.elements(
                name, sources, lambda: self.interfaces.sizes() | dict.fromkeys(zip(sources), 0)
            )
        solver, scalings = self.assembly.solver(name), self.interfaces.scalings
        return Balancing(
            subdomains, scalings, self.exact, self._skeleton, reference, elements, solver
        )

    def sizes(self) -> Mapping[Entity, int]:
        """The number of reduced functions of each entity and cell space. Not collective."""
        return self.system.elements.layout.sizes

    def fields(self) -> LocalFields:
        """This rank's part of the way back to a field. Not collective."""
        return LocalFields(self._subdomains, self.exact, self.cells, self.system.places)

    def _block(self, item: Directed) -> Source:
        blocks = self.exact.blocks
        return blocks.keys[item], lambda: blocks.results[item].matrices

    def _cell_block(self, label: int) -> Source:
        models = self.cells.models
        return models.keys[label], lambda: models.results[label].matrices
