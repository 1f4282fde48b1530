"""Transfer operators of the Olimex A64 board, between its processor and its memory.

    ./run mpirun -n 2 python demos/thesis/olimex.py A64.kicad_pcb times
    ./run python demos/thesis/olimex.py A64.kicad_pcb decay
    ./run python demos/thesis/olimex.py A64.kicad_pcb accuracy

The file is that of the A64-OLinuXino, from Olimex' repository OLINUXINO. The model has 65 million
unknowns, of which only the 3 x 3 subdomains of a patch are ever meshed.
"""

import argparse
import resource
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import write_csv
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.constants import speed_of_light
from threadpoolctl import threadpool_limits
from ufl import TestFunction, TrialFunction, curl, dx, inner

import lmor_fenicsx as lmor
from lmor_fenicsx import pcb, physics
from lmor_fenicsx.toolbox.patches import Neighbourhood
from lmor_fenicsx.toolbox.range_finder import NormEstimator

COMM = MPI.COMM_WORLD


def stackup():
    """The thesis' layers; the file has none."""
    names = ["F.Cu", "In1.Cu", "In2.Cu", "In3.Cu", "In4.Cu", "B.Cu"]
    layers = [pcb.Layer(names[0], 0.035)]
    for k, name in enumerate(names[1:]):
        layers += [pcb.Layer(f"laminate {k}", 0.5 if k % 2 else 0.127, 4.5), pcb.Layer(name, 0.035)]
    return pcb.Stackup(layers)


def forms(data):
    """Lossless Maxwell in millimetres, with copper as perfect metal."""
    V, Q = (fem.functionspace(data.mesh, element) for element in (("N1curl", 1), ("DG", 0)))
    u, v, permittivity = TrialFunction(V), TestFunction(V), fem.Function(Q)
    permittivity.x.array[:] = 4.5
    permittivity.x.array[Q.dofmap.list[data.cells("air"), 0]] = 1
    a = [
        (1, inner(curl(u), curl(v)) * dx(degree=2)),
        (
            lambda p: -((2e-3 * np.pi * p["frequency"] / speed_of_light) ** 2),
            permittivity * inner(u, v) * dx(degree=2),
        ),
    ]
    barrels = [data.cells(g.name) for g in data.groups if g.name.startswith("barrel")]
    metal = physics.conductor(V, facets=data.facets("sheets"), cells=np.concatenate(barrels))
    return a, inner(fem.Constant(data.mesh, np.zeros(3, permittivity.dtype)), v) * dx, [metal]


def times(model, labels, args):
    """The range finder on several subdomains, shared out over the ranks."""
    rows = []
    for label in labels[COMM.rank : args.count : COMM.size]:
        clock = [time.perf_counter()]
        patch = Neighbourhood(model, forms, label)
        clock.append(time.perf_counter())
        with patch.transfer_operator({"frequency": args.frequency}) as T:
            clock.append(time.perf_counter())
            lmor.randomized_range_finder(T, size=args.size, rng=label, compress=False)
            clock.append(time.perf_counter())
        row = {"subdomain": label, "unknowns": T.unknowns}
        row |= zip(("assembly", "factorization", "range finder"), np.diff(clock), strict=True)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        rows.append(row | {"seconds": clock[-1] - clock[0], "gigabytes": memory})
    return [row for part in COMM.allgather(rows) for row in part]


def decay(model, labels, args):
    """The singular values by SLEPc, beside the range finder's estimate of its error."""
    with Neighbourhood(model, forms, labels[0]).transfer_operator(
        {"frequency": args.frequency}
    ) as T:
        best = lmor.optimal_range(T, args.size)
        basis = lmor.randomized_range_finder(T, size=args.size, rng=0, compress=False).basis
        tests = T.apply(np.random.default_rng(1).standard_normal((T.shape[1], 20)))
    sigma, rows = np.append(best.singular_values, best.estimate), []
    for n in range(min(len(sigma), basis.shape[1] + 1)):
        rest = tests - basis[:, :n] @ (basis[:, :n].T @ tests)
        estimate = NormEstimator().estimate(rest.T @ rest)
        longest = np.linalg.norm(rest, axis=0).max()
        rows.append({"n": n, "sigma": sigma[n], "longest": longest, "estimate": estimate})
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    names = {"sigma": r"$\sigma_{n+1}$", "longest": "longest test vector", "estimate": "estimate"}
    for name, legend in names.items():
        axes.semilogy([row[name] for row in rows], label=legend)
    axes.set(xlabel="basis size n", title=f"subdomain {labels[0]}, {T.unknowns:,} unknowns")
    axes.legend()
    figure.savefig(args.output / "olimex_decay.png", dpi=130)
    return rows


def accuracy(model, labels, args):
    """The images of random data at three frequencies, against those at the last.

    The operator tends to a static limit with the square of the frequency, and round-off grows
    with the inverse of that square. So the higher two agree, and expose the lowest one's error.
    """
    patch, images = Neighbourhood(model, forms, labels[0]), {}
    for frequency in (args.frequency, 2e7, 1e7):
        with patch.transfer_operator({"frequency": frequency}) as T:
            images[frequency] = T.apply(np.random.default_rng(0).standard_normal((T.shape[1], 8)))
    norm = np.linalg.norm(images[1e7], 2)
    return [
        {"frequency": frequency, "difference": np.linalg.norm(each - images[1e7], 2) / norm}
        for frequency, each in images.items()
    ]


def main():
    studies = {study.__name__: study for study in (times, decay, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("board", type=Path)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--frequency", type=float, default=1e5, help="in hertz")
    parser.add_argument("--size", type=int, default=100, help="vectors")
    parser.add_argument("--count", type=int, default=4, help="subdomains to time, at most 10")
    parser.add_argument("--small", action="store_true", help="a grid four times as coarse")
    parser.add_argument("--output", type=Path, default="output")
    args = parser.parse_args()
    if COMM.size > 1 and args.study != "times":
        parser.error("this study runs on one rank; start it without mpirun")
    args.output.mkdir(parents=True, exist_ok=True)
    board = pcb.read_board(args.board, stackup=stackup())
    voxels, thickest = ((240, 168), 0.25) if args.small else ((960, 673), 0.056)
    model = pcb.VoxelModel(board, voxels, (40, 28), thickest=thickest, air=0.35)
    # In the gap between the processor U1 and the memory U3, and on along it.
    x = (board.footprint("U1").extent.bounds[0] + board.footprint("U3").extent.bounds[2]) / 2
    labels = model.grid.locate(
        np.c_[np.full(10, x), 76 + 2.26 * np.r_[0:5, -5:0], np.zeros(10)]
    ).tolist()
    with threadpool_limits(1):
        rows = studies[args.study](model, labels, args)
    if COMM.rank == 0:
        print(" x ".join(map(str, model.lattice.shape)), "voxels")
        for row in rows[:: 10 if args.study == "decay" else 1]:
            print(", ".join(f"{name} {value:.6g}" for name, value in row.items()))
        write_csv(args.output / f"olimex_{args.study}.csv", rows)


if __name__ == "__main__":
    main()
