"""Fixtures and settings for all tests."""

import contextlib
import csv
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parents[1]

# Ahead of NumPy's import. BLAS threads would only fight the other worker for its core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# A rank of MPICH that waits then yields its core. Sleeping would slow parallel MUMPS severalfold.
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "200"
# Most forms run on a few hundred cells, so that compiling them costs more than running them.
# DOLFINx and the library find cheaper flags here, also in the processes that a test starts.
if not os.environ.get("LMOR_USUAL_FLAGS"):
    os.environ["XDG_CONFIG_HOME"] = str(ROOT / "tests" / "config")

# Taken before MPI starts in this process, which may leave variables that mislead a new mpirun.
ENVIRONMENT = dict(os.environ)

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def pytest_configure(config):
    from mpi4py import MPI  # noqa: F401  (must be loaded before any test imports DOLFINx)

    config.addinivalue_line("filterwarnings", "error::lmor_fenicsx.errors.LmorWarning")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that neither worker is left alone with one at the end."""
    longest = """manual palace channels parallel benchmarks anchors modes local_meshing elements
        gradient gallery waves_3d persistence enrichment training sources board_models heat_model
        split_method"""
    rank = {f"test_{name}": k for k, name in enumerate(longest.split())}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


def _end(process):
    """End mpirun and its ranks. The ranks have sessions of their own, so mpirun is asked first."""
    for request in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, request)
        with contextlib.suppress(subprocess.TimeoutExpired):
            return "".join(process.communicate(timeout=10))
    return "(the output could not be read)"


def _mpirun(ranks, script, *args, timeout=180, env=None, cwd=None):
    search_path = os.pathsep.join([str(Path(sys.executable).parent), ENVIRONMENT["PATH"]])
    launcher = shutil.which("mpirun", path=search_path)
    if launcher is None:
        pytest.fail("mpirun is not on PATH; run the tests with ./run test")
    python_path = [ROOT, ROOT / "tests", ROOT / "meshes", ENVIRONMENT.get("PYTHONPATH")]
    environment = {
        **ENVIRONMENT,
        "PYTHONPATH": os.pathsep.join(str(folder) for folder in python_path if folder),
        # Tests start more ranks than a small machine has cores, which Open MPI must be told.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **{name: str(value) for name, value in (env or {}).items()},
    }
    # Under `-m mpi4py` an exception on one rank aborts the others instead of leaving them waiting.
    program = [sys.executable, "-m", "mpi4py", ROOT / "tests" / "parallel" / script, *args]
    process = subprocess.Popen(
        [launcher, "-n", str(ranks), *map(str, program)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=environment,
        cwd=cwd,
        start_new_session=True,
    )
    what = f"{script} on {ranks} ranks"
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        pytest.fail(f"{what} did not end in {timeout} s:\n{_end(process)}", pytrace=False)
    except BaseException:
        _end(process)
        raise
    if process.returncode != 0:
        pytest.fail(f"{what} exited with {process.returncode}:\n{output}{errors}", pytrace=False)
    return output


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(ranks, script, *args, timeout=180, env=None, cwd=None)` gives a script's output.

    `script` is a name in tests/parallel or an absolute path. The test fails, showing the output,
    if the script exits with an error or outlasts `timeout` seconds.
    """
    return _mpirun


@pytest.fixture
def small_run(monkeypatch, tmp_path):
    """Runs a script of demos/thesis at its smallest; gives the rows of its CSV file."""
    from matplotlib.image import imread

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--small", "--output", str(tmp_path)])
        runpy.run_path(str(ROOT / "demos" / "thesis" / f"{name}.py"))
        red, _, blue, _ = imread(tmp_path / f"{name}.png").T
        assert (red != blue).sum() > 100, "empty axes have no colour"
        return list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8").splitlines()))

    return run


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's meshes and measurements, which is not in the repository."""
    folder = Path(os.environ.get("LMOR_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs third-party data, which is not distributed; LMOR_DATA names its folder")
    return folder
