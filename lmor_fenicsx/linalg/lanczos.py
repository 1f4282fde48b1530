"""The largest eigenpairs of a Hermitian operator that can only be applied, by SLEPc."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.failures import OPTIONS_PREFIX, petsc_failures
from lmor_fenicsx.linalg.mumps import COMPLEX_BUILD
from lmor_fenicsx.linalg.operators import BlockMap

# SLEPc sees A + SHIFT, so that its relative test ends on ‖A v − λ v‖ ≤ TOLERANCE (λ + SHIFT),
# which the eigenvalue zero can meet too.
TOLERANCE = 1e-8
SHIFT = 1e-6
MOST_RESTARTS = 1000


def import_slepc(user: str) -> Any:
    """The module that `installation.start_slepc` has loaded, or an error that names its `user`."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:  # an installation of DOLFINx need not have it
        raise LmorError(f"{user} needs SLEPc; install slepc4py for the PETSc in use.") from error
    return SLEPc


def largest_eigenvectors(
    apply: BlockMap, start: Array, count: int, floor: float, mend: str
) -> Array:
    """Orthonormal columns that span eigenvectors of a semi-definite A with a norm near 1.

    Krylov-Schur runs until `count` eigenvalues, or one below `floor`, have converged. The largest
    is always among those returned, and no other below `floor` is. Copies of a multiple eigenvalue
    may be missing, as with every method that starts from one vector.

    Args:
        apply: X (n, 1) -> A X.
        start: (n,) the first Lanczos vector. Its type says whether A is real or complex; either
            serves on either build of PETSc.
        count: How many eigenvalues are wanted.
        floor: Smaller eigenvalues are not wanted.
        mend: What the user can do if not even the largest converges.
    """
    SLEPc = import_slepc("This")
    shell = _Shell(apply, np.iscomplexobj(start))
    first = shell.to_petsc(start)
    n = len(first)
    count = min(count, n)
    # With a threshold and fewer than five vectors to spare, SLEPc 3.25 resizes its arrays, which
    # fails if they would shrink. With this room, `count` is always reached first.
    room = min(count + max(8, count // 3), n)
    with petsc_failures("SLEPc"), ExitStack() as owned:
        matrix = PETSc.Mat().createPython((n, n), shell, comm=MPI.COMM_SELF)
        owned.callback(matrix.destroy)
        vector = matrix.setUp().createVecRight()
        owned.callback(vector.destroy)
        solver = SLEPc.EPS().create(MPI.COMM_SELF)
        owned.callback(solver.destroy)
        vector.setArray(first)
        solver.setOptionsPrefix(OPTIONS_PREFIX)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(count, room, room)
        solver.setTolerances(TOLERANCE, MOST_RESTARTS)
        solver.setThreshold(floor + SHIFT, False)
        solver.setInitialSpace(vector)
        solver.setFromOptions()
        try:
            solver.solve()
        finally:
            if shell.failure is not None:
                raise shell.failure
        columns: list[Array] = []
        for index in range(solver.getConverged()):
            if solver.getEigenpair(index, vector).real >= floor + SHIFT or not columns:
                columns.append(vector.array_r.copy())
        if not columns:
            raise _not_converged(solver, mend)
    return shell.span(np.column_stack(columns))


def _not_converged(solver: Any, mend: str) -> LmorError:
    reasons, reason = solver.ConvergedReason, solver.getConvergedReason()
    if reason == reasons.DIVERGED_ITS:
        return LmorError(
            f"SLEPc ran out of its {solver.getTolerances()[1]} restarts (DIVERGED_ITS), as it does "
            f"where the extreme singular values lie close together. {mend} The PETSc options "
            f"-{OPTIONS_PREFIX}eps_max_it and -{OPTIONS_PREFIX}eps_ncv allow more restarts and "
            "more vectors."
        )
    name = next((name for name, value in vars(reasons).items() if value == reason), reason)
    return LmorError(
        f"SLEPc ended with {name} and no singular value. Check that the operator is linear, that "
        "its adjoint is its conjugate transpose and that the products are Hermitian."
    )


class _Shell:
    """A + SHIFT in PETSc's scalar type. On a real build, a complex vector is a real one of 2 n."""

    def __init__(self, apply: BlockMap, is_complex: bool) -> None:
        self.apply, self.is_complex = apply, is_complex
        self.doubled = is_complex and not COMPLEX_BUILD
        self.failure: BaseException | None = None

    def to_petsc(self, x: Array) -> Array:
        return np.concatenate([x.real, x.imag]) if self.doubled else x.astype(PETSc.ScalarType)

    def from_petsc(self, x: Array) -> Array:
        if self.doubled:
            return x[: len(x) // 2] + 1j * x[len(x) // 2 :]
        return x.copy() if x.imag.any() else x.real.copy()

    def mult(self, _: Any, x: Any, y: Any) -> None:
        image = SHIFT * x.array_r
        # An exception that passed through SLEPc would leave its vectors locked. So it waits, while
        # the solver ends at once on what is then a multiple of the identity.
        if self.failure is None:
            try:
                image += self.to_petsc(self.apply(self.from_petsc(x.array_r)[:, None])[:, 0])
            except BaseException as error:
                self.failure = error
        y.setArray(image)

    def span(self, vectors: Array) -> Array:
        """The span in A's own field, in which PETSc's vectors may be multiples of each other."""
        vectors = self.from_petsc(vectors)
        if np.iscomplexobj(vectors) and not self.is_complex:
            vectors = np.hstack([vectors.real, vectors.imag])
        U, sigma, _ = np.linalg.svd(vectors, full_matrices=False)
        return U[:, sigma > 0.5]
