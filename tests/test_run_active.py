"""./run over an active DOLFINx, as from conda. Small modules stand in for it and for pip."""

import os
import shutil
import subprocess
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# What pip 26 does to isolate a build: it reads the site folders onto an empty path, and then hides
# every folder that they named. The build's first import is json.
PIP = """
import site, subprocess, sys

build = f'''
import site, sys
before, sys.path = sys.path, []
for folder in {site.getsitepackages()!r}:
    site.addsitedir(folder, set())
sys.path = [folder for folder in before if folder not in sys.path]
import json
'''
sys.exit(subprocess.call([sys.executable, "-c", build]))
"""
INSTALLED = {
    "dolfinx.py": "__version__, default_scalar_type = '0.11.0', float",
    "numpy.py": "class dtype(str): kind = 'f'",
    "mpi4py.py": "MPI = print('a library that talks')",
    "gmsh.py": "",
    "pip/__init__.py": "",
    "pip/__main__.py": PIP,
}


def test_the_layer_sees_the_active_packages_and_lets_pip_build(tmp_path):
    clone, prefix, spack = tmp_path / "clone", tmp_path / "conda", tmp_path / "on the path"
    clone.mkdir()
    for name in ["run", "constraints.txt"]:
        shutil.copy(ROOT / name, clone)
    venv.create(prefix, symlinks=True)
    (packages,) = prefix.glob("lib/python*/site-packages")
    for path, text in {
        **{packages / n: t for n, t in INSTALLED.items()},
        spack / "ufl.py": "",
    }.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    def run(program, **variables):
        return subprocess.run(
            [clone / "run", "python", "-c", program],
            env={"PATH": f"{prefix}/bin:{os.defpath}", "CC": "sh", **variables},
            capture_output=True,
            text=True,
            timeout=60,
        )

    program = "import dolfinx, ufl, sys; print(sys.prefix, dolfinx.__file__, ufl.__file__, sep='|')"
    expected = f"{clone}/.venv-active|{packages}/dolfinx.py|{spack}/ufl.py\n"
    first = run(program, PYTHONPATH=str(spack))
    assert first.stdout == expected, first.stderr
    assert run(program).stdout == expected
