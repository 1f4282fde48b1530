"""The transfer operator of a sparse system against dense solves with replaced rows."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.sparse

from lmor_fenicsx import LmorError
from lmor_fenicsx.toolbox.range_finder import SparseTransfer, randomized_range_finder
from test_range_finder import gaussian

pytestmark = pytest.mark.complex_build


def system(kind, n):
    rng = np.random.default_rng(0)
    dtype = float if kind.startswith("real") else complex
    B = gaussian(rng, (n, n), dtype) * (rng.random((n, n)) < 6 / n)
    mirrored = {"symmetric": B.T, "Hermitian": B.conj().T, "general": 0}[kind.split()[1]]
    return B + mirrored + np.diag(rng.choice([-9, 9], n))


@pytest.mark.parametrize("n", [120, 300], ids=["LAPACK", "sparse"])
@pytest.mark.parametrize(
    "kind",
    ["real symmetric", "real general", "complex symmetric", "complex Hermitian", "complex general"],
)
def test_equals_a_dense_solve(kind, n):
    A, rng = system(kind, n), np.random.default_rng(1)
    source, target, fixed, _ = np.split(rng.permutation(n), [70, 85, 90])
    held = np.concatenate([source, fixed])
    constrained = A.copy()
    constrained[held] = np.eye(n)[held]
    inverse = np.linalg.inv(constrained)[target]
    expected, load = inverse[:, source], gaussian(rng, n, complex)
    X, Y = gaussian(rng, (70, 130), complex), gaussian(rng, (15, 3), complex)

    with SparseTransfer(scipy.sparse.coo_array(A), source, target, fixed=fixed) as T:
        assert (T.shape, T.dtype, T.unknowns) == ((15, 70), A.dtype, n - 75)
        np.testing.assert_allclose(T.toarray(), expected, atol=1e-12)
        np.testing.assert_allclose(T.apply(X), expected @ X, atol=1e-12)
        np.testing.assert_allclose(T.apply_adjoint(Y), expected.conj().T @ Y, atol=1e-12)
        response = np.delete(inverse, held, axis=1) @ np.delete(load, held)
        np.testing.assert_allclose(T.response(load)[:, 0], response, atol=1e-12)
        first = randomized_range_finder(T, size=3, affine=T.response(load), rng=0).basis[:, 0]
        np.testing.assert_allclose(first, response / np.linalg.norm(response), atol=1e-12)
    with pytest.raises(LmorError, match="closed"):
        T.apply(X)


def test_a_petsc_matrix_of_a_string_interpolates_linearly():
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(201, 201)).tocsr()
    csr = A.indptr, A.indices, A.data.astype(PETSc.ScalarType)
    matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=MPI.COMM_SELF)
    with SparseTransfer(matrix, [200, 0], [50, 100]) as T:
        np.testing.assert_allclose(T.toarray(), [[0.25, 0.75], [0.5, 0.5]])
    matrix.destroy()


def test_asymmetry_is_judged_at_each_entrys_own_scale():
    A = np.array([[1e20, 0, 0, 0], [0, 2, 1, 0], [0, 0, 2, 1], [0, 0, 0, 1]])
    with SparseTransfer(A, [3], [1]) as T:
        assert T.apply_adjoint([1.0]).item() == pytest.approx(0.25)


@pytest.mark.parametrize("sets", [([], [1]), ([0], []), ([0, 1, 2], [])])
def test_empty_sets(sets):
    with SparseTransfer(np.eye(3), *sets) as T:
        assert T.toarray().shape == (len(sets[1]), len(sets[0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": np.ones((3, 2))}, "square"),
        ({"matrix": "A"}, "square"),
        ({"matrix": np.full((3, 3), np.inf)}, "NaN or infinity"),
        ({"matrix": np.ones((3, 3))}, "singular"),
        ({"matrix": scipy.sparse.diags_array(np.arange(200.0)[::-1])}, "singular"),
        ({"source": [3]}, "from 0 to 2"),
        ({"source": [True, False, False]}, "indices"),
        ({"target": [1, 1]}, "repeats"),
        ({"target": [0]}, "share unknowns"),
        ({"fixed": [0]}, "share unknowns"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(LmorError, match=message):
        SparseTransfer(**{"matrix": np.eye(3), "source": [0], "target": [1], **arguments})
