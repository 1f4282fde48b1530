"""A cross-section's modes at one frequency, by SLEPc on one rank."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.failures import OPTIONS_PREFIX, petsc_failures
from lmor_fenicsx.linalg.lanczos import import_slepc
from lmor_fenicsx.physics.modes.cross_section import CrossSection

_TOLERANCE = 1e-12
_SPARE_VECTORS = 30


def leading_modes(
    section: CrossSection, k: float, count: int, seed: int = 0
) -> tuple[Array, Array, Array]:
    """The modes of the largest β², falling, at the vacuum's wave number k in 1/m.

    The unknowns are w and `χ = k φ`. Unlike e and φ, they give no spurious modes at β = 0:

        (electric − curl / k²) w − electric_gradient χ / k = (β / k)² magnetic w
        magnetic_gradientᵀ w / k − normal χ = 0

    Returns:
        (count,) the complex `(β / k)²`; (n, count) w with `wᵀ magnetic w = 1`; and (m, count) φ.
        The fields mean something only where β² is real.
    """
    s, n = section, len(section.dofs)
    left = scipy.sparse.block_array(
        [
            [s.electric - s.curl / k**2, -s.electric_gradient / k],
            [s.magnetic_gradient.T / k, -s.normal],
        ]
    )
    right = scipy.sparse.block_diag([s.magnetic, 0 * s.normal])
    scale = scipy.sparse.diags_array(np.r_[s.magnetic.diagonal(), s.normal.diagonal()] ** -0.5)
    start = np.random.default_rng(seed).normal(size=left.shape[0])
    shift = 1.1 * s.index_square
    values, vectors = _nearest(scale @ left @ scale, scale @ right @ scale, shift, count, start)
    order = np.argsort(-values.real)
    vectors = scale @ vectors[:, order]
    vectors = (vectors / vectors[abs(vectors[:n]).argmax(axis=0), np.arange(count)]).real
    vectors /= np.sqrt(np.sum(vectors[:n] * (s.magnetic @ vectors[:n]), axis=0))
    return values[order], vectors[:n], vectors[n:] / k


def _nearest(A: Any, B: Any, shift: float, count: int, start: Array) -> tuple[Array, Array]:
    """The eigenpairs of `A x = λ B x` nearest to a shift, as complex arrays on either build."""
    SLEPc = import_slepc("A ComputedWavePort")
    with petsc_failures("SLEPc"), ExitStack() as owned:

        def own(thing: Any) -> Any:
            owned.callback(thing.destroy)
            return thing

        left, right = own(_to_petsc(A)), own(_to_petsc(B))
        real, imaginary = map(own, left.createVecs())
        real.setArray(start)
        solver = own(SLEPc.EPS().create(MPI.COMM_SELF))
        solver.setOptionsPrefix(f"{OPTIONS_PREFIX}mode_")
        solver.setOperators(left, right)
        solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        solver.setTarget(shift)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setDimensions(count, min(2 * count + _SPARE_VECTORS, len(start)))
        solver.setTolerances(_TOLERANCE)
        solver.setInitialSpace(real)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        factor = solver.getST().getKSP().getPC()
        factor.setType("lu")
        factor.setFactorSolverType("mumps")
        solver.setFromOptions()
        solver.solve()
        if solver.getConverged() < count:
            raise LmorError(
                f"SLEPc found {solver.getConverged()} of a port's {count} modes. The PETSc options "
                f"-{OPTIONS_PREFIX}mode_eps_max_it and -{OPTIONS_PREFIX}mode_eps_ncv allow more "
                "restarts and more vectors."
            )
        values, vectors = np.empty(count, complex), np.empty((len(start), count), complex)
        for index in range(count):
            values[index] = solver.getEigenpair(index, real, imaginary)
            vectors[:, index] = real.array_r + 1j * imaginary.array_r
    return values, vectors


def _to_petsc(matrix: Any) -> Any:
    matrix = scipy.sparse.csr_array(matrix).sorted_indices()
    indices = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
    csr = *indices, matrix.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
