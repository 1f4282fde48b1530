"""Time and evaluations of the range finder and of SLEPc on a long interface, at tol = 1e-4."""

import time

from common import arguments, write_csv
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from two_sided import TwoSided

from lmor_fenicsx.toolbox.range_finder import PLAIN_VARIANT, optimal_range, randomized_range_finder

args = arguments(__doc__)
model = TwoSided(20 if args.small else 200 if args.full else 100, length=1, width=8)
rows = []


def measure(name, method, **options):
    start = time.process_time()
    found = method(T, **model.products, **options)
    seconds = time.process_time() - start
    counts = {"evaluations": found.evaluations, "adjoint evaluations": found.adjoint_evaluations}
    quality = {"size": found.basis.shape[1], "error": model.error(found.basis)}
    rows.append({"method": name, "seconds": seconds, **counts, **quality})
    print(f"{name}: {seconds:.2f} s,", {**counts, **quality})


start = time.process_time()
with threadpool_limits(1), model.operator() as T:
    rows.append({"method": "factorization", "seconds": time.process_time() - start})
    print(f"{T.unknowns:,} unknowns, factorized in {rows[0]['seconds']:.2f} s; T is {T.shape}")
    measure("plain", randomized_range_finder, tol=1e-4, rng=0, **PLAIN_VARIANT)
    measure("SLEPc, as many as plain", optimal_range, size=rows[-1]["size"])
    measure("blocks, no SVD", randomized_range_finder, tol=1e-4, rng=0, compress=False)
    measure("default", randomized_range_finder, tol=1e-4, rng=0)
    measure("SLEPc", optimal_range, tol=1e-4)
write_csv(args.output / "interface_cpu_time.csv", rows)

figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.subplots()
bars = axes.barh([row["method"] for row in rows], [row["seconds"] for row in rows])
axes.bar_label(bars, [f" {row['size']} vectors" if "size" in row else "" for row in rows])
axes.set(xlabel="CPU seconds", title=f"{T.unknowns:,} unknowns")
axes.margins(x=0.2)
axes.invert_yaxis()
figure.savefig(args.output / "interface_cpu_time.png")
