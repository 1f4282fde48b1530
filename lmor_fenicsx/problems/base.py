"""`solve` and `sweep`, for a problem whose blocks come from any source."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.decomposition.block import BlockSource
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Parameters, ParameterSpace, Range, Theta, Weights, evaluate
from lmor_fenicsx.pipeline.loop import Answer, Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.patch.method import PatchMethod
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.problems.solution import Solution
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.stage import logger
from lmor_fenicsx.runtime.store import Store

type StoreLike = Store | str | os.PathLike[str] | None


class ReducedProblem[Field](ABC):
    """The checks, warnings and packaging around the solver."""

    _thetas: Sequence[Theta | None]
    _load_thetas: Sequence[Theta | None]
    _output_names: Sequence[str]
    _block_source: BlockSource
    _thesis_operators: Operators | None
    _training_share = 0.3
    """The training's tolerance over the user's. With it, enrichment is rarely needed."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        parameters: Mapping[str, Range] | None,
        store: StoreLike,
        options: Options | None,
    ) -> None:
        with together(comm):
            if not isinstance(options, Options | None):
                raise LmorError(f"`options` is {options!r}; pass lmor.Options(...).")
            options = options or Options()
            self._parameters = ParameterSpace(parameters)
            if isinstance(options.training_set, Sequence):
                for point in options.training_set:
                    self._parameters.checked(point)
            store = store if isinstance(store, Store) else Store(store)
            self._options, self._context = options, Context(comm, store, options)
            self._context.training_share = self._training_share

    @property
    def store(self) -> Store:
        """Where this rank keeps its local results."""
        return self._context.store

    @property
    def options(self) -> Options:
        """The method's settings."""
        return self._options

    def solve(
        self, parameters: Mapping[str, float] | None = None, *, tol: float = 1e-3
    ) -> Solution[Field]:
        """Solve, recomputing only what the edits since the last call reach. Collective.

        Args:
            parameters: A value for each declared parameter.
            tol: The relative error allowed, against the finite element solution.

        Raises:
            LmorError: On all ranks, for bad input or a singular problem. Mend it and call again.

        Warns:
            LmorWarning: If `tol` is out of reach, or a parameter is outside its range.
        """
        return self._delivered(self._solve([parameters], tol)[0])

    def sweep(
        self, parameters: Iterable[Mapping[str, float]], *, tol: float = 1e-3
    ) -> list[Solution[Field]]:
        """Like `solve`, for a list of parameter dicts. Collective.

        The ranks share out the reduced solves, and each returns all the solutions.
        """
        if isinstance(parameters, Mapping | str) or not isinstance(parameters, Iterable):
            raise LmorError(
                "`sweep` takes a list of parameter dicts; for a single one use `solve`."
            )
        return self._solve(list(parameters), tol)

    @abstractmethod
    def _prepared_solver(self) -> Solver:
        """The solver, told of the user's assignments. The thetas are known afterwards."""

    def _delivered(self, solution: Solution[Field]) -> Solution[Field]:
        """What `solve` returns for a solution. Collective."""
        return solution

    def _create_solver(self, source: BlockSource, has_product: bool) -> Solver:
        self._block_source, self._thesis_operators = source, None
        method = SplitMethod if self._context.options.estimator == "split" else PatchMethod
        return Solver(self._context, method(self._context, source, has_product))

    def _solve(self, given: list[Any], tol: Any) -> list[Solution[Field]]:
        context, comm = self._context, self._context.comm
        with together(comm):
            if not (is_positive(tol) and tol < 1):
                raise LmorError(f"`tol` is {tol!r}; pass a relative error between 0 and 1.")
            points = [self._parameters.checked(point) for point in given]
        _check_same(comm, (points, float(tol)), "The parameters or `tol`")
        if not points:
            return []
        with context.call():
            with context.tally.phase("set-up"):
                solver = self._prepared_solver()
            with together(comm):
                training = TrainingSets(*map(self._training_weights, (False, True)))
                requests = [self._request(point) for point in points]
            _check_same(comm, (training, requests), "The values of the thetas")
            answers = solver.solve(training, requests, float(tol))
        work = context.tally.work()
        solutions = [
            Solution(
                point,
                answer.attempt.accuracy.error,
                answer.attempt.accuracy.proven and answer.attempt.accuracy.floor <= tol,
                dict(zip(self._output_names, answer.attempt.outputs.tolist(), strict=True)),
                dict(zip(self._output_names, answer.attempt.output_errors.tolist(), strict=True)),
                answer.sizes,
                answer.indicators,
                answer.steps,
                answer.attempt.inf_sup,
                work,
                answer.field,
            )
            for point, answer in zip(points, answers, strict=True)
        ]
        for point, answer, solution in zip(points, answers, solutions, strict=True):
            if comm.rank == 0:
                logger.info("%r", solution)
            for message in self._reservations(point, answer, tol):
                warnings.warn(message, LmorWarning, stacklevel=3)
        return solutions

    def _training_weights(self, waves: bool) -> list[Weights]:
        points = self._parameters.training_set(self.options.training_set, self._weights, waves)
        return [self._weights(point) for point in points]

    def _weights(self, point: Parameters) -> Weights:
        return (*evaluate(self._thetas, point, "`a`"), 0.0)

    def _request(self, point: Parameters) -> Request:
        coercivity = self.options.coercivity
        value = coercivity(dict(point)) if callable(coercivity) else coercivity
        if value is not None and not is_positive(value):
            raise LmorError(
                f"The option coercivity gives {value!r} at {point}; it must be positive."
            )
        return Request(self._weights(point), evaluate(self._load_thetas, point, "`L`"), value)

    def _reservations(self, point: Parameters, answer: Answer, tol: float) -> list[str]:
        messages = [
            f"{phrase}. It is solved all the same, but may need more enrichment."
            for phrase in self._parameters.outside(point)
        ]
        accuracy, at = answer.attempt.accuracy, f" at {point}" if point else ""
        if accuracy.resonant:
            messages.append(
                f"The problem is at a resonance{at}: its inf-sup constant is "
                f"{answer.attempt.inf_sup:.1e}, which cannot be told from zero. Add losses, change "
                "the frequency, or lower `tol`."
            )
        if accuracy.vanishing:
            messages.append(
                "The solution's norm is zero up to round-off, as a constant's energy is, so "
                "`error` is estimated relative to its values. Pass a `product` with an L2 term."
            )
        elif accuracy.error > tol:
            if accuracy.floor > tol / 2:
                why = f"round-off alone allows for {accuracy.floor:.1e}. Raise `tol`"
            elif self.options.splitting == "gram" and accuracy.error < 1e-5:
                why = 'Gram matrices lose half the digits. Use splitting="stable"'
            elif answer.steps >= self.options.max_enrichments:
                why = f"enrichment ended after {answer.steps} steps. Raise max_enrichments"
            else:
                why = "enrichment stalled, as it does where a load cancels. Raise `tol`"
            messages.append(f"The error{at} is {accuracy.error:.1e}, above tol = {tol:g}: {why}.")
        return messages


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


def _check_same(comm: MPI.Intracomm, value: Any, what: str) -> None:
    if comm.size > 1 and not all(comm.allgather(comm.bcast(value) == value)):
        raise LmorError(f"{what} differ between the ranks; pass the same on all.")
