"""Training for all parameters at once, against dense linear algebra and direct solves."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.toolbox import decompositions
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.joint_training import from_joint_training
from models import side, square

pytestmark = pytest.mark.complex_build
POINTS = [{"k2": 5.0}, {"k2": 60.0}]


def waves(subdomains=(4, 4), wall=1j, with_product=True):
    """Helmholtz' equation with a source, a driven side and absorbing walls."""
    V = fem.functionspace(square(12, MPI.COMM_SELF), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    problem = lmor.LocalizedProblem(
        [(1, stiffness), (lambda p: -p["k2"], mass), (wall, inner(u, v) * ufl.ds)],
        inner(30.0, v) * dx,
        bcs=[side(V, 0, 0.0, 1.0)],
        subdomains=subdomains,
        product=stiffness + 60 * mass if with_product else None,
        parameters={"k2": lmor.Range(0, 200)},
    )
    return Assembled(problem)


def error(system, bases, point):
    exact = np.linalg.solve(system.matrix(point).toarray(), system.rhs(point))
    return system.norm(bases.sweep(system, [point])[:, 0] - exact) / system.norm(exact)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("subdomains", [(1, 1), (3, 1), (4, 4)])
def test_solutions_at_the_training_parameters_are_in_the_space(real, subdomains):
    system = waves(subdomains)
    decomposition = decompositions.wirebasket(system, {"k2": 0.0})
    bases = from_joint_training(system, decomposition, POINTS, tol=1e-11, real=real)
    assert max(error(system, bases, point) for point in POINTS) < 1e-8


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("smoothness", [0, 2])
def test_importance_against_a_dense_svd(real, smoothness):
    """On the right half of the domain, which has no Dirichlet values."""
    system, name, labels = waves((4, 1)), (2, 3), [2, 3]
    decomposition = decompositions.basic(system)
    bases = from_joint_training(
        system,
        decomposition,
        POINTS,
        tol=1e-5,
        patches={name: labels},
        smoothness=smoothness,
        real=real,
    )

    unknowns = np.arange(system.size)
    own, outer = unknowns[system.slices[name]], unknowns[system.slices[1, 2]]
    inside = np.concatenate([own, *(unknowns[system.slices[label,]] for label in labels)])
    patch, whole = np.append(inside, outer), system.product().toarray()
    product = np.zeros((system.size + 1,) * 2)
    for label in labels:
        place = system.places[label]
        product[np.ix_(place, place)] += system.blocks[label].matrices[-1].toarray().real
    product = product[np.ix_(patch, patch)]
    columns = []
    for point in POINTS:
        rows = system.matrix(point).toarray()[np.ix_(inside, patch)]
        W, w = scipy.linalg.null_space(rows), np.linalg.pinv(rows) @ system.rhs(point)[inside]
        values = np.sqrt(whole.diagonal()[outer, None].real) * W[len(inside) :]
        squares, modes = scipy.linalg.eigh(values.conj().T @ values, W.conj().T @ product @ W)
        W = W @ modes
        w = w - W @ (W.conj().T @ product @ w)
        weights = np.minimum(1, np.median(squares) / 100 / squares) ** (smoothness / 2)
        columns += [W * weights, w[:, None] / np.sqrt(np.vdot(w, product @ w).real)]
    local = whole[np.ix_(own, own)].real
    parts = scipy.linalg.cholesky(local) @ np.hstack(columns)[: len(own)] / np.sqrt(2)
    sigma = scipy.linalg.svdvals(np.hstack([parts.real, parts.imag]) if real else parts)

    basis = bases.bases[name]
    assert list(bases.bases) == [name] and np.isrealobj(basis) == real
    assert bases.importance[name] == pytest.approx(sigma[sigma > 1e-5], abs=1e-7)
    assert np.allclose(basis.conj().T @ local @ basis, np.eye(basis.shape[1]))


def test_a_patch_at_its_resonance():
    system = waves(wall=0.0)
    decomposition = decompositions.wirebasket(system, {"k2": 0.0})
    inside = decomposition.surroundings[5,]
    stiffness, mass = (term[inside][:, inside].toarray() for term in system.terms[:2])
    point = {"k2": scipy.linalg.eigvalsh(stiffness, mass)[1]}
    bases = from_joint_training(system, decomposition, [point], tol=1e-9)
    assert max(values.max(initial=0) for values in bases.importance.values()) < 10
    assert error(system, bases, point) < 1e-8


def test_bad_input():
    system = waves((2, 2))
    good = {"assembled": system, "parameters": POINTS, "tol": 1e-3}
    good["decomposition"] = decompositions.basic(system)
    for message, arguments in [
        ("`tol`", {"tol": 0}),
        ("`parameters`", {"parameters": []}),
        ("`smoothness`", {"smoothness": -1}),
        ("`product`", {"assembled": waves((2, 2), with_product=False)}),
        ("same system", {"decomposition": decompositions.partition_of_unity(system)}),
        ("by names", {"patches": {(7,): [7]}}),
        ("its own", {"patches": {(0, 1): [0, 2]}}),
        ("labels", {"patches": {(0, 1): [0, 1, 9]}}),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            from_joint_training(**good | arguments)
