"""The calls that solve, for a problem whose blocks come from any source."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.checks import MOST_POINTS, is_positive, listed
from lmor_fenicsx.decomposition.block import BlockSource
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.fem.derivatives import Data
from lmor_fenicsx.fem.forms import Forms
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Parameters, ParameterSpace, Range, Theta, Weights, evaluate
from lmor_fenicsx.pipeline.adjoints import Adjoints
from lmor_fenicsx.pipeline.anchors.solver import AnchorSolver
from lmor_fenicsx.pipeline.loop import Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.patch.method import PatchMethod
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.pipeline.split.projection import Numbering, Projection, made_for
from lmor_fenicsx.pipeline.split.sensitivities import Pair
from lmor_fenicsx.problems.diagnosis import cause_of, has_symptom
from lmor_fenicsx.problems.gradients import Variable, by_parameters, check_variable
from lmor_fenicsx.problems.reduced_model import Declared, ReducedModel
from lmor_fenicsx.problems.solution import Solution, create_solution
from lmor_fenicsx.problems.tolerances import (
    check_tol,
    missed_dual,
    missed_outputs,
    missed_points,
    output_number,
    read_output_tol,
    shortfalls,
)
from lmor_fenicsx.runtime.collective import check_same, together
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
    _made_adjoints: Adjoints | None
    _anchored: AnchorSolver | None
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
        self,
        parameters: Mapping[str, float] | None = None,
        *,
        tol: float = 1e-3,
        output_tol: Mapping[str, float] | None = None,
    ) -> Solution[Field]:
        """Solve, recomputing only what the edits since the last call reach. Collective.

        Args:
            parameters: A value for each declared parameter.
            tol: The relative error allowed, against the finite element solution.
            output_tol: For some outputs by name, the absolute error that their bounds may have.

        Raises:
            LmorError: On all ranks, for bad input or a singular problem. Mend it and call again.

        Warns:
            LmorWarning: If a tolerance is out of reach, or a parameter is outside its range.
        """
        return self._delivered(self._solve([parameters], tol, output_tol)[0])

    def sweep(
        self,
        parameters: Iterable[Mapping[str, float]],
        *,
        tol: float = 1e-3,
        output_tol: Mapping[str, float] | None = None,
    ) -> list[Solution[Field]]:
        """Like `solve`, for a list of parameter dicts. Collective.

        The ranks share out the reduced solves, and each returns all the solutions.
        """
        if isinstance(parameters, Mapping | str) or not isinstance(parameters, Iterable):
            raise LmorError(
                "`sweep` takes a list of parameter dicts; for a single one use `solve`."
            )
        with together(self._context.comm):
            given = listed(parameters, MOST_POINTS, "parameter dicts")
        return self._solve(given, tol, output_tol)

    def gradient(
        self,
        output: str,
        wrt: Variable | Sequence[Variable],
        parameters: Mapping[str, float] | None = None,
        *,
        tol: float = 1e-3,
    ) -> Any:
        """The derivative of an output, from the solution and its dual solution. Collective.

        Args:
            output: The output's name.
            wrt: A parameter's name, or a Constant or Function of the forms or the Dirichlet
                conditions; or a list of these.
            parameters: A value for each declared parameter.
            tol: The relative error allowed in both solutions.

        Returns:
            A number for a parameter, and otherwise an array shaped like `wrt.value` or
            `wrt.x.array`. For a list, a list of these.
        """
        wanted = list(wrt) if isinstance(wrt, list | tuple) else [wrt]
        with together(self._context.comm):
            names = [check_variable(each, self._parameters) for each in wanted]
        (point,) = self._points([parameters], tol)
        check_same(self._context.comm, (repr(output), names), "The arguments `output` and `wrt`")
        with self._context.call():
            solver, training, (request,) = self._begin([point])
            number = output_number(output, self._output_names, "`output`")
            data = [each for each in wanted if not isinstance(each, str)]
            by_data = self._by_data(output, data) if data else lambda _: []
        adjoints, count = self._adjoints(solver), len(self._output_names)
        with self._diagnosed():
            pair = adjoints.solve(solver, training, request, number, count, float(tol))
        numbers: dict[str, complex] = {}
        if len(data) < len(wanted):
            thetas = self._thetas, self._load_thetas
            numbers = by_parameters(
                pair, thetas, self._parameters, point, {n for n in names if n is not None}
            )
        arrays = iter(by_data(pair))
        messages = self._outside(point) + shortfalls(point, pair.primal.answer, tol, self.options)
        self._warn(messages + missed_dual(output, pair.dual.answer, tol))
        found = [numbers[each] if isinstance(each, str) else next(arrays) for each in wanted]
        return found if isinstance(wrt, list | tuple) else found[0]

    def reduced_model(
        self, parameters: Iterable[Mapping[str, float]] | None = None, *, tol: float = 1e-3
    ) -> ReducedModel[Field]:
        """The reduced matrices, loads and outputs as arrays, the same on all ranks. Collective.

        Args:
            parameters: A list of parameter dicts at which the model is to meet `tol`. By default
                they are spread over the declared ranges.
            tol: The relative error allowed there.
        """
        with together(self._context.comm):
            given = _listed(parameters)
        points = self._points(given, tol)
        with self._context.call():
            if not points:
                self._prepared_solver()
                with together(self._context.comm):
                    points = self._spread_points()
            solver, training, requests = self._begin(points)
        adjoints = self._adjoints(solver)
        with self._diagnosed(), adjoints.context.call():
            errors = made_for(adjoints.solver(solver), training, requests, float(tol))
            projection = Projection(adjoints.method)
            if (anchored := self._anchored) and anchored.takes(training, requests):
                # Trained spaces cannot tell by themselves whether they lack a resonant mode.
                errors = list(
                    map(max, errors, anchored.errors_of_local_spaces(requests, float(tol)))
                )
        self._warn(missed_points(points, errors, tol))
        declared = Declared(
            self._parameters,
            tuple(self._thetas),
            tuple(self._load_thetas),
            tuple(self._output_names),
        )
        return ReducedModel(projection, self._numbering(), declared, points, errors)

    @abstractmethod
    def _prepared_solver(self) -> Solver:
        """The solver, told of the user's assignments. The thetas are known afterwards."""

    def _delivered(self, solution: Solution[Field]) -> Solution[Field]:
        """What `solve` returns for a solution. Collective."""
        return solution

    @abstractmethod
    def _by_data(self, output: str, data: list[Data]) -> Callable[[Pair], list[Array]]:
        """What gives an output's derivatives by these. Those that no form holds are refused."""

    @abstractmethod
    def _numbering(self) -> Numbering:
        """This rank's part of the rows of a reduced model's basis."""

    @abstractmethod
    def _structure(self) -> tuple[Forms, bool]:
        """The forms of the present call, and whether any unknown is fixed. Collective."""

    @contextmanager
    def _diagnosed(self) -> Iterator[None]:
        """Put the cause in front of a refusal, where the forms tell it."""
        try:
            yield
        except LmorError as error:
            if has_symptom(error) and (cause := cause_of(error, *self._structure())):
                raise LmorError(f"{cause} What gave it away: {error}") from error
            raise

    def _create_solver(self, source: BlockSource, has_product: bool) -> Solver:
        self._block_source, self._thesis_operators = source, None
        self._has_product, self._made_adjoints = has_product, None
        context, self._anchored = self._context, None
        if context.options.estimator != "split":
            return Solver(context, PatchMethod(context, source, has_product))
        method = SplitMethod(context, source, has_product)
        if has_product and context.options.waves == "anchors":
            self._anchored = AnchorSolver(method, insist=self.options.waves == "anchors")
        return Solver(context, method)

    def _adjoints(self, solver: Solver) -> Adjoints:
        if self._made_adjoints is None:
            self._made_adjoints = Adjoints(
                self._context, solver, self._block_source, self._has_product, self._anchored
            )
        return self._made_adjoints

    def _points(self, given: list[Any], tol: Any) -> list[Parameters]:
        """The checked parameters. They must be the same on all ranks, as `tol` must."""
        comm = self._context.comm
        with together(comm):
            check_tol(tol)
            points = [self._parameters.checked(point) for point in given]
        check_same(comm, (points, float(tol)), "The parameters or `tol`")
        return points

    def _begin(self, points: list[Parameters]) -> tuple[Solver, TrainingSets, list[Request]]:
        context = self._context
        with context.tally.phase("set-up"):
            solver = self._prepared_solver()
        with together(context.comm):
            training = TrainingSets(*map(self._training_weights, (False, True)))
            requests = [self._request(point) for point in points]
        check_same(context.comm, (training, requests), "The values of the thetas")
        return solver, training, requests

    def _solve(self, given: list[Any], tol: Any, output_tol: Any) -> list[Solution[Field]]:
        context, comm = self._context, self._context.comm
        with together(comm):
            allowed = read_output_tol(output_tol)
        if not (points := self._points(given, tol)):
            return []
        check_same(comm, allowed, "The entries of `output_tol`")
        with self._diagnosed(), context.call():
            solver, training, requests = self._begin(points)
            names = self._output_names
            limits = {output_number(n, names, "`output_tol`"): e for n, e in allowed.items()}
            solver.begin(requests, float(tol))
            if (anchored := self._anchored) and anchored.takes(training, requests):
                answers = anchored.solve(requests, float(tol), limits)
            else:
                answers = solver.solve(training, requests, float(tol), limits)
        work = context.tally.work()
        solutions: list[Solution[Field]] = [
            create_solution(point, answer, self._output_names, tol, work)
            for point, answer in zip(points, answers, strict=True)
        ]
        for point, answer, solution in zip(points, answers, solutions, strict=True):
            if comm.rank == 0:
                logger.info("%r", solution)
            messages = self._outside(point) + shortfalls(point, answer, tol, self.options)
            self._warn(messages + missed_outputs(solution, allowed), depth=4)
        return solutions

    def _spread_points(self) -> list[Parameters]:
        def weights(point: Parameters) -> Weights:
            return self._weights(point) + evaluate(self._load_thetas, point, "`L`")

        choice = self.options.training_set or 8 + 8 * len(self._parameters.ranges)
        return self._parameters.training_set(choice, weights, False)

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

    def _outside(self, point: Parameters) -> list[str]:
        return [
            f"{phrase}. It is solved all the same, but may need more enrichment."
            for phrase in self._parameters.outside(point)
        ]

    @staticmethod
    def _warn(messages: list[str], depth: int = 3) -> None:
        for message in messages:
            warnings.warn(message, LmorWarning, stacklevel=depth)


def _listed(parameters: Any) -> list[Any]:
    """None stands for no parameter dicts, and a dict for itself."""
    if parameters is None:
        return []
    if isinstance(parameters, Mapping):
        return [parameters]
    if isinstance(parameters, Iterable) and (
        given := listed(parameters, MOST_POINTS, "parameter dicts")
    ):
        return given
    raise LmorError(f"`parameters` is {parameters!r}; pass a list of parameter dicts.")
