"""The Galerkin solution on the reduced space together with all functions of one patch.

This is the local problem of Buhr 2019, "Globally Coupled Online Enrichment". The reduced functions
of the patch's inner entities and interiors are among the patch's own. Without them the sum is
direct, and the patch is condensed onto the reduced functions of its outer entities.
"""

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import indices
from lmor_fenicsx.decomposition.local_problem import LocalProblem
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.projected_system import ProjectedSystem


def coupled_coefficients(
    system: ProjectedSystem,
    problem: LocalProblem,
    scale: float,
    traces: Array,
    weights: Weights,
    load_weights: Weights,
    factorizer: Factorizer,
) -> Array:
    """The coupled solution's coefficients on the patch's outer entities.

    Args:
        system: The reduced system.
        problem: The patch at the parameter solved for.
        scale: The factor that the patch's matrix lacks.
        traces: (outer unknowns, k) the reduced functions of the outer entities, in their order.
        weights: The thetas of `a`.
        load_weights: The thetas of `L`.
        factorizer: For the coupled system.
    """
    patch, loads = problem.patch, np.array(load_weights)
    outer = indices(system.slices[entity] for entity in patch.outer)
    matrix, rhs = _condensed(problem, traces, loads / scale)
    matrices, rhss, places = [scale * matrix], [scale * rhs], [outer]
    for label, projection in system.projections.items():
        if label not in patch.outlines:
            whole = projection.matrix(weights)
            matrices.append(whole[:-1, :-1])
            rhss.append(projection.loads[:-1] @ loads - whole[:-1, -1])
            places.append(system.places[label][:-1])
    kept, rows = np.unique(np.concatenate(places), return_inverse=True)
    scatter = scipy.sparse.eye_array(len(kept), format="csc")[:, rows]
    blocks = scipy.sparse.block_diag([scipy.sparse.coo_array(each) for each in matrices])
    coupled = (scatter @ blocks @ scatter.T).tocsr()
    with factorizer.factorized(coupled, hermitian=False) as solve:
        solution = solve(scatter @ np.concatenate(rhss)[:, None])
    return solution[rows[: len(outer)], 0]


def _condensed(problem: LocalProblem, traces: Array, loads: Array) -> tuple[Array, Array]:
    """The patch's matrix and load on outer functions, with all other unknowns eliminated."""
    free, outer, matrix = problem.free, problem.outer, problem.matrix
    columns = np.column_stack([matrix[:, outer] @ traces, problem.loads @ loads - problem.lift])
    eliminated = columns[outer] - matrix[outer, free] @ problem.solve_dirichlet(columns[free])
    projected = adjoint(traces) @ eliminated
    return projected[:, :-1], projected[:, -1]
