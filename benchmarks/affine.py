"""The direct peer of a sweep."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from harness import timed
from peers import create_solver


class Affine:
    """The terms assembled once on the free unknowns, and LDLᵀ by MUMPS at each parameter.

    The Dirichlet values must be zero. `seconds` are those that MUMPS took in the last `solve`.
    """

    def __init__(self, a, L, product, bcs):
        self.a, self.L = a, L
        vectors = [fem.assemble_vector(fem.form(form)).array for _, form in L]
        fixed = np.concatenate([bc.dof_indices()[0] for bc in bcs])
        self.free = np.setdiff1d(np.arange(len(vectors[0])), fixed)
        self.loads = np.array(vectors)[:, self.free].T
        self.terms = [self.assemble(form) for _, form in a]
        self.product = self.assemble(product)
        self.ksp, self.matrix = create_solver("preonly", "cholesky"), None

    @classmethod
    def of_matrices(cls, a, L, product):
        """For terms that are matrices and vectors already."""
        self = cls.__new__(cls)
        self.a, self.L, self.product, self.free = a, L, product, np.arange(product.shape[0])
        self.terms, self.loads = [term for _, term in a], np.transpose([load for _, load in L])
        self.ksp, self.matrix = create_solver("preonly", "cholesky"), None
        return self

    def assemble(self, form):
        whole = scipy.sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())
        return whole[self.free][:, self.free]

    def solve(self, *points):
        """The solutions for points that share their matrix."""
        A = sum(t * term for t, term in zip(thetas(self.a, points[0]), self.terms, strict=True))
        csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
        if self.matrix is None:
            self.matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=MPI.COMM_SELF)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            self.matrix.setValuesCSR(*csr)
            self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        loads = self.loads @ np.transpose([thetas(self.L, point) for point in points])
        b = PETSc.Mat().createDense(loads.shape, comm=MPI.COMM_SELF).setUp()
        b.getDenseArray()[:] = loads
        b.assemble()
        x = b.duplicate()
        self.seconds = timed(self.ksp.matSolve, b, x)[1]
        return list(x.getDenseArray().T.copy())

    def error(self, exact, other):
        """In the product, for vectors on the free unknowns."""
        error, norm = (abs(np.vdot(x, self.product @ x)) for x in (exact - other, exact))
        return (error / norm) ** 0.5


def thetas(terms, point):
    return np.array([theta(point) if callable(theta) else theta for theta, _ in terms])
