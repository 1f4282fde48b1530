"""Training alone on the thermal channels, for several subdomain sizes H and mesh sizes h.

The thesis' tables "Influence of domain size H" and "Runtimes for selected parts of ArbiLoMod", with
its training and its tolerances. The results are written after each row, since the finest meshes of
`--full` take many minutes and several gigabytes.
"""

import time

from common import TRAINING_SET, Channels, arguments, write_csv
from matplotlib.figure import Figure

from lmor_fenicsx.toolbox.trained_model import TrainedModel

args = arguments("Sizes, errors and times over the subdomain size and the mesh size.")
coarsest, usual, counts, meshes = 200, 8, [4, 8, 10], [400]
if args.full:
    counts, meshes = [4, 5, 8, 10, 20], [400, 600, 800, 1000, 1200, 1400]
if args.small:
    coarsest, usual, counts, meshes = 20, 4, [4, 5], [40]


def timed(function, *inputs):
    start = time.perf_counter()
    return function(*inputs), time.perf_counter() - start


def measure(n, count):
    channels = Channels(n)
    problem = channels.problem((count, count), product=channels.h1, training="snapshots")
    model = TrainedModel(problem, tol=1e-4, cell_tol=1e-3)
    exact, solve_times = zip(*(timed(model.assembled.solve, p) for p in TRAINING_SET), strict=True)
    topology, seconds = model.assembled.topology, model.work.seconds
    patches = topology.interfaces.values()
    return {
        "1/h": n,
        "1/H": count,
        "unknowns": channels.V.dofmap.index_map.size_global,
        "patch_unknowns": max(
            patch.size + sum(o.interior for o in patch.outlines.values()) for patch in patches
        ),
        "cell_unknowns": min(outline.interior for outline in topology.outlines.values()),
        "size": model.size,
        "error": max(map(model.error, exact, TRAINING_SET)),
        "global_solve_s": min(solve_times),
        "training_s": (seconds.get("condensation", 0) + seconds["trainings"]) / len(patches),
        "cell_space_s": seconds["cell_bases"] / count**2,
        "reduced_solve_s": min(timed(model.coefficients, p)[1] for p in TRAINING_SET),
    }


def plot(rows):
    figure = Figure(figsize=(9, 5), layout="constrained")
    tables = {"1/H": ("1/h", coarsest), "1/h": ("1/H", usual)}
    for column, (varied, (fixed, value)) in zip(
        figure.subplots(2, 2).T, tables.items(), strict=True
    ):
        table = [row for row in rows if row[fixed] == value]
        for axes, name in zip(column, ["size", "error"], strict=True):
            axes.plot([row[varied] for row in table], [row[name] for row in table], "o-")
            axes.set_ylim(0, 1.1 * max((row[name] for row in table), default=1))
        column[0].set(title=f"{fixed} = {value}", ylabel="reduced unknowns")
        column[1].set(xlabel=varied, ylabel="largest relative $H^1$ error")
    figure.savefig(args.output / "size_tables.png", dpi=150)


rows = []
for n, count in [(coarsest, count) for count in counts] + [(n, usual) for n in meshes]:
    rows.append(measure(n, count))
    print(", ".join(f"{name} {value:.7g}" for name, value in rows[-1].items()), flush=True)
    write_csv(args.output / "size_tables.csv", rows)
    plot(rows)
