"""The benchmarks run at a small size, where they check their answers as at the full one."""

import subprocess
import sys
from pathlib import Path

import pytest

from conftest import ENVIRONMENT

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("square --n 24 --subdomains 4 --peers BoomerAMG,old_factors --ranks 2", "on 2 ranks is"),
        ("plate --subdomains 3 --width 4 --alone --cpu", "Median edit"),
        ("time_steps --n 24 --subdomains 3 --steps 3", "on the kept factor"),
        ("many_edits --n 24 --subdomains 3 --edits 4 --stride 2 --peers MUMPS", "After 4 edits"),
        ("channel_edits --n 100 --subdomains 4 --peers MUMPS", "Against MUMPS"),
        ("large --subdomains 3 --width 24 --memory 1e5", "The store took"),
        ("counts --subdomains 3 --width 8 --ranks 3", "3 ranks, edit"),
        ("gradient --n 24 --subdomains 3 --values 3", "A further value"),
        ("guide --size 11 --slabs 4", "global basis of"),
        ("moved_track --alone", "largest singular value"),
    ],
)
@pytest.mark.long
def test_a_study(arguments, expected, tmp_path):
    path = f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "run.py", *arguments.split()],
        cwd=tmp_path,
        env=ENVIRONMENT | {"PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and expected in done.stdout, done.stdout + done.stderr
