"""For which weights the local results are prepared."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lmor_fenicsx.decomposition.block import Outline, direction
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.references import PROPORTIONAL, nearest
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Weights, moduli, product_alone
from lmor_fenicsx.runtime.context import Context

WIDEST_SPREAD = 100.0
"""A parameter further than this from every reference becomes one, and is trained for."""

MOST_EXTRA_REFERENCES = 4


DETUNING = 1e-6
"""Waves are trained this far off the frequencies named, where a cell or a patch may resonate."""


class Operators(Protocol):
    """What planning asks of a method's subdomains. The checks are collective."""

    context: Context

    @property
    def outlines(self) -> Mapping[int, Outline]:
        """The current outline of each subdomain."""

    def term_groups(self) -> set[tuple[bool, ...]]:
        """The sets of terms that meet in one local problem of the bound."""

    def condense(self, weights: Sequence[Weights]) -> None:
        """Eliminate the interiors for these weights."""

    def not_an_energy(self, weights: Sequence[Weights]) -> int | None:
        """A subdomain on which one of these condensed weights gives no energy, if there is any."""

    def not_a_product(self, weights: Weights) -> int | None:
        """A subdomain on which these weights are not semi-definite, if there is any."""

    def terms_are_energies(self) -> bool:
        """Whether each term of `a` is semi-definite wherever it meets another."""


@dataclass(frozen=True)
class Norm:
    """The energy in which local results are measured.

    Attributes:
        of: From the weights of the operator, those of that energy.
        is_energy: Whether it is the operator itself.
        is_for_waves: Whether it is the sum of the operator's terms without their phases.
    """

    of: Callable[[Weights], Weights]
    is_energy: bool = False
    is_for_waves: bool = False


ENERGY = Norm(tuple, is_energy=True)
WAVES = Norm(moduli, is_for_waves=True)
PRODUCT = Norm(product_alone)


@dataclass(frozen=True)
class TrainingPlan:
    """The weights of the terms, the product's last, at which things are computed.

    Attributes:
        training: The operator at each training parameter.
        references: The energies in which the bound is prepared.
        norm: The kind of these energies.
    """

    training: tuple[Weights, ...]
    references: tuple[Weights, ...]
    norm: Norm

    def bounds_outputs(self, options: Options) -> bool:
        """Whether dual problems are solved. A Gram matrix' norms would prove nothing."""
        return self.norm.is_energy and options.splitting == "stable"

    def pairs(self, terms: tuple[bool, ...]) -> list[tuple[Weights, Weights]]:
        """The distinct directions of operator and norm in training, for the terms present."""
        norms = map(self.norm.of, self.training)
        pairs = (
            (direction(w, terms)[1], direction(n, terms)[1])
            for w, n in zip(self.training, norms, strict=True)
        )
        return list(dict.fromkeys(pairs))


def no_energy(cause: str) -> LmorError:
    """The error for a form that is no energy, in a problem that has no product."""
    return LmorError(
        f"The form `a` {cause}, so it has no energy norm. Check its coefficients and thetas, or "
        "pass the norm for the error, such as "
        "product=inner(grad(u), grad(v)) * dx + inner(u, v) * dx."
    )


def no_product(label: int) -> LmorError:
    """The error for a product that is none."""
    return LmorError(
        f"`product` is not Hermitian and positive in subdomain {label}; pass an inner product."
    )


class Planner:
    """Chooses the plan, and each parameter's reference. All methods are collective."""

    def __init__(self, operators: Operators, has_product: bool) -> None:
        self._operators, self._has_product = operators, has_product
        self._extra: list[Weights] = []
        self._norm = ENERGY

    def plan(
        self, training: Sequence[Weights], weights: Weights, for_waves: Sequence[Weights] = ()
    ) -> TrainingPlan:
        """A plan with a reference for the given weights, its subdomains condensed.

        Args:
            training: The operator at the training parameters.
            weights: The operator to be solved with.
            for_waves: Replaces `training` in a wave problem.
        """
        operators = self._operators
        plain = tuple(dict.fromkeys(training))
        product = product_alone(weights)
        if self._has_product and (culprit := operators.not_a_product(product)) is not None:
            raise no_product(culprit)
        plan: TrainingPlan | int | None = None
        if self._are_waves((*plain, weights)):
            detuned = (tuple(_detuned(w) for w in each) for each in for_waves or plain)
            plan = self._with_references(tuple(dict.fromkeys(detuned)), weights, WAVES, ())
        kinds = {(o.terms, o.hermitian): o for o in operators.outlines.values()}.values()
        if plan is None and all(o.is_hermitian(w) for o in kinds for w in (*plain, weights)):
            held = (product,) if self._norm is PRODUCT else ()  # likely to be needed again
            plan = self._with_references(plain, weights, ENERGY, held)
        if not isinstance(plan, TrainingPlan):
            if not self._has_product:
                cause = (
                    "is not Hermitian" if plan is None else f"is not positive in subdomain {plan}"
                )
                raise no_energy(cause)
            operators.condense((*plain, product))
            plan = TrainingPlan(plain, (product,), PRODUCT)
        self._norm = plan.norm
        return plan

    def reference(self, plan: TrainingPlan, weights: Weights) -> Weights | None:
        """The reference from which the bound carries over best; None if it does from none."""
        if plan.norm is PRODUCT:
            return plan.references[0]
        operators = self._operators
        reference, spread = nearest(plan.norm.of(weights), plan.references, operators.term_groups())
        if spread <= PROPORTIONAL or (spread <= WIDEST_SPREAD and operators.terms_are_energies()):
            return reference
        return None

    def _are_waves(self, weights: Sequence[Weights]) -> bool:
        """Whether the operator is a combination of energies, with factors that are not positive."""
        operators = self._operators
        return (
            self._has_product
            and operators.context.options.coercivity is None
            and any(each != moduli(each) for each in weights)
            and operators.terms_are_energies()
        )

    def _with_references(
        self,
        training: tuple[Weights, ...],
        weights: Weights,
        kind: Norm,
        held: tuple[Weights, ...],
    ) -> TrainingPlan | int | None:
        """The plan, or else a subdomain on which one of its references is no energy."""
        operators, groups = self._operators, self._operators.term_groups()
        norm = kind.of
        own = tuple(map(norm, training))
        if kind is WAVES:  # each reference costs residuals of its own, and no proof needs it near
            own = _thinned(own, groups)
        # An edit may have made an earlier extra reference indefinite: try without them too.
        for extra in dict.fromkeys([tuple(self._extra) if kind is self._norm else (), ()]):
            if (
                self.reference(TrainingPlan(training, (*own, *map(norm, extra)), kind), weights)
                is None
            ):
                extra = (*extra, weights)[-MOST_EXTRA_REFERENCES:]
            far = [w for w in extra if WIDEST_SPREAD < nearest(norm(w), own, groups)[1] < np.inf]
            plan = TrainingPlan((*training, *far), (*own, *map(norm, extra)), kind)
            operators.condense((*plan.training, *map(norm, training), *plan.references, *held))
            if (culprit := operators.not_an_energy(plan.references)) is None:
                self._extra = list(extra)
                return plan
        return culprit


def _thinned(
    references: Sequence[Weights], groups: Collection[tuple[bool, ...]]
) -> tuple[Weights, ...]:
    kept = [references[-1]]
    for reference in references[-2::-1]:
        if nearest(reference, kept, groups)[1] > 10:
            kept.append(reference)
    return tuple(kept)


def _detuned(weight: complex) -> complex:
    return weight * (1 - DETUNING) if weight.real < 0 else weight
