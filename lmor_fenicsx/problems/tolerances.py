"""The tolerances that a user asks for, and what to say when they are not met."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Parameters
from lmor_fenicsx.pipeline.loop import Answer
from lmor_fenicsx.problems.solution import Solution


def check_tol(tol: Any) -> None:
    """Refuse what is no relative error."""
    if not (is_positive(tol) and tol < 1):
        raise LmorError(f"`tol` is {tol!r}; pass a relative error between 0 and 1.")


def read_output_tol(given: Any) -> dict[Any, float]:
    """The absolute errors allowed, by the outputs' names."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(map(is_positive, given.values())):
        raise LmorError(
            f"`output_tol` is {given!r}; pass a dict from outputs' names to positive absolute "
            "errors, such as {'mean': 1e-6}."
        )
    return {name: float(error) for name, error in given.items()}


def output_number(name: Any, names: Sequence[str], argument: str) -> int:
    """Where an output stands among the problem's."""
    if isinstance(name, Hashable) and name in {*names}:
        return names.index(name)
    given = repr(name) if isinstance(name, str) else f"a {type(name).__name__}"
    raise LmorError(
        f"{argument} names {given}, but the problem's outputs are {list(names) or 'none'}. Pass "
        "one of these names, or add the form to `outputs`."
    )


def missed_outputs(solution: Solution[Any], allowed: Mapping[str, float]) -> list[str]:
    """A warning for each output whose bound is above what is allowed."""
    at = f" at {solution.parameters}" if solution.parameters else ""
    return [
        f"The bound of the output {name!r}{at} is {bound:.1e}, above its output_tol = {limit:g}. "
        "Enrichment ended at round-off or at max_enrichments; raise `output_tol`."
        for name, limit in allowed.items()
        if (bound := solution.output_errors[name]) > limit
    ]


def missed_dual(output: str, dual: Answer, tol: float) -> list[str]:
    """A warning if an output's dual solution is not within `tol`."""
    if (error := dual.attempt.accuracy.error) <= tol:
        return []
    return [
        f"The dual solution of {output!r} has the error {error:.1e}, above tol = {tol:g}. Raise "
        "`tol` or max_enrichments."
    ]


def missed_points(points: Sequence[Parameters], errors: list[float], tol: float) -> list[str]:
    """A warning if a reduced model is not within `tol` at all its parameters."""
    if (worst := max(errors)) <= tol:
        return []
    return [
        f"The reduced model's error at {points[errors.index(worst)]} is {worst:.1e}, above tol = "
        f"{tol:g}. Raise `tol`, or pass parameters that are closer together; beside a resonance, "
        "lower `tol`."
    ]


def shortfalls(point: Parameters, answer: Answer, tol: float, options: Options) -> list[str]:
    """The warnings about an answer's relative error."""
    messages = []
    accuracy, at = answer.attempt.accuracy, f" at {point}" if point else ""
    if accuracy.resonant:
        messages.append(
            f"The problem is at a resonance{at}: its inf-sup constant is "
            f"{answer.attempt.inf_sup:.1e}, which cannot be told from zero. Add losses, or change "
            "the frequency."
        )
    if accuracy.vanishing:
        messages.append(
            "The solution's norm is zero up to round-off, as a constant's energy is, so "
            "`error` is estimated relative to its values. Pass a `product` with an L2 term."
        )
    elif accuracy.error > tol:
        if accuracy.floor > tol / 2:
            why = f"round-off alone allows for {accuracy.floor:.1e}. Raise `tol`"
        elif options.splitting == "gram" and accuracy.error < 1e-5:
            why = 'Gram matrices lose half the digits. Use splitting="stable"'
        elif answer.steps >= options.max_enrichments:
            why = f"enrichment ended after {answer.steps} steps. Raise max_enrichments"
        else:
            why = "enrichment stalled, as it does where a load cancels. Raise `tol`"
        messages.append(f"The error{at} is {accuracy.error:.1e}, above tol = {tol:g}: {why}.")
    return messages
