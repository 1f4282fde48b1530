"""The interface problem's first five optimal modes, beside five from random samples."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import TwoSided

from lmor_fenicsx.toolbox.orthonormalization import gram_schmidt
from lmor_fenicsx.toolbox.range_finder import optimal_range

args = arguments(__doc__)
model = TwoSided(20 if args.small else 160)
with model.operator() as T:
    optimal = optimal_range(T, 5, **model.products)
    images = T.apply(np.random.default_rng(0).standard_normal((T.shape[1], 5)))
# The range finder would sort its basis by importance; the thesis shows the vectors as they come.
bases = {
    "optimal": optimal.basis,
    "random": gram_schmidt(images, model.products["range_product"]).basis,
}

exact, _ = model.closed_form()
values = [
    {"i": i + 1, "SLEPc": sigma, "closed form": exact[i]}
    for i, sigma in enumerate(optimal.singular_values)
]
write_csv(args.output / "interface_singular_values.csv", values)
print(
    *(f"σ_{v['i']} = {v['SLEPc']:.4e}, closed form {v['closed form']:.4e}" for v in values),
    sep="\n",
)

figure, columns = Figure(figsize=(9, 3.5), layout="constrained"), {"y": model.y}
for axes, (name, basis) in zip(figure.subplots(1, 2, sharey=True), bases.items(), strict=True):
    for i, mode in enumerate((basis * np.sign(basis[0])).T, 1):
        columns[f"{name} {i}"] = mode
        axes.plot(model.y, mode, label=i)
    axes.set(xlabel="y", title=f"{name}: error {model.error(basis):.1e}")
figure.legend(*axes.get_legend_handles_labels(), loc="outside right")
figure.savefig(args.output / "interface_modes.png")
rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
write_csv(args.output / "interface_modes.csv", rows)
