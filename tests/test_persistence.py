"""Problems with a store on disk."""

import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lmor_fenicsx as lmor
from models import check, counts, disc, heat, rebuilt, square, thesis


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.parent != folder)


@pytest.fixture(scope="module", params=["default", "thesis"])
def first_run(request, mpirun, tmp_path_factory):
    """A method, the store that two ranks have filled by it, and what they reported."""
    folder = tmp_path_factory.mktemp("store") / "é b"
    return request.param, folder, json.loads(mpirun(2, "stored.py", folder, request.param))


@pytest.mark.long
def test_another_number_of_ranks_repeats_nothing(mpirun, first_run):
    method, folder, first = first_run
    assert first[0]["counts"][1] > 10
    assert first[0]["counts"][5] == (12 if method == "default" else 0)
    for ranks in (3, 1):
        later = json.loads(mpirun(ranks, "stored.py", folder, method))
        assert later == [{"counts": [0] * 6, "size": row["size"]} for row in first]


@pytest.mark.long
def test_a_killed_run_resumes(mpirun, first_run, tmp_path):
    method, _, whole = first_run
    with pytest.raises(pytest.fail.Exception, match="exited with"):
        mpirun(1, "stored.py", tmp_path, method, 9)
    resumed = json.loads(mpirun(2, "stored.py", tmp_path, method))
    assert resumed[0]["counts"][:2] == [0, whole[0]["counts"][1] - 8]
    assert resumed[0]["counts"][5] == 0
    assert [row["size"] for row in resumed] == [row["size"] for row in whole]


def test_two_runs_at_once(mpirun, tmp_path):
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(mpirun, 1, "stored.py", tmp_path, "default") for _ in range(2)]
    one, other = ([row["size"] for row in json.loads(run.result())] for run in runs)
    # Each has checked its bounds. The later one may go on from bases that the other has enriched.
    assert one == pytest.approx(other, rel=0.1)
    rows = json.loads(mpirun(1, "stored.py", tmp_path, "default"))
    assert [row["counts"] for row in rows] == [[0] * 6] * 3


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(("options", "expected"), [(None, (1, 2, 1)), (thesis(), (1, 4, 0))])
def test_a_renumbered_mesh_repeats_only_the_changed_region(tmp_path, degree, options, expected):
    domain, arguments = square(30 // degree), {"store": tmp_path, "options": options}
    heat(rebuilt(domain, seed=1), degree).problem((5, 5), **arguments).solve()
    model = heat(rebuilt(domain, seed=2), degree)
    model.sigma.x.array[disc(model.sigma, (0.1, 0.1), 0.06)] = 1e3
    solution = model.problem((5, 5), **arguments).solve()
    check(model, solution, 1e-3)
    work = solution.work
    assert (work.assemblies, work.trainings, work.factorizations) == expected


def test_damaged_entries_are_recomputed(tmp_path):
    model = heat(square(20))
    model.problem((3, 3), store=tmp_path).solve()
    for path in entries(tmp_path)[::3]:
        data = bytearray(path.read_bytes())
        data[-1] ^= 1
        path.write_bytes(data)
    with pytest.warns(lmor.LmorWarning, match="damaged"):
        solution = model.problem((3, 3), store=tmp_path).solve()
    check(model, solution, 1e-3)
    assert sum(counts(solution)) > 0
    assert counts(model.problem((3, 3), store=tmp_path).solve()) == [0] * 5


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_nothing(tmp_path, monkeypatch, code):
    model = heat(square(20))
    model.problem((2, 1)).solve()  # the form compiler needs the disk too

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.warns(lmor.LmorWarning, match=os.strerror(code)):
        patch.setattr(os, "replace", refuse)
        solution = model.problem((3, 3), store=tmp_path).solve()
    check(model, solution, 1e-3)


def test_a_size_limit(tmp_path):
    model = heat(square(20))
    problem = model.problem((3, 3), store=lmor.Store(tmp_path, limit=1e5))
    check(model, problem.solve(), 1e-3)
    assert 0 < sum(path.stat().st_size for path in entries(tmp_path)) <= 1e5
    problem.store.prune(0)
    assert not entries(tmp_path)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    model = heat(square(8))
    model.problem(2, store=tmp_path).solve()
    (mark,) = tmp_path.glob("*.json")
    mark.write_text(json.dumps(json.loads(mark.read_text()) | {"version": 2}))
    before = [path.read_bytes() for path in (mark, *entries(tmp_path))]
    with pytest.raises(lmor.LmorError, match="store format 2"):
        model.problem(2, store=tmp_path).solve()
    assert before == [path.read_bytes() for path in (mark, *entries(tmp_path))]


@pytest.mark.parametrize("options", [lmor.Options(training="none"), thesis(training_tol=0.1)])
def test_enrichment_persists(tmp_path, options):
    model = heat(square(24))
    arguments = {"store": tmp_path, "options": options}
    first = model.problem((3, 3), **arguments).solve(tol=1e-5)
    again = model.problem((3, 3), **arguments).solve(tol=1e-5)
    assert first.work.enrichments > 0 and counts(again) == [0] * 5
    assert np.allclose(again.function.x.array, first.function.x.array)
