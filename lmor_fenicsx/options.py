"""The method's variants and inner tolerances."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from lmor_fenicsx.errors import LmorError


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a `LocalizedProblem`. The defaults follow from the `tol` of each solve.

    Attributes:
        training_set: The parameters to train for, or how many to spread over the ranges. None
            takes six for one parameter and four more for each further one.
        training_tol: Tolerance of the local training. None derives it from `tol`.
        max_enrichments: The most enrichment steps for one parameter; 0 relies on training alone.
        marking: Dörfler's fraction: a step enriches where this share of the squared bound arises.
        coercivity: A lower bound of `|a(v, v)| / product(v, v)`, as a number or a function of the
            parameters. With it, errors in a given `product` are certified.
        local_solver: "dense" works on condensed subdomains, "sparse" factorizes whole patches
            with MUMPS, and "auto" takes the cheaper one for each patch.
        ranks_per_group: So many ranks share each local factorization. It must divide the size of
            the mesh's communicator.
        seed: Varies the random vectors of the training.
        progress: Whether to draw progress bars. None draws them on a terminal.
    """

    training_set: int | Sequence[Mapping[str, float]] | None = None
    training_tol: float | None = None
    max_enrichments: int = 100
    marking: float = 0.7
    coercivity: float | Callable[[Mapping[str, float]], float] | None = None
    local_solver: Literal["auto", "dense", "sparse"] = "auto"
    ranks_per_group: int = 1
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        """Refuse values that make no sense."""
        listed = isinstance(self.training_set, list | tuple) and len(self.training_set) > 0
        rules = {
            "training_set": (
                self.training_set is None or listed or is_count(self.training_set, 1),
                "a positive count or a list of parameter dicts",
            ),
            "training_tol": (
                self.training_tol is None or is_positive(self.training_tol),
                "a positive number",
            ),
            "max_enrichments": (is_count(self.max_enrichments, 0), "a count"),
            "marking": (is_positive(self.marking) and self.marking <= 1, "a number in (0, 1]"),
            "coercivity": (
                self.coercivity is None
                or callable(self.coercivity)
                or is_positive(self.coercivity),
                "a positive number or a function of the parameters",
            ),
            "local_solver": (
                self.local_solver in ("auto", "dense", "sparse"),
                '"auto", "dense" or "sparse"',
            ),
            "ranks_per_group": (is_count(self.ranks_per_group, 1), "a positive count"),
            "seed": (is_count(self.seed, 0), "a whole number, not negative"),
            "progress": (self.progress in (None, True, False), "True, False or None"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise LmorError(f"The option {name} is {getattr(self, name)!r}; pass {expected}.")


def is_count(value: Any, least: int) -> bool:
    """Whether a value is a whole number, at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_finite(value: Any) -> bool:
    """Whether a value is a finite real number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_positive(value: Any) -> bool:
    """Whether a value is a finite real number above zero."""
    return is_finite(value) and value > 0
