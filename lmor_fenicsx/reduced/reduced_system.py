"""The block-sparse Galerkin system on all reduced functions."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, SHIFT, Array, adjoint
from lmor_fenicsx.linalg.factorization import inverse_norm
from lmor_fenicsx.parameters import Weights, moduli
from lmor_fenicsx.reduced.element_sum import Elements, ElementSum
from lmor_fenicsx.reduced.resonance import Resonance, find_resonance
from lmor_fenicsx.reduced.solvers import SumSolver, inf_sup
from lmor_fenicsx.runtime.records import record

LARGE_SYSTEM = 200_000
"""From this size on, ranks that would be idle share the reduced system's factorization."""

SINGULAR = 0.25 / SHIFT
"""From this scaled condition number on, a matrix cannot be told from a singular one."""


@record
class ReducedVectors:
    """All of a subdomain's reduced model but its matrices.

    Its n + 1 functions are the reduced ones and last the lift, which has the Dirichlet values.
    Its m loads are the terms of `L`, and any functionals of the solution. A subdomain may also
    solve its interior exactly: the solution then has the part `Σ_j λ_j b_j / θ_q` more, where the
    *bubble* `b_j` is the interior's solution for the load `j` and the matrix `A_q`.

    Attributes:
        loads: (n + 1, m) `φ_iᴴ f_j`.
        lift: (n + 1, terms) `φ_iᴴ A_q lift`.
        magnitudes: (n + 1, terms) each function's squared norm in the scale of round-off.
        bubbles: (m, m) `f_iᴴ b_j`; None without bubbles.
        term: Their `q`.
        condition: The interior's scaled condition number.
        levers: (k, n) if a diagonal cannot hold the scale of round-off, the coefficients `c` have
            `|θ_q| ‖levers c‖²` more in it.
    """

    loads: Array
    lift: Array
    magnitudes: Array
    bubbles: Array | None
    term: int
    condition: float
    levers: Array | None = None


@dataclass(frozen=True)
class ReducedSolution:
    """The Galerkin solution at one parameter.

    Attributes:
        coefficients: (size + 1,), with the lift's last.
        functionals: (m,) `f_jᴴ ũ` for each load.
        norm: A lower bound of its norm.
        noise: The round-off allowed for in the norm's square.
        magnitude: Its norm if nothing cancelled, `sqrt(Σ |A_jj| |c_j|²)`.
        condition: The scaled condition number of the reduced system and the interiors together;
            of the interiors alone if the caller estimates it.
        stability: The reduced inf-sup constant in the product; None without a product.
        resonance: For waves, how the solution responds to small loads.
        duals: For each dual problem, the coefficients (with 0 for the lift), the solution's norm
            in the operator's energy, and its magnitude.
    """

    coefficients: Array
    functionals: Array
    norm: float
    noise: float
    magnitude: float
    condition: float
    stability: float | None
    resonance: Resonance | None
    duals: list[tuple[Array, float, float]]


def singular(condition: float) -> LmorError:
    """The error for a matrix whose scaled condition number is too large."""
    return LmorError(
        f"The problem is singular, or too close to it (condition number {condition:.1e}). "
        "Check that a Dirichlet or Robin condition holds every part of the domain, and that no "
        "part floats in a material that is far weaker; for waves, that the frequency is neither "
        "at a resonance nor too low for the mesh."
    )


def _can_be_squared(magnitude: float, weights: Weights) -> bool:
    """Whether the squares of a norm and of its round-off stay within the range of doubles.

    Local squares are formed without the thetas, so a large theta brings them nearer to underflow.
    """
    return bool(1e-140 * np.sqrt(max(1.0, *map(abs, weights))) < magnitude < 1e145)


class ReducedSystem:
    """The subdomains' reduced models added up, term by term.

    Args:
        elements: Their matrices.
        vectors: The rest, for all subdomains.
        kinds: An outline for each combination of terms and symmetries that subdomains have.

    Attributes:
        size: The number of reduced unknowns.
        slices: Where the coefficients of each entity and of each subdomain's cell space lie.
        loads: (size + 1, m) added up, with the lift's row last.
    """

    def __init__(
        self, elements: Elements, vectors: Mapping[int, ReducedVectors], kinds: Collection[Outline]
    ) -> None:
        self.elements, self._kinds, layout = elements, kinds, elements.layout
        self.size, self.slices = layout.size, layout.slices
        models = [vectors[label] for label in layout.tree.groups]
        # The subdomains' rows one after the other; each ends with that of the lift.
        self._last = layout.starts[1:] + np.arange(len(models))
        self._first = layout.starts[:-1] + np.arange(len(models))
        self._rows = np.insert(layout.rows, layout.starts[1:], self.size)
        self._lift = np.concatenate([model.lift for model in models])
        self._magnitudes = np.concatenate([model.magnitudes for model in models])
        self.loads = self._added(np.concatenate([model.loads for model in models]))
        self._lifted, self._scales = self._added(self._lift), self._added(self._magnitudes)
        self._condition = max(model.condition for model in models)
        exact = [model for model in models if model.bubbles is not None]
        self._bubbles = np.array([model.bubbles for model in exact])
        self._bubble_terms = np.array([model.term for model in exact], int)
        self._bubble_conditions = np.array([model.condition for model in exact])
        self._levers = [
            (layout.places[label], model.term, model.levers)
            for label, model in vectors.items()
            if model.levers is not None
        ]
        # The ports of one frequency follow each other, and share its modes.
        self._resonance: tuple[object, tuple[Resonance, float]] | None = None

    @cached_property
    def places(self) -> dict[int, Array]:
        """For each subdomain, where its coefficients lie; the lift's is the last."""
        rows, ends = self._rows.astype(np.intp), (self._last + 1).tolist()
        labels = self.elements.layout.tree.groups
        return {d: rows[a:b] for d, a, b in zip(labels, [0, *ends], ends, strict=False)}

    def rhs(self, weights: Weights, load_weights: Weights, lift: float = 1.0) -> Array:
        """(size, 1) the load, less the matrix on this multiple of the lift."""
        loads = self.loads[:-1, : len(load_weights)] @ np.array(load_weights, ndmin=1)
        return (loads - self._lifted[:-1] @ np.array(weights) * lift)[:, None]

    def solve(
        self,
        solver: SumSolver,
        weights: Weights,
        load_weights: Weights,
        norm: Weights,
        *,
        lift: float = 1.0,
        definite: bool = False,
        waves: bool = False,
        further: Array | None = None,
        estimate_condition: bool = True,
    ) -> ReducedSolution:
        """Solve at one parameter. It is collective if the solver is.

        Args:
            solver: Combines and factorizes the matrices.
            weights: The thetas of `a`.
            load_weights: The weights of the first loads.
            norm: The weights of the norm.
            lift: The lift's coefficient.
            definite: Whether the operator is an energy.
            waves: Whether to look for resonant modes.
            further: (size, k) the loads of dual problems: those that follow the terms of `L`.
            estimate_condition: False if the caller has an estimate that sees more, and judges it.
        """
        matrix, rhs = solver.sum(self.elements, weights), self.rhs(weights, load_weights, lift)
        columns = rhs if further is None else np.hstack([rhs, further])
        scales = self._scales @ np.abs(weights)
        hermitian = all(outline.is_hermitian(weights) for outline in self._kinds)
        product = matrix if norm == weights else solver.sum(self.elements, norm)
        stability, resonance, condition = None, None, self._condition
        try:
            with solver.factorized(matrix, definite, scales[:-1]) as solve:
                solution = solve(columns)
                if waves:
                    energy = solver.sum(self.elements, moduli(weights))
                    symmetric = energy.weights.dtype.kind != "c"
                    key = solver, weights, norm
                    if self._resonance is None or self._resonance[0] != key:
                        self._resonance = key, find_resonance(solve, energy, product, symmetric)
                    resonance, stability = self._resonance[1]
                    condition += resonance.condition
                elif estimate_condition:
                    condition += inverse_norm(solve, scales[:-1])
                if product is not matrix and not waves:
                    stability = inf_sup(solver, matrix, solve, hermitian, product)
        except np.linalg.LinAlgError:
            condition = np.inf
        if not condition < (SINGULAR if estimate_condition or waves else np.inf):
            raise singular(condition)

        duals = []
        for k in range(1, columns.shape[1]):
            _, energy_inside, magnitude_inside = self._in_bubbles(
                weights, (0.0,) * (len(load_weights) + k - 1) + (1.0,)
            )
            z = solution[:, k]
            squares = (
                abs(np.vdot(z, columns[:, k])),
                scales[:-1] @ abs(z) ** 2 + self._levered(weights, z),
            )
            sizes = np.sqrt([squares[0] + energy_inside, squares[1] + magnitude_inside]).tolist()
            if columns[:, k].any() and not _can_be_squared(sizes[1], weights):
                sizes = [np.inf, np.inf]
            duals.append((np.append(z, 0.0), sizes[0], sizes[1]))
        coefficients = np.append(solution[:, 0], lift)
        with np.errstate(over="ignore", invalid="ignore"):
            values, energy_inside, magnitude_inside = self._in_bubbles(weights, load_weights)
            magnitude_inside += self._levered(weights, coefficients)
            magnitude = float(np.sqrt(scales @ np.abs(coefficients) ** 2 + magnitude_inside))
        if (rhs.any() or lift * scales[-1] or np.any(values)) and not _can_be_squared(
            magnitude, weights
        ):
            raise LmorError(
                "The solution's energy is outside the range of floating point numbers; "
                "rescale the loads and boundary values."
            )
        square, noise = self._squared_norm(product, norm, coefficients)
        return ReducedSolution(
            coefficients,
            adjoint(self.loads) @ coefficients + values,
            float(np.sqrt(square + energy_inside)),
            noise,
            magnitude,
            condition,
            stability,
            resonance,
            duals,
        )

    def _squared_norm(
        self, product: ElementSum, norm: Weights, coefficients: Array
    ) -> tuple[float, float]:
        """A lower bound, and the round-off allowed for.

        That is done subdomain by subdomain, so that the noise in one cannot hide another's energy.
        """
        own, images = coefficients[self._rows], 2 * coefficients[-1] * (self._lift @ np.array(norm))
        images[self._last] /= 2
        parts = product.parts(coefficients[:-1, None])[:, 0]
        images = images + np.insert(parts, self.elements.layout.starts[1:], 0.0)
        noise = np.add.reduceat(
            4 * EPS * (self._magnitudes @ np.abs(norm)) * abs(own) ** 2, self._first
        )
        energies = np.add.reduceat((own.conj() * images).real, self._first) - noise
        more = 4 * EPS * self._levered(norm, coefficients)
        return max(float(energies.clip(min=0.0).sum()) - more, 0.0), float(noise.sum()) + more

    def _levered(self, weights: Weights, coefficients: Array) -> float:
        """The levers' share of the squared magnitude."""
        parts = (abs(weights[q]) * abs(R @ coefficients[at]) ** 2 for at, q, R in self._levers)
        return float(sum(part.sum() for part in parts))

    def _in_bubbles(self, weights: Weights, load_weights: Weights) -> tuple[Array, float, float]:
        """The bubbles' share of the functionals, of the energy and of the squared magnitude."""
        if len(self._bubbles) == 0:
            return np.zeros(self.loads.shape[1]), 0.0, 0.0
        loads = np.array(load_weights)
        values = (
            self._bubbles[:, :, : len(loads)] @ loads / np.array(weights)[self._bubble_terms, None]
        )
        energies = np.abs(values[:, : len(loads)] @ loads.conj())
        return values.sum(axis=0), float(energies.sum()), float(self._bubble_conditions @ energies)

    def _added(self, rows: Array) -> Array:
        """(size + 1, columns) the sum of the subdomains' rows."""
        reduced = np.delete(rows, self._last, axis=0)
        return np.vstack([self.elements.layout.scatter @ reduced, rows[self._last].sum(axis=0)])
