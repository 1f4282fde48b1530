"""The signal model against closed forms and a measurement."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.constants import mu_0, speed_of_light

from lmor_fenicsx.boards import BoardSignals, Port, SignalProblem
from lmor_fenicsx.pcb import Layer, read_board
from signal_boards import ETA, Line, board_of, microstrip, pad, stackup_of, track


@pytest.mark.parametrize("degrees", [0, 45])
@pytest.mark.parametrize(
    "line",
    [
        Line(1.5, 0.8),
        Line(0.4, 0.7, is_stripline=True),
        Line(0.5, 0.4, is_stripline=True, gap=0.4, copper=0.002),
        Line(0.6, 0.4, gap=0.5, copper=0.002),
    ],
    ids=["microstrip", "stripline", "coupled striplines", "coupled microstrips"],
)
def test_impedance_and_delay(line, degrees):
    assert abs(line.errors(degrees)).max() < 0.04


def test_the_losses_of_the_copper_and_of_the_laminate():
    line = Line(0.6, 0.3)
    bare, lossy = (each.computed()[1][0].real for each in (line, replace(line, loss=0.02)))
    medium = microstrip(line, tand=0.02, diel="frequencyinvariant")
    assert lossy - bare == pytest.approx(medium.alpha_dielectric[0], rel=0.04)

    # Wheeler's rule: the loss follows from the impedance in air, as the copper recedes by 0.1 µm.
    receded = Line(0.6 - 2e-4, 0.3 + 2e-4, copper=0.035 - 2e-4)
    before, after = (
        replace(each, permittivity=1.0001).closed_form()[0] for each in (line, receded)
    )
    surface = np.sqrt(np.pi * 1e9 * mu_0 / 5.8e7)
    expected = surface / (2 * ETA * line.closed_form()[0]) * (after - before) / 1e-7
    assert bare == pytest.approx(expected[0], rel=0.15)


def test_a_thick_mask_buries_the_line_and_a_thin_one_slows_it():
    def permittivity(thickness):
        line = Line(0.6, 0.3, mask=Layer("F.Mask", thickness, 4.2, 0) if thickness else None)
        return (line.computed()[1][0].imag * speed_of_light / (2e9 * np.pi)) ** 2

    bare, coated, buried = map(permittivity, (0, 0.02, 10))
    assert np.sqrt(buried / 4.2) == pytest.approx(1, abs=0.015)
    assert 1.02 * bare < coated < 1.07 * bare


def test_a_dipole_radiates_through_the_walls():
    """At its resonance, a half-wave dipole has about 70 ohms. Walls that reflect leave none."""
    arms = [
        ("F.Cu", net, track(0.5, (20 + k * 0.5, 20), (20 + k * 6.7, 20)))
        for net, k in zip("AB", (1, -1), strict=True)
    ]
    feed = {"J1": [pad("1", "A", 20.5, 20, 0.5), pad("2", "B", 19.5, 20, 0.5)]}
    board = board_of(stackup_of([0.5], permittivity=1), shapely.box(0, 0, 40, 40), arms, feed)
    problem = BoardSignals(board, [Port("J1.1", "B")], (8e9, 11e9), air=15)
    impedance = problem.s_parameters(np.linspace(8e9, 11e9, 13)).network().z[:, 0, 0]
    assert impedance.imag[0] < 0 < impedance.imag[-1]
    assert np.interp(0, impedance.imag, impedance.real) == pytest.approx(70, rel=0.15)


def test_the_field_under_a_wide_line():
    problem = Line(4, 0.3).problem(8, band=(1e8, 1e8), resistance=12)
    result = problem.s_parameters([1e8])
    field = result.solutions[0][0].function.eval([[54, 50, 0.2], [54, 50, -5]])
    volts = np.sqrt(12) * result.s[0, 1, 0]
    assert field[0] == pytest.approx([0, 0, -volts / 0.3], abs=0.03 * abs(volts) / 0.3)
    assert np.isnan(field[1]).all()


@pytest.mark.long
def test_antmicros_short_stub_against_its_measurement(shared_data):
    board = read_board(shared_data / "boards" / "antmicro_si_test_board.kicad_pcb")
    table = np.loadtxt(shared_data / "vna" / "stub_short_vna.csv", delimiter=",", skiprows=1)
    problem = SignalProblem(board, ["F.Cu@100.8,95.9925", "F.Cu@137,95.9925"], (2e8, 6e9))
    computed = problem.s_parameters(1e6 * table[::10, 0]).s[:, 0, 0]
    assert abs(computed - table[::10, 1] - 1j * table[::10, 2]).mean() < 0.15
    assert problem.budget.gigabytes < 4
