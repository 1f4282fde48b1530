"""The small runs of the studies on estimators and enrichment."""

import numpy as np
import pytest


@pytest.fixture
def run(small_run):
    """Runs a script; gives a function from a column, and the values of others, to an array."""

    def run(name):
        rows = small_run(name)
        return lambda column, **where: np.array(
            [float(row[column]) for row in rows if where.items() <= row.items()]
        )

    return run


def test_reuse_saves_trainings_and_local_solves(run):
    column = run("reuse")
    trainings = column("trainings", training="range_finder")
    assert trainings[0] == trainings[2] == 2 * 4 * 3 > trainings[1] > 0
    assert not column("trainings", training="none").any() and column("bound").max() <= 5e-5
    reused, fresh = column("local_solves", training="none", geometry="2")
    assert 0 < reused < fresh


def test_the_estimators_follow_the_error(run):
    column = run("estimator_against_error")
    true, certified, whole, local = map(column, ("true", "certified", "global", "localized"))
    assert (true <= certified).all() and certified[-1] <= min(2e-5, 20 * true[-1])
    assert (true <= (1 + np.pi**-2) * whole).all()  # the coercivity constant that the plot omits
    assert 0.5 < local[-1] / whole[-1] <= 2.01  # at most the root of the overlap


def test_the_gram_matrix_stalls_at_the_root_of_the_precision(run):
    column = run("splittings")
    true, stable, gram = (column(name, steered_by="stable") for name in ("true", "stable", "gram"))
    resolved = true > 1e-12
    assert (true <= stable)[resolved].all() and (stable <= 12 * true)[resolved].all()
    assert gram[:8] == pytest.approx(stable[:8], rel=1e-4)
    assert stable[-1] < 1e-11 and 1e-9 < gram[-1] < 1e-6
    assert column("true", steered_by="gram")[-1] > 100 * true[-1]


def test_both_enrichment_algorithms_keep_the_inequalities_of_the_proof(run):
    column = run("enrichment_algorithms")
    assert (column("gain") >= column("guaranteed_gain")).all()
    for name in ("descent", "largest_over_mean", "localization"):
        assert column(name).min() > 1 - 1e-3
    plain, coupled = (column("error", algorithm=a) for a in ("residual_based", "globally_coupled"))
    assert len(coupled) < len(plain) and max(plain[-1], coupled[-1]) < 1e-6
