"""The manual builds, each of its code blocks runs, and its reference lists all that is exported."""

import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lmor_fenicsx
from conftest import ENVIRONMENT

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
FIRST_STEPS = ("tutorial", "problems", "parameters", "edits", "design-loops")


def blocks(page, language):
    found = re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert {kind for kind, _ in found} <= {"python", "sh", "text", "{toctree}", "{eval-rst}"}
    return [code for kind, code in found if kind == language]


def run(command, folder):
    paths = [ROOT, ROOT / "meshes", ROOT / "demos" / "thesis"]
    environment = ENVIRONMENT | {
        "PYTHONPATH": ":".join(map(str, paths)),
        "PATH": f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}",
    }
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.stem in FIRST_STEPS else pytest.mark.long)
        for page in PAGES
        if blocks(page, "python") or blocks(page, "sh")
    ],
    ids=lambda page: page.stem,
)
def test_the_code_runs(page, tmp_path):
    """A page's commands, and then its Python: after the tutorial's, if it goes on from there."""
    for name in ("run", "meshes", "demos", "docs"):
        (tmp_path / name).symlink_to(ROOT / name)
    code = blocks(page, "python")
    if "[tutorial's](tutorial.md)" in page.read_text("utf-8"):
        code = blocks(ROOT / "docs" / "tutorial.md", "python") + code
    (tmp_path / "page.py").write_text("\n".join(code), "utf-8")
    run(["bash", "-ec", "\n".join(blocks(page, "sh"))], tmp_path)
    if code:
        run([sys.executable, "page.py"], tmp_path)


def test_the_tutorial_runs_in_parallel(mpirun, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(ROOT / "docs" / "tutorial.md", "python")))
    assert mpirun(2, tmp_path / "page.py", cwd=tmp_path).count("±") == 2


@pytest.mark.long
def test_sphinx_builds_it_and_lists_every_export(tmp_path):
    run([sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], tmp_path)
    listed = (tmp_path / "api.html").read_text("utf-8")
    modules = pkgutil.walk_packages(lmor_fenicsx.__path__, "lmor_fenicsx.")
    exports = [
        f"{module}.{name}"
        for module in ["lmor_fenicsx", *(each.name for each in modules)]
        for name in getattr(importlib.import_module(module), "__all__", ())
    ]
    assert len(exports) > 50
    assert [name for name in exports if f'{name}"' not in listed] == []


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_links_outside_the_manual(name):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", (ROOT / name).read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []
