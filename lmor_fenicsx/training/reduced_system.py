"""The block-sparse Galerkin system on all reduced functions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Entity, Outline, consecutive, indices
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, SHIFT, Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import Solve, factorized, inverse_norm
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.training.cells import Projection
from lmor_fenicsx.training.resonance import Resonance, find_resonance

SINGULAR = 0.25 / SHIFT
"""From this scaled condition number on, a matrix cannot be told from a singular one."""


@dataclass(frozen=True)
class ReducedSolution:
    """The Galerkin solution at one parameter.

    Attributes:
        coefficients: (size + 1,), with the lift's 1 last.
        norm: A lower bound of its norm.
        magnitude: Its norm if nothing cancelled, `sqrt(Σ |A_jj| |c_j|²)`.
        condition: The scaled condition number of the reduced system and the interiors together.
        stability: The reduced inf-sup constant in the product; None without a product.
        resonance: For waves, how the solution responds to small loads.
    """

    coefficients: Array
    norm: float
    magnitude: float
    condition: float
    stability: float | None
    resonance: Resonance | None


class ReducedSystem:
    """The subdomains' projections added up, term by term.

    Attributes:
        size: The number of reduced unknowns.
        is_real: Whether each term's matrix is.
        slices: Where the coefficients of each entity and of each subdomain's cell space lie.
        places: For each subdomain, where the coefficients of its reduced functions lie.
    """

    def __init__(
        self,
        outlines: Mapping[int, Outline],
        entity_sizes: Mapping[Entity, int],
        projections: Mapping[int, Projection],
    ) -> None:
        self.outlines = dict(outlines)
        self.projections = {label: projections[label] for label in outlines}
        sizes = dict(entity_sizes)
        sizes.update({(label,): p.cells for label, p in self.projections.items()})
        self.slices = consecutive(sizes.items())
        self.size = sum(sizes.values())
        lift = slice(self.size, self.size + 1)
        self.places = {
            label: indices([*(self.slices[e] for e in (*outline.entities, (label,))), lift])
            for label, outline in outlines.items()
        }
        first = next(iter(self.projections.values()))
        self._matrices = [self._add_up(term) for term in range(len(first.matrices))]
        dtype = np.result_type(*{p.loads.dtype for p in self.projections.values()})
        self._loads = np.zeros((self.size + 1, first.loads.shape[1]), dtype)
        self._magnitudes = np.zeros((len(first.matrices), self.size + 1))
        for label, projection in self.projections.items():
            self._loads[self.places[label]] += projection.loads
            self._magnitudes[:, self.places[label]] += projection.magnitudes
        self.is_real = not any(map(np.iscomplexobj, self._matrices))
        self._condition = max(p.condition for p in self.projections.values())
        self._kinds = {(o.terms, o.hermitian): o for o in outlines.values()}.values()

    def solve(
        self, weights: Weights, load_weights: Weights, norm: Weights, waves: bool = False
    ) -> ReducedSolution:
        """Solve at one parameter. Local to the calling rank."""
        whole = self._combination(weights)
        rhs = self._loads @ np.array(load_weights) - whole[:, [self.size]].toarray().ravel()
        magnitudes = np.abs(weights) @ self._magnitudes
        hermitian = all(outline.is_hermitian(weights) for outline in self._kinds)
        matrix = whole[:-1, :-1]
        try:
            with factorized(matrix, hermitian) as solve:
                solution = solve(rhs[:-1, None])
                solution = solution + solve(rhs[:-1, None] - matrix @ solution)
                condition = inverse_norm(solve, magnitudes[:-1]) + self._condition
                stability, resonance = None, None
                if waves:
                    energy = self._combination(tuple(map(abs, weights)))[:-1, :-1]
                    product = self._combination(norm)[:-1, :-1]
                    resonance, stability = find_resonance(solve, energy, product, self.is_real)
                elif norm != weights:
                    stability = _inf_sup(
                        matrix, solve, hermitian, self._combination(norm)[:-1, :-1]
                    )
        except np.linalg.LinAlgError:
            condition = np.inf
        if not condition < SINGULAR:
            raise LmorError(
                f"The problem is singular, or too close to it (condition number {condition:.1e}). "
                "Check that a Dirichlet or Robin condition holds every part of the domain; for "
                "waves, that the frequency is neither at a resonance nor too low for the mesh."
            )
        coefficients = np.append(solution, 1.0)
        magnitude = float(np.sqrt(magnitudes @ np.abs(coefficients) ** 2))
        if (rhs[:-1].any() or magnitudes[-1]) and not 1e-120 < magnitude < 1e120:
            raise LmorError(
                "The solution's energy is outside the range of floating point numbers; "
                "rescale the loads and boundary values."
            )
        return ReducedSolution(
            coefficients, self._norm(coefficients, norm), magnitude, condition, stability, resonance
        )

    def _norm(self, coefficients: Array, norm: Weights) -> float:
        """Subdomain by subdomain, so that round-off in one cannot hide the energy in another."""
        total = 0.0
        for label, projection in self.projections.items():
            local = coefficients[self.places[label]]
            energy = sum(
                (weight * np.vdot(local, matrix @ local)).real
                for weight, matrix in zip(norm, projection.matrices, strict=True)
                if weight and matrix is not None
            )
            noise = 4 * EPS * (np.abs(norm) @ projection.magnitudes @ np.abs(local) ** 2)
            total += max(energy - noise, 0.0)
        return float(np.sqrt(total))

    def _add_up(self, term: int) -> Any:
        none = np.arange(0, dtype=np.int32)
        triplets = [(none.astype(float), none, none)]
        for label, projection in self.projections.items():
            if (matrix := projection.matrices[term]) is not None:
                place = self.places[label].astype(np.int32)
                n = len(place)
                triplets.append((matrix.ravel(), np.repeat(place, n), np.tile(place, n)))
        data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape=(self.size + 1,) * 2)

    def _combination(self, weights: Weights) -> Any:
        parts = [w * m for w, m in zip(weights, self._matrices, strict=True) if w]
        return sum(parts[1:], parts[0]) if parts else 0 * self._matrices[0]


def _inf_sup(matrix: Any, solve: Solve, hermitian: bool, product: Any, steps: int = 12) -> float:
    """The least singular value of a matrix in a product, from above, by inverse iteration."""
    if matrix.shape[0] == 0:
        return np.inf

    def iterate(solve_adjoint: Solve) -> float:
        vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
        for _ in range(steps):
            vectors = vectors / np.sqrt(np.abs(column_products(vectors, product @ vectors)))
            vectors = solve(product @ solve_adjoint(product @ vectors))
        return float(np.abs(column_products(vectors, product @ vectors)).max() ** -0.25)

    if hermitian:
        return iterate(solve)
    with factorized(adjoint(matrix).tocsr(), False) as solve_adjoint:
        return iterate(solve_adjoint)
