"""Ctrl-C between any two lines that keep track of edits leaves the next solve right."""

import sys
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from dolfinx import default_scalar_type as scalar
from dolfinx import fem

from lmor_fenicsx.pipeline.keys import KeyTable
from lmor_fenicsx.pipeline.split.interfaces import Interfaces
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.element_sum import UpdatedFactors
from lmor_fenicsx.runtime.stage import Stage
from lmor_fenicsx.sources.changes import Constraints, Watch
from lmor_fenicsx.sources.mesh_source import MeshSource
from models import check, disc, heat, square


def traced_solve(problem, function, stop=None):
    """Returns a (line, visit) for each step of `function`, and interrupts it at the step `stop`."""
    steps, visits, previous = [], Counter(), sys.gettrace()

    def trace(frame, event, _):
        if frame.f_code is not function.__code__:
            return None
        if event == "line":
            steps.append((frame.f_lineno, visits[frame.f_lineno]))
            visits[frame.f_lineno] += 1
            if steps[-1] == stop:
                raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            problem.solve()
    finally:
        sys.settrace(previous)
    return steps


@pytest.mark.parametrize(
    "function",
    [Constraints.update, Watch.look, MeshSource._update_inputs, KeyTable.several],
    ids=lambda function: function.__qualname__,
)
def test_a_solve_after_an_interrupted_one(function):
    model = heat(square(8))
    problem = model.problem((2, 2))
    problem.solve()

    def edit():
        model.bcs[0].g.value[...] += 1
        model.sigma.x.array[disc(model.sigma, (0.3, 0.6), 0.2)] *= 1.5

    edit()
    last_visits = dict(traced_solve(problem, function))
    assert len(last_visits) > 4
    for stop in last_visits.items():
        edit()
        assert traced_solve(problem, function, stop)[-1] == stop
        check(model, problem.solve(), 1e-3)


@pytest.mark.parametrize(
    "function",
    [Stage.update, Subdomains.update, Interfaces.begin, UpdatedFactors.factorize],
    ids=lambda function: function.__qualname__,
)
@pytest.mark.parametrize("undone", [False, True], ids=["kept", "undone"])
def test_an_edit_whose_solve_is_interrupted(function, undone):
    """The edit changes a coefficient, a boundary value and the unknowns of an interface."""
    model, rng = heat(square(8)), np.random.default_rng(int(undone))
    problem = model.problem((2, 2))
    x = model.V.tabulate_dof_coordinates()
    point = np.flatnonzero(np.isclose(x[:, :2], [0.5, 0.25]).all(axis=1)).astype(np.int32)
    plain, held = model.bcs, [*model.bcs, fem.dirichletbc(scalar(2), point, model.V)]

    def edit():
        before = model.sigma.x.array.copy(), model.bcs[0].g.value.copy(), model.bcs
        model.sigma.x.array[disc(model.sigma, (0.3, 0.6), 0.2)] = 10 ** rng.uniform(0, 2)
        model.bcs[0].g.value[...] = rng.uniform(1, 2)
        problem.bcs = model.bcs = held if model.bcs is plain else plain
        return before

    for _ in range(3):
        edit()
        last_visits = dict(traced_solve(problem, function))
    assert len(last_visits) > 4
    for line, last in last_visits.items():
        # Which visits there are depends on the history, but there always is a first.
        for visit in (rng.integers(last + 1), 0, 0):
            before = edit()
            if traced_solve(problem, function, (line, visit))[-1] == (line, visit):
                break
        else:
            pytest.fail(f"line {line} was not reached")
        if undone:
            model.sigma.x.array[:], model.bcs[0].g.value[...], model.bcs = before
            problem.bcs = model.bcs
        check(model, problem.solve(), 1e-3)
