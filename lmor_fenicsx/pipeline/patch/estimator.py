"""The bound for reduced solutions: its offline stages, and its evaluation over the ranks."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity, direction
from lmor_fenicsx.estimation.bound import Bound, localized_bound, thesis_bound
from lmor_fenicsx.estimation.references import least_ratios
from lmor_fenicsx.estimation.residuals import (
    CellFunctionals,
    CellResidual,
    PatchResidual,
    create_patch_residual,
    residual_coefficients,
)
from lmor_fenicsx.estimation.splitting import gram_norms, stable_norms
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.options import thesis_value
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.constants import PatchConstants
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.outputs import Outputs
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.pipeline.patch.subdomains import Directed, DirectedPatch, first
from lmor_fenicsx.pipeline.plan import PRODUCT, TrainingPlan
from lmor_fenicsx.runtime.exchange import summed
from lmor_fenicsx.runtime.stage import Stage, key_of

_BOUNDS: dict[str, Callable[..., Bound]] = {
    "computed": localized_bound,
    "localized": partial(thesis_bound, summed=False),
    "localized_sum": partial(thesis_bound, summed=True),
}


class Estimator:
    """Prepares the residual's norms for a reference when it is first used. All is collective."""

    def __init__(
        self, operators: Operators, spaces: Spaces, constants: PatchConstants, outputs: Outputs
    ) -> None:
        self._constants = constants
        self._operators, self._spaces, self._outputs = operators, spaces, outputs.functionals
        self._cells: Stage[Directed, CellResidual, float] = operators.stage(
            "residuals", first, lambda residual: residual.defect, cheap=True
        )
        self._patches: Stage[DirectedPatch, PatchResidual, None] = operators.stage(
            "residuals", lambda item: item[0], cheap=True
        )

    def prepare(self, plan: TrainingPlan, wanted: Sequence[Weights]) -> None:
        """Compute what these references lack. What the others have is kept while it is current."""
        operators, spaces = self._operators, self._spaces
        patches = operators.topology.patches
        references = plan.references

        def inputs(label: int, *condensed: Weights) -> tuple[str, str, str]:
            outputs = self._outputs.keys[label] if self._dual_loads(plan, label) else ""
            (block,) = operators.keys((label,), condensed)
            return block, spaces.cells.summaries[label].content_hash, outputs

        def cell_keys(label: int) -> dict[Directed, str]:
            units = operators.distinct((label,), references)
            return {(label, unit): key_of("cell residual", inputs(label), unit) for unit in units}

        def patch_keys(name: Entity) -> dict[DirectedPatch, str]:
            return {
                (name, unit): key_of(
                    "patch residual", (name, unit), [inputs(d, each) for d in name]
                )
                for unit, each in operators.distinct(name, references).items()
            }

        def prepare_cells(_: list[Directed]) -> Callable[[Directed], CellResidual]:
            @lru_cache(maxsize=1)  # a subdomain's items come one after the other
            def functionals(label: int) -> CellFunctionals:
                block, space = operators.blocks.results[label], spaces.cells.results[label]
                outputs = block.loads[:, :0]
                if fed := list(self._dual_loads(plan, label)):
                    outputs = adjoint(self._outputs.results[label].rows[fed])
                return CellFunctionals(block, space, plan.norm is PRODUCT, outputs)

            return lambda item: functionals(item[0]).split(item[1], operators.context.factorizer)

        def prepare_patches(items: list[DirectedPatch]) -> Callable[[DirectedPatch], PatchResidual]:
            weights = {item: operators.distinct(item[0], references)[item[1]] for item in items}
            members = {
                item: [(d, direction(each, operators.terms((d,)))[1]) for d in item[0]]
                for item, each in weights.items()
            }
            problems = operators.problems((patches[item[0]], w) for item, w in weights.items())
            cells = self._cells.fetch(cell for each in members.values() for cell in each)

            def combine(item: DirectedPatch) -> PatchResidual:
                with problems(patches[item[0]], weights[item]) as norm:
                    return create_patch_residual(norm, {c[0]: cells[c] for c in members[item]})

            return combine

        keys = operators.table(self._cells).several(operators.outlines, cell_keys, plan)
        self._cells.update(
            keys,
            prepare_cells,
            needed=lambda item: item[1] in operators.distinct(first(item), wanted),
        )
        keys = operators.table(self._patches).several(patches, patch_keys, plan)
        self._patches.update(
            keys,
            prepare_patches,
            needed=lambda item: item[1] in operators.distinct(item[0], wanted),
        )

    def bounds(
        self,
        plan: TrainingPlan,
        reference: Weights,
        weights: Sequence[Weights],
        load_weights: Sequence[Array],
        coefficients: Sequence[Array],
    ) -> list[Bound]:
        """The bounds for several solutions that share a prepared reference.

        In an energy, the load weights go on with one for each output.
        """
        operators, system = self._operators, self._spaces.system
        outlines, patches = system.outlines, operators.topology.patches
        cells = {label: direction(reference, o.terms) for label, o in outlines.items()}
        units = {name: direction(reference, operators.terms(name)) for name in patches}
        # Below, a result that this rank lacks counts as another rank's.
        assert all((name, unit) in self._patches.keys for name, (_, unit) in units.items())

        with operators.context.tally.phase("estimation"):
            thetas, load_thetas = np.array(weights).T, np.array(load_weights).T
            solutions = np.array(coefficients).T
            x = {
                label: residual_coefficients(
                    o,
                    self._dual_loads(plan, label),
                    solutions[system.places[label]],
                    thetas,
                    load_thetas,
                )
                for label, o in outlines.items()
            }
            norms = np.zeros((len(patches) + len(outlines), len(weights)))
            for row, (name, (scale, unit)) in enumerate(units.items()):
                if (patch := self._patches.results.get((name, unit))) is not None:
                    stacked = np.concatenate([x[label] for label in name])
                    norms[row] = self._norms(patch.factor, stacked) / np.sqrt(scale)
            for row, (label, (scale, unit)) in enumerate(cells.items(), len(patches)):
                if (cell := self._cells.results.get((label, unit))) is not None:
                    norms[row] = self._norms(cell.interior, x[label]) / np.sqrt(scale)
            eta, interior = np.split(summed(operators.context.comm, norms), [len(patches)])

            constants = np.array(
                [self._constants.value(plan, name, u) for name, (_, u) in units.items()]
            )
            defects = np.array([self._cells.summaries[d, unit] for d, (_, unit) in cells.items()])
            terms = np.array([outline.terms for outline in outlines.values()])
            incidence = _incidence(list(patches), list(outlines))
            return [
                _BOUNDS[thesis_value(operators.context.options, "estimator")](
                    incidence,
                    constants,
                    eta[:, k],
                    interior[:, k],
                    defects,
                    least_ratios(plan.norm.of(each), reference, terms),
                )
                for k, each in enumerate(weights)
            ]

    def _dual_loads(self, plan: TrainingPlan, label: int) -> tuple[int, ...]:
        """The outputs that are loads of dual problems in a subdomain."""
        bounded = plan.bounds_outputs(self._operators.context.options)
        return self._outputs.summaries.get(label, ()) if bounded else ()

    def _norms(self, factor: Array, x: Array) -> Array:
        if self._operators.context.options.splitting == "gram":
            return gram_norms(adjoint(factor) @ factor, x)
        return stable_norms(factor, x)


def _incidence(patches: list[Entity], labels: list[int]) -> Any:
    members = np.searchsorted(labels, [label for name in patches for label in name])
    starts = np.cumsum([0, *map(len, patches)])
    return scipy.sparse.csr_array(
        (np.ones(len(members)), members, starts), shape=(len(patches), len(labels))
    )
