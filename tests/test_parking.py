"""Local results beyond a cap on memory wait on disk."""

import gc
import tracemalloc

import numpy as np
import pytest

import lmor_fenicsx as lmor
from lmor_fenicsx.runtime import parking
from models import check, disc, heat, square


def test_a_cap_saves_memory_and_changes_no_result(tmp_path):
    model, results = heat(square(160)), []
    for memory in (None, 3e5):
        problem = model.problem(
            (4, 4), store=tmp_path / str(memory), options=lmor.Options(memory=memory)
        )
        tracemalloc.start()
        solution = problem.solve()
        gc.collect()
        results.append((tracemalloc.get_traced_memory()[0], solution))
        tracemalloc.stop()
    (free, expected), (capped, solution) = results
    assert capped < 0.5 * free and solution.error == expected.error

    # A solution outlives an edit and the store's entries.
    model.sigma.x.array[disc(model.sigma, (0.4, 0.6), 0.05)] = 1e3
    problem.store.prune(0)
    check(model, problem.solve(), 1e-3)
    assert np.array_equal(solution.function.x.array, expected.function.x.array)


def test_a_full_disk_gives_a_warning_and_the_right_answer(monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(parking._File, "append", refuse)
    model = heat(square(60))
    with pytest.warns(lmor.LmorWarning, match="`memory` no longer holds"):
        solution = model.problem((2, 2), options=lmor.Options(memory=1e5)).solve()
    check(model, solution, 1e-3)
