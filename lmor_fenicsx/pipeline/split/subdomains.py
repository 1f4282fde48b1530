"""The stages that depend on the forms alone: each subdomain's matrices, loads and factors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from lmor_fenicsx.decomposition.block import InputHashes, MatrixSource, Outline, direction
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.decomposition.substructure import (
    Substructure,
    create_substructure,
    is_semi_definite,
)
from lmor_fenicsx.decomposition.topology import Topology, shape_of
from lmor_fenicsx.estimation.lift import NOT_HERMITIAN, fault_with_lift
from lmor_fenicsx.estimation.neumann import Neumann, NeumannSolver
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights, meeting_terms
from lmor_fenicsx.pipeline.plan import no_energy
from lmor_fenicsx.pipeline.split.local_solvers import Directed, LocalSolvers, is_dense
from lmor_fenicsx.pipeline.split.stages import KeyedStage
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.runtime.stage import Stage, key_of


@record
class Finding:
    """The outcome of a check: what is wrong, or "" if nothing is."""

    fault: str


@record
class NeumannOrNone:
    """A Neumann problem, or None if the matrix is no energy; and whether its masses have levers."""

    problem: Neumann | None
    has_levers: bool


@dataclass(frozen=True)
class MatricesSummary:
    """What all ranks know of a subdomain's matrices, and how many components have point values."""

    outline: Outline
    content_hash: str
    asymmetry: float
    components: int


@dataclass(frozen=True)
class NeumannSummary:
    """What all ranks know of a Neumann problem: its `shift`, `condition` and `has_levers`."""

    shift: float
    condition: float
    has_levers: bool


class Subdomains:
    """The default method's `Operators`. All is collective, unless it says otherwise.

    Keys from the factors on hold the matrices' `content_hash`. So a subdomain whose inputs have
    changed, and whose matrices have not, is assembled and no more.

    Attributes:
        matrices: By subdomain.
        loads: By subdomain. The summary is the hash, and whether any Dirichlet value is not zero.
        outputs: By subdomain, if there are any. The summary is the hash.
        substructures: By subdomain and direction. The summary is the interior's condition number.
        neumann: By subdomain and the direction of an energy.
        solvers: Solves with these two.
        inputs: By subdomain, the hashes of what it was assembled from.
        outlines: By subdomain, ascending.
        topology: The entities.
        components: How many components of the space have point values.
        version: Counts the changes to the matrices.
        structure: Counts those that change the entities, or which terms a subdomain has.
    """

    topology: Topology

    def __init__(self, context: Context, source: MatrixSource) -> None:
        self.context, self.source = context, source
        self.outlines: dict[int, Outline] = {}
        self.components = self.version = self.structure = 0
        plain: Any = partial(Stage, context, subdomains=lambda d: (d,), owners=source.owners)
        self.matrices: Stage[int, LocalMatrices, MatricesSummary] = plain(
            "assemblies", summarize=_summarize_matrices
        )
        self.loads: Stage[int, LocalLoads, tuple[str, bool]] = plain(
            "assemblies", summarize=lambda loads: (loads.content_hash, bool(loads.lift.any()))
        )
        self.outputs: Stage[int, LocalLoads, str] = plain(
            "outputs", summarize=lambda outputs: outputs.content_hash
        )
        self.substructures: KeyedStage[Directed, Substructure, float] = self.stage(
            "factorizations", first, lambda substructure: substructure.condition
        )
        self.neumann: KeyedStage[Directed, NeumannOrNone, NeumannSummary | None] = self.stage(
            "Neumann problems", first, _summarize_neumann
        )
        self._checks: dict[str, KeyedStage[Directed, Finding, str]] = {
            name: self.stage("checks", first, lambda finding: finding.fault)
            for name in ("terms", "product", "lift")
        }
        self.solvers = LocalSolvers(context, self.matrices.results, self.substructures.results)
        self.inputs: dict[int, InputHashes] = {}
        self._keys: dict[int, tuple[str, str, str]] = {}
        self._contents: dict[int, str] = {}
        self._load_contents: dict[int, tuple[str, bool]] = {}
        self._terms: dict[tuple[int, ...], tuple[bool, ...]] = {}
        self._groups: set[tuple[bool, ...]] = set()
        self._condensed: tuple[Weights, ...] = ()
        self._terms_are_energies: bool | None = None

    def stage(
        self,
        name: str,
        subdomains: Callable[[Any], tuple[int, ...]],
        summarize: Callable[[Any], Any] = lambda _: None,
        **storing: bool,
    ) -> KeyedStage[Any, Any, Any]:
        """A new stage on this problem's ranks. Not collective."""
        owners = self.source.owners
        return KeyedStage(
            self.context, name, subdomains, owners, self.outlines, summarize, **storing
        )

    def update(self) -> tuple[bool, bool]:
        """Assemble what the edits reach. Returns whether matrices, and loads, have changed."""
        with self.context.tally.phase("changes"):
            inputs = self.source.hashes()
        known, self.inputs = self.inputs, {}  # after an interrupt, all keys are made anew
        self._keys = {
            d: self._keys[d] if known.get(d) == each else _input_keys(each)
            for d, each in inputs.items()
        }
        self.inputs = inputs
        self.matrices.update({d: keys[0] for d, keys in self._keys.items()}, self.source.matrices)
        self.loads.update({d: keys[1] for d, keys in self._keys.items()}, self.source.loads)
        outputs = {d: keys[2] for d, keys in self._keys.items() if keys[2]}
        self.outputs.update(outputs, self.source.outputs)
        contents = {d: self.matrices.summaries[d].content_hash for d in inputs}
        changed = contents != self._contents, self.loads.summaries != self._load_contents
        if changed[0]:
            if not self._contents:
                self.outlines.clear()
            self._contents = {}  # after an interrupt, the topology is made anew
            self._take_outlines({d: self.matrices.summaries[d].outline for d in inputs})
        self._contents, self._load_contents = contents, dict(self.loads.summaries)
        return changed

    def content_hash(self, label: int) -> str:
        """The hash of a subdomain's assembled matrices. Not collective."""
        return self._contents[label]

    def terms(self, subdomains: tuple[int, ...]) -> tuple[bool, ...]:
        """Which terms are present in any of these subdomains. Not collective."""
        if subdomains not in self._terms:
            rows = (self.outlines[label].terms for label in subdomains)
            self._terms[subdomains] = tuple(map(any, zip(*rows, strict=True)))
        return self._terms[subdomains]

    def term_groups(self) -> set[tuple[bool, ...]]:
        """The sets of terms that meet in a subdomain or on an entity. Not collective."""
        if not self._groups:
            self._groups = set(map(self.terms, [*self.topology.sizes, *zip(self.outlines)]))
        return self._groups

    def directed(self, label: int, weights: Weights) -> tuple[float, Directed]:
        """The scale of these weights on a subdomain, and the item for them. Not collective."""
        scale, unit = direction(weights, self.outlines[label].terms)
        return scale, (label, unit)

    def keys(
        self, kind: str, label: int, weights: Iterable[Weights], *more: Any
    ) -> dict[Directed, str]:
        """The keys of a subdomain's results for the directions of these weights. Not collective."""
        dense = is_dense(self.context.options, self.outlines[label])
        items = dict.fromkeys(self.directed(label, each)[1] for each in weights)
        return {item: key_of(kind, self._contents[label], item[1], dense, *more) for item in items}

    def condense(self, weights: Sequence[Weights]) -> None:
        """Note the weights whose factors are to be kept. They are computed when they are needed."""
        self._condensed = tuple(dict.fromkeys(weights))

    def factorize(self, weights: Sequence[Weights]) -> None:
        """Hold the substructures for these weights."""

        def compute(item: Directed) -> Substructure:
            local, sparse = self.matrices.results[item[0]], self.solvers.sparse_interior(item)
            dense = is_dense(self.context.options, local.outline)
            return create_substructure(local, item[1], dense, sparse, self.context.factorizer)

        kept = [*self._condensed, *weights]
        self.context.factors.retain(
            lambda name: name[1][0] in self.outlines and self._is_among(name[1], kept)
        )
        self._hold(self.substructures, "substructure", weights, compute)

    def not_an_energy(self, weights: Sequence[Weights]) -> int | None:
        """Hold the Neumann problems for these weights; returns a subdomain that has none."""
        self.factorize(weights)

        def create(item: Directed) -> NeumannOrNone:
            levers = self.substructures.results[item].levers
            return NeumannOrNone(self.solvers.create_neumann(item), levers.size > 0)

        self._hold(self.neumann, "Neumann problem", weights, create)
        failed = (item for item, each in self.neumann.summaries.items() if each is None)
        culprits = [item[0] for item in failed if self._is_among(item, weights)]
        return min(culprits) if culprits else self._not_with_lift(weights)

    def not_a_product(self, weights: Weights) -> int | None:
        """A subdomain on which these weights are not semi-definite, if there is any."""
        return self._indefinite("product", lambda _: [weights], weights)

    def terms_are_energies(self) -> bool:
        """Whether each term of `a` is semi-definite wherever it meets another."""

        def units(label: int) -> list[Weights]:
            return meeting_terms(self.outlines[label].terms)

        if self._terms_are_energies is None:
            self._terms_are_energies = self._indefinite("terms", units, None) is None
        return self._terms_are_energies

    def masses(self, item: Directed) -> Array:
        """The scale of round-off in a Schur complement that this rank holds. Not collective."""
        problem = self.neumann.results[item].problem
        assert problem is not None
        return problem.masses

    def neumann_solver(self, item: Directed) -> NeumannSolver:
        """A Neumann problem that this rank holds, with its solve. Not collective."""
        problem = self.neumann.results[item].problem
        assert problem is not None
        return self.solvers.neumann(item, problem)

    def _hold(
        self,
        stage: KeyedStage[Directed, Any, Any],
        kind: str,
        weights: Sequence[Weights],
        compute: Callable[[Directed], Any],
    ) -> None:
        """Compute a stage's results for these weights, and keep those for the condensed ones."""
        kept = frozenset([*self._condensed, *weights])
        ordered = sorted(kept, key=repr)
        stage.refresh(
            self.outlines,
            lambda label: self.keys(kind, label, ordered),
            kept,
            compute,
            needed=lambda item: self._is_among(item, weights),
        )

    def _is_among(self, item: Directed, weights: Sequence[Weights]) -> bool:
        return any(self.directed(item[0], each)[1] == item for each in weights)

    def _not_with_lift(self, references: Sequence[Weights]) -> int | None:
        """A subdomain whose energy is none for a function that has the Dirichlet values."""

        def keys(label: int) -> dict[Directed, str]:
            loads, lifted = self.loads.summaries[label]
            return self.keys("lift", label, references if lifted else (), loads)

        def compute(item: Directed) -> Finding:
            local, lift = self.matrices.results[item[0]], self.loads.results[item[0]].lift
            solvers = self.solvers.interior(item), self.neumann_solver(item)
            return Finding(fault_with_lift(local, item[1], lift, *solvers))

        stage = self._checks["lift"]
        stage.refresh(self.outlines, keys, tuple(references), compute)
        label, fault = min(
            ((d, f) for (d, _), f in stage.summaries.items() if f), default=(None, "")
        )
        if fault == NOT_HERMITIAN and not any(terms[-1] for terms in self.term_groups()):
            raise no_energy(f"{fault} in subdomain {label}")
        return label

    def _indefinite(
        self, name: str, weights: Callable[[int], Sequence[Weights]], setting: object
    ) -> int | None:
        def compute(item: Directed) -> Finding:
            local, context = self.matrices.results[item[0]], self.context
            factorizer = None if is_dense(context.options, local.outline) else context.factorizer
            holds = is_semi_definite(local, item[1], len(local.order), factorizer)
            return Finding("" if holds else "is indefinite")

        stage = self._checks[name]
        stage.refresh(
            self.outlines, lambda d: self.keys("definite", d, weights(d)), setting, compute
        )
        return min((label for (label, _), fault in stage.summaries.items() if fault), default=None)

    def _take_outlines(self, outlines: Mapping[int, Outline]) -> None:
        self.version += 1
        self._terms_are_energies = None
        self.components = max(each.components for each in self.matrices.summaries.values())
        changed = [
            d for d in {*outlines, *self.outlines} if outlines.get(d) is not self.outlines.get(d)
        ]
        old, new = (
            {d: each[d] for d in changed if d in each} for each in (self.outlines, outlines)
        )
        if shape_of(old) != shape_of(new):
            self.topology = Topology(outlines, getattr(self, "topology", None))
        if shape_of(old) != shape_of(new) or any(old[d].terms != new[d].terms for d in new):
            self._terms, self._groups, self.structure = {}, set(), self.structure + 1
        self.outlines.clear()
        self.outlines.update(outlines)


def first(item: tuple[int, Any]) -> tuple[int]:
    """A stage's `subdomains` function for items `(label, ...)`: it gives `(label,)`."""
    return (item[0],)


def _input_keys(inputs: InputHashes) -> tuple[str, str, str]:
    outputs = inputs.outputs and key_of("local outputs", inputs.outputs)
    return key_of("local matrices", inputs.matrices), key_of("local loads", inputs.loads), outputs


def _summarize_matrices(local: LocalMatrices) -> MatricesSummary:
    components = max(int(local.kinds.max()) + 1, 0)
    return MatricesSummary(local.outline, local.content_hash, local.asymmetry, components)


def _summarize_neumann(result: NeumannOrNone) -> NeumannSummary | None:
    problem = result.problem
    return (
        None
        if problem is None
        else NeumannSummary(problem.shift, problem.condition, result.has_levers)
    )
