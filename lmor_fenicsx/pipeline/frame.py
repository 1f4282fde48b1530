"""For which weights the local results are prepared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.decomposition.block import direction
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.references import PROPORTIONAL, nearest
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.operators import Operators

WIDEST_SPREAD = 100.0
"""A parameter further than this from every reference becomes one, and is trained for."""

MOST_EXTRA_REFERENCES = 4


@dataclass(frozen=True)
class Frame:
    """The weights of the terms, the product's last, at which things are computed.

    Attributes:
        training: The operator at each training parameter.
        references: The energies in which the bound is prepared.
        energy: Whether the operator is an energy. If not, the only reference is the product.
    """

    training: tuple[Weights, ...]
    references: tuple[Weights, ...]
    energy: bool

    def norm(self, weights: Weights) -> Weights:
        """The energy in which local solutions for these weights are measured."""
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

    def frame(self, training: Sequence[Weights], weights: Weights) -> Frame:
        """A frame with a reference for the given weights, its subdomains condensed."""
        operators = self._operators
        training = tuple(dict.fromkeys(training))
        product = (*[0.0] * (len(weights) - 1), 1.0)
        if self._has_product and (culprit := operators.not_a_product(product)) is not None:
            raise LmorError(
                f"`product` is not Hermitian and positive in subdomain {culprit}; "
                "pass an inner product."
            )
        kinds = {(o.terms, o.hermitian): o for o in operators.outlines.values()}.values()
        if all(o.is_hermitian(w) for o in kinds for w in (*training, weights)):
            # An edit may have made an earlier extra reference indefinite: try without them too.
            for extra in dict.fromkeys([tuple(self._extra), ()]):
                if self.reference(Frame(training, (*training, *extra), True), weights) is None:
                    extra = (*extra, weights)[-MOST_EXTRA_REFERENCES:]
                groups = operators.term_groups()
                far = [w for w in extra if WIDEST_SPREAD < nearest(w, training, groups)[1] < np.inf]
                frame = Frame((*training, *far), (*training, *extra), True)
                operators.condense(frame.references)
                if (culprit := operators.not_an_energy(frame.references)) is None:
                    self._extra = list(extra)
                    return frame
            cause = f"is not positive in subdomain {culprit}"
        else:
            cause = "is not Hermitian"
        if not self._has_product:
            raise LmorError(
                f"The form `a` {cause}, so it has no energy norm. Check its coefficients and "
                "thetas, or pass the norm for the error, such as "
                "product=inner(grad(u), grad(v)) * dx + inner(u, v) * dx."
            )
        operators.condense((*training, product))
        return Frame(training, (product,), False)

    def reference(self, frame: Frame, weights: Weights) -> Weights | None:
        """The reference from which the bound carries over best; None if it does from none."""
        if not frame.energy:
            return frame.references[0]
        operators = self._operators
        groups = operators.term_groups()
        reference, spread = nearest(weights, frame.references, groups)
        if spread <= PROPORTIONAL or (spread <= WIDEST_SPREAD and operators.terms_are_energies()):
            return reference
        return None
