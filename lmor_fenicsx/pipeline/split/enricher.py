"""One step of enrichment, by the solutions of the bound's own local problems."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import scipy.linalg

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.estimation.references import closest
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.loop import Attempt, Request
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.balancing import Balancing, Shares
from lmor_fenicsx.pipeline.split.models import Models
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.exchange import exchange

NEGLIGIBLE = 0.05
"""Corrections are left out if they add up, in squares, to less than this share of the goal."""

DAMPING = 0.01
"""This share of the norm keeps the Neumann problem of an operator that is no energy regular."""

POLLUTED, DUAL_THRESHOLD = 2.0, 0.3
"""Responses to unit loads are corrected above the first residual, by what exceeds the second."""


def enrich(
    subdomains: Subdomains,
    models: Models,
    plan: TrainingPlan,
    balancing: Balancing,
    shares: Shares,
    request: Request,
    attempt: Attempt,
    marked: Array,
    goal: float,
) -> None:
    """Add the corrections of the marked subdomains' skeletons and interiors. Collective.

    Args:
        subdomains: The factors.
        models: The spaces, which must be updated afterwards.
        plan: The one that they were made for.
        balancing: In the request's reference.
        shares: Of the attempt's residual, and for waves then of its resonant responses'.
        request: The parameter solved for.
        attempt: Its solution.
        marked: A mask of the subdomains' skeletons, and then of their interiors.
        goal: The relative error aimed at.
    """
    context, labels = subdomains.context, np.array(list(subdomains.outlines))
    on_skeleton, inside = ({*labels[mask].tolist()} for mask in np.split(marked, 2))
    inside &= models.with_cells
    size = attempt.accuracy.scale or attempt.bound.total
    threshold = (
        NEGLIGIBLE
        * min(goal * size, attempt.bound.total)
        / np.sqrt(len(labels) + len(models.interfaces.bases.keys))
    )
    if plan.norm.is_for_waves:
        shares = _weighted_for_waves(shares, attempt.bound.dual, threshold)
    own = None if plan.norm.is_energy else _operator_solve(subdomains, plan, balancing, request)
    with context.local_work():
        messages = [
            (subdomains.source.owners[entity[0]], (entity, label, loads[at]))
            for label, loads in balancing.corrections(shares, on_skeleton.__contains__, own)
            for entity, at in subdomains.outlines[label].slices.items()
            if entity in models.interfaces.bases.keys
        ]
    received: dict[Entity, list[Array]] = defaultdict(list)
    for entity, _, loads in sorted(exchange(context.comm, messages), key=lambda m: m[:2]):
        received[entity].append(loads)
    corrections = {e: balancing.on_entity(e, _candidates(parts)) for e, parts in received.items()}

    if inside:
        places = models.system.places
        mine = {
            d: attempt.coefficients[places[d]]
            for d in sorted(inside)
            if d in balancing.skeleton.parts
        }
        models.cells.enrich(mine, request.weights, request.load_weights)
    slices = models.system.slices
    # Only the Galerkin solution for an energy is sure to lose nothing by a basis cut down to it.
    solution = (lambda e: attempt.coefficients[slices[e]]) if plan.norm.is_energy else None
    models.interfaces.enrich(corrections, balancing.reference, size, threshold, solution)
    context.tally.items["enrichments"] += sorted(on_skeleton | inside)


def _weighted_for_waves(shares: Shares, dual: float, threshold: float) -> Shares:
    """The residuals, scaled so that one threshold suits them all.

    The estimate magnifies the solution's residual by up to the largest `dual` one. Where that is
    large a mode is spurious or ill resolved, and correcting it serves the nearby frequencies too.
    """
    duals = (shares.y.shape[1] - 1) * (dual > POLLUTED)
    scales = [max(dual, 1.0), *[threshold / DUAL_THRESHOLD] * duals]
    return Shares(shares.y[:, : len(scales)] * scales, None)


def _candidates(parts: list[Array]) -> Array:
    """The vectors that an entity is offered, given the corrections of its subdomains.

    A face takes each side's correction. A thin edge would soon be full, and takes their sum.
    """
    return np.hstack(parts) if len(parts) <= 2 else sum(parts[1:], parts[0])


def _operator_solve(
    subdomains: Subdomains, plan: TrainingPlan, balancing: Balancing, request: Request
) -> Callable[[int, Array], Array]:
    """A subdomain's Neumann solve with the operator, at the nearest training parameter."""

    def solve(label: int, share: Array) -> Array:
        near = closest(request.weights, plan.training, subdomains.outlines[label].terms)
        (scale, item), (unit, norm) = (
            subdomains.directed(label, w) for w in (near, balancing.reference)
        )
        operator, energy = (subdomains.substructures.results[each].schur for each in (item, norm))
        solver = subdomains.neumann_solver(norm)
        if operator is None or energy is None:
            return solver.solve(share)
        damping = DAMPING * (
            1j
            if plan.norm.is_for_waves
            else np.abs(operator).sum() / np.abs(energy).sum() * scale / unit
        )
        matrix = scale / unit * operator + damping * energy
        np.einsum("ii->i", matrix)[:] += (
            solver.problem.shift * solver.problem.masses * abs(damping) / DAMPING
        )
        *_, solution, info = scipy.linalg.get_lapack_funcs("gesv", (matrix, share))(matrix, share)
        return solver.solve(share) if info else solution

    return solve
