"""Values and loads at points."""

import json

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import lmor_fenicsx as lmor
import models
from parallel.point_models import on_local_meshes, on_one_mesh, value_at

SELF = MPI.COMM_SELF


def random_function(V):
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(0).normal(size=len(function.x.array))
    return function


def applied(form, function):
    return fem.assemble_vector(fem.form(form)).array @ function.x.array


def skewed(domain):
    x = domain.geometry.x
    x[:, :2] += 0.3 * (x[:, :2] * (1 - x[:, :2])).prod(axis=1)[:, None]
    return domain


def curved():
    bend = lambda x: x + 0.4 * (x * (1 - x)).prod(axis=1)[:, None]  # noqa: E731
    return models.rebuilt(models.square(3, SELF), degree=2, bend=bend)


@pytest.mark.parametrize(
    ("domain", "element", "direction"),
    [
        (curved, ("Lagrange", 2), None),
        (lambda: skewed(models.square(3, SELF, "quadrilateral")), ("RTCE", 1), (0.6, -2)),
        (lambda: models.cube(2, comm=SELF), ("Lagrange", 1, (3,)), (1, 2, 3)),
    ],
)
def test_a_probe_gives_the_value_that_dolfinx_evaluates(domain, element, direction):
    V = fem.functionspace(domain(), element)
    function, dim = random_function(V), V.mesh.geometry.dim

    @settings(max_examples=10)
    @given(st.integers(0, 2**32))
    def agrees(seed):
        point = np.random.default_rng(seed).random(dim)
        expected = value_at(function, point) @ np.atleast_1d(direction or 1)
        assert applied(lmor.probe(V, point, direction), function) == pytest.approx(expected)

    agrees()


def test_a_probe_of_a_part_of_a_mixed_space():
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in [(2,), ()]]
    W = fem.functionspace(models.square(3, SELF), basix.ufl.mixed_element(parts))
    function, point = random_function(W), (0.4, 0.7)
    vector, number = (value_at(function.sub(k).collapse(), point) for k in range(2))
    for form, expected in [
        (lmor.probe(W.sub(1), point), number[0]),
        (lmor.probe(W.sub(0), point, 1), vector[1]),
        (lmor.probe(W.sub(0).sub(0), point), vector[0]),
    ]:
        assert applied(form, function) == pytest.approx(expected)


@pytest.mark.complex_build
@pytest.mark.parametrize("options", [None, models.thesis()], ids=["default", "thesis"])
def test_points_as_loads_springs_and_outputs(options):
    on_one_mesh(SELF, options=options)


def test_points_count_once_on_any_meshes_and_ranks(mpirun):
    serial = on_one_mesh(SELF) + on_local_meshes(SELF)
    for one, other in zip(serial, json.loads(mpirun(2, "point_models.py")), strict=True):
        assert one == pytest.approx(other, abs=1e-4)


def test_a_point_load_on_a_string_gives_greens_function():
    domain = models.mesh.create_unit_interval(SELF, 20)
    V = fem.functionspace(domain, ("Lagrange", 1))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    strength, bcs = fem.Constant(domain, scalar(1)), [models.side(V, 0, x, 0) for x in (0, 1)]
    L, outputs = strength * lmor.probe(V, [0.33]), {"u": lmor.probe(V, [0.71])}
    problem = lmor.LocalizedProblem(a, L, bcs, subdomains=(4,), outputs=outputs)
    assert problem.solve(tol=1e-6).outputs["u"] == pytest.approx(0.33 * (1 - 0.71))
    strength.value = 5
    solution = problem.solve(tol=1e-6)
    assert solution.outputs["u"] == pytest.approx(5 * 0.33 * (1 - 0.71))
    assert (solution.work.assemblies, solution.work.factorizations) == (1, 0)


@pytest.mark.parametrize(
    ("shape", "point", "direction", "message"),
    [
        ((), (0.5, 1.01), None, "outside the mesh"),
        ((), (0.5,), None, "2 finite coordinates"),
        ((), (0.5, 0.5, 1), None, "2 finite coordinates"),
        ((), [(0.5, 0.5), (0.1, 0.1)], None, "2 finite coordinates"),
        ((), "centre", None, "2 finite coordinates"),
        ((), (0.5, 0.5), 0, "is scalar"),
        ((2,), (0.5, 0.5), None, "pass a real array of that shape"),
        ((2,), (0.5, 0.5), 2, "index below 2"),
        ((2,), (0.5, 0.5), (1j, 0), "pass a real array of that shape"),
    ],
)
def test_bad_probes_are_refused(shape, point, direction, message):
    V = fem.functionspace(models.square(2, SELF), ("Lagrange", 1, shape))
    with pytest.raises(lmor.LmorError, match=message):
        lmor.probe(V, point, direction)
