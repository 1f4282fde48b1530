"""The blocks of all subdomains, and how they meet."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Block, BlockSource, Entity, Outline, direction
from lmor_fenicsx.decomposition.local_system import LocalLoads
from lmor_fenicsx.decomposition.topology import Topology, shape_of
from lmor_fenicsx.decomposition.wirebasket import Wirebasket, create_wirebasket
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.keys import KeyTable
from lmor_fenicsx.pipeline.patch.revisions import Scaling, scaling_of
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.runtime.stage import Stage, each_subdomain, key_of

type Directed = tuple[int, Weights]
"""A subdomain with a direction of its terms' weights."""

type DirectedPatch = tuple[Entity, Weights]
"""A patch of the bound, named by its subdomains, with a direction of its terms' weights."""


class Subdomains:
    """The stages that take no factorization. All is collective, unless it says otherwise.

    Attributes:
        blocks: By subdomain; the summaries are the outlines.
        wirebaskets: By subdomain.
        topology: The entities and patches.
        output_keys: For each subdomain, the hash of what its outputs depend on.
        load_cases: Set it to have the next `update` take new loads for another load case, for
            which the spaces need no training.
    """

    topology: Topology

    def __init__(self, context: Context, source: BlockSource) -> None:
        self.context, self.source = context, source
        self.blocks: Stage[int, Block, Outline] = self.stage("assemblies", single, _outline)
        self.wirebaskets: Stage[int, Wirebasket, None] = self.stage("wirebaskets", single)
        self.output_keys: dict[int, str] = {}
        self._tables: dict[object, KeyTable[Any]] = {}
        self._hashes: dict[int, tuple[str, str]] = {}
        self._scalings: dict[int, tuple[str, Scaling]] = {}
        self.load_cases = False
        # By subdomain: the hashes of the matrices and of the lift, with the block's key.
        self._operators: dict[int, tuple[tuple[str, str], str]] = {}
        # By subdomain: its entry of `_scalings` from before it was given other load cases.
        self._first_cases: dict[int, tuple[str, Scaling]] = {}
        self._terms: dict[int, tuple[bool, ...]] = {}
        self._patch_terms: dict[tuple[int, ...], tuple[bool, ...]] = {}
        self._term_groups: set[tuple[bool, ...]] = set()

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
            keys, inputs = self.source.keys(), self.source.hashes()
        self.output_keys = {label: pair[1] for label, pair in keys.items()}
        self.context.note_change(d for d, pair in keys.items() if pair != self._hashes.get(d))
        self._hashes = keys
        self._assemble(
            self.table(self.blocks).keys(keys, lambda label: key_of("block", keys[label][0])),
            {label: (each.matrices, each.lift) for label, each in inputs.items()},
        )
        self._measure()
        basic = self.context.options.decomposition == "basic"
        self.wirebaskets.update(
            self.table(self.wirebaskets).keys(
                keys, lambda label: key_of("wirebasket", self._revised(label), basic)
            ),
            lambda _: lambda label: create_wirebasket(self.blocks.results[label], basic),
        )
        terms = {label: outline.terms for label, outline in self.outlines.items()}
        if terms != self._terms:
            self._terms, self._patch_terms = terms, {}
        self._term_groups = set()
        if not hasattr(self, "topology") or self.topology.shape != shape_of(self.outlines):
            self.topology = Topology(self.outlines)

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

    def keys(self, subdomains: tuple[int, ...], weights: Sequence[Weights] = ()) -> list[str]:
        """The blocks' keys, for a result that condenses them with the weights. Not collective."""
        return [self._revised(d, self.distinct((d,), weights)) for d in subdomains]

    def operator_keys(self, subdomains: tuple[int, ...], weights: Sequence[Weights]) -> list[str]:
        """Like `keys`, but another load case leaves them as they were. Not collective."""
        pairs = (self._first_cases.get(d) or self._scalings[d] for d in subdomains)
        return [
            scaling.revised(key, self.distinct((d,), weights))
            for d, (key, scaling) in zip(subdomains, pairs, strict=True)
        ]

    def directed_keys(self, kind: str, items: Iterable[Directed]) -> dict[Directed, str]:
        """The keys of results on one block with one direction of its weights. Not collective."""
        return {item: key_of(kind, self._revised(item[0], [item[1]]), item[1]) for item in items}

    def _assemble(self, keys: Mapping[int, str], operators: Mapping[int, tuple[str, str]]) -> None:
        """Renew the blocks. Those with the same matrices and lift as before only get new loads."""
        blocks, source = self.blocks, self.source
        stale = [d for d, key in keys.items() if blocks.keys.get(d) != key]
        same = {d for d in stale if self._operators.get(d) == (operators[d], blocks.keys.get(d))}
        earlier = blocks.results.copy()
        for label in stale:
            if self.load_cases and label in same and label in self._scalings:
                self._first_cases.setdefault(label, self._scalings[label])
            else:
                self._first_cases.pop(label, None)

        def prepare(labels: list[int]) -> Callable[[int], Block]:
            whole = source.blocks([d for d in labels if d not in same])
            loads = source.loads([d for d in labels if d in same])
            return lambda d: _with_loads(earlier[d], loads(d)) if d in same else whole(d)

        blocks.update(keys, prepare)
        self._operators = {d: (operators[d], key) for d, key in keys.items()}
        self.load_cases = False

    def _revised(self, label: int, units: Iterable[Weights] = ()) -> str:
        key, scaling = self._scalings[label]
        return scaling.revised(key, units)

    def _measure(self) -> None:
        """Tell all ranks the scaling of each new block."""
        comm, blocks = self.context.comm, self.blocks
        known = {d: pair for d, pair in self._scalings.items() if pair[0] == blocks.keys.get(d)}
        if new := sorted(blocks.keys.keys() - known.keys()):
            mine = [label for label in new if label in blocks.results]
            found = each_subdomain(
                comm, mine, lambda d: (blocks.keys[d], scaling_of(blocks.results[d]))
            )
            known |= merged(comm, found)
        self._scalings = known


@lru_cache(maxsize=1024)
def _distinct(weights: tuple[Weights, ...], terms: tuple[bool, ...]) -> Mapping[Weights, Weights]:
    found: dict[Weights, Weights] = {}
    for each in weights:
        found.setdefault(direction(each, terms)[1], each)
    return found


def single(label: int) -> tuple[int]:
    """A stage's `subdomains` function for items that are labels: it gives `(label,)`."""
    return (label,)


def first(item: tuple[int, Any]) -> tuple[int]:
    """A stage's `subdomains` function for items `(label, ...)`: it gives `(label,)`."""
    return (item[0],)


def _with_loads(block: Block, loads: LocalLoads) -> Block:
    free, fixed = np.split(loads.vectors, [len(block.order)])
    vectors = np.vstack([free, loads.lift.conj() @ fixed])
    vectors = vectors if vectors.imag.any() else vectors.real.copy()
    outline = replace(block.outline, loads=tuple(free.any(axis=0).tolist()))
    return replace(block, outline=outline, loads=vectors)


def _outline(block: Block) -> Outline:
    return block.outline
