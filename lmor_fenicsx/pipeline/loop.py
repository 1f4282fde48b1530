"""Solve, bound, mark and enrich, for one parameter or many, by either method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.enrichment.marking import doerfler, fraction_to_reach
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.accuracy import Accuracy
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
    """One parameter, as the weights of the terms of `a` (with 0 for the product) and of `L`."""

    weights: Weights
    load_weights: Weights
    coercivity: float | None


@dataclass(frozen=True)
class TrainingSets:
    """The weights of `a` at the training parameters, and at those for a wave problem."""

    plain: Sequence[Weights]
    waves: Sequence[Weights]


@dataclass(frozen=True)
class Attempt:
    """A reduced solution in the present spaces, with its bound. It is the same on all ranks.

    Attributes:
        coefficients: (size + 1,), with the lift's 1 last.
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
        field: Builds the field; collective.
    """

    attempt: Attempt
    steps: int
    sizes: Mapping[Entity, int]
    indicators: Mapping[Entity, float]
    field: Callable[[], Any]


class Method(Protocol):
    """A bound together with the reduced spaces that it needs. All methods are collective."""

    @property
    def scouts(self) -> int:
        """So many requests of a long sweep go first, to enrich before the others are tried."""

    @property
    def patience(self) -> int:
        """Enrichment gives up when so many steps together gain less than a tenth."""

    def update(self, requests: Sequence[Request], tol: float) -> bool:
        """Begin a call: notice the edits since the last one, and say whether there were any."""

    def prepare(self, training: TrainingSets, request: Request) -> None:
        """Bring the spaces up to date, with the vectors that the bound needs for this request."""

    def attempt(self, requests: Mapping[int, Request]) -> dict[int, Attempt]:
        """Solve and bound, for those of the requests that the last `prepare` serves."""

    def goal(self, tol: float) -> float:
        """The error to enrich to in this call. It is at most `tol`."""

    def catch_up(self, attempt: Attempt) -> bool:
        """Have `prepare` do the training that was put off, if there is any, and say so."""

    def enrich(self, request: Request, attempt: Attempt, marked: Array) -> None:
        """Add the bound's corrections at the marked places to the spaces."""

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
        self._spent: set[Request] = set()

    def solve(
        self, training: TrainingSets, requests: Sequence[Request], tol: float
    ) -> list[Answer]:
        """Answer the requests to a relative error of `tol`, where that can be had. Collective."""
        method = self.method
        if method.update(requests, tol):
            self._met, self._spent = {}, set()
        answers: dict[int, Answer] = {}
        for turn in _turns(len(requests), self._scouts(requests, tol)):
            # A scout from before an enrichment is to be checked again, which is cheaper in a batch.
            stale = {request for request, (_, when) in self._met.items() if when < self._steps}
            answers = {k: a for k, a in answers.items() if a.steps or requests[k] not in stale}
            while pending := {k: requests[k] for k in turn if k not in answers}:
                method.prepare(training, next(iter(pending.values())))
                attempts, goal = method.attempt(pending), method.goal(tol)
                good = {k: each for k, each in attempts.items() if each.accuracy.error <= goal}
                answers |= self._answers(good, pending, 0, tol)
                if len(good) < len(attempts):
                    # What the worst parameter gains serves the others too.
                    worst = max(attempts, key=lambda k: attempts[k].accuracy.error)
                    if not method.catch_up(attempts[worst]):
                        last, steps = self._improve(requests[worst], attempts[worst], goal, tol)
                        answers |= self._answers({worst: last}, pending, steps, tol)
        self._met = dict(list(self._met.items())[-max(REMEMBERED, len(requests)) :])
        self._uphold()
        return [answers[k] for k in range(len(requests))]

    def _improve(
        self, request: Request, attempt: Attempt, goal: float, tol: float
    ) -> tuple[Attempt, int]:
        """Enrich until the goal is met or no more is gained. Also returns the steps taken."""
        context, method, options = self._context, self.method, self._context.options
        history, aim = [attempt.bound.total], min(goal, AIM * tol)
        while attempt.accuracy.error > goal and len(history) <= options.max_enrichments:
            if _has_stalled(history, method.patience):
                break
            if attempt.accuracy.exhausted and attempt.accuracy.floor > goal:
                # The floor is a worst case, so the field still gains as long as its residual falls.
                if _has_stalled(history, PATIENCE_AT_FLOOR):
                    self._spent.add(request)
                if request in self._spent or history[-1] <= goal * attempt.accuracy.scale:
                    break
            fraction = options.marking or fraction_to_reach(aim, attempt.accuracy.error)
            method.enrich(request, attempt, doerfler(attempt.bound.squares, fraction))
            self._steps += 1
            attempt = method.attempt({0: request})[0]
            history.append(attempt.bound.total)
            if context.comm.rank == 0:
                size, error = len(attempt.coefficients) - 1, attempt.accuracy.error
                logger.debug("enriched to %d unknowns, error %.2e", size, error)
        return attempt, len(history) - 1

    def _scouts(self, requests: Sequence[Request], tol: float) -> int:
        """None are needed where the spaces have served a long sweep around these requests."""
        served = np.abs([request.weights for request, (met, _) in self._met.items() if met <= tol])
        if not requests or len(served) <= 3 * self.method.scouts:
            return self.method.scouts
        wanted = np.abs([request.weights for request in requests])
        within = ((served.min(axis=0) <= wanted) & (wanted <= served.max(axis=0))).all()
        return 0 if within else self.method.scouts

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

    def _uphold(self) -> None:
        """Enrich until all that was met holds at once, so that asking again computes nothing.

        Enrichment for one parameter can raise the bound at another, since a smaller error may
        have a larger bound.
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
            if self._improve(request, attempts[k], tol, tol)[0].accuracy.error <= tol:
                self._met[request] = tol, self._steps


def shares(attempt: Attempt, squares: Array) -> list[float]:
    """An attempt's relative error, shared out in proportion to squared indicators."""
    return (min(attempt.accuracy.error, 1.0) * np.sqrt(squares / (squares.sum() or 1.0))).tolist()


def _turns(count: int, scouts: int) -> list[Sequence[int]]:
    """The numbers of some requests spread over a long sweep, and then of all."""
    if not 0 < 3 * scouts < count:
        return [range(count)]
    return [np.linspace(0, count - 1, scouts).round().astype(int).tolist(), range(count)]


def _has_stalled(history: list[float], patience: int) -> bool:
    return len(history) > patience and min(history[-patience:]) > 0.9 * min(history[:-patience])
