"""The derivatives of an output by the thetas, from a solution `u` and its dual solution `z`.

    ∂J/∂θ_q = −zᴴ A_q u        ∂J/∂λ_j = zᴴ f_j

`θ` are the weights of `a` and `λ` those of `L`. Both are sums over the subdomains.
"""

from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import term_alone
from lmor_fenicsx.pipeline.loop import Answer, Request
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.reduced.element_sum import Terms
from lmor_fenicsx.reduced.reduced_system import ReducedVectors


@dataclass(frozen=True)
class Solved:
    """An answer to a request, in the present spaces of a method."""

    method: SplitMethod
    request: Request
    answer: Answer


@dataclass(frozen=True)
class Pair:
    """A solution, and the dual solution of one output.

    Attributes:
        primal: `u`.
        dual: `z`, or its conjugate.
        conjugated: Whether `dual` is the conjugate, which solves with the transposed operator.
        terms: The number of terms of `L`.
    """

    primal: Solved
    dual: Solved
    conjugated: bool
    terms: int


def sensitivities(pair: Pair) -> Array:
    """(terms of `a`, the product and terms of `L`,) the derivatives by their weights. Collective.

    A subdomain that has its reduced matrices term by term needs no field.
    """
    method, request = pair.primal.method, pair.primal.request
    context = method.subdomains.context
    total = np.zeros(len(request.weights) + pair.terms, complex)
    with context.local_work():
        if (u := pair.primal.answer.values) and (z := pair.dual.answer.values):
            for label in method.subdomains.matrices.results:
                total += _from_values(pair, label, u(label), z(label))
        else:
            total += _from_local_spaces(pair)
    return np.sum(context.comm.allgather(total), axis=0)


def _from_local_spaces(pair: Pair) -> Array | float:
    method, both = pair.primal.method, (pair.primal, pair.dual)
    u, z = (each.answer.attempt.coefficients for each in both)
    places, shares, rest = method.models.system.places, [], []
    for label in method.subdomains.matrices.results:
        if (model := _reduced_model(pair, label)) is None:
            rest.append(label)
        else:
            shares.append(_from_model(pair, *model, u[places[label]], z[places[label]]))
    fields = [each.method.models.fields() for each in both if rest]
    for label in rest:
        values = (
            own.values(label, each.request, each.answer.attempt.coefficients)
            for own, each in zip(fields, both, strict=True)
        )
        shares.append(_from_values(pair, label, *values))
    return sum(shares, 0.0)


def _reduced_model(pair: Pair, label: int) -> tuple[ReducedVectors, Terms] | None:
    """A subdomain's reduced model; None unless it holds `z` and keeps the terms apart."""
    method = pair.primal.method
    subdomains, models = method.subdomains, method.models
    if pair.dual.method is not method:
        return None
    if label in models.with_cells:
        if pair.conjugated and np.iscomplexobj(models.cells.functions.results[label].functions):
            return None
        model = models.cells.models.results[label]
        return model.vectors, model.matrices
    if sum(subdomains.outlines[label].terms) > 1:
        return None
    item = models.exact_items[label]
    return models.exact.models.summaries[item].vectors, models.exact.blocks.results[item].matrices


def _from_model(pair: Pair, vectors: ReducedVectors, matrices: Terms, u: Array, z: Array) -> Array:
    """`u` and `z` are the subdomain's coefficients, with the lift's last."""
    weights, count = pair.primal.request.weights, len(u) - 1
    row = (z if pair.conjugated else z.conj())[:-1]
    by_a = (row @ vectors.lift[:-1]).astype(complex)
    for term, matrix in enumerate(matrices):
        if matrix is not None:
            by_a[term] += row @ (matrix[:count, :count] @ u[:-1])
    by_loads = row @ vectors.loads[:-1, : pair.terms]
    if vectors.bubbles is not None:
        # An exact interior's responses are orthogonal to the other functions.
        outputs, weight = np.array(pair.dual.request.load_weights), weights[vectors.term]
        inside = outputs @ vectors.bubbles[: len(outputs), : pair.terms] / weight
        by_a[vectors.term] += inside @ pair.primal.request.load_weights[: pair.terms] / weight
        by_loads = by_loads + inside
    return np.concatenate([-by_a, by_loads])


def _from_values(pair: Pair, label: int, u: Array, z: Array) -> Array:
    subdomains = pair.primal.method.subdomains
    local, row = subdomains.matrices.results[label], z if pair.conjugated else z.conj()
    terms = local.outline.terms
    by_a = [
        -row @ (local.matrix(term_alone(term, len(terms))) @ u) if present else 0.0
        for term, present in enumerate(terms)
    ]
    return np.concatenate([by_a, row @ subdomains.loads.results[label].vectors])
