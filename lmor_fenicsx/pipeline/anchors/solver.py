"""Answers the requests of a wave problem from anchors, where that method applies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.estimation.bound import Bound
from lmor_fenicsx.estimation.sketch import SAMPLES
from lmor_fenicsx.parameters import Weights, moduli, product_alone
from lmor_fenicsx.pipeline.accuracy import Accuracy, no_output_bounds
from lmor_fenicsx.pipeline.anchors.judge import Verdict, amplifications
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.placement import Anchors
from lmor_fenicsx.pipeline.anchors.search import LARGEST_SPAN, Batch, Search
from lmor_fenicsx.pipeline.anchors.space import Space
from lmor_fenicsx.pipeline.loop import Answer, Attempt, Request, TrainingSets, shares
from lmor_fenicsx.pipeline.split.method import SplitMethod

_RESONANT = 1e-7
"""With a smaller inf-sup constant, a resonance is named as the cause of a missed tolerance."""


class AnchorSolver:
    """Works on the subdomains of the default method, which notices the edits. All is collective."""

    def __init__(self, method: SplitMethod) -> None:
        self._method, self._model = method, WaveModel(method.subdomains)
        self._anchors = Anchors(self._model)
        self._state: object = None
        self._search: Search | None = None

    def takes(self, training: TrainingSets, requests: Sequence[Request]) -> bool:
        """Whether the operator is symmetric and no energy, and has a norm to be measured in."""
        model, subdomains = self._model, self._model.subdomains
        operators = [*training.plain, *(request.weights for request in requests)]
        has_phases = any(weights != moduli(weights) for weights in operators)
        positive = has_phases and all(each.positive for each in model.inspect())
        if not positive and self._method.is_energy(training, requests[0]):
            return False
        if not all(each.symmetric and each.has_diagonal for each in model.inspect()):
            return False
        product = product_alone(requests[0].weights)
        wider = tuple(np.abs([product, *training.plain]).max(axis=0).tolist())
        if model.norm != wider and model.measure_in(product):
            return True
        # A seminorm is made definite by the operator's terms.
        return (
            positive
            and subdomains.not_a_product(product) is None
            and subdomains.terms_are_energies()
            and model.measure_in(wider)
        )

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
            if left or search.space.span.size > 2 * LARGEST_SPAN:
                batches += filter(None, (left[len(left) // 2 :], left[: len(left) // 2]))
            else:
                self._search = search
        return [answers[request] for request in requests]

    def _current_search(self) -> Search:
        """That of the last call, unless the model has changed."""
        model, subdomains = self._model, self._model.subdomains
        data = dict(subdomains.loads.summaries), dict(subdomains.outputs.summaries)
        state = subdomains.version, model.norm, data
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
            outputs = coefficients @ space.span.functionals[loads.count :].T + loads.lift_outputs
            squares = (np.abs(fit.residuals.T) ** 2).reshape(-1, len(labels), SAMPLES).sum(axis=2)
            for k, request in enumerate(requests):
                is_real = loads.are_real and np.isrealobj(request.weights + request.load_weights)
                error, resonant = float(errors[k]), errors[k] > tol and fit.stability < _RESONANT
                floor = error if request in search.settled else float(verdict.floors[k])
                attempt = Attempt(
                    np.append(coefficients[k], 1),
                    Bound(float(np.sqrt(squares[k].sum())), squares[k], np.zeros(len(labels))),
                    Accuracy(error, floor, False, False, resonant=bool(resonant)),
                    fit.stability,
                    outputs[k].real if is_real and loads.outputs_are_real else outputs[k],
                    np.full(loads.outputs, np.inf),
                )
                indicators = dict(zip(places, shares(attempt, squares[k]), strict=True))
                field = partial(fields, coefficients[k], is_real)
                answers[request] = Answer(attempt, steps[verdict.weights], sizes, indicators, field)
        return answers
