"""The command and the demos end on all ranks, whatever one of them raises."""

import shlex
import subprocess
import sys

import pytest

from conftest import ENVIRONMENT, ROOT

FAILING = ROOT / "tests" / "parallel" / "failing_rank.py"


def failed_job(*arguments, redirection=""):
    """What two ranks wrote to stderr. They run without `-m mpi4py`, which would end them itself."""
    line = f"exec {shlex.join(map(str, [sys.executable, *arguments]))} {redirection}"
    job = subprocess.run(
        ["timeout", "-k", "5", "90", "mpirun", "-n", "2", "sh", "-c", line],
        env={**ENVIRONMENT, "PYTHONPATH": str(ROOT)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert job.returncode not in (0, 124, 137), job.stderr
    return job.stderr


def test_a_full_disk_under_the_log_ends_the_command(tmp_path):
    board = ROOT / "meshes" / "demo_board.kicad_pcb"
    heat = ["pcb", "heat", board, "--power", "U1=0.5", "--pitch", "0.5", "--output", tmp_path]
    errors = failed_job("-m", "lmor_fenicsx", *heat, redirection=">/dev/full")
    assert "error on rank 0: OSError: [Errno 28] No space left" in errors


@pytest.mark.parametrize("name", ["LmorError", "KeyboardInterrupt"])
def test_a_rank_that_fails_alone_reports_and_ends_the_command(name):
    errors = failed_job(FAILING, "lmor", name, "1")
    assert "error on rank 1:" in errors
    assert "out of luck" in errors


def test_an_error_on_all_ranks_is_one_line():
    errors = failed_job(FAILING, "lmor", "LmorError", "01")
    assert errors.count("out of luck") == errors.count("error: out of luck\n") == 1
    assert "abort" not in errors.lower()


def test_a_rank_that_fails_alone_ends_a_demo():
    errors = failed_job(FAILING, ROOT / "demos" / "heat_sink.py", "ZeroDivisionError", "1")
    assert "ZeroDivisionError: out of luck" in errors
