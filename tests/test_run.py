"""The decisions of ./run, the pins, and the fixture that starts parallel tests.

A copy of ./run is given a Python that only records what it is asked, so nothing is installed.
"""

import os
import re
import shutil
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

PYTHON = """#!/bin/sh
case "$1 $2" in
    "- "*) exit 1 ;;
    "-c "*realpath*) echo "$0" ;;
    "-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
    "-m pip") echo "pip $*" >>"$LOG"; exit "${PIP_STATUS:-0}" ;;
    "-m pytest") echo "$PWD: $*" ;;
esac
"""
TOOLS = {
    "python": PYTHON,
    "python3": PYTHON,
    "python3.12": "#!/bin/sh\nexit 127\n",  # as a shim of pyenv does
    "python3.13": PYTHON,
    "cc": "#!/bin/sh\n",
    "uname": "#!/bin/sh\necho Linux x86_64\n",
    "id": '#!/bin/sh\necho "${USER_ID:-1000}"\n',
    "apt-get": '#!/bin/sh\necho "apt-get $*" >>"$LOG"\n',
    "mpirun": '#!/bin/sh\necho "mpirun $*"\n',
}


class Clone:
    def __init__(self, folder):
        self.caller, self.root, self.log = folder, folder / "my clone", folder / "log"
        self.root.mkdir()
        self.log.touch()
        for name in ["run", "constraints.txt"]:
            shutil.copy(ROOT / name, self.root)
        (folder / "tools").mkdir()
        for name, text in TOOLS.items():
            (folder / "tools" / name).write_text(text)
            (folder / "tools" / name).chmod(0o755)

    def run(self, *command, **variables):
        return subprocess.run(
            [self.root / "run", *command],
            env={"PATH": f"{self.caller}/tools:{os.defpath}", "LOG": self.log, **variables},
            cwd=self.caller,
            capture_output=True,
            text=True,
            timeout=60,
        )

    def calls(self, tool):
        return [line for line in self.log.read_text().splitlines() if line.startswith(tool)]


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path)


def test_a_command_runs_in_the_callers_folder_with_its_arguments_and_status(clone):
    result = clone.run("sh", "-c", 'pwd; command -v python; echo "$0"; exit 3', "two words")
    python = clone.root / ".venv-real/bin/python"
    assert result.stdout.splitlines() == [str(clone.caller), str(python), "two words"]
    assert result.returncode == 3


def test_demo_and_test_pass_their_arguments_on(clone):
    demo = clone.root / "demos/thermal_channels.py"
    assert clone.run("demo", "--n", "8").stdout == f"mpirun -n 2 python {demo} --n 8\n"
    assert clone.run("test", "-x").stdout == f"{clone.root}: -m pytest -x\n"


def test_the_environment_is_remade_only_when_the_pins_change(clone):
    clone.run("true")
    leftover = clone.root / ".venv-real/leftover"
    leftover.touch()
    clone.run("true")
    assert len(clone.calls("pip")) == 1
    (clone.root / "constraints.txt").write_text("numpy==2.0.0\n")
    clone.run("true")
    assert len(clone.calls("pip")) == 2 and not leftover.exists()


def test_a_set_up_that_failed_is_done_again(clone):
    failed = clone.run("echo", "ran", PIP_STATUS="1")
    assert failed.returncode != 0 and failed.stdout == ""
    assert clone.run("echo", "ran").stdout == "ran\n"
    assert len(clone.calls("pip")) == 2


def test_each_scalar_type_has_its_environment(clone):
    result = clone.run("printenv", "VIRTUAL_ENV", LMOR_SCALAR="complex")
    assert result.stdout == f"{clone.root}/.venv-complex\n"
    assert "[complex,pcb,demos,dev]" in clone.calls("pip")[0]
    assert "must be real or complex" in clone.run("true", LMOR_SCALAR="float").stderr


def test_a_missing_compiler_is_installed_by_root_and_named_to_others(clone):
    result = clone.run("true", CC="absent-compiler")
    assert result.returncode == 1 and clone.calls("apt-get") == []
    assert "sudo apt-get install -y gcc libc6-dev" in result.stderr
    assert clone.run("true", CC="absent-compiler", USER_ID="0").returncode == 0
    assert clone.calls("apt-get install")[0].endswith("gcc libc6-dev")


def test_every_dependency_is_pinned_by_version_alone():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
    lines = (ROOT / "constraints.txt").read_text().lower().splitlines()
    pins = [line for line in lines if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w-]+==[\w.]+", pin) for pin in pins)
    assert {re.split("[<>=]", name)[0] for name in wanted} <= {pin.split("=")[0] for pin in pins}


def test_mpirun_starts_one_job_with_the_arguments_and_variables_given(mpirun, tmp_path):
    (tmp_path / "count.py").write_text(
        "import os, sys\n"
        "from mpi4py import MPI\n"
        "count = MPI.COMM_WORLD.reduce(1)\n"
        "if count: print(count, sys.argv[1], os.environ['WORD'])\n"
    )
    assert mpirun(4, tmp_path / "count.py", 7, env={"WORD": "here"}) == "4 7 here\n"


def test_mpirun_fails_with_the_output_when_one_rank_raises(mpirun, tmp_path):
    (tmp_path / "divide.py").write_text(
        "from mpi4py import MPI\n1 / MPI.COMM_WORLD.rank\nMPI.COMM_WORLD.barrier()\n"
    )
    with pytest.raises(pytest.fail.Exception, match="(?s)exited with.*ZeroDivisionError"):
        mpirun(2, tmp_path / "divide.py", timeout=60)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_mpirun_leaves_no_rank_behind_after_a_time_out(mpirun, tmp_path):
    (tmp_path / "wait.py").write_text(
        "import os, time\nopen(f'{os.getpid()}.pid', 'w')\ntime.sleep(60)\n"
    )
    with pytest.raises(pytest.fail.Exception, match="did not end in 3 s"):
        mpirun(2, tmp_path / "wait.py", timeout=3, cwd=tmp_path)
    ranks = [path.stem for path in tmp_path.glob("*.pid")]
    deadline = time.monotonic() + 5
    while any(map(is_running, ranks)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(ranks) == 2 and not any(map(is_running, ranks))
