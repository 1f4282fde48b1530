"""The four decompositions, and local bases on them, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import dS, dx, grad, inner, jump

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import decompositions, local_bases
from lmor_fenicsx.toolbox.assembled import Assembled
from models import cube, elasticity, heat, square

pytestmark = pytest.mark.complex_build

KINDS = ["wirebasket", "basic", "partition_of_unity"]


@pytest.fixture(scope="module")
def assembled():
    return Assembled(heat(square(24)).problem((6, 4)))


@pytest.fixture(scope="module")
def discontinuous():
    """A penalty method on 4 x 4 boxes: matrix, right-hand side and labels."""
    V = fem.functionspace(square(12), ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx + 100 * inner(jump(u), jump(v)) * dS
    L = inner(ufl.SpatialCoordinate(V.mesh)[0] ** 2, v) * dx
    centres = V.tabulate_dof_coordinates()[V.dofmap.list].mean(axis=1)
    labels = np.empty(V.dofmap.index_map.size_local, int)
    labels[V.dofmap.list] = (4 * centres[:, :2]).astype(int) @ [[1], [4]]
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy().copy()
    return matrix, fem.assemble_vector(fem.form(L)).array.copy(), labels


@pytest.fixture(params=[*KINDS, "restriction"])
def system(request, assembled, discontinuous):
    if request.param == "restriction":
        matrix, rhs, labels = discontinuous
        return decompositions.restriction(matrix, labels), matrix, rhs
    return getattr(decompositions, request.param)(assembled), assembled.matrix(), assembled.rhs()


def relative_error(approximation, exact, product):
    difference = approximation - exact
    return np.sqrt(abs(np.vdot(difference, product @ difference) / np.vdot(exact, product @ exact)))


def indefinite(matrix):
    """Complex, not symmetric, and with eigenvalues on both sides of the imaginary axis."""
    size = matrix.shape[0]
    return (
        matrix - (0.5 + 0.2j) * scipy.sparse.eye_array(size) + 0.05 * scipy.sparse.triu(matrix, 1)
    )


def test_the_parts_are_local_and_sum_to_the_vector(system):
    decomposition = system[0]
    vector = np.random.default_rng(0).standard_normal((decomposition.size, 2)) @ [1, 1j]
    parts = decompositions.split(decomposition, vector)
    assert np.allclose(sum(parts.values()), vector, atol=1e-12)
    for name, part in parts.items():
        assert np.isin(np.flatnonzero(part), decomposition.surroundings[name]).all()
        assert np.count_nonzero(part) < decomposition.size / 4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("subdomains", [1, (1, 1, 3), (2, 2, 2), 5])
def test_any_partition_of_a_vector_valued_space_in_3d(kind, subdomains):
    decomposition = getattr(decompositions, kind)(
        Assembled(elasticity(cube(4)).problem(subdomains))
    )
    vector = np.random.default_rng(0).standard_normal(decomposition.size)
    assert np.allclose(sum(decompositions.split(decomposition, vector).values()), vector)


def test_wirebasket_functions_are_linear_on_edges_and_harmonic_in_cells():
    model = heat(square(12))
    assembled = Assembled(model.problem((3, 3)))
    vertex = next(name for name in assembled.slices if len(name) == 4)
    function = decompositions.wirebasket(assembled).extension(vertex).toarray().ravel()
    residual = assembled.matrix() @ function
    for label in vertex:
        assert abs(residual[assembled.slices[label,]]).max() < 1e-11
    values = assembled.function(function, lifted=False).x.array
    x = model.V.tabulate_dof_coordinates()[:, :2]
    centre = np.array([1, 1]) / 3
    # Towards the next vertices; towards the boundary the function stays constant.
    on_edges = np.isclose(x, centre).any(axis=1) & (x > centre - 1e-9).all(axis=1)
    assert np.allclose(values[on_edges], (1 - 3 * (x - centre).max(axis=1)).clip(0)[on_edges])


def test_the_partition_of_unity_has_gradients_of_the_subdomains_size():
    assembled = Assembled(heat(square(32)).problem((4, 4)))
    parts = decompositions.split(
        decompositions.partition_of_unity(assembled), np.ones(assembled.size)
    )
    rows, columns = assembled.matrix().nonzero()
    assert len(parts) == 9
    assert max(abs(part[rows] - part[columns]).max() for part in parts.values()) <= 2.01 / 8


def test_restriction_reaches_so_many_neighbours(discontinuous):
    matrix, _, labels = discontinuous
    for layers, expected in [(0, {0}), (1, {0, 1, 4}), (2, {0, 1, 2, 4, 5, 8})]:
        around = decompositions.restriction(matrix, labels, layers).surroundings[0]
        assert set(labels[around]) == expected


def test_training_meets_the_a_priori_bound(system):
    decomposition, matrix, rhs = system
    exact = np.linalg.solve(matrix.toarray(), rhs)
    bound = 1e-4 * local_bases.a_priori_factor(decomposition, matrix)
    bases = local_bases.from_training(decomposition, [(matrix, rhs)], matrix, tol=1e-4)
    assert relative_error(bases.solve(matrix, rhs), exact, matrix) <= bound < 0.1
    assert bases.size < decomposition.size


def test_the_a_priori_factor_of_a_chain():
    """Two alternating classes; each of the two end unknowns of a group is outside once."""
    ones = scipy.sparse.eye_array(200, format="csr")
    chain = 4 * ones - scipy.sparse.eye_array(200, k=1) - scipy.sparse.eye_array(200, k=-1)
    decomposition = decompositions.restriction(chain, np.arange(200) // 10, layers=0)
    ends = np.isin(np.arange(200) % 10, [0, 9]) & (np.arange(200) % 199 > 0)
    square = scipy.linalg.eigvalsh(np.diag(4.0 * ends), chain.toarray())[-1]
    assert local_bases.a_priori_factor(decomposition, chain) == pytest.approx(
        np.sqrt(2 * square), rel=0.006
    )
    in_l2 = local_bases.a_priori_factor(decomposition, chain, ones, continuity=6, coercivity=2)
    assert in_l2 == pytest.approx(np.sqrt(3), rel=0.006)


def test_training_on_complex_systems_against_the_dense_transfer_operator(assembled):
    product, rhs = assembled.matrix(), assembled.rhs()
    systems = [(indefinite(product), rhs), (product, 1j * rhs)]
    decomposition = decompositions.partition_of_unity(assembled)
    bases = local_bases.from_training(decomposition, systems, product, tol=1e-3)
    name, inside = next(iter(decomposition.surroundings.items()))
    E, M = decomposition.extension(name).toarray(), product.toarray()
    weight = scipy.linalg.cholesky(E.T @ M @ E)
    Q = weight @ bases.bases[name]
    assert np.allclose(Q.conj().T @ Q, np.eye(Q.shape[1]))
    assert Q.shape[1] < len(Q)
    for matrix, load in systems:
        A = matrix.toarray()
        outside = np.setdiff1d(np.flatnonzero(A[inside].any(axis=0)), inside)
        source = np.linalg.inv(scipy.linalg.cholesky(M[np.ix_(outside, outside)]))
        data = np.column_stack([A[np.ix_(inside, outside)] @ source, load[inside]])
        T = weight @ decomposition.coordinates(name).toarray()[:, inside]
        T = T @ np.linalg.solve(A[np.ix_(inside, inside)], data)
        missed = T - Q @ (Q.conj().T @ T)
        assert np.linalg.norm(missed[:, :-1], 2) <= 1e-3
        assert np.linalg.norm(missed[:, -1]) <= 1e-10 * np.linalg.norm(T[:, -1])


def test_bases_from_solutions_reproduce_them(system):
    decomposition, product, rhs = system
    matrices = [indefinite(product), indefinite(2 * product), product]
    solutions = np.column_stack([np.linalg.solve(A.toarray(), rhs) for A in matrices])
    bases = local_bases.from_solutions(decomposition, solutions, product, tol=1e-12)
    assert bases.size <= 3 * len(decomposition.surroundings)
    for matrix, exact in zip(matrices, solutions.T, strict=True):
        assert relative_error(bases.solve(matrix, rhs), exact, product) < 1e-8
    coarse = local_bases.from_solutions(decomposition, solutions, product, tol=0.2)
    cut = bases.truncated(coarse.size)
    assert coarse.size < bases.size
    assert np.allclose(abs(cut.functions).toarray(), abs(coarse.functions).toarray())
    assert not bases.truncated(0).solve(product, rhs).any()


def test_dependent_bases_give_the_galerkin_solution(assembled):
    """With tol 0 the overlapping spaces are whole, and share most of their functions."""
    decomposition = decompositions.partition_of_unity(assembled)
    snapshots = np.random.default_rng(0).standard_normal((assembled.size, 120))
    bases = local_bases.from_solutions(decomposition, snapshots, assembled.matrix(), tol=0)
    assert bases.size > 2 * assembled.size
    assert np.allclose(bases.sweep(assembled, [None])[:, 0], assembled.solve(), atol=1e-9)


def test_bad_input(assembled, discontinuous):
    matrix, rhs, labels = discontinuous
    parts, all_of = decompositions.restriction(matrix, labels), np.arange(3)
    calls = {
        "SciPy sparse matrix": lambda: decompositions.restriction(matrix.toarray(), labels),
        "whole number": lambda: decompositions.restriction(matrix, labels[1:]),
        "pass a count": lambda: decompositions.restriction(matrix, labels, -1),
        "cover them all": lambda: decompositions.Weighted(4, {"a": all_of}, {}),
        "indices from 0 to 1": lambda: decompositions.Weighted(2, {"a": all_of}, {}),
        "positive weight": lambda: decompositions.Weighted(3, {"a": all_of}, {}, {"a": all_of}),
        "has shape": lambda: local_bases.from_solutions(parts, rhs, assembled.matrix(), tol=0.1),
        "list of pairs": lambda: local_bases.from_training(parts, (matrix, rhs), matrix, tol=0.1),
        "singular": lambda: local_bases.from_training(parts, [(0 * matrix, rhs)], matrix, tol=0.1),
        "positive definite": lambda: local_bases.a_priori_factor(parts, indefinite(matrix)),
        "coercivity": lambda: local_bases.a_priori_factor(parts, matrix, matrix),
    }
    for message, call in calls.items():
        with pytest.raises(lmor.LmorError, match=message):
            call()
