"""LinearProblem's keywords, and what `solve` returns with them."""

import inspect
import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import lmor_fenicsx as lmor
from models import MUMPS, check, elasticity, heat, square
from parallel.drop_in import compare


def test_every_keyword_of_linear_problem_is_taken():
    theirs, ours = (inspect.signature(c).parameters for c in (LinearProblem, lmor.LocalizedProblem))
    assert set(theirs) <= set(ours)


def test_a_script_for_linear_problem_needs_one_changed_name(tmp_path):
    compare(tmp_path)


def test_under_mpirun(mpirun, tmp_path):
    assert "all held" in mpirun(2, "drop_in.py", str(tmp_path))


def test_each_solve_fills_u_and_keeps_its_own_field():
    model = elasticity(square(9))
    u = fem.Function(fem.functionspace(model.V.mesh, ("Lagrange", 1, (2,))), name="mine")
    problem = model.problem((3, 3), u=u)
    first = problem.solve()
    check(model, first, 1e-3)
    assert isinstance(first, lmor.Solution) and "certified" in str(first)
    assert problem.u is u and first.name == "mine" and first.sub(1).collapse().x.array.min() < 0
    assert np.array_equal(u.x.array, first.function.x.array)
    model.sigma.x.array[:] *= 2
    problem.sweep([{}])
    assert np.array_equal(u.x.array, first.function.x.array)
    problem.solve()
    np.testing.assert_allclose(2 * u.x.array, first.function.x.array, atol=2e-3)
    assert np.array_equal(first.x.array, u.x.array)
    with pytest.raises(lmor.LmorError, match="`u` of a LocalizedProblem cannot be assigned"):
        problem.u = u.copy()


def test_without_the_keywords_the_names_are_a_programs_own():
    class Study(lmor.LocalizedProblem):
        def __init__(self, model):
            self.u = fem.Function(model.V)
            super().__init__(model.a, model.L, model.bcs, subdomains=2)
            self.solver, self.x, self.kind = "mine", 1.0, "heat"

    model = heat(square(6))
    study, problem = Study(model), model.problem(2)
    assert type(study.solve()) is lmor.Solution and not study.u.x.array.any()
    assert (study.solver, study.x) == ("mine", 1.0)
    with pytest.raises(AttributeError, match="no `solver`. It uses no KSP"):
        problem.solver.getConvergedReason()
    problem.A, problem.kind, problem.P = 1.0, "heat", 2.0
    with pytest.warns(lmor.LmorWarning, match="`u` has no effect.*when you create"):
        problem.u = study.u


def test_form_compiler_options_act_as_in_dolfinx_and_enter_the_keys():
    model, coarse = heat(square(6)), {"table_atol": 0.4}  # so that the load's table is rounded to 0
    v = ufl.TestFunction(model.V)
    model.L = [(1, ufl.inner(100, v) * ufl.dx)]
    plain = LinearProblem(
        model.a[0][1],
        model.L[0][1],
        bcs=model.bcs,
        petsc_options=MUMPS,
        petsc_options_prefix="coarse_",
        form_compiler_options=coarse,
    )
    right, first = plain.solve().x.array, model.problem((2, 2))
    assert abs(first.solve().function.x.array - right).max() > 0.1
    second = model.problem((2, 2), store=first.store, form_compiler_options=coarse)
    np.testing.assert_allclose(second.solve(tol=1e-8).function.x.array, right, atol=1e-6)


def test_jit_options_reach_the_compiler(tmp_path):
    model = heat(square(6))
    options = {"cache_dir": tmp_path, "cffi_extra_compile_args": ["-O0"]}
    check(model, model.problem((2, 2), jit_options=options).solve(), 1e-3)
    assert len(list(tmp_path.glob("*.so"))) == 2
    options["cffi_extra_compile_args"] = ["--no-such-flag"]
    with pytest.raises(lmor.LmorError, match="could not be compiled"):
        model.problem((2, 2), jit_options=options).solve()


def test_what_is_not_used_is_said(caplog):
    model = heat(square(4))
    with caplog.at_level(logging.INFO, "lmor_fenicsx"):
        model.problem(2, petsc_options=MUMPS, kind="mpi")
    assert "KSP: `petsc_options`, `kind`" in caplog.text
    with pytest.warns(lmor.LmorWarning, match="ksp_rtol has no effect.*`tol`"):
        model.problem(2, petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10})


def test_bad_values_are_refused():
    model = heat(square(4))
    for keywords, words in [
        ({"u": ufl.TrialFunction(model.V)}, "pass a fem.Function"),
        ({"u": model.sigma}, "another function space"),
        ({"u": fem.Function(heat(square(4)).V)}, "another function space"),
        ({"petsc_options": "-pc_type lu"}, "`petsc_options` is"),
        ({"jit_options": {"time_out": 1}}, "'time_out'; DOLFINx knows"),
        ({"form_compiler_options": {"part": "diagonal"}}, "only 'full'"),
    ]:
        with pytest.raises(lmor.LmorError, match=words):
            model.problem(2, **keywords)
    model.L = [(1j, model.L[0][1])]
    with pytest.raises(lmor.LmorError, match="complex, but `u` is real"):
        model.problem(2, u=fem.Function(model.V, dtype=float)).solve()
