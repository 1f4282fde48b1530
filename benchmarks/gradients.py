"""What a gradient by a parameter costs beside a solve."""

import numpy as np
from edits import Model, Setting
from harness import in_a_process, require, timed
from ufl import SpatialCoordinate, TestFunction, TrialFunction, conditional, dx, grad, inner, lt

import lmor_fenicsx as lmor


def gradient(n=360, subdomains=8, values=9):
    """Gradients beside solves, each on a problem of its own and at values that are new to it."""
    setting = Setting((n, n), (subdomains,) * 2)
    (solves, size), (gradients, _) = (
        in_a_process(run, setting, values, by_gradient) for by_gradient in (False, True)
    )
    print(f"{size:,} unknowns")
    parts = {"The first call": [0], "The second value, which trains the range": [1]}
    parts["A further value, the median"] = list(range(2, values))
    for name, at in parts.items():
        solve, slope = (np.median(np.array(each)[at]) for each in (solves, gradients))
        print(f"{name}: solve {solve:.3f} s, gradient {slope:.3f} s, {slope / solve:.2f} solves")


def run(setting, count, by_gradient):
    """A band's conductivity is the parameter, and the output is a mean far from it."""
    for each, length in ((setting.tiny(), 3), (setting, count)):
        model, seconds = Model(each), []
        u, v, x = TrialFunction(model.V), TestFunction(model.V), SpatialCoordinate(model.V.mesh)
        band = conditional(lt(abs(x[1] - 0.4), 0.05), 1, 0) * inner(grad(u), grad(v)) * dx
        problem = lmor.LocalizedProblem(
            [(1, model.a), (lambda p: p["mu"], band)],
            model.L,
            model.bcs,
            subdomains=each.subdomains,
            parameters={"mu": lmor.Range(1, 100, log=True)},
            outputs={"mean": inner(conditional(lt(0.8, x[1]), 1.0, 0.0), v) * dx},
        )
        for mu in np.geomspace(2, 90, length):
            call = (problem.gradient, "mean", "mu") if by_gradient else (problem.solve,)
            result, took = timed(*call, {"mu": mu})
            seconds.append(took)
    if by_gradient:
        ends = problem.sweep([{"mu": mu * f} for f in (0.99, 1.01)], tol=1e-5)
        difference = (ends[1].outputs["mean"] - ends[0].outputs["mean"]) / (0.02 * mu)
        require(abs(result / difference - 1) < 0.01, "the gradient agrees with a difference")
    return seconds, model.V.dofmap.index_map.size_global
