"""Removing metal from the 2D Maxwell example: what is trained again, and the bases for 5 %."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_study import Ladder, Study

from lmor_fenicsx.toolbox.local_bases import LocalBases

args = arguments(__doc__)
TOL = 0.05
before, after = Study(args, geometry=1), Study(args, geometry=2)
changed = {
    label
    for label, block in after.system.blocks.items()
    if not np.array_equal(block.order, before.system.blocks[label].order)
}
reached = {name: patch for name, patch in after.patches().items() if changed.intersection(patch)}
old, new = before.train(before.patches()), after.train(reached)
reused = LocalBases(after.decomposition, old.bases | new.bases, old.importance | new.importance)

figure = Figure(figsize=(10, 4.5), layout="constrained")
rows, panels = [], figure.subplots(1, 2)
for axes, study, bases, trained in zip(
    panels, (before, after), (old, reused), (old, new), strict=True
):
    ladder = Ladder(study, bases.truncated(1500))
    size = ladder.needed(TOL)
    cells = sum(len(name) == 1 for name in trained.bases)
    row = {
        "geometry": len(rows) + 1,
        "changed_subdomains": len(changed) if study is after else 0,
        "trained_interfaces": len(trained.bases) - cells,
        "trained_cells": cells,
        "size": size,
        "error": ladder.errors(size).max(),
    }
    print(*(f"{name}={value}" for name, value in row.items()), flush=True)
    rows.append(row)
    for name, basis in bases.truncated(size).bases.items():
        x, y = (np.mean(np.divmod(name, study.side), axis=1)[::-1] + 0.5) / study.side
        colour = "tab:red" if study is after and name in reached else "black"
        style = {"weight": "bold"} if len(name) == 1 else {"size": 7, "backgroundcolor": "white"}
        axes.text(x, y, basis.shape[1], ha="center", va="center", color=colour, **style)
    ticks = np.linspace(0, 1, study.side + 1)
    axes.set(xticks=ticks, yticks=ticks, aspect=1, title=f"geometry {len(rows)}: {size} functions")
    axes.grid()
panels[1].set_xlabel("red: trained again")
figure.savefig(args.output / "maxwell_edit.png")
write_csv(args.output / "maxwell_edit.csv", rows)
