"""The core under mpirun."""

import json

import pytest

from models import check, heat, square


@pytest.mark.parametrize("ranks", [1, 3])
def test_bad_input_is_refused_on_every_rank(mpirun, ranks):
    assert "all refused" in mpirun(ranks, "bad_input.py")


def test_results_do_not_depend_on_the_ranks(mpirun):
    serial, parallel = (json.loads(mpirun(ranks, "ranks.py", "assorted")) for ranks in (1, 3))
    for one, other in zip(serial, parallel, strict=True):
        assert one.pop("counts") == other.pop("counts")
        assert one == pytest.approx(other, rel=1e-3)


def test_two_subdomains_on_three_ranks(mpirun):
    assert json.loads(mpirun(3, "ranks.py", "few_subdomains"))["counts"][:2] == [1, 1]


@pytest.mark.complex_build
def test_four_ranks_in_groups_of_one_two_and_four(mpirun):
    results = json.loads(mpirun(4, "ranks.py", "groups", timeout=400))
    for result in results.values():
        assert (result["size"], result["counts"]) == (results["1"]["size"], results["1"]["counts"])
        assert result["error"] == pytest.approx(results["1"]["error"], rel=1e-3)
    assert min(results["2"]["shared"]) > 0 and min(results["4"]["shared"]) > 0


def test_the_reduced_system_on_all_ranks(mpirun):
    updated, distributed = json.loads(mpirun(3, "ranks.py", "distributed")).values()
    assert (updated["ranks"], distributed["ranks"]) == (0, 3)
    assert distributed["error"] == pytest.approx(updated["error"], rel=1e-6)


def test_two_problems_on_halves_of_the_world(mpirun):
    results = json.loads(mpirun(4, "ranks.py", "subcommunicator"))
    assert results[0] == results[2] != results[1] == results[3]


def test_a_cold_cache_on_four_ranks_and_then_a_stale_lock(mpirun, tmp_path):
    (tmp_path / "dolfinx_jit_options.json").write_text('{"timeout": 1}')
    arguments = {"env": {"XDG_CACHE_HOME": tmp_path}, "cwd": tmp_path}
    cold = mpirun(4, "ranks.py", "few_subdomains", **arguments)
    # An interrupted compiler leaves its source file, and no mark that it is done.
    script = tmp_path / "solve.py"
    script.write_text("from models import *\nprint(heat(square(12)).problem(2).solve().certified)")
    marks = list(tmp_path.rglob("*.c.cached"))
    for mark in marks:
        mark.unlink()
    assert marks and json.loads(cold)["counts"][0] == 1
    assert mpirun(2, script, **arguments).count("True") == 2


def test_more_subdomains_than_mpi_has_communicators():
    model = heat(square(100))
    solution = model.problem((50, 50)).solve(tol=1e-2)
    assert solution.work.assemblies == 2500
    check(model, solution, 1e-2)


def test_no_message_exceeds_the_block_size(mpirun, tmp_path):
    assert "all arrived" in mpirun(3, "large_messages.py", tmp_path)
