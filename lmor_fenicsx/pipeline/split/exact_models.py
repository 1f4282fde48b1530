"""The stages of the subdomains' Schur complements on the bases, and of exact interiors' loads."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.estimation.offsets import offset_loads
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.split.interfaces import Interfaces
from lmor_fenicsx.pipeline.split.local_solvers import Directed
from lmor_fenicsx.pipeline.split.stages import KeyedStage
from lmor_fenicsx.pipeline.split.subdomains import Subdomains, first
from lmor_fenicsx.reduced.exact_interior import (
    CondensedLoads,
    HalfSolved,
    SkeletonBlock,
    condense_loads,
    create_skeleton_block,
    exact_vectors,
    leading_term,
)
from lmor_fenicsx.reduced.reduced_system import ReducedVectors
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.runtime.stage import key_of


@record
class Offsets:
    """What `offset_loads` gives, with the loads as sparse rows, since most are zero."""

    loads: Any
    constants: Array


@record
class ExactLoads:
    """A subdomain's loads with the interior eliminated, and `ModelSummary.constants`."""

    condensed: CondensedLoads
    half: HalfSolved
    constants: Array


@dataclass(frozen=True)
class ModelSummary:
    """What all ranks know of a subdomain's reduced model.

    Attributes:
        vectors: Its loads are the terms of `L`, the outputs, and those of `offset_loads`.
        constants: (terms, components, components) the products of the constants in each term.
        cells: The number of cell functions.
    """

    vectors: ReducedVectors
    constants: Array
    cells: int


@record
class ExactModel:
    """The parts of a `ModelSummary`."""

    vectors: ReducedVectors
    constants: Array


class ExactModels:
    """The Schur complements on the bases, and the models of exact interiors. All is collective.

    Attributes:
        blocks: For all subdomains, by the direction of each reference.
        loads: For those whose interior is solved exactly.
        models: The reduced models of the subdomains whose interior is solved exactly.
    """

    def __init__(self, subdomains: Subdomains, interfaces: Interfaces) -> None:
        self._subdomains, self._interfaces = subdomains, interfaces
        stage = subdomains.stage
        self.blocks: KeyedStage[Directed, SkeletonBlock, None] = stage("cell_bases", first)
        self._offsets: KeyedStage[Directed, Offsets, None] = stage("loads", first, stored=False)
        self.loads: KeyedStage[Directed, ExactLoads, None] = stage("loads", first, stored=False)
        self.models: KeyedStage[Directed, ExactModel, ModelSummary] = stage(
            "loads", first, lambda m: ModelSummary(m.vectors, m.constants, 0), stored=False
        )

    def update(self, references: Sequence[Weights], exact: Collection[int]) -> None:
        """Bring the stages up to date; `exact` are the subdomains that have no cell space."""
        subdomains, interfaces = self._subdomains, self._interfaces

        def block_keys(label: int) -> dict[Directed, str]:
            return subdomains.keys(
                "skeleton block", label, references, interfaces.content_hashes(label)
            )

        def prepare_blocks(items: list[Directed]) -> Callable[[Directed], SkeletonBlock]:
            traces = interfaces.traces(label for label, _ in items)

            def project(item: Directed) -> SkeletonBlock:
                own, eliminated = traces(item[0])[0], subdomains.substructures.results[item]
                images = subdomains.solvers.schur_times(item, own)
                return create_skeleton_block(
                    own, images, eliminated.masses, eliminated.levers, item[1]
                )

            return project

        def load_keys(label: int) -> dict[Directed, str]:
            loads = subdomains.loads.summaries[label], subdomains.outputs.summaries.get(label)
            return subdomains.keys(
                "exact loads", label, references[:1], loads, subdomains.components
            )

        def model_keys(label: int) -> dict[Directed, str]:
            item = subdomains.directed(label, references[0])[1]
            return {item: key_of("exact model", self.blocks.keys[item], self.loads.keys[item])}

        setting = tuple(references), subdomains.components
        self.blocks.refresh(subdomains.outlines, block_keys, setting, prepare=prepare_blocks)
        self._offsets.refresh(
            exact,
            lambda label: subdomains.keys("offsets", label, references[:1], subdomains.components),
            setting,
            self._offset_loads,
        )
        self.loads.refresh(exact, load_keys, setting, self._condense)
        self.models.refresh(exact, model_keys, setting, self._model)

    def residual(self, item: Directed, coefficients: Array, weights: Array, loads: Array) -> Array:
        """(shared, k) the residuals of one of this rank's exact subdomains. Not collective.

        Args:
            item: The subdomain.
            coefficients: (r + 1, k), with the lift's last.
            weights: (terms, k) the thetas of `a`.
            loads: (terms of L and outputs, k) the weight of each as a load.
        """
        skeleton, (term, weight) = (
            self.loads.results[item].condensed.skeleton,
            leading_term(item[1]),
        )
        scaled = coefficients * (weights[term] / weight)
        given = np.dot(skeleton[:, : len(loads)], loads) + skeleton[:, -1:] * scaled[-1]
        return given - np.dot(self.blocks.results[item].images, scaled[:-1])

    def _offset_loads(self, item: Directed) -> Offsets:
        (label, unit), subdomains = item, self._subdomains
        term, weight = leading_term(unit)
        terms = {term: tuple(w / weight for w in unit)}
        loads, constants = offset_loads(
            subdomains.matrices.results[label], terms, subdomains.components
        )
        return Offsets(scipy.sparse.csr_array(loads.T), constants)

    def _condense(self, item: Directed) -> ExactLoads:
        (label, unit), subdomains = item, self._subdomains
        local, offsets = subdomains.matrices.results[label], self._offsets.results[item]
        further = np.hstack([output_loads(subdomains, label), offsets.loads.toarray().T])
        interior, loads = subdomains.solvers.interior(item), subdomains.loads.results[label]
        return ExactLoads(*condense_loads(local, unit, interior, loads, further), offsets.constants)

    def _model(self, item: Directed) -> ExactModel:
        block, loads = self.blocks.results[item], self.loads.results[item]
        condition = self._subdomains.substructures.summaries[item]
        return ExactModel(
            exact_vectors(block, loads.condensed, item[1], condition), loads.constants
        )


def output_loads(subdomains: Subdomains, label: int) -> Array:
    """(n, outputs) the loads of a subdomain's dual problems."""
    if label in subdomains.outputs.results:
        return subdomains.outputs.results[label].vectors.conj()
    return np.zeros((len(subdomains.matrices.results[label].order), 0))
