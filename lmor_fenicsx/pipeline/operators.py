"""The blocks of all subdomains, and the patch problems made of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from lmor_fenicsx.decomposition import sparse_problem
from lmor_fenicsx.decomposition.block import Block, BlockSource, Outline, direction
from lmor_fenicsx.decomposition.condensation import Condensed, condense, is_semi_definite
from lmor_fenicsx.decomposition.dense_problem import DenseProblem
from lmor_fenicsx.decomposition.local_problem import LocalProblem, LocalProblems
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.decomposition.topology import Patch, Topology, shape_of
from lmor_fenicsx.decomposition.wirebasket import Wirebasket, create_wirebasket
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.runtime.stage import Stage, key_of

type Directed = tuple[int, Weights]
"""A subdomain with a direction of its terms' weights."""


@record
class Verdict:
    """The outcome of a check that takes a factorization."""

    holds: bool


class Operators:
    """The stages that depend on the forms alone, not on any reduced space. All is collective.

    Attributes:
        blocks: By subdomain; the summaries are the outlines.
        wirebaskets: By subdomain.
        topology: The entities and patches.
        output_keys: For each subdomain, the hash of what its outputs depend on.
    """

    topology: Topology

    def __init__(self, context: Context, source: BlockSource) -> None:
        self.context, self.source = context, source
        self.blocks: Stage[int, Block, Outline] = self.stage("assemblies", single, _outline)
        self.wirebaskets: Stage[int, Wirebasket, None] = self.stage("wirebaskets", single)
        self.output_keys: dict[int, str] = {}
        self._condensed: Stage[Directed, Condensed, bool] = self.stage(
            "condensation", first, lambda condensed: condensed.definite
        )
        self._checks: dict[str, Stage[Directed, Verdict, bool]] = {
            name: self.stage("checks", first, lambda verdict: verdict.holds)
            for name in ("energy", "terms", "product")
        }
        self._sparse: set[tuple[int, ...]] = set()
        self._dense_subdomains: set[int] = set()
        self._patch_terms: dict[tuple[int, ...], tuple[bool, ...]] = {}
        self._term_groups: set[tuple[bool, ...]] = set()
        self._terms_are_energies: bool | None = None

    def stage(
        self,
        name: str,
        subdomains: Callable[[Any], tuple[int, ...]],
        summarize: Callable[[Any], Any] = lambda _: None,
        cheap: bool = False,
    ) -> Stage[Any, Any, Any]:
        """A new stage on this problem's ranks."""
        return Stage(self.context, name, subdomains, self.source.owners, summarize, cheap)

    @property
    def outlines(self) -> Mapping[int, Outline]:
        """The current outline of each subdomain."""
        return self.blocks.summaries

    def update(self) -> None:
        """Notice the edits since the last call, and assemble what they reach."""
        with self.context.tally.phase("changes"):
            keys = self.source.keys()
        self.output_keys = {label: pair[1] for label, pair in keys.items()}
        self.blocks.update(
            {label: key_of("block", pair[0]) for label, pair in keys.items()},
            lambda labels: self.source.blocks(labels).pop,
        )
        options = self.context.options
        basic = options.decomposition == "basic"
        self.wirebaskets.update(
            {label: key_of("wirebasket", key, basic) for label, key in self.blocks.keys.items()},
            lambda _: lambda label: create_wirebasket(self.blocks.results[label], basic),
        )
        self._patch_terms, self._term_groups = {}, set()
        self._terms_are_energies = None
        if not hasattr(self, "topology") or self.topology.shape != shape_of(self.outlines):
            self.topology = Topology(self.outlines)
            patches = [*self.topology.interfaces.values(), *self.topology.patches.values()]
            if options.cell_training == "transfer":
                patches += self.topology.neighbourhoods.values()
            self._sparse = {patch.subdomains for patch in patches if self._is_sparse(patch)}
            self._dense_subdomains = {
                label
                for patch in patches
                if patch.subdomains not in self._sparse
                for label in patch.subdomains
            }

    def terms(self, subdomains: tuple[int, ...]) -> tuple[bool, ...]:
        """Which terms are present in any of these subdomains. Not collective."""
        if subdomains not in self._patch_terms:
            rows = (self.outlines[label].terms for label in subdomains)
            self._patch_terms[subdomains] = tuple(map(any, zip(*rows, strict=True)))
        return self._patch_terms[subdomains]

    def term_groups(self) -> set[tuple[bool, ...]]:
        """The sets of terms that meet in a subdomain or in a patch of the bound. Not collective."""
        if not self._term_groups:
            places = [*self.topology.patches, *map(single, self.outlines)]
            self._term_groups = {self.terms(subdomains) for subdomains in places}
        return self._term_groups

    def distinct(
        self, subdomains: tuple[int, ...], weights: Sequence[Weights]
    ) -> dict[Weights, Weights]:
        """The weights that differ on these subdomains by more than a factor, by direction."""
        terms = self.terms(subdomains)
        found: dict[Weights, Weights] = {}
        for each in weights:
            found.setdefault(direction(each, terms)[1], each)
        return found

    def keys(self, subdomains: Iterable[int]) -> list[str]:
        """The keys of these subdomains' blocks. Not collective."""
        return [self.blocks.keys[label] for label in subdomains]

    def condense(self, weights: Sequence[Weights]) -> None:
        """Hold the Schur complements that dense patches need for these weights."""
        self._condense(self._condensed, self._directed(self._dense_subdomains, weights))

    def not_an_energy(self, weights: Sequence[Weights]) -> int | None:
        """A subdomain on which one of these condensed weights gives no energy, if there is any."""
        others = self._directed(self.outlines.keys() - self._dense_subdomains, weights)
        verdicts = {**self._check("energy", others), **self._condensed.summaries}
        wanted = self._directed(self.outlines, weights)
        return next((item[0] for item in wanted if not verdicts[item]), None)

    def not_a_product(self, weights: Weights) -> int | None:
        """Likewise for weights that are not condensed."""
        verdicts = self._check("product", self._directed(self.outlines, [weights]))
        return min((label for (label, _), holds in verdicts.items() if not holds), default=None)

    def terms_are_energies(self) -> bool:
        """Whether each term of `a` is semi-definite wherever it meets another."""
        if self._terms_are_energies is not None:
            return self._terms_are_energies
        items: list[Directed] = [
            (label, tuple(float(k == term) for k in range(len(outline.terms))))
            for label, outline in sorted(self.outlines.items())
            if sum(outline.terms[:-1]) > 1
            for term, present in enumerate(outline.terms[:-1])
            if present
        ]
        self._terms_are_energies = all(self._check("terms", items).values())
        return self._terms_are_energies

    def problems(self, wanted: Iterable[tuple[Patch, Weights]]) -> LocalProblems:
        """Fetch what this rank needs for these patch problems, whose weights are condensed."""
        return self._problems(self._condensed, list(wanted))

    def passing_problems(
        self, patches: Sequence[Patch], mine: Sequence[Patch], weights: Weights
    ) -> LocalProblems:
        """Likewise for any weights. `patches` are those of all ranks."""
        dense = {
            label for p in patches if p.subdomains not in self._sparse for label in p.subdomains
        }
        stage = self.stage("condensation", first, lambda condensed: condensed.definite)
        self._condense(stage, self._directed(dense, [weights]))
        problems = self._problems(stage, [(patch, weights) for patch in mine])
        # The next step of the same enrichment finds them among the store's retired results.
        self._condense(stage, [])
        return problems

    def _problems(
        self, stage: Stage[Directed, Condensed, bool], wanted: list[tuple[Patch, Weights]]
    ) -> LocalProblems:
        condensed = stage.fetch(
            item
            for patch, weights in wanted
            if patch.subdomains not in self._sparse
            for item in self._directed(patch.subdomains, [weights])
        )
        blocks = self.blocks.fetch(
            label for p, _ in wanted if p.subdomains in self._sparse for label in p.subdomains
        )

        def create(patch: Patch, weights: Weights) -> LocalProblem:
            scale, unit = direction(weights, self.terms(patch.subdomains))
            if patch.subdomains in self._sparse:
                return SparseProblem(patch, blocks, unit)
            parts = {}
            for label in patch.subdomains:
                own_scale, own = direction(weights, self.outlines[label].terms)
                parts[label] = own_scale / scale, condensed[label, own]
            return DenseProblem(patch, parts, all(part.definite for _, part in parts.values()))

        return create

    def _directed(self, labels: Iterable[int], weights: Sequence[Weights]) -> list[Directed]:
        return [(label, d) for label in sorted(labels) for d in self.distinct((label,), weights)]

    def _condense(self, stage: Stage[Directed, Condensed, bool], items: list[Directed]) -> None:
        stage.update(
            {item: key_of("condensed", self.blocks.keys[item[0]], item[1]) for item in items},
            lambda _: lambda item: condense(self.blocks.results[item[0]], item[1]),
        )

    def _check(self, name: str, items: list[Directed]) -> dict[Directed, bool]:
        self._checks[name].update(
            {item: key_of("semi-definite", self.blocks.keys[item[0]], item[1]) for item in items},
            lambda _: lambda item: Verdict(is_semi_definite(self.blocks.results[item[0]], item[1])),
        )
        return self._checks[name].summaries

    def _is_sparse(self, patch: Patch) -> bool:
        options = self.context.options
        if options.local_solver == "auto":  # only a sparse factorization can be shared
            return options.ranks_per_group > 1 or sparse_problem.is_cheaper(patch)
        return options.local_solver == "sparse"


def single(label: int) -> tuple[int]:
    """The subdomains of an item that is a subdomain."""
    return (label,)


def first(item: tuple[int, Any]) -> tuple[int]:
    """The subdomains of an item that is a subdomain with something more."""
    return (item[0],)


def _outline(block: Block) -> Outline:
    return block.outline
