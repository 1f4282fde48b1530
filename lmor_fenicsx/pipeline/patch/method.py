"""The thesis' method, as the loop sees it."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, islice
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.block import Block, BlockSource
from lmor_fenicsx.enrichment.marking import doerfler
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.estimation.condition import check_condition
from lmor_fenicsx.estimation.pollution import with_pollution
from lmor_fenicsx.linalg.dense import Array, adjoint, times
from lmor_fenicsx.messages import bcast
from lmor_fenicsx.parameters import Weights, product_alone
from lmor_fenicsx.pipeline.accuracy import assess, output_errors, patch_rounding
from lmor_fenicsx.pipeline.loop import (
    PATIENCE,
    WAVE_PATIENCE,
    Answer,
    Attempt,
    Request,
    TrainingSets,
    shares,
)
from lmor_fenicsx.pipeline.patch.cleaner import Cleaner
from lmor_fenicsx.pipeline.patch.conditions import PatchConditions
from lmor_fenicsx.pipeline.patch.constants import PatchConstants
from lmor_fenicsx.pipeline.patch.enricher import enrich
from lmor_fenicsx.pipeline.patch.estimator import Estimator
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.outputs import Outputs
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.pipeline.patch.subdomains import single
from lmor_fenicsx.pipeline.patch.trainer import Trainer
from lmor_fenicsx.pipeline.plan import Planner, TrainingPlan
from lmor_fenicsx.reduced.reduced_system import LARGE_SYSTEM, ReducedSolution
from lmor_fenicsx.reduced.solvers import TreeSolver
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.training.cells import CellSpace

FINEST_TRAINING = 1e-11
"""Below this, training would collect round-off."""


class PatchMethod:
    """The thesis' method on the blocks of one source. See `Method` for what it does."""

    pilot_count = 0
    takes_duals = False
    _plan: TrainingPlan

    def __init__(self, context: Context, source: BlockSource, has_product: bool) -> None:
        self._context, self._has_product = context, has_product
        self.operators = operators = Operators(context, source)
        self.trainer = Trainer(operators)
        self._constants = PatchConstants(operators, self.trainer.interfaces)
        self.spaces = Spaces(operators, self.trainer, self._constants)
        self._planner = Planner(operators, has_product)
        self._outputs = Outputs(operators, self.spaces)
        self._estimator = Estimator(operators, self.spaces, self._constants, self._outputs)
        self._conditions = PatchConditions(operators)
        self._cleaner = Cleaner(operators, self.spaces)
        self._seen: dict[int, str] = {}
        self._training_tol, self._may_clean = 0.0, False

    @property
    def patience(self) -> int:
        """The steps without gain after which enrichment ends. Waves need more of them."""
        return PATIENCE if self._plan.norm.is_energy else WAVE_PATIENCE

    @property
    def bounds_outputs(self) -> bool:
        """Whether the plan has dual problems."""
        return self._plan.bounds_outputs(self._context.options)

    def update(self, requests: Sequence[Request], tol: float) -> bool:
        """Assemble what the edits reach."""
        options = self._context.options
        wanted = options.training_tol or self._context.training_share * tol
        self._training_tol, self._may_clean = max(float(wanted), FINEST_TRAINING), options.clean_up
        self.operators.update()
        self._cleaner.remember([(r.weights, r.load_weights, self._norm(r)) for r in requests], tol)
        before, self._seen = self._seen, dict(self.operators.blocks.keys)
        return before != self._seen

    def prepare(self, training: TrainingSets, request: Request) -> None:
        """Train, prove the constants, and clean up ahead of a call's first answer."""
        self._plan = plan = self._planner.plan(training.plain, request.weights, training.waves)
        self.trainer.train(plan, self._training_tol, self._training_tol)
        self._constants.prove(plan)
        self.spaces.update(plan, self._training_tol)
        if self._may_clean and self._cleaner.clean_up():
            self.spaces.rebuild(plan, self._training_tol)

    def goal(self, tol: float) -> float:
        """The error to enrich to. It is `tol` itself, since training leaves room for edits."""
        return tol

    def schedule_training(self, attempt: Attempt) -> bool:
        """Train the outdated interfaces of the patches in which nearly all of the bound arises."""
        if not self.trainer.outdated:
            return False
        marked = doerfler(attempt.bound.patches, 0.99)
        patches = compress(self.operators.topology.patches.values(), marked)
        self.trainer.schedule_training(entity for patch in patches for entity in patch.inner)
        return True

    def enrich(self, request: Request, attempt: Attempt, marked: Array, goal: float) -> None:
        """Solve on the marked patches and interiors."""
        with self._context.tally.phase("enrichments"):
            enrich(
                self.operators,
                self.spaces,
                request.weights,
                request.load_weights,
                attempt.coefficients,
                marked,
                min(attempt.accuracy.error, 1.0),
            )
        self.spaces.rebuild(self._plan, self._training_tol)

    def _norm(self, request: Request) -> Weights:
        """The weights of the norm in which a request's error is measured."""
        return product_alone(request.weights) if self._has_product else request.weights

    def attempt(self, requests: Mapping[int, Request]) -> dict[int, Attempt]:
        """Solve and estimate on the current spaces, for the requests that the plan serves."""
        context, plan, rows = self._context, self._plan, self._outputs.rows()
        groups: dict[Weights, list[int]] = defaultdict(list)
        for k, request in requests.items():
            if (reference := self._planner.reference(plan, request.weights)) is not None:
                groups[reference].append(k)
        served = {k: requests[k] for k in sorted(k for group in groups.values() for k in group)}
        with context.tally.phase("reduced"):
            solutions = self._reduced_solutions(plan, served, rows)
        attempts = {}
        self._estimator.prepare(plan, list(groups))
        for reference, group in groups.items():
            conditions = self._patch_conditions(reference, [requests[k] for k in group])
            for k, condition in zip(group, conditions, strict=True):
                solutions[k] = replace(solutions[k], condition=solutions[k].condition + condition)
                check_condition(solutions[k].condition)
            bounds = self._bounds(plan, reference, [(requests[k], solutions[k]) for k in group])
            # One rank judges, so that round-off cannot send the ranks different ways.
            for k, (bound, duals) in zip(group, bcast(context.comm, bounds), strict=True):
                solution, coercivity = solutions[k], requests[k].coercivity
                if solution.resonance is not None:
                    bound = with_pollution(bound, duals)
                rounding = patch_rounding(solution.condition)
                attempts[k] = Attempt(
                    solution.coefficients,
                    bound,
                    assess(
                        solution, bound, rounding, plan.norm.is_energy, coercivity, context.options
                    ),
                    solution.stability,
                    rows @ solution.coefficients,
                    output_errors(solution, bound, duals, rounding, rows),
                )
        return attempts

    def _patch_conditions(self, reference: Weights, requests: Sequence[Request]) -> list[float]:
        """What each request's condition number lacks; 0 where no certificate rests on it."""
        plan = self._plan
        if not plan.norm.is_energy and self._context.options.coercivity is None:
            return [0.0] * len(requests)
        norms = [plan.norm.of(request.weights) for request in requests]
        return self._conditions.worst(plan, reference, norms, self.spaces.cells.summaries)

    def _reduced_solutions(
        self, plan: TrainingPlan, requests: Mapping[int, Request], outputs: Array
    ) -> dict[int, ReducedSolution]:
        """Each rank solves for a run of the requests, or all ranks together for each."""
        context, comm, system = self._context, self._context.comm, self.spaces.system
        choice, numbers = context.options.reduced_solver, list(requests)
        large = system.size >= LARGE_SYSTEM and comm.size >= 4 * len(numbers)
        shared = choice == "distributed" or (choice == "auto" and large)
        count = len(numbers) if shared else -(-len(numbers) // comm.size)
        mine, bounded = {}, self.bounds_outputs
        with together(comm), context.factorizer.shared_over(comm if shared else MPI.COMM_SELF):
            for k in context.progress(numbers[comm.rank * count :][:count], "sweep"):
                mine[k] = system.solve(
                    TreeSolver(context.factorizer, assembled=True) if shared else system.solver,
                    requests[k].weights,
                    requests[k].load_weights,
                    self._norm(requests[k]),
                    waves=plan.norm.is_for_waves,
                    further=adjoint(outputs[:, :-1]) if bounded else None,
                    definite=plan.norm.is_energy,
                )
        return merged(comm, mine)

    def _bounds(
        self, plan: TrainingPlan, reference: Weights, solved: list[tuple[Request, ReducedSolution]]
    ) -> list[tuple[Bound, list[Bound]]]:
        """For each solution its bound, and those of its dual solutions or resonant responses."""
        columns, counts = [], []
        for request, solution in solved:
            loads, units = request.load_weights, np.eye(len(solution.duals))
            own = [(np.append(loads, np.zeros(len(units))), solution.coefficients)]
            for unit, (dual, _, _) in zip(units, solution.duals, strict=True):
                own.append((np.append(np.zeros(len(loads)), unit), dual))
            if solution.resonance is not None:
                own += [(np.zeros(len(loads)), mode) for mode in solution.resonance.responses]
            columns += [(request.weights, *each) for each in own]
            counts.append(len(own) - 1)
        weights, load_weights, coefficients = zip(*columns, strict=True)
        bounds = iter(self._estimator.bounds(plan, reference, weights, load_weights, coefficients))
        return [(next(bounds), list(islice(bounds, count))) for count in counts]

    def answers(
        self, attempts: Mapping[int, Attempt], requests: Mapping[int, Request], steps: int
    ) -> dict[int, Answer]:
        """Package the attempts, with an indicator for each patch and each interior `(label,)`."""
        if not attempts:
            return {}
        self._may_clean = False
        system, build = self.spaces.system, self.operators.source.field_builder()
        sizes = {name: place.stop - place.start for name, place in system.slices.items()}
        blocks, cells = self.operators.blocks.results.copy(), self.spaces.cells.results.copy()
        unknowns = system.places

        def field(coefficients: Array) -> Callable[[], Any]:
            return lambda: build(
                {d: _values(blocks[d], cells[d], coefficients[unknowns[d]]) for d in cells}
            )

        places = [*self.operators.topology.patches, *map(single, system.outlines)]
        return {
            k: Answer(
                a,
                steps,
                sizes,
                dict(zip(places, shares(a, a.bound.squares), strict=True)),
                field(a.coefficients),
            )
            for k, a in attempts.items()
        }


def _values(block: Block, space: CellSpace, coefficients: Array) -> Array:
    """A reduced solution's values on all the unknowns of a subdomain."""
    free = times(space.functions[:-1], coefficients[:, None])[:, 0]
    values = block.lift.astype(np.result_type(block.lift, free))
    values[block.order] = free
    return values
