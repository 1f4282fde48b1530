"""What all anchors share: each subdomain's parts, order of elimination and random vectors."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.symmetric_terms import (
    Csr,
    Inspection,
    RealParts,
    Traits,
    inspect,
    real_parts,
)
from lmor_fenicsx.estimation.sketch import Sketch, create_sketch
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.multifrontal import Analysis, analyse
from lmor_fenicsx.linalg.packs import zero_packs
from lmor_fenicsx.parameters import Weights, term_alone
from lmor_fenicsx.pipeline.anchors.memory import room_for_anchors
from lmor_fenicsx.pipeline.anchors.skeleton import Skeleton
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.parking import Parking
from lmor_fenicsx.runtime.stage import Stage, key_of


class WaveModel:
    """The stages that depend on no frequency. All methods are collective.

    Attributes:
        subdomains: The matrices, loads and outputs, which the caller keeps up to date.
        room: The bytes that the anchors of a rank may take.
        parking: Holds their factors and the span's vectors.
        inspections: By subdomain.
        analyses: By subdomain.
        sketches: By subdomain.
        skeleton: As of the last `prepare`, like the attributes below.
        parts: The real matrices of which the operator is made.
        product: The weights that select the product.
        norm: The factors of the parts in the norm `N`, in which residuals and errors are measured.
        unknowns: The free ones, summed over the subdomains.
    """

    parts: RealParts
    product: Weights
    norm: Array
    unknowns: int

    def __init__(self, subdomains: Subdomains) -> None:
        self.subdomains, self.context = subdomains, subdomains.context
        self.skeleton = Skeleton(subdomains.source.owners)
        self._is_seminorm = False
        self.room = room_for_anchors(self.context)
        self.parking = self.context.parking
        if self.context.options.memory is None:  # only a single anchor that is too large spills
            self.parking = Parking(2 * self.room, self.context.store.folder)
        self.inspections: Stage[int, Inspection, Traits] = self.stage(
            "checks", lambda inspection: inspection.traits, stored=False
        )
        self.analyses: Stage[int, Analysis, None] = self.stage("orderings", lambda _: None)
        self.sketches: Stage[int, Sketch, bool] = self.stage(
            "Neumann problems", lambda sketch: sketch.tests is not None
        )

    def stage(
        self, name: str, summarize: Callable[[Any], Any], **more: Any
    ) -> Stage[int, Any, Any]:
        """A new stage with one item for each subdomain. Not collective."""
        owners = self.subdomains.source.owners
        return Stage(self.context, name, lambda label: (label,), owners, summarize, **more)

    def renew(
        self,
        stage: Stage[int, Any, Any],
        kind: str,
        compute: Callable[[int], Any],
        inputs: Callable[[int], Any] = lambda _: None,
    ) -> None:
        """Update results that depend on a subdomain's matrices, and on these further inputs."""
        subdomains = self.subdomains
        keys = {d: key_of(kind, subdomains.content_hash(d), inputs(d)) for d in subdomains.outlines}
        stage.update(keys, lambda _: compute)

    def inspect(self) -> list[Traits]:
        """The traits of all subdomains' terms."""
        matrices = self.subdomains.matrices.results
        self.renew(self.inspections, "inspection", lambda label: inspect(matrices[label]))
        return list(self.inspections.summaries.values())

    def prepare(self) -> bool:
        """Bring all up to date. Returns False unless the product is at least a seminorm."""
        subdomains, traits, seed = self.subdomains, self.inspect(), self.context.options.seed
        self.product = term_alone(len(traits[0].traces) - 1, len(traits[0].traces))
        self.unknowns = sum(self.shared(label).stop for label in subdomains.outlines)
        self.skeleton.follow(subdomains.topology)
        self.renew(self.analyses, "analysis", self._analyse)
        for is_seminorm in [True] if self._is_seminorm else [False, True]:
            if is_seminorm and subdomains.not_a_product(self.product) is not None:
                break
            self.parts = real_parts(traits, self.unknowns, is_seminorm)
            self.norm = self.parts.factors(self.product, diagonal=1.0)
            # Equal subdomains need different random vectors, or a probe would share their symmetry.
            self.renew(
                self.sketches, "sketch", self._sketch, lambda d: (self.parts.diagonal, seed, d)
            )
            if all(self.sketches.summaries.values()):
                self._is_seminorm = is_seminorm
                return True
        return False

    def size_of(self, weights: Weights) -> float:
        """The size of an operator's entries over that of the product's. Not collective."""
        traces = np.sum([each.traces for each in self.inspections.summaries.values()], axis=0)
        return float(np.abs(weights) @ traces / (traces[-1] or 1.0))

    @property
    def labels(self) -> list[int]:
        """This rank's subdomains."""
        return sorted(self.subdomains.matrices.results)

    def shared(self, label: int) -> slice:
        """Where a subdomain's shared unknowns lie among its own. Not collective."""
        outline = self.subdomains.outlines[label]
        return slice(outline.interior, outline.interior + outline.shared)

    def free_rows(self, label: int) -> Array:
        """The int32 numbers of a subdomain's free unknowns. Not collective."""
        return np.arange(self.shared(label).stop, dtype=np.int32)

    def local_parts(self, label: int) -> Iterator[tuple[int, Csr, Array]]:
        """`RealParts.matrices` for one of this rank's subdomains. Not collective."""
        local = self.subdomains.matrices.results[label]
        return self.parts.matrices(local, self.inspections.results[label])

    def local_packs(self, label: int, columns: int) -> Array:
        """Zero packs on all unknowns of one of this rank's subdomains. Not collective."""
        return zero_packs(len(self.subdomains.matrices.results[label].order), columns)

    def skeleton_packs(self, columns: int) -> Array:
        """Zero packs on all shared unknowns. Not collective."""
        return zero_packs(self.skeleton.size, columns)

    def _analyse(self, label: int) -> Analysis:
        local = self.subdomains.matrices.results[label]
        pattern = local.matrix((0.0,) * len(local.values))
        return analyse(pattern, local.outline.interior, local.outline.shared)

    def _sketch(self, label: int) -> Sketch:
        rng = np.random.default_rng([self.context.options.seed, label % 2**32])
        local = self.subdomains.matrices.results[label]
        return create_sketch(local, self.analyses.results[label], self.parts.diagonal, rng)
