"""The bound for reduced solutions: its offline stages, and its evaluation over the ranks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.estimation.bound import Bound, localized_bound, thesis_bound
from lmor_fenicsx.estimation.references import least_ratios
from lmor_fenicsx.estimation.residuals import (
    CellResidual,
    PatchResidual,
    create_cell_residual,
    create_patch_residual,
    residual_coefficients,
)
from lmor_fenicsx.estimation.splitting import gram_norms, stable_norms
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.frame import Frame
from lmor_fenicsx.pipeline.operators import Directed, Operators, first, single
from lmor_fenicsx.pipeline.spaces import Spaces
from lmor_fenicsx.runtime.stage import Stage, key_of

type DirectedPatch = tuple[Entity, Weights]

_BOUNDS: dict[str, Callable[..., Bound]] = {
    "computed": localized_bound,
    "localized": partial(thesis_bound, summed=False),
    "localized_sum": partial(thesis_bound, summed=True),
}


class Estimator:
    """Prepares the residual's norms for a reference when it is first used. All is collective."""

    def __init__(self, operators: Operators, spaces: Spaces) -> None:
        self._operators, self._spaces = operators, spaces
        self._cells: Stage[Directed, CellResidual, float] = operators.stage(
            "residuals", first, lambda residual: residual.defect, cheap=True
        )
        self._patches: Stage[DirectedPatch, PatchResidual, None] = operators.stage(
            "residuals", lambda item: item[0], cheap=True
        )

    def bounds(
        self,
        frame: Frame,
        reference: Weights,
        weights: Sequence[Weights],
        load_weights: Sequence[Weights],
        coefficients: Sequence[Array],
    ) -> list[Bound]:
        """The bounds for several solutions that share a reference."""
        operators, system = self._operators, self._spaces.system
        outlines, patches = system.outlines, operators.topology.patches
        cells = {label: direction(reference, o.terms) for label, o in outlines.items()}
        units = {name: direction(reference, operators.terms(name)) for name in patches}
        self._prepare(frame, reference, cells, units)

        with operators.context.tally.phase("estimation"):
            thetas, load_thetas = np.array(weights).T, np.array(load_weights).T
            solutions = np.array(coefficients).T
            x = {
                label: residual_coefficients(
                    o, solutions[system.places[label]], thetas, load_thetas
                )
                for label, o in outlines.items()
            }
            norms = np.zeros((len(patches) + len(outlines), len(weights)))
            for row, (name, (scale, unit)) in enumerate(units.items()):
                if (patch := self._patches.results.get((name, unit))) is not None:
                    stacked = np.vstack([x[label] for label in name])
                    norms[row] = self._norms(patch.factor, stacked) / np.sqrt(scale)
            for row, (label, (scale, unit)) in enumerate(cells.items(), len(patches)):
                if (cell := self._cells.results.get((label, unit))) is not None:
                    norms[row] = self._norms(cell.interior, x[label]) / np.sqrt(scale)
            eta, interior = np.split(operators.context.comm.allreduce(norms), [len(patches)])

            constants = np.array([self._constant(frame, name, u) for name, (_, u) in units.items()])
            defects = np.array([self._cells.summaries[d, unit] for d, (_, unit) in cells.items()])
            terms = np.array([outline.terms for outline in outlines.values()])
            incidence = _incidence(list(patches), list(outlines))
            return [
                _BOUNDS[operators.context.options.estimator](
                    incidence,
                    constants,
                    eta[:, k],
                    interior[:, k],
                    defects,
                    least_ratios(frame.norm(each), reference, terms),
                )
                for k, each in enumerate(weights)
            ]

    def _norms(self, factor: Array, x: Array) -> Array:
        if self._operators.context.options.splitting == "gram":
            return gram_norms(adjoint(factor) @ factor, x)
        return stable_norms(factor, x)

    def _constant(self, frame: Frame, name: Entity, unit: Weights) -> float:
        position = list(self._operators.distinct(name, frame.references)).index(unit)
        return self._spaces.constants.summaries[name].values[position]

    def _prepare(
        self,
        frame: Frame,
        reference: Weights,
        cells: dict[int, tuple[float, Weights]],
        units: dict[Entity, tuple[float, Weights]],
    ) -> None:
        """Compute what this reference lacks."""
        operators, spaces = self._operators, self._spaces
        patches = operators.topology.patches
        tokens = {
            label: (operators.blocks.keys[label], projection.token)
            for label, projection in spaces.system.projections.items()
        }

        def cell_key(item: Directed) -> str:
            return key_of("cell residual", tokens.get(item[0]), item[1])

        def patch_key(item: DirectedPatch) -> str:
            return key_of("patch residual", item, [tokens.get(label) for label in item[0]])

        def plan_cells(_: list[Directed]) -> Callable[[Directed], CellResidual]:
            blocks, functions = operators.blocks.results, spaces.cells.results
            return lambda item: create_cell_residual(blocks[item[0]], functions[item[0]], item[1])

        def plan_patches(items: list[DirectedPatch]) -> Callable[[DirectedPatch], PatchResidual]:
            problems = operators.problems((patches[name], reference) for name, _ in items)
            fetched = self._cells.fetch((d, cells[d][1]) for name, _ in items for d in name)
            residuals = {label: residual for (label, _), residual in fetched.items()}

            def combine(item: DirectedPatch) -> PatchResidual:
                with problems(patches[item[0]], reference) as norm:
                    return create_patch_residual(norm, residuals)

            return combine

        self._cells.update(self._keys(frame, self._cells, cells, cell_key, single), plan_cells)
        self._patches.update(
            self._keys(frame, self._patches, units, patch_key, tuple), plan_patches
        )

    def _keys[Place](
        self,
        frame: Frame,
        stage: Stage[tuple[Place, Weights], Any, Any],
        wanted: dict[Place, tuple[float, Weights]],
        key: Callable[[tuple[Place, Weights]], str],
        subdomains: Callable[[Place], tuple[int, ...]],
    ) -> dict[tuple[Place, Weights], str]:
        """The keys wanted now, and those of other references that are still current."""
        needed = {(place, unit): key((place, unit)) for place, (_, unit) in wanted.items()}
        kept = {
            item: known
            for item, known in stage.keys.items()
            if item not in needed
            and item[0] in wanted
            and key(item) == known
            and item[1] in self._operators.distinct(subdomains(item[0]), frame.references)
        }
        return needed | kept


def _incidence(patches: list[Entity], labels: list[int]) -> Any:
    members = np.searchsorted(labels, [label for name in patches for label in name])
    starts = np.cumsum([0, *map(len, patches)])
    return scipy.sparse.csr_array(
        (np.ones(len(members)), members, starts), shape=(len(patches), len(labels))
    )
