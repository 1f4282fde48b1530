"""The blocks of all subdomains, and the patch problems made of them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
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
from lmor_fenicsx.pipeline.keys import KeyTable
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
        self._tables: dict[object, KeyTable[Any]] = {}
        self._hashes: dict[int, tuple[str, str]] = {}
        self._terms: dict[int, tuple[bool, ...]] = {}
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

    def table(self, name: object) -> KeyTable[Any]:
        """The keys of the stage, or whatever else, that goes by this name. Not collective."""
        if name not in self._tables:
            self._tables[name] = KeyTable(self.context, self.outlines)
        return self._tables[name]

    @property
    def outlines(self) -> Mapping[int, Outline]:
        """The current outline of each subdomain."""
        return self.blocks.summaries

    def update(self) -> None:
        """Notice the edits since the last call, and assemble what they reach."""
        with self.context.tally.phase("changes"):
            keys = self.source.keys()
        self.output_keys = {label: pair[1] for label, pair in keys.items()}
        self.context.note_change(d for d, pair in keys.items() if pair != self._hashes.get(d))
        self._hashes = keys
        self.blocks.update(
            self.table(self.blocks).keys(keys, lambda label: key_of("block", keys[label][0])),
            self.source.blocks,
        )
        options = self.context.options
        basic = options.decomposition == "basic"
        self.wirebaskets.update(
            self.table(self.wirebaskets).keys(
                keys, lambda label: key_of("wirebasket", self.blocks.keys[label], basic)
            ),
            lambda _: lambda label: create_wirebasket(self.blocks.results[label], basic),
        )
        terms = {label: outline.terms for label, outline in self.outlines.items()}
        if terms != self._terms:
            self._terms, self._patch_terms = terms, {}
        self._term_groups, self._terms_are_energies = set(), None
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
    ) -> Mapping[Weights, Weights]:
        """The weights that differ on these subdomains by more than a factor, by direction."""
        return _distinct(tuple(weights), self.terms(subdomains))

    def keys(self, subdomains: Iterable[int]) -> list[str]:
        """The keys of these subdomains' blocks. Not collective."""
        return [self.blocks.keys[label] for label in subdomains]

    def condense(self, weights: Sequence[Weights]) -> None:
        """Hold the Schur complements that dense patches need for these weights."""
        keys = self.table(self._condensed).several(
            self._dense_subdomains,
            lambda label: self._keys("condensed", self._directed([label], weights)),
            tuple(weights),
        )
        self._condense(self._condensed, keys)

    def not_an_energy(self, weights: Sequence[Weights]) -> int | None:
        """A subdomain on which one of these condensed weights gives no energy, if there is any."""
        others = self.outlines.keys() - self._dense_subdomains
        checked = self._check("energy", others, lambda d: self.distinct((d,), weights), weights)
        verdicts = {**checked, **self._condensed.summaries}
        failed = (item for item, holds in verdicts.items() if not holds)
        return min((d for d, unit in failed if unit in self.distinct((d,), weights)), default=None)

    def not_a_product(self, weights: Weights) -> int | None:
        """Likewise for weights that are not condensed."""
        verdicts = self._check(
            "product", self.outlines, lambda label: self.distinct((label,), [weights]), weights
        )
        return min((label for (label, _), holds in verdicts.items() if not holds), default=None)

    def terms_are_energies(self) -> bool:
        """Whether each term of `a` is semi-definite wherever it meets another."""

        def units(label: int) -> list[Weights]:
            terms = self.outlines[label].terms
            present = [term for term, there in enumerate(terms[:-1]) if there]
            return [tuple(float(k == q) for k in range(len(terms))) for q in present if present[1:]]

        if self._terms_are_energies is None:
            self._terms_are_energies = all(self._check("terms", self.outlines, units).values())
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
        self._condense(stage, self._keys("condensed", self._directed(dense, [weights])))
        problems = self._problems(stage, [(patch, weights) for patch in mine])
        # The next step of the same enrichment finds them among the store's retired results.
        self._condense(stage, {})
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
                return SparseProblem(patch, blocks, unit, self.context.factorizer)
            parts = {}
            for label in patch.subdomains:
                own_scale, own = direction(weights, self.outlines[label].terms)
                parts[label] = own_scale / scale, condensed[label, own]
            return DenseProblem(patch, parts, all(part.definite for _, part in parts.values()))

        return create

    def _directed(self, labels: Iterable[int], weights: Sequence[Weights]) -> list[Directed]:
        return [(label, d) for label in sorted(labels) for d in self.distinct((label,), weights)]

    def _keys(self, kind: str, items: Iterable[Directed]) -> dict[Directed, str]:
        return {item: key_of(kind, self.blocks.keys[item[0]], item[1]) for item in items}

    def _condense(
        self, stage: Stage[Directed, Condensed, bool], keys: Mapping[Directed, str]
    ) -> None:
        blocks, factorizer = self.blocks.results, self.context.factorizer
        stage.update(keys, lambda _: lambda item: condense(blocks[item[0]], item[1], factorizer))

    def _check(
        self,
        name: str,
        labels: Collection[int],
        units: Callable[[int], Iterable[Weights]],
        setting: object = None,
    ) -> dict[Directed, bool]:
        blocks, factorizer = self.blocks.results, self.context.factorizer
        self._checks[name].update(
            self.table(name).several(
                labels, lambda d: self._keys("semi-definite", ((d, u) for u in units(d))), setting
            ),
            lambda _: lambda item: Verdict(is_semi_definite(blocks[item[0]], item[1], factorizer)),
        )
        return self._checks[name].summaries

    def _is_sparse(self, patch: Patch) -> bool:
        options = self.context.options
        if options.local_solver == "auto":  # only a sparse factorization can be shared
            return options.ranks_per_group > 1 or sparse_problem.is_cheaper(patch)
        return options.local_solver == "sparse"


@lru_cache(maxsize=1024)
def _distinct(weights: tuple[Weights, ...], terms: tuple[bool, ...]) -> Mapping[Weights, Weights]:
    found: dict[Weights, Weights] = {}
    for each in weights:
        found.setdefault(direction(each, terms)[1], each)
    return found


def single(label: int) -> tuple[int]:
    """The subdomains of an item that is a subdomain."""
    return (label,)


def first(item: tuple[int, Any]) -> tuple[int]:
    """The subdomains of an item that is a subdomain with something more."""
    return (item[0],)


def _outline(block: Block) -> Outline:
    return block.outline
