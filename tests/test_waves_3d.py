"""Localized solutions of waves in 3D, against the analytic mode and against direct solves."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import skrf
from dolfinx import fem
from scipy.constants import c

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from models import cube, disc, facet_tags, midpoints, piecewise
from wave_models import BAND, CUTOFF, HEIGHT, LENGTH, WIDTH, Direct, at, coplanar, guide, plates

DEMO = Path(__file__).resolve().parents[1] / "demos" / "waveguide.py"


def check(direct, solutions, tol):
    """The promise for waves. `pytest -s` shows the spread."""
    true = np.array([direct.true_error(each) for each in solutions])
    estimated = np.array([each.error for each in solutions])
    assert not any(each.certified for each in solutions)
    assert true.max() <= tol and estimated.max() <= tol
    assert np.all(estimated >= true / 2 - 1e-10)
    # At an anchor the solution is exact, and the direct solve's own round-off is the difference.
    ratios = estimated / np.maximum(true, 1e-12)
    print(f"tol {tol:g}: the estimate is {ratios.min():.1f} to {ratios.max():.1f} times the error")
    return ratios


def iris(V, aperture):
    return physics.conductor(
        V, marker=lambda x: at(2, 15)(x) & (abs(x[0] - WIDTH / 2) > aperture / 2 - 1e-9)
    )


@pytest.mark.complex_build
def test_an_empty_guide_carries_the_analytic_mode(tmp_path):
    V, equation, walls = guide((4, 1, 12), "hexahedron", 2, MPI.COMM_WORLD)
    problem = lmor.LocalizedProblem(**equation, bcs=[walls], subdomains=(1, 1, 4))
    frequencies = np.linspace(*BAND, 7)
    result = physics.s_parameters(problem, equation, frequencies, tol=1e-4)
    result.write_touchstone(tmp_path / "guide.s2p")
    beta = 2 * np.pi / c * np.sqrt(frequencies**2 - CUTOFF**2) / 1000  # per millimetre
    through = np.exp(-1j * beta * LENGTH)[:, None, None] * np.array([[0, 1], [1, 0]])
    assert skrf.Network(tmp_path / "guide.s2p").s == pytest.approx(through, abs=3e-3)

    # A power wave of amplitude 1 carries half a watt.
    impedance = physics.VACUUM_IMPEDANCE / np.sqrt(1 - (CUTOFF / frequencies[3]) ** 2)
    peak = np.sqrt(2 * impedance / (WIDTH * HEIGHT * 1e-6))
    mode = fem.Function(V, dtype=complex)
    mode.interpolate(
        lambda x: np.outer([0, peak, 0], np.sin(np.pi * x[0] / WIDTH) / np.exp(1j * beta[3] * x[2]))
    )
    difference = result.solutions[3][0].function.x.array - mode.x.array
    assert np.linalg.norm(difference) < 3e-3 * np.linalg.norm(mode.x.array)


@pytest.mark.parametrize(
    ("cell", "degree", "cells", "tolerances"),
    [
        ("tetrahedron", 1, (6, 3, 8), (1e-2, 1e-3, 1e-4)),
        ("tetrahedron", 2, (2, 1, 8), (1e-3,)),
        ("hexahedron", 1, (8, 4, 8), (1e-3,)),
        ("hexahedron", 2, (4, 1, 8), (1e-3,)),
    ],
)
@pytest.mark.long
def test_tol_holds_over_the_band_before_and_after_an_iris_is_added(cell, degree, cells, tolerances):
    V, equation, walls = guide(cells, cell, degree)
    post = physics.conductor(V, marker=lambda x: at(0, 10)(x) & at(2, 35)(x) & (x[1] < 6))
    designs = [(bcs, Direct(equation, bcs)) for bcs in ([walls, post], [walls, post, iris(V, 9)])]
    points = [equation.excitation(f, 1 + k % 2) for k, f in enumerate(np.linspace(*BAND, 8))]
    for tol in tolerances:
        problem = lmor.LocalizedProblem(**equation, subdomains=(1, 1, 4))
        for (problem.bcs, direct), assemblies in zip(designs, (4, 1), strict=True):
            solutions = problem.sweep(points, tol=tol)
            assert solutions[0].work.assemblies == assemblies
            assert check(direct, solutions, tol).max() < 10


def test_columns_with_an_edited_lossy_material():
    domain = cube(6, "hexahedron", MPI.COMM_SELF)
    V, permittivity = fem.functionspace(domain, ("N1curl", 1)), piecewise(domain, 2.0)
    equation = physics.maxwell(
        V, (5e7, 1e8), permittivity=permittivity, loss_tangent=0.02, current=(1, 0, 2)
    )
    bcs = [physics.conductor(V, marker=at(2, 0)), physics.conductor(V, marker=at(0, 0))]
    problem = lmor.LocalizedProblem(**equation, bcs=bcs, subdomains=(2, 2, 1))
    points = [{"frequency": f} for f in np.linspace(5e7, 1e8, 5)]
    check(Direct(equation, bcs), problem.sweep(points), 1e-3)
    permittivity.x.array[disc(permittivity, (0.25, 0.25, 0.5), 0.2)] = 6
    solutions = problem.sweep(points)
    assert solutions[0].work.assemblies == 1
    check(Direct(equation, bcs), solutions, 1e-3)


@pytest.mark.complex_build
def test_helmholtz():
    domain = cube(8, comm=MPI.COMM_SELF)
    V, source = fem.functionspace(domain, ("Lagrange", 1)), piecewise(domain, 0.0)
    source.x.array[:] = np.linalg.norm(midpoints(source) - 0.3, axis=0) < 0.2
    tags = facet_tags(domain, at(0, 1))
    equation = physics.helmholtz(
        V, (50, 300), speed=340, source=source, facet_tags=tags, walls={1: 340}
    )
    problem = lmor.LocalizedProblem(**equation, subdomains=(2, 2, 1))
    solutions = problem.sweep([{"frequency": f} for f in np.linspace(50, 300, 9)])
    check(Direct(equation), solutions, 1e-3)


def test_all_ports_share_the_local_bases():
    _, equation, bc = plates(3)
    problem = lmor.LocalizedProblem(**equation, bcs=[bc], subdomains=(4, 1, 1))
    assert problem.solve(equation.excitation(2e9, 1)).work.factorizations > 0
    work = problem.solve(equation.excitation(2e9, 2)).work
    assert work.assemblies == work.factorizations == work.trainings == 0


@pytest.mark.parametrize("unit", [1e-3, 1.0])
def test_down_to_the_lowest_frequency(unit):
    lowest = plates(3, unit)[1].lowest_frequency
    _, equation, bc = plates(3, unit, lmor.Range(lowest, 1e9, log=True))
    problem = lmor.LocalizedProblem(**equation, bcs=[bc], subdomains=(4, 1, 1))
    frequencies, direct = np.geomspace(lowest, 1e9, 6), Direct(equation, [bc])
    result = physics.s_parameters(problem, equation, frequencies)
    assert result.s[0] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=3e-3)  # kL is 1e-3
    assert max(direct.true_error(each) for row in result.solutions for each in row) <= 1e-3


@pytest.mark.slow
def test_a_coplanar_waveguide_from_palace(shared_data):
    _, equation, metal = coplanar(shared_data / "meshes" / "palace_cpw_lumped_0.msh")
    problem = lmor.LocalizedProblem(**equation, bcs=[metal], subdomains=(3, 1, 1))
    result, direct = physics.s_parameters(problem, equation, [9e9]), Direct(equation, [metal])
    check(direct, result.solutions[0], 1e-3)
    assert result.s == pytest.approx(physics.s_parameters(direct, equation, [9e9]).s, abs=1e-3)
    assert (
        0.99 < np.linalg.norm(result.s[0], -2) < np.linalg.norm(result.s[0], 2) < 1
    )  # it radiates


@pytest.mark.long
def test_the_demo(mpirun, tmp_path):
    text = mpirun(2, DEMO, "--size", 11, "--slabs", 4, "--degree", 1, "--output", tmp_path)
    assert re.findall(r"assemblies=(\d+)", text) == ["4", "1", "1"]
    differences = [float(each) for each in re.findall(r"S differs by at most (\S+)", text)]
    assert len(differences) == 3 and max(differences) < 1e-3
    assert (tmp_path / "waveguide.png").stat().st_size > 10_000
    peaks = []
    for name in ("slot_9_mm", "slot_12_mm", "removed"):
        network = skrf.Network(tmp_path / f"iris_{name}.s2p")
        assert network.is_reciprocal(tol=1e-3) and network.is_passive(tol=1e-3)
        peaks.append(abs(network.s[:, 1, 0]).max())
    # Only two equal irises let a wave through unreflected.
    assert peaks[0] > 0.9 > peaks[1] > peaks[2]
