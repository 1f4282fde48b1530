"""Plain DOLFINx and PETSc solvers that follow a model through its edits, each at its best.

A peer's `solve(exact)` returns its seconds for the system as it stands, and the exact solution,
which MUMPS and BoomerAMG can find themselves if they are given None. Iterations start from the
exact solution before the edit, and stop at a true error of `TOL`, which no user would know.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from harness import TOL, clock, require, timed

MOST_ITERATIONS = 200


def create_solver(method, preconditioner):
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setType(method)
    ksp.pc.setType(preconditioner)
    if preconditioner == "cholesky":
        ksp.pc.setFactorSolverType("mumps")
    return ksp


class System:
    """A coercive model's matrix `A` and right-hand side `b`. Creating it assembles nothing."""

    def __init__(self, model):
        self.a, self.L, self.bcs = fem.form(model.a), fem.form(model.L), model.bcs
        self.field = fem.Function(model.a.arguments()[0].ufl_function_space())
        self.energy = fem.form(ufl.action(ufl.action(model.a, self.field), self.field))
        self.dimension = self.field.function_space.mesh.topology.dim
        self.lift, self.A = np.zeros_like(self.field.x.array), None
        for bc in self.bcs:
            bc.set(self.lift)
        self.start = self.lift

    def assemble(self):
        """The matrix is created, and the load assembled, only the first time."""
        if self.A is None:
            self.A, self.load = petsc.create_matrix(self.a), petsc.assemble_vector(self.L)
            self.b = self.load.duplicate()
        else:
            self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, self.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.constrain()

    def assemble_load(self):
        self.load.zeroEntries()
        petsc.assemble_vector(self.load, self.L)
        self.constrain()

    def constrain(self):
        self.load.copy(self.b)
        if self.lift.any():
            petsc.apply_lifting(self.b, [self.a], [self.bcs])
        petsc.set_bc(self.b, self.bcs)

    def vector(self, values):
        vector = self.b.duplicate()
        vector.array[:] = values
        return vector

    def energy_of(self, values):
        self.field.x.array[:] = values
        return fem.assemble_scalar(self.energy)

    def true_error(self, exact):
        """The relative error in energy, as a function of the unknowns' values."""
        norm, image = self.energy_of(exact), self.b.duplicate()

        def error(values):
            difference = self.vector(values - exact)
            self.A.mult(difference, image)
            return abs(difference.dot(image) / norm) ** 0.5

        return error

    def iterate(self, ksp, exact, limit=np.inf):
        """The seconds of CG to the tolerance, less those of measuring; infinite past the limit."""
        error, x = self.true_error(exact), self.vector(self.start)
        spent, reached = 0.0, False

        def stop(ksp, iteration, _):
            nonlocal spent, reached, since
            spent += clock() - since
            reached = error(ksp.buildSolution().array_r) <= TOL
            since = clock()
            return reached or spent > limit or iteration >= MOST_ITERATIONS

        ksp.setOperators(self.A)
        ksp.setInitialGuessNonzero(True)
        # With this norm the test comes ahead of the preconditioner, which saves its last use.
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setConvergenceTest(stop)
        since = clock()
        ksp.solve(self.b, x)
        ksp.setConvergenceTest(None)
        return spent if reached else np.inf


class GivenSystem(System):
    """A 3D model's system that is given as a SciPy matrix and a load, with no Dirichlet values."""

    def __init__(self, matrix, load, start):
        pattern = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
        csr = *pattern, matrix.data.astype(PETSc.ScalarType)
        self.A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.b, self.dimension, self.start = self.A.createVecLeft(), 3, start
        self.b.array[:] = load

    def energy_of(self, values):
        return values @ self.b.array_r


class Mumps:
    """Cholesky's factorization, which reuses its analysis."""

    def __init__(self, system):
        self.system, self.ksp = system, create_solver("preonly", "cholesky")

    def solve(self, exact=None):
        x = self.system.b.duplicate()
        self.ksp.setOperators(self.system.A)
        return timed(self.ksp.solve, self.system.b, x)[1], x.array.copy()


class BoomerAmg:
    """CG with hypre's multigrid: the faster of a new hierarchy and that from before the edit."""

    def __init__(self, system, aggressive_levels=0):
        self.system, self.old = system, None
        options = PETSc.Options("peer_pc_hypre_boomeramg_")
        for name, value in {
            "coarsen_type": "HMIS",
            "interp_type": "ext+i",
            "P_max": 4,
            "strong_threshold": 0.25 if system.dimension == 2 else 0.5,
            "relax_type_down": "SOR/Jacobi",
            "relax_type_up": "backward-SOR/Jacobi",
            "no_CF": True,
            "agg_nl": aggressive_levels,
        }.items():
            options[name] = value

    def solve(self, exact):
        new = create_solver("cg", "hypre")
        new.setOptionsPrefix("peer_")
        new.pc.setFromOptions()
        new.setOperators(self.system.A)
        set_up = timed(new.setUp)[1]
        new.pc.setReusePreconditioner(True)
        if exact is None:
            exact = self.converged(new)
        seconds = set_up + self.system.iterate(new, exact)
        if self.old is not None:
            seconds = min(seconds, self.system.iterate(self.old, exact, seconds))
            self.old.destroy()
        self.old = new
        return seconds, exact

    def converged(self, ksp):
        """The solution to 1e-10 in the preconditioner's norm, which is close to the energy."""
        x = self.system.vector(self.system.start)
        ksp.setInitialGuessNonzero(True)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-10, max_it=1000)
        ksp.solve(self.system.b, x)
        require(ksp.getConvergedReason() > 0, "the reference converges")
        return x.array.copy()


class Gamg:
    """CG with PETSc's multigrid, which keeps its interpolation."""

    def __init__(self, system):
        self.system, self.ksp = system, create_solver("cg", "gamg")

    def solve(self, exact):
        return self.system.iterate(self.ksp, exact), exact


class OldFactors:
    """CG with the factors from before the edit, which cost nothing after the first solve."""

    def __init__(self, system):
        self.system, self.direct, self.first = system, Mumps(system), None

    def solve(self, exact):
        if self.first is None:
            self.first = self.direct.solve()[0]
            return self.first, exact
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setType("cg")
        ksp.setPC(self.direct.ksp.pc)
        ksp.pc.setReusePreconditioner(True)
        seconds = self.system.iterate(ksp, exact, self.first)
        ksp.pc.setReusePreconditioner(False)
        self.direct.solve()
        return seconds, exact


# Those that can give the exact solution come first.
PEERS = {"MUMPS": Mumps, "BoomerAMG": BoomerAmg, "GAMG": Gamg, "old_factors": OldFactors}
