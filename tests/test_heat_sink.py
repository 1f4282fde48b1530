"""The heat sink's geometry against closed forms, and its demo at a small size."""

import re
from pathlib import Path

import numpy as np
import pytest

from heat_sink import BASE, Fin, HeatSink
from lmor_fenicsx.meshing.session import private_model
from test_paraview import read

DEMO = Path(__file__).resolve().parents[1] / "demos" / "heat_sink.py"


def test_the_groups_have_the_right_sizes():
    sink = HeatSink(2, 2, {(0, 0): Fin(20, 3, 1), (1, 0): Fin(rows=2, bore=3)})
    with private_model() as gmsh:
        model = gmsh.model
        sink(model)
        sizes = {
            model.getPhysicalName(dim, group): sum(
                model.occ.getMass(dim, tag) for tag in model.getEntitiesForPhysicalGroup(dim, group)
            )
            for dim, group in model.getPhysicalGroups()
        }
    tapered, plain = 12 * (2 * np.hypot(20, 1) + 1) + 2 * 40, 12 * 52 + 2 * 50
    joined = 26 * 52 + 2 * 50 - 2 * 9 * np.pi + 12 * np.pi
    base = 12 * 28 - 12 * (3 + 2) - 26 * 2 + 2 * (12 + 28) * BASE
    assert sizes == pytest.approx(
        {
            "copper": 12 * 28 * BASE,
            "aluminium": 12 * (40 + 50) + 26 * 50 - 18 * np.pi,
            "heated": 3.6**2,
            "cooled": tapered + plain + joined + base,
        }
    )


@pytest.mark.long
def test_the_demo(mpirun, tmp_path):
    environment = {"PYTHONPATH": DEMO.parents[1]}
    text = mpirun(2, DEMO, "--fins", 4, 3, "--size", 2, cwd=tmp_path, env=environment)

    def column(pattern):
        return np.array(re.findall(pattern.replace("#", r"([\d.e+-]+)"), text), dtype=float)

    assert column("remeshed # of 12").tolist() == [12, 1, 2]
    assert column("factorized #,").tolist() == [12, 1, 2]
    opened = column("opened #")
    assert opened[0] == 0 < opened[1]
    bound, true = column("bound #,"), column("true error #")
    assert len(bound) == 3 and np.all((true <= bound) & (bound <= 1e-3))
    chip = column("localized: chip at #")
    assert chip == pytest.approx(column("afresh: +chip at #"), rel=2e-3)
    assert chip[1] < chip[0]

    file = read(tmp_path / "output" / "heat_sink.vtu")
    temperature = file.temperature if hasattr(file, "temperature") else file.temperature_real
    assert file.x[2].max() == pytest.approx(BASE + 30)
    assert chip[2] < temperature.max() < 1.05 * chip[2]
