"""The gallery's yardstick: a loop of solves on the fastest plain DOLFINx and PETSc solver.

    load = plain.assemble(L)  # or fem.form(L), for a load that changes

    def loop(solver):
        for step in range(10):
            ...  # edit the coefficients of a
            u = solver.solve(load, new_matrix=True)
            z = solver.solve(adjoint_load)
        return u

    best = plain.fastest(loop, a, bcs, tol=1e-3)  # best.name, best.seconds, best.result

The matrix must be symmetric and positive definite, and the Dirichlet values zero.
"""

import time
from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from threadpoolctl import threadpool_limits


class GaveUp(Exception):
    """A solver has failed, or cannot catch up with another."""


class Pace:
    """The times at which a solver has finished its solves, beside those of the fastest so far."""

    def __init__(self, comm, best):
        self.comm, self.start, self.best, self.times = comm, clock(comm), best, []

    def is_over(self):
        return clock(self.comm) - self.start > self.best.seconds

    def note_solve(self):
        """Give up if this solver is behind, and its last 20 solves took half as long again."""
        self.times.append(clock(self.comm) - self.start)
        own, other = self.times, self.best.times[: len(self.times)]
        is_behind = len(other) == len(own) > 20 and own[-1] > other[-1]
        if self.is_over() or (is_behind and own[-1] - own[-21] > 1.5 * (other[-1] - other[-21])):
            raise GaveUp("slower")


def clock(comm):
    """The time in seconds. It is rank 0's, so that all ranks decide alike."""
    comm.barrier()
    return comm.bcast(time.perf_counter())


def assemble(L):
    """The vector of a linear form, for a load that need not be assembled at every solve."""
    vector = fem.assemble_vector(fem.form(L))
    vector.scatter_reverse(la.InsertMode.add)
    return vector


class Direct:
    """Cholesky's factorization. It keeps its analysis, and its factor while the matrix stays."""

    method, memory = "preonly", 0

    def __init__(self, V, forms, bcs, tol, pace, options):
        self.V, self.comm, self.bcs, self.tol, self.pace = V, V.mesh.comm, bcs, tol, pace
        self.varying, *fixed = forms
        self.A, self.fixed, self.assembled = petsc.create_matrix(forms[-1]), None, False
        if fixed:
            petsc.assemble_matrix(self.A, fixed[0], bcs)
            self.A.assemble()
            self.fixed = self.A.copy()
        if options["pc_type"] == "gamg" and V.dofmap.bs == V.mesh.geometry.dim > 1:
            self.A.setNearNullSpace(rigid_motions(V))
        self.b, self.history = fem.Function(V), {}
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix("gallery_")
        self.ksp.setOperators(self.A)
        self.options = {"ksp_type": self.method, **options}
        for name, value in self.options.items():
            PETSc.Options("gallery_")[name] = value
        self.ksp.setFromOptions()

    def solve(self, load, new_matrix=False):
        """The solution for a compiled linear form, or for a vector from `assemble`, as a new
        `Function`. Pass `new_matrix` if the coefficients of `a` have changed since the last call.
        """
        if new_matrix or not self.assembled:
            self.assemble_matrix()
        self.b.x.array[:] = (load if isinstance(load, la.Vector) else assemble(load)).array
        for bc in self.bcs:
            bc.set(self.b.x.array)
        # The load is held, so that its id stays its own.
        _, earlier = self.history.setdefault(id(load), (load, deque(maxlen=self.memory)))
        u = fem.Function(self.V)
        if earlier:
            self.guess(earlier, self.b.x.petsc_vec, u.x.petsc_vec)
        self.substitute(self.b.x.petsc_vec, u.x.petsc_vec)
        if self.ksp.getConvergedReason() <= 0:
            raise GaveUp(f"PETSc's reason {self.ksp.getConvergedReason()}")
        self.pace.note_solve()
        u.x.scatter_forward()
        if self.memory:
            earlier.append(u.copy())
        return u

    def assemble_matrix(self):
        if self.fixed is None:
            self.A.zeroEntries()
        else:
            self.fixed.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        petsc.assemble_matrix(self.A, self.varying, self.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.assembled = True

    def substitute(self, b, x):
        self.ksp.solve(b, x)

    def close(self):
        for name in self.options:
            del PETSc.Options("gallery_")[name]
        for each in (self.ksp, self.A, self.fixed):
            if each is not None:
                each.destroy()


class Iterative(Direct):
    """CG from the last solutions for the same load, on a preconditioner that outlives its matrix.

    The preconditioner is renewed once a matrix has cost more than the mean of the matrices that
    it has served, its set-up included. CG stops when the preconditioned residual, which estimates
    the error in energy, is within `tol` of the solution's energy norm. Nothing proves that error.
    """

    method, memory = "cg", 4

    def __init__(self, *arguments, options):
        super().__init__(*arguments, options)
        self.ksp.setInitialGuessNonzero(True)
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self.ksp.setConvergenceTest(self.converged)
        self.costs = []  # seconds, for each matrix since the preconditioner was set up

    def guess(self, earlier, b, x):
        """Set x to the combination of the earlier solutions that is best in energy."""
        basis = [u.x.petsc_vec for u in earlier]
        gram = []
        for each in basis:
            self.A.mult(each, x)
            gram.append(x.mDot(basis))
        x.zeroEntries()
        x.maxpy(np.linalg.lstsq(np.transpose(gram), b.mDot(basis), rcond=1e-12)[0], basis)

    def converged(self, ksp, iteration, residual):
        if residual <= self.tol * abs(ksp.getRhs().dot(ksp.getSolution())) ** 0.5:
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        if iteration >= (50 if len(self.costs) > 1 else 500) or self.pace.is_over():
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING

    def assemble_matrix(self):
        super().assemble_matrix()
        if self.costs and self.costs[-1] > np.mean(self.costs):
            self.costs.clear()
        self.costs.append(0.0)

    def substitute(self, b, x):
        start = clock(self.comm)
        self.ksp.pc.setReusePreconditioner(len(self.costs) > 1)
        self.ksp.solve(b, x)
        self.costs[-1] += clock(self.comm) - start
        if self.ksp.getConvergedReason() < 0 and self.pace.is_over():
            raise GaveUp("slower")
        if self.ksp.getConvergedReason() < 0 and len(self.costs) > 1:
            self.costs = [0.0]
            self.substitute(b, x)


def rigid_motions(V):
    """The translations and rotations, which GAMG needs for elasticity."""
    x, dimension = V.tabulate_dof_coordinates(), V.dofmap.bs
    planes = list(combinations(range(dimension), 2))
    motions = [la.vector(V.dofmap.index_map, dimension, PETSc.ScalarType) for _ in range(6)]
    motions = motions[: dimension + len(planes)]
    for i in range(dimension):
        motions[i].array[i::dimension] = 1
    for motion, (i, j) in zip(motions[dimension:], planes, strict=True):
        motion.array[i::dimension], motion.array[j::dimension] = -x[:, j], x[:, i]
    la.orthonormalize(motions)
    return PETSc.NullSpace().create(
        vectors=[motion.petsc_vec.copy() for motion in motions], comm=V.mesh.comm
    )


def candidates(V):
    """The solvers to try on a space, by name."""
    mumps = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    factors = {
        # Minimum fill is found sooner, and nested dissection gives less fill on large meshes.
        "MUMPS (AMF)": mumps | {"mat_mumps_icntl_7": 2},
        "MUMPS (METIS)": mumps | {"mat_mumps_icntl_7": 5},
    }
    if V.mesh.comm.size == 1 and V.mesh.topology.dim == 2:
        factors["PETSc's Cholesky"] = {
            "pc_type": "cholesky",
            "pc_factor_mat_ordering_type": "metisnd",
        }
    if V.mesh.comm.size == 1 and PETSc.Sys.hasExternalPackage("cholmod"):
        factors["CHOLMOD"] = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    boomer = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "strong_threshold": 0.25 if V.mesh.topology.dim == 2 else 0.5,
        "relax_type_down": "SOR/Jacobi",
        "relax_type_up": "backward-SOR/Jacobi",
        "no_CF": True,
    }
    multigrids = {}
    if PETSc.Sys.hasExternalPackage("hypre"):
        multigrids["BoomerAMG"] = {"pc_type": "hypre"} | {
            f"pc_hypre_boomeramg_{name}": value for name, value in boomer.items()
        }
    if not multigrids or V.dofmap.bs > 1:
        multigrids["GAMG"] = {"pc_type": "gamg"}
    return {
        **{f"CG with {name}": partial(Iterative, options=o) for name, o in multigrids.items()},
        **{f"CG on old factors of {n}": partial(Iterative, options=o) for n, o in factors.items()},
        **{name: partial(Direct, options=options) for name, options in factors.items()},
    }


@dataclass(frozen=True)
class Run:
    """A solver's name, its seconds with the set-up, the loop's result, and `Pace.times`."""

    name: str
    seconds: float
    result: object
    times: list


def fastest(loop, a, bcs=(), *, tol=1e-3, fixed=None, only=""):
    """Run `loop(solver)` on each candidate, print the times, and return the fastest `Run`.

    `loop` must start from the same state each time. The matrix is that of `a`, plus that of
    `fixed`: a form over all cells, which is assembled only once. `only` keeps the candidates whose
    names start with it. Compiling the matrix's forms is not timed.
    """
    V = a.arguments()[0].ufl_function_space()
    comm, forms = V.mesh.comm, fem.form([a] if fixed is None else [a, fixed])
    values = fem.Function(V).x.array
    for bc in bcs:
        bc.set(values)
    if comm.allreduce(bool(values.any()), MPI.LOR):
        raise ValueError("The Dirichlet values must be zero: subtract them from the solution.")
    best = Run("", np.inf, None, [])
    for name, create in candidates(V).items():
        if not name.startswith(only):
            continue
        pace = Pace(comm, best)
        start, solver = pace.start, create(V, forms, list(bcs), tol, pace)
        try:
            with threadpool_limits(1):  # as in the library: one core for each rank
                result = loop(solver)
            run = Run(name, clock(comm) - start, result, pace.times)
            best, outcome = min(best, run, key=lambda run: run.seconds), f"{run.seconds:.2f} s"
        except GaveUp as reason:
            outcome = f"given up after {clock(comm) - start:.2f} s: {reason}"
        finally:
            solver.close()
        if comm.rank == 0:
            print(f"  {name}: {outcome}", flush=True)
    if not best.name:
        raise RuntimeError(f"No solver has finished the loop; there are {list(candidates(V))}.")
    return best
