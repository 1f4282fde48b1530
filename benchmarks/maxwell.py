"""The thesis' 2D Maxwell example: the edit, and then a sweep over 100 frequencies.

    ./run python benchmarks/maxwell.py speed       # a million unknowns, beside MUMPS
    ./run python benchmarks/maxwell.py accuracy    # the estimate beside the true error

The peers run on the complex build, in a process of their own, and check the localized answers.
MUMPS reuses its analysis and is timed on a sample of the frequencies.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "demos" / "thesis"))

from maxwell_model import SWEEP, Maxwell  # noqa: E402

SAMPLE = [0, 25, 50, 76, 99]


class Direct:
    """The terms assembled once on the free unknowns, and LDLᵀ by MUMPS at each frequency."""

    def __init__(self, model, geometry):
        self.equation = equation = model.equation
        vectors = [fem.assemble_vector(fem.form(form)).array for _, form in equation["L"]]
        fixed = model.conductors(geometry)[0].dof_indices()[0]
        self.free = np.setdiff1d(np.arange(len(vectors[0])), fixed)
        self.loads = np.array(vectors)[:, self.free].T
        self.terms = [self.assemble(form) for _, form in equation["a"]]
        self.product = self.assemble(equation["product"])
        self.ksp, self.matrix = PETSc.KSP().create(MPI.COMM_SELF), None
        self.ksp.setType("preonly")
        self.ksp.pc.setType("cholesky")
        self.ksp.pc.setFactorSolverType("mumps")

    def assemble(self, form):
        whole = scipy.sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())
        return whole[self.free][:, self.free]

    def thetas(self, name, point):
        return np.array([t(point) if callable(t) else t for t, _ in self.equation[name]])

    def solve(self, point):
        A = sum(t * term for t, term in zip(self.thetas("a", point), self.terms, strict=True))
        csr = A.indptr, A.indices, A.data
        if self.matrix is None:
            self.matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=MPI.COMM_SELF)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            self.matrix.setValuesCSR(*csr)
            self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        x, b = self.matrix.createVecs()
        b.array[:] = self.loads @ self.thetas("L", point)
        self.ksp.solve(b, x)
        return x.array.copy()

    def error(self, exact, other):
        error = exact - other
        return (
            abs(np.vdot(error, self.product @ error) / np.vdot(exact, self.product @ exact)) ** 0.5
        )


def global_reduced_basis(direct, tol):
    """A greedy search that goes by the change of the reduced solutions, which costs nothing."""
    rows = np.zeros((0, len(direct.free)), complex)
    projected, before, chosen = np.zeros((len(direct.terms), 0, 0)), np.zeros((len(SWEEP), 0)), [99]
    while True:
        new = direct.solve(SWEEP[chosen[-1]])
        for _ in range(2):
            new -= (rows @ (direct.product @ new).conj()).conj() @ rows
        new /= np.sqrt(abs(np.vdot(new, direct.product @ new)))
        rows = np.vstack([rows, new])
        projected = np.pad(projected, ((0, 0), (0, 1), (0, 1))).astype(complex)
        projected[:, -1] = projected[:, :, -1] = [rows @ (term @ new) for term in direct.terms]
        loads = rows @ direct.loads
        now = np.array(
            [
                np.linalg.solve(
                    np.tensordot(direct.thetas("a", p), projected, 1), loads @ direct.thetas("L", p)
                )
                for p in SWEEP
            ]
        )
        change = np.linalg.norm(now - np.pad(before, ((0, 0), (0, 1))), axis=1)
        change /= np.linalg.norm(now, axis=1)
        change[chosen], before = 0, now
        if change.max() <= tol:
            return rows, now
        chosen.append(int(change.argmax()))


def speed(arguments):
    model = Maxwell(arguments.n or 400)
    problem = model.problem((arguments.subdomains,) * 2)
    for geometry in (1, 2):
        bcs = model.conductors(geometry)
        start = time.perf_counter()
        problem.bcs = bcs
        solutions = problem.sweep(SWEEP, tol=1e-3)
        seconds, work = time.perf_counter() - start, solutions[0].work
        print(
            f"geometry {geometry}: {seconds:.1f} s, {solutions[-1].size} reduced unknowns, {work}"
        )
        print(
            "   ", ", ".join(f"{k} {s:.1f}" for k, s in work.seconds.items() if s > 0.3), flush=True
        )
    return {"seconds": seconds, "fields": [solutions[k].function.x.array for k in SAMPLE]}


def speed_peers(arguments, ours):
    model = Maxwell(arguments.n or 400)
    direct = Direct(model, 2)
    direct.solve(SWEEP[1])  # the analysis
    start = time.perf_counter()
    exact = [direct.solve(SWEEP[k]) for k in SAMPLE]
    mumps = (time.perf_counter() - start) * len(SWEEP) / len(SAMPLE)
    start = time.perf_counter()
    rows, coefficients = global_reduced_basis(direct, 1e-3)
    rebuilt = time.perf_counter() - start
    print(f"{len(ours['fields'][0]):,} unknowns, {len(direct.free):,} free")
    for name, seconds, fields in [
        ("localized", ours["seconds"], ours["fields"][:, direct.free]),
        (f"MUMPS, from {len(SAMPLE)} frequencies", mumps, exact),
        (f"global basis of {len(rows)}", rebuilt, coefficients[SAMPLE] @ rows),
    ]:
        error = max(map(direct.error, exact, fields))
        print(
            f"{name:28}{seconds:7.1f} s{seconds / ours['seconds']:6.1f} x, true error {error:.1e}"
        )


def accuracy(arguments):
    model, results = Maxwell(arguments.n or 100), {}
    for tol in (1e-2, 1e-3, 1e-4):
        problem = model.problem((arguments.subdomains,) * 2)
        for geometry in (1, 2):
            problem.bcs = model.conductors(geometry)
            solutions = problem.sweep(SWEEP, tol=tol)
            results[f"fields {geometry} {tol}"] = np.array([s.function.x.array for s in solutions])
            results[f"estimates {geometry} {tol}"] = [(s.error, s.size) for s in solutions]
    return results


def accuracy_peers(arguments, ours):
    model, held = Maxwell(arguments.n or 100), True
    print("geometry   tol   size  largest true error  estimate / true: least, median, most")
    for geometry in (1, 2):
        direct = Direct(model, geometry)
        exact = [direct.solve(point) for point in SWEEP]
        for tol in (1e-2, 1e-3, 1e-4):
            fields = ours[f"fields {geometry} {tol}"][:, direct.free]
            estimates, sizes = ours[f"estimates {geometry} {tol}"].T
            true = np.array(list(map(direct.error, exact, fields)))
            spread = np.percentile(estimates / true, [0, 50, 100])
            print(f"{geometry:8}{tol:7.0e}{sizes.max():6.0f}{true.max():20.1e}  {spread.round(1)}")
            held &= true.max() <= tol and spread[0] >= 0.5
    sys.exit(0 if held else "The tolerance does not hold.")


def main():
    studies = {"speed": (speed, speed_peers), "accuracy": (accuracy, accuracy_peers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--n", type=int, help="squares along each side")
    parser.add_argument("--subdomains", type=int, default=10, help="subdomains along each side")
    parser.add_argument("--judge", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    localized, peers = studies[arguments.study]
    with threadpool_limits(1):
        if arguments.judge:
            return peers(arguments, np.load(arguments.judge))
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "localized.npz"), **localized(arguments))
            command = [ROOT / "run", "python", __file__, *sys.argv[1:], "--judge", path]
            sys.exit(subprocess.call(command, env=os.environ | {"LMOR_SCALAR": "complex"}))


if __name__ == "__main__":
    main()
