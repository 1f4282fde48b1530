"""The training of a `LocalizedProblem` on its own: its transfer operators, and its spaces."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.decomposition.wirebasket import patch_step
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array, backward
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.problems.base import ReducedProblem
from lmor_fenicsx.problems.thesis_view import ThesisView
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.toolbox.assembled import Point
from lmor_fenicsx.toolbox.trained_model import TrainedModel, create_planner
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
    view = ThesisView(problem)
    with view.context.call():
        return sorted(view.operators().topology.interfaces)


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
    view = ThesisView(problem)
    context = view.context
    with ExitStack() as resources:
        with context.call():
            operators = view.operators()
            with together(context.comm):
                weights = view.request(parameters).weights
                entity = _checked_interface(operators, interface)
            if len(set(context.comm.allgather((entity, weights)))) > 1:
                raise LmorError("`interface` or `parameters` differ between the ranks.")
            plan = create_planner(operators).plan([weights], weights)
            weights = plan.training[0]  # for waves it is a little off the frequency named
            energy = plan.norm.of(weights)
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


def _checked_interface(operators: Operators, interface: Any) -> Entity:
    known = {frozenset(entity): entity for entity in operators.topology.interfaces}
    try:
        return known[frozenset(interface)]
    except (KeyError, TypeError):
        example = f", such as {min(known.values())}" if known else ", but there are none"
        raise LmorError(
            f"{interface!r} is no interface. Pass one of `interfaces(problem)`{example}."
        ) from None
