"""Sparse factors stay open from call to call, within what MPI's communicators allow."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse

import lmor_fenicsx as lmor
from lmor_fenicsx.linalg import factorization, kept_factors
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.linalg.kept_factors import FEWEST_OPEN, MOST_OPEN, KeptFactors
from models import check, disc, heat, square

SIZE = factorization.DENSE_SIZE + 1


@pytest.fixture
def opened(monkeypatch):
    """The MUMPS factors that this test has made and that are open."""
    found = set()

    class Watched(factorization.Mumps):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            found.add(id(self))

        def close(self):
            found.discard(id(self))
            super().close()

    monkeypatch.setattr(factorization, "Mumps", Watched)
    return found


def scan(factors, count, version=1):
    """One call that solves with so many matrices in turn; returns how many it factorized."""
    factors.begin(MPI.COMM_SELF, MPI.COMM_SELF, needs_room=True)
    for k in range(count):
        matrix = (k + version) * scipy.sparse.eye_array(SIZE, format="csr")
        solve = factors.solver(k, version, matrix.copy, True)
        assert solve(np.ones((SIZE, 1))) == pytest.approx(1 / (k + version))
    factors.end()
    return factors.made.total()


def test_a_scan_over_more_than_fit_finds_most_of_those_that_do(opened):
    factors, count = KeptFactors(Factorizer()), MOST_OPEN + 40
    assert scan(factors, count) == count and len(opened) == MOST_OPEN
    for _ in range(2):
        assert 40 <= scan(factors, count) <= 40 + FEWEST_OPEN and len(opened) == MOST_OPEN


def test_problems_share_the_cap_and_the_latest_has_its_way(opened):
    problems = [KeptFactors(Factorizer()) for _ in range(200)]
    assert [scan(factors, 3) for factors in problems] == [3] * 200
    assert len(opened) == MOST_OPEN
    assert (scan(problems[-50], 3), scan(problems[0], 3)) == (0, 3)
    problems.clear()
    assert not opened


def test_what_is_replaced_or_given_up_is_freed(opened):
    factors = KeptFactors(Factorizer())
    assert (scan(factors, 5), scan(factors, 5, version=2), len(opened)) == (5, 5, 5)
    factors.retain(lambda name: name < 2)
    assert (scan(factors, 2, version=2), len(opened)) == (0, 2)


def sparse_problem(**options):
    model = heat(square(56))
    return model, model.problem((4, 4), options=lmor.Options(local_solver="sparse", **options))


def test_loads_factorize_nothing_and_an_edit_only_its_subdomain(opened):
    model, problem = sparse_problem()
    assert problem.solve().work.where["factorizations"] == tuple(range(16))
    before = set(opened)
    model.bcs[0].g.value[...] = 3
    check(model, solution := problem.solve(), 1e-3)
    assert solution.work.factorizations == 0 and opened == before and len(before) == 32
    model.sigma.x.array[disc(model.sigma, (0.1, 0.1), 0.05)] = 1e3
    check(model, solution := problem.solve(), 1e-3)
    assert solution.work.where["factorizations"] == (0,) and len(opened) == 32
    del problem, solution
    gc.collect()
    assert not opened


def test_what_did_not_fit_is_counted(monkeypatch):
    monkeypatch.setattr(kept_factors, "MOST_OPEN", 20)
    model, problem = sparse_problem()
    assert problem.solve().work.factorizations > 16
    model.bcs[0].g.value[...] = 3
    check(model, solution := problem.solve(), 1e-3)
    assert solution.work.factorizations > 0


def test_with_a_cap_on_memory_none_outlasts_a_call(opened):
    model, problem = sparse_problem(memory=1e9)
    check(model, problem.solve(), 1e-3)
    assert not opened and problem.solve().work.factorizations == 16
