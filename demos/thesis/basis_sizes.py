"""Where the reduced functions of the thermal channels lie, after training alone.

The thesis' figure "Distribution of local basis sizes after initial training", with its training and
its tolerances.
"""

import numpy as np
from common import GEOMETRIES, TRAINING_SET, Channels, arguments, material, write_csv
from matplotlib.figure import Figure
from size_map import draw_sizes, size_rows, summarize

from lmor_fenicsx.toolbox.trained_model import TrainedModel

args = arguments("The sizes of the local bases on the thermal channels.")
n, side = (44, 4) if args.small else (200, 8)

channels = Channels(n)
problem = channels.problem((side, side), product=channels.h1, training="snapshots")
model = TrainedModel(problem, tol=1e-4, cell_tol=1e-3)
error = max(model.error(model.assembled.solve(point), point) for point in TRAINING_SET)
rows = size_rows(model.sizes, side)
print(f"{model.size} reduced unknowns, error {error:.2e}\n{summarize(rows)}")
write_csv(args.output / "basis_sizes.csv", rows)


def conducts(x):
    return np.any([material(name, x) for name in GEOMETRIES[1]], axis=0)


figure = Figure(figsize=(6, 5.2), layout="constrained")
axes = figure.subplots()
draw_sizes(axes, rows, side, conducts, largest=max(model.sizes.values()))
axes.set_title(f"{model.size:,} functions, error {error:.1e}")
figure.savefig(args.output / "basis_sizes.png")
