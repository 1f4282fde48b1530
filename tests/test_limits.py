"""Counts past a limit, and the failures of MPI, MUMPS and SLEPc, are refused by name."""

import itertools
import tracemalloc

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import ufl

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from lmor_fenicsx.meshing import Grid
from lmor_fenicsx.physics.scattering import read_frequencies
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.estimators import DualNorms
from lmor_fenicsx.toolbox.range_finder import a_priori_bound
from lmor_fenicsx.toolbox.stability import Stability
from models import check, heat, square

HUGE = 10**9


def geometry_problem(subdomains):
    return lmor.GeometryProblem(print, print, subdomains=subdomains, mesh_size=1)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: geometry_problem((HUGE, 1)), "too many boxes in `subdomains`"),
        (lambda: geometry_problem((1000, 1000, 1000)), "too many boxes in `subdomains`"),
        (lambda: geometry_problem((range(HUGE), 2)), "too many boxes in `subdomains`"),
        (lambda: Grid([range(HUGE), []]), "too many boxes"),
        (lambda: heat(square(2)).problem((10**400, 1)), "more subdomains"),
        (lambda: lmor.Options(training_set=HUGE), "training_set; ask for at most 10,000"),
        (lambda: heat(square(2)).problem(2).sweep(itertools.repeat({})), "many parameter dicts"),
        (lambda: heat(square(2)).problem(2).reduced_model(range(HUGE)), "many parameter dicts"),
        (lambda: read_frequencies(range(1, HUGE)), "too many `frequencies`"),
        (
            lambda: lmor.randomized_range_finder(np.eye(3), tol=0.1, test_vectors=HUGE),
            "test_vectors",
        ),
        (
            lambda: physics.heat(heat(square(2)).V, conductivity=1, quadrature_degree=HUGE),
            "`quadrature_degree`; ask for at most 100",
        ),
        (lambda: a_priori_bound([1.0], HUGE), "`size`"),
    ],
)
def test_a_huge_count_is_refused_before_anything_is_allocated(call, name):
    tracemalloc.start()
    try:
        with pytest.raises(lmor.LmorError, match=name):
            call()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_more_factors_than_mpi_has_communicators():
    spaces, size = 450, 151
    M = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(spaces * size,) * 2)
    ones = np.ones(size)
    expected = np.sqrt(ones @ scipy.sparse.linalg.spsolve(M.tocsr()[:size, :size], ones))
    with DualNorms(M.tocsr(), list(np.arange(spaces * size).reshape(spaces, size))) as norms:
        assert norms(np.ones(spaces * size)) == pytest.approx(np.full(spaces, expected))


def test_a_program_that_has_taken_the_communicators(mpirun):
    assert "all held" in mpirun(2, "library_failures.py")


@pytest.fixture
def petsc_option():
    options, names = PETSc.Options("lmor_"), []

    def put(name, value):
        options[name] = value
        names.append(name)

    yield put
    for name in names:
        del options[name]


def test_a_failed_solve_of_mumps_is_named_and_loses_nothing(petsc_option):
    model = heat(square(32))
    problem = model.problem((2, 2), options=lmor.Options(local_solver="sparse"))
    petsc_option("mat_mumps_icntl_26", 2)  # asks for half a solve, which cannot be
    with pytest.raises(lmor.LmorError, match=r"MUMPS failed to solve.*INFOG\(1\) = -33"):
        problem.solve()
    petsc_option("mat_mumps_icntl_26", 0)
    check(model, problem.solve(), 1e-3)


def test_slepc_running_out_of_restarts_is_named(petsc_option):
    model = heat(square(32))
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    model.sigma.x.array[:] = 1
    uniform = model.a[0][1] + ufl.inner(u, v) * ufl.dx
    stability = Stability(Assembled(model.problem(2, product=uniform)), tol=1e-8)
    petsc_option("eps_max_it", 1)
    with pytest.raises(lmor.LmorError, match="ran out of its 1 restarts.*`tol` above 1e-08"):
        stability.continuity()
