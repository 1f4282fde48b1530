"""Imports point down the layers only, and the method knows nothing of UFL or DOLFINx."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "lmor_fenicsx"
SOURCE = Path(__file__).resolve().parents[1] / PACKAGE

# From the bottom up. Modules at the package's top that are not listed join the last layer.
LAYERS = [
    {"errors", "checks", "messages"},
    {"options", "parameters"},
    {"linalg", "runtime"},
    {"decomposition"},
    {"training"},
    {"reduced"},
    {"estimation"},
    {"enrichment"},
    {"pipeline"},
    {"fem"},
    {"meshing"},
    {"sources"},
    {"output"},
    {"pcb"},
    {"physics"},
    {"problems"},
    {"toolbox", "boards"},
]
FENICS = {"basix", "dolfinx", "ffcx", "ufl"}


def height(name):
    return next((k for k, layer in enumerate(LAYERS) if name in layer), len(LAYERS) - 1)


def imports(source, package):
    """The absolute names of all that a module imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(path, source):
    """What the module at `path`, relative to the package, must not import but does."""
    own = height(path.with_suffix("").parts[0])
    found = []
    for name in imports(source, ".".join([PACKAGE, *path.parent.parts])):
        first, second, *_ = [*name.split("."), ""]
        points_up = first == PACKAGE and height(second) > own
        if points_up or (first in FENICS and own < height("fem")):
            found.append(name)
    return found


def test_imports_point_down():
    found = {
        str(path.relative_to(SOURCE)): names
        for path in SOURCE.rglob("*.py")
        if (names := forbidden_imports(path.relative_to(SOURCE), path.read_text("utf-8")))
    }
    assert found == {}


def test_every_subpackage_has_a_layer():
    subpackages = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert "fem" in subpackages
    assert subpackages <= set().union(*LAYERS)


@pytest.mark.parametrize(
    ("path", "source", "allowed"),
    [
        ("linalg/a.py", "from lmor_fenicsx.errors import LmorError", True),
        ("linalg/a.py", "from . import b", True),
        ("fem/a.py", "import ufl", True),
        ("problem.py", "from lmor_fenicsx.meshing import read_mesh", True),
        ("linalg/a.py", "from lmor_fenicsx import training", False),
        ("linalg/a.py", "from ..training.b import c", False),
        ("fem/a.py", "import lmor_fenicsx", False),
        ("options.py", "import lmor_fenicsx.linalg.b", False),
        ("enrichment/a.py", "def f():\n    from dolfinx import fem", False),
    ],
)
def test_the_check_tells_up_from_down(path, source, allowed):
    assert (forbidden_imports(Path(path), source) == []) == allowed
