"""The clean-up: enrichment's vectors are replaced by the few that recent solutions need."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, indices
from lmor_fenicsx.enrichment.compression import needed_vectors
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array, real_span
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.loop import REMEMBERED
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.training.interface import Vectors, create_vectors

GROWTH = 0.25
"""A clean-up is due once enrichment has added this share to the skeleton's functions."""

LOSS = 0.05
"""The share of `tol` that a solution may lose, summed in squares over all places."""

type Case = tuple[Weights, Weights, Weights]
"""The thetas of `a`, of `L` and of the norm."""

type Solved = tuple[Array, Weights, float]
"""Coefficients scaled to unit norm, the norm's weights, and the tolerance asked for."""


class Cleaner:
    """Decides when to clean up, and does it. All is collective.

    It acts only in the first call after an edit, and ahead of that call's solves. So between edits
    nothing is dropped, and what a solve then lacks it regains by enrichment.
    """

    def __init__(self, operators: Operators, spaces: Spaces) -> None:
        self._operators, self._spaces = operators, spaces
        self._cases: dict[Case, float] = {}
        self._blocks: dict[int, str] = {}
        self._settled: int | None = None

    def remember(self, cases: Sequence[Case], tol: float) -> None:
        """Note what a call asks for; of a long sweep, an even sample."""
        terms = len(cases[0][1])  # an assignment may have given `L` another number of them
        self._cases = {case: t for case, t in self._cases.items() if len(case[1]) == terms}
        for case in cases[:: -(-len(cases) // REMEMBERED)]:
            self._cases[case] = min(tol, self._cases.pop(case, tol))
        self._cases = dict(list(self._cases.items())[-REMEMBERED:])

    def clean_up(self) -> bool:
        """Clean up if it is due, and say so: the spaces must then be rebuilt."""
        operators, spaces = self._operators, self._spaces
        before, self._blocks = self._blocks, dict(operators.blocks.keys)
        # A new problem on an old store knows of an edit by having had to assemble.
        edited = before != self._blocks if before else operators.context.tally.items["assemblies"]
        attached = self._attached()
        if not edited or not attached:
            return False
        if self._settled is None and before:  # the first model's vectors do not count as added
            self._settled = attached
        added = attached - (self._settled or 0)
        # Cell spaces do not count: they grow by several functions with each vector attached.
        skeleton = spaces.system.size - sum(p.cells for p in spaces.system.projections.values())
        if added <= GROWTH * (skeleton - added):
            self._settled = min(attached, self._settled or 0)
            return False
        with operators.context.tally.phase("clean-up"):
            self._compress(self._solutions())
        self._settled = self._attached()
        return True

    def _attached(self) -> int:
        return sum(vectors.count for vectors in self._spaces.enriched.summaries.values())

    def _solutions(self) -> list[Solved]:
        """The remembered cases on the present spaces, the latest first."""
        comm, mine = self._operators.context.comm, {}
        cases = list(enumerate(reversed(self._cases.items())))
        with together(comm):
            for k, ((weights, load_weights, norm), tol) in cases[comm.rank :: comm.size]:
                with suppress(LmorError):  # an edit may have made an old parameter singular
                    system = self._spaces.system
                    solution = system.solve(system.solver, weights, load_weights, norm)
                    if size := solution.norm or solution.magnitude:
                        mine[k] = solution.coefficients / size, norm, tol
        return [solved for _, solved in sorted(merged(comm, mine).items())]

    def _compress(self, solutions: list[Solved]) -> None:
        spaces, comm = self._spaces, self._operators.context.comm
        enriched = spaces.enriched
        places = sorted(entity for entity, vectors in enriched.summaries.items() if vectors.count)
        mine = [entity for entity in places if enriched.owner(entity) == comm.rank]
        required, share = spaces.required.fetch(mine), np.sqrt(len(places))
        fewer, span = {}, real_span if spaces.system.is_real else np.asarray
        with together(comm):
            for entity in mine:
                basis, fixed = self._basis(entity, required[entity])
                own = spaces.system.slices[entity]
                parts = [
                    (part, self._product(entity, norm), LOSS * tol / share)
                    for coefficients, norm, tol in solutions
                    for part in span(coefficients[own, None]).T
                ]
                vectors, norms = needed_vectors(fixed, parts)
                if len(norms) < enriched.summaries[entity].count:
                    fewer[entity] = create_vectors(basis @ vectors, (share * norms).clip(max=1.0))
        enriched.replace(fewer)

    def _basis(self, entity: Entity, required: list[Vectors]) -> tuple[Array, Array]:
        """An entity's reduced basis, and in its coordinates the part that is not enrichment's."""
        spaces = self._spaces
        if len(entity) > 1:
            basis = spaces.bases.results[entity].columns
            kept = [spaces.trainer.interfaces.results[entity], *required]
            fixed = np.hstack([vectors.columns for vectors in kept])
            return basis, np.linalg.lstsq(basis, fixed)[0]
        space, interior = (
            spaces.cells.results[entity[0]],
            spaces.system.outlines[entity[0]].interior,
        )
        count = space.projection.cells
        trained = max(count - spaces.enriched.summaries[entity].count, 0)
        return space.functions[:interior, -1 - count : -1], np.eye(count, trained)

    def _product(self, entity: Entity, norm: Weights) -> Array:
        """The norm's matrix on an entity's reduced functions."""
        system, parts = self._spaces.system, []
        for label in entity:
            own = np.isin(system.places[label], indices([system.slices[entity]]))
            parts.append(system.projections[label].matrix(norm)[np.ix_(own, own)])
        return np.sum(parts, axis=0)
