"""The wheel works outside the checkout, and says what it finds installed and what it lacks."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import dolfinx
import numpy as np
import pytest

from lmor_fenicsx.__main__ import main

ROOT = Path(__file__).resolve().parents[1]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.mark.long
def test_the_wheel_runs_the_readmes_example(mpirun, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "lmor_fenicsx", source / "lmor_fenicsx")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = "--no-index", "--no-deps"
    for step in (
        ["wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, source],
        ["install", *offline, "--target", site, "--find-links", tmp_path, "lmor-fenicsx"],
    ):
        done = python("-m", "pip", *step)
        assert done.returncode == 0, done.stderr
    assert (site / "lmor_fenicsx" / "py.typed").exists() and (site / "bin" / "lmor").exists()
    installed, written = (
        {path.relative_to(root) for path in root.glob("lmor_fenicsx/**/*.py")}
        for root in (site, ROOT)
    )
    assert installed == written
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (tmp_path / "example.py").write_text(code + "print(lmor.__file__)")
    output = mpirun(2, tmp_path / "example.py", env={"PYTHONPATH": site}, cwd=tmp_path)
    assert str(site) in output
    assert "(certified)" in output and "True Work(assemblies=1," in output


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("sys.modules['dolfinx'] = None", "dolfinx cannot be imported"),
        ("sys.modules['mpi4py'] = None", "mpi4py.MPI cannot be imported"),
        (
            "sys.modules['dolfinx'] = types.SimpleNamespace(__version__='0.9.0')",
            "Found DOLFINx 0.9",
        ),
    ],
)
def test_the_import_error_says_how_to_get_dolfinx(damage, cause):
    last = python("-c", f"import sys, types; {damage}; import lmor_fenicsx", cwd=ROOT).stderr
    last = last.splitlines()[-1]
    assert last.startswith(f"ImportError: {cause}") and "conda" in last and "[real]" in last


@pytest.mark.complex_build
def test_info(capsys):
    assert main(["info"]) == 0
    rows = dict(re.split(r"  +", line) for line in capsys.readouterr().out.splitlines())
    assert rows["DOLFINx"] == dolfinx.__version__ and "mumps" in rows["solvers"]
    assert np.dtype(rows["scalar type"]) == dolfinx.default_scalar_type


def test_info_needs_no_extra():
    script = "import sys; sys.modules['shapely'] = None; import lmor_fenicsx.__main__ as m; "
    assert "DOLFINx" in python("-c", script + "m.main(['info'])", cwd=ROOT).stdout
    assert "extra `pcb`" in python("-c", script + "m.main(['pcb', 'info'])", cwd=ROOT).stderr


def test_without_slepc_only_the_calls_that_need_it_fail():
    script = "import sys; sys.modules['slepc4py'] = None; import lmor_fenicsx, numpy; "
    errors = python("-c", script + "lmor_fenicsx.optimal_range(numpy.eye(30), 2)", cwd=ROOT).stderr
    assert "LmorError: This needs SLEPc" in errors.splitlines()[-1]
