"""Where the error of the 2D Maxwell example jumps, the reduced inf-sup constant drops."""

from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_study import Ladder, Study

from lmor_fenicsx.toolbox.local_bases import from_solutions
from lmor_fenicsx.toolbox.stability import Stability

args = arguments(__doc__)
study = Study(args, geometry=1)
bases = from_solutions(study.decomposition, study.solutions, study.product, tol=1e-6)
ladder = Ladder(study, bases)
full, reduced = Stability(study.system), Stability(study.system, ladder.functions)
shown = sorted({abs(study.megahertz - f).argmin() for f in (170, 340, 700, 800, 840, 900)})

rows, constants = [], []
for size in ladder.sizes(40 if args.small else 20):
    errors, stability = ladder.errors(size), reduced.leading(size)
    worst = errors.argmax()
    row = {"size": size, "error": errors[worst], "worst": worst}
    rows.append(row | {"inf_sup": stability.inf_sup(study.points[worst])})
    constants.append([stability.inf_sup(study.points[k]) for k in shown])
exact = {k: full.inf_sup(study.points[k]) for k in {*shown, *(row["worst"] for row in rows)}}
for row, values in zip(rows, constants, strict=True):
    worst = row.pop("worst")
    row |= {"full_inf_sup": exact[worst], "megahertz": study.megahertz[worst]}
    row |= {f"inf_sup_{study.megahertz[k]}": value for k, value in zip(shown, values, strict=True)}

figure = Figure(figsize=(10, 6), layout="constrained")
above, below = figure.subplots(2, sharex=True)
sizes = [row["size"] for row in rows]
above.semilogy(sizes, [row["error"] for row in rows], label="largest relative error")
ratios = [row["inf_sup"] / row["full_inf_sup"] for row in rows]
above.semilogy(sizes, ratios, label="reduced over full inf-sup constant, at that frequency")
for k, line in zip(shown, below.semilogy(sizes, constants), strict=True):
    line.set_label(f"{study.megahertz[k]} MHz")
    below.plot(sizes[-1], exact[k], "o", color=line.get_color())
below.set(xlabel="reduced unknowns", ylabel="inf-sup: reduced (lines), full (dots)")
above.legend()
below.legend(ncols=3)
figure.savefig(args.output / "maxwell_inf_sup_drop.png")
write_csv(args.output / "maxwell_inf_sup_drop.csv", rows)
