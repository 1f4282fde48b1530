"""Residual based against globally coupled enrichment, from an empty basis, on 81 patches."""

from itertools import islice

import numpy as np
from common import THESIS_METHOD, Channels, arguments, write_csv
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import enrichment, estimators
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.decompositions import partition_of_unity

args = arguments(__doc__)
n, boxes, steps = (200, 10, 500) if args.full else (44, 4, 60) if args.small else (200, 10, 150)
CONTRAST = 1e5

# Two bars, one heated and one cooled, and three channels of which the middle one joins them.
channels = Channels(n)
V, sigma, source = channels.V, channels.conductor.copy(), channels.conductor.copy()
x, y, _ = sigma.function_space.tabulate_dof_coordinates().T
left, right = ((abs(x - centre) < 0.04) & (abs(y - 0.5) < 0.48) for centre in (0.06, 0.94))
thin = (channels.conductor.x.array != 0) & (abs(x - 0.5) < 0.4)
sigma.x.array[:] = np.where(left | right | thin, CONTRAST, 1)
source.x.array[:] = 1e5 * right - 1e5 * left
walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
u, v = TrialFunction(V), TestFunction(V)
problem = lmor.LocalizedProblem(
    sigma * inner(grad(u), grad(v)) * dx,
    inner(source, v) * dx,
    bcs=[fem.dirichletbc(scalar(0), walls, V)],
    subdomains=(boxes, boxes),
    options=lmor.Options(**THESIS_METHOD),
)
system = Assembled(problem)
exact, patches = system.solve(), estimators.supports(partition_of_unity(system))
friedrichs = estimators.friedrichs_constant((1, 1), (2, 2))
constant = estimators.energy_localization_constant(4, np.sqrt(2) * boxes, CONTRAST, friedrichs)
rate = enrichment.guaranteed_rate(len(patches), constant)
print(f"{len(patches)} patches, c^2 = {constant**2:.4g}, guaranteed gain a step {1 - rate:.3g}")

rows, figure = [], Figure(figsize=(13, 4), layout="constrained")
decay, gain, sharpness = figure.subplots(1, 3)
with estimators.DualNorms(system.matrix(), patches) as spaces:
    for algorithm in enrichment.residual_based, enrichment.globally_coupled:
        name, errors, norms = algorithm.__name__, [], []
        for step in islice(algorithm(spaces, system.rhs()), steps + 1):
            errors.append(system.norm(exact - step.solution))
            norms.append(step.norms)
            # Below this the direct solve is no reference any more.
            if errors[-1] < 1e-8 * errors[0]:
                break
        e, squares = np.array(errors), np.array(norms[:-1]) ** 2
        columns = {
            "error": e[:-1] / e[0],
            "gain": 1 - e[1:] / e[:-1],
            # The proof's three inequalities, each as its larger side over its smaller one.
            "descent": (e[:-1] ** 2 - squares.max(axis=1)) / e[1:] ** 2,
            "largest_over_mean": squares.max(axis=1) / squares.mean(axis=1),
            "localization": constant**2 * squares.sum(axis=1) / e[:-1] ** 2,
        }
        for k, values in enumerate(zip(*columns.values(), strict=True)):
            row = dict(zip(columns, values, strict=True))
            rows.append({"algorithm": name, "step": k, **row, "guaranteed_gain": 1 - rate})
        decay.semilogy(e / e[0], label=name.replace("_", " "))
        gain.semilogy(columns["gain"], linewidth=0.7)
        if algorithm is enrichment.residual_based:
            for label in list(columns)[2:]:
                sharpness.semilogy(columns[label], label=label.replace("_", " "))
        print(f"{name}: error {e[-1] / e[0]:.1e} after {len(e) - 1} steps")

gain.axhline(1 - rate, color="black", label="guaranteed")
titles = "relative energy error", "1 − ‖e(n + 1)‖ / ‖e(n)‖", "slack in the proof, residual based"
for axes, title in zip(figure.axes, titles, strict=True):
    axes.set(xlabel="step", title=title)
    axes.legend()
figure.savefig(args.output / "enrichment_algorithms.png")
write_csv(args.output / "enrichment_algorithms.csv", rows)
