"""Answers the requests of a wave problem from anchors, where that method applies."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.estimation.sketch import SAMPLES
from lmor_fenicsx.linalg.dense import EPS
from lmor_fenicsx.parameters import Weights, moduli
from lmor_fenicsx.pipeline.accuracy import Accuracy, no_output_bounds
from lmor_fenicsx.pipeline.anchors.judge import Verdict, amplifications
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.placement import MOST_ANCHORS, Anchors
from lmor_fenicsx.pipeline.anchors.search import Batch, Search
from lmor_fenicsx.pipeline.anchors.space import Space
from lmor_fenicsx.pipeline.anchors.vectors import Field
from lmor_fenicsx.pipeline.loop import Answer, Attempt, Request, TrainingSets, shares
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.pipeline.split.sensitivities import Pair, Solved
from lmor_fenicsx.runtime.exchange import summed

_RESONANT = 1e-4 / EPS
"""From this condition number on, a resonance is named as the cause of a missed tolerance."""


class AnchorSolver:
    """Works on the subdomains of the default method, which notices the edits. All is collective.

    Args:
        method: The problem's.
        insist: Whether to refuse a wave problem that would have to go to trained spaces.
        most: No more anchors than these are kept.
    """

    def __init__(self, method: SplitMethod, insist: bool, most: int = MOST_ANCHORS) -> None:
        self._insist = insist
        self._method, self._model = method, WaveModel(method.subdomains)
        self._anchors = Anchors(self._model, most)
        self._state: object = None
        self._search: Search | None = None

    def takes(self, training: TrainingSets, requests: Sequence[Request]) -> bool:
        """Whether the operator is no energy, and anchors can solve with it."""
        model, operators = self._model, [*training.plain, *(each.weights for each in requests)]
        has_phases = any(weights != moduli(weights) for weights in operators)
        is_wave = has_phases and all(each.positive for each in model.inspect())
        if not is_wave and self._method.is_energy(training, requests[0]):
            return False
        if all(each.symmetric and each.has_diagonal for each in model.inspect()):
            return model.prepare()
        if self._insist:
            raise LmorError(
                "The option waves='anchors' needs terms of `a` that equal their transposes, a "
                "diagonal entry for every unknown, and a real product. Leave the option out."
            )
        return False

    def solve(
        self, requests: Sequence[Request], tol: float, limits: Mapping[int, float]
    ) -> list[Answer]:
        """As `Solver.solve`, for requests that it `takes`."""
        if limits:
            raise no_output_bounds()
        by_operator: dict[Weights, list[Request]] = {}
        for request in dict.fromkeys(requests):
            by_operator.setdefault(request.weights, []).append(request)
        answers, batches, steps = dict[Request, Answer](), [list(by_operator)], Counter[Weights]()
        while batches:
            batch = {weights: by_operator[weights] for weights in batches.pop()}
            search, self._search = self._current_search(), None  # an interrupt may spoil it
            done, left = search.run(batch, tol, steps)
            answers |= self._answers(search, batch, list(done.values()), tol, steps)
            if left or search.space.span.size > 2 * search.largest_span:
                batches += filter(None, (left[len(left) // 2 :], left[: len(left) // 2]))
            else:
                self._search = search
        return [answers[request] for request in requests]

    def pair(self, request: Request, output: int, outputs: int, tol: float) -> Pair:
        """A solution with the dual one of an output, which is just another load's."""
        requests = request, request.dual(output, outputs)
        u, z = map(Solved, [self._method] * 2, requests, self.solve(requests, tol, {}))
        return Pair(u, z, True, len(request.load_weights))

    def errors_of_local_spaces(self, requests: Sequence[Request], tol: float) -> list[float]:
        """The relative errors of the solutions in the trained spaces, measured against its own."""
        method, model = self._method, self._model
        attempts, fields = method.attempt(dict(enumerate(requests))), method.models.fields()
        answers, squares = self.solve(requests, tol / 10, {}), np.zeros((2, len(requests)))
        with model.context.local_work():
            for label, local in method.subdomains.matrices.results.items():
                product = local.matrix(model.product)
                for k, attempt in attempts.items():
                    values = answers[k].values
                    assert values is not None
                    exact = values(label)
                    error = exact - fields.values(label, requests[k], attempt.coefficients)
                    squares[:, k] += [np.vdot(x, product @ x).real for x in (error, exact)]
        errors, norms = np.sqrt(np.abs(summed(model.context.comm, squares)))
        return list(map(float, errors / np.where(norms > 0, norms, np.inf)))

    def _current_search(self) -> Search:
        """That of the last call, unless the model has changed."""
        model, subdomains = self._model, self._model.subdomains
        data = dict(subdomains.loads.summaries), dict(subdomains.outputs.summaries)
        state = subdomains.version, model.parts, data
        if self._search is None or self._state != state:
            self._search, self._state = None, state
            with model.context.tally.phase("projection"):
                return Search(model, self._anchors, Space(model))
        return self._search

    def _answers(
        self,
        search: Search,
        batch: Batch,
        verdicts: list[Verdict],
        tol: float,
        steps: Mapping[Weights, int],
    ) -> dict[Request, Answer]:
        space, loads, answers = search.space, search.space.loads, {}
        subdomains, fields = self._model.subdomains, space.fields()
        labels = tuple(subdomains.outlines)
        places: list[Entity] = list(zip(labels))
        # No function is local: all belong to the entity that every subdomain shares.
        sizes = dict.fromkeys([*subdomains.topology.sizes, *places], 0) | {labels: space.span.size}
        measured = amplifications(self._model, space, verdicts)
        for verdict, amplification in zip(verdicts, measured, strict=True):
            requests, fit = batch[verdict.weights], verdict.fit
            errors = search.errors(verdict, requests, amplification, tol)
            coefficients = (fit.coefficients * verdict.scales)[:, :-1].T
            outputs = coefficients @ space.span.functionals[loads.count :].T
            outputs += np.outer([request.lift for request in requests], loads.lift_outputs)
            squares = (np.abs(fit.residuals.T) ** 2).reshape(-1, len(labels), SAMPLES).sum(axis=2)
            for k, request in enumerate(requests):
                is_real, error = loads.give_real_solution(request), float(errors[k])
                floor = error if request in search.settled else float(verdict.floors[k])
                resonant = bool(error > tol and verdict.condition > _RESONANT)
                attempt = Attempt(
                    np.append(coefficients[k], request.lift),
                    Bound(float(np.sqrt(squares[k].sum())), squares[k], np.zeros(len(labels))),
                    Accuracy(error, floor, False, False, bool(verdict.vanishing[k]), resonant),
                    fit.stability,
                    outputs[k].real if is_real and loads.outputs_are_real else outputs[k],
                    np.full(loads.outputs, np.inf),
                )
                indicators = dict(zip(places, shares(attempt, squares[k]), strict=True))
                field = Field(fields, coefficients[k], request.lift, is_real)
                answers[request] = Answer(
                    attempt, steps[verdict.weights], sizes, indicators, field, field.values
                )
        return answers
