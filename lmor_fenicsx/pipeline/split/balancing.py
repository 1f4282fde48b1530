"""Sharing out a skeleton residual in one reference energy, and the Neumann solves on the shares."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.estimation.scaling import solve_scaling
from lmor_fenicsx.linalg.dense import Array, adjoint, times
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.split.exact_models import ExactModels
from lmor_fenicsx.pipeline.split.scalings import Scalings
from lmor_fenicsx.pipeline.split.skeleton import Skeleton
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.element_sum import Elements
from lmor_fenicsx.reduced.exact_interior import SkeletonBlock
from lmor_fenicsx.reduced.reduced_system import singular
from lmor_fenicsx.reduced.solvers import SumSolver


@dataclass(frozen=True)
class Shares:
    """A skeleton residual as `Σ_D (K_D y + S_D w)`, in vectors of parts.

    Attributes:
        y: Solves for the entities' sums of `K`.
        harmonic: `S_D w`, for the residual's Galerkin projection `w`; None where that is zero.
    """

    y: Array
    harmonic: Array | None


class Balancing:
    """The operations of balancing domain decomposition (Mandel 1993) in one reference energy.

    Its coarse space is the reduced one. It serves until anything changes, and all is collective.

    Args:
        elements: The reference's Schur complements on the entities' bases.
        solver: For them.
    """

    def __init__(
        self,
        subdomains: Subdomains,
        scalings: Scalings,
        exact: ExactModels,
        skeleton: Skeleton,
        reference: Weights,
        elements: Elements,
        solver: SumSolver,
    ) -> None:
        self._subdomains, self._scalings, self._blocks = subdomains, scalings, exact.blocks.results
        self.skeleton, self.reference = skeleton, reference
        self._elements, self._solver = elements, solver
        self.members = [
            (*subdomains.directed(d, reference), at) for d, at in skeleton.parts.items()
        ]

    def shares(self, residual: Array, coarse: Solve | None) -> Shares:
        """Share out (skeleton, k) residuals. Without `coarse`, they must vanish on the bases."""
        harmonic = None
        if coarse is not None:
            harmonic = self.images(coarse(self.restricted(residual)))
            residual = residual - self.skeleton.added(harmonic)
        return Shares(self.weighted(residual)[self.skeleton.rows], harmonic)

    def measure(self, shares: Shares) -> tuple[Array, Array]:
        """(own subdomains, k) each share's squared norm, and the parts that leak into kernels."""
        squares, leaks = np.zeros((len(self.members), shares.y.shape[1])), []
        with self._subdomains.context.local_work():
            for row, (scale, item, at) in enumerate(self.members):
                solver = self._subdomains.neumann_solver(item)
                share, leak = solver.share(shares.y[at])
                if shares.harmonic is not None:
                    share = share + shares.harmonic[at] / scale
                squares[row] = solver.squared_norms(share)
                leaks.append(leak)
        scales = np.array([scale for scale, _, _ in self.members])[:, None]
        return scales * squares, self._scales * self.skeleton.joined(leaks, shares.y.shape[1])

    def corrections(
        self,
        shares: Shares,
        wanted: Callable[[int], bool],
        solve: Callable[[int, Array], Array] | None = None,
    ) -> Iterator[tuple[int, Array]]:
        """For the wanted subdomains `K_D x`, where `S_D x` is the share. Use it in `local_work`.

        `solve(label, share)` may stand in for the Neumann solve, in the subdomain's own scale.
        """
        for scale, item, at in self.members:
            if wanted(item[0]):
                solver = self._subdomains.neumann_solver(item)
                share = solver.share(shares.y[at])[0]
                solution = solver.solve(share) if solve is None else solve(item[0], share)
                yield item[0], scale * (solver.problem.blocks @ solver.off_near_kernel(solution))

    def weighted(self, residual: Array) -> Array:
        """`(Σ K)⁻¹ residual`, entity by entity."""
        factors, divisors = self._entities
        dtype = np.result_type(residual, *{factor.dtype for _, factor in factors})
        given, result = residual / divisors, np.zeros(residual.shape, dtype)
        for own, factor in factors:
            result[own] = solve_scaling(factor, given[own])
        return self.skeleton.total(result)

    @cached_property
    def _entities(self) -> tuple[list[tuple[slice, Array]], Array]:
        """This rank's entities with their factors, and (skeleton, 1) the scales of these."""
        factors, scales = [], np.ones((self.skeleton.size, 1))
        results, directed = self._scalings.stage.results, self._scalings.directed
        for entity, own in self.skeleton.slices.items():
            if entity[0] in self.skeleton.parts:
                scale, item = directed(entity, self.reference)
                factors.append((own, results[item].factor))
                if scale != 1:
                    scales[own] = scale
        return factors, scales

    @cached_property
    def _scales(self) -> Array:
        """(own parts, 1) the scale of each subdomain's matrix."""
        counts = np.array([at.stop - at.start for _, _, at in self.members], int)
        return np.array([scale for scale, _, _ in self.members]).repeat(counts)[:, None]

    def on_entity(self, entity: Entity, loads: Array) -> Array:
        """`(Σ K)⁻¹ loads` on an entity that this rank owns. Not collective."""
        scale, item = self._scalings.directed(entity, self.reference)
        solution = solve_scaling(self._scalings.stage.results[item].factor, loads)
        return solution if scale == 1 else solution / scale

    def restricted(self, residual: Array) -> Array:
        """`Bᴴ residual`, for the entities' bases `B`."""
        parts = (residual / self.skeleton.holders)[self.skeleton.rows]
        return self._gathered(
            lambda block, _, at: times(block.restriction, parts[at]), residual.shape[1]
        )

    def restricted_image(self, values: Array) -> Array:
        """`Bᴴ S values`."""
        parts = values[self.skeleton.rows]
        return self._gathered(
            lambda block, scale, at: scale * (adjoint(block.images) @ parts[at]), values.shape[1]
        )

    def images(self, coefficients: Array) -> Array:
        """The parts `S_D B coefficients`."""
        places = self._elements.layout.places
        parts = (
            s * (self._blocks[item].images @ coefficients[places[item[0]]])
            for s, item, _ in self.members
        )
        return self.skeleton.joined(parts, coefficients.shape[1])

    def values(self, coefficients: Array) -> Array:
        """`B coefficients`."""
        places, skeleton = self._elements.layout.places, self.skeleton
        parts = (
            self._blocks[item].traces @ coefficients[places[item[0]]] for _, item, _ in self.members
        )
        return skeleton.added(skeleton.joined(parts, coefficients.shape[1])) / skeleton.holders

    def masses(self) -> Array:
        """(own parts, 1) each subdomain's scale of round-off."""
        masses = self._subdomains.masses
        return (
            self._scales * np.concatenate([[], *(masses(i) for _, i, _ in self.members)])[:, None]
        )

    def levered(self, values: Array) -> Array:
        """`Σ R Rᴴ values`, for the levers `R` that the scale of round-off has beside the masses."""
        parts, results = values[self.skeleton.rows], self._subdomains.substructures.results
        levers = ((scale, results[item].levers, at) for scale, item, at in self.members)
        images = (scale * (R @ (adjoint(R) @ parts[at])) for scale, R, at in levers)
        return self.skeleton.added(self.skeleton.joined(images, values.shape[1]))

    def magnitudes(self) -> Array:
        """(reduced functions,) their squared norms in the scale of round-off."""
        return self._magnitudes

    @cached_property
    def _magnitudes(self) -> Array:
        return self._gathered(lambda block, scale, _: scale * block.magnitudes[:, None], 1)[:, 0]

    @contextmanager
    def coarse(self, rough: bool = False) -> Iterator[Solve]:
        """The solve with `Bᴴ S B`. A `rough` one may come out a little too large."""
        matrix, scale = self._solver.sum(self._elements, self.reference), self.magnitudes()
        try:
            with ExitStack() as resources:
                with self._subdomains.context.tally.phase("reduced"):
                    solve = resources.enter_context(
                        self._solver.factorized(matrix, True, scale, rough)
                    )
                yield solve
        except np.linalg.LinAlgError as error:
            raise singular(np.inf) from error

    def _gathered(
        self, part: Callable[[SkeletonBlock, float, slice], Array], columns: int
    ) -> Array:
        """The sum over all subdomains of what each gives on its reduced functions."""
        layout = self._elements.layout
        parts = [part(self._blocks[item], scale, at) for scale, item, at in self.members]
        rows = np.concatenate([np.arange(0), *(layout.places[d] for d in self.skeleton.parts)])
        values = self.skeleton.joined(parts, columns)
        total = np.zeros((layout.size, columns), values.dtype)
        np.add.at(total, rows, values)
        return self.skeleton.total(total)
