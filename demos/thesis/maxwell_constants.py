"""The 2D Maxwell example as a whole: its inf-sup and continuity constants, and its n-width."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_study import Study, squares

from lmor_fenicsx.toolbox.stability import Stability
from lmor_fenicsx.toolbox.training import snapshot_greedy

args = arguments(__doc__)
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
rows, widths = [], []
for geometry in 1, 2:
    study = Study(args, geometry)
    stability, megahertz = Stability(study.system), study.megahertz
    inf_sup = np.array([stability.inf_sup(point) for point in study.points])
    # The continuity constant hardly varies, and costs five times as much.
    continuity = {k: stability.continuity(study.points[k]) for k in range(0, len(megahertz), 33)}
    norms = np.sqrt(squares(study.solutions, study.product))
    errors = snapshot_greedy(study.solutions / norms, 1e-10, study.product)[1]
    rows += [
        {"geometry": geometry, "megahertz": f, "norm": norms[k], "inf_sup": inf_sup[k]}
        | ({"continuity": continuity[k]} if k in continuity else {})
        for k, f in enumerate(megahertz)
    ]
    widths += [{"geometry": geometry, "size": k, "error": error} for k, error in enumerate(errors)]

    dips = 1 + np.flatnonzero(inf_sup[1:-1] < np.minimum(inf_sup[:-2], inf_sup[2:]))
    print(
        f"geometry {geometry}: {study.system.size} free unknowns, median inf-sup constant "
        f"{np.median(inf_sup):.4f}, deepest dips at {megahertz[dips[inf_sup[dips].argsort()[:2]]]} "
        f"MHz, {np.sum(errors > 1e-4)} global vectors for 1e-4"
    )
    (line,) = left.semilogy(megahertz, inf_sup, label=f"inf-sup, geometry {geometry}")
    left.plot(megahertz[list(continuity)], list(continuity.values()), "o", color=line.get_color())
    right.semilogy(errors, label=f"geometry {geometry}")

left.set(xlabel="frequency / MHz", ylabel="inf-sup (lines) and continuity (dots)")
right.set(xlabel="size of the global basis", ylabel="largest relative projection error")
left.legend()
right.legend()
figure.savefig(args.output / "maxwell_constants.png")
write_csv(args.output / "maxwell_constants.csv", rows)
write_csv(args.output / "maxwell_n_width.csv", widths)
