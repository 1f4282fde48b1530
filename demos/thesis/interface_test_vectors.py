"""How the number of test vectors bears on the estimator's effectivity and on the error reached."""

import numpy as np
from common import arguments, write_csv
from matplotlib.figure import Figure
from two_sided import TwoSided, draw, errors_by_tolerance

args = arguments(__doc__)
model = TwoSided(20 if args.small else 160)
samples = 2 if args.small else 50 if args.full else 20
trials = 40 if args.small else 1000 if args.full else 200
counts = [10, 20, 40] if args.small else [3, 5, 10, 20, 40, 80]


def effectivity(**options):
    """The median of estimate / error for a basis of four random vectors."""
    runs = model.runs(trials, size=4, **options)
    return np.median([found.estimate / error for found, error in runs])


figure, table, medians = Figure(figsize=(9, 4), layout="constrained"), [], []
left, right = figure.subplots(1, 2)
for count in counts:
    rows = list(errors_by_tolerance(model, np.logspace(2, -11, 14), samples, test_vectors=count))
    table += [{"test vectors": count, **row} for row in rows]
    left.plot([row["tol"] for row in rows], [row["max"] for row in rows], ".-", label=count)
    # The range finder shares its failure probability among one estimate for each basis size.
    loose = {"test_vectors": count, "failure_probability": 1e-10 * (len(model.y) + 1)}
    medians.append(
        {
            "test vectors": count,
            "plain, 1e-15 a search": effectivity(test_vectors=count),
            "plain, 1e-10 an estimate": effectivity(**loose),
            "default, 1e-10 an estimate": effectivity(plain=False, compress=False, **loose),
        }
    )
write_csv(args.output / "interface_test_vectors.csv", table)
write_csv(args.output / "interface_effectivity.csv", medians)

draw(left, rows, "tol", ["tol"], title=f"largest of {samples} errors, by test vectors")
draw(right, medians, "test vectors", list(medians[0])[1:], ylabel="median effectivity")
figure.savefig(args.output / "interface_test_vectors.png")
