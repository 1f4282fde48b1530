"""An exact factorization at one frequency, of which an edit redoes only what it reaches."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.fronts import Fronts
from lmor_fenicsx.linalg.packs import unpack
from lmor_fenicsx.linalg.symmetric import SymmetricFactor, eliminate_sparse, eliminate_sum
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged, summed
from lmor_fenicsx.runtime.parking import Slot
from lmor_fenicsx.runtime.records import nbytes, record
from lmor_fenicsx.runtime.stage import Stage, key_of


@record
class Eliminated:
    """A subdomain's `factor`, None after a zero pivot, and its `schur` complement's triangle."""

    factor: SymmetricFactor | None
    schur: Array


@record
class Entries:
    """A front's panel, or the triangle of its Schur complement."""

    values: Array


@dataclass(frozen=True)
class _Front:
    """The Schur complement is parked apart, since only an edit needs it."""

    panel: Slot
    schur: Slot
    nbytes: int


class Anchor:
    """The subdomains' factors and the skeleton's fronts for one operator. All is collective.

    Attributes:
        weights: The operator that is factorized.
        nbytes: The most that a rank keeps for it, as of the last `update`.
    """

    def __init__(self, model: WaveModel, weights: Weights) -> None:
        self._model, self.weights, self.nbytes = model, weights, 0
        self._subdomains: Stage[int, Eliminated, int | None] = model.stage(
            "factorizations", _nbytes, cheap=True, parking=model.parking
        )
        self._fronts: dict[str, _Front] = {}
        self._keys: list[str] = []
        self._version = -1

    def update(self) -> bool:
        """Eliminate the edited subdomains, and the fronts above them. False if a pivot is zero."""
        model, context = self._model, self._model.context
        if self._version == model.subdomains.version:
            return True
        model.renew(self._subdomains, "anchor", self._eliminate, self._present)
        if None in self._subdomains.summaries.values():
            return False
        self._keys = keys = list[str]()
        for node in model.skeleton.nodes:
            if node.label is None:
                keys.append(key_of("front", node.shape, [keys[child] for child in node.children]))
            else:
                keys.append(self._subdomains.keys[node.label])
        self._fronts = {key: self._fronts[key] for key in keys if key in self._fronts}
        with context.tally.phase("skeleton"):
            if not (self._factorize(context.comm.rank, {}) and self._factorize(None, self._tops())):
                return False
        self.nbytes = max(context.comm.allgather(self._own_bytes()))
        self._version = model.subdomains.version
        return True

    def interior(self, label: int) -> SymmetricFactor:
        """The factor of one of this rank's subdomains. Not collective."""
        factor = self._subdomains.results[label].factor
        assert factor is not None
        return factor

    def fronts(self, owner: int | None, backwards: bool) -> Iterable[SymmetricFactor]:
        """The factors of this rank's own fronts, or of those that all hold. Not collective."""
        nodes = self._model.skeleton.nodes
        for number in self._numbers(owner)[:: -1 if backwards else 1]:
            panel = self._fronts[self._keys[number]].panel.get().values
            yield SymmetricFactor(nodes[number].front, panel)

    def _numbers(self, owner: int | None) -> list[int]:
        nodes = enumerate(self._model.skeleton.nodes)
        return [number for number, node in nodes if node.children and node.owner == owner]

    def _present(self, label: int) -> Weights:
        terms = self._model.subdomains.outlines[label].terms
        return tuple(w if term else 0.0 for w, term in zip(self.weights, terms, strict=True))

    def _eliminate(self, label: int) -> Eliminated:
        matrix = self._model.subdomains.matrices.results[label].matrix(self._present(label))
        try:
            return Eliminated(*eliminate_sparse(self._model.analyses.results[label], matrix))
        except np.linalg.LinAlgError:
            return Eliminated(None, np.zeros(0))

    def _schur(self, number: int) -> Array:
        if (label := self._model.skeleton.nodes[number].label) is not None:
            return self._subdomains.results[label].schur
        return self._fronts[self._keys[number]].schur.get().values

    def _tops(self) -> dict[int, Array]:
        """The Schur complements that single ranks have, and that the shared fronts need now."""
        nodes, comm = self._model.skeleton.nodes, self._model.context.comm
        missing = [
            number for number in self._numbers(None) if self._keys[number] not in self._fronts
        ]
        stale = {number for part in comm.allgather(missing) for number in part}
        children = (child for number in stale for child in nodes[number].children)
        return merged(comm, {c: self._schur(c) for c in children if nodes[c].owner == comm.rank})

    def _factorize(self, owner: int | None, received: Mapping[int, Array]) -> bool:
        model, holds = self._model, True
        with together(model.context.comm):
            for number in self._numbers(owner):
                if self._keys[number] in self._fronts:
                    continue
                node = model.skeleton.nodes[number]
                parts = [
                    (received[child] if child in received else self._schur(child), places)
                    for child, places in node.children.items()
                ]
                try:
                    made = eliminate_sum(parts, len(node.front.rows), int(node.front.widths[0]))
                except np.linalg.LinAlgError:
                    holds = False
                    break
                panel, schur = (model.parking.slot(Entries(each)) for each in made)
                self._fronts[self._keys[number]] = _Front(panel, schur, nbytes(made))
        return all(model.context.comm.allgather(holds))

    def _own_bytes(self) -> int:
        leaves = sum(self._subdomains.summaries[label] or 0 for label in self._subdomains.results)
        return leaves + sum(front.nbytes for front in self._fronts.values())


def _nbytes(eliminated: Eliminated) -> int | None:
    factor = eliminated.factor
    return None if factor is None else factor.panels.nbytes + eliminated.schur.nbytes


def solve(
    model: WaveModel, columns: Mapping[Anchor, range], loads: Iterable[tuple[int, Array]]
) -> dict[int, Array]:
    """Solve with several anchors at once, each for its own columns. Collective.

    Args:
        model: The anchors'.
        columns: Each anchor's. The solutions follow each other with no gaps.
        loads: For each of this rank's subdomains, packs that are summed on the shared unknowns.

    Returns:
        The solutions, as a stack on the free unknowns of each of these subdomains.
    """
    comm, count = model.context.comm, max(each.stop for each in columns.values())
    skeleton, solutions = model.skeleton_packs(count), {}
    with together(comm):
        for label, packs in loads:
            for anchor, own in columns.items():
                anchor.interior(label).forward(packs, own)
            skeleton[:, model.skeleton.places[label]] += packs[:, model.shared(label)]
            solutions[label] = packs
        for anchor, own in columns.items():
            for factor in anchor.fronts(comm.rank, backwards=False):
                factor.forward(skeleton, own)
    skeleton = summed(comm, skeleton)
    with together(comm):
        for anchor, own in columns.items():
            for factor in anchor.fronts(None, backwards=False):
                factor.forward(skeleton, own)
            for owner in (None, comm.rank):
                for factor in anchor.fronts(owner, backwards=True):
                    factor.backward(skeleton, own)
        for label, packs in solutions.items():
            packs[:, model.shared(label)] = skeleton[:, model.skeleton.places[label]]
            shape = sum(map(len, columns.values())), model.shared(label).stop
            solutions[label], start = np.empty(shape, complex), 0
            for anchor, own in columns.items():
                anchor.interior(label).backward(packs, own)
                unpack(packs, own.start, solutions[label][start : (start := start + len(own))])
    return solutions


def steps_worth_an_anchor(model: WaveModel) -> float:
    """How many steps with an anchor take about as long as its factorization. Collective.

    The costs of an entry and of an unknown are measured ones, in products of dense elimination.
    """
    context, unknowns = model.context, model.unknowns
    own = [analysis.fronts for analysis in model.analyses.results.values()]
    own += [node.front for node in model.skeleton.nodes if context.comm.rank == 0]
    products, entries = summed(context.comm, sum(map(_costs, own), np.zeros(2)))
    return float((products + 100 * entries) / (30 * entries + 2000 * unknowns + 1))


def _costs(fronts: Fronts) -> Array:
    n, k = np.diff(fronts.starts).astype(float), fronts.widths.astype(float)
    return np.array([(n**3 - (n - k) ** 3).sum() / 6, k @ (n - k / 2)])
