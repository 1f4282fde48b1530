"""The training of a `LocalizedProblem` on its own: its transfer operators, and its spaces."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.wirebasket import patch_step
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array, backward
from lmor_fenicsx.linalg.operators import as_columns
from lmor_fenicsx.options import is_positive
from lmor_fenicsx.pipeline.frame import Framer
from lmor_fenicsx.pipeline.operators import Operators
from lmor_fenicsx.pipeline.spaces import Spaces
from lmor_fenicsx.reduced_problem import ReducedProblem
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.toolbox.assembled import Assembled, Point
from lmor_fenicsx.training.cells import is_exact
from lmor_fenicsx.training.interface import TransferOperator, interface_target
from lmor_fenicsx.training.snapshots import snapshot_greedy

__all__ = [
    "InterfaceOperator",
    "TrainedModel",
    "interfaces",
    "snapshot_greedy",
    "transfer_operator",
]


@dataclass
class InterfaceOperator(TransferOperator):
    """An interface's transfer operator, in coordinates in which both norms are Euclidean.

    Attributes:
        factor: The Cholesky factor of the range's product.
        points: (interface unknowns, 3) their positions.
    """

    factor: Array
    points: Array

    def values(self, columns: Array) -> Array:
        """Vectors of the range, such as a basis, as values of the interface's unknowns."""
        return backward(self.factor, columns)


def interfaces(problem: ReducedProblem[Any]) -> list[Entity]:
    """The interfaces that are trained, each named by the subdomains that share it. Collective."""
    with problem._context.call():
        return sorted(_operators(problem).topology.interfaces)


@contextmanager
def transfer_operator(
    problem: ReducedProblem[Any],
    interface: Iterable[int],
    parameters: Point = None,
    *,
    responses: bool = False,
) -> Iterator[InterfaceOperator]:
    """The operator whose range the training approximates. Collective; every rank gets it.

    `T` takes a solution of the homogeneous equation on the interface's patch to its part on the
    interface. Both are measured in the training's norm: the energy, if the form is one. The
    operator is valid inside the `with` block, whose end frees the factorizations.

    Args:
        problem: Its options choose the decomposition and the local solver.
        interface: One of `interfaces(problem)`.
        parameters: A value for each declared parameter.
        responses: Whether to append a column for each load term and for the Dirichlet values,
            as the training does.
    """
    context = problem._context
    with ExitStack() as resources:
        with context.call():
            operators = _operators(problem)
            with together(context.comm):
                weights = problem._weights(problem._parameters.checked(parameters))
                entity = _checked_interface(operators, interface)
            if len(set(context.comm.allgather((entity, weights)))) > 1:
                raise LmorError("`interface` or `parameters` differ between the ranks.")
            frame = _framer(operators).frame([weights], weights)
            weights = frame.training[0]  # for waves it is a little off the frequency named
            energy = frame.norm(weights)
            patch = operators.topology.interfaces[entity]
            problems = operators.problems([(patch, weights), (patch, energy)])
            step = patch_step(patch, operators.wirebaskets.fetch(patch.subdomains))
            block = operators.blocks.fetch(entity[:1])[entity[0]]
            with together(context.comm), located(patch.subdomains):
                local = norm = resources.enter_context(problems(patch, weights))
                if energy != weights:
                    norm = resources.enter_context(problems(patch, energy))
                factor, target = interface_target(norm, step, entity)
                columns = target @ local.responses(norm) if responses else target[:, :0]
                points = block.points[block.outline.slices[entity]]
                T = InterfaceOperator(local, norm, target, columns, factor, points)
        yield T


class TrainedModel:
    """The reduced model that a problem's training alone gives, on one rank.

    It has no error bound, and so lacks the vectors that proving one adds. As in a solve, spaces
    that the problem's store holds to a tighter tolerance are taken from there.

    Args:
        problem: Its options choose the variants and the training set.
        tol: For the interface spaces.
        cell_tol: For the cell spaces. None takes `tol`.

    Attributes:
        assembled: The global view, in whose numbering vectors are.
        sizes: The number of reduced functions of each entity, and of each `(subdomain,)`.
        size: Their sum.
        work: What the training computed, and its time.
    """

    def __init__(
        self, problem: ReducedProblem[Any], tol: float, cell_tol: float | None = None
    ) -> None:
        cell_tol = tol if cell_tol is None else cell_tol
        if not (is_positive(tol) and is_positive(cell_tol)):
            raise LmorError(f"The tolerances are {tol!r} and {cell_tol!r}; pass positive numbers.")
        self.assembled = Assembled(problem)
        self._tol, self._method = float(tol), problem.options.training
        with problem._context.call():
            operators = _operators(problem)
            training = problem._training_weights(False)
            frame = _framer(operators).frame(training, training[0])
            spaces = Spaces(operators)
            spaces.prepare_unproven(frame, float(tol), float(cell_tol))
        self.work = problem._context.tally.work()
        self._energy, self._system, self._cells = frame.energy, spaces.system, spaces.cells.results
        self.sizes = {name: s.stop - s.start for name, s in self._system.slices.items()}
        self.size = self._system.size

    def coefficients(self, parameters: Point = None) -> Array:
        """The reduced system's solution, (size,)."""
        weights, load_weights = self.assembled.weights(parameters)
        return self._system.solve(weights, load_weights, weights).coefficients[:-1]

    def solve(self, parameters: Point = None) -> Array:
        """The reduced solution as a global vector, to compare with `assembled.solve`."""
        coefficients = np.append(self.coefficients(parameters), 1.0)
        parts = {
            label: space.functions @ coefficients[self._system.places[label]]
            for label, space in self._cells.items()
        }
        vector = np.zeros(
            self.assembled.size + 1, np.result_type(*{p.dtype for p in parts.values()})
        )
        for label, part in parts.items():
            vector[self.assembled.places[label]] = part
        return vector[:-1]

    def error(self, exact: Array, parameters: Point = None) -> float:
        """The relative error against `exact = assembled.solve(parameters)`, in its norm."""
        exact = as_columns(exact, "exact", self.assembled.size).ravel()
        error = self.assembled.norm(exact - self.solve(parameters), parameters)
        return error / (self.assembled.norm(exact, parameters, lifted=True) or 1.0)

    def a_priori_bound(self) -> float:
        """A bound of the relative energy error at the training parameters, `sqrt(J J*) tol`.

        At most `J` interfaces and `J*` training patches meet in one subdomain. This is the thesis'
        "Training a priori estimate". Its trace norms `‖Q_i‖` are 1 here, since outer values are
        measured by the least energy that they can have on the patch.

        Raises:
            LmorError: Where its assumptions do not hold.
        """
        topology = self.assembled.topology
        outlines = topology.outlines.values()
        assumptions = {
            "a form that is an energy": self._energy,
            "a training that controls the error": self._method not in ("snapshots", "none"),
            "a single term of `a` in each subdomain": all(map(is_exact, outlines)),
            "a single term of `L`": np.any([o.loads for o in outlines], axis=0).sum() <= 1,
        }
        if missing := [name for name, holds in assumptions.items() if not holds]:
            raise LmorError(f"The a priori bound needs {' and '.join(missing)}.")
        spaces = Counter(label for entity in topology.interfaces for label in entity)
        patches = Counter(d for patch in topology.interfaces.values() for d in patch.subdomains)
        overlaps = max(spaces.values(), default=0) * max(patches.values(), default=0)
        return float(np.sqrt(overlaps)) * self._tol


def _operators(problem: ReducedProblem[Any]) -> Operators:
    operators = problem._prepared_solver().operators
    operators.update()
    return operators


def _framer(operators: Operators) -> Framer:
    return Framer(operators, any(outline.terms[-1] for outline in operators.outlines.values()))


def _checked_interface(operators: Operators, interface: Any) -> Entity:
    known = {frozenset(entity): entity for entity in operators.topology.interfaces}
    try:
        return known[frozenset(interface)]
    except (KeyError, TypeError):
        example = f", such as {min(known.values())}" if known else ", but there are none"
        raise LmorError(
            f"{interface!r} is no interface. Pass one of `interfaces(problem)`{example}."
        ) from None
