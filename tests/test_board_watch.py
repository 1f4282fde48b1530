"""`lmor pcb heat --watch`."""

import json
import queue
import re
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager
from dataclasses import replace

import pytest

from conftest import ENVIRONMENT, ROOT, _end
from kicad_files import DEMO_BOARD, board_text, footprint, segment
from lmor_fenicsx import LmorError
from lmor_fenicsx.boards.cli.changes import describe_changes
from lmor_fenicsx.boards.cli.notices import Notices
from lmor_fenicsx.boards.cli.watch import Saves, watch
from lmor_fenicsx.pcb import Layer, read_board

PAD = '(pad "1" smd rect (at 0 0) (size 2 2) (layers "F.Cu") (net 1))'
VIA = '(via (at {} 2) (size 0.8) (drill 0.4) (layers "F.Cu" "B.Cu") (net 2))'
TEXT = '(gr_text "v1" (at 1 1) (layer "B.Cu"))'


def small(*items, at="0 0", name="U1", width=12):
    edge = f'(gr_rect (start -4 -4) (end {width - 4} 4) (layer "Edge.Cuts") (width 0.1))'
    parts = footprint(PAD, at=at, reference=name), footprint(PAD, at="6 0", reference="U2")
    return board_text(*items, *parts, layers='(0 "F.Cu" signal) (31 "B.Cu" signal)', edge=edge)


@pytest.mark.parametrize(
    ("new", "lines"),
    [
        (small(VIA.format(3), "(gr_line (start 0 0) (end 1 1) (layer F.SilkS))"), []),
        (small(VIA.format(3), width=13), ["outline changed: 13 x 8 mm"]),
        (small(VIA.format(3), segment(layer="B.Cu")), ["copper on B.Cu changed: A"]),
        (
            small(VIA.format(3), at="-0.3 0.4"),
            ["copper on F.Cu changed: A", "parts moved: U1 by 0.5 mm"],
        ),
        (small(VIA.format(3), name="U3"), ["parts removed: U1", "parts added: U3"]),
        (
            small(VIA.format(2), VIA.format(4)),
            [
                "copper on F.Cu changed: B",
                "copper on B.Cu changed: B",
                "vias: 1 added, 1 moved or edited",
            ],
        ),
        (
            small(VIA.format(3)).replace("thickness 1.2", "thickness 1"),
            ["stack-up changed: 2 copper layers, 1 mm"],
        ),
    ],
    ids=["silk", "outline", "track", "moved", "renamed", "vias", "thinner"],
)
def test_what_changed(new, lines, tmp_path):
    boards = []
    for text in small(VIA.format(3)), new:
        (tmp_path / "b.kicad_pcb").write_text(text)
        boards.append(read_board(tmp_path / "b.kicad_pcb"))
    assert describe_changes(*boards) == lines


def test_a_changed_mask_is_a_change():
    board = read_board(DEMO_BOARD)
    masks = Layer("F.Mask", 0.02, 3.8, 0.01), None
    coated = replace(board, stackup=replace(board.stackup, masks=masks))
    line = "solder mask changed: top 20 µm, permittivity 3.8, loss tangent 0.01; bottom none"
    assert describe_changes(board, coated) == [line]


def test_a_warning_is_shown_again_only_after_it_was_gone():
    notices = Notices()
    rounds = [["U1 at line 5"], ["U1 at line 71", "U2 at line 5"], [], ["U1 at line 6"]]
    with warnings.catch_warnings(record=True, action="always") as shown:
        for texts in rounds:
            with notices.of("reading"):
                for text in texts:
                    warnings.warn(text, stacklevel=1)
            assert notices.current == texts
    assert [str(w.message) for w in shown] == ["U1 at line 5", "U2 at line 5", "U1 at line 6"]


@pytest.mark.timeout(30)
def test_saves_during_an_update_are_not_lost_and_go_ahead_of_the_files(tmp_path, capsys):
    """The second revision is half written, and its end arrives while it is being read."""
    path, stop, seen = tmp_path / "file", threading.Event(), []
    saves, later = Saves([path]), ["ha", "half and half"]

    class Analysis:
        def update(self, saved):
            seen.append(text := path.read_text())
            path.write_text(later.pop(0)) if later else stop.set()
            if text == "ha":
                raise LmorError("Cut off.")

        def publish(self, outdated):
            seen.append(outdated())

        def finish(self):
            seen.append("end")

    path.write_text("first")
    watch(saves, Analysis(), stop)
    assert seen == ["first", True, "ha", True, "half and half", False, "end"]
    assert capsys.readouterr().err == ""


@contextmanager
def watching(folder, *program):
    """The process, and a function that gives its output up to the next line with some words."""
    (folder / "b.kicad_pcb").write_text(small(TEXT))
    (folder / "o.toml").write_text("pitch = 1\n[power]\nU1 = 0.05")
    line = "pcb heat b.kicad_pcb --options o.toml --subdomains 2 1 --watch"
    process = subprocess.Popen(
        [*program, *line.split()],
        cwd=folder,
        env={**ENVIRONMENT, "PYTHONPATH": str(ROOT)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    lines = queue.Queue()
    threading.Thread(target=lambda: [*map(lines.put, process.stdout), lines.put(None)]).start()

    def until(words):
        text = ""
        while words not in text:
            try:
                text += lines.get(timeout=90)
            except (queue.Empty, TypeError):
                pytest.fail(f"No {words!r} in:\n{text}", pytrace=False)
        return text

    try:
        yield process, until
    finally:
        if process.poll() is None:
            _end(process)


def rise(text, part="U1"):
    return float(re.search(rf"^{part}: (\S+) K", text, re.M)[1])


def test_a_session(tmp_path):
    board, options, output = (tmp_path / name for name in ("b.kicad_pcb", "o.toml", "output"))
    with watching(tmp_path, sys.executable, "-m", "lmor_fenicsx") as (process, until):
        first = until("Watching")
        field = (output / "b.vtu").read_bytes()
        assert first.count("warning:") == 1 and '"refresh"' in (output / "b.html").read_text()

        edited = small(segment(end="6 0"), TEXT)
        (tmp_path / "new").write_text(edited)
        (tmp_path / "new").replace(board)
        second = until("Updated")
        assert "copper on F.Cu changed: A" in second and "warning:" not in second
        moved = float(re.search(r"^U1: .* moved (\S+) K", second, re.M)[1])
        assert moved == pytest.approx(rise(second) - rise(first), abs=0.02) and moved < -10
        figures = (output / "b.json").read_text()
        assert json.loads(figures)["parts"]["U1"]["moved_K"] == pytest.approx(moved, abs=0.005)

        for damage, words in [
            (lambda: board.write_text(edited[:300]), "b.kicad_pcb"),
            (board.unlink, "b.kicad_pcb"),
            (lambda: board.write_text(small(TEXT, name="U3")), "U1"),
        ]:
            damage()
            text = until("The last result stays")
            assert text.count("error:") == 1 and words in text.partition("error:")[2]
        board.write_text(edited)
        assert "error:" not in until("nothing changed")
        assert (output / "b.json").read_text() == figures

        options.write_text('pitch = 0.5\n[power]\nu1 = "100mW"')
        third = until("Updated")
        assert "`pitch` has changed; restart" in third
        assert rise(third) == pytest.approx(2 * rise(second), rel=2e-3)

        board.write_text(edited.replace('"U1"', '"U3"'))
        until("The last result stays")
        options.write_text("pitch = 1\n[power]\nU3 = 0.1")
        assert rise(until("Error"), "U3") == pytest.approx(rise(third), rel=2e-3)
        assert (output / "b.vtu").read_bytes() == field

        process.send_signal(signal.SIGINT)
        assert "Traceback" not in until("b.html, with") and process.wait(30) == 0
    assert (output / "b.vtu").read_bytes() != field and not list(output.glob(".*"))
    report = (output / "b.html").read_text()
    assert '"refresh"' not in report and ">U3<" in report and report.endswith("</html>\n")


SAVED_BETWEEN_THE_RANKS = """
import os
from mpi4py import MPI
from lmor_fenicsx.__main__ import main
from lmor_fenicsx.pcb import BoardReader

def read(self, read=BoardReader.read):
    board = read(self)
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 1 and os.path.exists("later"):
        os.replace("later", "b.kicad_pcb")
        board = read(self)
    return board

BoardReader.read = read
raise SystemExit(main())
"""


@pytest.mark.long
def test_two_ranks_end_up_with_one_revision(tmp_path):
    (tmp_path / "lmor.py").write_text(SAVED_BETWEEN_THE_RANKS)
    with watching(tmp_path, "mpirun", "-n", "2", sys.executable, "lmor.py") as (process, until):
        first = until("Watching")
        (tmp_path / "later").write_text(small(segment(end="6 0")))
        (tmp_path / "b.kicad_pcb").write_text(small(at="1 1"))
        second = until("Error")
        assert "moved: U1" not in second and rise(second) < rise(first) - 10
        until("nothing changed")
        process.send_signal(signal.SIGINT)
        until("b.html, with")
        assert process.wait(30) == 0
    figures = json.loads((tmp_path / "output" / "b.json").read_text())
    assert figures["parts"]["U1"]["rise_K"] == pytest.approx(rise(second), abs=0.005)
