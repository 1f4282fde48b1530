"""The block-sparse Galerkin system on all reduced functions."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.decomposition.block import Entity, Outline, consecutive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, SHIFT, Array, adjoint, column_products
from lmor_fenicsx.linalg.factorization import ONE_RANK, Factorizer, Solve, inverse_norm
from lmor_fenicsx.parameters import Weights, moduli
from lmor_fenicsx.reduced.dissection import Numbering
from lmor_fenicsx.reduced.element_sum import ElementSum, Layout
from lmor_fenicsx.reduced.resonance import Resonance, find_resonance
from lmor_fenicsx.training.cells import Projection

LARGE_SYSTEM = 200_000
"""From this size on, ranks that would be idle share the reduced system's factorization."""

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
        duals: For each further right-hand side, the coefficients (with 0 for the lift), their norm
            in the operator's energy, and their magnitude.
    """

    coefficients: Array
    norm: float
    magnitude: float
    condition: float
    stability: float | None
    resonance: Resonance | None
    duals: list[tuple[Array, float, float]]


class ReducedSystem:
    """The subdomains' projections added up, term by term.

    Args:
        outlines: By subdomain.
        entity_sizes: The number of reduced functions of each entity.
        projections: By subdomain.
        earlier: The system before some projections changed. Its other factors are taken over.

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
        earlier: "ReducedSystem | None" = None,
    ) -> None:
        self.outlines = dict(outlines)
        self.projections = {label: projections[label] for label in outlines}
        sizes = dict(entity_sizes)
        sizes.update({(label,): p.cells for label, p in self.projections.items()})
        self.slices = consecutive(sizes.items())
        self.size = sum(sizes.values())
        self._layout: Layout = Layout(
            {label: projection.matrices for label, projection in self.projections.items()},
            {label: outline.entities for label, outline in outlines.items()},
            Numbering(sizes),
            None if earlier is None else earlier._layout,
        )
        self.places = self._layout.places
        projected = [self.projections[label] for label in self.places]
        self.is_real = all(stack.is_real for stack in self._layout.stacks)
        self._rows = np.concatenate(list(self.places.values()))
        self._starts = np.cumsum([0, *map(len, self.places.values())])[:-1]
        self._magnitudes = np.hstack([p.magnitudes for p in projected])
        loads = np.vstack([p.loads for p in projected])
        self._loads = np.zeros((self.size + 1, loads.shape[1]), loads.dtype)
        np.add.at(self._loads, self._rows, loads)
        self._condition = max(p.condition for p in projected)
        self._kinds = {(o.terms, o.hermitian): o for o in outlines.values()}.values()

    def matrix(self, weights: Weights) -> ElementSum:
        """A combination of the terms, without the lift's row and column."""
        return ElementSum(self._layout, weights)

    def rhs(self, matrix: ElementSum, load_weights: Weights) -> Array:
        """(size, 1) the load, less the matrix on the lift."""
        lifted = matrix.apply(np.zeros((self.size, 1)), 1.0)
        return self._loads[:-1] @ np.array(load_weights)[:, None] - lifted

    def solve(
        self,
        weights: Weights,
        load_weights: Weights,
        norm: Weights,
        *,
        waves: bool = False,
        further: Array | None = None,
        assembled: bool = False,
        factorizer: Factorizer = ONE_RANK,
    ) -> ReducedSolution:
        """Solve at one parameter, on the calling rank.

        Args:
            weights: The thetas of `a`.
            load_weights: The thetas of `L`.
            norm: The weights of the norm.
            waves: Whether to look for resonant modes.
            further: (size, k) more right-hand sides.
            assembled: Whether to factorize the assembled matrix, and not front by front.
            factorizer: For the assembled matrix.
        """
        matrix = self.matrix(weights)
        rhs = self.rhs(matrix, load_weights)
        columns = rhs if further is None else np.hstack([rhs, further])
        magnitudes = np.bincount(self._rows, np.abs(weights) @ self._magnitudes)
        hermitian = all(outline.is_hermitian(weights) for outline in self._kinds)
        product = matrix if norm == weights else self.matrix(norm)
        stability, resonance = None, None
        try:
            with _solved(matrix, hermitian, columns, magnitudes[:-1], assembled, factorizer) as (
                solution,
                solve,
            ):
                if waves:
                    energy = self.matrix(moduli(weights))
                    resonance, stability = find_resonance(solve, energy, product, self.is_real)
                    condition = resonance.condition + self._condition
                else:
                    condition = inverse_norm(solve, magnitudes[:-1]) + self._condition
                if product is not matrix and not waves:
                    stability = _inf_sup(matrix, solve, hermitian, product, factorizer)
        except np.linalg.LinAlgError:
            condition = np.inf
        if not condition < SINGULAR:
            raise LmorError(
                f"The problem is singular, or too close to it (condition number {condition:.1e}). "
                "Check that a Dirichlet or Robin condition holds every part of the domain; for "
                "waves, that the frequency is neither at a resonance nor too low for the mesh."
            )
        duals = [
            (
                np.append(z, 0.0),
                abs(np.vdot(z, load)) ** 0.5,
                (magnitudes[:-1] @ abs(z) ** 2) ** 0.5,
            )
            for z, load in zip(solution.T[1:], columns.T[1:], strict=True)
        ]
        coefficients = np.append(solution[:, 0], 1.0)
        magnitude = float(np.sqrt(magnitudes @ np.abs(coefficients) ** 2))
        if (rhs.any() or magnitudes[-1]) and not 1e-120 < magnitude < 1e120:
            raise LmorError(
                "The solution's energy is outside the range of floating point numbers; "
                "rescale the loads and boundary values."
            )
        # Subdomain by subdomain, so that round-off in one cannot hide the energy in another.
        scales = (np.abs(norm) @ self._magnitudes) * np.abs(coefficients[self._rows]) ** 2
        energies = product.energies(solution[:, 0]) - 4 * EPS * np.add.reduceat(
            scales, self._starts
        )
        size = float(np.sqrt(energies.clip(min=0.0).sum()))
        return ReducedSolution(
            coefficients, size, magnitude, condition, stability, resonance, duals
        )


@contextmanager
def _solved(
    matrix: ElementSum,
    hermitian: bool,
    rhs: Array,
    magnitudes: Array,
    assembled: bool,
    factorizer: Factorizer,
) -> Iterator[tuple[Array, Solve]]:
    """The solution, with a residual of the size of round-off, and the solve that gave it."""
    root = np.sqrt(magnitudes + 1e-300)[:, None]

    def refined(solve: Solve) -> tuple[Array, bool]:
        solution, residual = np.zeros_like(rhs), rhs
        for _ in range(3):
            solution = solution + solve(residual)
            residual = rhs - matrix @ solution
            left, size = (np.linalg.norm(x, axis=0) for x in (residual / root, root * solution))
            if (left <= 2 * EPS * size).all():
                return solution, True
        return solution, False

    with ExitStack() as resources:
        good = False
        with suppress(np.linalg.LinAlgError):
            if not assembled:
                solve = matrix.factorized()
                solution, good = refined(solve)
        if not good:  # as at a resonance of a cell or a front, whose unknowns then cannot go first
            solve = resources.enter_context(factorizer.factorized(matrix.tocsr(), hermitian))
            solution = refined(solve)[0]
        yield solution, solve


def _inf_sup(
    matrix: Any,
    solve: Solve,
    hermitian: bool,
    product: Any,
    factorizer: Factorizer,
    steps: int = 12,
) -> float:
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
    with factorizer.factorized(adjoint(matrix.tocsr()).tocsr(), False) as solve_adjoint:
        return iterate(solve_adjoint)
