"""One step of online enrichment: mark, solve locally, and hand the vectors to their owners."""

from collections import defaultdict
from itertools import compress

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, direction, indices
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.decomposition.wirebasket import patch_step
from lmor_fenicsx.enrichment.corrections import cell_correction, interface_corrections
from lmor_fenicsx.enrichment.coupling import coupled_coefficients
from lmor_fenicsx.linalg.dense import Array, real_span
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.reduced.projected_system import ProjectedSystem
from lmor_fenicsx.runtime.exchange import exchange
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.training.interface import create_vectors


def enrich(
    operators: Operators,
    spaces: Spaces,
    weights: Weights,
    load_weights: Weights,
    coefficients: Array,
    marked: Array,
    importance: float,
) -> None:
    """Attach local corrections of a reduced solution to the spaces. Collective.

    Args:
        operators: The blocks.
        spaces: The spaces, which must be rebuilt afterwards.
        weights: The thetas of `a` at the parameter solved for.
        load_weights: The thetas of `L`.
        coefficients: The reduced solution.
        marked: A mask of the patches, and then of the interiors.
        importance: That of the new vectors: the relative error which they are to remove.
    """
    context, system, enriched = operators.context, spaces.system, spaces.enriched
    comm, topology = context.comm, operators.topology
    coupled = context.options.enrichment == "coupled"
    on_patches, on_cells = np.split(marked, [len(topology.patches)])
    patches = [*compress(topology.patches.values(), on_patches)]
    cells = [*compress(system.outlines, on_cells)]
    mine = [patch for patch in patches if enriched.owner(patch.subdomains) == comm.rank]

    def values(label: int) -> Array:
        return spaces.cells.results[label].functions @ coefficients[system.places[label]]

    def shared(label: int) -> Array:
        """The solution on a subdomain's shared unknowns; if coupled, all the reduced functions."""
        start = system.outlines[label].interior
        functions = spaces.cells.results[label].functions[start:-1]
        return functions if coupled else functions @ coefficients[system.places[label]]

    problems = operators.temporary_problems(patches, mine, weights)
    wirebaskets = operators.wirebaskets.fetch(label for p in mine for label in p.subdomains)
    routes = {(enriched.owner(p.subdomains), d) for p in patches for d in p.subdomains}
    traces = dict(
        exchange(
            comm,
            (
                (rank, (label, shared(label)))
                for rank, label in routes
                if label in spaces.cells.results
            ),
        )
    )
    found: list[tuple[Entity, Entity, Array]] = []  # where it goes, where it is from, the vector
    with context.local_work() as factorizer:
        for patch in mine:
            scale = direction(weights, operators.terms(patch.subdomains))[0]
            with located(patch.subdomains), problems(patch, weights) as problem:
                if coupled:
                    trace = _coupled_trace(
                        system,
                        problem,
                        scale,
                        traces,
                        coefficients,
                        weights,
                        load_weights,
                        factorizer,
                    )
                else:
                    trace = _joined(patch, traces)
                parts = interface_corrections(
                    problem,
                    patch_step(patch, wirebaskets),
                    trace,
                    tuple(weight / scale for weight in load_weights),
                )
            found += [(e, patch.subdomains, parts[e]) for e in parts if e in topology.interfaces]
        for label in (label for label in cells if label in spaces.cells.results):
            with located((label,)):
                block = operators.blocks.results[label]
                vector = cell_correction(block, values(label), weights, load_weights, factorizer)
            found.append(((label,), (label,), vector))

    additions: dict[Entity, list[Array]] = defaultdict(list)
    received = exchange(comm, ((enriched.owner(entry[0]), entry) for entry in found))
    for entity, _, vector in sorted(received, key=lambda entry: entry[:2]):
        columns = real_span(vector) if system.is_real else vector
        sizes = np.linalg.norm(columns, axis=0)
        additions[entity] += [
            columns[:, [k]] for k in np.flatnonzero(sizes > 0.1 * sizes.max(initial=0))
        ]
    enriched.replace(
        {
            entity: create_vectors(
                np.hstack([enriched.results[entity].columns, *vectors]),
                np.append(enriched.results[entity].importance, [importance] * len(vectors)),
            )
            for entity, vectors in additions.items()
        }
    )
    context.tally.items["enrichments"] += [patch.subdomains for patch in patches] + cells


def _joined(patch: Patch, traces: dict[int, Array]) -> Array:
    """The subdomains' shared values as one vector on the patch's skeleton."""
    joined = np.zeros(patch.size, np.result_type(*(traces[d] for d in patch.subdomains)))
    for label in patch.subdomains:
        joined[patch.place(label)] = traces[label]
    return joined


def _coupled_trace(
    system: ProjectedSystem,
    problem: LocalProblem,
    scale: float,
    functions: dict[int, Array],
    coefficients: Array,
    weights: Weights,
    load_weights: Weights,
    factorizer: Factorizer,
) -> Array:
    """The reduced solution on a patch's skeleton, with the coupled solution's outer values."""
    patch = problem.patch
    used = np.unique(np.concatenate([system.places[label] for label in patch.subdomains]))
    traces = np.zeros(
        (patch.size, len(used)), np.result_type(*(functions[d] for d in patch.subdomains))
    )
    for label in patch.subdomains:
        rows = patch.place(label)
        traces[np.ix_(rows, np.searchsorted(used, system.places[label]))] = functions[label]
    outer = indices(system.slices[entity] for entity in patch.outer)
    movable = traces[:, np.searchsorted(used, outer)]
    moved = coupled_coefficients(
        system, problem, scale, movable[patch.inner_size :], weights, load_weights, factorizer
    )
    return traces @ coefficients[used] + movable @ (moved - coefficients[outer])
