"""A solution together with the dual solution of an output, for any operator and either method."""

from dataclasses import replace

from lmor_fenicsx.decomposition.block import BlockSource, MatrixSource
from lmor_fenicsx.options import with_default_method
from lmor_fenicsx.parameters import term_alone
from lmor_fenicsx.pipeline.anchors.solver import AnchorSolver
from lmor_fenicsx.pipeline.loop import Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.pipeline.split.sensitivities import Pair, Solved
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.pipeline.split.transposed import TransposedSource
from lmor_fenicsx.runtime.context import Context


class Adjoints:
    """Solves dual problems. All is collective.

    A Hermitian operator, or one with real symmetric terms, has its dual solutions in the problem's
    own reduced space. Any other gets a second space, made for its transpose. The thesis' method
    has no dual enrichment, so the default one is set up beside it.

    Args:
        context: The problem's.
        solver: The problem's.
        source: The solver's.
        has_product: Whether errors are measured in one.
        anchored: The problem's solver for waves, which goes first where it applies.

    Attributes:
        method: The default method.
        context: Its context.
    """

    def __init__(
        self,
        context: Context,
        solver: Solver,
        source: BlockSource,
        has_product: bool,
        anchored: AnchorSolver | None,
    ) -> None:
        self._has_product, self._anchored = has_product, anchored
        self._transposed: tuple[Solver, SplitMethod] | None = None
        self._beside: Solver | None = None
        if isinstance(solver.method, SplitMethod):
            self.method = solver.method
        else:
            self._beside, self.method = self._another(context, source)
        self.context = self.method.subdomains.context

    def solver(self, own: Solver) -> Solver:
        """The solver of `method`, given the problem's own."""
        return self._beside or own

    def solve(
        self,
        solver: Solver,
        training: TrainingSets,
        request: Request,
        output: int,
        outputs: int,
        tol: float,
    ) -> Pair:
        """Both solutions to a relative error of `tol`, for one of so many outputs."""
        solver, method, terms = self.solver(solver), self.method, len(request.load_weights)
        subdomains = method.subdomains
        # With a weight for each output, no time is spent on their bounds.
        primal = replace(request, load_weights=request.load_weights + (0.0,) * outputs)
        with self.context.call():
            solver.begin([request], tol)
            if self._anchored and self._anchored.takes(training, [request]):
                return self._anchored.pair(request, output, outputs, tol)
            hermitian = all(o.is_hermitian(request.weights) for o in subdomains.outlines.values())
            if hermitian or _is_real_and_symmetric(subdomains, output):
                requests = primal, request.dual(output, outputs)
                answers = solver.solve_in_one_space(training, requests, tol)
                u, z = (Solved(method, *each) for each in zip(requests, answers, strict=True))
                return Pair(u, z, not hermitian, terms)
            u = Solved(method, primal, *solver.solve_in_one_space(training, [primal], tol))
        if self._transposed is None:
            self._transposed = self._another(self.context, TransposedSource(subdomains))
        solver, method = self._transposed
        dual = replace(request, load_weights=term_alone(output, outputs))
        with method.subdomains.context.call():
            solver.begin([dual], tol)
            z = Solved(method, dual, *solver.solve_in_one_space(training, [dual], tol))
        return Pair(u, z, True, terms)

    def _another(self, context: Context, source: MatrixSource) -> tuple[Solver, SplitMethod]:
        own = Context(context.comm, context.store, with_default_method(context.options))
        own.training_share = context.training_share
        method = SplitMethod(own, source, self._has_product)
        return Solver(own, method), method


def _is_real_and_symmetric(subdomains: Subdomains, output: int) -> bool:
    """Whether each term is, and the output is real. The operator is then its own transpose."""
    holds = all(
        all(local.outline.hermitian)
        and not any(v is not None and v.dtype.kind == "c" for v in local.values)
        for local in subdomains.matrices.results.values()
    ) and not any(
        each.vectors[:, output].imag.any() for each in subdomains.outputs.results.values()
    )
    return all(subdomains.context.comm.allgather(holds))
