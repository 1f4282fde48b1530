"""The interface trainings and the cell greedies that each edit of the thermal channels repeats.

The columns "trainings" and "greedys" of the thesis' table of enrichment iterations, with its
training and its tolerances. Nothing is enriched, since an enrichment rebuilds cell spaces too.
"""

from common import GEOMETRIES, TRAINING_SET, Channels, arguments, write_csv
from matplotlib.figure import Figure

from lmor_fenicsx.toolbox.trained_model import TrainedModel

args = arguments("The trainings and cell greedies that the channels' edits repeat.")
n, side = (44, 4) if args.small else (200, 8)
geometries = list(GEOMETRIES) if args.full or args.small else [1, 2]
channels = Channels(n)


def create_problem():
    return channels.problem((side, side), product=channels.h1, training="snapshots")


# Each problem has a store of its own, which holds the geometries that it has been trained on.
rows, previous, lasting = [], create_problem(), create_problem()
for geometry in geometries:
    channels.set_geometry(geometry)
    problems = {"nothing": create_problem(), "previous geometry": previous}
    problems["all earlier geometries"] = lasting
    for reused, problem in problems.items():
        model = TrainedModel(problem, tol=1e-4, cell_tol=1e-5)
        if reused == "nothing":
            exact = [model.assembled.solve(point) for point in TRAINING_SET]
        row = {
            "geometry": geometry,
            "reused": reused,
            "trainings": model.work.trainings,
            "greedies": model.work.cell_bases,
            "size": model.size,
            "error": max(map(model.error, exact, TRAINING_SET)),
        }
        print(*(f"{name}={value}" for name, value in row.items()), flush=True)
        rows.append(row)
    previous = problems["nothing"]
write_csv(args.output / "repeated_training.csv", rows)

figure = Figure(figsize=(12, 3.5), layout="constrained")
titles = {"trainings": "interface trainings", "greedies": "cell greedies"}
for axes, (count, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
    for shift, reused in zip((-0.28, 0, 0.28), problems, strict=True):
        heights = [row[count] for row in rows if row["reused"] == reused]
        axes.bar_label(axes.bar([g + shift for g in geometries], heights, 0.28), size=7)
    axes.set(xlabel="geometry", xticks=geometries, title=title)
    axes.margins(y=0.1)
figure.legend(axes.containers, problems, title="reused", loc="outside right upper")
figure.savefig(args.output / "repeated_training.png")
