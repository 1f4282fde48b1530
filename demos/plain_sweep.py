"""The waveguide's yardstick: MUMPS at each frequency, with its analysis reused.

    physics.s_parameters(DirectSweep(equation, bcs), equation, frequencies)

The Dirichlet values must be zero. A real PETSc gets a real symmetric system of twice the size.
"""

from itertools import groupby
from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.fem import petsc

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


class DirectSweep:
    """An equation's terms, assembled once. It stands in for a problem in `s_parameters`."""

    def __init__(self, equation, bcs):
        self.comm = equation.product.arguments()[0].ufl_function_space().mesh.comm
        self.a = [(t, rows(form, bcs, float(k == 0))) for k, (t, form) in enumerate(equation.a)]
        self.L = [(theta, entries(form, bcs)) for theta, form in equation.L]
        self.outputs = {name: entries(form, bcs) for name, form in equation.outputs.items()}
        self.matrix, self.ksp = None, PETSc.KSP().create(self.comm)
        self.ksp.setType("preonly")
        self.ksp.pc.setType("cholesky")
        self.ksp.pc.setFactorSolverType("mumps")

    def sweep(self, points, *, tol):
        """The outputs at each point. Those at one frequency share a factorization."""
        found = []
        for _, (*group,) in groupby(points, lambda point: point["frequency"]):
            self.factorize(combined(self.a, group[0]))
            for field in (self.solve(combined(self.L, point)) for point in group):
                values = {k: self.comm.allreduce(row @ field) for k, row in self.outputs.items()}
                found.append(SimpleNamespace(outputs=values))
        return found

    def factorize(self, A):
        if not IS_COMPLEX:
            kron = scipy.sparse.kron
            A = kron(A.real, [[1, 0], [0, -1]], "csr") + kron(A.imag, [[0, 1], [1, 0]], "csr")
        csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
        if self.matrix is None:
            self.matrix = PETSc.Mat().createAIJ((A.shape, A.shape), csr=csr, comm=self.comm)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            self.matrix.zeroEntries()
            self.matrix.setValuesCSR(*csr)
            self.matrix.assemble()
        self.ksp.setOperators(self.matrix)

    def solve(self, load):
        x, b = self.matrix.createVecs()
        b.array[:] = load if IS_COMPLEX else load.astype(complex).view(float)
        self.ksp.solve(b, x)
        return x.array.copy() if IS_COMPLEX else x.array.view(complex).conj()


def rows(form, bcs, diagonal):
    """This rank's rows of a matrix."""
    matrix = petsc.assemble_matrix(fem.form(form), bcs, diagonal)
    matrix.assemble()
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def entries(form, bcs):
    """This rank's entries of a vector."""
    vector = petsc.assemble_vector(fem.form(form))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(vector, bcs)
    return vector.array.copy()


def combined(terms, point):
    return sum(complex(theta(point) if callable(theta) else theta) * each for theta, each in terms)
