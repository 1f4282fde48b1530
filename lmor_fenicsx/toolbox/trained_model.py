"""A problem's reduced model from training alone."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.operators import as_columns
from lmor_fenicsx.options import thesis_value
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.pipeline.patch.trainer import Trainer
from lmor_fenicsx.pipeline.plan import Planner
from lmor_fenicsx.problems.base import ReducedProblem
from lmor_fenicsx.problems.thesis_view import ThesisView
from lmor_fenicsx.toolbox.assembled import Assembled, Point
from lmor_fenicsx.training.cells import is_exact
from lmor_fenicsx.training.interface import Vectors


class TrainedModel:
    """The reduced model that a problem's training alone gives, on one rank.

    It has no error bound, and so lacks the vectors that proving one adds. As in a solve, spaces
    that the problem's store holds to a tighter tolerance are taken from there.

    Args:
        problem: Its options choose the variants and the training set. The training is the thesis',
            even if the problem itself is solved by the default method.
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
        view = ThesisView(problem)
        self._tol, self._method = float(tol), thesis_value(view.context.options, "training")
        with view.context.call():
            operators, training = view.operators(), view.training_sets()
            plan = create_planner(operators).plan(training.plain, training.plain[0], training.waves)
            trainer = Trainer(operators)
            trainer.train(plan, float(tol), float(cell_tol))
            spaces = Spaces(operators, trainer, _NoBound(), "never enriched")
            spaces.update(plan, float(cell_tol))
        self.work = view.context.tally.work()
        self._energy, self._system, self._cells = (
            plan.norm.is_energy,
            spaces.system,
            spaces.cells.results,
        )
        self.sizes = {name: s.stop - s.start for name, s in self._system.slices.items()}
        self.size = self._system.size

    def coefficients(self, parameters: Point = None) -> Array:
        """The reduced system's solution, (size,)."""
        weights, load_weights = self.assembled.weights(parameters)
        system = self._system
        return system.solve(system.solver, weights, load_weights, weights).coefficients[:-1]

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


class _NoBound:
    """The `RequiredVectors` of a model that has no bound."""

    def content_hashes(self, entity: Entity) -> list[str]:
        return []

    def fetch(self, entities: Iterable[Entity]) -> dict[Entity, list[Vectors]]:
        return {entity: [] for entity in entities}


def create_planner(operators: Operators) -> Planner:
    """A planner that has seen no parameter, so that a study does not depend on earlier solves."""
    return Planner(operators, any(outline.terms[-1] for outline in operators.outlines.values()))
