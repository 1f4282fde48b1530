"""The direct peer of a sweep."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from peers import create_solver


class Affine:
    """The terms assembled once on the free unknowns, and LDLᵀ by MUMPS at each parameter.

    The Dirichlet values must be zero.
    """

    def __init__(self, a, L, product, bcs):
        self.a, self.L = a, L
        vectors = [fem.assemble_vector(fem.form(form)).array for _, form in L]
        self.free = np.setdiff1d(np.arange(len(vectors[0])), bcs[0].dof_indices()[0])
        self.loads = np.array(vectors)[:, self.free].T
        self.terms = [self.assemble(form) for _, form in a]
        self.product = self.assemble(product)
        self.ksp, self.matrix = create_solver("preonly", "cholesky"), None

    def assemble(self, form):
        whole = scipy.sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())
        return whole[self.free][:, self.free]

    def solve(self, *points):
        """The solutions for points that share their matrix."""
        A = sum(t * term for t, term in zip(thetas(self.a, points[0]), self.terms, strict=True))
        csr = A.indptr, A.indices, A.data
        if self.matrix is None:
            self.matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=MPI.COMM_SELF)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            self.matrix.setValuesCSR(*csr)
            self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        solutions = []
        for point in points:
            x, b = self.matrix.createVecs()
            b.array[:] = self.loads @ thetas(self.L, point)
            self.ksp.solve(b, x)
            solutions.append(x.array.copy())
        return solutions

    def error(self, exact, other):
        """In the product, for vectors on the free unknowns."""
        error, norm = (abs(np.vdot(x, self.product @ x)) for x in (exact - other, exact))
        return (error / norm) ** 0.5


def thetas(terms, point):
    return np.array([theta(point) if callable(theta) else theta for theta, _ in terms])
