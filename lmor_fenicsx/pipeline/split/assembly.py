"""The subdomains' reduced matrices, gathered into the systems that are solved."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.dissection import Group, Layout, create_layout
from lmor_fenicsx.reduced.element_sum import Elements, Terms
from lmor_fenicsx.reduced.solvers import DistributedSolver, SumSolver, TreeSolver
from lmor_fenicsx.runtime.exchange import merged

type Source = tuple[str, Callable[[], Terms]]
"""A hash of a subdomain's reduced matrices, and the function that gives them on its owner."""


class Assembly:
    """Keeps each system's elements and factors from call to call. All is collective.

    A system goes by a name: None for the operator, and its weights for a reference's skeleton.

    Attributes:
        distributed: Whether each rank keeps just its own subdomains' matrices.
        held: The matrices that this rank holds, by their hash.
    """

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains, self._context = subdomains, subdomains.context
        self.distributed = False
        self.held: dict[str, Terms] = {}
        self._layout: Layout | None = None
        self._systems: dict[Hashable, tuple[list[str], Elements]] = {}
        self._solvers: dict[Hashable, SumSolver] = {}

    def choose(self, distributed: bool, references: tuple[Weights, ...]) -> None:
        """Set the kind of solver, and forget the references that are gone."""
        if distributed != self.distributed:
            self.distributed, self.held, self._systems, self._solvers = distributed, {}, {}, {}
        tables: tuple[dict[Hashable, Any], ...] = self._systems, self._solvers
        for table in tables:
            for name in table.keys() - {None, *references}:
                del table[name]

    def solver(self, name: Hashable) -> SumSolver:
        """The solver that has the system's last factors."""
        if name not in self._solvers:
            context = self._context
            self._solvers[name] = (
                DistributedSolver(context.comm)
                if self.distributed
                else TreeSolver(context.factorizer)
            )
        return self._solvers[name]

    def note_enrichment(self) -> None:
        """The systems' next matrices come from a step of enrichment. Not collective."""
        for solver in self._solvers.values():
            if isinstance(solver, TreeSolver):
                solver.note_enrichment()

    def elements(
        self,
        name: Hashable,
        sources: Mapping[int, Source],
        sizes: Callable[[], Mapping[Group, int]],
    ) -> Elements:
        """A system's elements, for all subdomains' sources and the sizes of all groups."""
        hashes = [content for content, _ in sources.values()]
        for known, elements in self._systems.values():
            if known == hashes:
                self._systems[name] = known, elements
                return elements
        comm, owners, outlines = (
            self._context.comm,
            self._subdomains.source.owners,
            self._subdomains.outlines,
        )
        new = {
            content: get()
            for label, (content, get) in sources.items()
            if owners[label] == comm.rank and content not in self.held
        }
        held = self.held | (new if self.distributed else merged(comm, new))
        groups = {label: outline.entities for label, outline in outlines.items()}
        self._layout = create_layout(groups, sizes(), self._layout)
        own = [d for d in sources if owners[d] == comm.rank or not self.distributed]
        terms = {d: held[sources[d][0]] for d in own}
        elements = Elements(self._layout, terms, len(next(iter(outlines.values())).terms))
        self._systems[name] = hashes, elements
        used = {content for known, _ in self._systems.values() for content in known}
        self.held = {content: matrices for content, matrices in held.items() if content in used}
        return elements
