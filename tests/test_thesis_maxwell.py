"""The thesis' 2D Maxwell example: checked values at its size, and small runs of the studies."""

import csv
import importlib
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

from lmor_fenicsx.toolbox.assembled import Assembled

FOLDER = Path(__file__).resolve().parents[1] / "demos" / "thesis"


@pytest.fixture(scope="module")
def demo():
    """`demo(name)` imports one of the scripts' modules."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield importlib.import_module


@pytest.fixture(scope="module")
def study(demo):
    return demo("maxwell_study").Study(SimpleNamespace(full=False, small=True), geometry=1)


@pytest.fixture
def run(demo, tmp_path, monkeypatch):
    """`run(script)` gives the rows of the script's table."""
    monkeypatch.setattr(sys, "argv", ["script", "--small", "--output", str(tmp_path)])

    def run(script):
        runpy.run_path(FOLDER / f"{script}.py", run_name="__main__")
        assert (tmp_path / f"{script}.png").stat().st_size > 5000
        with open(tmp_path / f"{script}.csv", encoding="utf-8") as file:
            return [
                {name: text if name == "method" else float(text) for name, text in row if text}
                for row in map(dict.items, csv.DictReader(file))
            ]

    return run


@pytest.mark.complex_build
def test_checked_values(demo):
    """The values are from an independent DOLFINx computation."""
    model = demo("maxwell_model").Maxwell(100)
    problem = model.problem()
    assert model.V.dofmap.index_map.size_global == 60200
    for geometry, unknowns, norms in [
        (1, 47841, [66441, 56825, 70954]),
        (2, 48401, [61182, 56268, 65796]),
    ]:
        problem.bcs = model.conductors(geometry)
        system = Assembled(problem)
        points = [{"frequency": frequency} for frequency in (190e6, 560e6, 1e9)]
        assert system.size == unknowns
        assert [round(system.norm(system.solve(p), p)) for p in points] == norms


def test_errors_against_a_dense_galerkin_solve(demo, study):
    ladder = demo("maxwell_study").Ladder(study, study.train(study.patches(), tol=1e-4))
    system, basis = study.system, ladder.functions[:, :250].toarray()
    enough = ladder.needed(0.01)
    assert ladder.errors(enough).max() <= 0.01 < ladder.errors(enough - 20).max()
    for point, found in zip(study.points, ladder.errors(250), strict=True):
        matrix, rhs, exact = system.matrix(point), system.rhs(point), system.solve(point)
        test = basis.conj().T
        reduced = basis @ np.linalg.solve(test @ (matrix @ basis), test @ rhs)
        assert found == pytest.approx(system.norm(reduced - exact) / system.norm(exact), rel=1e-6)


def test_constants(run, study):
    rows = run("maxwell_constants")
    # At low frequencies gradients are the weakest functions, with a(v, v) = −(f / f_max)² ‖v‖².
    lowest = [row["inf_sup"] for row in rows if row["megahertz"] == 10]
    assert lowest == pytest.approx([1e-4, 1e-4], rel=1e-3)
    assert all(0.95 < row["continuity"] <= 1 for row in rows if "continuity" in row)
    # The inf-sup constant bounds the solution by the load's dual norm.
    factor = scipy.linalg.cho_factor(study.product.toarray())
    for row, point in zip(rows, study.points, strict=False):
        rhs = study.system.rhs(point)
        dual = np.sqrt(np.vdot(rhs, scipy.linalg.cho_solve(factor, rhs)).real)
        assert dual <= row["norm"] <= dual / row["inf_sup"]


@pytest.mark.slow
def test_bases(run):
    needed = {}
    for row in reversed(run("maxwell_bases")):
        if row["error"] <= 1e-4:
            needed[row["geometry"], row["method"]] = row["size"]
    assert len(needed) == 8
    for geometry in 1, 2:
        best, plain = needed[geometry, "global solves"], needed[geometry, "training"]
        assert best <= needed[geometry, "training on wider patches"] <= plain < 500
        assert needed[geometry, "training and compression"] <= 1.1 * best


def test_inf_sup_drop(run):
    """In the end the error is small, and the reduced constant at 700 MHz is the full one."""
    last = {row["method"]: row for row in run("maxwell_inf_sup_drop")}
    assert len(last) == 2 and all(row["error"] < 1e-4 for row in last.values())
    assert last["training on geometry 2"]["ratio_700"] == pytest.approx(1, rel=0.05)


def test_edit(run, tmp_path):
    """The edit lies in one subdomain at the left side, which has five neighbours."""
    before, after = run("maxwell_edit")
    assert (before["trained_cells"], after["trained_cells"]) == (16, 6)
    assert after["changed_subdomains"] == 1
    assert max(before["error"], after["error"]) <= 0.05
    with open(tmp_path / "maxwell_edit_sizes.csv", encoding="utf-8") as file:
        spaces = list(csv.DictReader(file))
    for row in before, after:
        own = [space for space in spaces if int(space["geometry"]) == row["geometry"]]
        assert sum(int(space["size"]) for space in own) == row["size"]
        cells = {(float(s["x"]), float(s["y"])): s for s in own if s["kind"] == "cell"}
        # The current flows around (0.1, 0.5), and the metal is removed around (0.1, 0.65).
        assert max(cells, key=lambda c: int(cells[c]["size"])) in [(0.125, 0.375), (0.125, 0.625)]
        near = {(x, y) for x, y in cells if x < 0.5 and y > 0.25 and row is after}
        assert {c for c, space in cells.items() if space["trained_again"] == "True"} == near
