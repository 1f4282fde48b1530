"""Plain DOLFINx and PETSc solvers, each at its best, and the true errors that they give."""

import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.fem import petsc
from harness import gigabytes, require, timed


def create_solver(method, preconditioner):
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setType(method)
    ksp.pc.setType(preconditioner)
    if preconditioner == "cholesky":
        ksp.pc.setFactorSolverType("mumps")
    return ksp


class Resolver:
    """Solves a coercive problem again and again, as its coefficients are edited.

    MUMPS reuses its analysis, and GAMG its interpolation. The iterations start from the last
    solution. A load that does not change is assembled once.
    """

    def __init__(self, a, L, bcs):
        self.a, self.L, self.bcs = fem.form(a), fem.form(L), bcs
        self.direct, self.multigrid = create_solver("preonly", "cholesky"), None
        start = time.perf_counter()
        self.A = petsc.create_matrix(self.a)
        self.assemble()
        self.b = petsc.assemble_vector(self.L)
        petsc.apply_lifting(self.b, [self.a], [bcs])
        petsc.set_bc(self.b, bcs)
        self.u = self.b.duplicate()
        self.factorize()
        self.first = time.perf_counter() - start
        self.gigabytes = gigabytes()

    def assemble(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, self.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def factorize(self):
        self.direct.setOperators(self.A)
        self.direct.solve(self.b, self.u)

    def energy(self, values):
        vector, image = self.A.createVecs()
        vector.array[:] = values
        self.A.mult(vector, image)
        return abs(vector.dot(image)) ** 0.5

    def error(self, values):
        """In energy, relative to the last direct solution. The Dirichlet values must be zero."""
        return self.energy(values - self.u.array) / self.energy(self.u.array)

    def prepare_multigrid(self):
        """The set-up ahead of an edit, which is not charged."""
        self.multigrid = create_solver("cg", "gamg")
        self.multigrid.setOperators(self.A)
        self.multigrid.setUp()

    def again(self, field):
        """After an edit: the field's true error, and each peer's seconds to be as accurate."""
        assembly = timed(self.assemble)[1]
        stale = PETSc.KSP().create(MPI.COMM_SELF)
        stale.setType("cg")
        stale.setPC(self.direct.pc)
        stale.pc.setReusePreconditioner(True)
        trails = {
            "old factors": self.iterates(stale, 15),
            "GAMG": self.iterates(self.multigrid, 40),
        }
        stale.pc.setReusePreconditioner(False)
        seconds = {"MUMPS": assembly + timed(self.factorize)[1]}
        error = self.error(field)
        for name, trail in trails.items():
            reached = (at for at, values in trail if self.error(values) <= error)
            # One that does not get there is credited with the time that it was given.
            seconds[name] = assembly + next(reached, trail[-1][0])
        return error, seconds

    def iterates(self, ksp, most):
        """Each iterate with its time, which leaves out the copying."""
        trail, start = [], [time.perf_counter()]

        def keep(ksp, *_):
            now = time.perf_counter()
            trail.append((now - start[0], ksp.buildSolution().array.copy()))
            start[0] += time.perf_counter() - now

        ksp.setOperators(self.A)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(rtol=1e-12, max_it=most)
        ksp.setMonitor(keep)
        ksp.solve(self.b, self.u.copy())
        ksp.monitorCancel()
        return trail


def judge_edits(resolver, edits, fields):
    """Run the peers through the edits; `fields` has the localized answer before and after each."""
    steps = [{"error": resolver.error(fields[0]), "seconds": {"MUMPS": resolver.first}}]
    resolver.prepare_multigrid()
    for _, field in zip(edits, fields[1:], strict=True):
        steps.append(dict(zip(("error", "seconds"), resolver.again(field), strict=True)))
    return steps


def report_edits(names, ours, theirs):
    """A line for each solve, with the ratio to the fastest peer."""
    for name, mine, peer in zip(names, ours, theirs, strict=True):
        times = ", ".join(
            f"{method} {seconds:.2f} s" for method, seconds in peer["seconds"].items()
        )
        ratio = min(peer["seconds"].values()) / mine["seconds"]
        print(f"{name}: {mine['seconds']:.2f} s; {times}; ratio {ratio:.2f}")
        print(f"    {mine['size']:,} reduced, bound {mine['bound']:.1e}, true {peer['error']:.1e}")
        print(f"    {mine['work']}", flush=True)
        require(mine["certified"] and peer["error"] <= mine["bound"], "the bound holds")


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
