"""Waves by anchors, against dense solves: edits, probes, data of every kind, and the options."""

import gc
import itertools
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem
from hypothesis import given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
from anchor_models import Membrane, band, dense, vector
from lmor_fenicsx import physics, plot
from lmor_fenicsx.pipeline.anchors import search
from models import counts, disc
from wave_models import BAND, Direct, at, guide

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))

from wave_campaign import ELEMENTS, outcomes


def test_an_edit_factorizes_its_subdomain_alone_and_spares_old_solutions():
    model = Membrane(damping=0.5)
    problem = model.problem()
    first = problem.sweep(band())
    expected, anchors = list(model.exact(band())), first[0].work.factorizations // 6
    assert 0 < anchors <= 5 and first[0].work.trainings == first[0].work.cell_bases == 0
    again = problem.sweep(band())[0]
    assert counts(again) == [0] * 5 and again.work.factorizations == 0

    model.density.x.array[disc(model.density, (0.15, 0.15), 0.1)] = 3
    second = problem.sweep(band())
    model.check(second, 1e-3)
    assert second[0].work.where["factorizations"] == (0,) * anchors
    for solution, field in zip(first, expected, strict=True):
        assert np.linalg.norm(solution.function.x.array - field) < 1e-3 * np.linalg.norm(field)

    model.source.x.array[:] += 1
    third = problem.sweep(band())
    model.check(third, 1e-3)
    assert third[0].work.factorizations == 0


@pytest.mark.complex_build
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 14), st.sampled_from([0.0, 0.01, 1.0]))
def test_any_coefficients_partition_values_and_edit(seed, subdomains, damping):
    rng, model = np.random.default_rng(seed), Membrane((12, 8), damping)
    model.density.x.array[:] = 10 ** rng.uniform(-0.5, 0.5, 96)
    problem, tol = model.problem(subdomains, seed=seed), 10.0 ** -rng.integers(2, 8)
    for radius in (0.1, 0.35):  # the second may swallow whole subdomains and interfaces
        centre = rng.random(3)[:, None] * [[1], [0.7], [0]]
        model.hold(lambda x, c=centre, r=radius: np.linalg.norm(x - c, axis=0) < r, rng.normal())
        problem.bcs, points = model.bcs, [{"k": k} for k in rng.uniform(1, 8, 7)]
        solutions = problem.sweep(points, tol=tol)
        model.check(solutions, tol)
        row = vector(model.outputs["mean"])
        for each in solutions:
            field = each.function.x.array
            assert each.outputs["mean"] == pytest.approx(row @ field, abs=1e-10 * abs(field).max())
            assert np.isrealobj(each.outputs["mean"]) == (not damping)
            assert np.iscomplexobj(field) == bool(
                damping or default_scalar_type(0).dtype == complex
            )
            assert np.hypot.reduce([0, *each.indicators.values()]) == pytest.approx(each.error)


def weakly_driven():
    """A load that is nearly even in y, and the lowest resonance that is odd in y."""
    model = Membrane()
    model.source.interpolate(lambda x: np.exp(-30 * (x[0] - 0.2) ** 2) * (1 + 1e-7 * x[1]))
    return model, model.resonances()[2]


@pytest.mark.parametrize("has_probe", [True, False])
def test_the_probe_finds_a_weakly_driven_resonance_within_a_sweep(has_probe, monkeypatch):
    model, resonance = weakly_driven()
    if not has_probe:
        monkeypatch.setattr(search, "PROBE_RESIDUAL", np.inf)
    solutions = model.problem().sweep([*band(1, 4, 12), {"k": resonance * (1 + 1e-8)}], tol=1e-2)
    assert (model.errors(solutions).max() <= 1e-2) == has_probe


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
@pytest.mark.parametrize("is_seminorm", [False, True])
@pytest.mark.parametrize("kind", ["terms", "sign in the form", "one form", "a constant"])
def test_a_weakly_driven_resonance_in_any_statement(kind, is_seminorm, gap):
    model, resonance = weakly_driven()
    k, model.product = resonance * (1 + gap), model.stiffness if is_seminorm else model.product
    if kind == "sign in the form":
        model.a[1] = lambda p: p["k"] ** 2, -model.mass
    elif kind != "terms":
        square = (
            k**2
            if kind == "one form"
            else fem.Constant(model.V.mesh, model.source.dtype.type(k**2))
        )
        model.a = [(lambda p: 1, model.stiffness - square * model.mass)]
    model.check([model.problem().solve({"k": k})], 1e-3)


def test_a_gradient_and_a_reduced_model_beside_a_weakly_driven_resonance():
    model = Membrane()
    model.source.interpolate(lambda x: np.exp(-30 * (x[0] - 0.2) ** 2) * (1 + 1e-4 * x[1]))
    model.outputs = {"work": model.L}
    point, problem = {"k": model.resonances()[2] * (1 + 1e-5)}, model.problem((2, 1))
    (field,) = model.exact([point])
    expected = 2 * point["k"] * field @ dense(model.mass) @ field
    assert problem.gradient("work", "k", point) == pytest.approx(expected, rel=1e-3)
    with pytest.warns(lmor.LmorWarning, match="reduced model's error"):
        reduced = problem.reduced_model(point)
    solution = SimpleNamespace(parameters=point, function=reduced.function(reduced.solve(point)))
    assert reduced.errors == pytest.approx(model.errors([solution]), rel=0.01)


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e11])
@pytest.mark.parametrize("product", ["H1", "L2"])
def test_round_off_is_judged_alike_in_any_units(unit, product):
    model = Membrane()
    model.a = [(lambda p, theta=theta: unit * theta(p), form) for theta, form in model.a]
    model.product = model.mass if product == "L2" else model.product
    problem = model.problem()
    model.check(problem.sweep(band()), 1e-3)
    with pytest.warns(lmor.LmorWarning, match="round-off alone"):
        solution = problem.solve({"k": model.resonances()[1] * (1 + 1e-9)}, tol=1e-6)
    assert model.errors([solution])[0] < solution.error < 1e-3


def test_a_solution_that_a_seminorm_cannot_see_is_announced():
    model = Membrane()
    model.source.x.array[:], model.product = 0, model.stiffness
    model.a[1] = lambda p: -1e-12 * p["k"] ** 2, model.mass
    model.hold(lambda x: np.isclose(x[0], 0), 1.0)
    with pytest.warns(lmor.LmorWarning, match="zero up to round-off"):
        assert np.allclose(model.problem().solve({"k": 1}).function.x.array, 1)


def test_anchors_are_refused_by_name_where_they_cannot_serve():
    model = Membrane((12, 8))
    v, u = model.mass.arguments()
    model.a.append((lambda p: 1, ufl.inner(u.dx(0), v) * ufl.dx))
    model.check([model.problem().solve({"k": 2})], 1e-3)
    with pytest.raises(lmor.LmorError, match="equal their transposes"):
        model.problem(waves="anchors").solve({"k": 2})


def test_an_exact_resonance_spoils_no_other_frequency_of_its_sweep():
    model = Membrane()
    points = [*band(), {"k": model.resonances()[3]}]
    with pytest.warns(lmor.LmorWarning) as caught:
        solutions = model.problem().sweep(points)
    assert "at a resonance" in str(caught[0].message) and solutions[-1].error > 1e-3
    assert all(str(solutions[-1].parameters) in str(each.message) for each in caught)
    model.check(solutions[:-1], 1e-3)


@pytest.mark.parametrize("cells", [(2, 2), (8, 8)], ids=["one unknown", "several"])
def test_an_anchor_at_the_resonance_of_a_subdomain(cells):
    model = Membrane((2 * cells[0], cells[1]))
    model.hold(lambda x: np.isclose(x[0], 0) | np.isclose(x[1] % 0.7, 0) | np.isclose(x[1], 0.7))
    x = model.V.tabulate_dof_coordinates().T
    inside = np.ix_(*[(x[0] > 1e-9) & (x[0] < 0.49) & (abs(x[1] - 0.35) < 0.34)] * 2)
    k = np.sqrt(scipy.linalg.eigvalsh(dense(model.stiffness)[inside], dense(model.mass)[inside])[0])
    problem = model.problem((2, 1))
    model.check([problem.solve({"k": k}, tol=1e-6)], 1e-6)
    model.check(problem.sweep(band(), tol=1e-6), 1e-6)


@pytest.mark.parametrize("product", ["seminorm", "L2"])
def test_other_products(product):
    model = Membrane()
    model.product = model.stiffness if product == "seminorm" else model.mass
    model.hold(lambda x: np.isclose(x[0], 0))
    solutions = model.problem().sweep(band())
    model.check(solutions, 1e-3)
    assert solutions[0].work.cell_bases == 0


@pytest.mark.parametrize("scale", [0.0, 1e-170, 1e170])
def test_loads_of_any_size(scale):
    model = Membrane((12, 8))
    expected = list(model.exact(band()))
    model.source.x.array[:] *= scale
    for each, field in zip(model.problem().sweep(band()), expected, strict=True):
        assert abs(each.function.x.array - scale * field).max() <= 1e-3 * scale * abs(field).max()


@pytest.mark.complex_build
@pytest.mark.skipif(np.isrealobj(default_scalar_type(0)), reason="the forms are complex")
def test_complex_coefficients_and_values():
    model = Membrane()
    v, u = model.mass.arguments()
    model.a[1] = model.a[1][0], (1 - 0.1j) * model.density * ufl.inner(u, v) * ufl.dx
    model.hold(lambda x: np.isclose(x[0], 0), 1 + 2j)
    solutions = model.problem().sweep(band())
    model.check(solutions, 1e-3)
    assert solutions[0].work.cell_bases == 0


def test_a_span_that_overflows_is_split(monkeypatch):
    model = Membrane()
    whole = model.problem().sweep(band(1, 14, 40))[0].size
    monkeypatch.setattr(search, "LARGEST_SPANS", (whole // 3,) * 2)
    solutions = model.problem().sweep(band(1, 14, 40))
    model.check(solutions, 1e-3)
    assert max(each.size for each in solutions) < 0.7 * whole


def test_a_tolerance_below_round_off_warns_without_an_anchor_at_each_frequency():
    model = Membrane()
    with pytest.warns(lmor.LmorWarning, match="round-off"):
        solutions = model.problem().sweep(band(1, 5, 40), tol=1e-16)
    assert model.errors(solutions).max() < 1e-9 and solutions[0].work.factorizations < 6 * 12


@pytest.mark.parametrize("steps", [1, 2])
def test_few_steps_are_enough_with_more_anchors(steps):
    model = Membrane()
    solutions = model.problem(max_enrichments=steps).sweep(band())
    model.check(solutions, 1e-3)
    assert max(each.steps for each in solutions) <= steps


def test_many_loads_at_one_frequency():
    model, count = Membrane(), 70
    v = ufl.TestFunction(model.V)
    sources = [fem.Function(model.V) for _ in range(count)]
    for number, source in enumerate(sources):
        source.x.array[6 * number] = 1
    L = [(lambda p, n=n: p["n"] == n, ufl.inner(f, v) * ufl.dx) for n, f in enumerate(sources)]
    ranges = {"k": lmor.Range(1, 9), "n": lmor.Range(0, count)}
    problem = lmor.LocalizedProblem(model.a, L, product=model.product, parameters=ranges)
    solutions = problem.sweep([{"k": 4, "n": n} for n in range(count)])
    assert solutions[0].work.factorizations == 4
    for solution, (_, model.L) in zip(solutions[::9], L[::9], strict=True):
        model.check([solution], 1e-3)


def test_a_cap_on_memory_limits_the_anchors():
    model, kept = Membrane((96, 64), damping=1.0), {}
    for memory in (None, 3e6):
        problem = model.problem((2, 2), memory=memory)
        problem.solve({"k": 1})  # compiles
        tracemalloc.start()
        solutions = problem.sweep(band(1, 20, 30))
        gc.collect()
        kept[memory] = tracemalloc.get_traced_memory()[0], [s.function.x.array for s in solutions]
        tracemalloc.stop()
    fixed = 2 * 16 * 4000 * solutions[0].size  # the sampled rows and the small matrices
    assert kept[3e6][0] < 3e6 + fixed and kept[None][0] > 4 * kept[3e6][0]
    for capped, free in zip(kept[3e6][1], kept[None][1], strict=True):
        assert np.linalg.norm(capped - free) < 1e-3 * np.linalg.norm(free)


def test_a_restart_finds_its_factors_in_the_store(tmp_path):
    model = Membrane(damping=0.5)
    assert model.problem(store=tmp_path).sweep(band())[0].work.factorizations > 0
    gc.collect()
    solutions = model.problem(store=tmp_path).sweep(band())
    model.check(solutions, 1e-3)
    assert solutions[0].work.assemblies == solutions[0].work.factorizations == 0


@pytest.mark.parametrize(
    "options",
    [{"waves": "trained"}, {"estimator": "computed"}, {"local_solver": "sparse"}],
    ids=str,
)
def test_trained_spaces_stay_selectable(options):
    model = Membrane((12, 8), damping=0.5)
    solutions = model.problem(**options).sweep(band())
    model.check(solutions, 1e-3)
    assert solutions[0].work.cell_bases == 6 and solutions[0].basis_sizes[0, 1] > 0
    if "waves" not in options:
        with pytest.raises(lmor.LmorError, match=f"{next(iter(options))}=.* needs trained spaces"):
            lmor.Options(waves="anchors", **options)


def test_sizes_pictures_and_output_tolerances(tmp_path):
    problem = Membrane((12, 8)).problem()
    solution = problem.solve({"k": 2})
    assert solution.basis_sizes[tuple(range(6))] == solution.size > 0 == solution.basis_sizes[0, 1]
    for draw in (plot.basis_sizes, plot.indicators, plot.recomputed):
        draw(problem, solution, tmp_path / "picture.png")
    with pytest.raises(lmor.LmorError, match="needs proven bounds"):
        problem.solve({"k": 2}, output_tol={"mean": 1e-3})


def test_the_estimate_is_sharp_on_tetrahedra():
    V, equation, walls = guide((5, 2, 8))
    bcs = [walls, physics.conductor(V, marker=lambda x: at(0, 8)(x) & at(2, 15)(x))]
    problem = lmor.LocalizedProblem(**equation, bcs=bcs, subdomains=(1, 1, 4))
    solutions = problem.sweep([equation.excitation(f, 1) for f in np.linspace(*BAND, 21)], tol=1e-2)
    true = np.array(list(map(Direct(equation, bcs).true_error, solutions)))
    assert true.max() <= 1e-2 and np.median(true) > 1e-9
    assert 1 <= np.median([each.error for each in solutions] / true) <= 5


@pytest.mark.long
def test_a_slice_of_the_campaign():
    found = list(itertools.chain(*(outcomes(1, number) for number in range(len(ELEMENTS)))))
    assert [each for each in found if each.is_silent_miss] == []
    assert sum(each.warned for each in found) < 0.02 * len(found)
    assert np.median([each.estimate / each.true for each in found]) <= 5


def test_under_mpirun(mpirun):
    assert mpirun(3, "anchors.py").count("agrees") == 3
