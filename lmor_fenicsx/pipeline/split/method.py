"""The default method, as the loop sees it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import accumulate, batched
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import MatrixSource, direction
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.loop import (
    PATIENCE,
    WAVE_PATIENCE,
    Answer,
    Attempt,
    Request,
    TrainingSets,
    shares,
)
from lmor_fenicsx.pipeline.plan import PRODUCT, Planner, TrainingPlan, no_product
from lmor_fenicsx.pipeline.split.balancing import Balancing, Shares
from lmor_fenicsx.pipeline.split.enricher import enrich
from lmor_fenicsx.pipeline.split.estimator import Case, Measured, Residuals, measure, share_out
from lmor_fenicsx.pipeline.split.judge import Judge, cases_of
from lmor_fenicsx.pipeline.split.models import Models
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.reduced_system import ReducedSolution
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged

HEADROOM = 3
"""New spaces are enriched to this many times below `tol`, so that edits seldom need enrichment."""

FINEST_TRAINING = 1e-10
"""Below this, training would collect round-off."""

_BATCH = 48
"""The residuals of so many parameters are measured at once."""


class SplitMethod:
    """Reduced spaces under the split bound, on one source. See `Method` for what it does."""

    pilot_count = 6
    takes_duals = True
    _plan: TrainingPlan

    def __init__(self, context: Context, source: MatrixSource, has_product: bool) -> None:
        self._context, self._has_product = context, has_product
        self.subdomains = subdomains = Subdomains(context, source)
        self.models = Models(subdomains)
        self._planner = Planner(subdomains, has_product)
        self._judge = Judge(subdomains, self.models, has_product)
        self._directions: dict[Weights, Weights] = {}
        self._tol = 0.0
        self._last: tuple[Attempt, Shares] | None = None
        self._measured: Measured | None = None

    @property
    def patience(self) -> int:
        """The steps without gain after which enrichment ends. Waves need more of them."""
        return PATIENCE if self._plan.norm.is_energy else WAVE_PATIENCE

    @property
    def bounds_outputs(self) -> bool:
        """Whether the plan has dual problems."""
        return self._plan.bounds_outputs(self._context.options)

    def update(self, requests: Sequence[Request], tol: float) -> bool:
        """Assemble what the edits reach, and close the interfaces that the last edit opened."""
        changed = self.subdomains.update()
        self.models.interfaces.begin(*changed)
        self._tol = tol
        for request in requests:
            if len(self._directions) < 2:
                self._directions.setdefault(_direction(request.weights), request.weights)
        return any(changed)

    def prepare(self, training: TrainingSets, request: Request) -> None:
        """Factorize, and renew the bases. Only a second parameter has all of the range trained."""
        self._with_training(self._prepare, training, request)

    def is_energy(self, training: TrainingSets, request: Request) -> bool:
        """False if `prepare` will find that the operator is no energy. It reuses these factors."""

        def holds(training: TrainingSets, request: Request, _: bool) -> bool:
            return self._planner.plan(
                training.plain, request.weights, training.waves
            ).norm.is_energy

        try:
            return self._with_training(holds, training, request)
        except LmorError:  # `prepare` raises it again
            return True

    def _with_training[T](
        self,
        work: Callable[[TrainingSets, Request, bool], T],
        training: TrainingSets,
        request: Request,
    ) -> T:
        """Call `work` with the sets that are due, and with whether the operator varies."""
        directions = {*self._directions}
        if self._context.options.training_set is not None:
            directions |= set(map(_direction, training.plain))
        if len(directions) == 1:
            return work(TrainingSets(*[list(self._directions.values())] * 2), request, False)
        try:
            return work(training, request, True)
        except LmorError:  # the fault may lie at a training parameter alone
            return work(TrainingSets(*[[request.weights]] * 2), request, True)

    def _prepare(self, training: TrainingSets, request: Request, varies: bool) -> None:
        context = self._context
        self._plan = plan = self._planner.plan(training.plain, request.weights, training.waves)
        if (
            plan.norm is PRODUCT
            and (culprit := self.subdomains.not_an_energy(plan.references)) is not None
        ):
            raise no_product(culprit)
        tol = max(context.training_share * self._tol, FINEST_TRAINING)
        self.models.prepare(plan, tol, self._has_product, varies)

    def attempt(self, requests: Mapping[int, Request]) -> dict[int, Attempt]:
        """Solve and bound on the present spaces, for the requests that the plan serves."""
        groups: dict[Weights, list[int]] = defaultdict(list)
        for k, request in requests.items():
            if (reference := self._planner.reference(self._plan, request.weights)) is not None:
                groups[reference].append(k)
        served = {k: requests[k] for k in sorted(k for group in groups.values() for k in group)}
        if not served:
            return {}
        with self._context.tally.phase("reduced"):
            self.models.gather(len(served))
            solutions = self._solutions(served)
        self.models.cells.prepare_residuals(list(groups))
        attempts: dict[int, Attempt] = {}
        with self._context.tally.phase("estimation"):
            for reference, group in groups.items():
                for batch in batched(group, _BATCH):
                    attempts |= self._judge_all(
                        reference, {k: (requests[k], solutions[k]) for k in batch}
                    )
        return attempts

    def goal(self, tol: float) -> float:
        """The error to enrich to: `tol / HEADROOM` for new spaces, and otherwise `tol`."""
        return tol / HEADROOM if self.models.interfaces.is_new else tol

    def schedule_training(self, attempt: Attempt) -> bool:
        """Schedule nothing: this method never puts off the training after an edit."""
        return False

    def enrich(self, request: Request, attempt: Attempt, marked: Array, goal: float) -> None:
        """Add the marked subdomains' Neumann solutions, and their interiors' corrections."""
        reference = self._planner.reference(self._plan, request.weights)
        assert reference is not None
        if attempt.bound.dual and (self._last is None or self._last[0] is not attempt):
            attempt = self.attempt({0: request})[0]  # for the resonant responses' residuals
        with self._context.tally.phase("enrichments"):
            balancing = self.models.balancing(reference)
            if self._last is not None and self._last[0] is attempt:
                own = self._last[1]
            else:
                loads = np.append(request.load_weights, np.zeros(len(attempt.outputs)))
                case = Case(request.weights, loads, attempt.coefficients)
                own = share_out(self.models, balancing, [case])[0]
            enrich(
                self.subdomains,
                self.models,
                self._plan,
                balancing,
                own,
                request,
                attempt,
                marked,
                goal,
            )
        self.models.update()
        self.models.assembly.note_enrichment()

    def answers(
        self, attempts: Mapping[int, Attempt], requests: Mapping[int, Request], steps: int
    ) -> dict[int, Answer]:
        """Package the attempts, with an indicator for each subdomain, named `(label,)`."""
        if not attempts:
            return {}
        context, models = self._context, self.models
        build, fields = self.subdomains.source.ordered_field_builder(), models.fields()

        def field(request: Request, coefficients: Array) -> Callable[..., Any]:
            def create(labels: Collection[int] | None = None, **more: Any) -> Any:
                with context.call(), context.local_work():
                    values = dict(fields(request, coefficients, labels))
                return build(values, **more)

            return create

        solved = [
            (reference, each.coefficients / (self._tol * each.accuracy.scale))
            for k, each in attempts.items()
            if each.accuracy.scale
            and (reference := self._planner.reference(self._plan, requests[k].weights))
        ]
        if solved:
            models.interfaces.remember(solved, models.system.slices)
        places = list(zip(self.subdomains.outlines))
        return {
            k: Answer(
                each,
                steps,
                models.sizes(),
                dict(zip(places, shares(each, each.bound.patches + each.bound.cells), strict=True)),
                field(requests[k], each.coefficients),
            )
            for k, each in attempts.items()
        }

    def _outputs(self, request: Request) -> int:
        offsets = len(request.weights) * self.subdomains.components
        return self.models.system.loads.shape[1] - len(request.load_weights) - offsets

    def _solutions(self, requests: Mapping[int, Request]) -> dict[int, ReducedSolution]:
        """Each rank solves for a run of the requests, or all ranks for each."""
        context, comm, system, norm = (
            self._context,
            self._context.comm,
            self.models.system,
            self._plan.norm,
        )
        numbers, solver, mine = list(requests), self.models.assembly.solver(None), {}
        # One request's factors also serve the bound, which every rank evaluates.
        if not self.models.assembly.distributed and len(numbers) > 1:
            count = -(-len(numbers) // comm.size)
            numbers = numbers[comm.rank * count :][:count]
        with together(comm):
            for k in context.progress(numbers, "sweep"):
                request, start = requests[k], len(requests[k].load_weights)
                mine[k] = system.solve(
                    solver,
                    request.weights,
                    request.load_weights,
                    self._judge.norm(request),
                    lift=request.lift,
                    definite=norm.is_energy,
                    waves=norm.is_for_waves,
                    further=system.loads[:-1, start:][:, : self._outputs(request) * norm.is_energy],
                    estimate_condition=not norm.is_energy and request.coercivity is None,
                )
        alike = (
            len(numbers) == len(requests) and self.models.assembly.distributed or len(requests) == 1
        )
        return merged(comm, {} if alike and comm.rank else mine)

    def _judge_all(
        self, reference: Weights, solved: Mapping[int, tuple[Request, ReducedSolution]]
    ) -> dict[int, Attempt]:
        balancing, outputs = (
            self.models.balancing(reference),
            self._outputs(next(iter(solved.values()))[0]),
        )
        cases = [cases_of(request, solution, outputs) for request, solution in solved.values()]
        is_for_gradient = not outputs and any(not request.lift for request, _ in solved.values())
        own, residuals = self._residuals(balancing, sum(cases, []), is_for_gradient)
        attempts = {}
        starts = accumulate(map(len, cases), initial=0)
        for (k, pair), start, each in zip(solved.items(), starts, cases, strict=False):
            columns = range(start, start + len(each))
            attempts[k] = self._judge.attempt(
                self._plan, balancing, *pair, residuals, columns, outputs, self._tol
            )
        kept = len(cases[0]) if self._plan.norm.is_for_waves else 1
        first = attempts[next(iter(solved))]
        self._last = None if own is None else (first, Shares(own.y[:, :kept], None))
        return attempts

    def _residuals(
        self, balancing: Balancing, cases: list[Case], may_recall: bool
    ) -> tuple[Shares | None, Residuals]:
        """The shares of the cases' residuals, and their norms.

        With `may_recall`, norms that were measured last are reused, and the shares are then None.
        That serves a gradient that follows a solve.
        """
        state = self.models.system, balancing.reference, self.subdomains.inputs
        if may_recall:
            known = self._measured and self._measured.recall(state, cases)
            if all(self._context.comm.allgather(known is not None)) and known:
                return None, known
        own, *rest = share_out(self.models, balancing, cases)
        self._measured = Measured(state, cases, measure(self.subdomains, balancing, own, *rest))
        return own, self._measured.residuals


def _direction(weights: Weights) -> Weights:
    return direction(weights, (True,) * len(weights))[1]
