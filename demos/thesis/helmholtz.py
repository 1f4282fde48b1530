"""The interface problem for waves: its singular values, and the range finder at k = 30."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import PERCENTILES, TwoSided, draw, errors_by_size, errors_by_tolerance

from lmor_fenicsx.toolbox.range_finder import optimal_range

args = arguments(__doc__)
n = 40 if args.small else 160
samples = 3 if args.small else 200 if args.full else 50
figure = Figure(figsize=(13, 8), layout="constrained")
spectra, by_size, means, by_tolerance, by_tests, unused = figure.subplots(2, 3).flat
unused.remove()

rows = []
for k in [10, 30] if args.small else [0, 10, 20, 30, 40, 50, 60]:
    model = TwoSided(n, wavenumber=k)
    with model.operator() as T:
        sigma = optimal_range(T, tol=1e-12, **model.products).singular_values
    # On the plateau, the elements' dispersion moves the resonances, and with them the values.
    exact, discrete = model.closed_form()[0], model.closed_form(discrete=True)[0]
    rows += [
        {"k": k, "i": i + 1, "SLEPc": s, "closed form": exact[i], "for Q1": discrete[i]}
        for i, s in enumerate(sigma)
    ]
    (line,) = spectra.semilogy(np.arange(len(sigma)) + 1, sigma, ".-", label=f"k = {k}")
    spectra.axvline(k / np.pi, color=line.get_color(), linestyle=":")
spectra.set(xlabel="i", ylabel="σ_i", title="dotted: k / π")
spectra.legend(fontsize="small")
write_csv(args.output / "helmholtz.csv", rows)

model = TwoSided(n, wavenumber=30)
rows = list(errors_by_size(model, range(17), samples))
draw(by_size, rows, "size", [*PERCENTILES, "optimum"], title=f"k = 30, {samples} samples")
draw(means, rows, "size", ["a priori bound", "mean"])
write_csv(args.output / "helmholtz_percentiles.csv", rows)

table = []
for count in [10] if args.small else [5, 10, 20, 40]:
    share = samples if count == 10 else samples // 5
    rows = list(errors_by_tolerance(model, np.logspace(3, -9, 13), share, test_vectors=count))
    table += [{"test vectors": count, "samples": share, **row} for row in rows]
    by_tests.plot([row["tol"] for row in rows], [row["max"] for row in rows], ".-", label=count)
    if count == 10:
        draw(by_tolerance, rows, "tol", [*PERCENTILES, "tol"], title="10 test vectors")
draw(by_tests, rows, "tol", ["tol"], title="largest error, by test vectors")
write_csv(args.output / "helmholtz_adaptivity.csv", table)
figure.savefig(args.output / "helmholtz.png")
