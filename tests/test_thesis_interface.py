"""The small runs of the interface, Helmholtz and Gram-Schmidt scripts against closed forms."""

import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.special

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "demos" / "thesis"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`run(script, *tables)` gives the columns of the script's own table, then of the others."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", ["script", "--small", "--output", str(tmp_path)])

    def read(name):
        with open(tmp_path / f"{name}.csv", encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        return {
            name: np.array(
                cells if name in ("method", "variant") else [float(c or "nan") for c in cells]
            )
            for name, *cells in zip(names, *rows, strict=True)
        }

    def run(script, *tables):
        runpy.run_path(FOLDER / f"{script}.py", run_name="__main__")
        assert (tmp_path / f"{script}.png").stat().st_size > 5000
        return [read(name) for name in (script, *tables)]

    return run


def singular_values(n, k=0, length=1, width=1):
    """For Q1 elements: each cosine across gives a three-term recurrence along the strip."""
    cosine = np.cos(np.arange(min(n * width + 1, 40)) * np.pi / (n * width))
    s = 6 * (1 - cosine) / (2 + cosine) - (k / n) ** 2
    growth = scipy.special.eval_chebyt(round(length * n), (1 + s / 3) / (1 - s / 6))
    return np.sort(1 / (np.sqrt(2) * np.abs(growth)))[::-1]


@pytest.mark.complex_build
def test_modes(run):
    modes, values = run("interface_modes", "interface_singular_values")
    np.testing.assert_allclose(values["SLEPc"], singular_values(20)[:5], rtol=1e-8)
    continuous = 1 / (np.sqrt(2) * np.cosh(np.arange(5) * np.pi))
    np.testing.assert_allclose(values["closed form"], continuous)
    np.testing.assert_allclose(values["SLEPc"][:3], continuous[:3], rtol=0.06)
    for j in range(5):
        mode = modes[f"optimal {j + 1}"]
        np.testing.assert_allclose(mode / mode[0], np.cos(j * np.pi * modes["y"]), atol=1e-8)


def test_percentiles(run):
    (table,) = run("interface_percentiles")
    sigma = singular_values(20)[:9]
    np.testing.assert_allclose(table["optimum"][:9], sigma)
    assert (table["min"][:9] >= sigma * (1 - 1e-6)).all()
    assert (table["median"][:9] < 10 * sigma).all()
    assert (table["mean"][4:9] < table["a priori bound"][4:9]).all()


def test_adaptivity(run):
    (table,) = run("interface_adaptivity")
    assert (table["max"] <= table["tol"]).all()
    optimum = (singular_values(20)[:, None] > table["tol"]).sum(axis=0)
    excess, default = table["median size"] - optimum, table["variant"] == "default"
    assert not excess[default].any()
    assert 1 <= np.median(excess[~default]) <= 3


def test_test_vectors(run):
    errors, medians = run("interface_test_vectors", "interface_effectivity")
    assert (errors["max"] <= errors["tol"]).all()
    np.testing.assert_allclose(medians["plain, 1e-10 an estimate"], [29.2, 10.4, 6.1], rtol=0.12)
    assert (medians["default, 1e-10 an estimate"] < 0.6 * medians["plain, 1e-10 an estimate"]).all()


def test_h(run):
    (table,) = run("interface_h")
    for n, size, error in zip(table["1/h"], table["size"], table["error"], strict=True):
        assert 1 < error / singular_values(n, length=0.5)[int(size)] < 4
    longest = np.sqrt(2) * scipy.special.erfinv(0.5 ** (1 / 20))  # median of max |g_i|
    np.testing.assert_allclose(table["test norm / error"], longest / np.sqrt(table["1/h"]), 0.12)


def test_cpu_time(run):
    (table,) = run("interface_cpu_time")
    size, error = (dict(zip(table["method"], table[c], strict=True)) for c in ("size", "error"))
    sigma = singular_values(20, width=8)
    optimum = np.count_nonzero(sigma > 1e-4)
    assert size["SLEPc"] == optimum <= size["default"] <= optimum + 1 < size["plain"]
    assert error["SLEPc"] == pytest.approx(sigma[optimum])
    assert (table["error"][1:] <= 1e-4).all()


def test_helmholtz(run):
    values, by_size, by_tol = run("helmholtz", "helmholtz_percentiles", "helmholtz_adaptivity")
    for k in (10, 30):
        found, exact = values["SLEPc"][values["k"] == k], singular_values(40, k)
        np.testing.assert_allclose(found, exact[exact > 1e-12], rtol=1e-6, atol=1e-14)
        assert np.count_nonzero(found > 0.7) == np.ceil(k / np.pi)
    assert (by_size["min"][:12] >= exact[:12] * (1 - 1e-6)).all()
    assert (by_tol["max"] <= by_tol["tol"]).all()


def test_gram_schmidt(run):
    (table,) = run("gram_schmidt")
    # Rounding t_i spoils φ_i by eps 2^i. A modified pass keeps that order; a classical does not.
    i, floor = slice(10, 45), np.finfo(float).eps * 2.0 ** table["i"]
    for name in ("2 passes", "3 passes", "adaptive", "blocked"):
        assert table[f"orthogonality, {name}"][i].max() < 1e-14
        assert (table[f"reproduction, {name}"][i] < 2 * floor[i]).all()
    assert table["orthogonality, adaptive"].max() < 1e-14
    ratios = table["orthogonality, modified"][i] / floor[i]
    assert ratios.min() > 1e-3 and ratios.max() < 10
    assert table["orthogonality, classical"][30] > 1e4 * floor[30]
    assert table["adaptive passes"][:3].tolist() == [1, 1, 1]
    assert (table["adaptive passes"][i] == 2).all()
