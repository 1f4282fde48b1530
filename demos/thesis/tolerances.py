"""The error after training alone, over the tolerances of the interface and the cell spaces.

The thesis' figure "Maximum relative H1-error on training set": the thermal channels, trained with
random boundary values and a snapshot greedy, without enrichment.
"""

from common import TRAINING_SET, Channels, arguments, write_csv
from matplotlib.figure import Figure

from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.trained_model import TrainedModel

args = arguments("The error over the two training tolerances.")
n, subdomains, tols, cell_tols = 200, 8, [1e-2, 1e-4, 1e-6], [1e-1, 1e-3, 1e-5]
if args.full:
    tols, cell_tols = [1e-1, 1e-2, 1e-3, 1e-4, 1e-6], [1e-1, 1e-3, 1e-5, 1e-7]
if args.small:
    n, subdomains, tols, cell_tols = 40, 4, [1e-1, 1e-6], [1e-1, 1e-6]

channels = Channels(n)
problem = channels.problem((subdomains, subdomains), product=channels.h1, training="snapshots")
assembled = Assembled(problem)
exact = [assembled.solve(point) for point in TRAINING_SET]

rows = []
for tol in tols:
    for cell_tol in cell_tols:
        model = TrainedModel(problem, tol, cell_tol)
        error = max(map(model.error, exact, TRAINING_SET))
        rows.append({"tol": tol, "cell_tol": cell_tol, "size": model.size, "error": error})
        print(f"tol {tol:.0e}, cell_tol {cell_tol:.0e}: {model.size:5} unknowns, error {error:.1e}")
write_csv(args.output / "tolerances.csv", rows)

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for cell_tol in cell_tols:
    errors = [row["error"] for row in rows if row["cell_tol"] == cell_tol]
    axes.loglog(tols, errors, "o-", label=f"{cell_tol:.0e}")
axes.set(xlabel="tolerance of the interface spaces", ylabel="largest relative $H^1$ error")
axes.invert_xaxis()
axes.legend(title="of the cell spaces")
figure.savefig(args.output / "tolerances.png", dpi=150)
