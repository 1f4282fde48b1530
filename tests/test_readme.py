"""The README's example runs, and its links lead somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_the_example(mpirun, tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (tmp_path / "example.py").write_text(code)
    output = mpirun(2, tmp_path / "example.py")
    assert "(certified)" in output and "True Work(assemblies=1," in output


def test_links():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+\.(?:md|png|py))[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
