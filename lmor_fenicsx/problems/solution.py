"""What a solve returns."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Never, Self

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pipeline.loop import Answer
from lmor_fenicsx.runtime.work import Work


@dataclass(frozen=True, eq=False, repr=False)
class Solution[Field]:
    """A reduced solution with its error. It stays valid when the problem is edited.

    It can be pickled. The copy has everything but `function`, which needs the mesh.

    Attributes:
        parameters: The values solved for.
        error: The relative error against the finite element solution on the same mesh.
        certified: Whether `error` is a proven upper bound, and not an estimate.
        outputs: The value of each output, by name.
        output_errors: For each output, a proven bound of its absolute error against the finite
            element solution's. It is infinite without an energy or a stable splitting.
        basis_sizes: The number of reduced functions of each entity, named by the subdomains that
            share it. `(label,)` is a subdomain's cell space. The functions of a wave problem that
            is solved by anchors are global, and are counted under all the labels.
        indicators: Where the error arises: its share in each subdomain `(label,)`. In the thesis'
            method that is the interior's share, and each patch has one too, named by its
            subdomains. The shares add up in squares.
        steps: The enrichment steps taken for this parameter.
        inf_sup: The reduced system's inf-sup constant in the `product`; None without one.
        work: What the call computed. The solutions of one sweep share it.
    """

    parameters: Mapping[str, float]
    error: float
    certified: bool
    outputs: Mapping[str, complex]
    output_errors: Mapping[str, float]
    basis_sizes: Mapping[tuple[int, ...], int]
    indicators: Mapping[tuple[int, ...], float]
    steps: int
    inf_sup: float | None
    work: Work
    _build: Callable[[], Field] = field(repr=False)

    @cached_property
    def function(self) -> Field:
        """The field, built on first use. That use is collective."""
        return self._build()

    @property
    def size(self) -> int:
        """The number of reduced unknowns."""
        return sum(self.basis_sizes.values())

    def __reduce__(self) -> tuple[Any, ...]:
        """All but the field."""
        values = (getattr(self, each.name) for each in fields(self)[:-1])
        return Solution, (*(dict(v) if isinstance(v, Mapping) else v for v in values), _no_field)

    def __copy__(self) -> Self:
        """A copy that has the field, unlike a pickled one."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A deep copy, which builds a field of its own when it is asked for one."""
        values = self.__reduce__()[1][:-1]
        return type(self)(*copy.deepcopy(values, memo), self._build)  # type: ignore[call-arg]

    def __repr__(self) -> str:
        """The parameters, the error, the size, the outputs and the work."""
        at = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        error = f"<= {self.error:.2e} (certified)" if self.certified else f"~ {self.error:.2e}"
        parts = [f"error {error}", f"{self.size} reduced unknowns"]
        parts += [f"{name} = {value:.6g}" for name, value in self.outputs.items()]
        return f"<Solution{' at ' + at if at else ''}: {', '.join(parts)}, {self.work}>"


def create_solution(
    parameters: Mapping[str, float], answer: Answer, outputs: Sequence[str], tol: float, work: Work
) -> Solution[Any]:
    """A solver's answer as users get it, with the outputs under these names."""
    attempt = answer.attempt
    return Solution(
        parameters,
        attempt.accuracy.error,
        attempt.accuracy.proven and attempt.accuracy.floor <= tol,
        dict(zip(outputs, attempt.outputs.tolist(), strict=True)),
        dict(zip(outputs, attempt.output_errors.tolist(), strict=True)),
        answer.sizes,
        answer.indicators,
        answer.steps,
        attempt.inf_sup,
        work,
        answer.field,
    )


def _no_field() -> Never:
    raise LmorError(
        "This Solution was pickled, which leaves out its field, since a DOLFINx mesh cannot be "
        "pickled. Beforehand, take `solution.function.x.array`, write the field with "
        "lmor.write_paraview, or save `problem.reduced_model()`."
    )
