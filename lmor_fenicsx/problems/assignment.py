"""Giving a problem other forms: what is checked, and what its solver keeps."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.forms import Forms, read_forms
from lmor_fenicsx.parameters import ParameterSpace, Range
from lmor_fenicsx.pipeline.loop import Solver
from lmor_fenicsx.pipeline.patch.method import PatchMethod
from lmor_fenicsx.runtime.context import Context

_ANEW = "create another problem with `store=problem.store`, which reuses what still serves."

MENDS = {
    "subdomains": "The partition is fixed once it is used, so create another problem.",
    "parameters": f"Pass their values to `solve`. For other ranges, {_ANEW}",
    "options": f"For other options, {_ANEW}",
    "tol": "Pass it to `solve`.",
}
"""What to do in place of assigning these attributes of any problem."""


def has_other_ranges(value: Any, parameters: ParameterSpace) -> bool:
    """Whether a value is meant to declare other parameters than a problem has."""
    ranges = isinstance(value, Mapping) and any(isinstance(each, Range) for each in value.values())
    return ranges and dict(value) != parameters.ranges


def holds_forms(value: Any) -> bool:
    """Whether a nest of containers has a form, a condition, or a function that might make one."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(holds_forms, value.values() if isinstance(value, Mapping) else value))
    return callable(value) or isinstance(value, ufl.BaseForm | fem.DirichletBC)


def read_assigned(given: Mapping[str, Any], old: Forms, parameters: ParameterSpace) -> Forms:
    """Check the arguments "a", "L", "product" and "outputs" of a problem that has the old forms."""
    forms = read_forms(**given)
    if forms.space != old.space:
        raise LmorError(
            "`a` is on another function space than the problem. Take the test and trial functions "
            "from the problem's space, or create another problem."
        )
    for name, thetas in (("a", forms.thetas), ("L", forms.load_thetas)):
        for theta in filter(None, thetas):
            point = _Point({key: bounds.low for key, bounds in parameters.ranges.items()})
            with suppress(Exception):  # it need not be defined at this point
                theta(point)
            if point.missing:
                raise LmorError(
                    f"A theta of `{name}` reads the parameter {point.missing[0]!r}, but the "
                    f"problem was created with {list(point) or 'none'}. Mend the spelling, or "
                    "create a problem that declares it."
                )
    return forms


def check_same_terms(comm: MPI.Intracomm, forms: Forms) -> None:
    """Refuse forms whose terms or outputs differ between the ranks. Collective."""
    sums = forms.matrices, forms.loads, forms.outputs.values()
    own = [list(map(len, terms)) for terms in sums], list(map(repr, forms.outputs))
    if any(theirs != own for theirs in comm.allgather(own)):
        raise LmorError(
            "The terms of `a` or `L`, or the outputs, differ between the ranks; assign the same "
            "on all."
        )


def operator_terms(forms: Forms) -> tuple[int, bool]:
    """The number of matrices, and whether there is a product. A method serves one such pair."""
    return len(forms.matrices), bool(forms.matrices[-1])


def restated(context: Context, solver: Solver) -> Solver:
    """A solver with the same factors and spaces, which owes nothing to the old forms' requests."""
    if isinstance(solver.method, PatchMethod):
        solver.method.operators.load_cases = True
    return Solver(context, solver.method)


def copied(value: Any) -> Any:
    """A copy of a nest of lists, tuples and dicts, with the same forms and thetas in it."""
    if isinstance(value, Mapping):
        return {name: copied(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(copied, value))
    return value


def is_unchanged(value: Any, copy: Any) -> bool:
    """Whether a nest still holds the very objects that it held when it was `copied`."""
    if isinstance(value, Mapping) and isinstance(copy, Mapping):
        return list(value) == list(copy) and all(map(is_unchanged, value.values(), copy.values()))
    if isinstance(value, list | tuple) and isinstance(copy, list | tuple):
        return len(value) == len(copy) and all(map(is_unchanged, value, copy))
    return value is copy


class _Point(dict[str, float]):
    """Parameters that note the names which are asked for in vain."""

    def __init__(self, values: Mapping[str, float]) -> None:
        super().__init__(values)
        self.missing: list[str] = []

    def __missing__(self, name: str) -> float:
        self.missing.append(name)
        raise KeyError(name)
