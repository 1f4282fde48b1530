"""From a solution and its dual solution to an output's derivatives by what the user names."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.derivatives import Data, Derivatives, State, summed, values_of
from lmor_fenicsx.fem.locating import first_of_each
from lmor_fenicsx.fem.statement import Statement
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Parameters, ParameterSpace, Theta, Weights, as_number
from lmor_fenicsx.pipeline.split.sensitivities import Pair, sensitivities
from lmor_fenicsx.problems.slopes import slopes
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.sources.local_source import LocalSource

type Variable = str | Data


def check_variable(wrt: Any, parameters: ParameterSpace) -> str | None:
    """The name of a parameter, or None for a Constant or a Function."""
    if isinstance(wrt, fem.Constant | fem.Function):
        return None
    if isinstance(wrt, str) and wrt in parameters.ranges:
        return wrt
    given = repr(wrt) if isinstance(wrt, str) else f"a {type(wrt).__name__}"
    raise LmorError(
        f"`wrt` is {given}; pass a fem.Constant or fem.Function of the forms, or one of the "
        f"declared parameters, which are {list(parameters.ranges) or 'none'}."
    )


def by_parameters(
    pair: Pair,
    thetas: tuple[Sequence[Theta | None], Sequence[Theta | None]],
    space: ParameterSpace,
    point: Parameters,
    names: Collection[str],
) -> dict[str, complex]:
    """An output's derivatives by parameters, by the chain rule through the thetas. Collective."""
    context, found = pair.primal.method.subdomains.context, {}
    with context.call():
        by_weights = np.delete(sensitivities(pair), len(thetas[0]))  # that is the product's
    with together(context.comm):
        for name in names:
            each = zip(thetas, ("`a`", "`L`"), strict=True)
            inner = [slopes(terms, point, name, space.ranges[name], form) for terms, form in each]
            found[name] = as_number(by_weights @ np.concatenate(inner), f"The gradient by {name!r}")
    return found


def on_one_mesh(
    derivatives: Derivatives, data: Sequence[Data], bcs: Sequence[fem.DirichletBC]
) -> Callable[[Pair], list[Array]]:
    """What gives the derivatives by Functions and Constants. Both steps are collective.

    The two fields are built only on the subdomains whose forms hold the data.
    """
    readers = [derivatives.readers(each) for each in data]
    in_conditions = [any(derivatives.conditions(each, bcs)) for each in data]
    for each, found, fixes in zip(data, readers, in_conditions, strict=True):
        if not (found or fixes):
            raise not_in_forms(each)
    labels = None if any(in_conditions) else derivatives.subdomains(sum(readers, []))

    def compute(pair: Pair) -> list[Array]:
        both = zip((pair.primal, pair.dual), derivatives.spares, strict=True)
        u, z = (each.answer.field(labels, into=spare) for each, spare in both)
        state, comm = _state(pair, u.x.array, z.x.array), u.function_space.mesh.comm
        shares = [derivatives.share(*each, state) for each in zip(data, readers, strict=True)]
        if any(in_conditions):
            reactions = derivatives.reactions(state)
            for each, share in zip(data, shares, strict=True):
                _add_reactions(share, derivatives.sources(each, bcs), reactions)
        return [
            _typed(summed(share, each, comm), each, comm)
            for each, share in zip(data, shares, strict=True)
        ]

    return compute


def on_local_meshes(
    source: LocalSource, output: str, data: Sequence[Data], comm: MPI.Intracomm
) -> Callable[[Pair], list[Array]]:
    """What gives the derivatives by Constants that all subdomains share. Both are collective."""
    with together(comm):
        if any(isinstance(each, fem.Function) for each in data):
            raise LmorError(
                "`wrt` is a Function, but each subdomain of a locally meshed problem makes its "
                "own. Pass a parameter's name, or a Constant that is made outside `forms`."
            )
        sample, in_conditions = source.sample.derivatives(output), False
        for each in data:
            fixes = any(sample.conditions(each, source.sample.bcs))
            if not (fixes or _readers(source.sample, sample, each)):
                raise not_in_forms(each)
            in_conditions |= fixes

    def compute(pair: Pair) -> list[Array]:
        u, z = (each.answer.field()._parts.values for each in (pair.primal, pair.dual))

        def visit(label: int, statement: Statement, fixed: Array) -> tuple[list[Array], Any]:
            own, state = statement.derivatives(output), _state(pair, u[label], z[label])
            shares = [own.share(each, _readers(statement, own, each), state) for each in data]
            if not (in_conditions and fixed.any()):
                return shares, None
            sources = np.column_stack([own.sources(each, statement.bcs) for each in data])
            places, conditions = np.column_stack(statement.positions()), statement.constraints()[0]
            return shares, [x[fixed] for x in (places, conditions, sources, own.reactions(state))]

        found = merged(comm, source.each_statement(visit))
        shares, fixed = zip(*(found[label] for label in sorted(found)), strict=True)
        totals = [np.sum(each, axis=0) for each in zip(*shares, strict=True)]
        if any(fixed):
            sources, reactions = _across_cuts([each for each in fixed if each])
            for k, total in enumerate(totals):
                _add_reactions(total, sources[:, k], reactions)
        return [
            _typed(total.reshape(values_of(each).shape), each, comm)
            for each, total in zip(data, totals, strict=True)
        ]

    return compute


def _readers(statement: Statement, derivatives: Derivatives, constant: Data) -> list[Data]:
    return [each for copy in statement.copies_of(constant) for each in derivatives.readers(copy)]


def _across_cuts(fixed: list[list[Array]]) -> tuple[Array, Array]:
    """All subdomains' fixed unknowns. A shared one has the source of the last condition on it."""
    places, conditions, sources, reactions = map(np.concatenate, zip(*fixed, strict=True))
    numbers = np.unique(places + 0.0, axis=0, return_inverse=True)[1].ravel()
    return sources[first_of_each(numbers, -conditions[:, None])[numbers]], reactions


def _add_reactions(total: Array, sources: Array, reactions: Array) -> None:
    np.add.at(total, sources[sources >= 0], reactions[sources >= 0])


def _state(pair: Pair, primal: Array, dual: Array) -> State:
    """A pair with its fields' values, as the derivatives of forms take it."""
    request = pair.primal.request
    weights: Weights = request.weights[:-1] + request.load_weights[: pair.terms]
    return State(primal, dual if pair.conjugated else dual.conj(), weights)


def _typed(derivative: Array, data: Data, comm: Any) -> Array:
    """An array in the type of the data's values, unless that would drop something."""
    has_phase = np.iscomplexobj(derivative) and derivative.imag.any()
    if any(comm.allgather(has_phase)) or np.iscomplexobj(values_of(data)):
        return derivative.astype(complex, copy=False)
    return derivative.real.copy() if np.iscomplexobj(derivative) else derivative


def not_in_forms(data: Data) -> LmorError:
    """The refusal of a `wrt` on which nothing depends."""
    what = f"the Function {data.name!r}" if isinstance(data, fem.Function) else "a Constant"
    return LmorError(
        f"`wrt` is {what} that neither `a`, `L`, the output nor a Dirichlet condition holds. Pass "
        "the object itself that is in the forms; one that it was computed from will not do."
    )
