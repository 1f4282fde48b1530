"""From reduced solutions to their certified errors, in one reference energy."""

from dataclasses import replace

import numpy as np

from lmor_fenicsx.estimation.offsets import best_offset, centred_energy
from lmor_fenicsx.estimation.pollution import with_pollution
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint
from lmor_fenicsx.messages import bcast
from lmor_fenicsx.parameters import Weights, product_alone
from lmor_fenicsx.pipeline.accuracy import Rounding, assess, output_errors
from lmor_fenicsx.pipeline.loop import Attempt, Request
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.balancing import Balancing
from lmor_fenicsx.pipeline.split.conditioning import Condition, estimate_condition
from lmor_fenicsx.pipeline.split.estimator import Case, Residuals, split_bound
from lmor_fenicsx.pipeline.split.models import Models
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.reduced_system import ReducedSolution, singular

PERTURBATION = 2 * EPS
"""Assembly and solves are taken to change a matrix by this multiple of its scale of round-off."""


def cases_of(request: Request, solution: ReducedSolution, outputs: int) -> list[Case]:
    """A solution, and then its dual solutions or its resonant responses."""
    count = len(request.load_weights)
    units = np.eye(count + outputs)
    cases = [
        Case(
            request.weights,
            np.append(request.load_weights, np.zeros(outputs)),
            solution.coefficients,
        )
    ]
    cases += [
        Case(request.weights, units[count + k], z) for k, (z, _, _) in enumerate(solution.duals)
    ]
    if solution.resonance is not None:
        cases += [
            Case(request.weights, np.zeros(len(units)), z) for z in solution.resonance.responses
        ]
    return cases


class Judge:
    """Adds the round-off to the bound, and divides by the right norm. All is collective."""

    def __init__(self, subdomains: Subdomains, models: Models, has_product: bool) -> None:
        self._subdomains, self._models, self._has_product = subdomains, models, has_product
        self._conditions: dict[Weights, Condition] = {}
        self._ratios: dict[Weights, Array] = {}
        self._version, self._terms, self._asymmetry = -1, np.zeros(0), 0.0

    def norm(self, request: Request) -> Weights:
        """The weights of the norm in which a request's error is measured."""
        return product_alone(request.weights) if self._has_product else request.weights

    def attempt(
        self,
        plan: TrainingPlan,
        balancing: Balancing,
        request: Request,
        solution: ReducedSolution,
        residuals: Residuals,
        columns: range,
        outputs: int,
        tol: float,
    ) -> Attempt:
        """Judge a solution, whose `cases_of` are these columns of the residuals."""
        reference, options = balancing.reference, self._subdomains.context.options
        energy, wanted = (
            plan.norm.of(request.weights),
            slice(len(request.load_weights), len(request.load_weights) + outputs),
        )
        rows = adjoint(self._models.system.loads[:, wanted])
        for sharp in (False, True):
            condition = self._condition(balancing, sharp)
            rounding, gain = self._rounding(plan, request, solution, reference, condition)
            bound, *duals = (
                split_bound(residuals, k, energy, reference, self._terms, gain) for k in columns
            )
            # The cautious estimate will do where it adds next to nothing.
            # An output's bound has the floor beside the product of two bounds.
            slight = max(tol * min(tol, 0.03) * solution.norm, 0.0 if duals else 0.05 * bound.total)
            harmless = (
                rounding.growth < 1.01 and rounding.floor(solution.magnitude, bound) <= slight
            )
            if condition.is_sharp or harmless:
                break
        if np.isinf(rounding.growth):
            raise singular(condition.value)
        centred = None
        if solution.resonance is not None:
            bound = with_pollution(bound, duals)
        else:
            solution, centred = self._centred(request, solution, wanted.stop, rounding.sensitivity)
        accuracy = assess(
            solution,
            bound,
            rounding,
            plan.norm.is_energy,
            request.coercivity,
            options,
            None if centred is None else (centred, tol),
        )
        return Attempt(
            solution.coefficients,
            bound,
            accuracy,
            solution.stability,
            solution.functionals[wanted],
            output_errors(solution, bound, duals, rounding, rows),
        )

    def _condition(self, balancing: Balancing, sharp: bool) -> Condition:
        subdomains, reference = self._subdomains, balancing.reference
        if self._version != subdomains.version:
            self._conditions, self._ratios = {}, {}
            self._terms = np.array([outline.terms for outline in subdomains.outlines.values()])
            largest = max(each.asymmetry for each in subdomains.matrices.summaries.values())
            self._asymmetry = largest / 2 if largest > 64 * EPS else 0.0
            self._version = subdomains.version
        known = self._conditions.get(reference)
        if known is None or (sharp and not known.is_sharp):
            with subdomains.context.tally.phase("condition"):
                known = bcast(
                    subdomains.context.comm, estimate_condition(subdomains, balancing, sharp)
                )
            self._conditions = dict([*self._conditions.items(), (reference, known)][-256:])
        return known

    def _rounding(
        self,
        plan: TrainingPlan,
        request: Request,
        solution: ReducedSolution,
        reference: Weights,
        condition: Condition,
    ) -> tuple[Rounding, float]:
        """What round-off adds to the bound of this solution, and the `gain` of `split_bound`."""
        pairs = zip(plan.norm.of(request.weights), reference, self._terms.any(axis=0), strict=True)
        ratios = [(w / r).real for w, r, present in pairs if present and r] or [1.0]
        kappa = condition.value * max(ratios) / min(ratios)
        gain = float(np.sqrt(condition.value / min(ratios)))
        # A Neumann problem that needed a larger shift has shown that its round-off is larger,
        # and so has a matrix that is further from Hermitian than plain round-off makes it.
        perturbation = max(PERTURBATION, condition.shift / 8, self._asymmetry)
        # The estimate is of the shifted energy, whose condition number ends near 1 / shift.
        if not max(4 * perturbation, 2 * condition.shift) * condition.value < 1:
            return Rounding(np.inf, np.inf), gain
        # The perturbed energy is still at least this share of the true one.
        margin = 1 - perturbation * condition.value
        growth = float(np.sqrt(1 + (condition.shift + perturbation) * kappa / margin))
        if solution.resonance is not None:
            kappa = solution.condition
        elif not plan.norm.is_energy:
            kappa *= float(np.abs(request.weights) @ self._scale_ratios(reference))
        return Rounding(growth, perturbation * float(np.sqrt(kappa)) / margin, True), gain / margin

    def _scale_ratios(self, product: Weights) -> Array:
        """(terms,) the most by which each term's scale of round-off exceeds the product's."""
        if product not in self._ratios:
            subdomains, found = self._subdomains, [np.zeros(len(product))]
            for local in subdomains.matrices.results.values():
                free, scale = local.outline.interior + local.outline.shared, local.scale(product)
                ratios = local.scales[:, :free] / np.where(scale > 0, scale, np.inf)[:free]
                found.append(ratios.max(axis=1, initial=0.0))
            self._ratios[product] = np.max(
                subdomains.context.comm.allgather(np.max(found, axis=0)), axis=0
            )
        return self._ratios[product]

    def _centred(
        self, request: Request, solution: ReducedSolution, start: int, sensitivity: float
    ) -> tuple[ReducedSolution, float]:
        """The solution with the best lower bound of its norm, and the norm less the offset.

        `start` is the first of its functionals that are products with the constants.
        """
        subdomains, norm = self._subdomains, np.array(self.norm(request))
        products = norm @ solution.functionals[start:].reshape(len(norm), subdomains.components)
        offset, square = best_offset(products, np.tensordot(norm, self._models.constants, 1))
        left = solution.norm**2 - square
        if left > 10 * solution.noise or solution.magnitude == 0:
            return solution, float(np.sqrt(max(left, 0.0)))
        # The reduced matrices cancel nearly all of the square, so it is taken from the field.
        matrices, squares = subdomains.matrices.results, 0.0
        with subdomains.context.local_work():
            for label, values in self._models.fields()(request, solution.coefficients):
                squares += centred_energy(matrices[label], self.norm(request), values, offset)
        centred = float(np.sqrt(max(sum(subdomains.context.comm.allgather(squares)), left)))
        centred *= centred > 4 * sensitivity * solution.magnitude
        return replace(solution, norm=max(solution.norm, centred)), centred
