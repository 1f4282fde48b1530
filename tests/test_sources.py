"""What the sources assemble, against plain DOLFINx; and which edits change which hashes."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.fem.kernels import Kernel
from lmor_fenicsx.runtime.records import digest
from models import disc, heat, piecewise, rebuilt, side, square, tags
from parallel import local_models
from parallel.source_models import CASES, arguments, compare, hashes_around_an_edit, source_of

pytestmark = pytest.mark.complex_build

# A digest of `keys()` by commit af7a004, on the real build.
RELEASED_KEYS = {
    "sheets": "dbef03a0c75db5c06073a9cf9c2f7201",
    "hexahedra": "447046360488bc14bce6d6cb91099146",
    "mixed_nedelec": "3190f4ef5cec4666a0d409cea689b397",
    "nedelec_sheet": "bd12ff0dc5ee5e71ceb44a04d4be1057",
    "curved": "e455f509370c9da51f78f1ada2adeaea",
    "voxels": "858cff7d56517b1a616987deab7c0431",
}
real_build = pytest.mark.skipif(np.dtype(scalar).kind == "c", reason="pinned on the real build")


def changed(before, after, name):
    return {d for d in before if getattr(before[d], name) != getattr(after[d], name)}


def matrices_of(a, subdomains=(2, 2)):
    source = source_of(lmor.LocalizedProblem(a, 0, subdomains=subdomains))
    labels = list(source.hashes())
    return list(map(source.matrices(labels), labels))


def voxel_problem():
    material = np.ones((8, 8), int)
    material[3:5, 1:3] = 2
    return lmor.MeshedProblem(local_models.Voxels(material, 4), local_models.heat(2))


def local_source_of(problem):
    problem._prepared_solver()
    return problem._source


@pytest.mark.parametrize("case", CASES)
def test_against_dolfinx(case):
    problem = lmor.LocalizedProblem(**case(MPI.COMM_SELF))
    compare(problem, source_of(problem))


def test_on_three_ranks(mpirun):
    assert json.loads(mpirun(3, "source_models.py")) == hashes_around_an_edit(MPI.COMM_SELF)


def test_cells_in_several_batches():
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 7, 6, 6, mesh.CellType.hexahedron)
    _, u, v = arguments(domain, ("Lagrange", 1, (3,)))
    a = piecewise(domain, lambda x: 1 + x[0]) * inner(u, v) * dx(degree=2)
    (local,) = matrices_of(a + inner(u, v) * ufl.ds(degree=2), subdomains=(1, 1, 1))
    expected = fem.assemble_matrix(fem.form(a + inner(u, v) * ufl.ds(degree=2))).to_scipy()
    found = local.matrix((1, 0))
    assert np.sort(found.sum(axis=1)) == pytest.approx(np.sort(expected @ np.ones(found.shape[0])))


@real_build
@pytest.mark.parametrize("case", CASES)
def test_the_released_keys(case):
    source = source_of(lmor.LocalizedProblem(**case(MPI.COMM_SELF)))
    assert digest(source.keys()) == RELEASED_KEYS[case.__name__]


@real_build
def test_the_released_keys_of_local_meshes():
    assert digest(local_source_of(voxel_problem()).keys()) == RELEASED_KEYS["voxels"]


def test_local_meshes_against_the_merged_mesh():
    problem = voxel_problem()
    source = local_source_of(problem)
    labels = list(source.hashes())
    outputs, loads, matrices = (
        list(map(ask(labels), labels)) for ask in (source.outputs, source.loads, source.matrices)
    )
    # Any values will do that agree where subdomains meet.
    x = [1 + own.points[:, 0] * own.points[:, 1] ** 2 for own in source._descriptions.values()]
    x = [x[d][np.argsort(source._inputs[d].unknowns.places)][matrices[d].order] for d in labels]
    whole, function = source.ordered_field_builder()(dict(enumerate(x))).merged()
    stated, y = problem.forms(whole), function.x.array
    a = sum(theta * form for theta, form in stated["a"])
    energy = sum(x[d] @ matrices[d].matrix((1, 0)) @ x[d] for d in labels)
    assert energy == pytest.approx(y @ fem.assemble_matrix(fem.form(a)).to_scipy() @ y)
    for records, form in [(loads, stated["L"][0][1]), (outputs, stated["outputs"]["boundary"])]:
        value = sum(records[d].vectors[:, 0] @ x[d] for d in labels)
        assert value == pytest.approx(fem.assemble_vector(fem.form(form)).array @ y)


def test_local_loads_and_outputs_need_no_further_call_of_the_forms():
    calls, forms = [], local_models.heat(2)
    mesher = local_models.Voxels(np.ones((10, 10), int), 2)
    source = local_source_of(lmor.MeshedProblem(mesher, lambda m: calls.append(0) or forms(m)))
    labels = list(source.hashes())
    calls.clear()
    for ask in (source.loads, source.outputs):
        assert sum(local.vectors.sum() for local in map(ask(labels), labels)).real > 0
    assert calls == []


EDITS = st.tuples(
    st.sampled_from(["sigma", "load", "lift", "point", "held"]),
    st.integers(0, 10**6),
    st.sampled_from(["hashes", "keys", None]),
)


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(1, 6), st.lists(EDITS, max_size=5))
def test_after_any_edits_a_source_is_like_a_new_one(seed, count, edits):
    """The subdomains are scattered cells of a mesh that is numbered at random."""
    model = heat(rebuilt(square(7, MPI.COMM_SELF), seed))
    domain, rng = model.V.mesh, np.random.default_rng(seed)
    load = fem.Function(model.V)
    model.L = [(1, inner(load, ufl.TestFunction(model.V)) * dx)]
    labels = tags(domain, lambda x: 1000 * rng.integers(count, size=x.shape[1]) ** 3)
    problem = model.problem(labels, outputs={"mean": model.L[0][1]})
    source = source_of(problem)
    source.keys()
    arrays = {"sigma": model.sigma.x.array, "load": load.x.array, "point": domain.geometry.x[:, 1]}
    for what, at, call in edits:
        if what == "lift":
            model.bcs[0].g.value[...] += 1
        elif what == "held":
            problem.bcs.append(fem.dirichletbc(scalar(0), np.array([at % 64], np.int32), model.V))
        else:
            arrays[what][at % len(arrays[what])] += 0.01
        if call:
            getattr(source, call)()
    new = source_of(problem)
    assert (source.keys(), source.hashes()) == (new.keys(), new.hashes())
    compare(problem, source)


def test_each_edit_changes_its_own_hashes(monkeypatch):
    model = heat(square(12))
    v = ufl.TestFunction(model.V)
    weight, (strength,) = piecewise(model.V.mesh, 1.0), model.L[0][1].constants()
    source = source_of(model.problem((3, 3), outputs={"mean": inner(weight, v) * dx}))
    monkeypatch.delattr(Kernel, "tensors")  # so nothing can be assembled

    def after(edit):
        before = source.hashes()
        edit()
        return [changed(before, source.hashes(), name) for name in ("matrices", "loads", "outputs")]

    middle, left = disc(weight, (0.5, 0.5), 0.1), {0, 3, 6}
    assert after(lambda: np.putmask(model.sigma.x.array, middle, 2)) == [{4}, set(), set()]
    assert after(lambda: np.putmask(weight.x.array, middle, 2)) == [set(), set(), {4}]
    assert after(lambda: strength.value.fill(7)) == [set(), set(range(9)), set()]
    assert after(lambda: model.bcs[0].g.value.fill(7)) == [set(), left, set()]
    assert after(lambda: source.bcs.pop(0)) == [left, left, left]


def test_equal_matrices_have_equal_hashes_and_share_their_patterns():
    domain = square(16)
    _, u, v = arguments(domain, ("Lagrange", 1))
    corner, c = (
        piecewise(domain, lambda x: x[:2].min(axis=0) > 0.8),
        fem.Constant(domain, scalar(2)),
    )
    a = (1 + corner * c) * inner(grad(u), grad(v)) * dx
    before = matrices_of(a, subdomains=(4, 4))
    c.value = 3
    after = matrices_of(a, subdomains=(4, 4))
    assert changed(dict(enumerate(before)), dict(enumerate(after)), "content_hash") == {15}
    assert after[5].indices is after[6].indices is before[5].indices


def test_scales_do_not_cancel_and_follow_the_unknowns_units():
    domain = square(4)
    _, u, v = arguments(domain, ("Lagrange", 1))
    sign = piecewise(domain, np.resize([1.0, -1.0], 32))
    # A triangle's mass matrix has the row sums of twice its diagonal.
    mass, signed = (matrices_of(k * inner(u, v) * dx)[0] for k in (abs(sign), sign))
    assert signed.scales[0] == pytest.approx(2 * mass.matrix((1, 0)).diagonal())

    _, u, v = arguments(domain, ("Lagrange", 1, (2,)))
    a = inner(u[0] + 1e-9 * u[1], v[0] + 1e-9 * v[1]) * dx
    source = source_of(lmor.LocalizedProblem(a, 0, subdomains=(1, 1)))
    local = source.hashes() and source.matrices([0])(0)
    assert local.scales[0] / local.matrix((1, 0)).diagonal() == pytest.approx(4)


@pytest.mark.parametrize(("speed", "hermitian"), [(0, True), (1e-7, False)])
def test_cancellation_is_no_asymmetry_but_weak_convection_is(speed, hermitian):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (1, 0.01)], (8, 8))
    V, u, v = arguments(domain, ("Lagrange", 2))
    sign = piecewise(domain, np.random.default_rng(0).choice([-1.0, 1.0], 128))
    flow = fem.Constant(domain, scalar(speed)) * inner(u.dx(1), v)
    a = (sign * inner(grad(u), grad(v)) + flow) * dx
    source = source_of(lmor.LocalizedProblem(a, 0, [side(V, 0, 0, 1)], subdomains=(2, 2)))
    labels = list(source.keys())
    for ask in (source.matrices, source.blocks):
        assert {local.outline.hermitian[0] for local in map(ask(labels), labels)} == {hermitian}


def test_what_is_not_finite_is_refused():
    domain = square(4)
    _, u, v = arguments(domain, ("Lagrange", 1))
    k = piecewise(domain, 0.0)
    source = source_of(lmor.LocalizedProblem(inner(u, v) / k * dx, inner(1, v) / k * dx))
    source.hashes()
    for ask in (source.matrices, source.loads):
        with pytest.raises(lmor.LmorError, match="NaN or infinity"):
            ask([0])(0)
    k.x.array[3] = np.inf
    with pytest.raises(lmor.LmorError, match="'sigma' has a value that is NaN or infinite"):
        source.hashes()
