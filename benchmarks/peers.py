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

    def __init__(self, a, L, bcs, output=None):
        self.a, self.bcs = fem.form(a), bcs
        self.direct, self.multigrid = create_solver("preonly", "cholesky"), None
        self.output = None if output is None else petsc.assemble_vector(fem.form(output))
        L, start = fem.form(L), time.perf_counter()
        self.A, self.load = petsc.create_matrix(self.a), petsc.assemble_vector(L)
        self.b, self.u = self.load.copy(), self.load.duplicate()
        self.lift = np.zeros(self.u.size)
        for bc in bcs:
            bc.set(self.lift)
        self.assemble()
        self.factorize()
        self.first = time.perf_counter() - start
        self.gigabytes = gigabytes()

    def assemble(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, self.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.load.copy(self.b)
        if self.lift.any():
            petsc.apply_lifting(self.b, [self.a], [self.bcs])
        petsc.set_bc(self.b, self.bcs)

    def factorize(self):
        self.direct.setOperators(self.A)
        self.direct.solve(self.b, self.u)

    def true_errors(self):
        """The relative error in energy against the last direct solution, as a function."""
        energy = fem.assemble_matrix(self.a).to_scipy()  # with the fixed unknowns' rows
        norm = self.u.array @ (energy @ self.u.array)
        return lambda x: abs((e := x - self.u.array) @ (energy @ e) / norm) ** 0.5

    def judge(self, fields, seconds, trails):
        """For each field its true error, and the peers' seconds to be as accurate."""
        error, verdicts = self.true_errors(), []
        trails = {name: [(at, error(x)) for at, x in trail] for name, trail in trails.items()}
        for true in map(error, fields):
            reached = {
                name: next((at for at, left in trail if left <= true), np.inf)
                for name, trail in trails.items()
            }
            output = None if self.output is None else self.output.dot(self.u)
            verdicts.append(
                {"error": true, "seconds": {"MUMPS": seconds} | reached, "output": output}
            )
        return verdicts

    def prepare_multigrid(self):
        """The set-up ahead of an edit, which is not charged."""
        self.multigrid = create_solver("cg", "gamg")
        self.multigrid.setOperators(self.A)
        self.multigrid.setUp()

    def again(self, fields):
        """Solve in every way after an edit, and judge the fields."""
        assembly = timed(self.assemble)[1]
        stale = PETSc.KSP().create(MPI.COMM_SELF)
        stale.setType("cg")
        stale.setPC(self.direct.pc)
        stale.pc.setReusePreconditioner(True)
        # An iteration is given up once it is too late to be the fastest peer.
        trails = {"GAMG": self.iterates(self.multigrid, assembly, self.first / 2)}
        trails["old factors"] = self.iterates(stale, assembly, trails["GAMG"][-1][0])
        stale.pc.setReusePreconditioner(False)
        return self.judge(fields, assembly + timed(self.factorize)[1], trails)

    def iterates(self, ksp, spent, limit):
        """Each iterate with its time, less the copying, up to a limit in seconds."""
        trail, norms, start = [], [], [time.perf_counter() - spent]

        def keep(ksp, *_):
            now = time.perf_counter()
            trail.append((now - start[0], ksp.buildSolution().array.copy()))
            start[0] += time.perf_counter() - now

        def stop(ksp, iteration, norm):
            norms.append(norm)
            late = trail and trail[-1][0] > limit
            return ksp.ConvergedReason.CONVERGED_ITS if late or norm < 1e-7 * norms[0] else 0

        ksp.setOperators(self.A)
        ksp.setInitialGuessNonzero(True)
        ksp.setConvergenceTest(stop)
        ksp.setMonitor(keep)
        ksp.solve(self.b, self.u.copy())
        ksp.monitorCancel()
        return trail


def judge_edits(resolver, edits, fields):
    """Run the peers through the edits.

    `fields` has the answers of one or more runs, before the edits and after each. The verdicts come
    back by run.
    """
    steps = [resolver.judge(fields[0], resolver.first, {})]
    resolver.prepare_multigrid()
    steps += [resolver.again(each) for _, each in zip(edits, fields[1:], strict=True)]
    return list(zip(*steps, strict=True))


def report_edits(names, ours, theirs):
    """A line for each solve, with the ratio to the fastest peer."""
    for name, mine, peer in zip(names, ours, theirs, strict=True):
        times = ", ".join(
            f"{method} {seconds:.2f} s" for method, seconds in peer["seconds"].items()
        )
        fastest = min(peer["seconds"].values())
        print(f"{name}: {mine['seconds']:.2f} s; {times}; ratio {fastest / mine['seconds']:.2f}")
        print(f"    {mine['size']:,} reduced, bound {mine['bound']:.1e}, true {peer['error']:.1e}")
        print(f"    {mine['work']}", flush=True)
        require(mine["certified"] and peer["error"] <= mine["bound"], "the bound holds")
        if "output" in mine:
            (value, bound), exact = mine["output"], peer["output"]
            seconds = mine["no field"]
            print(f"    output alone: {seconds:.2f} s, ratio {fastest / seconds:.1f},", end=" ")
            print(f"relative bound {bound / exact:.1e}, true {abs(value / exact - 1):.1e}")
            require(abs(value - exact) <= bound, "the output's bound holds")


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
