"""Sparse factorizations and Schur complements by PETSc and MUMPS."""

import ctypes
import weakref
from functools import cache
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.failures import (
    OPTIONS_PREFIX,
    OUT_OF_WORKSPACE,
    SINGULAR,
    mumps_failure,
    petsc_failures,
)

COMPLEX_BUILD = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))

# With fewer entries, nested dissection takes longer to find than it saves.
_MINIMUM_DEGREE_ENTRIES = 300_000
_SPARE_WORKSPACE_PERCENT = (None, 200, 2000, 20000)

_OPEN: "weakref.WeakSet[Mumps]" = weakref.WeakSet()


class Mumps:
    """A factorization on a communicator. Creation, solves and `close` are collective on it.

    Args:
        rows: This rank's rows of the matrix, with global columns.
        symmetric: Whether the matrix equals its transpose, so that LDLᵀ serves.
        comm: The ranks that share the matrix.
        keep: The number of trailing unknowns to leave uneliminated, for `schur_complement`.
    """

    def __init__(
        self, rows: Any, symmetric: bool, comm: MPI.Comm = MPI.COMM_SELF, keep: int = 0
    ) -> None:
        self._comm, self._keep, self._symmetric = comm, keep, symmetric
        self._sizes, self._entries = rows.shape, comm.allreduce(rows.nnz)
        self._matrix = _petsc_matrix(rows, comm)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._owned = [self._matrix]
        try:
            for percent in _SPARE_WORKSPACE_PERCENT:
                with petsc_failures("MUMPS"):
                    status = self._factorize(percent)
                if status not in OUT_OF_WORKSPACE:
                    break
            if status in SINGULAR:
                raise np.linalg.LinAlgError("the matrix is singular")
            if status < 0:
                raise self._failure("factorize")
        except BaseException:
            self.close()
            raise
        _OPEN.add(self)

    def _failure(self, step: str) -> LmorError:
        status, detail = (int(self._factor.getMumpsInfog(k)) for k in (1, 2))
        return mumps_failure(step, status, detail, self._sizes[1])

    def _factorize(self, spare_workspace: int | None) -> int:
        """Factorize, and return MUMPS' status."""
        while len(self._owned) > 1:
            self._owned.pop().destroy()
        pc = PETSc.PC().create(self._comm)
        self._owned.append(pc)
        pc.setOptionsPrefix(OPTIONS_PREFIX)
        pc.setOperators(self._matrix)
        pc.setType("cholesky" if self._symmetric else "lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor = pc.getFactorMatrix()
        self._owned.append(self._factor)
        self._factor.setOptionsPrefix(OPTIONS_PREFIX)
        if self._entries < _MINIMUM_DEGREE_ENTRIES:
            self._factor.setMumpsIcntl(7, 6)
        if self._comm.size > 1:
            self._factor.setMumpsIcntl(13, 1)  # ScaLAPACK's root would not count its pivots
        if self._keep:
            kept = PETSc.IS().createStride(self._keep, self._sizes[1] - self._keep, 1, self._comm)
            self._owned.append(kept)
            _call("MatFactorSetSchurIS", self._factor.handle, kept.handle)
        # The option is read during set-up, where a user's value would undo the retry's.
        options, name = PETSc.Options(OPTIONS_PREFIX), "mat_mumps_icntl_14"
        users = options.getString(name, "")
        if spare_workspace is not None:
            options[name] = spare_workspace
        try:
            pc.setUp()
        except PETSc.Error:
            if self._factor.getMumpsInfog(1) >= 0:
                raise
        finally:
            if spare_workspace is not None:
                options.setValue(name, users) if users else options.delValue(name)
        return int(self._factor.getMumpsInfog(1))

    @property
    def negative_pivots(self) -> int:
        """The number of negative eigenvalues of a symmetric matrix, on a real PETSc."""
        return int(self._factor.getMumpsInfog(12))

    @property
    def replaced_pivots(self) -> int:
        """The small pivots that MUMPS changed, since none can be delayed into a Schur complement.

        It reports success all the same, and the result is then that of another matrix.
        """
        return int(self._factor.getMumpsInfog(25))

    def solve(self, rhs: Array) -> Array:
        """Solve for this rank's rows of the right-hand sides, of shape (rows, columns)."""
        sizes = (self._sizes, (PETSc.DECIDE, rhs.shape[1]))
        given = np.asfortranarray(rhs, dtype=PETSc.ScalarType)
        solution = np.empty_like(given)
        pair = [
            PETSc.Mat().createDense(sizes, array=values.ravel("F"), comm=self._comm)
            for values in (given, solution)
        ]
        try:
            with petsc_failures("MUMPS"):
                self._factor.matSolve(*pair)
        except LmorError:
            if self._comm.size > 1:
                # PETSc leaves the factor pointing into the solve's work arrays, and destroying it
                # would then corrupt the heap. So it is never destroyed.
                self._factor.incRef()
            if self._factor.getMumpsInfog(1) >= 0:
                raise
        finally:
            for matrix in pair:
                matrix.destroy()
        if self._factor.getMumpsInfog(1) < 0:
            raise self._failure("solve for")
        return solution

    def schur_complement(self) -> Array:
        """The dense Schur complement on the unknowns kept."""
        handle, data = ctypes.c_void_p(), ctypes.c_void_p()
        _call("MatFactorGetSchurComplement", self._factor.handle, ctypes.addressof(handle), None)
        _call("MatDenseGetArrayRead", handle.value, ctypes.addressof(data))
        size = self._keep**2 * np.dtype(PETSc.ScalarType).itemsize
        memory = (ctypes.c_char * size).from_address(data.value or 0)
        schur = np.frombuffer(memory, PETSc.ScalarType).reshape(self._keep, -1).T.copy()
        _call("MatDenseRestoreArrayRead", handle.value, ctypes.addressof(data))
        _call("MatFactorRestoreSchurComplement", self._factor.handle, ctypes.addressof(handle), 0)
        if self._symmetric:  # MUMPS fills one triangle
            schur = np.tril(schur) + np.tril(schur, -1).T
        return schur

    def close(self) -> None:
        """Free the PETSc objects now: Python's collector would not do so on all ranks at once."""
        _OPEN.discard(self)
        while self._owned:
            self._owned.pop().destroy()


def open_factors() -> int:
    """How many factorizations this process holds, or holds a part of."""
    return len(_OPEN)


def _petsc_matrix(rows: Any, comm: MPI.Comm) -> PETSc.Mat:
    rows = scipy.sparse.csr_array(rows)
    rows.sort_indices()
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)


@cache
def _library() -> ctypes.CDLL:
    # petsc4py does not wrap the Schur routines; its extension module links to the C library.
    return ctypes.CDLL(PETSc.__file__)


def has_schur() -> bool:
    """Whether PETSc's Schur complement routines can be reached."""
    try:
        return hasattr(_library(), "MatFactorSetSchurIS")
    except OSError:
        return False


def _call(name: str, *arguments: int | None) -> None:
    if code := getattr(_library(), name)(*map(ctypes.c_void_p, arguments)):
        raise LmorError(f"PETSc's {name} failed with error {code}.")
