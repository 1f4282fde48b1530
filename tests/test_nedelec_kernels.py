"""The generated Nédélec kernels against the closed forms for Whitney's edge functions."""

import copy
import importlib.util
import math
import platform
import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.constants import epsilon_0, mu_0

from lmor_fenicsx import physics
from lmor_fenicsx.fem.compilation import compile_form


def whitney(corners, edges):
    """The mass and curl-curl matrices of `λ_a ∇λ_b − λ_b ∇λ_a` for the edges (a, b) of a simplex.

    They follow from `∫ λ_i λ_j = |K| (1 + δ_ij) / ((d + 1)(d + 2))` and `curl = 2 ∇λ_a × ∇λ_b`.
    """
    d = corners.shape[1]
    sides = corners[1:] - corners[0]
    volume = abs(np.linalg.det(sides)) / math.factorial(d)
    gradients = np.linalg.inv(sides).T
    gradients = np.pad(np.vstack([-gradients.sum(axis=0), gradients]), ((0, 0), (0, 3 - d)))
    g = gradients @ gradients.T
    m = volume * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
    a, b = np.transpose(edges)
    aa, ab, ba, bb = np.ix_(a, a), np.ix_(a, b), np.ix_(b, a), np.ix_(b, b)
    curls = 2 * np.cross(gradients[a], gradients[b])
    mass = m[aa] * g[bb] - m[ab] * g[ba] - m[ba] * g[ab] + m[bb] * g[aa]
    return mass, volume * curls @ curls.T


def loose_cells(cell, count=100):
    """Random simplices that do not touch: of both orientations, flat ones too, 1e-6 to 1e3 wide."""
    rng, d = np.random.default_rng(0), {"triangle": 2, "tetrahedron": 3}[cell]
    points = rng.standard_normal((count, d + 1, d)) * 10 ** rng.uniform(-6, 3, (count, 1, 1))
    points[::4, :, 0] *= 1e-3
    cells = rng.permuted(np.arange(count * (d + 1)).reshape(count, -1), axis=1)
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(d,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, points.reshape(-1, d))


@pytest.mark.complex_build
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("source", ["UFL", "ready-made"])
def test_element_matrices(cell, source):
    domain = loose_cells(cell)
    V, d = fem.functionspace(domain, ("N1curl", 1)), domain.topology.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = [ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx]
    factors = [1, 1]
    if source == "ready-made":
        (_, curl_curl), (_, mass) = physics.maxwell(V, 1e15).a
        forms, factors = [mass, curl_curl], [epsilon_0 * (2e15 * np.pi) ** 2, 1 / mu_0]

    # An edge function points from the lower global number of a vertex to the higher.
    numbers = domain.topology.index_map(0).local_to_global(domain.topology.connectivity(d, 0).array)
    edges = np.array(basix.topology(basix.CellType[cell])[1])
    expected = [
        whitney(corners, np.take_along_axis(edges, np.argsort(own[edges]), axis=1))
        for corners, own in zip(
            domain.geometry.x[domain.geometry.dofmaps[0], :d],
            numbers.reshape(-1, d + 1),
            strict=True,
        )
    ]
    order = V.dofmap.list.ravel()
    for k, (form, factor) in enumerate(zip(forms, factors, strict=True)):
        kernels = copy.copy(compile_form(MPI.COMM_SELF, form, np.dtype(default_scalar_type)))
        kernels.ufl_form = form
        constants = {constant: constant for constant in form.constants()}
        compiled = fem.create_form(kernels, [V, V], domain, {}, {}, constants)
        found = fem.assemble_matrix(compiled).to_dense()[np.ix_(order, order)] / factor
        exact = scipy.linalg.block_diag(*(matrices[k] for matrices in expected))
        scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
        assert np.abs((found - exact) / scale).max() < 1e-11


@pytest.mark.skipif(
    shutil.which("valgrind") is None or platform.machine() != "x86_64",
    reason="needs valgrind on x86-64",
)
def test_the_benchmark_counts_the_right_kernels():
    path = Path(__file__).resolve().parents[1] / "benchmarks" / "nedelec_assembly.py"
    spec = importlib.util.spec_from_file_location("nedelec_assembly", path)
    benchmark = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(benchmark)
    cases = [("mass", 2), ("curl-curl", 0), ("mass", 1), ("mass", 2)]
    forms = [benchmark.cell_form("triangle", 1, *case) for case in cases]
    counts, matrices = zip(*benchmark.measure(forms, ["-O2"])[0], strict=True)
    corners = benchmark.sheared_corners("triangle")[:, :2]
    mass, curl_curl = whitney(corners, basix.topology(basix.CellType.triangle)[1])
    assert np.allclose(matrices[0], mass.ravel(), rtol=1e-12, atol=0)
    assert np.allclose(matrices[1], curl_curl.ravel(), rtol=1e-12, atol=0)
    assert not np.allclose(matrices[2], mass.ravel())
    assert mass.size < counts[2] < counts[0] == counts[3]
