"""Solve, estimate and enrich, for one parameter or many."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.block import Block, BlockSource, Entity
from lmor_fenicsx.enrichment.marking import doerfler
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.estimation.pollution import with_pollution
from lmor_fenicsx.linalg.dense import Array, adjoint, times
from lmor_fenicsx.linalg.team import teamwork
from lmor_fenicsx.parameters import Weights, product_alone
from lmor_fenicsx.pipeline.accuracy import Accuracy, assess, output_errors
from lmor_fenicsx.pipeline.cleaner import REMEMBERED, Cleaner
from lmor_fenicsx.pipeline.enricher import enrich
from lmor_fenicsx.pipeline.estimator import Estimator
from lmor_fenicsx.pipeline.frame import Frame, Framer
from lmor_fenicsx.pipeline.operators import Operators, single
from lmor_fenicsx.pipeline.outputs import Outputs
from lmor_fenicsx.pipeline.spaces import Spaces
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.runtime.stage import logger
from lmor_fenicsx.training.cells import CellSpace
from lmor_fenicsx.training.reduced_system import ReducedSolution

FINEST_TRAINING = 1e-11
"""Below this, training would collect round-off."""

LARGE_SYSTEM = 200_000
"""From this size on, ranks that would be idle share the reduced system's factorization."""

PATIENCE, WAVE_PATIENCE = 6, 30
"""Enrichment gives up when so many steps together gain less than a tenth.

The error of a wave problem does not fall at every step: a new function can bring a spurious mode.
"""


@dataclass(frozen=True)
class Request:
    """One parameter, as the weights of the terms of `a` (with 0 for the product) and of `L`."""

    weights: Weights
    load_weights: Weights
    coercivity: float | None


@dataclass(frozen=True)
class Answer:
    """The result for one request. It holds nothing that a later call changes.

    Attributes:
        accuracy: The error.
        steps: The enrichment steps taken for it.
        inf_sup: The reduced inf-sup constant in the product, if there is one.
        sizes: The number of reduced functions of each entity, and of each `(subdomain,)`.
        indicators: The error, shared out over the patches and the `(subdomain,)` interiors.
        outputs: The outputs' values.
        output_errors: Bounds of their absolute errors.
        field: Builds the field; collective.
    """

    accuracy: Accuracy
    steps: int
    inf_sup: float | None
    sizes: Mapping[Entity, int]
    indicators: Mapping[Entity, float]
    outputs: Array
    output_errors: Array
    field: Callable[[], Any]


@dataclass(frozen=True)
class _Attempt:
    coefficients: Array
    bound: Bound
    accuracy: Accuracy
    inf_sup: float | None
    outputs: Array
    output_errors: Array

    def indicators(self) -> Array:
        squares = np.concatenate([self.bound.patches, self.bound.cells])
        return min(self.accuracy.error, 1.0) * np.sqrt(squares / (squares.sum() or 1.0))


class Solver:
    """The localized method on the blocks of one source."""

    def __init__(self, context: Context, source: BlockSource, has_product: bool) -> None:
        self._context, self._has_product = context, has_product
        self.operators = operators = Operators(context, source)
        self.spaces = Spaces(operators)
        self._framer = Framer(operators, has_product)
        self._outputs = Outputs(operators, self.spaces)
        self._estimator = Estimator(operators, self.spaces, self._outputs)
        self._cleaner = Cleaner(operators, self.spaces)
        self._met: dict[Request, float] = {}
        self._met_on: dict[int, str] = {}

    def solve(
        self,
        training: Mapping[bool, Sequence[Weights]],
        requests: Sequence[Request],
        tol: float,
        inner: float,
    ) -> list[Answer]:
        """Answer the requests to a relative error of `tol`, where that can be had. Collective.

        `training` holds the training weights by whether they are for a wave problem, and `inner`
        is the training's tolerance.
        """
        inner = max(inner, FINEST_TRAINING)
        self.operators.update()
        self._cleaner.remember([(r.weights, r.load_weights, self._norm(r)) for r in requests], tol)
        answers: dict[int, Answer] = {}
        while pending := [k for k in range(len(requests)) if k not in answers]:
            frame = self._framer.frame(
                training[False], requests[pending[0]].weights, training[True]
            )
            self.spaces.prepare(frame, inner)
            if self._context.options.clean_up and not answers and self._cleaner.clean_up():
                self.spaces.rebuild(frame, inner)
            attempts = self._attempt(frame, {k: requests[k] for k in pending})
            good = {k: each for k, each in attempts.items() if each.accuracy.error <= tol}
            answers |= self._answers(good, 0)
            if len(good) < len(attempts):
                # What the worst parameter gains serves the others too.
                worst = max(attempts, key=lambda k: attempts[k].accuracy.error)
                if self.spaces.outdated:
                    self.spaces.catch_up(self._at_fault(attempts[worst].bound))
                    continue
                last, steps = self._improve(frame, requests[worst], attempts[worst], tol, inner)
                answers |= self._answers({worst: last}, steps)
        self._note([requests[k] for k in sorted(answers) if answers[k].accuracy.error <= tol], tol)
        if any(answer.steps for answer in answers.values()):
            self._uphold(frame, inner)
        return [answers[k] for k in range(len(requests))]

    def _at_fault(self, bound: Bound) -> list[Entity]:
        """The inner entities of the patches in which nearly all of a bound arises."""
        patches = compress(self.operators.topology.patches.values(), doerfler(bound.patches, 0.99))
        return [entity for patch in patches for entity in patch.inner]

    def _note(self, requests: Sequence[Request], tol: float) -> None:
        """Keep the latest requests that were met since the last edit, with their tolerances."""
        if self._met_on != self.operators.blocks.keys:
            self._met, self._met_on = {}, dict(self.operators.blocks.keys)
        for request in requests:
            self._met[request] = min(tol, self._met.pop(request, tol))
        self._met = dict(list(self._met.items())[-max(REMEMBERED, len(requests)) :])

    def _uphold(self, frame: Frame, inner: float) -> None:
        """Enrich until all that was met holds at once, so that asking again computes nothing.

        Enrichment for one parameter can raise the bound at another: the cell spaces are rebuilt,
        and a smaller error may have a larger bound.
        """
        for _ in range(self._context.options.max_enrichments):
            if len(self._met) < 2:
                return
            requests, tols = zip(*self._met.items(), strict=True)
            attempts = self._attempt(frame, dict(enumerate(requests)))
            lost = [k for k, attempt in attempts.items() if attempt.accuracy.error > tols[k]]
            if not lost:
                return
            k = min(lost)
            last = self._improve(frame, requests[k], attempts[k], tols[k], inner)[0]
            if last.accuracy.error > tols[k]:
                del self._met[requests[k]]

    def _norm(self, request: Request) -> Weights:
        """The weights of the norm in which a request's error is measured."""
        return product_alone(request.weights) if self._has_product else request.weights

    def _attempt(self, frame: Frame, requests: Mapping[int, Request]) -> dict[int, _Attempt]:
        """Solve and estimate on the current spaces, for the requests that the frame serves."""
        context, rows = self._context, self._outputs.rows()
        groups: dict[Weights, list[int]] = defaultdict(list)
        for k, request in requests.items():
            if (reference := self._framer.reference(frame, request.weights)) is not None:
                groups[reference].append(k)
        served = {k: requests[k] for k in sorted(k for group in groups.values() for k in group)}
        with context.tally.phase("reduced"):
            solutions = self._reduced_solutions(frame, served, rows)
        attempts = {}
        self._estimator.prepare(frame, list(groups))
        for reference, group in groups.items():
            bounds = self._bounds(frame, reference, [(requests[k], solutions[k]) for k in group])
            # One rank judges, so that round-off cannot send the ranks different ways.
            for k, (bound, duals) in zip(group, context.comm.bcast(bounds), strict=True):
                solution, coercivity = solutions[k], requests[k].coercivity
                if solution.resonance is not None:
                    bound = with_pollution(bound, duals)
                attempts[k] = _Attempt(
                    solution.coefficients,
                    bound,
                    assess(solution, bound, frame.energy, coercivity, context.options),
                    solution.stability,
                    rows @ solution.coefficients,
                    output_errors(solution, bound, duals, rows),
                )
        return attempts

    def _reduced_solutions(
        self, frame: Frame, requests: Mapping[int, Request], outputs: Array
    ) -> dict[int, ReducedSolution]:
        """Each rank solves for a run of the requests, or all ranks together for each."""
        context, comm, system = self._context, self._context.comm, self.spaces.system
        choice, numbers = context.options.reduced_solver, list(requests)
        large = system.size >= LARGE_SYSTEM and comm.size >= 4 * len(numbers)
        shared = choice == "distributed" or (choice == "auto" and large)
        count = len(numbers) if shared else -(-len(numbers) // comm.size)
        mine, bounded = {}, frame.bounds_outputs(context.options)
        with together(comm), teamwork(comm if shared else MPI.COMM_SELF):
            for k in context.progress(numbers[comm.rank * count :][:count], "sweep"):
                mine[k] = system.solve(
                    requests[k].weights,
                    requests[k].load_weights,
                    self._norm(requests[k]),
                    waves=frame.kind == "waves",
                    further=adjoint(outputs[:, :-1]) if bounded else None,
                    assembled=shared,
                )
        return merged(comm, mine)

    def _bounds(
        self, frame: Frame, reference: Weights, solved: list[tuple[Request, ReducedSolution]]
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
        bounds = iter(self._estimator.bounds(frame, reference, weights, load_weights, coefficients))
        return [(next(bounds), list(islice(bounds, count))) for count in counts]

    def _improve(
        self, frame: Frame, request: Request, attempt: _Attempt, tol: float, inner: float
    ) -> tuple[_Attempt, int]:
        """Enrich until the tolerance holds or no more is gained. Also returns the steps taken."""
        context = self._context
        history, patience = [attempt.bound.total], PATIENCE if frame.energy else WAVE_PATIENCE
        while attempt.accuracy.error > tol and len(history) <= context.options.max_enrichments:
            hopeless = attempt.accuracy.exhausted and attempt.accuracy.floor > tol
            stalled = len(history) > patience and min(history[-patience:]) > 0.9 * min(
                history[:-patience]
            )
            if hopeless or stalled:
                break
            with context.tally.phase("enrichments"):
                enrich(
                    self.operators,
                    self.spaces,
                    request.weights,
                    request.load_weights,
                    attempt.coefficients,
                    attempt.bound,
                    min(attempt.accuracy.error, 1.0),
                )
            self.spaces.rebuild(frame, inner)
            attempt = self._attempt(frame, {0: request})[0]
            history.append(attempt.bound.total)
            if context.comm.rank == 0:
                size, error = self.spaces.system.size, attempt.accuracy.error
                logger.debug("enriched to %d unknowns, error %.2e", size, error)
        return attempt, len(history) - 1

    def _answers(self, attempts: Mapping[int, _Attempt], steps: int) -> dict[int, Answer]:
        if not attempts:
            return {}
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
                a.accuracy,
                steps,
                a.inf_sup,
                sizes,
                dict(zip(places, a.indicators().tolist(), strict=True)),
                a.outputs,
                a.output_errors,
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
