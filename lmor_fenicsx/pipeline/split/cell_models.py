"""The stages of the subdomains that have a cell space: its functions, and its residuals."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from lmor_fenicsx.decomposition.substructure import Interior, solve_interior
from lmor_fenicsx.estimation.interior_residual import Span, SpanInEnergy, create_span, measure_span
from lmor_fenicsx.estimation.offsets import offset_loads
from lmor_fenicsx.estimation.references import closest, nearest
from lmor_fenicsx.linalg.dense import Array, adjoint, real_span, times
from lmor_fenicsx.linalg.tall import column_norms, sparse_times
from lmor_fenicsx.parameters import Weights, term_alone
from lmor_fenicsx.pipeline.plan import TrainingPlan
from lmor_fenicsx.pipeline.split.exact_models import ModelSummary, output_loads
from lmor_fenicsx.pipeline.split.interfaces import Interfaces
from lmor_fenicsx.pipeline.split.local_solvers import Directed
from lmor_fenicsx.pipeline.split.stages import KeyedStage
from lmor_fenicsx.pipeline.split.subdomains import Subdomains, first
from lmor_fenicsx.reduced.reduced_system import ReducedVectors
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.runtime.stage import key_of, located
from lmor_fenicsx.training.cell_functions import (
    CellFunctions,
    CellProblem,
    create_cell_functions,
    with_corrections,
)

WIDEST_SPAN = 1e3
"""Energies within this factor share a span, whose round-off grows with the root of that factor."""


@record
class CellModel:
    """The parts of a `ModelSummary`, and the reduced matrices."""

    vectors: ReducedVectors
    constants: Array
    cells: int
    matrices: tuple[Array | None, ...]


class CellModels:
    """The reduced models of the subdomains that have a cell space. All methods are collective.

    Attributes:
        functions: By subdomain. The summary is a hash of them, and their tolerance. They depend on
            the history, as the entities' bases do, and the store holds a checkpoint.
        models: By subdomain.
        residuals: By subdomain and the direction of a reference, once that is used.
    """

    _plan: TrainingPlan

    def __init__(self, subdomains: Subdomains, interfaces: Interfaces) -> None:
        self._subdomains, self._interfaces = subdomains, interfaces
        stage = subdomains.stage
        self.functions: KeyedStage[int, CellFunctions, tuple[str, float]] = stage(
            "cell_bases", lambda d: (d,), lambda f: (digest(f.setting, f.content_hashes), f.tol)
        )
        self.models: KeyedStage[int, CellModel, ModelSummary] = stage(
            "loads",
            lambda d: (d,),
            lambda m: ModelSummary(m.vectors, m.constants, m.cells),
            stored=False,
        )
        self._spans: KeyedStage[Directed, Span, None] = stage("residuals", first, cheap=True)
        self.residuals: KeyedStage[Directed, SpanInEnergy, None] = stage(
            "residuals", first, cheap=True
        )
        self._labels: Collection[int] = ()
        # The last results, from which the next ones grow. The stages drop them when they are stale.
        self._last_spans, self._last_residuals = (
            self._spans.results.copy(),
            self.residuals.results.copy(),
        )

    def update(
        self, plan: TrainingPlan, labels: Collection[int], tol: float, clean_up: bool
    ) -> None:
        """Bring the functions and the models of these subdomains up to date.

        With `clean_up`, an overgrown space that has to change is begun anew.
        """
        subdomains, interfaces = self._subdomains, self._interfaces
        self._plan, self._labels, earlier = plan, labels, self.functions.results.copy()

        def keys(label: int) -> dict[int, str]:
            inputs = subdomains.content_hash(label), subdomains.loads.summaries[label]
            pairs = plan.pairs(subdomains.outlines[label].terms)
            return {
                label: key_of("cell functions", inputs, pairs, interfaces.content_hashes(label))
            }

        def prepare(wanted: list[int]) -> Callable[[int], CellFunctions]:
            traces = interfaces.traces(wanted)

            def create(label: int) -> CellFunctions:
                columns, importance = traces(label)
                problem, last = self._problem(label), earlier.get(label)
                last = None if clean_up and last is not None and last.overgrown else last
                return create_cell_functions(
                    problem, columns.sparse.toarray(), importance, tol, last
                )

            return create

        self.functions.refresh(labels, keys, plan, prepare=prepare, accept=lambda s: s[1] <= tol)
        self.models.refresh(
            labels,
            lambda d: {d: key_of("cell model", self._inputs(d), subdomains.components)},
            subdomains.components,
            self._model,
        )

    def prepare_residuals(self, wanted: Sequence[Weights]) -> None:
        """Compute what these references lack. What the others have is kept while it is current."""
        subdomains, references = self._subdomains, self._plan.references
        centres = _centres(references, {subdomains.outlines[d].terms for d in self._labels})

        def centre(item: Directed) -> Directed:
            own = next(w for w in references if subdomains.directed(item[0], w)[1] == item)
            return subdomains.directed(item[0], centres[own])[1]

        def is_wanted(item: Directed) -> bool:
            return any(subdomains.directed(item[0], w)[1] == item for w in wanted)

        def residual_keys(label: int) -> dict[Directed, str]:
            keys = subdomains.keys("residual", label, references, self._inputs(label))
            return {item: key_of("residual", key, centre(item)) for item, key in keys.items()}

        def measure(item: Directed) -> SpanInEnergy:
            local, own = subdomains.matrices.results[item[0]], centre(item)
            return measure_span(
                self._spans.results[own],
                local.scale(own[1])[: local.outline.interior],
                local,
                subdomains.solvers.interior(item),
                self._terms(item[0]),
                self._last_residuals.get(item),
            )

        self._spans.refresh(
            self._labels,
            lambda d: subdomains.keys("span", d, centres.values(), self._inputs(d)),
            centres,
            self._span,
        )
        self.residuals.refresh(self._labels, residual_keys, centres, measure, needed=is_wanted)
        self._last_spans = self._spans.results.copy()
        current = {subdomains.directed(d, w)[1] for d in self._labels for w in references}
        slots = self._last_residuals.slots | self.residuals.results.slots
        self._last_residuals.slots = {item: slot for item, slot in slots.items() if item in current}

    def enrich(
        self, coefficients: Mapping[int, Array], weights: Weights, load_weights: Weights
    ) -> None:
        """Add a correction to the cell space of each of this rank's subdomains that is named.

        It solves for the interior's residual with the factor of the nearest training parameter.
        """
        subdomains, grown = self._subdomains, {}
        with subdomains.context.local_work():
            for label, own in coefficients.items():
                problem, space = self._problem(label), self.functions.results[label]
                local, n = problem.local, problem.local.outline.interior
                values = times(space.functions, own[:, None])
                residual = (
                    self._loads(label)[:, : len(load_weights)] @ np.array(load_weights)[:, None]
                )
                residual = residual - times(local.matrix(weights), values)
                near = closest(weights, self._plan.training, local.outline.terms)
                with located((label,)):
                    interior = subdomains.solvers.interior(subdomains.directed(label, near)[1])
                    vectors = solve_interior(local, interior, residual[:n])
                    if not np.iscomplexobj(local.entries(problem.base_parameter[1])):
                        vectors = real_span(vectors)
                        sizes = np.linalg.norm(vectors, axis=0)
                        vectors = vectors[:, sizes > 0.1 * sizes.max(initial=0.0)]
                    grown[label] = with_corrections(problem, space, vectors)
        self.functions.replace(grown)

    def _problem(self, label: int) -> CellProblem:
        subdomains = self._subdomains
        return CellProblem(
            subdomains.matrices.results[label],
            subdomains.loads.results[label],
            self._plan.pairs(subdomains.outlines[label].terms),
            lambda unit: self._interior((label, unit)),
        )

    def _interior(self, item: Directed) -> Interior:
        """The solves in an interior: by the kept factor of a reference, and otherwise by PETSc."""
        solvers = self._subdomains.solvers
        return (
            solvers.interior(item)
            if item in solvers.substructures
            else solvers.sparse_interior(item)
        )

    def _inputs(self, label: int) -> tuple[str, str | None]:
        return self.functions.summaries[label][0], self._subdomains.outputs.summaries.get(label)

    def _loads(self, label: int) -> Array:
        """(n, terms of L and outputs) the loads of the problem and of its dual problems."""
        subdomains = self._subdomains
        return np.hstack([subdomains.loads.results[label].vectors, output_loads(subdomains, label)])

    def _terms(self, label: int) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self._subdomains.outlines[label].terms[:-1]).tolist())

    def _model(self, label: int) -> CellModel:
        subdomains, space = self._subdomains, self.functions.results[label]
        local, count = subdomains.matrices.results[label], len(space.matrices)
        present = {q: term_alone(q, count) for q, there in enumerate(local.outline.terms) if there}
        offsets, constants = offset_loads(local, present, subdomains.components)
        loads = [self._loads(label), offsets]
        zeros = np.zeros(len(space.names))
        lift = np.column_stack([zeros if A is None else A[:, -1] for A in space.matrices])
        items = (subdomains.directed(label, weights)[1] for weights in self._plan.training)
        condition = max(subdomains.substructures.summaries[item] for item in items)
        projected = adjoint(space.functions) @ np.hstack(loads)
        vectors = ReducedVectors(projected, lift, space.magnitudes, None, 0, condition)
        return CellModel(vectors, constants, space.cells, space.matrices)

    def _span(self, item: Directed) -> Span:
        (label, unit), subdomains = item, self._subdomains
        local, space = subdomains.matrices.results[label], self.functions.results[label]
        loads = self._loads(label)
        terms, count, n = self._terms(label), len(space.names), local.outline.interior
        scale = local.scale(unit)[:n]
        names = [
            f"{space.setting} {term} {name}" for term in terms for name in space.content_hashes
        ]
        names += [f"{space.setting} {k} {digest(load)}" for k, load in enumerate(loads.T)]

        def columns(numbers: list[int]) -> tuple[Array, Array]:
            which, own = np.divmod(np.array(numbers, int), count)
            dtype = np.result_type(space.functions, loads, *(local.values[q] for q in terms))
            given, sizes = np.empty((len(loads), len(numbers)), dtype), np.zeros(len(numbers))
            for k, term in enumerate(terms):
                at = slice(*np.searchsorted(which, [k, k + 1]))
                functions = space.functions
                if len(own[at]) < count:
                    functions = functions.take(own[at], axis=1)
                sparse_times(local.matrix(term_alone(term, len(unit))), functions, given[:, at])
                sizes[at] = column_norms(functions[:n], local.scales[term][:n] / np.sqrt(scale))
            wanted = [k - len(terms) * count for k in numbers if k >= len(terms) * count]
            given[:, len(numbers) - len(wanted) :] = loads[:, wanted]
            return given, sizes

        earlier = self._last_spans.get(item)
        return create_span(names, columns, scale, local.outline.shared, earlier)


def _centres(
    references: Sequence[Weights], groups: Collection[tuple[bool, ...]]
) -> dict[Weights, Weights]:
    """For each reference, one of a few in whose scale the residual's columns are expanded."""
    centres, found = [references[len(references) // 2]], {}
    for reference in references:
        found[reference], spread = nearest(reference, centres, groups)
        if spread > WIDEST_SPAN:
            centres.append(reference)
            found[reference] = reference
    return found
