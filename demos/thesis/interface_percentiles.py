"""The interface problem's projection error over the number of random vectors."""

from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import PERCENTILES, TwoSided, draw, errors_by_size

args = arguments(__doc__)
model = TwoSided(20 if args.small else 160)
samples = 10 if args.small else 1000 if args.full else 200
rows = list(errors_by_size(model, range(13), samples))
write_csv(args.output / "interface_percentiles.csv", rows)

figure = Figure(figsize=(9, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
draw(left, rows, "size", [*PERCENTILES, "optimum"], title=f"{samples} samples")
draw(right, rows, "size", ["a priori bound", "mean"])
figure.savefig(args.output / "interface_percentiles.png")
