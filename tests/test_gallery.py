"""The gallery's scripts, small. Each compares its last field with a plain solver's."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def check(text, picture):
    assert re.search(r"solves, certified", text)
    assert float(re.search(r"fields differ by (\S+),", text)[1]) < 3e-3
    assert re.search(r"Plain: +\S+ s, by .*\nLocalized: \S+ s with the first solve", text)
    red, _, blue, _ = imread(picture).T
    assert (red != blue).sum() > 1000


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs a script in this process, and gives its variables."""

    def run(name, n, steps, peer=""):
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(
            sys,
            "argv",
            [name, f"--n={n}", f"--steps={steps}", f"--peer={peer}", f"--output={tmp_path}"],
        )
        variables = runpy.run_path(str(DEMOS / f"{name}.py"))
        check(capsys.readouterr().out, tmp_path / f"{name}.png")
        return variables

    return run


def test_both_optimizers_find_as_good_a_spreader(run):
    found = run("heat_spreader", 72, 8)
    ours, plain = found["history"], found["plain_history"]
    assert ours[:3] == pytest.approx(plain[:3], rel=2e-3)
    assert min(ours) == pytest.approx(min(plain), rel=2e-2) and min(ours) < 0.97 * ours[0]


def test_the_sheet_holds_the_torchs_heat(run):
    found = run("moving_source", 40, 3)
    assert found["heat"] == pytest.approx(found["POWER"] * found["DURATION"], rel=2e-2)


def test_the_notch_has_the_handbooks_stress_intensity(run):
    found = run("growing_notch", 40, 5, "MUMPS")
    assert found["intensity"][1:] == pytest.approx(found["handbook"][1:], rel=0.08)


def test_the_die_is_warmer_than_at_its_cold_conductivity(run):
    found = run("nonlinear_conductivity", 40, 3)
    assert found["peaks"] == pytest.approx(found["plain_peaks"], rel=3e-3)
    excess = np.divide(found["peaks"], found["proportional"])
    assert 1 < excess[0] < excess[1] < excess[2] < 1.5


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["heat_spreader", "moving_source", "growing_notch", "nonlinear_conductivity"]
)
def test_on_two_ranks(mpirun, tmp_path, name):
    n = 72 if name == "heat_spreader" else 40
    text = mpirun(
        2, DEMOS / f"{name}.py", "--n", n, "--steps", 3, "--peer", "CG with", cwd=tmp_path
    )
    check(text, tmp_path / "output" / f"{name}.png")
