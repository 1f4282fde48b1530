"""Enrichment steps on the five channel geometries: with and without training, and reuse."""

from common import Channels, arguments, write_csv
from matplotlib.figure import Figure

from lmor_fenicsx.toolbox import estimators

args = arguments(__doc__)
n, boxes = (44, 4) if args.small else (200, 8)
geometries = (1, 2, 3, 4, 5) if args.full else (1, 2)
trainings = "range_finder", "none"
POINT, TOL = {"mu": 1e5}, 5e-5

channels = Channels(n)
coercivity = estimators.h1_coercivity(1, estimators.friedrichs_constant((1, 1), (2, 0)))
rows = []
for training in trainings:
    # The default would train so well that no step is left to count.
    options = {"training": training, "training_tol": 1e-2, "training_set": [POINT]}
    options |= {"product": channels.h1, "coercivity": coercivity}
    reused = channels.problem((boxes, boxes), **options)
    for geometry in geometries:
        channels.set_geometry(geometry)
        fresh = channels.problem((boxes, boxes), **options)
        for problem in (reused,) if geometry == 1 else (reused, fresh):
            solution = problem.solve(POINT, tol=TOL)
            work = solution.work
            row = {
                "training": training,
                "geometry": geometry,
                "reuse": problem is reused and geometry > 1,
                "trainings": work.trainings,
                "assemblies": work.assemblies,
                "steps": solution.steps,
                "local_solves": work.enrichments,
                "size": solution.size,
                "bound": solution.error,
            }
            print(*(f"{name}={value}" for name, value in row.items()), flush=True)
            rows.append(row)

figure = Figure(figsize=(10, 4), layout="constrained")
for axes, training in zip(figure.subplots(1, 2, sharey=True), trainings, strict=True):
    for reuse, shift, label in (False, -0.2, "from scratch"), (True, 0.2, "with reuse"):
        own = [row for row in rows if (row["training"], row["reuse"]) == (training, reuse)]
        axes.bar([r["geometry"] + shift for r in own], [r["steps"] for r in own], 0.4, label=label)
    axes.set(xlabel="geometry", xticks=geometries, ylabel="steps", title=f"training: {training}")
    axes.margins(y=0.25)
    axes.legend()
figure.savefig(args.output / "reuse.png")
write_csv(args.output / "reuse.csv", rows)
