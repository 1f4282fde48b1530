"""The toolbox's access to a problem: the thesis' local operators, and the weights of the terms."""

from collections.abc import Mapping
from typing import Any

from lmor_fenicsx.pipeline.loop import Request, TrainingSets
from lmor_fenicsx.pipeline.patch.method import PatchMethod
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.problems.base import ReducedProblem


class ThesisView:
    """A problem as the toolbox sees it, whichever method its options select. Not public.

    Attributes:
        context: The problem's ranks, store and account of work.
    """

    def __init__(self, problem: ReducedProblem[Any]) -> None:
        self._problem, self.context = problem, problem._context

    def operators(self) -> Operators:
        """The thesis' blocks and patch problems, after all edits so far. Collective."""
        problem = self._problem
        method = problem._prepared_solver().method
        if problem._thesis_operators is None:
            problem._thesis_operators = (
                method.operators
                if isinstance(method, PatchMethod)
                else Operators(self.context, problem._block_source)
            )
        problem._thesis_operators.update()
        return problem._thesis_operators

    def request(self, parameters: Mapping[str, float] | None) -> Request:
        """The weights of `a` and `L` at these parameters. Call `operators` first."""
        return self._problem._request(self._problem._parameters.checked(parameters))

    def training_sets(self) -> TrainingSets:
        """The weights of `a` at the training parameters. Call `operators` first."""
        return TrainingSets(*map(self._problem._training_weights, (False, True)))
