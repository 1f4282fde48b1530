"""A square that is meshed subdomain by subdomain: a very large one, and counts on many ranks.

No direct solver can check the large one. So the load is made from a known finite element function,
which is then the exact solution: a smooth one, with noise at every vertex.
"""

import pickle
import tempfile
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from harness import describe, gigabytes, in_a_process, require, timed

import lmor_fenicsx as lmor
from lmor_fenicsx.meshing import Grid, Group, create_local_mesh

COMM = MPI.COMM_WORLD


class Squares:
    """Meshes `count` x `count` subdomains of `width` x `width` quadrilaterals each."""

    def __init__(self, count, width):
        self.count, self.width, self.inclusions = count, width, set()
        self.grid = Grid([np.arange(1, count) * width / (count * width)] * 2)

    def keys(self, labels):
        return {label: f"{self.count} {self.width} {label in self.inclusions}" for label in labels}

    def groups(self):
        return [Group(2, 1, "inclusion")]

    def mesh(self, label):
        n, index = self.width, self.grid.index(label)
        number = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
        lattice = np.indices(number.shape).reshape(2, -1).T
        cells = np.stack([number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]], -1)
        sides = [number[0], number[:, 0], number[-1], number[:, -1]]
        inner = [k > 0 for k in index] + [k < self.count - 1 for k in index]
        cut = [
            np.c_[side[:-1], side[1:]] for side, is_cut in zip(sides, inner, strict=True) if is_cut
        ]
        disc = np.hypot(*(np.indices((n, n)) - n / 2)).ravel() < 0.2 * n
        return create_local_mesh(
            (lattice + np.multiply(index, n)) / (self.count * n),
            cells.reshape(-1, 4),
            np.concatenate(cut),
            {"inclusion": np.flatnonzero(disc & (label in self.inclusions))},
        )

    def release(self):
        pass


def scattered(x):
    """Numbers spread evenly over [0, 1), which depend on the points (axes, n) alone."""
    state = np.zeros(x.shape[1], np.uint64)
    for axis in np.rint(1e6 * np.pi * x).astype(np.uint64):
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state + axis) * np.uint64(factor)
            state ^= state >> np.uint64(29)
    return state / 2.0**64


def state(data, step):
    """The conductivity, the exact solution, and the vertices at which it is zero."""
    V, Q = (fem.functionspace(data.mesh, element) for element in (("Lagrange", 1), ("DG", 0)))
    sigma, exact = fem.Function(Q), fem.Function(V)
    x = np.empty((3, len(exact.x.array)))
    x[:, V.dofmap.list] = data.mesh.geometry.x.T[:, data.mesh.geometry.dofmaps[0]]
    sigma.x.array[Q.dofmap.list[:, 0]] = 100 ** scattered(x[:2, V.dofmap.list[:, 3]] + 1)
    sigma.x.array[Q.dofmap.list[data.cells("inclusion"), 0]] *= 1000
    smooth = 2 + np.cos(9 * x[1]) * np.sin(13 * x[0] * x[1])
    exact.x.array[:] = x[0] * (1 - x[0]) * (smooth + step * scattered(x[:2]))
    exact.x.array[V.dofmap.list[data.cells("inclusion")]] += step
    return sigma, exact, np.flatnonzero(x[0] * (1 - x[0]) == 0).astype(np.int32)


def energy(sigma, u, v):
    return sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)


def solve_and_edit(count, width, **arguments):
    """Yields the first solve and that after an edit, each with its true error still to be had."""
    mesher, step = Squares(count, width), 1 / (count * width)

    def forms(data):
        sigma, exact, sides = state(data, step)
        V = exact.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return energy(sigma, u, v), energy(sigma, exact, v), [fem.dirichletbc(0.0, sides, V)]

    problem = lmor.MeshedProblem(mesher, forms, **arguments)
    for _ in range(2):
        yield timed(problem.solve, tol=1e-3)
        mesher.inclusions.add(count * (count // 3) + count // 3)


def true_error(field, step):
    squares = np.zeros(2)
    for _, data, function in field.pieces():
        sigma, exact, _ = state(data, step)
        function.x.array[:] -= exact.x.array
        squares += [fem.assemble_scalar(fem.form(energy(sigma, w, w))) for w in (function, exact)]
    return np.divide(*COMM.allreduce(squares)) ** 0.5


def large(subdomains=40, width=112, ranks=2, memory=1e9, folder=Path(".")):
    """20 million unknowns, with the store in `folder` and `memory` bytes of results on a rank."""
    with tempfile.TemporaryDirectory(dir=folder) as store:
        in_a_process(capped, subdomains, width, memory, store, ranks=ranks)
        size = sum(path.stat().st_size for path in Path(store).rglob("*"))
    print(f"The store took {size / 1e9:.1f} GB.")


def capped(subdomains, width, memory, store):
    list(solve_and_edit(3, 8))  # compiles
    options = lmor.Options(memory=memory)
    for solution, seconds in solve_and_edit(subdomains, width, store=store, options=options):
        field, more = timed(lambda s=solution: s.function)
        error, peaks = true_error(field, 1 / (subdomains * width)), COMM.allgather(gigabytes())
        if COMM.rank == 0:
            print(f"{field.unknowns:,} unknowns: {seconds:.1f} s, and {more:.1f} s for the field")
            print(f"    {solution.size:,} reduced, bound {solution.error:.1e}, true {error:.1e}")
            print(
                f"    peak GB by rank {np.round(peaks, 2)}; {describe(solution.work)}", flush=True
            )
        require(solution.certified and error <= solution.error <= 1e-3, "the bound holds")


class CountingComm(MPI.Intracomm):
    """Counts the bytes that leave this rank for single ranks, and for all."""

    sent = Counter()

    def alltoall(self, boxes):
        self.sent["to neighbours"] += sum(len(pickle.dumps(box)) for box in boxes if box)
        return super().alltoall(boxes)

    def allgather(self, value):
        self.sent["to all"] += len(pickle.dumps(value))
        return super().allgather(value)

    def allreduce(self, value):
        self.sent["to all"] += len(pickle.dumps(value))
        return super().allreduce(value)

    def Allreduce(self, given, total):
        self.sent["to all"] += total.nbytes
        super().Allreduce(given, total)

    def bcast(self, value):
        self.sent["to all"] += len(pickle.dumps(value)) * (self.rank == 0)
        return super().bcast(value)


class CountingStore(lmor.Store):
    computed = 0

    def put(self, key, record):
        self.computed += 1
        super().put(key, record)


def counts(subdomains=16, width=48, ranks="4,8,16"):
    """Work, memory and traffic per rank. The ranks may outnumber the cores: nothing is timed."""
    print("Mean and largest over the ranks")
    for size in map(int, ranks.split(",")):
        steps = in_a_process(counted, subdomains, width, ranks=size)
        for name, rows in zip(("first", "edit"), steps, strict=True):
            columns = {key: [row[key] for row in rows] for key in rows[0]}
            cells = (f"{key} {np.mean(v):.4g} / {max(v):.4g}" for key, v in columns.items())
            print(f"{size} ranks, {name}: " + ", ".join(cells), flush=True)


def counted(subdomains, width):
    comm, store, steps = CountingComm(COMM), CountingStore(), []
    for solution, _ in solve_and_edit(subdomains, width, comm=comm, store=store):
        row = {"local results": store.computed, "MB held": store.live_bytes / 1e6}
        row |= {f"MB {to}": comm.sent[to] / 1e6 for to in ("to neighbours", "to all")}
        steps.append(COMM.allgather(row | {"peak MB": 1e3 * gigabytes()}))
        error = true_error(solution.function, 1 / (subdomains * width))
        require(solution.certified and error <= solution.error, "the bound holds")
        store.computed = 0
        comm.sent.clear()
    return steps
