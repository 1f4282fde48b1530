"""Implicit Euler for heat with a moving source: the matrix stays, and all of the load changes."""

import numpy as np
from comparison import check, medians
from dolfinx import fem
from edits import Model, Setting
from harness import gigabytes, in_a_process, solve_to_field, timed
from peers import Mumps, System
from ufl import TestFunction, TrialFunction, dx, inner

import lmor_fenicsx as lmor

STEP = 1e-3


class Heating:
    """The log-normal square, which starts cold. The source goes round its middle in 40 steps."""

    def __init__(self, setting):
        steady = Model(setting)
        self.last, self.source = fem.Function(steady.V), fem.Function(steady.V)
        self.x = steady.V.tabulate_dof_coordinates().T
        u, v = TrialFunction(steady.V), TestFunction(steady.V)
        self.a, self.bcs = steady.a + inner(u / STEP, v) * dx, steady.bcs
        self.L = inner(self.last / STEP + self.source, v) * dx

    def prepare(self, k, fields):
        """Set the load of step `k`, given the fields of the steps before it."""
        centre = 0.5 + 0.5j + 0.25 * np.exp(2j * np.pi * k / 40)
        self.source.x.array[:] = np.exp(-(abs(self.x[0] + 1j * self.x[1] - centre) ** 2) / 0.05**2)
        self.last.x.array[:] = fields[k - 1] if k else 0


def time_steps(n=500, subdomains=10, steps=20, alone=False):
    """Implicit time steps, each to its field, beside steps on a kept MUMPS factor."""
    setting = Setting((n, n), (subdomains,) * 2)
    ours, fields, memory = in_a_process(localized_steps, setting, steps)
    print(f"{len(fields[0]):,} unknowns; peak memory {memory:.2f} GB")
    print(f"First step: {medians(ours[:1])}")
    print("Later steps:", *(f"{step['seconds']:.3f} s ({step['steps']})" for step in ours[1:]))
    print(f"Median step: {medians(ours[1:])}\nLast step: {ours[-1]['work']}", flush=True)
    errors = np.zeros(steps)
    if not alone:
        seconds, errors = in_a_process(plain_steps, setting, fields)
        mine, kept = np.median([step["seconds"] for step in ours[1:]]), np.median(seconds[1:])
        print(f"MUMPS: first step {seconds[0]:.2f} s, median step {kept:.3f} s")
        print(f"A step costs {mine / kept:.2f} steps on the kept factor.")
        sharpness = np.divide([step["bound"] for step in ours], errors)
        print(
            f"Bound / true error: median {np.median(sharpness):.2f}, at most {max(sharpness):.2f}"
        )
    for step, error in zip(ours, errors, strict=True):
        check(step, error)


def localized_steps(setting, count):
    for each, length in ((setting.tiny(), 2), (setting, count)):
        model, steps, fields = Heating(each), [], []
        problem = lmor.LocalizedProblem(model.a, model.L, model.bcs, subdomains=each.subdomains)
        for k in range(length):
            model.prepare(k, fields)
            step, field = solve_to_field(problem)
            steps.append(step)
            fields.append(field.x.array)
    return steps, fields, gigabytes()


def plain_steps(setting, fields):
    """Each step starts from the library's last field, so that both solve the same system."""
    model = Heating(setting)
    system = System(model)
    direct, seconds, errors = Mumps(system), [], []
    for k, field in enumerate(fields):
        model.prepare(k, fields)
        assembly = timed(system.assemble_load if k else system.assemble)[1]
        took, exact = direct.solve()
        seconds.append(assembly + took)
        errors.append(system.true_error(exact)(field))
    return seconds, errors
