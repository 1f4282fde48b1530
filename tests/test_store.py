"""The store in memory and on disk, with the accidents that happen to a folder."""

import errno
import hashlib
import json
import os
import struct
import subprocess
import sys
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from lmor_fenicsx import LmorError, LmorWarning
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.runtime.store import Store

pytestmark = pytest.mark.filterwarnings("error::lmor_fenicsx.errors.LmorWarning")

MIB = 2**20
KEY = digest("key")


@record
class Parcel:
    content: Any


def parcel(size, fill=0):
    """A record that counts as `size` bytes without taking them."""
    return Parcel(np.broadcast_to(np.uint8(fill), size))


def entry(folder, key=KEY):
    return folder / "lmor-entries" / key[:2] / f"{key}.lmor"


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def kept(folder, numbers):
    return [number for number in numbers if entry(folder, digest(number)).exists()]


def write_entry(folder, value, buffers=(), version=1):
    """Write an entry as docs/store.md describes it, without the library."""
    header = {"version": version, "key": KEY, "buffers": list(map(len, buffers)), "value": value}
    rest = json.dumps(header).encode() + b"\n" + b"".join(buffers)
    entry(folder).parent.mkdir(parents=True, exist_ok=True)
    entry(folder).write_bytes(b"LMORSTOR" + hashlib.sha256(rest).digest() + rest)


def write_marker(folder, version):
    marker = {"format": "lmor-fenicsx store", "version": version}
    (folder / "lmor-store.json").write_text(json.dumps(marker))


def test_live_records_are_held_weakly():
    store, live = Store(), parcel(MIB)
    store.put(KEY, live)
    assert store.get(KEY) is live
    assert store.live_bytes == pytest.approx(MIB, rel=0.01)
    del live
    assert store.get(KEY) is None
    assert store.live_bytes == 0


def test_a_retired_record_waits_and_becomes_live_again():
    store = Store()
    store.retire(KEY, parcel(MIB, 7))
    store.retire(KEY, store.get(KEY))
    assert (store.live_bytes, store.retired_bytes // MIB) == (0, 1)
    live = store.get(KEY)
    assert live.content[0] == 7
    assert (store.live_bytes // MIB, store.retired_bytes) == (1, 0)


@pytest.mark.parametrize(("live_size", "pooled"), [(1, 15), (100, 49)])
def test_memory_is_flat_over_many_edits(live_size, pooled):
    store, live, references = Store(), parcel(live_size * MIB), []
    store.put(KEY, live)
    for edit in range(200):
        result = parcel(MIB)
        references.append(weakref.ref(result))
        store.put(digest(edit), result)
        store.retire(digest(edit), result)
    survivors = [edit for edit, reference in enumerate(references) if reference()]
    assert survivors == list(range(200 - pooled, 200))


def test_the_least_recently_retired_leaves_first():
    store = Store()
    for number in range(3):
        store.retire(digest(number), parcel(5 * MIB))
    store.retire(digest(0), store.get(digest(0)))
    store.retire(digest(3), parcel(5 * MIB))
    store.retire(digest(4), parcel(50 * MIB))
    assert [number for number in range(5) if store.get(digest(number))] == [0, 2, 3]


def test_a_deleted_store_frees_its_pool_at_once():
    store, retired = Store(), parcel(10)
    reference = weakref.ref(retired)
    store.retire(KEY, retired)
    del retired, store
    assert reference() is None


def test_put_replaces(tmp_path):
    store, old, new = Store(tmp_path), Parcel("old"), Parcel("new")
    store.put(KEY, old)
    store.retire(KEY, old)
    store.put(KEY, new)
    store.retire(KEY, old)
    del old
    assert store.get(KEY) is new
    assert store.retired_bytes == 0
    assert Store(tmp_path).get(KEY).content == "new"


def test_records_outlive_the_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store, data = Store("a folder/Münster"), np.arange(6).reshape(2, 3) * 1j
    monkeypatch.chdir(tmp_path / "a folder")
    store.put(KEY, Parcel({(1, 2): data}))
    reopened = Store(tmp_path / "a folder" / "Münster")
    found = reopened.get(KEY)
    np.testing.assert_array_equal(found.content[1, 2], data)
    assert reopened.get(KEY) is found
    assert reopened.get(digest("other")) is None


def test_format_1_opens(tmp_path):
    """Users have such files: this test must pass unchanged in every release."""

    def array(dtype, shape, buffer, order="C"):
        return {"array": {"dtype": dtype, "shape": shape, "order": order, "buffer": buffer}}

    csr = {
        "shape": [1, 2],
        "data": array("<f4", [1], 1),
        "indices": array("<i4", [1], 2),
        "indptr": array("<i4", [2], 3),
    }
    plain = [None, True, 3, "é", {"float": "0x1.8p+0"}, {"complex": ["0x0p+0", "-inf"]}]
    pairs = [
        [{"tuple": [1, "a"]}, {"list": [*plain, {"bytes": 4}, {"scalar": array("<f4", [], 1)}]}],
        ["dense", array("<f8", [2, 2], 0, "F")],
        ["array", {"csr_array": csr}],
        ["matrix", {"csr_matrix": csr}],
    ]
    packed = [("<4d", 1, 2, 3, 4), ("<f", 5), ("<i", 1), ("<2i", 0, 1), ("2s", b"\n\0")]
    value = {"record": {"name": "Parcel", "fields": {"content": {"dict": pairs}}}}
    write_marker(tmp_path, 1)
    write_entry(tmp_path, value, [struct.pack(*arguments) for arguments in packed])

    content = Store(tmp_path).get(KEY).content

    assert content[1, "a"] == [None, True, 3, "é", 1.5, complex(0, -np.inf), b"\n\0", 5]
    assert content["dense"].tolist() == [[1, 3], [2, 4]]
    assert content["array"].toarray().tolist() == content["matrix"].toarray().tolist() == [[0, 5]]


def test_any_damage_gives_one_warning_and_a_miss(tmp_path):
    store = Store(tmp_path)
    store.put(digest("other"), Parcel(1))
    store.put(KEY, Parcel(np.arange(3)))
    intact = entry(tmp_path).read_bytes()
    flipped = [intact[:i] + bytes([intact[i] ^ 2]) + intact[i + 1 :] for i in range(len(intact))]
    misplaced = entry(tmp_path, digest("other")).read_bytes()
    for damaged in [b"", intact[:20], intact[:-1], intact + b"\0", misplaced, *flipped]:
        entry(tmp_path).write_bytes(damaged)
        with pytest.warns(LmorWarning, match="damaged"):
            assert store.get(KEY) is None
        assert store.get(KEY) is None
    store.put(KEY, Parcel("mended"))
    assert Store(tmp_path).get(KEY).content == "mended"


def test_a_record_of_another_release_is_a_quiet_miss(tmp_path):
    write_entry(tmp_path, {"record": {"name": "Parcel", "fields": {"content": 1, "later": 2}}})
    assert Store(tmp_path).get(KEY) is None
    assert entry(tmp_path).exists()


def test_a_newer_format_is_refused_and_left_untouched(tmp_path):
    earlier = Store(tmp_path)
    write_marker(tmp_path, 2)
    write_entry(tmp_path, None, version=2)
    before = files(tmp_path)
    for call in (
        lambda: Store(tmp_path, limit=0),
        lambda: earlier.get(KEY),
        lambda: earlier.put(KEY, Parcel(1)),
        lambda: earlier.prune(0),
    ):
        with pytest.raises(LmorError, match="format 2.*Upgrade"):
            call()
    assert files(tmp_path) == before


def test_a_damaged_marker_costs_no_entries(tmp_path):
    Store(tmp_path).put(KEY, Parcel(1))
    (tmp_path / "lmor-store.json").write_text("{")
    with pytest.warns(LmorWarning, match="delete that file"):
        store = Store(tmp_path)
    assert store.get(KEY).content == 1
    assert (tmp_path / "lmor-store.json").read_text() == "{"


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failing_disk_warns_once(tmp_path, monkeypatch, code):
    Store(tmp_path).put(KEY, Parcel("earlier"))
    before, store, live = files(tmp_path), Store(tmp_path), [Parcel(n) for n in range(3)]

    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        patch.setattr(os, "utime", fail)
        with pytest.warns(LmorWarning, match="cannot be written") as caught:
            for number, result in enumerate(live):
                store.put(digest(number), result)
        assert len(caught) == 1
        assert store.get(digest(2)) is live[2]
        assert store.get(KEY).content == "earlier"
    assert files(tmp_path) == before
    store.put(digest(0), live[0])
    assert kept(tmp_path, range(3)) == [0]


def test_a_folder_that_cannot_be_made_warns_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(LmorWarning, match="cannot be written"):
        store = Store(tmp_path / "file" / "store", limit=1e6)
    assert store.get(KEY) is None
    store.put(KEY, live := Parcel(1))
    assert store.get(KEY) is live
    assert store.prune(0) == 0


def test_the_limit_holds_and_spares_what_is_used(tmp_path):
    store = Store(tmp_path, limit=200_000)
    for number in range(100):
        store.put(digest(number), parcel(4000 if number % 10 else 30_000))
        assert store.get(digest(0)) is not None
        assert sum(path.stat().st_size for path in tmp_path.rglob("*.lmor")) <= 200_000
    first, *others = kept(tmp_path, range(100))
    assert first == 0 and len(others) > 15 and others == list(range(others[0], 100))


def test_a_record_beyond_the_limit_evicts_nothing(tmp_path):
    store = Store(tmp_path, limit=10_000)
    store.put(digest(0), parcel(100))
    with pytest.warns(LmorWarning, match="raise its `limit`"):
        store.put(digest(1), parcel(20_000))
    assert kept(tmp_path, range(2)) == [0]


def test_prune_takes_the_least_recently_used_and_abandoned_files(tmp_path):
    store = Store(tmp_path)
    for number in range(5):
        store.put(digest(number), parcel(1000))
    Store(tmp_path).get(digest(0))
    size = entry(tmp_path, digest(0)).stat().st_size
    dead, busy = (tmp_path / "lmor-entries" / "tmp" / f"{digest(n)}.lmor-tmp" for n in "ab")
    dead.write_bytes(b"half")
    busy.write_bytes(b"half")
    os.utime(dead, (0, 0))

    assert store.prune() == 4
    assert not dead.exists() and busy.exists()
    assert store.prune(2 * size) == 3 * size
    assert kept(tmp_path, range(5)) == [0, 4]


def test_an_entry_that_another_run_deletes_and_writes_again_is_no_fault(tmp_path, monkeypatch):
    def too_late(path):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)

    store = Store(tmp_path)
    for number in range(2):
        store.put(digest(number), parcel(1000))
    monkeypatch.setattr(os, "unlink", too_late)
    assert store.prune(0) == 0


def test_an_entry_that_cannot_be_deleted_warns_and_the_next_one_goes(tmp_path, monkeypatch):
    def refusing(path, unlink=os.unlink):
        if Path(path) == entry(tmp_path, digest(0)):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        unlink(path)

    store = Store(tmp_path)
    for number in range(3):
        store.put(digest(number), parcel(1000))
    size = entry(tmp_path, digest(0)).stat().st_size
    monkeypatch.setattr(os, "unlink", refusing)
    with pytest.warns(LmorWarning, match="Permission denied"):
        assert store.prune(2 * size) == size
    assert kept(tmp_path, range(3)) == [0, 2]


def test_foreign_files_are_never_deleted(tmp_path):
    inside = ["notes.tmp", "ab/notes.lmor", "tmp/draft.lmor-tmp", f"backup/{KEY}.lmor"]
    for name in ["thesis.tex", f"{KEY}.lmor", *(f"lmor-entries/{name}" for name in inside)]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("precious")
        os.utime(tmp_path / name, (0, 0))
    (tmp_path / "lmor-entries" / "cd").symlink_to(tmp_path / "lmor-entries" / "backup")
    before = files(tmp_path)
    store = Store(tmp_path, limit=1000)
    store.put(KEY, Parcel(1))
    store.prune(0)
    (tmp_path / "lmor-store.json").unlink()
    assert files(tmp_path) == before


WORKER = """
import os, sys, warnings
import numpy as np
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.runtime.store import Store

warnings.simplefilter("error")

@record
class Parcel:
    content: object

store = Store(sys.argv[1], limit=500_000)
"""


def start(folder, program):
    root = Path(__file__).resolve().parents[1]
    return subprocess.Popen([sys.executable, "-c", WORKER + program, folder], cwd=root)


def test_runs_share_a_folder(tmp_path):
    program = """
for number in np.random.default_rng(SEED).integers(20, size=(300, 2)).tolist():
    store.put(digest(number[0]), Parcel(np.full(5000, number[0])))
    found = store.get(digest(number[1]))
    assert found is None or (found.content == number[1]).all()
"""
    runs = [start(tmp_path / "new", program.replace("SEED", seed)) for seed in "012"]
    assert [run.wait(120) for run in runs] == [0, 0, 0]
    store, numbers = Store(tmp_path / "new"), kept(tmp_path / "new", range(20))
    assert numbers and [store.get(digest(n)).content[0] for n in numbers] == numbers
    assert not list(tmp_path.rglob("*.lmor-tmp"))


def test_a_run_that_dies_while_writing_leaves_the_old_entry(tmp_path):
    program = """
store.put(digest("key"), Parcel("old"))
os.replace = lambda *paths: os._exit(9)
store.put(digest("key"), Parcel("new"))
"""
    assert start(tmp_path, program).wait(120) == 9
    assert Store(tmp_path).get(KEY).content == "old"
    (leftover,) = tmp_path.rglob("*.lmor-tmp")
    os.utime(leftover, (0, 0))
    Store(tmp_path).prune()
    assert not leftover.exists()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda folder: Store(3), "pass a path"),
        (lambda folder: Store(__file__), "is a file"),
        (lambda folder: Store(limit=10), "pass a folder"),
        (lambda folder: Store(folder, limit="1 GB"), "number of bytes"),
        (lambda folder: Store(folder).prune(-1), "number of bytes"),
        (lambda folder: Store(folder).get("../name"), "digest"),
        (lambda folder: Store(folder).put(KEY, np.ones(3)), "@record"),
        (lambda folder: Store().put(KEY, Parcel({1})), "cannot be stored"),
    ],
)
def test_bad_input(tmp_path, call, message):
    with pytest.raises(LmorError, match=message):
        call(tmp_path)
