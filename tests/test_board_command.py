"""What `lmor pcb heat` prints and writes."""

import base64
import json
import re
from argparse import Namespace
from html.parser import HTMLParser
from itertools import combinations

import matplotlib
import numpy as np
import pytest
import shapely
import skrf
from matplotlib.image import imread

from kicad_files import DEMO_BOARD, board_text
from lmor_fenicsx import LmorError
from lmor_fenicsx.__main__ import main
from lmor_fenicsx.boards import BoardHeat
from lmor_fenicsx.boards.cli.heat_maps import draw_maps
from lmor_fenicsx.boards.cli.labels import place_labels
from lmor_fenicsx.boards.cli.saving import save_together
from lmor_fenicsx.boards.temperatures import HeatMaps, HotSpot, PitchCheck
from lmor_fenicsx.pcb import Footprint, read_board


@pytest.fixture
def heat(tmp_path, capsys):
    """Runs the command, and gives what it printed and its JSON file."""

    def run(options, board=DEMO_BOARD, status=0):
        words = ["pcb", "heat", str(board), "--pitch", "1", "--output", str(tmp_path)]
        assert main([*words, *options.split()]) == status
        figures = json.loads((tmp_path / f"{board.stem}.json").read_text())
        return capsys.readouterr(), figures

    return run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_a_perfect_conductor_in_the_table_and_the_files(heat, tmp_path):
    """Its temperature follows from the faces' areas and the sink alone."""
    cooling = "--top 30W/m2K --bottom 10 --edges 0 --sink j1=200K/W --ambient 104F"
    printed, figures = heat(f"--power u1=200mW --junction U1=8 --laminate 1e4 {cooling}")
    top, bottom, sink = 30 * 240e-6, 10 * 240e-6, 1 / 200
    rise = 0.2 / (top + bottom + sink)
    part, balance = figures["parts"]["U1"], figures["balance_W"]
    assert part["rise_K"] == pytest.approx(rise, rel=0.02)
    assert part["mean_C"] == pytest.approx(40 + part["rise_K"])
    assert part["junction_C"] == pytest.approx(part["mean_C"] + 1.6)
    flows = [balance[way] for way in ("top", "bottom", "edges", "sinks")]
    assert flows == pytest.approx(rise * np.array([top, bottom, 0, sink]), rel=0.02)
    assert figures["named"] == ["U1", "J1"] and set(figures["parts"]) == {"U1", "J1", "J2", "TP1"}

    rows = dict(re.findall(r"^(\w+): (.*)", printed.out, re.M))
    assert list(rows) == ["U1", "J1"]
    shown = [float(figure) for figure in re.findall(r"[\d.]+", rows["U1"])]
    keys = "rise_K", "mean_C", "highest_C", "junction_C", "power_W"
    assert shown == pytest.approx([part[key] for key in keys], abs=0.005)
    assert re.search(r"^Error \S+ \(certified\)\. Work\(.*\n.*--check", printed.out, re.M)
    endings = ".vtu", ".json", ".html", "-F_Cu.png", "-B_Cu.png"
    assert {p.name for p in tmp_path.iterdir()} == {"store", *(f"demo_board{e}" for e in endings)}


def test_a_held_pad_needs_no_power_and_the_store_keeps_its_limit(heat, tmp_path):
    def stored():
        return sum(path.stat().st_size for path in tmp_path.glob("store/**/*.lmor"))

    printed, figures = heat("--hold j1=60C --all-parts")
    assert figures["parts"]["J1"]["mean_C"] == pytest.approx(60, abs=0.1)
    assert len(re.findall(r"^\w+: ", printed.out, re.M)) == 4
    limit = stored() - 1
    heat(f"--hold j1=60C --store-limit {limit}B")
    assert 0 < stored() <= limit


@pytest.mark.parametrize("line", ["heat", "sweep --ports J1.1", "sweep --band 1e9 2e9"])
def test_a_required_option_is_asked_for(line, capsys):
    command, *rest = line.split()
    with pytest.raises(SystemExit, match="2"):
        main(["pcb", command, str(DEMO_BOARD), *rest])
    assert "required: --" in capsys.readouterr().err


def test_a_folder_that_cannot_be_made_is_named_before_the_solve(tmp_path, capsys):
    (tmp_path / "file").touch()
    folders = "--output", str(tmp_path / "file"), "--store", str(tmp_path / "store")
    assert main(["pcb", "heat", str(DEMO_BOARD), "--power", "U1=1", *folders]) == 1
    printed = capsys.readouterr()
    assert "Cannot write" in printed.err and not printed.out


def test_the_report_holds_the_maps_and_any_name_as_text(heat, tmp_path):
    name = r"<b>$\frac$&amp;熱"
    board = tmp_path / "<i>.kicad_pcb"
    quoted = name.replace("\\", "\\\\")
    board.write_text(DEMO_BOARD.read_text("utf-8").replace('"U1"', f'"{quoted}"'), "utf-8")
    printed, figures = heat(f"--power {name}=0.1", board)
    assert f"\n{name}: " in printed.out and not printed.err and figures["named"] == [name]
    page = Page(tmp_path / "<i>.html")
    assert name in page.texts and not {"b", "i", "script", "link"} & dict(page.tags).keys()
    sources = [a["src"] for _, a in page.tags if "src" in a]
    maps = [(tmp_path / f"<i>-{layer}_Cu.png").read_bytes() for layer in "FB"]
    assert [base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources] == maps
    assert "refresh" not in [a.get("http-equiv") for _, a in page.tags]


def test_the_check_compares_with_a_run_at_half_the_pitch(heat):
    printed, coarse = heat("--power U1=0.2 --check --pitch 0.5")
    _, fine = heat("--power U1=0.2 --pitch 0.25")
    rise = fine["parts"]["U1"]["rise_K"]
    assert coarse["check"]["rises_K"]["U1"] == pytest.approx(rise, rel=2e-3)
    assert coarse["check"]["passed"] and "Check passed" in printed.out and fine["check"] is None


@pytest.mark.filterwarnings("default::lmor_fenicsx.errors.LmorWarning")
def test_a_failed_check_warns_and_a_refused_one_keeps_the_result(heat, monkeypatch, tmp_path):
    def refuse(*_):
        raise LmorError("too large")

    monkeypatch.setattr(BoardHeat, "check", refuse)
    printed, figures = heat("--power U1=0.2 --check", status=1)
    assert printed.err == "error: too large\n" and figures["check"] is None

    check = PitchCheck(0.5, {"U1": 50.0, "J2": 9.0}, {"U1": 0.01, "J2": -0.04})
    monkeypatch.setattr(BoardHeat, "check", lambda *_: check)
    printed, figures = heat("--power U1=0.2 --check")
    assert "Check failed" in printed.out and not figures["check"]["passed"]
    (warning,) = figures["warnings"]
    assert "J2" in warning and "--pitch 0.5" in warning and printed.err == f"warning: {warning}\n"
    assert warning in Page(tmp_path / "demo_board.html").texts


def test_the_maps_share_a_scale_and_are_seen_from_the_top(tmp_path):
    hottest = HotSpot(80.0, (101.0, 101.0), "F.Cu", None)
    solved = Namespace(board=read_board(DEMO_BOARD), parts={}, named=(), hottest=hottest)
    layers = {"F.Cu": np.array([[80.0, 20.0], [20.0, np.nan]]), "B.Cu": np.full((2, 2), 50.0)}
    pictures = dict(draw_maps(solved, HeatMaps((100, 100, 120, 112), layers)))

    def where(layer, share):
        """How many pixels have the colour of this share of the scale, and their middle."""
        (tmp_path / "map.png").write_bytes(pictures[layer])
        colour = matplotlib.colormaps["inferno"](share)
        found = np.argwhere(abs(imread(tmp_path / "map.png") - colour).max(axis=2) < 0.005)
        return len(found), np.median(found, axis=0)

    (hot, corner), (cold, _), (even, middle) = (
        where("F.Cu", 1.0),
        where("F.Cu", 0.0),
        where("B.Cu", 0.5),
    )
    assert [hot / even, cold / even] == pytest.approx([0.25, 0.5], abs=0.02)
    assert (corner < middle - 100).all()


def test_named_parts_are_labelled_apart_and_others_where_they_fit():
    def part(name, x, side):
        return Footprint(name, "", "F.Cu", (x, 9), 0, (), shapely.Point(x, 9).buffer(side / 2))

    named = [f"R{k}" for k in range(10, 22)]
    parts = [part("C1", 3, 0.3), part("U1", 25, 5), *(part(name, 12, 0.3) for name in named)]
    labels = place_labels(parts, named, (0, 0, 30, 18), 0.1, (0, 0, 0, 0))
    assert sorted(label.text for label in labels) == [*named, "U1"]
    for one, other in combinations(labels, 2):
        dx, dy = np.abs(np.subtract(one.position, other.position))
        assert dx > 2 or dy > 1


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    def write(path):
        path.write_text("ha")
        raise KeyboardInterrupt

    (path := tmp_path / "a.vtu").write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        save_together(path, write)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "whole"


@pytest.mark.parametrize(
    ("options", "mask"),
    [
        ("--stackup 35um 1 35um", "10 µm, permittivity 3.3, loss tangent 0"),
        ("--stackup 35um 1 35um --mask 1mil:4", "25.4 µm, permittivity 4, loss tangent 0"),
        ("--mask 0", "none"),
    ],
)
def test_only_its_own_flag_changes_the_mask(options, mask, tmp_path, capsys):
    (board := tmp_path / "b.kicad_pcb").write_text(
        board_text(layers="(0 F.Cu signal) (31 B.Cu signal)")
    )
    assert main(["pcb", "info", *options.split(), str(board)]) == 0
    assert f"Solder mask: {mask} on both sides" in capsys.readouterr().out


def test_a_sweep_takes_units_any_letter_case_and_a_file(tmp_path):
    (options := tmp_path / "o.toml").write_text(
        'output = "out"\nports = "j1.1"\nband = "1GHz 2 GHz"\nnet = ["sig", "gnd"]\n'
        'region = [101, 102.75, "105mm", 105.25]\npoints = 2\n[power]\nU1 = 1'
    )
    typed = "--pitch 500um --air 0.3 --thickest 0.8 --resistance 75ohm"
    assert main(["pcb", "sweep", str(DEMO_BOARD), "--options", str(options), *typed.split()]) == 0
    network = skrf.Network(path := tmp_path / "out" / "demo_board.s1p")
    assert list(network.f) == [1e9, 2e9] and (network.z0 == 75).all()
    assert "J1.1" in path.read_text()
