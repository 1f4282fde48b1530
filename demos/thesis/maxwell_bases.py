"""Local bases for the 2D Maxwell example: from global solves, and from local training."""

from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_study import Ladder, Study

from lmor_fenicsx.toolbox.local_bases import from_solutions

args = arguments(__doc__)
MOST = 1700


def local_bases(study):
    def from_parts_of(solutions):
        return from_solutions(study.decomposition, solutions, study.product, tol=1e-7)

    yield "global solves", from_parts_of(study.solutions)
    trained = study.train(study.patches())
    yield "training", trained
    yield "training on wider patches", study.train(study.patches(layers=2))
    # Solves with the reduced system tell which combinations of the trained vectors are needed.
    yield "training and compression", from_parts_of(trained.sweep(study.system, study.points))


figure = Figure(figsize=(10, 4), layout="constrained")
rows = []
for geometry, axes in zip((1, 2), figure.subplots(1, 2, sharey=True), strict=True):
    study = Study(args, geometry)
    for method, bases in local_bases(study):
        ladder = Ladder(study, bases.truncated(MOST))
        needed = ladder.needed(1e-4)
        sizes = sorted({*ladder.sizes(100), needed or ladder.size})
        errors = [ladder.errors(size).max() for size in sizes]
        rows += [
            {"geometry": geometry, "method": method, "size": size, "error": error}
            for size, error in zip(sizes, errors, strict=True)
        ]
        print(f"geometry {geometry}, {method}: {needed} of {bases.size} for 1e-4", flush=True)
        axes.semilogy(sizes, errors, ".--" if "compression" in method else ".-", label=method)
    axes.axhline(1e-4, color="grey", linewidth=0.5)
    axes.set(xlabel="reduced unknowns", ylabel="largest relative error")
    axes.set_title(f"geometry {geometry}")
    axes.legend()
figure.savefig(args.output / "maxwell_bases.png")
write_csv(args.output / "maxwell_bases.csv", rows)
