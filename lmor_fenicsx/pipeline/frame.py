"""For which weights the local results are prepared."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lmor_fenicsx.decomposition.block import direction
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.references import PROPORTIONAL, nearest
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Weights, moduli, product_alone
from lmor_fenicsx.pipeline.operators import Operators

WIDEST_SPREAD = 100.0
"""A parameter further than this from every reference becomes one, and is trained for."""

MOST_EXTRA_REFERENCES = 4


DETUNING = 1e-6
"""Waves are trained this far off the frequencies named, where a cell or a patch may resonate."""


@dataclass(frozen=True)
class Frame:
    """The weights of the terms, the product's last, at which things are computed.

    Attributes:
        training: The operator at each training parameter.
        references: The energies in which the bound is prepared.
        kind: In which energy local results are measured: the operator's own; for "waves" the sum
            of its terms with the moduli of their thetas; or the user's "product".
    """

    training: tuple[Weights, ...]
    references: tuple[Weights, ...]
    kind: Literal["energy", "waves", "product"]

    @property
    def energy(self) -> bool:
        """Whether the operator is an energy."""
        return self.kind == "energy"

    def bounds_outputs(self, options: Options) -> bool:
        """Whether dual problems are solved. A Gram matrix' norms would prove nothing."""
        return self.energy and options.splitting == "stable"

    def norm(self, weights: Weights) -> Weights:
        """The energy in which local solutions for these weights are measured."""
        if self.kind == "waves":
            return moduli(weights)
        return weights if self.energy else self.references[0]

    def pairs(self, terms: tuple[bool, ...]) -> list[tuple[Weights, Weights]]:
        """The distinct directions of operator and norm in training, for the terms present."""
        pairs = ((direction(w, terms)[1], direction(self.norm(w), terms)[1]) for w in self.training)
        return list(dict.fromkeys(pairs))


class Framer:
    """Chooses the frame, and each parameter's reference. All methods are collective."""

    def __init__(self, operators: Operators, has_product: bool) -> None:
        self._operators, self._has_product = operators, has_product
        self._extra: list[Weights] = []
        self._kind = "energy"

    def frame(
        self, training: Sequence[Weights], weights: Weights, for_waves: Sequence[Weights] = ()
    ) -> Frame:
        """A frame with a reference for the given weights, its subdomains condensed.

        Args:
            training: The operator at the training parameters.
            weights: The operator to be solved with.
            for_waves: Replaces `training` in a wave problem.
        """
        operators = self._operators
        plain = tuple(dict.fromkeys(training))
        product = product_alone(weights)
        if self._has_product and (culprit := operators.not_a_product(product)) is not None:
            raise LmorError(
                f"`product` is not Hermitian and positive in subdomain {culprit}; "
                "pass an inner product."
            )
        frame: Frame | int | None = None
        if self._are_waves((*plain, weights)):
            detuned = (tuple(_detuned(w) for w in each) for each in for_waves or plain)
            frame = self._with_references(tuple(dict.fromkeys(detuned)), weights, "waves", ())
        kinds = {(o.terms, o.hermitian): o for o in operators.outlines.values()}.values()
        if frame is None and all(o.is_hermitian(w) for o in kinds for w in (*plain, weights)):
            held = (product,) if self._kind == "product" else ()  # likely to be needed again
            frame = self._with_references(plain, weights, "energy", held)
        if not isinstance(frame, Frame):
            if not self._has_product:
                cause = (
                    "is not Hermitian" if frame is None else f"is not positive in subdomain {frame}"
                )
                raise LmorError(
                    f"The form `a` {cause}, so it has no energy norm. Check its coefficients and "
                    "thetas, or pass the norm for the error, such as "
                    "product=inner(grad(u), grad(v)) * dx + inner(u, v) * dx."
                )
            operators.condense((*plain, product))
            frame = Frame(plain, (product,), "product")
        self._kind = frame.kind
        return frame

    def reference(self, frame: Frame, weights: Weights) -> Weights | None:
        """The reference from which the bound carries over best; None if it does from none."""
        if frame.kind == "product":
            return frame.references[0]
        operators = self._operators
        reference, spread = nearest(frame.norm(weights), frame.references, operators.term_groups())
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
        kind: Literal["energy", "waves"],
        held: tuple[Weights, ...],
    ) -> Frame | int | None:
        """The frame, or else a subdomain on which one of its references is no energy."""
        operators, groups = self._operators, self._operators.term_groups()
        norm = Frame(training, (), kind).norm
        own = tuple(map(norm, training))
        if kind == "waves":  # each reference costs residuals of its own, and no proof needs it near
            own = _thinned(own, groups)
        # An edit may have made an earlier extra reference indefinite: try without them too.
        for extra in dict.fromkeys([tuple(self._extra) if kind == self._kind else (), ()]):
            if self.reference(Frame(training, (*own, *map(norm, extra)), kind), weights) is None:
                extra = (*extra, weights)[-MOST_EXTRA_REFERENCES:]
            far = [w for w in extra if WIDEST_SPREAD < nearest(norm(w), own, groups)[1] < np.inf]
            frame = Frame((*training, *far), (*own, *map(norm, extra)), kind)
            operators.condense((*frame.training, *map(norm, training), *frame.references, *held))
            if (culprit := operators.not_an_energy(frame.references)) is None:
                self._extra = list(extra)
                return frame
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
