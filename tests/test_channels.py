"""The thesis' thermal channels at their full size."""

import json

import numpy as np
import pytest
import ufl

import lmor_fenicsx as lmor
from models import channels


@pytest.fixture(scope="module")
def runs(mpirun):
    return {ranks: json.loads(mpirun(ranks, "channels.py", timeout=400)) for ranks in (1, 2, 3)}


@pytest.mark.timeout(900)
def test_the_bound_holds_and_is_sharp(runs):
    assert len(runs[2]) == 15
    for row in runs[2]:
        assert row["certified"]
        assert row["true"] <= row["error"] <= 1e-3
        assert row["error"] <= (10 if row["mu"] == 3e3 else 5) * row["true"]


def test_edits_repeat_few_trainings(runs):
    trainings = [row["counts"][1] for row in runs[2] if row["mu"] == 1e5]
    assert trainings[0] == 112
    assert all(np.array(trainings[1:]) <= [10, 10, 7, 10])
    assert min(trainings[1:4]) > 0


def test_a_solve_with_no_edit_recomputes_nothing(runs):
    assert [row["again"] for row in runs[2]] == [[0] * 5] * 15


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_ranks_do_not_matter(runs, ranks):
    for row, other in zip(runs[2], runs[ranks], strict=True):
        assert (row["size"], row["counts"]) == (other["size"], other["counts"])
        assert row["error"] == pytest.approx(other["error"], rel=1e-2)
        assert row["true"] == pytest.approx(other["true"], rel=1e-2)


def test_training_alone_beats_the_thesis():
    model = channels()
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    h1 = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    options = lmor.Options(training_tol=3e-4, max_enrichments=0)
    points = [{"mu": 10.0**k} for k in range(6)]
    for solution in model.problem((8, 8), options=options).sweep(points, tol=0.5):
        assert solution.work.enrichments == 0
        assert solution.size <= 1178
        assert model.true_error(solution, h1) <= 1.3e-3
