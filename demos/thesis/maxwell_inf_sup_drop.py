"""Where the error of the 2D Maxwell example jumps, the reduced inf-sup constant drops."""

from functools import cache

from common import arguments, write_csv
from matplotlib.figure import Figure
from maxwell_study import Ladder, Study

from lmor_fenicsx.toolbox.local_bases import from_solutions
from lmor_fenicsx.toolbox.stability import Stability

args = arguments(__doc__)
SHOWN = 170, 340, 700, 800, 840, 900


def measure(study, bases, step):
    """By size: the largest error, and reduced over full inf-sup constant there and at `SHOWN`."""
    ladder = Ladder(study, bases)
    full, reduced = Stability(study.system), Stability(study.system, ladder.functions)
    exact = cache(lambda megahertz: full.inf_sup({"frequency": 1e6 * megahertz}))
    for size in ladder.sizes(200 if args.small else step):
        errors, stability = ladder.errors(size), reduced.leading(size)
        worst = study.megahertz[errors.argmax()]
        ratios = {
            f"ratio_{name}": stability.inf_sup({"frequency": 1e6 * f}) / exact(f)
            for name, f in [("worst", worst), *zip(SHOWN, SHOWN, strict=True)]
        }
        yield {"size": size, "error": errors.max(), "megahertz": worst, **ratios}


first, second = Study(args, geometry=1), Study(args, geometry=2)
best = from_solutions(first.decomposition, first.solutions, first.product, tol=1e-6)
cases = {
    "global solves on geometry 1": measure(first, best, 20),
    "training on geometry 2": measure(second, second.train(second.patches()).truncated(1700), 50),
}

figure = Figure(figsize=(11, 6), layout="constrained")
panels, rows = figure.subplots(2, 2, sharex=True, sharey="row"), []
for (method, measured), (above, below) in zip(cases.items(), panels.T, strict=True):
    own = [{"method": method, **row} for row in measured]
    rows += own
    sizes = [row["size"] for row in own]
    above.semilogy(sizes, [row["error"] for row in own], "k")
    above.set(title=method, ylabel="largest relative error")
    for f in SHOWN:
        below.semilogy(sizes, [row[f"ratio_{f}"] for row in own], label=f"{f} MHz")
    below.semilogy(sizes, [row["ratio_worst"] for row in own], "k", label="at the largest error")
    below.set(xlabel="reduced unknowns", ylabel="reduced over full inf-sup constant")
panels[1, 0].legend(ncols=2)
figure.savefig(args.output / "maxwell_inf_sup_drop.png")
write_csv(args.output / "maxwell_inf_sup_drop.csv", rows)
