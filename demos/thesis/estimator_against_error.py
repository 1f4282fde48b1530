"""The estimators beside the true H1 error, step by step through an enrichment on the channels."""

import warnings

from common import Channels, arguments, write_csv
from matplotlib.figure import Figure

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import estimators
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.decompositions import partition_of_unity

args = arguments(__doc__)
n, boxes = (44, 4) if args.small else (200, 8)
contrasts = (1e5, 1e2, 1.0) if args.full else (1e5,)
TOL, MOST_STEPS = 2e-5, 60

channels = Channels(n)
coercivity = estimators.h1_coercivity(1, estimators.friedrichs_constant((1, 1), (2, 0)))
warnings.simplefilter("ignore", lmor.LmorWarning)  # each solve takes one step, short of TOL
rows, figure = [], Figure(figsize=(5 * len(contrasts), 4), layout="constrained")
for k, mu in enumerate(contrasts):
    point, table = {"mu": mu}, []
    problem = channels.problem(
        (boxes, boxes),
        product=channels.h1,
        coercivity=coercivity,
        training="none",
        training_set=[point],
        max_enrichments=1,
    )
    system = Assembled(problem)
    matrix, rhs, exact = system.matrix(point), system.rhs(point), system.solve(point)
    patches = estimators.supports(partition_of_unity(system))
    h1 = system.product()
    with estimators.DualNorms(h1) as whole, estimators.DualNorms(h1, patches) as local:
        for step in range(1, MOST_STEPS + 1):
            solution = problem.solve(point, tol=TOL)
            reduced = estimators.free_values(system, solution.function)
            residual, norm = rhs - matrix @ reduced, system.norm(reduced, lifted=True)
            # As in the thesis' plot, its two estimators have all their constants set to 1.
            localized = estimators.localized_estimator(local(residual), constant=1)
            errors = {
                "true": system.norm(exact - reduced) / system.norm(exact, lifted=True),
                "global": estimators.new_relative(whole(residual)[0], norm),
                "localized": estimators.new_relative(localized, norm),
                "certified": solution.error,
            }
            table.append(errors)
            rows.append({"mu": mu, "step": step, "size": solution.size, **errors})
            if solution.error <= TOL:
                break
    print(f"mu = {mu:g}, step {step}:", *(f"{name} {value:.1e}" for name, value in errors.items()))
    axes = figure.add_subplot(1, len(contrasts), k + 1)
    for name in errors:
        axes.semilogy(range(1, step + 1), [row[name] for row in table], ".-", label=name)
    axes.set(xlabel="enrichment step", ylabel="relative H1 error", title=f"mu = {mu:g}")
    axes.legend()
figure.savefig(args.output / "estimator_against_error.png")
write_csv(args.output / "estimator_against_error.csv", rows)
