"""A subdomain's reduced functions with their interior values, where no one factor serves it.

They are the entities' vectors, extended at one parameter; the cell functions, which make up for the
other parameters and for the loads; and the lift. New vectors on an entity add functions, and leave
the others as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.decomposition.substructure import Interior, extend, solve_interior, with_diagonal
from lmor_fenicsx.linalg.dense import Array, adjoint, hermitian_product, times
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.linalg.tall import column_norms, energies, sparse_times
from lmor_fenicsx.parameters import Weights, term_alone
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.training.cell_greedy import (
    LEAST_ACCURACY,
    choose_base_parameter,
    create_snapshots,
    greedy,
)

EXACT = 1e-10
"""The tolerance of a cell space for a single parameter, which a few functions meet."""


@record
class CellFunctions:
    """The functions of one subdomain.

    Attributes:
        functions: (n, m) on all its unknowns: those of the entities, the cell's, and the lift.
        names: Identify them: the entities' by their shared values.
        content_hashes: Identify their values, since a later space may extend the same ones anew.
        matrices: (m, m) for each term; None where it is zero.
        magnitudes: (m, terms) their squared norms in the scale of round-off.
        cells: How many are cell functions.
        trained: How many were, before any enrichment or new vector.
        setting: A hash of the matrices, the loads and the training parameters.
        tol: That of the greedy search.
    """

    functions: Array
    names: tuple[str, ...]
    content_hashes: tuple[str, ...]
    matrices: tuple[Array | None, ...]
    magnitudes: Array
    cells: int
    trained: int
    setting: str
    tol: float

    @property
    def overgrown(self) -> bool:
        """Whether a new greedy search would likely give far fewer cell functions."""
        return self.cells > 2 * self.trained + 8

    @property
    def traces(self) -> int:
        """How many are the entities'."""
        return len(self.names) - self.cells - 1


@dataclass(frozen=True)
class CellProblem:
    """A subdomain at its training parameters.

    Attributes:
        local: Its matrices.
        loads: Its loads and Dirichlet values.
        training: The weights of the operator and of the norm, for each distinct parameter.
        interior: Gives the solver for one of these weights.
    """

    local: LocalMatrices
    loads: LocalLoads
    training: Sequence[tuple[Weights, Weights]]
    interior: Callable[[Weights], Interior]

    @property
    def base_parameter(self) -> tuple[Weights, Weights]:
        """The parameter at which the entities' vectors are extended."""
        return self.training[choose_base_parameter(self.local.scales, self.training)]


def create_cell_functions(
    problem: CellProblem,
    traces: Array,
    importance: Array,
    tol: float,
    earlier: CellFunctions | None,
) -> CellFunctions:
    """Extend the entities' vectors, and find the cell functions that they need.

    Args:
        problem: The subdomain.
        traces: (shared, r) the entities' vectors.
        importance: (r,) the share of a local solution's norm that each may carry.
        tol: The norm of the error left, relative to that of a local solution.
        earlier: Is added to, if all of it still serves.
    """
    local, loads, n = problem.local, problem.loads, problem.local.outline.interior
    setting = digest(local.content_hash, loads.content_hash, repr(problem.training))
    names = [digest(column) for column in traces.T]
    if earlier is not None and not (
        (earlier.setting, earlier.tol <= tol) == (setting, True)
        and {*earlier.names[: earlier.traces]} <= {*names}
    ):
        earlier = None
    new = [k for k, name in enumerate(names) if earlier is None or name not in earlier.names]
    count, afresh = len(new), earlier is None
    boundary = np.zeros((len(local.order) - n, count + afresh), np.result_type(traces, loads.lift))
    boundary[: len(traces), :count] = traces[:, new]
    sources = loads.vectors[:n, :0]
    if afresh:
        boundary[len(traces) :, -1] = loads.lift
        sources = loads.vectors[:n, loads.vectors[:n].any(axis=0)]
        sources = sources / np.abs(sources).max(
            axis=0, initial=0.0
        )  # or a tail's energy underflows
        earlier = _no_functions(local, setting, tol)
    assert earlier is not None
    scales = np.clip(np.append(importance[new], [1.0] * afresh), min(tol / LEAST_ACCURACY, 1), 1)
    base, cells = _search(problem, boundary, scales, sources, _cell_part(earlier, n), tol)
    added = [names[k] for k in new] + ["lift"] * afresh
    grown = _with_functions(local, earlier, names, added, base, cells[:, earlier.cells :])
    return replace(grown, trained=grown.cells) if afresh else grown


def with_corrections(problem: CellProblem, space: CellFunctions, vectors: Array) -> CellFunctions:
    """The space with what is new in these columns on the interior."""
    local, n = problem.local, problem.local.outline.interior
    product = local.matrix(problem.base_parameter[1])[:n, :n]
    cells = extend_basis(_cell_part(space, n), vectors, product)[0][:, space.cells :]
    names = space.names[: space.traces]
    return _with_functions(local, space, names, [], space.functions[:, :0], cells)


def _search(
    problem: CellProblem, boundary: Array, scales: Array, sources: Array, known: Array, tol: float
) -> tuple[Array, Array]:
    """The boundary values' extensions (n, k), and the `known` cell functions with further ones."""
    local, n = problem.local, problem.local.outline.interior

    def extension(weights: Weights) -> Array:
        return extend(local, local.matrix(weights), problem.interior(weights), boundary)

    base_weights, norm = problem.base_parameter
    product, exact = local.matrix(norm), extension(base_weights)
    base = exact if base_weights == norm or np.iscomplexobj(product) else _real(exact, boundary)
    # Near a resonance of the cell, its mode would drown the functions that it is added to.
    limit = 30 * np.abs(boundary).max(initial=0.0)
    if base_weights != norm and np.abs(base).max(initial=0.0) > limit:
        base = extension(norm)
    if n == 0 or boundary.size + sources.size == 0:
        return base, known
    sets = []
    for weights, energy in problem.training:
        own = exact if weights == base_weights else extension(weights)
        particular = sources
        if sources.size:
            particular = solve_interior(local, problem.interior(weights), sources)
        # At the base parameter only the loads are missed, unless the space has other extensions.
        count = 0 if own is base else len(scales)
        matrix, shifts = local.matrix(energy), local.slack * local.scale(energy)
        gram = _extension_energies(matrix, shifts, own[:, :count], n if weights == energy else 0)
        inside = with_diagonal(matrix, shifts)[:n, :n]
        differences = own[:n, :count] - base[:n, :count]
        sets.append(create_snapshots(inside, gram, scales[:count], differences, particular))
    tol = EXACT if len(sets) == 1 and base_weights == norm else tol
    return base, greedy(sets, product[:n, :n], known, tol)


def _extension_energies(matrix: Any, shifts: Array, functions: Array, solved: int) -> Array:
    """The functions' Gram matrix, made definite by the shifts (n,).

    The matrix maps them to zero on its first `solved` rows, so only the others are needed.
    """
    if solved:
        gram = hermitian_product(functions[solved:], sparse_times(matrix[solved:], functions))
    else:
        gram = energies(matrix, functions)
    return gram + np.diag(column_norms(functions, np.sqrt(shifts)) ** 2)


def _real(extensions: Array, boundary: Array) -> Array:
    """The real parts of the extensions of real values, since a real space keeps symmetries."""
    real = ~np.iscomplex(boundary).any(axis=0)
    return extensions.real if real.all() else np.where(real, extensions.real, extensions)


def _cell_part(space: CellFunctions, interior: int) -> Array:
    return space.functions[:interior, space.traces : space.traces + space.cells]


def _no_functions(local: LocalMatrices, setting: str, tol: float) -> CellFunctions:
    matrices = tuple(None if values is None else np.zeros((0, 0)) for values in local.values)
    functions, magnitudes = np.zeros((len(local.order), 0)), np.zeros((0, len(matrices)))
    return CellFunctions(functions, (), (), matrices, magnitudes, 0, 0, setting, tol)


def _with_functions(
    local: LocalMatrices,
    space: CellFunctions,
    traces: Sequence[str],
    added: list[str],
    extensions: Array,
    cells: Array,
) -> CellFunctions:
    """Add the named extensions and the cell functions, and put the entities' in the given order."""
    new = np.zeros(
        (len(local.order), len(added) + cells.shape[1]), np.result_type(extensions, cells)
    )
    new[:, : len(added)], new[: len(cells), len(added) :] = extensions, cells
    whole = digest(new)
    hashes = [*space.content_hashes, *(f"{whole} {k}" for k in range(new.shape[1]))]
    cell_names = hashes[len(space.names) + len(added) :]
    position = {name: k for k, name in enumerate([*space.names, *added, *cell_names])}
    names = (*traces, *space.names[max(space.traces, 0) : -1], *cell_names, "lift")
    order, old = [position[name] for name in names], len(space.names)
    functions = np.hstack([space.functions, new]) if old else new
    matrices: list[Array | None] = []
    for term, known in enumerate(space.matrices):
        if known is None:
            matrices.append(None)
            continue
        matrix = local.matrix(term_alone(term, len(space.matrices)))
        right = adjoint(functions) @ sparse_times(matrix, new)
        below = adjoint(times(adjoint(matrix), new)) @ space.functions if old else right[:, :0]
        matrices.append(
            np.block([[known, right[:old]], [below, right[old:]]])[np.ix_(order, order)]
        )
    magnitudes = np.vstack([space.magnitudes, (local.scales @ np.abs(new) ** 2).T])[order]
    return replace(
        space,
        functions=functions.take(order, axis=1),
        names=names,
        content_hashes=tuple(hashes[k] for k in order),
        matrices=tuple(matrices),
        magnitudes=magnitudes,
        cells=space.cells + cells.shape[1],
    )
