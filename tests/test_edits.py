"""Edits are noticed without being declared, and redo only what they reach."""

import gc
import io
import logging
import sys
import tracemalloc
from argparse import Namespace
from contextlib import redirect_stderr

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem

import lmor_fenicsx as lmor
from lmor_fenicsx.runtime import context, stage, store
from models import check, counts, disc, facet_tags, heat, side, square, thesis, two_materials


@pytest.fixture
def model():
    return heat(square(30))


def solved(model, **arguments):
    problem = model.problem((5, 5), **arguments)
    problem.solve()
    return problem


def assembled(model, problem):
    solution = problem.solve()
    check(model, solution, 1e-3)
    return solution.work.where["assemblies"]


def test_a_coefficient(model):
    problem = solved(model)
    model.sigma.x.array[disc(model.sigma, (0.5, 0.5), 0.05)] = 1e4
    solution = problem.solve()
    check(model, solution, 1e-3, sharp=1.5)
    where = solution.work.where
    assert where["assemblies"] == where["factorizations"] == (12,)
    assert where["opened"] == ((7, 12), (11, 12), (12, 13), (12, 17))
    assert where["cell_bases"] == (7, 11, 12, 13, 17) and solution.work.trainings == 0
    assert solution.basis_sizes[7, 12] == 5, "all the unknowns between two vertices"
    assert counts(problem.solve()) == [0] * 5

    model.sigma.x.array[disc(model.sigma, (0.1, 0.1), 0.05)] = 1e-2
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert solution.work.where["closed"] == where["opened"]


def test_a_coefficient_in_the_thesis_method(model):
    problem = solved(model, options=thesis())
    model.sigma.x.array[disc(model.sigma, (0.5, 0.5), 0.05)] = 1e4
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert solution.work.where["assemblies"] == (12,)
    assert solution.work.trainings == 12  # its own four interfaces, and the eight that meet them
    assert counts(problem.solve()) == [0] * 5


def test_retraining_as_needed(model):
    problem = solved(model, options=lmor.Options(retraining="as_needed"))
    model.sigma.x.array[disc(model.sigma, (0.5, 0.5), 0.05)] *= 1.01
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert counts(solution)[:3] == [1, 0, 1]
    assert counts(problem.solve()) == [0] * 5
    check(model, problem.solve(tol=1e-6), 1e-6)


def test_retraining_catches_up_where_the_old_spaces_fail():
    model = heat(square(90))
    problem = solved(model, options=lmor.Options(retraining="as_needed"))
    model.sigma.x.array[disc(model.sigma, (0.4, 0.5), 0.05)] = 1e6
    solution = problem.solve()
    check(model, solution, 1e-3)
    assert (11, 12) in solution.work.where["trainings"] and solution.work.enrichments == 0


def test_an_edit_makes_only_nearby_keys_again(monkeypatch):
    made, sha = [], stage.hashlib.sha256
    monkeypatch.setattr(
        stage, "hashlib", Namespace(sha256=lambda text: made.append(1) or sha(text))
    )
    totals = []
    for count in (10, 16):
        model = heat(square(3 * count))
        problem = model.problem((count, count))
        for _ in range(3):  # the second call still looks at all that the first has made
            made.clear()
            model.sigma.x.array[disc(model.sigma, (4.5 / count,) * 2, 0.3 / count)] *= 2
            problem.solve()
        totals.append(len(made))
    assert 0 < totals[1] <= 1.1 * totals[0]


def test_a_constant_reaches_only_its_integral(model):
    flux = fem.Constant(model.V.mesh, scalar(1))
    facets = facet_tags(model.V.mesh, lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.5) < 0.11))
    ds = ufl.Measure("ds", subdomain_data=facets)
    model.L = [(1, model.L[0][1] + ufl.inner(flux, ufl.TestFunction(model.V)) * ds(1))]
    problem = solved(model)
    flux.value = 500
    assert assembled(model, problem) == (2,)


def test_boundary_values_and_conditions(model):
    problem = solved(model)
    model.bcs[0].g.value[...] = 4
    assert assembled(model, problem) == (0, 5, 10, 15, 20)
    spot = fem.locate_dofs_geometrical(model.V, lambda x: np.hypot(x[0] - 0.4, x[1] - 0.4) < 0.07)
    model.bcs = problem.bcs = [*model.bcs, fem.dirichletbc(scalar(9), spot, model.V)]
    assert assembled(model, problem) == (6, 7, 11, 12)  # and a vertex is gone
    del problem.bcs[0], model.bcs[0]
    assert assembled(model, problem) == (0, 5, 10, 15, 20)


def test_moving_the_mesh(model):
    problem = solved(model)
    before = problem.solve()
    expected = model.reference().x.array.copy()
    x = model.V.mesh.geometry.x
    moved = np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.5) < 0.05
    x[moved, :2] += np.random.default_rng(0).uniform(-0.008, 0.008, (moved.sum(), 2))
    assert assembled(model, problem) == (11, 12)
    assert np.allclose(before.function.x.array, expected, atol=2e-3)


def test_undoing_an_edit_is_free_and_old_solutions_stay_valid(model):
    problem = solved(model)
    old = model.sigma.x.array.copy()
    first = problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.3, 0.6), 0.1)] = 1e-3
    assert problem.solve().work.factorizations > 0
    model.sigma.x.array[:] = old
    undone = problem.solve()
    assert counts(undone) == [0] * 5 and undone.work.factorizations == 0
    check(model, first, 1e-3)


def test_an_output_is_edited_with_no_training(model):
    weight = fem.Constant(model.V.mesh, scalar(1))
    problem = solved(model, outputs={"sum": weight * ufl.TestFunction(model.V) * ufl.dx})
    before = problem.solve().outputs["sum"]
    weight.value = 3
    solution = problem.solve()
    assert solution.outputs["sum"] == pytest.approx(3 * before)
    assert counts(solution) == [0] * 5


def test_a_looser_tolerance_reuses_and_a_tighter_one_enriches(model):
    problem = solved(model)
    assert counts(problem.solve(tol=1e-1)) == [0] * 5
    check(model, problem.solve(tol=1e-7), 1e-7)


@pytest.mark.parametrize("poor", [{"training_tol": 0.1}, {"training": "none"}], ids=str)
def test_enrichment_makes_up_for_training_and_is_kept(poor):
    model = two_materials(square(40), lambda x: abs(x[1] - 0.3 - 0.4 * x[0]) < 0.04)
    problem = model.problem((4, 4), options=lmor.Options(training_set=2, **poor))
    solution = problem.solve({"mu": 300}, tol=1e-5)
    check(model, solution, 1e-5)
    assert solution.work.enrichments > 0
    assert np.linalg.norm(list(solution.indicators.values())) == pytest.approx(solution.error)
    assert counts(problem.solve({"mu": 300}, tol=1e-5)) == [0] * 5


def test_problems_share_a_store(model):
    first = solved(model)
    model.bcs = [side(model.V, 0, 0, 1), side(model.V, 0, 1, 5)]
    solution = model.problem((5, 5), store=first.store).solve()
    check(model, solution, 1e-3)
    assert solution.work.assemblies == 5


def test_memory_is_flat_over_200_edits(monkeypatch):
    monkeypatch.setattr(store, "SMALLEST_POOL", 0)
    model = heat(square(28))
    problem = model.problem((2, 1))
    cells = disc(model.sigma, (0.2, 0.5), 0.1)
    used = []
    for edit in range(200):
        if edit == 140:
            tracemalloc.start()
        model.sigma.x.array[cells] = 1.0 + edit
        assert problem.solve().work.assemblies >= 1
        if edit in (160, 199):
            gc.collect()
            sys._clear_type_cache()  # it holds some thousand attribute names, and fills slowly
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] < 1.2 * used[0]


def test_repr_logging_and_progress(model, caplog, monkeypatch):
    bar = context.tqdm
    monkeypatch.setattr(context, "tqdm", lambda *a, **k: bar(*a, **{**k, "delay": 0}))

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with caplog.at_level(logging.DEBUG, "lmor_fenicsx"), redirect_stderr(Terminal()) as terminal:
        solution = model.problem((2, 2)).solve()
    with redirect_stderr(io.StringIO()) as file:
        model.problem((2, 2)).solve()
    assert "factorizations" in terminal.getvalue() and not file.getvalue()
    assert f"{solution.error:.2e} (certified), {solution.size} reduced unknowns" in repr(solution)
    assert "factorizations: 4 computed" in caplog.text and repr(solution) in caplog.text
    assert repr(solution).isascii(), "any terminal can print it"
