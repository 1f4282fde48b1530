"""Properties that hold for any coefficient, partition, parameter and edit."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.decomposition.wirebasket import extend, patch_step, patch_unity, project
from lmor_fenicsx.problems.thesis_view import ThesisView
from models import cube, disc, heat, midpoints, noise, square, tags, two_materials

seeds = st.integers(0, 10**6)


@st.composite
def partitions(draw, dim=2):
    """Boxes and strips, graph partitions, or tiles scattered over a few labels."""
    kind = draw(st.sampled_from(["boxes", "graph", "scattered"]))
    if kind == "boxes":
        boxes = tuple(draw(st.integers(1, 7 - 3 * (dim - 1))) for _ in range(dim))
        return lambda _: boxes
    count, seed = draw(st.integers(2, 12)), draw(seeds)
    if kind == "graph":
        return lambda _: count
    return lambda domain: tags(domain, lambda x: count * noise(np.floor(4 * x), seed) - 3)


def field(x, seed, grain):
    return noise(np.floor(grain * x), seed)


def holds(model, problem, point, tol):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = problem.solve(point, tol=tol)
    assert model.true_error(solution) <= solution.error
    if solution.error > tol:
        assert "round-off" in str(caught[0].message)
    return solution


@pytest.mark.parametrize("estimator", ["split", "computed"])
@settings(max_examples=40)
@given(partitions(), seeds, st.integers(0, 8), st.sampled_from([3, 8, 1000]), st.integers(1, 5))
def test_the_bound_holds_for_any_coefficient_and_edit(
    estimator, partition, seed, decades, grain, digits
):
    model = heat(square(16))
    values = field(midpoints(model.sigma), seed, grain)
    model.sigma.x.array[:] = 10 ** (decades * (values > 0.6 if seed % 2 else values))
    problem = model.problem(partition(model.V.mesh), options=lmor.Options(estimator=estimator))
    rng = np.random.default_rng(seed)
    for _ in range(2):
        solution = holds(model, problem, None, 10.0**-digits)
        assert solution.certified or digits > 3
        model.sigma.x.array[disc(model.sigma, rng.random(2), 0.15)] = 10 ** (decades * rng.random())


@settings(max_examples=25)
@given(partitions(), seeds, st.integers(1, 8), st.floats(0, 1), st.integers(1, 6), st.booleans())
def test_the_bound_holds_at_any_parameter(partition, seed, decades, where, training, coarse):
    model = two_materials(square(16), lambda x: field(x, seed, 6) > 0.6, high=10.0**decades)
    model.L = [(lambda p: p["mu"] ** 0.5, model.L[0][1])]
    # Poor training leaves the cell spaces' part of the bound something to prove.
    options = lmor.Options(training_set=training, training_tol=0.2 if coarse else None)
    problem = model.problem(partition(model.V.mesh), options=options)
    tol = 0.3 if coarse else 1e-3
    assert holds(model, problem, {"mu": 10 ** (decades * where)}, tol).certified


@settings(max_examples=20)
@given(st.data(), st.sampled_from([2, 3]), st.sampled_from([1, 2]), seeds)
def test_projections_and_partition_of_unity_sum_to_one(data, dim, degree, seed):
    model = heat(square(12) if dim == 2 else cube(6 // degree), degree)
    problem = model.problem(data.draw(partitions(dim))(model.V.mesh))
    operators = ThesisView(problem).operators()
    wirebaskets = operators.wirebaskets.results
    whole = Patch(operators.outlines, operators.outlines)
    step = patch_step(whole, wirebaskets)

    function = np.random.default_rng(seed).standard_normal(whole.size)
    parts, total = project(step, function), np.zeros(whole.size)
    for entity, place in whole.slices.items():
        part = np.zeros(whole.size)
        part[place] = parts[place]
        total += (extension := extend(step, part))
        assert np.allclose(project(step, extension), part)
        reached = {e for e, at in whole.slices.items() if extension[at].any()}
        assert all(set(other) <= set(entity) for other in reached)
    assert np.allclose(total, function)

    unity = np.zeros(whole.size)
    for patch in operators.topology.patches.values():
        values = patch_unity(patch, wirebaskets)
        for entity in patch.inner:
            unity[whole.slices[entity]] += values[patch.slices[entity]]
    assert np.allclose(unity, 1)
