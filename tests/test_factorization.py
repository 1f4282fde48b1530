"""Sparse factorizations against dense linear algebra."""

from contextlib import closing

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

from lmor_fenicsx.linalg import factorization
from lmor_fenicsx.linalg.factorization import (
    dual_factor,
    factorized,
    negative_eigenvalues,
    schur_complement,
)
from lmor_fenicsx.linalg.mumps import Mumps
from lmor_fenicsx.pipeline.patch import trainer
from models import heat, square, thesis

pytestmark = pytest.mark.complex_build


def matrix_of(kind, n):
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    laplace = scipy.sparse.kronsum(line, line, format="csr")
    upper = scipy.sparse.triu(laplace, 1)
    extra = {
        "definite": 0 * upper,
        "indefinite": -1.003 * scipy.sparse.eye_array(n * n),
        "hermitian": 0.1j * (upper - upper.T),
        "general": 0.3 * upper,
        "complex": 0.3j * upper,
        "lossy": 0.3j * (upper + upper.T),
    }[kind]
    return scipy.sparse.csr_array(laplace + extra), kind not in ("general", "complex", "lossy")


@pytest.mark.parametrize("n", [6, 18])
@pytest.mark.parametrize(
    "kind", ["definite", "indefinite", "hermitian", "general", "complex", "lossy"]
)
@pytest.mark.parametrize("reachable", [True, False])
def test_solves_and_schur_complements(kind, n, reachable, monkeypatch):
    assert factorization.has_schur()
    monkeypatch.setattr(factorization, "has_schur", lambda: reachable)
    monkeypatch.setattr(factorization, "SUPERLU_SIZE", 0 if reachable else 4000)
    matrix, hermitian = matrix_of(kind, n)
    dense, k = matrix.toarray(), n * n - n
    rhs = np.random.default_rng(0).standard_normal((n * n, 3)) * [1, 1j, 1 + 1j]
    with factorized(matrix, hermitian) as solve:
        assert np.allclose(dense @ solve(rhs), rhs)
    schur, definite = schur_complement(matrix, k, hermitian)
    assert np.allclose(np.linalg.inv(schur), np.linalg.inv(dense)[k:, k:])
    assert definite == (kind in ("definite", "hermitian"))
    if hermitian:
        assert negative_eigenvalues(matrix) == (np.linalg.eigvalsh(dense) < 0).sum()


@pytest.mark.parametrize("n", [6, 18])
def test_a_singular_matrix_is_an_error(n):
    matrix = matrix_of("definite", n)[0].tolil()
    matrix[7, :] = matrix[:, 7] = 0
    with pytest.raises(np.linalg.LinAlgError), factorized(matrix.tocsr(), True) as solve:
        solve(np.ones((n * n, 1)))


def test_options_reach_mumps_and_a_short_workspace_is_retried(monkeypatch):
    # Zeros on the diagonal delay pivots, which takes memory that the analysis did not foresee.
    laplace = matrix_of("definite", 60)[0]
    matrix = scipy.sparse.csr_array(laplace - 4.2 * scipy.sparse.eye_array(3600) * (1 - 1e-6))
    statuses, factorize = [], Mumps._factorize
    monkeypatch.setattr(
        Mumps, "_factorize", lambda *a: statuses.append(factorize(*a)) or statuses[-1]
    )
    options = PETSc.Options("lmor_")
    options["mat_mumps_icntl_14"] = 0
    try:
        with closing(Mumps(matrix, symmetric=False)) as factor:
            solution = factor.solve(np.ones((3600, 1)))
        assert options.getInt("mat_mumps_icntl_14") == 0
        with closing(Mumps(laplace, symmetric=True)) as factor:
            assert factor._factor.getMumpsIcntl(14) == 0
    finally:
        options.delValue("mat_mumps_icntl_14")
    assert statuses[0] < 0
    assert np.allclose(matrix @ solution, 1, atol=1e-4)


def test_the_dual_norm_keeps_its_digits_under_cancellation():
    matrix = matrix_of("definite", 6)[0]
    first, small = np.random.default_rng(0).standard_normal((2, 36))
    with factorized(matrix, True) as solve:
        factor = dual_factor(solve, matrix.diagonal(), np.array([first, first + 1e-11 * small]).T)
    exact = 1e-11 * np.sqrt(small @ np.linalg.solve(matrix.toarray(), small))
    assert np.linalg.norm(factor @ [1, -1]) == pytest.approx(exact, rel=1e-3)


def test_blas_has_one_thread_inside_a_solve_only(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    seen, train = [], trainer.train_interface
    monkeypatch.setattr(trainer, "train_interface", lambda *a: seen.append(threads()) or train(*a))
    with threadpoolctl.threadpool_limits(2):
        heat(square(8)).problem((2, 1), options=thesis()).solve()
        assert seen == [{1}] and 2 in threads()
