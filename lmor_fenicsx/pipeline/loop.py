"""Solve, bound, mark and enrich, for one parameter or many, by either method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.enrichment.marking import doerfler, fraction_to_reach
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights, term_alone
from lmor_fenicsx.pipeline.accuracy import Accuracy, no_output_bounds
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.stage import logger

REMEMBERED = 32
"""So many of the latest parameters keep what they need of the reduced space."""

PATIENCE, WAVE_PATIENCE = 6, 30
"""Values for `Method.patience`. For waves a new function can bring a spurious mode."""

AIM = 0.5
"""A step marks enough for this share of `tol`, so that the next edit need not take another."""

PATIENCE_AT_FLOOR = 2
"""The patience where the bound is mostly round-off, and can no longer meet the goal."""


@dataclass(frozen=True)
class Request:
    """One parameter to solve for.

    Attributes:
        weights: Those of the terms of `a`, with 0 for the product.
        load_weights: Those of the terms of `L`. The default method also takes them followed by a
            weight for each output, as a further load. It then evaluates no output.
        coercivity: The user's lower bound of the stability constant.
        lift: The factor of the Dirichlet values.
    """

    weights: Weights
    load_weights: Weights
    coercivity: float | None
    lift: float = 1.0

    def dual(self, output: int, outputs: int) -> "Request":
        """The request with one of so many outputs as its only load, and no Dirichlet values."""
        loads = (0.0,) * len(self.load_weights) + term_alone(output, outputs)
        return replace(self, load_weights=loads, lift=0.0)


@dataclass(frozen=True)
class TrainingSets:
    """The weights of `a` at the training parameters, and at those for a wave problem."""

    plain: Sequence[Weights]
    waves: Sequence[Weights]


@dataclass(frozen=True)
class Attempt:
    """A reduced solution in the present spaces, with its bound. It is the same on all ranks.

    Attributes:
        coefficients: (size + 1,), with the lift's last.
        bound: The bound on its error, place by place.
        accuracy: The relative error that follows.
        inf_sup: The reduced inf-sup constant in the product, if there is one.
        outputs: (outputs,) their values.
        output_errors: (outputs,) bounds of their absolute errors.
    """

    coefficients: Array
    bound: Bound
    accuracy: Accuracy
    inf_sup: float | None
    outputs: Array
    output_errors: Array


@dataclass(frozen=True)
class Answer:
    """The result for one request. It holds nothing that a later call changes.

    Attributes:
        attempt: The last one.
        steps: The enrichment steps taken for it.
        sizes: The number of reduced functions of each entity, and of each `(subdomain,)`.
        indicators: The relative error, shared out over the places of the bound.
        field: Builds the field; collective. The default method's takes some subdomains' labels, if
            it may be zero elsewhere, and keywords for the source's builder.
        values: For an answer by anchors, gives the field's values on one of this rank's subdomains.
    """

    attempt: Attempt
    steps: int
    sizes: Mapping[Entity, int]
    indicators: Mapping[Entity, float]
    field: Callable[..., Any]
    values: Callable[[int], Array] | None = None


class Method(Protocol):
    """A bound together with the reduced spaces that it needs. All methods are collective."""

    @property
    def pilot_count(self) -> int:
        """How many requests of a long sweep go first, as *pilots* that enrich the spaces."""

    @property
    def patience(self) -> int:
        """Enrichment gives up when so many steps together gain less than a tenth."""

    @property
    def bounds_outputs(self) -> bool:
        """Whether the outputs' errors are proven, as of the last `prepare`."""

    @property
    def takes_duals(self) -> bool:
        """Whether a request may have outputs as loads."""

    def update(self, requests: Sequence[Request], tol: float) -> bool:
        """Begin a call: notice the edits since the last one, and say whether there were any."""

    def prepare(self, training: TrainingSets, request: Request) -> None:
        """Bring the spaces up to date, with the vectors that the bound needs for this request."""

    def attempt(self, requests: Mapping[int, Request]) -> dict[int, Attempt]:
        """Solve and bound, for those of the requests that the last `prepare` serves."""

    def goal(self, tol: float) -> float:
        """The error to enrich to in this call. It is at most `tol`."""

    def schedule_training(self, attempt: Attempt) -> bool:
        """Have `prepare` do the training that was put off, if there is any, and say so."""

    def enrich(self, request: Request, attempt: Attempt, marked: Array, goal: float) -> None:
        """Add the bound's corrections at the marked places, on the way to a relative error."""

    def answers(
        self, attempts: Mapping[int, Attempt], requests: Mapping[int, Request], steps: int
    ) -> dict[int, Answer]:
        """Package attempts in the present spaces."""


class Solver:
    """Answers requests by one method."""

    def __init__(self, context: Context, method: Method) -> None:
        self._context, self.method = context, method
        self._steps = 0
        # Since the last edit: each request's tolerance, and the count of steps when it last held.
        self._met: dict[Request, tuple[float, int]] = {}
        # Since the last edit: the requests whose residual has stopped falling below the floor.
        self._stagnated: set[Request] = set()

    def begin(self, requests: Sequence[Request], tol: float) -> None:
        """Begin a call, by noticing the edits since the last one. Collective."""
        if self.method.update(requests, tol):
            self._met, self._stagnated = {}, set()

    def solve(
        self,
        training: TrainingSets,
        requests: Sequence[Request],
        tol: float,
        limits: Mapping[int, float],
    ) -> list[Answer]:
        """Answer the requests as far as that can be done. Collective; call `begin` first.

        Args:
            training: For which weights the spaces are trained.
            requests: What to solve.
            tol: The relative error allowed.
            limits: The absolute errors allowed in outputs, by their numbers.
        """
        method = self.method
        answers: dict[int, Answer] = {}
        for batch in _passes(len(requests), self._pilot_count(requests, tol)):
            # A pilot from before an enrichment is to be checked again, which is cheaper in a batch.
            stale = {request for request, (_, when) in self._met.items() if when < self._steps}
            answers = {k: a for k, a in answers.items() if a.steps or requests[k] not in stale}
            while pending := {k: requests[k] for k in batch if k not in answers}:
                method.prepare(training, next(iter(pending.values())))
                if limits and not method.bounds_outputs:
                    raise no_output_bounds()
                attempts, goal = method.attempt(pending), method.goal(tol)
                excess = {
                    k: max(each.accuracy.error / goal, _worst_output(each, limits)[0])
                    for k, each in attempts.items()
                }
                good = {k: each for k, each in attempts.items() if excess[k] <= 1}
                answers |= self._answers(good, pending, 0, tol)
                if len(good) < len(attempts):
                    # What the worst parameter gains serves the others too.
                    worst = max(excess, key=excess.__getitem__)
                    if not method.schedule_training(attempts[worst]):
                        request, before = requests[worst], self._steps
                        last = self._improve(request, attempts[worst], goal, tol)
                        last = self._improve_outputs(request, last, limits, tol)
                        answers |= self._answers({worst: last}, pending, self._steps - before, tol)
        self._met = dict(list(self._met.items())[-max(REMEMBERED, len(requests)) :])
        self._restore_tolerances()
        return [answers[k] for k in range(len(requests))]

    def solve_in_one_space(
        self, training: TrainingSets, requests: Sequence[Request], tol: float
    ) -> list[Answer]:
        """Like `solve` for requests with the same weights, but all answers are in the final spaces.

        Later calls do not check them again, since their loads may name outputs that are gone.
        """
        before, known, self._met = self._steps, self._met, {}
        try:
            answers = self.solve(training, requests, tol, {})
        finally:
            self._met = known
        if self._steps == before:
            return answers
        numbered = dict(enumerate(requests))
        again = self.method.answers(self.method.attempt(numbered), numbered, self._steps - before)
        return [again[k] for k in numbered]

    def _improve(self, request: Request, attempt: Attempt, goal: float, tol: float) -> Attempt:
        """Enrich until the goal is met or no more is gained."""
        context, method, options = self._context, self.method, self._context.options
        history, aim = [attempt.bound.total], min(goal, AIM * tol)
        while attempt.accuracy.error > goal and len(history) <= options.max_enrichments:
            if _has_stalled(history, method.patience):
                break
            if attempt.accuracy.exhausted and attempt.accuracy.floor > goal:
                # The floor is a worst case, so the field still gains as long as its residual falls.
                if _has_stalled(history, PATIENCE_AT_FLOOR):
                    self._stagnated.add(request)
                if request in self._stagnated or history[-1] <= goal * attempt.accuracy.scale:
                    break
            fraction = options.marking or fraction_to_reach(aim, attempt.accuracy.error)
            method.enrich(request, attempt, doerfler(attempt.bound.squares, fraction), goal)
            self._steps += 1
            attempt = method.attempt({0: request})[0]
            history.append(attempt.bound.total)
            if context.comm.rank == 0:
                size, error = len(attempt.coefficients) - 1, attempt.accuracy.error
                logger.debug("enriched to %d unknowns, error %.2e", size, error)
        return attempt

    def _improve_outputs(
        self, request: Request, attempt: Attempt, limits: Mapping[int, float], tol: float
    ) -> Attempt:
        """Enrich until the outputs' bounds are within their limits, or no more is gained.

        An output's bound is the product of the solution's and its dual solution's. Each digit costs
        about the same in both, so the two relative errors are brought to one level.
        """
        method, start = self.method, self._steps
        histories: dict[int, list[float]] = {output: [] for output in limits}
        while self._steps - start < self._context.options.max_enrichments:
            hopeful = {k: limits[k] for k in limits if not _has_stalled(histories[k], 2)}
            excess, output = _worst_output(attempt, hopeful)
            if not 1 < excess < np.inf or attempt.accuracy.error == 0:
                break
            histories[output].append(excess)
            target = AIM / excess * min(attempt.accuracy.error, 1.0)
            if method.takes_duals:
                dual = request.dual(output, len(attempt.outputs))
                other = method.attempt({0: dual})[0]
                product = target * min(other.accuracy.error, 1.0)
                goal = max(np.sqrt(product), product / min(attempt.accuracy.error, 1.0))
                other = self._improve(dual, other, goal, goal / AIM)
                target = product / min(other.accuracy.error, 1.0) if product else target
                attempt = method.attempt({0: request})[0]
            goal = min(target, tol)
            attempt = self._improve(request, attempt, goal, goal / AIM)
        return attempt

    def _pilot_count(self, requests: Sequence[Request], tol: float) -> int:
        """How many requests go first; none if an earlier long sweep has covered their range."""
        served = np.abs([request.weights for request, (met, _) in self._met.items() if met <= tol])
        if not requests or len(served) <= 3 * self.method.pilot_count:
            return self.method.pilot_count
        wanted = np.abs([request.weights for request in requests])
        within = ((served.min(axis=0) <= wanted) & (wanted <= served.max(axis=0))).all()
        return 0 if within else self.method.pilot_count

    def _answers(
        self,
        attempts: Mapping[int, Attempt],
        requests: Mapping[int, Request],
        steps: int,
        tol: float,
    ) -> dict[int, Answer]:
        """Package the attempts, and note those that have met `tol`."""
        for k, attempt in attempts.items():
            if attempt.accuracy.error <= tol:
                known = self._met.pop(requests[k], (tol, 0))
                self._met[requests[k]] = min(known, (tol, self._steps), key=lambda m: (m[0], -m[1]))
        return self.method.answers(attempts, requests, steps)

    def _restore_tolerances(self) -> None:
        """Enrich until every request that has met its `tol` meets it in the present spaces.

        Enrichment for one parameter can raise the bound at another, since a smaller error may
        have a larger bound. After this, asking for one of them again computes nothing.
        """
        for _ in range(self._context.options.max_enrichments):
            requests = dict(
                enumerate(r for r, (_, when) in self._met.items() if when < self._steps)
            )
            attempts = self.method.attempt(requests) if requests else {}
            lost = [k for k, a in attempts.items() if a.accuracy.error > self._met[requests[k]][0]]
            for k in requests.keys() - lost:
                self._met[requests[k]] = self._met[requests[k]][0], self._steps
            if not lost:
                return
            request = requests[k := min(lost)]
            tol = self._met.pop(request)[0]
            if self._improve(request, attempts[k], tol, tol).accuracy.error <= tol:
                self._met[request] = tol, self._steps


def shares(attempt: Attempt, squares: Array) -> list[float]:
    """An attempt's relative error, shared out in proportion to squared indicators."""
    return (min(attempt.accuracy.error, 1.0) * np.sqrt(squares / (squares.sum() or 1.0))).tolist()


def _worst_output(attempt: Attempt, limits: Mapping[int, float]) -> tuple[float, int]:
    """The largest ratio of an output's bound to its limit, and that output's number."""
    ratios = ((float(attempt.output_errors[k]) / limit, k) for k, limit in limits.items())
    return max(ratios, default=(0.0, 0))


def _passes(count: int, pilot_count: int) -> list[Sequence[int]]:
    """The requests' numbers for each pass: pilots spread over a long sweep, and then all."""
    if not 0 < 3 * pilot_count < count:
        return [range(count)]
    return [np.linspace(0, count - 1, pilot_count).round().astype(int).tolist(), range(count)]


def _has_stalled(history: list[float], patience: int) -> bool:
    return len(history) > patience and min(history[-patience:]) > 0.9 * min(history[:-patience])
