"""The scaled condition number `κ` of a reference energy, on which the round-off terms rest.

The reduced system alone cannot show a mode that it lacks. With the Neumann solves beside it, it
makes an operator that is no less than the energy's inverse, and so shows every mode.
"""

from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.linalg.dense import Array, column_products
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.pipeline.split.balancing import Balancing, Shares
from lmor_fenicsx.pipeline.split.subdomains import Subdomains

CAUTION = 1e3
"""How far that operator may exceed the reduced system and the Neumann solves, each on its own."""

_MOST_STEPS = 4


@dataclass(frozen=True)
class Condition:
    """An estimate of `κ`.

    Attributes:
        value: It errs upwards.
        is_sharp: Whether it comes from the whole operator. Otherwise it is quick and cautious.
        shift: The largest of the Neumann problems' shifts.
    """

    value: float
    is_sharp: bool
    shift: float


def estimate_condition(subdomains: Subdomains, balancing: Balancing, sharp: bool) -> Condition:
    """Estimate `κ` by inverse iteration. Collective."""
    items = [subdomains.directed(label, balancing.reference)[1] for label in subdomains.outlines]
    neumann = [each for item in items if (each := subdomains.neumann.summaries[item])]
    interiors = max(subdomains.substructures.summaries[item] for item in items)
    local, shift = max(each.condition for each in neumann), max(each.shift for each in neumann)
    if balancing.skeleton.size == 0:
        return Condition(interiors, True, shift)
    # Neither the reduced system's condition number nor the Neumann problems' knows of levers.
    has_levers = any(each.has_levers for each in neumann)
    sharp |= has_levers
    with balancing.coarse(rough=not sharp) as coarse:
        reduced, mode = _worst_mode(coarse, balancing.magnitudes())
        if not sharp:
            return Condition(CAUTION * (reduced + local) + interiors, False, shift)
        masses = balancing.skeleton.added(balancing.masses())
        values = balancing.values(mode)
        noise = np.random.default_rng(0).standard_normal(masses.shape) / np.sqrt(
            masses * len(masses)
        )
        values = values / (_norm(values, masses) or 1.0) + 0.1 * noise

        def weighed(values: Array) -> tuple[Array, float]:
            """`M values`, and their norm in `M`."""
            image = masses * values + (balancing.levered(values) if has_levers else 0)
            return image, float(np.sqrt(column_products(values, image)[0]))

        growth, (load, norm) = 0.0, weighed(values)
        for _ in range(_MOST_STEPS):
            load, norm = weighed(_inverse(subdomains, balancing, coarse, load / norm))
            before, growth = growth, norm
            # A mode that the reduced system lacks makes some Neumann problem as ill-conditioned.
            if growth < 1.5 * before or (100 * local < growth and not has_levers):
                break
    return Condition(2 * max(growth, reduced) + interiors, True, shift)


def _inverse(subdomains: Subdomains, balancing: Balancing, coarse: Solve, load: Array) -> Array:
    """`Q + (1 − Q S) T (1 − S Q)`, for the coarse solve `Q` and the weighted Neumann solves `T`."""
    skeleton = balancing.skeleton
    coefficients = coarse(balancing.restricted(load))
    rest = load - skeleton.added(balancing.images(coefficients))
    shares = Shares(balancing.weighted(rest)[skeleton.rows], None)
    with subdomains.context.local_work():
        parts = [part for _, part in balancing.corrections(shares, lambda _: True)]
    local = balancing.weighted(skeleton.added(skeleton.joined(parts, 1)))
    return local + balancing.values(coefficients - coarse(balancing.restricted_image(local)))


def _worst_mode(solve: Solve, magnitudes: Array) -> tuple[float, Array]:
    """The reduced system's scaled condition number, and the coefficients (size, 1) of its mode."""
    root = np.sqrt(magnitudes)[:, None]
    vectors = np.hstack([root, np.random.default_rng(0).standard_normal(root.shape)])
    growth = np.sqrt(column_products(vectors, vectors))
    for _ in range(2):
        solution = solve(root * (vectors / np.where(growth > 0, growth, 1.0)))
        vectors = root * solution
        growth = np.sqrt(column_products(vectors, vectors))
    return float(growth.max()), solution[:, [growth.argmax()]]


def _norm(values: Array, masses: Array) -> float:
    return float(np.sqrt(column_products(values, masses * values)[0]))
