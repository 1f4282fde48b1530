"""The error that the adaptive range finder reaches on the interface problem, over its tolerance."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import PERCENTILES, TwoSided, draw, errors_by_tolerance

args = arguments(__doc__)
model = TwoSided(20 if args.small else 160)
samples = 5 if args.small else 500 if args.full else 100
tolerances = np.logspace(2, -11, 14)

figure, table = Figure(figsize=(9, 4), layout="constrained"), []
for axes, variant in zip(figure.subplots(1, 2, sharey=True), ["plain", "default"], strict=True):
    plain = variant == "plain"
    rows = list(errors_by_tolerance(model, tolerances, samples, plain=plain, test_vectors=10))
    draw(axes, rows, "tol", [*PERCENTILES, "tol"], title=f"{variant}, {samples} samples")
    table += [{"variant": variant, **row} for row in rows]
write_csv(args.output / "interface_adaptivity.csv", table)
figure.savefig(args.output / "interface_adaptivity.png")
