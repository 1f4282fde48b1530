"""What the commit af7a004 released keeps working: its stores, and every name in its reference."""

import importlib
import zipfile
from functools import reduce
from pathlib import Path

import gmsh
import pytest
from dolfinx import fem

import frozen_models as frozen
import lmor_fenicsx as lmor
from lmor_fenicsx.runtime import stage
from lmor_fenicsx.runtime.records import digest, is_record
from models import check, counts
from parallel import local_models

DATA = Path(__file__).parent / "data"

same_gmsh = pytest.mark.skipif(
    gmsh.__version__ != "4.15.2", reason="a mesh's key holds the version of gmsh"
)


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(DATA / "store-af7a004.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


class Watched(lmor.Store):
    """Notes the classes of the records that are written, which are those that were computed."""

    def __init__(self, folder):
        super().__init__(folder)
        self.written = set()

    def put(self, key, record):
        self.written.add(type(record).__name__)
        super().put(key, record)


LATER_RECORDS = {"PatchCondition"}
"""Of stages that af7a004 did not have."""


def check_output(model, arguments, solution):
    form = arguments["outputs"]["mean"]
    exact = fem.assemble_vector(fem.form(form)).array @ model.reference(frozen.POINT).x.array
    assert abs(solution.outputs["mean"] - exact) <= solution.output_errors["mean"] < 1e-6


def test_every_entry_decodes(folder):
    store = lmor.Store(folder)
    records = [store.get(path.stem) for path in folder.rglob("*.lmor")]
    assert len(records) > 100 and all(map(is_record, records))
    assert {type(each).__name__ for each in records} == {
        *("LocalMesh", "Block", "Functionals", "Wirebasket", "Condensed", "Verdict"),
        *("Vectors", "Constants", "CellSpace", "CellResidual", "PatchResidual"),
    }


def test_a_renamed_field_is_read_under_its_new_name(folder):
    store, paths = lmor.Store(folder), folder.rglob("*.lmor")
    records = [store.get(path.stem) for path in paths if b'"token"' in path.read_bytes()]
    vectors = [each for each in records if type(each).__name__ == "Vectors"]
    assert vectors and all(v.content_hash == digest(v.columns, v.importance) for v in vectors)
    spaces = [each for each in records if type(each).__name__ == "CellSpace"]
    assert spaces and all(len(space.projection.content_hash) == 32 for space in spaces)


def test_a_raised_version_discards_its_kind_and_keeps_the_others(folder, monkeypatch):
    monkeypatch.setitem(stage.VERSIONS, "constants", 2)
    model, arguments = frozen.parametric()
    options = lmor.Options(**frozen.THESIS, **frozen.COARSE_TRAINING)
    problem = model.problem(**arguments, store=folder, options=options)
    work = problem.solve(frozen.POINT, tol=frozen.TOL).work
    assert (work.assemblies, work.trainings, work.constants) == (0, 0, 1)


def test_the_thesis_method_recomputes_nothing(folder):
    (model, arguments), store = frozen.parametric(), Watched(folder)
    options = lmor.Options(**frozen.THESIS, **frozen.COARSE_TRAINING)
    problem = model.problem(**arguments, store=store, options=options)
    solution = problem.solve(frozen.POINT, tol=frozen.TOL)
    assert counts(solution) == [0] * 5 and store.written <= LATER_RECORDS
    check(model, solution, frozen.TOL)
    check_output(model, arguments, solution)
    # Without the store it takes enrichment, so the store held that too.
    fresh = model.problem(**arguments, options=options).solve(frozen.POINT, tol=frozen.TOL)
    assert fresh.work.enrichments > 0


@same_gmsh
def test_the_thesis_method_recomputes_nothing_on_local_meshes(folder):
    store = Watched(folder)
    solution = frozen.meshed(store=store, options=lmor.Options(**frozen.THESIS)).solve()
    assert counts(solution) == [0] * 5 and store.written <= LATER_RECORDS
    local_models.check(frozen.conduction, solution, 1e-3)


@pytest.mark.parametrize(("load", "was_right"), [(1.0, True), (1e24, False)])
def test_what_a_large_load_spoilt_is_recomputed(folder, load, was_right):
    model, store = frozen.loaded(load), Watched(folder)
    solution = model.problem((2, 1), store=store, options=lmor.Options(**frozen.THESIS)).solve()
    assert solution.certified and model.true_error(solution) < 1e-10
    assert solution.work.assemblies == 0
    spoilt = {"Condensed", "Vectors", "Constants", "PatchResidual"}
    assert spoilt & store.written == (set() if was_right else spoilt)


def test_the_default_options_are_not_misled(folder):
    model, arguments = frozen.parametric()
    solution = model.problem(**arguments, store=folder).solve(frozen.POINT, tol=frozen.TOL)
    check(model, solution, frozen.TOL)
    check_output(model, arguments, solution)


@same_gmsh
def test_the_default_options_reuse_the_meshes(folder):
    solution = frozen.meshed(store=folder).solve()
    assert solution.work.meshes == 0
    local_models.check(frozen.conduction, solution, 1e-3)


def test_every_released_name_is_still_there():
    def exists(line):
        module, path = line.split(":")
        *owners, name = path.split(".")
        owner = reduce(getattr, owners, importlib.import_module(module))
        return hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ())

    names = (DATA / "api-af7a004.txt").read_text("utf-8").split()
    assert "lmor_fenicsx.meshed_field:MeshedField" in names
    assert [name for name in names if not exists(name)] == []
