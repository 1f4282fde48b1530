"""A problem's blocks added up to global matrices, for studies that look at the whole model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import consecutive, indices
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import factorized
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.problems.base import ReducedProblem
from lmor_fenicsx.problems.thesis_view import ThesisView

__all__ = ["Assembled"]

type Point = Mapping[str, float] | None


class Assembled:
    """The finite element system of a problem on one rank, as it is at this moment.

    Vectors hold the free unknowns: the solution is such a vector plus the lift of the Dirichlet
    values.

    Attributes:
        size: The number of free unknowns.
        topology: The entities and their patches.
        blocks: By subdomain.
        slices: Where the unknowns of each entity, and of each interior `(label,)`, lie.
        places: For each subdomain, where its block's functions lie; the lift is at `size`.
        terms: (size + 1, size + 1) each term of `a`, then the product; the lift is last.
        loads: (size + 1, terms of `L`).
    """

    def __init__(self, problem: ReducedProblem[Any]) -> None:
        self._view = view = ThesisView(problem)
        if view.context.comm.size > 1:
            raise LmorError("Global matrices are for one rank; make the mesh on MPI.COMM_SELF.")
        operators = view.operators()
        self.topology = operators.topology
        self.blocks = dict(sorted(operators.blocks.results.items()))
        self._build = operators.source.field_builder()
        sizes = dict(self.topology.sizes)
        sizes.update({(label,): block.outline.interior for label, block in self.blocks.items()})
        self.slices, self.size = consecutive(sizes.items()), sum(sizes.values())
        lift = slice(self.size, self.size + 1)
        self.places = {
            label: indices([*(self.slices[e] for e in ((label,), *block.outline.entities)), lift])
            for label, block in self.blocks.items()
        }
        scatter = scipy.sparse.eye_array(self.size + 1, format="csc")[
            :, np.concatenate(list(self.places.values()))
        ]
        blocks = self.blocks.values()
        count = len(next(iter(blocks)).matrices)
        self.terms = [
            (
                scatter @ scipy.sparse.block_diag([b.matrix(unit) for b in blocks]) @ scatter.T
            ).tocsr()
            for unit in map(tuple, np.eye(count).tolist())
        ]
        self.loads = scatter @ np.vstack([block.loads for block in blocks])

    def weights(self, parameters: Point = None) -> tuple[Weights, Weights]:
        """The thetas of `a`, with 0 for the product, and those of `L`."""
        request = self._view.request(parameters)
        return request.weights, request.load_weights

    def matrix(self, parameters: Point = None) -> Any:
        """The operator on the free unknowns."""
        return self._operator(parameters)[:-1, :-1]

    def rhs(self, parameters: Point = None) -> Array:
        """The load, less the operator on the lift."""
        lifted = self._operator(parameters)[:-1, [self.size]].toarray().ravel()
        return self.loads[:-1] @ np.array(self.weights(parameters)[1]) - lifted

    def product(self, parameters: Point = None) -> Any:
        """On the free unknowns: the problem's `product`, or else the energy at the parameters."""
        return self._norm(parameters)[:-1, :-1]

    def norm(self, vector: Array, parameters: Point = None, *, lifted: bool = False) -> float:
        """The norm of a vector in that product; with the lift added, if `lifted`."""
        whole = np.append(vector, float(lifted))
        return float(np.sqrt(abs(np.vdot(whole, self._norm(parameters) @ whole))))

    def solve(self, parameters: Point = None) -> Array:
        """The finite element solution, by a direct solve."""
        weights = self.weights(parameters)[0]
        hermitian = all(block.outline.is_hermitian(weights) for block in self.blocks.values())
        with factorized(self.matrix(parameters), hermitian) as solve:
            return solve(self.rhs(parameters)[:, None])[:, 0]

    def function(self, vector: Array, *, lifted: bool = True) -> Any:
        """A vector as a field; with the lift added, if `lifted`."""
        values = {}
        for label, block in self.blocks.items():
            values[label] = (lifted * block.lift).astype(np.result_type(block.lift, vector))
            values[label][block.order] = vector[self.places[label][:-1]]
        return self._build(values)

    def _operator(self, parameters: Point) -> Any:
        weights = self.weights(parameters)[0]
        parts = [weight * term for weight, term in zip(weights[:-1], self.terms, strict=False)]
        return sum(parts[1:], parts[0])

    def _norm(self, parameters: Point) -> Any:
        return self.terms[-1] if self.terms[-1].nnz else self._operator(parameters)
