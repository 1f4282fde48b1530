"""The core under mpirun."""

import json

import pytest

from models import COUNTS, check, heat, square

NAMES = (*COUNTS, "factorizations", "opened", "closed")


@pytest.mark.parametrize("ranks", [1, 3])
def test_bad_input_is_refused_on_every_rank(mpirun, ranks):
    assert "all refused" in mpirun(ranks, "bad_input.py")


@pytest.mark.long
def test_results_do_not_depend_on_the_ranks(mpirun):
    serial, parallel = (json.loads(mpirun(ranks, "ranks.py", "assorted")) for ranks in (1, 3))
    for one, other in zip(serial, parallel, strict=True):
        assert one.pop("counts") == other.pop("counts")
        assert one == pytest.approx(other, rel=1e-3)


def test_two_subdomains_on_three_ranks(mpirun):
    default, thesis = (
        dict(zip(NAMES, row["counts"], strict=True))
        for row in json.loads(mpirun(3, "ranks.py", "few_subdomains"))
    )
    assert [default[n] for n in ("assemblies", "trainings", "factorizations", "opened")] == [
        1,
        0,
        1,
        1,
    ]
    assert (thesis["assemblies"], thesis["trainings"]) == (1, 1)


@pytest.mark.long
def test_each_kind_of_problem_with_ranks_that_own_nothing(mpirun):
    results = json.loads(mpirun(3, "ranks.py", "idle_ranks"))
    # Without a coercivity, errors in a product are estimates.
    assert [certified for *_, certified in results] == [True] * 6 + [False] * 6
    for true, error, certified in results:
        assert error <= 1e-3 and true <= (error if certified else 1e-3)


@pytest.fixture(scope="module")
def groups(mpirun):
    return json.loads(mpirun(4, "ranks.py", "groups", timeout=400))


@pytest.mark.complex_build
@pytest.mark.long
def test_four_ranks_in_groups_of_one_two_and_four(groups):
    for rows in groups.values():
        for name, row in rows.items():
            alone = groups["1"][name]
            assert (row["size"], row["counts"]) == (alone["size"], alone["counts"])
            assert row["error"] == pytest.approx(alone["error"], rel=1e-3)
    assert all(row["shared"] == [0] * 4 for row in groups["1"].values())


@pytest.mark.complex_build
@pytest.mark.parametrize("size", ["2", "4"])
@pytest.mark.long
def test_groups_share_both_phases_and_keep_their_factors(groups, size):
    first, loads, edit, thesis = groups[size].values()
    assert min(first["shared"]) > 0 and min(thesis["shared"]) > 0
    assert (first["training"], first["estimator"]) == (4, 4)  # the interfaces; the subdomains
    assert loads["shared"] == [0] * 4
    assert "training" not in edit and edit["estimator"] == 1
    booked = [row["counts"][NAMES.index("factorizations")] for row in (first, loads, edit)]
    assert booked == [4, 0, 1]


@pytest.mark.long
def test_each_kind_of_problem_in_a_group_and_with_a_cap_on_memory(mpirun):
    results = json.loads(mpirun(2, "ranks.py", "kinds_in_a_group"))
    assert len(results) == 4
    for alone, *others in results:
        assert alone["true"] <= alone["error"] <= 1e-3
        for row in others:
            assert (row["size"], row["counts"][:5]) == (alone["size"], alone["counts"][:5])
            for name in ("true", "error"):
                assert row[name] == pytest.approx(alone[name], rel=1e-4, abs=1e-11)


def test_the_factors_of_problems_that_are_gone_are_freed(mpirun):
    result = json.loads(mpirun(2, "ranks.py", "passing_problems"))
    assert result == {"open": [[4, 4]] * 4 + [[0, 0]], "teams": 1}


def test_a_failure_in_one_group_reaches_all_ranks_and_can_be_mended(mpirun):
    result = json.loads(mpirun(4, "ranks.py", "failing_in_a_group"))
    (message,) = set(result["messages"])
    assert "singular in subdomain 3" in message
    assert result["counts"][NAMES.index("factorizations")] == 1


@pytest.mark.complex_build
@pytest.mark.long
def test_no_rank_holds_all_of_a_distributed_reduced_system(mpirun):
    results = json.loads(mpirun(3, "ranks.py", "distributed"))
    assert len(results) == 8
    for updated, distributed in map(dict.values, results):
        everything = set(updated["held"][0])
        assert len(everything) >= 6 and all(set(held) == everything for held in updated["held"])
        assert [len(held) for held in distributed["held"]] == [len(everything) // 3] * 3
        assert len(set().union(*distributed["held"])) == len(everything)
        assert (distributed["size"], distributed["counts"]) == (updated["size"], updated["counts"])
        assert distributed["error"] == pytest.approx(updated["error"], rel=1e-4)
        assert distributed["true"] <= distributed["error"] <= 1e-3


def test_the_thesis_reduced_system_on_all_ranks(mpirun):
    updated, distributed = json.loads(mpirun(3, "ranks.py", "distributed_thesis"))
    assert max(updated["shared"]) == 0 < min(distributed["shared"])
    assert distributed["error"] == pytest.approx(updated["error"], rel=1e-6)


def test_two_problems_on_halves_of_the_world(mpirun):
    results = json.loads(mpirun(4, "ranks.py", "subcommunicator"))
    assert results[0] == results[2] != results[1] == results[3]


@pytest.mark.long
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
    assert marks and json.loads(cold)[0]["counts"][0] == 1
    assert mpirun(2, script, **arguments).count("True") == 2


def test_more_subdomains_than_mpi_has_communicators():
    model = heat(square(100))
    solution = model.problem((50, 50)).solve(tol=1e-2)
    assert solution.work.assemblies == 2500
    check(model, solution, 1e-2)


@pytest.mark.long
def test_no_message_exceeds_the_block_size(mpirun, tmp_path):
    assert "all arrived" in mpirun(3, "large_messages.py", tmp_path)
