"""The thesis' thermal channels at their full size."""

import json
from functools import cache

import numpy as np
import pytest
import ufl

import lmor_fenicsx as lmor
from models import channels

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def runs(mpirun):
    """The rows of a method on so many ranks. The counts end with factorizations and opened."""
    return cache(
        lambda method, ranks: json.loads(mpirun(ranks, "channels.py", method, timeout=400))
    )


@pytest.mark.parametrize(
    ("method", "ranks", "trained", "between"), [("default", 1, 1.5, 3), ("thesis", 2, 5, 10)]
)
def test_the_bound_holds_and_is_sharp(runs, method, ranks, trained, between):
    assert len(runs(method, ranks)) == 15
    for row in runs(method, ranks):
        assert row["certified"]
        assert row["true"] <= row["error"] <= 1e-3
        assert row["error"] <= (between if row["mu"] == 3e3 else trained) * row["true"]


@pytest.mark.parametrize(
    ("method", "ranks", "most"), [("default", 1, [5, 5, 3, 0]), ("thesis", 2, [10, 10, 7, 10])]
)
def test_edits_repeat_few_trainings(runs, method, ranks, most):
    trainings = [row["counts"][1] for row in runs(method, ranks) if row["mu"] == 1e5]
    assert trainings[0] == 112
    assert all(np.array(trainings[1:]) <= most)
    assert min(trainings[1:4]) > 0


def test_the_range_is_prepared_at_the_second_value_and_then_only_where_edited(runs):
    assemblies, trainings, *_, factorizations, _ = zip(
        *(row["counts"] for row in runs("default", 1)), strict=True
    )
    assert assemblies[::3] == (64, 2, 2, 1, 0)  # the last geometry's subdomains are in the store
    assert trainings[1:3] == (76, 0)
    # Six training values, in the 28 subdomains that have both materials.
    assert factorizations == (64, 5 * 28, 0, 12, 0, 0, 12, 0, 0, 6, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(("method", "ranks"), [("default", 1), ("thesis", 2)])
def test_a_solve_with_no_edit_recomputes_nothing(runs, method, ranks):
    assert [row["again"] for row in runs(method, ranks)] == [[0] * 7] * 15


def test_the_ranks_do_not_matter(runs):
    for row, other in zip(runs("default", 1), runs("default", 3), strict=True):
        assert (row["size"], row["counts"]) == (other["size"], other["counts"])
        assert row["again"] == other["again"]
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
