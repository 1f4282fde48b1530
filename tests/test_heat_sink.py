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
    sink = HeatSink(3, {0: Fin(20, 3, 1), 2: Fin(holes=((10, 10, 2),))})
    with private_model() as gmsh:
        model = gmsh.model
        sink(model)
        sizes = {
            model.getPhysicalName(dim, group): sum(
                model.occ.getMass(dim, tag) for tag in model.getEntitiesForPhysicalGroup(dim, group)
            )
            for dim, group in model.getPhysicalGroups()
        }
    fins = 24 * (2 * np.hypot(20, 1) + 1 + 2 * 52) + 2 * (40 + 2 * 50)  # the bore changes nothing
    assert sizes == pytest.approx(
        {
            "copper": 24 * 24 * BASE,
            "aluminium": 24 * (40 + 2 * 50) - 8 * np.pi,
            "heated": 7.2**2,
            "cooled": fins + 24 * (24 - 7) + 4 * 24 * BASE,
        }
    )


def test_the_demo(mpirun, tmp_path):
    environment = {"PYTHONPATH": DEMO.parents[1]}
    text = mpirun(2, DEMO, "--fins", 4, "--size", 2, cwd=tmp_path, env=environment)

    def column(pattern):
        return np.array(re.findall(pattern.replace("#", r"([\d.e+-]+)"), text), dtype=float)

    assert column("remeshed # of 16").tolist() == [16, 2, 4]
    trainings = column("retrained #")
    assert trainings[1] < trainings[0]
    bound, true = column("bound #,"), column("true error #")
    assert len(bound) == 3 and np.all((true <= bound) & (bound <= 1e-3))
    chip = column("localized: chip at #")
    assert chip == pytest.approx(column("afresh: +chip at #"), rel=2e-3)
    assert chip[2] < chip[0] < chip[1]

    file = read(tmp_path / "output" / "heat_sink.vtu")
    temperature = file.temperature if hasattr(file, "temperature") else file.temperature_real
    assert file.x[2].max() == pytest.approx(BASE + 28)
    assert chip[2] < temperature.max() < 1.05 * chip[2]
