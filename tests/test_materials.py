"""Materials that are matrices, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from scipy.constants import epsilon_0, mu_0
from scipy.spatial.transform import Rotation

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from models import cube, square
from wave_models import Direct


def turned(values, seed):
    """A symmetric matrix of these eigenvalues, with oblique axes."""
    axes = Rotation.from_rotvec([seed, 0.4, 0.7] if len(values) == 3 else [0, 0, seed]).as_matrix()
    axes = axes[: len(values), : len(values)]
    return axes @ np.diag(values) @ axes.T


def cellwise(domain, matrix):
    function = fem.Function(fem.functionspace(domain, ("DG", 0, matrix.shape)))
    function.x.array.reshape(-1, matrix.size)[:] = matrix.ravel()
    return function


@pytest.mark.complex_build
@pytest.mark.parametrize("dim", [2, 3])
def test_a_uniform_current_in_a_crystal_that_is_edited(dim):
    """E = −(σ + iω ε₀ (ε − i √ε tan δ √ε))⁻¹ J. Here, ε tan δ has an indefinite symmetric part."""
    domain = square(2, MPI.COMM_SELF) if dim == 2 else cube(1, comm=MPI.COMM_SELF)
    V = fem.functionspace(domain, ("N1curl", 1))
    epsilon, tangent = turned([1, 40, 7][:dim], 0.3), turned([0.5, 0, 0.1][:dim], 1.1)
    sigma, current, omega = turned([0, 0.02, 0.01][:dim], 2), [3, 4, 5][:dim], 2 * np.pi * 2e8
    assert np.linalg.eigvalsh(epsilon @ tangent + tangent @ epsilon)[0] < -1
    permittivity = cellwise(domain, epsilon)
    equation = physics.maxwell(
        V,
        (1e8, 1e9),
        unit=1e-2,
        permittivity=permittivity,
        loss_tangent=tangent.tolist(),
        conductivity=sigma,
        current=current,
    )
    for edited in (epsilon, 3 * np.eye(dim)):
        permittivity.x.array[:] = cellwise(domain, edited).x.array
        direct, root, exact = Direct(equation), scipy.linalg.sqrtm(edited), fem.Function(V)
        admittance = sigma + 1j * omega * epsilon_0 * (edited - 1j * root @ tangent @ root)
        field, expected = -np.linalg.solve(admittance, current), 0
        for factor, part in ((1, field.real), (1j, field.imag)):
            exact.interpolate(lambda x, part=part: np.outer(part, np.ones(x.shape[1])))
            expected = expected + factor * exact.x.array
        assert direct.solve({"frequency": 2e8}) == pytest.approx(expected, rel=1e-6)
        for _, term in direct.a:
            dense = term.toarray() / abs(term).max()
            assert dense == pytest.approx(dense.T.real, abs=1e-12)
            assert np.linalg.eigvalsh(dense)[0] > -1e-12


def test_the_energy_of_a_uniform_magnetic_field():
    V = fem.functionspace(cube(1, comm=MPI.COMM_SELF), ("N1curl", 1))
    mu, curl, swirl = turned([1, 2, 5], 0.3), np.array([1.0, 2, 3]), fem.Function(V)
    swirl.interpolate(lambda x: np.cross(curl, x.T).T / 2)
    equation = physics.maxwell(V, 1e8, permeability=ufl.as_matrix(mu.tolist()))
    energy = swirl.x.array @ Direct(equation).a[0][1] @ swirl.x.array
    assert energy == pytest.approx(curl @ np.linalg.solve(mu, curl) / mu_0)


def test_the_lowest_frequency_is_that_of_the_weakest_direction():
    V = fem.functionspace(cube(1, comm=MPI.COMM_SELF), ("N1curl", 1))

    def lowest(**materials):
        return physics.maxwell(V, 1e9, unit=1e-3, **materials).lowest_frequency

    matrix = turned([4, 9, 100], 0.3)
    assert lowest(permittivity=matrix) == lowest(permeability=matrix) == lowest(permittivity=4)
    assert lowest(conductivity=matrix) == lowest(conductivity=4) < lowest(permittivity=4)
    assert lowest(conductivity=turned([0, 9, 9], 1)) == lowest(permittivity=ufl.Identity(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"permittivity": [[2, 1], [0, 2]]}, "must be symmetric"),
        ({"permittivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"permittivity": np.diag([1, 0])}, "positive definite"),
        ({"loss_tangent": [[0, 1], [1, 0]]}, "`loss_tangent` .* positive semi-definite"),
        ({"conductivity": np.eye(3)}, "2 × 2 real numbers"),
        ({"permittivity": (2, 3)}, "2 × 2 real numbers"),
        ({"permittivity": [[2, 0], [3]]}, "2 × 2 real numbers"),
        ({"permittivity": 1j * np.eye(2)}, "2 × 2 real numbers"),
        ({"permeability": np.eye(2)}, "entry zz"),
    ],
)
def test_bad_matrices(arguments, message):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    with pytest.raises(lmor.LmorError, match=message):
        physics.maxwell(fem.functionspace(domain, ("N1curl", 1)), 1e9, **arguments)
