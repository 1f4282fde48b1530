"""The projection error does not depend on h, while the test vectors' norms go with its root."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import TwoSided

from lmor_fenicsx.toolbox.range_finder import NormEstimator

args = arguments(__doc__)
meshes = [20, 40] if args.small else [20, 40, 80, 160, 320]
sizes = [2, 4] if args.small else [2, 4, 6, 8, 10, 12]
samples = 50 if args.small else 300 if args.full else 100

rows = []
for n in meshes:
    model = TwoSided(n, length=0.5)
    # The estimate is this constant times the longest of the 20 test vectors.
    risk, smallest = 1e-15 / (len(model.y) + 1), model.mass_eigenvalues[0]
    constant = NormEstimator(20, risk, "max", smallest_variance=smallest).constant
    for size in sizes:
        runs = model.runs(samples, size=size, block_size=size)
        error, ratio = np.median([(e, found.estimate / constant / e) for found, e in runs], axis=0)
        rows.append({"1/h": n, "size": size, "error": error, "test norm / error": ratio})
write_csv(args.output / "interface_h.csv", rows)

figure = Figure(figsize=(9, 4), layout="constrained")
for axes, name in zip(figure.subplots(1, 2), ["error", "test norm / error"], strict=True):
    for size in sizes:
        values = [row[name] for row in rows if row["size"] == size]
        axes.loglog(meshes, values, ".-", label=f"{size} vectors")
    axes.set(xlabel="1 / h", ylabel=f"median {name}")
    axes.set_xticks(meshes, meshes)
    axes.set_xticks([], minor=True)
axes.plot(meshes, 2 / np.sqrt(meshes), "k--", label="2 √h")
axes.legend()
figure.savefig(args.output / "interface_h.png")
