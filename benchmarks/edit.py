"""From a local edit to the new certified field, beside assembling and factorizing again.

The conductivity is random in every cell, so that no two subdomains are alike. The peer is MUMPS
Cholesky, with its analysis reused. Each runs in a process of its own, so that each has its own
peak memory, and the peer checks the true error of every answer.

    ./run python benchmarks/edit.py
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from threadpoolctl import threadpool_limits

import lmor_fenicsx as lmor

# Discs of 0.4 subdomains' width: inside a subdomain, across an interface, and around a vertex.
CENTRES = [(0.275, 0.325), (0.5, 0.675), (0.75, 0.4)]


def create_model(n):
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.crossed)
    V = fem.functionspace(domain, ("Lagrange", 1))
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sigma.x.array[:] = 100 ** np.random.default_rng(0).random(len(sigma.x.array))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(1.0, v) * ufl.dx
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    return V, sigma, a, L, [fem.dirichletbc(PETSc.ScalarType(0), sides, V)]


def edits(sigma, subdomains):
    """Yields once for the model as it is, and once after each edit."""
    yield
    midpoints = sigma.function_space.tabulate_dof_coordinates()[:, :2]
    for centre in CENTRES:
        sigma.x.array[np.linalg.norm(midpoints - centre, axis=1) < 0.2 / subdomains] *= 1000
        yield


def run_localized(arguments):
    V, sigma, a, L, bcs = create_model(arguments.n)
    problem = lmor.LocalizedProblem(a, L, bcs, subdomains=(arguments.subdomains,) * 2)
    for step, _ in enumerate(edits(sigma, arguments.subdomains)):
        start = time.perf_counter()
        solution = problem.solve(tol=arguments.tol)
        field = solution.function
        seconds = time.perf_counter() - start
        np.save(arguments.folder / f"{step}.npy", field.x.array)
        yield {
            "seconds": seconds,
            "bound": solution.error,
            "certified": solution.certified,
            "unknowns": V.dofmap.index_map.size_global,
            "size": solution.size,
            "work": repr(solution.work),
            "phases": solution.work.seconds,
        }


def run_mumps(arguments):
    V, sigma, a, L, bcs = create_model(arguments.n)
    a, L, u = fem.form(a), fem.form(L), fem.Function(V)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    for step, _ in enumerate(edits(sigma, arguments.subdomains)):
        start = time.perf_counter()
        if step == 0:  # the edits change neither the pattern nor the load
            A, b = petsc.create_matrix(a), petsc.assemble_vector(L)
            A.setOption(PETSc.Mat.Option.SPD, True)
            petsc.set_bc(b, bcs)
        A.zeroEntries()
        petsc.assemble_matrix(A, a, bcs)
        A.assemble()
        ksp.setOperators(A)
        ksp.solve(b, u.x.petsc_vec)
        seconds = time.perf_counter() - start
        error, image = A.createVecs()
        error.array[:] = u.x.array - np.load(arguments.folder / f"{step}.npy")
        A.mult(error, image)
        yield {"seconds": seconds, "error": abs(error.dot(image) / b.dot(u.x.petsc_vec)) ** 0.5}


RUNS = {"localized": run_localized, "mumps": run_mumps}


def in_a_process(name, folder):
    command = [sys.executable, __file__, *sys.argv[1:], "--run", name, "--folder", folder]
    subprocess.run(command, check=True)
    return json.loads(Path(folder, f"{name}.json").read_text())


def report(ours, peer):
    first = ours["steps"][0]
    print(f"{first['unknowns']:,} unknowns, {first['size']:,} reduced")
    print(f"{'':10}{'localized':>10}{'MUMPS':>10}{'ratio':>7}{'bound':>10}{'true':>10}")
    for step, (mine, theirs) in enumerate(zip(ours["steps"], peer["steps"], strict=True)):
        print(
            f"{f'edit {step}' if step else 'first':10}{mine['seconds']:8.2f} s"
            f"{theirs['seconds']:8.2f} s{theirs['seconds'] / mine['seconds']:7.1f}"
            f"{mine['bound']:10.1e}{theirs['error']:10.1e}  {mine['work']}"
        )
        phases = sorted(mine["phases"].items(), key=lambda phase: -phase[1])[:6]
        print(" " * 10 + ", ".join(f"{name} {seconds:.2f}" for name, seconds in phases))
        if not (mine["certified"] and theirs["error"] <= mine["bound"]):
            sys.exit("The bound does not hold.")
    print(f"{'memory':10}{ours['gigabytes']:7.2f} GB{peer['gigabytes']:7.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=1000, help="squares along each side")
    parser.add_argument("--subdomains", type=int, default=20, help="subdomains along each side")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--run", choices=RUNS, help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        with threadpool_limits(1):
            steps = list(RUNS[arguments.run](arguments))
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        results = json.dumps({"steps": steps, "gigabytes": gigabytes})
        (arguments.folder / f"{arguments.run}.json").write_text(results)
    else:
        with tempfile.TemporaryDirectory() as folder:
            report(in_a_process("localized", folder), in_a_process("mumps", folder))


if __name__ == "__main__":
    main()
