"""The subdomains' Schur complements, and the patch problems made of them."""

from collections.abc import Iterable, Mapping, Sequence

from lmor_fenicsx.decomposition import sparse_problem
from lmor_fenicsx.decomposition.block import BlockSource, direction
from lmor_fenicsx.decomposition.condensation import Condensed, condense
from lmor_fenicsx.decomposition.dense_problem import DenseProblem
from lmor_fenicsx.decomposition.local_problem import LocalProblem, LocalProblems
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.decomposition.topology import Patch, Topology
from lmor_fenicsx.parameters import Weights, meeting_terms
from lmor_fenicsx.pipeline.patch.checks import EnergyCheck
from lmor_fenicsx.pipeline.patch.subdomains import Directed, Subdomains, first
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.stage import Stage


class Operators(Subdomains):
    """The stages that depend on the forms alone, not on any reduced space. All is collective."""

    def __init__(self, context: Context, source: BlockSource) -> None:
        super().__init__(context, source)
        self._condensed = self._condensation()
        self._energy_check, self._term_check, self._product_check = (
            EnergyCheck(self) for _ in range(3)
        )
        self._terms_are_energies: bool | None = None
        self._classified: Topology | None = None
        self._sparse: set[tuple[int, ...]] = set()
        self._dense_subdomains: set[int] = set()

    def update(self) -> None:
        """Notice the edits, assemble what they reach, and choose each patch's solver."""
        super().update()
        topology, self._terms_are_energies = self.topology, None
        if topology is not self._classified:
            patches = [*topology.interfaces.values(), *topology.patches.values()]
            if self.context.options.cell_training == "transfer":
                patches += topology.neighbourhoods.values()
            self._sparse = {patch.subdomains for patch in patches if self._prefers_sparse(patch)}
            self._dense_subdomains = {
                label
                for patch in patches
                if not self.is_sparse(patch)
                for label in patch.subdomains
            }
            self._classified = topology

    def is_sparse(self, patch: Patch) -> bool:
        """Whether a patch's problem keeps its interiors. Not collective."""
        return patch.subdomains in self._sparse

    def condense(self, weights: Sequence[Weights]) -> None:
        """Hold the Schur complements that dense patches need for these weights."""
        keys = self.table(self._condensed).several(
            self._dense_subdomains,
            lambda label: self.directed_keys("condensed", self._directed([label], weights)),
            tuple(weights),
        )
        self._condense(self._condensed, keys)

    def not_an_energy(self, weights: Sequence[Weights]) -> int | None:
        """A subdomain on which one of these condensed weights gives no energy, if there is any."""
        others = self.outlines.keys() - self._dense_subdomains
        checked = self._energy_check.verdicts(
            others, lambda d: self.distinct((d,), weights), weights
        )
        verdicts = {**checked, **self._condensed.summaries}
        failed = (item for item, holds in verdicts.items() if not holds)
        return min((d for d, unit in failed if unit in self.distinct((d,), weights)), default=None)

    def not_a_product(self, weights: Weights) -> int | None:
        """A subdomain on which these weights are not semi-definite, if there is any."""
        verdicts = self._product_check.verdicts(
            self.outlines, lambda label: self.distinct((label,), [weights]), weights
        )
        return min((label for (label, _), holds in verdicts.items() if not holds), default=None)

    def terms_are_energies(self) -> bool:
        """Whether each term of `a` is semi-definite wherever it meets another."""

        def units(label: int) -> list[Weights]:
            return meeting_terms(self.outlines[label].terms)

        if self._terms_are_energies is None:
            self._terms_are_energies = all(self._term_check.verdicts(self.outlines, units).values())
        return self._terms_are_energies

    def problems(self, wanted: Iterable[tuple[Patch, Weights]]) -> LocalProblems:
        """Fetch what this rank needs for these patch problems, whose weights are condensed."""
        return self._problems(self._condensed, list(wanted))

    def temporary_problems(
        self, patches: Sequence[Patch], mine: Sequence[Patch], weights: Weights
    ) -> LocalProblems:
        """Fetch what this rank needs for its patch problems, with weights that are not condensed.

        `patches` are those of all ranks, and `mine` this rank's.
        """
        dense = {
            label for p in patches if p.subdomains not in self._sparse for label in p.subdomains
        }
        stage = self._condensation()
        self._condense(stage, self.directed_keys("condensed", self._directed(dense, [weights])))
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

    def _condense(
        self, stage: Stage[Directed, Condensed, bool], keys: Mapping[Directed, str]
    ) -> None:
        blocks, factorizer = self.blocks.results, self.context.factorizer
        stage.update(keys, lambda _: lambda item: condense(blocks[item[0]], item[1], factorizer))

    def _condensation(self) -> Stage[Directed, Condensed, bool]:
        return self.stage("condensation", first, lambda condensed: condensed.definite)

    def _prefers_sparse(self, patch: Patch) -> bool:
        options = self.context.options
        if options.local_solver == "auto":  # only a sparse factorization can be shared
            return options.ranks_per_group > 1 or sparse_problem.is_cheaper(patch)
        return options.local_solver == "sparse"
