"""Lossy metal and lumped elements on a line of two plates, against transmission line theory."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.constants import c, mu_0

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from lmor_fenicsx.physics import LossyMetal, LumpedElement
from mode_models import direct
from models import facet_tags
from wave_models import at

FREQUENCIES = np.array([1e9, 3.5e9, 6e9])
OMEGA = 2 * np.pi * FREQUENCIES
DELAY = np.exp(-1j * OMEGA / c * 20e-3)
IMPEDANCE = physics.VACUUM_IMPEDANCE * 1e-3
R, L, C = 0.4, 2e-11, 1e-10
UP = {3: (0, 1)}


def plates():
    """In 2D, 20 mm long and 1 mm apart. The tags are the ends, the middle, and the plates."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [20, 1]], [20, 2])
    tags = facet_tags(domain, at(0, 0), at(0, 20), at(0, 10), at(1, 0), at(1, 1))
    return fem.functionspace(domain, ("N1curl", 2)), tags


def line(V, tags, ports=(1, 2), **more):
    ports = [physics.LumpedPort({tag: (0, 1)}, IMPEDANCE) for tag in ports]
    return physics.maxwell(V, (1e9, 6e9), unit=1e-3, facet_tags=tags, ports=ports, **more)


def scattering(V, tags, equation, metal=True):
    bcs = [physics.conductor(V, facets=tags.indices[tags.values > 3])] if metal else []
    return physics.s_parameters(direct(equation, bcs), equation, FREQUENCIES).s


def shunt(admittance):
    """S21 of the line with an admittance across its middle."""
    return DELAY * 2 / (2 + IMPEDANCE * admittance)


def skin(sigma, mu=1.0):
    return (1 + 1j) * np.sqrt(OMEGA * mu * mu_0 / (2 * sigma))


def test_plates_of_metal_attenuate_with_the_root_of_the_frequency():
    V, tags = plates()
    equation = line(V, tags, walls=dict.fromkeys((4, 5), LossyMetal(1e6)))
    # Each plate adds its impedance to the line's inductance. The mismatch is of second order.
    exact = DELAY ** np.sqrt(1 + 2 * skin(1e6) / (1j * OMEGA * mu_0 * 1e-3))
    s21 = scattering(V, tags, equation, metal=False)[:, 1, 0]
    assert len(equation.a) == 4 and s21 - DELAY == pytest.approx(exact - DELAY, rel=1e-2)


@pytest.mark.complex_build
def test_metal_as_the_end_of_a_line_and_as_a_foil_across_it():
    V, tags = plates()
    metal, z = LossyMetal(10, permeability=3), 1e-3 * skin(10, 3)
    s11 = scattering(V, tags, line(V, tags, ports=[1], walls={2: metal}))[:, 0, 0]
    assert s11 == pytest.approx(DELAY**2 * (z - IMPEDANCE) / (z + IMPEDANCE), abs=1e-5)
    s21 = scattering(V, tags, line(V, tags, walls={3: metal}))[:, 1, 0]
    assert s21 == pytest.approx(shunt(2 / z), abs=1e-5)


@pytest.mark.parametrize(
    ("element", "admittance", "terms"),
    [
        (LumpedElement(UP, R, L, C), 1 / R + 1 / (1j * OMEGA * L) + 1j * OMEGA * C, 3),
        (LumpedElement(UP, capacitance=C, series=True), 1j * OMEGA * C, 3),
        (LumpedElement(UP, R, L, C, True), 1 / (R + 1j * OMEGA * L + 1 / (1j * OMEGA * C)), 4),
        (LumpedElement(UP, R, L, series=True), 1 / (R + 1j * OMEGA * L), 4),
    ],
)
def test_an_element_across_the_line(element, admittance, terms):
    V, tags = plates()
    equation = line(V, tags, elements=[element])
    assert scattering(V, tags, equation)[:, 1, 0] == pytest.approx(shunt(admittance), abs=1e-5)
    thetas = [theta({"frequency": 6e9}) for theta, _ in equation.a[1:]]
    assert len(equation.a) == terms and np.abs(thetas) == pytest.approx(1)


def test_an_elements_value_is_that_of_all_its_gaps_and_can_be_edited():
    V, tags = plates()
    capacitance = fem.Constant(V.mesh, fem.Function(V).dtype.type(0))
    element = LumpedElement({1: (0, 1), 2: (0, -1)}, capacitance=capacitance)
    equation = line(V, tags, elements=[element])
    capacitance.value = C
    y, cos, sin = 0.5j * OMEGA * C * IMPEDANCE, DELAY.real, -1j * DELAY.imag
    exact = 2 / (2 * (cos + sin * y) + sin + 2 * y * cos + sin * (1 + y**2))
    assert scattering(V, tags, equation)[:, 1, 0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"walls": {4: LossyMetal(0)}}, r"walls\[4\].conductivity.* positive"),
        ({"elements": LumpedElement(UP, R)}, "list of LumpedElement"),
        ({"elements": [LumpedElement(UP)]}, "and a `resistance`"),
        ({"elements": [LumpedElement(UP, inductance=-1)]}, "`inductance` .* positive"),
        ({"elements": [LumpedElement(UP, 0, L, series=True)]}, "leave out those"),
        ({"elements": [LumpedElement(UP, None, L, C, True)]}, "short circuit at 3.559e"),
        ({"elements": [LumpedElement({3: (1, 0)}, R)]}, "points out of them"),
        ({"elements": [LumpedElement({3: "radial"}, R)]}, "coaxial line in 3D"),
    ],
)
def test_bad_sheets(arguments, message):
    with pytest.raises(lmor.LmorError, match=message):
        line(*plates(), **arguments)
