"""Ports with computed modes and radial ports, against closed forms, by direct solves."""

import json
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.constants import c

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from mode_models import (
    box,
    direct,
    ends_and_sides,
    guide,
    layered_beta,
    lumped_to_computed,
    microstrip,
)
from models import facet_tags, piecewise
from wave_models import at


def scattering(equation, bcs, frequencies):
    return physics.s_parameters(direct(equation, bcs), equation, frequencies).s


def matched(beta, millimetres):
    """The S-matrices of a line that reflects nothing."""
    return np.exp(-1e-3j * millimetres * np.asarray(beta))[:, None, None] * (1 - np.eye(2))


def betas(equation, frequencies):
    return np.array([equation.modes[2].propagation_constant(f) for f in frequencies])


def te10(frequencies, epsilon=1.0):
    return np.sqrt(epsilon * (2 * np.pi * np.array(frequencies) / c) ** 2 - (np.pi / 0.02) ** 2)


def test_a_hollow_guide_has_the_sign_of_a_given_mode_wherever_it_points():
    V, tags = box([20, 10, 10], [6, 2, 4], degree=2)
    frequencies, exact = [9e9, 10.1e9, 12e9], te10([9e9, 10.1e9, 12e9])
    mode = ufl.as_vector([0, ufl.sin(np.pi / 20 * ufl.SpatialCoordinate(V.mesh)[0]), 0])
    ports = [physics.WavePort(1, mode, c / 0.04), physics.ComputedWavePort(2, metal=3)]
    equation, sides = guide(V, tags, (9e9, 12e9), ports=ports)
    assert betas(equation, frequencies) == pytest.approx(exact, rel=1e-4)
    assert scattering(equation, [sides], frequencies) == pytest.approx(matched(exact, 10), abs=5e-4)

    x = V.mesh.geometry.x
    x[:] = x @ np.linalg.qr([[1, 2, 3], [-2, 1, 0], [0, 4, -1]]).Q + 100
    for reverse in (False, True):
        ports = [
            physics.ComputedWavePort(1, sides),
            physics.ComputedWavePort(2, 3, reverse=reverse),
        ]
        equation, _ = guide(V, tags, (9e9, 12e9), ports=ports)
        s = scattering(equation, [sides], frequencies)
        assert s == pytest.approx((-1) ** reverse * matched(exact, 10), abs=5e-4)
        assert (len(equation.a), len(equation.L)) == (3, 2)


@pytest.mark.complex_build
def test_a_partly_filled_guide_has_a_hybrid_mode():
    V, tags = box([20, 4, 5], [6, 6, 4], degree=2)
    epsilon = piecewise(V.mesh, lambda x: np.where(x[1] < 2, 4, 1))
    equation, sides = guide(V, tags, (7e9, 14e9), permittivity=epsilon)
    frequencies = [7e9, 10.1e9, 14e9]
    exact = [layered_beta(f, 4, 2e-3, 4e-3, np.pi / 0.02) for f in frequencies]
    assert betas(equation, frequencies) == pytest.approx(exact, rel=2e-5)
    assert scattering(equation, [sides], frequencies) == pytest.approx(matched(exact, 5), abs=2e-4)
    for _, term in direct(equation).a[2:]:
        used = np.flatnonzero(abs(term).sum(axis=1) > 1e-12 * abs(term).max())
        dense = term[used][:, used].toarray() / abs(term).max()
        assert abs(dense - dense.T.real).max() < 1e-12 and np.linalg.eigvalsh(dense)[0] > -1e-12
    assert len(equation.a) == 4


def test_modes_of_plates_in_2d():
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [4, 5]], [8, 8])
    V, tags = fem.functionspace(domain, ("N1curl", 2)), ends_and_sides(domain, 5)
    epsilon, frequencies = (
        piecewise(domain, lambda x: np.where(x[0] < 2, 4, 1)),
        [1e8, 1.1e10, 3e10],
    )
    equation, sides = guide(V, tags, (1e8, 3e10), permittivity=epsilon)
    exact = [layered_beta(f, 4, 2e-3, 4e-3) for f in frequencies]
    assert scattering(equation, [sides], frequencies) == pytest.approx(matched(exact, 5), abs=1e-3)
    assert equation.modes[1].effective_permittivity(1e8) == pytest.approx(2 / (1 + 1 / 4), 1e-5)

    # In a crystal, TM1 has β² = ε_xx (k² − (π / d)² / ε_yy).
    equation, _ = guide(V, tags, (3e10, 4e10), {"mode": 2}, permittivity=np.diag([1.5, 3]))
    exact = np.sqrt(1.5 * ((2 * np.pi * 3.3e10 / c) ** 2 - (np.pi / 4e-3) ** 2 / 3))
    assert scattering(equation, [sides], [3.3e10]) == pytest.approx(matched([exact], 5), abs=2e-3)
    with pytest.raises(lmor.LmorError, match="normal .* no principal axis of `permittivity`"):
        guide(V, tags, 3e10, permittivity=[[2, 1], [1, 2]])


def test_a_guide_filled_with_a_crystal():
    """TE10 has E along y, and H along x and z."""
    V, tags = box([20, 5, 2], [24, 1, 4], "hexahedron")
    materials = {"permittivity": np.diag([1.2, 2, 3]), "permeability": np.diag([1.5, 1, 2])}
    equation, sides = guide(V, tags, 6e9, **materials)
    exact = np.sqrt(1.5 / 2) * te10([6e9], 2 * 2)
    assert betas(equation, [6e9]) == pytest.approx(exact, rel=1e-3)
    assert scattering(equation, [sides], [6e9]) == pytest.approx(matched(exact, 2), abs=1e-3)


def test_all_that_a_microstrip_reflects_is_the_meshs():
    """Its pattern changes by far over the band, and is no multiple of its magnetic field's."""
    frequencies, errors = [1e7, 7e9, 2e10], []
    for slices in (16, 64):
        equation, bcs = microstrip((1e7, 2e10), slices)
        s = scattering(equation, bcs, frequencies)
        errors.append(abs(s - matched(betas(equation, frequencies), 2)).max())
    assert errors[1] < errors[0] / 12 < 3e-4
    assert len(equation.a) == 4 and 2 < len(equation.L) <= 8
    assert len(microstrip((1e7, 2e10), tol=0.05)[0].L) < len(equation.L)

    # Like a lumped port's, the field points from the strip down to the ground.
    field = fem.Function(equation.product.arguments()[0].ufl_function_space())
    field.interpolate(lambda x: np.outer([0, -1, 0], (abs(x[0] - 3) < 1.01) & (x[1] < 1)))
    assert (direct(equation).outputs["port 1"] @ field.x.array).real > 0
    with pytest.raises(lmor.LmorError, match="computed from 1e.07 to 2e.10 Hz"):
        scattering(equation, bcs, [2.1e10])


def coaxial_matrix(frequency):
    z, delay = (
        physics.VACUUM_IMPEDANCE / (2 * np.pi) * np.log(3),
        np.exp(-0.02j * np.pi * frequency / c),
    )
    reflected = (z - 100) / (z + 100)
    passed = np.sqrt(1 - reflected**2) * delay
    return np.array([[reflected, passed], [passed, -reflected * delay**2]])


@pytest.mark.complex_build
def test_from_a_radial_port_along_a_curved_coaxial_line():
    equation, bcs = lumped_to_computed()
    assert equation.modes[2].effective_permittivity(2e9) == pytest.approx(1, 1e-9)
    assert scattering(equation, bcs, [4e9])[0] == pytest.approx(coaxial_matrix(4e9), abs=5e-3)
    assert len(equation.a) == 3


@pytest.mark.long
def test_on_three_ranks(mpirun):
    models = microstrip((1e9, 2e10), slices=2), lumped_to_computed(slices=2)
    serial = [scattering(*model, [4e9])[0] for model in models]
    real, imaginary, refusals = json.loads(mpirun(3, "computed_modes.py").splitlines()[-1])
    assert np.array(real) + 1j * np.array(imaginary) == pytest.approx(np.array(serial), abs=1e-4)
    assert len(refusals) == 3 and all("does not travel" in each for each in refusals)


def test_the_cutoff_is_named():
    with pytest.raises(lmor.LmorError, match="does not travel at 1e.09 Hz") as refusal:
        guide(*box([20, 10, 10], [6, 2, 1], degree=2), (1e9, 12e9))
    cutoff = float(re.search(r"cutoff, (\S+) Hz", str(refusal.value))[1])
    assert cutoff == pytest.approx(c / 0.04, rel=2e-4)


def test_bad_ports():
    V, tags = box([20, 20, 10], [4, 4, 2], "hexahedron")
    inner = facet_tags(V.mesh, at(2, 5), at(2, 10), at(0, 0))
    other = physics.conductor(fem.functionspace(V.mesh, ("N1curl", 1)), facets=tags.find(3))
    for message, arguments in {
        "is degenerate": {},
        "not flat": {"ports": [physics.ComputedWavePort(3, [])]},
        "inside the mesh": {"tags": inner},
        "0 unknowns outside its metal": {"port": {"metal": [1, 3]}},
        "No facet has the tag 9": {"port": {"metal": 9}},
        "`metal` holds a str": {"port": {"metal": "sides"}},
        "on the same space": {"port": {"metal": other}},
        "counts from 1": {"port": {"mode": 0}},
        "`tol` between": {"port": {"tol": 0}},
        "no whole ring": {"ports": [physics.LumpedPort({1: "radial"})]},
    }.items():
        with pytest.raises(lmor.LmorError, match=message):
            guide(**{"V": V, "tags": tags, "band": (9e9, 1e10)} | arguments)


def test_modes_that_cross_are_refused():
    """In this crystal, TE01 starts later than TE10 and overtakes it."""
    V, tags = box([20, 8, 2], [6, 3, 1], "hexahedron")
    materials = {"permittivity": np.diag([3, 1, 1]), "permeability": np.eye(3)}
    with pytest.raises(lmor.LmorError, match="crosses another mode|degenerate"):
        guide(V, tags, (9e9, 2e10), **materials)
