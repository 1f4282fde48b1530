"""Whatever changes a function's result changes the hash of its data, and little else does."""

import importlib
import sys
from textwrap import dedent

import pytest

from lmor_fenicsx.sources import closures
from lmor_fenicsx.sources.closures import reachable_data

IMPORTS = """
import array, collections, dataclasses, enum, functools, pathlib, types, typing
import basix.ufl, numpy as np, scipy.sparse, ufl
from numpy import sin, where
from scipy.interpolate import RegularGridInterpolator
from ufl import dx, grad, inner
import lmor_fenicsx as lmor
k = 1.0
"""
READS_K = """
class Reader{}:
    {}
"""
# What the script sets up, what its function returns, and the edit.
EDITS = {
    "shared objects": (
        "a, b = {'k': 1}, {'k': 2}; row = [a, a, a, b]",
        "row[2]['k']",
        "row[2] = b",
    ),
    "vectorize": ("g = np.vectorize(lambda x: k * x)", "float(g(1))", "k = 2.0"),
    "interpolator": (
        "image = np.ones(2); table = RegularGridInterpolator([[0, 1]], image)",
        "table([1])[0]",
        "image[1] = 2",
    ),
    "enum": ("Kind = enum.Enum('Kind', 'A B'); kind = Kind.A", "kind.value", "kind = Kind.B"),
    "object array": ("a = np.array([1.0], object)", "a[0]", "a[0] = 2.0"),
    "masked array": ("a = np.ma.array([1, 2])", "a.sum()", "a[0] = np.ma.masked"),
    "sparse matrix": ("a = scipy.sparse.eye_array(2).tocsr()", "a.sum()", "a *= 2"),
    "deque": ("a = collections.deque([1])", "a[0]", "a[0] = 2"),
    "array": ("a = array.array('d', [1])", "a[0]", "a[0] = 2"),
    "range": ("a = range(3)", "len(a)", "a = range(4)"),
    "slice": ("a = slice(1)", "'abc'[a]", "a = slice(2)"),
    "path": ("a = pathlib.Path('a')", "str(a)", "a = pathlib.Path('b')"),
    "bound builtin": ("a = {0: 1}; get = a.get", "get(0)", "a[0] = 2"),
    "namespace": ("a = types.SimpleNamespace(k=1)", "a.k", "a.k = 2"),
    "partial": ("g = functools.partial(max, 1)", "g(0)", "g = functools.partial(max, 2)"),
    "library function": ("g = sin", "g(1)", "g = np.cos"),
    "library type": ("g = int", "g(1.5)", "g = float"),
    "ufl": ("a = ufl.as_vector([1, 2])", "str(a)", "a = ufl.as_vector([1, 3])"),
    "element": (
        "e = functools.partial(basix.ufl.element, 'P', 'triangle'); a = e(1)",
        "a.dim",
        "a = e(2)",
    ),
    "our dataclass": ("a = lmor.Range(1, 2)", "repr(a)", "a = lmor.Range(1, 3)"),
    "function attribute": ("g = lambda: g.k; g.k = 1", "g()", "g.k = 2"),
    "item": (
        READS_K.format("", "def __getitem__(self, _): return k") + "a = Reader()",
        "a[0]",
        "k = 2.0",
    ),
    "constructor": (READS_K.format("", "def __init__(self): self.v = k"), "Reader().v", "k = 2.0"),
    "static": (READS_K.format("", "g = staticmethod(lambda: k)"), "Reader.g()", "k = 2.0"),
    "subclass of list": (
        READS_K.format("(list)", "def g(self): return k") + "a = Reader()",
        "a.g()",
        "k = 2.0",
    ),
    "slots": (READS_K.format("", "__slots__ = 'v'") + "a = Reader(); a.v = 1", "a.v", "a.v = 2"),
}
UNREADABLE = {
    "getattr": (READS_K.format("", "v = 1"), "getattr(Reader, 'v')"),
    "generator": ("a = (x for x in range(9))", "next(a)"),
    "frompyfunc": ("g = np.frompyfunc(lambda x: k * x, 1, 1)", "g(1)"),
}


def script(set_up, result):
    space = {"__name__": "__main__"}
    exec(f"{IMPORTS}{set_up}\ndef f(): return {result}", space)
    return space


@pytest.mark.parametrize("case", EDITS)
def test_an_edit_changes_the_hash(case):
    set_up, result, edit = EDITS[case]
    space = script(set_up, result)
    f = space["f"]
    old, before = f(), reachable_data(f)
    assert before is not None and reachable_data(f) == before
    exec(edit, space)
    assert reachable_data(f) not in (before, None)
    assert f() != old


@pytest.mark.parametrize("case", UNREADABLE)
def test_what_cannot_be_read_gives_no_hash(case):
    assert reachable_data(script(*UNREADABLE[case])["f"]) is None


def test_what_a_function_does_not_read_is_left_out():
    study = """
    @dataclasses.dataclass
    class Study:
        k: float
        results: list
    study, mesh = Study(1.0, []), (x for x in ())
    """
    space = script(dedent(study), "lambda data: (data.mesh, study.k, dx, grad, inner, where)")
    before = reachable_data(space["f"])
    space["study"].results.append(space["mesh"])
    assert before is not None and reachable_data(space["f"]) == before


@pytest.mark.parametrize(
    "statement",
    ["from . import data", "import mine.data as data", "from mine import data"],
)
def test_the_users_own_installed_package_is_entered(statement, monkeypatch, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "data.py").write_text("k = 1")
    (tmp_path / "mine" / "model.py").write_text(f"def f():\n    {statement}\n    return data.k")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(closures, "_INSTALLED", (*closures._INSTALLED, str(tmp_path)))
    try:
        f = importlib.import_module("mine.model").f
        assert f() == 1
        before = reachable_data(f)
        sys.modules["mine.data"].k = 2
        assert reachable_data(f) not in (before, None)
    finally:
        for name in ("mine", "mine.data", "mine.model"):
            sys.modules.pop(name, None)
