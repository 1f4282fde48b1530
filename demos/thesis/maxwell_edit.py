"""Removing metal from the 2D Maxwell example: what is trained again, and the bases for 5 %.

The picture is the thesis' figure "Basis size distribution", and maxwell_edit_sizes.csv its numbers.
"""

from functools import partial

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_model import metal
from maxwell_study import Ladder, Study
from size_map import draw_sizes, size_rows, summarize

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

rows, maps = [], {}
for geometry, study, bases, trained in (1, before, old, old), (2, after, reused, new):
    ladder = Ladder(study, bases.truncated(1500))
    size = ladder.needed(TOL)
    cells = sum(len(name) == 1 for name in trained.bases)
    row = {
        "geometry": geometry,
        "changed_subdomains": len(changed) if study is after else 0,
        "trained_interfaces": len(trained.bases) - cells,
        "trained_cells": cells,
        "size": size,
        "error": ladder.errors(size).max(),
    }
    print(*(f"{name}={value}" for name, value in row.items()), flush=True)
    rows.append(row)
    sizes = {name: basis.shape[1] for name, basis in bases.truncated(size).bases.items()}
    maps[geometry] = [
        {"geometry": geometry, **space, "trained_again": study is after and name in reached}
        for name, space in zip(sizes, size_rows(sizes, study.side), strict=True)
    ]
    print(summarize(maps[geometry]))
write_csv(args.output / "maxwell_edit.csv", rows)
write_csv(args.output / "maxwell_edit_sizes.csv", maps[1] + maps[2])

figure = Figure(figsize=(12, 5.2), layout="constrained")
largest = max(space["size"] for space in maps[1] + maps[2])
for axes, row in zip(figure.subplots(1, 2), rows, strict=True):
    geometry = row["geometry"]
    draw_sizes(axes, maps[geometry], after.side, partial(metal, geometry=geometry), largest)
    axes.set_title(f"geometry {geometry}: {row['size']} functions, error {row['error']:.1%}")
figure.savefig(args.output / "maxwell_edit.png")
