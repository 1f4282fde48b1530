"""Ctrl-C between any two lines that keep track of edits leaves the next solve right."""

import sys
from contextlib import suppress

import pytest

from lmor_fenicsx.pipeline.keys import KeyTable
from lmor_fenicsx.sources.changes import Constraints, Watch
from lmor_fenicsx.sources.mesh_source import MeshSource
from models import check, disc, heat, square


def traced_solve(problem, function, stop=None):
    """Returns a (line, visit) for each step of `function`, and interrupts it at the step `stop`."""
    steps, previous = [], sys.gettrace()

    def trace(frame, event, _):
        if frame.f_code is not function.__code__:
            return None
        if event == "line":
            steps.append((frame.f_lineno, sum(line == frame.f_lineno for line, _ in steps)))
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
