"""What `lmor pcb sweep` makes of S-parameters: modes, the impedance, the table and the files."""

import base64
import json
import re
import sys
from argparse import Namespace
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import skrf

from kicad_files import board_text, footprint, points
from lmor_fenicsx import LmorError
from lmor_fenicsx.__main__ import main
from lmor_fenicsx.boards import Port, command
from lmor_fenicsx.boards.cli import sweep_plots
from lmor_fenicsx.boards.cli.curves import Curves
from lmor_fenicsx.boards.cli.impedance import impedance_profile
from lmor_fenicsx.boards.cli.pairs import find_pairs
from lmor_fenicsx.boards.cli.sweep_inputs import ports_of
from lmor_fenicsx.pcb import read_board
from lmor_fenicsx.physics import Scattering

BAND = np.linspace(1.3e8, 1e10, 101)


def scattering(frequencies, s, references=50.0):
    count = s.shape[1]
    names = [f"J{k + 1}.1" for k in range(count)]
    return Scattering(frequencies, s, np.full(count, references), (), MPI.COMM_SELF, names)


def from_impedances(z, references):
    """S of a matrix Z, for real references."""
    z = z / np.sqrt(np.outer(references, references))
    return (z - np.eye(len(references))) @ np.linalg.inv(z + np.eye(len(references)))


def line(frequencies, *sections):
    """S of lossless sections in a row, each with its ohms and seconds, between 50 ohms."""
    chain = np.eye(2)
    for ohms, delay in sections:
        cos, sin = (f(2 * np.pi * frequencies * delay) for f in (np.cos, np.sin))
        chain = chain @ np.array([[cos, 1j * sin * 50 / ohms], [1j * sin * ohms / 50, cos]]).T
    (a, b), (c, d) = np.moveaxis(chain, 0, 2)
    two = np.full_like(a, 2)
    return (np.array([[a + b - c - d, two], [two, b - a - c + d]]) / (a + b + c + d)).T


def coupled(frequencies, odd, even):
    """Two lines side by side, from the ports 1 and 2 to the ports 3 and 4."""
    odd, even = line(frequencies, odd), line(frequencies, even)
    s = np.kron(even, [[[1, 1], [1, 1]]]) + np.kron(odd, [[[1, -1], [-1, 1]]])
    return scattering(frequencies, s / 2)


def test_the_modes_of_unequal_and_unpaired_ports_are_those_of_the_impedance_matrix(tmp_path):
    references, random = np.array([50, 75, 40, 60, 50.0]), np.random.default_rng(0)
    z = 50 * (random.normal(size=(5, 5, 5)) + 1j * random.normal(size=(5, 5, 5)))
    single = scattering(np.arange(1.0, 6), from_impedances(z, references), references)
    mixed = single.mixed_mode([("J4.1", 2), (1, 5)])
    voltages = np.array(
        [[0, -2, 0, 2, 0], [2, 0, 0, 0, -2], [0, 1, 0, 1, 0], [1, 0, 0, 0, 1], [0, 0, 2, 0, 0]]
    )
    ohms = [135, 100, 33.75, 25, 40]
    assert mixed.s == pytest.approx(from_impedances(voltages @ z @ voltages.T / 4, ohms))
    assert mixed.names[::2] == ("d(J4.1, J2.1)", "c(J4.1, J2.1)", "J3.1")

    theirs = single.network()
    theirs.renumber([3, 1, 0, 4, 2], range(5))
    theirs.se2gmm(2)
    mixed.write_touchstone(tmp_path / "a.s5p")
    for ours in mixed.network(), skrf.Network(tmp_path / "a.s5p"):
        assert ours.s == pytest.approx(theirs.s) and (ours.z0 == ohms).all()
        assert ours.port_names == list(mixed.names) and list(ours.f) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ((1, 2), "list of pairs"),
        ([(0, 1)], "from 1 to 4"),
        ([(1, "J9.1")], "J9.1"),
        ([(1, 2), (3, "J2.1")], "J2.1 is twice"),
    ],
)
def test_pairs_that_are_none_are_refused(pairs, message):
    with pytest.raises(LmorError, match=message):
        scattering(BAND[:1], np.zeros((1, 4, 4))).mixed_mode(pairs)


@pytest.mark.parametrize(
    ("ports", "pairs"),
    [
        ("/D_N 0 /D_P 30 /D_P 1 /D_N 31", [(3, 1), (2, 4)]),
        ("Net-(J1-D+) 0 Net-(J1-D-) 1 txp0 2 txn0 3 TXN1 2", [(1, 2), (3, 4)]),
        ("USB_DM 9 USB_DM 1 USB_DP 0", [(3, 2)]),
        ("+5V 0 -5V 1 SPI 2 SNI 3 A_P 4 B_N 5", []),
    ],
)
def test_pairs_are_found_by_name_and_distance(ports, pairs):
    nets, places = ports.split()[::2], ports.split()[1::2]
    ports = [Namespace(net=n, position=(int(x), 0)) for n, x in zip(nets, places, strict=True)]
    assert find_pairs(ports) == pairs


def test_the_impedance_along_a_stepped_line():
    """Behind the first step the reading is that of the echo, which has passed that step twice."""
    result = scattering(BAND, line(BAND, (60, 0.2e-9), (40, 0.25e-9)))
    for port, first, second, times in (0, 60, 40, [0.2, 0.65]), (1, 40, 60, [0.25, 0.7]):
        near, far = (first - 50) / (first + 50), (second - first) / (second + first)
        echo = near + (1 - near**2) * far
        profile = impedance_profile(result, port)
        readings = np.interp([-0.1, *times], 1e9 * profile.times, profile.ohms)
        assert readings == pytest.approx([50, first, 50 * (1 + echo) / (1 - echo)], rel=0.005)
        assert 0.9e-9 < profile.times[-1] < 2e-9
    edge = profile.times < 0.1e-9
    start, end = np.interp([-49, -41], -profile.ohms[edge], profile.times[edge])
    assert profile.rise == pytest.approx(end - start, rel=0.05)


@pytest.mark.parametrize(
    ("frequencies", "message"),
    [
        ([1e9], "at least 10 points"),
        (np.linspace(1e7, 1e10, 15), "too long for 15 points"),
        (np.linspace(1e9, 1e10, 101), "start it near 100 MHz"),
    ],
)
def test_frequencies_that_miss_the_echoes_give_no_impedance(frequencies, message):
    frequencies = np.array(frequencies)
    result = scattering(frequencies, line(frequencies, (60, 0.2e-9), (40, 0.25e-9)))
    with pytest.raises(LmorError, match=message):
        impedance_profile(result, 0)


def test_an_echo_before_the_step_gives_no_impedance():
    result = scattering(BAND, line(BAND, (70, 0.2e-9)).conj())
    with pytest.raises(LmorError, match="echo before the step"):
        impedance_profile(result, 0)


def test_the_plots_of_a_coupled_pair_before_and_after_an_edit():
    before, now = (coupled(BAND, (odd, 0.3e-9), (60, 0.33e-9)) for odd in (40, 45))
    now = replace(now, names=["U$1.P$1", *now.names[1:]])
    single = Curves.single_ended(now, before, ["P", "N", "P", "N"])
    mixed = single.mixed_mode([(1, 2), (3, 4)])
    differential, common = sweep_plots.impedance(mixed).axes
    readings = [
        np.interp(0.3, *each.get_data()) for each in differential.lines[:2] + common.lines[:2]
    ]
    assert readings == pytest.approx([80, 90, 30, 30], rel=0.005)
    assert [each.get_linestyle() for each in differential.lines[:2]] == ["--", "-"]

    through = line(BAND, (45, 0.3e-9))[:, 1, 0]
    drawn = sweep_plots.magnitude(mixed).axes[1].lines[1]
    assert drawn.get_label() == "Sdd21: pair 1 to pair 2"
    assert (
        pytest.approx(np.array([BAND / 1e9, 20 * np.log10(abs(through))])) == drawn.get_xydata().T
    )
    degrees = sweep_plots.phase(mixed).axes[1].lines[1].get_ydata()
    assert degrees[~np.isnan(degrees)] == pytest.approx(np.angle(through, deg=True))

    legends = [axes.get_legend().get_texts() for axes in sweep_plots.magnitude(single).axes]
    symbols = [" ".join(text.get_text()[:3] for text in texts[:-1]) for texts in legends]
    assert symbols == ["S11 S22 S33 S44", "S31 S42", "S21 S41 S32 S43"]
    assert legends[0][0].get_text() == "S11: U$1.P$1 to U$1.P$1"
    assert not legends[0][0].get_parse_math()


def pads(*places):
    each = '(pad "{}" smd rect (at {} {}) (size 0.6 0.6) (layers "F.Cu") (net "{}"))'
    return [each.format(number, *place) for number, place in enumerate(places, 1)]


def over_ground(*items, ground="GND"):
    """A board of 6 x 4 x 0.4 mm, whose bottom layer is named after its net."""
    corners = points((0, -2), (6, -2), (6, 2), (0, 2))
    plane = f'(zone (net "{ground}") (layer "B.Cu") (filled_polygon (layer "B.Cu") {corners}))'
    edge = '(gr_rect (start 0 -2) (end 6 2) (layer "Edge.Cuts") (width 0.1))'
    layers = f'(0 "F.Cu" signal) (2 "B.Cu" signal "{ground}")'
    text = board_text(plane, *items, version=20260206, layers=layers, edge=edge)
    return text.replace("thickness 1.2", "thickness 0.4")


def track(start, end, y, net, width=0.6):
    ends = f"(start {start} {y}) (end {end} {y})"
    return f'(segment {ends} (width {width}) (layer "F.Cu") (net "{net}"))'


IN_SERIES = over_ground(
    footprint(*pads((1, 0, "IN")), reference="<b>$1$"),
    footprint(*pads((2.5, 0, "IN"), (3.5, 0, "OUT")), reference="R1"),
    footprint(*pads((5, 0, "OUT")), reference="J2"),
    track(1, 2.5, 0, "IN"),
    track(3.5, 5, 0, "OUT"),
)


@pytest.fixture
def sweep(tmp_path, monkeypatch, capsys):
    """Runs the command on a board's text in its own folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(board, options, status=0):
        (tmp_path / "b.kicad_pcb").write_text(board)
        assert main(["pcb", "sweep", "b.kicad_pcb", "--output", ".", *options.split()]) == status
        return capsys.readouterr()

    return run


def row(text, symbol):
    """The figures of a line of the printed table."""
    found = re.search(rf"^{symbol} \w+ loss .*?   +(-?\d+\.\d\d .*)", text, re.M)
    return [float(figure) for figure in re.findall(r"[-+]?[\d.]+", found[1])]


def test_a_resistor_between_unequal_ports_in_the_table_and_the_files(sweep, tmp_path):
    (tmp_path / "b-impedance.png").write_text("of an earlier run")
    ports = "--ports <B>$1$.1 j2.1 --resistance 50 75 --reference 2=gnd@b.cu"
    printed = sweep(IN_SERIES, f"{ports} --part r1=0k1 --band 50MHz 100MHz --points 2")
    expected = np.array([[125, 2 * 3750**0.5], [2 * 3750**0.5, 75]]) / 225
    network = skrf.Network(tmp_path / "b.s2p")
    assert abs(network.s[0]) == pytest.approx(expected, abs=0.003)
    assert list(network.z0[0]) == [50, 75] and network.port_names == ["<b>$1$.1", "J2.1"]
    figures = json.loads((tmp_path / "b-sweep.json").read_text())
    for symbol, size in ("S11", expected[0, 0]), ("S21", expected[1, 0]), ("S22", expected[1, 1]):
        loss = pytest.approx([-20 * np.log10(size)] * 3, abs=0.05)
        written = figures["losses"][symbol]
        assert row(printed.out, symbol) == loss == [*written["loss_dB"], written["worst_dB"]]
    assert figures["parts"]["resistors_ohm"] == {"r1": 100} and figures["impedance"]["S11"] is None
    assert re.search(r"^Port 2 at J2\.1.*OUT.*GND.*B\.Cu", printed.out, re.M) and not printed.err
    assert re.search(r"^Error \S+ \(estimated\)\. Work\(", printed.out, re.M)

    report = (tmp_path / "b-sweep.html").read_text()
    assert "at least 10 points" in printed.out and "at least 10 points" in report
    assert "&lt;b&gt;$1$.1" in report and "<b>" not in report and '"refresh"' not in report
    pictures = [tmp_path / f"b{ending}.png" for ending in ("", "-phase", "-smith", "-model")]
    inlined = [base64.b64decode(each) for each in re.findall('base64,([^"]+)', report)]
    assert inlined == [path.read_bytes() for path in pictures]
    assert set(tmp_path.glob("*.png")) == set(pictures)


@pytest.mark.filterwarnings("default::lmor_fenicsx.errors.LmorWarning")
def test_a_watch_of_a_part_and_a_pair_without_scikit_rf(sweep, tmp_path, monkeypatch, capsys):
    """The pair ends in a resistor, which is open at first, then matched, and then renamed."""
    board = over_ground(
        footprint(*pads((1, 0.5, "D-"), (1, -0.5, "D+")), reference="J1"),
        footprint(*pads((4, 0.5, "D-"), (4, -0.5, "D+")), reference="R1"),
        track(1, 4, 0.5, "D-"),
        track(1, 4, -0.5, "D+"),
    )
    (options := tmp_path / "o.toml").write_text("")
    texts = []

    def watch(saves, run, stop):
        for part, text in ("R1 = 300", board), ("R2 = 200", board.replace("R1", "R2")):
            texts.append(capsys.readouterr())
            options.write_text(f"[part]\n{part}")
            (tmp_path / "b.kicad_pcb").write_text(text)
            run.update(saves.take())
        assert '"refresh"' in (tmp_path / "b-sweep.html").read_text()
        run.finish()

    monkeypatch.setattr(command, "watch", watch)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "skrf", None)
        last = sweep(board, "--ports J1.1 J1.2 --band 50MHz 50MHz --options o.toml --watch").out
    (first, warning), (second, _) = texts
    assert "scikit-rf" in warning and not list(tmp_path.glob("*smith*"))
    assert "Pair 1: J1.2 (D+) is positive" in first and "--part R1=" in first
    assert "part R1 none -> 300 ohm" in second and "Port 1" not in second
    assert "parts added: R2" in last
    half, third = 20 * np.log10([2, 3])
    assert row(first, "Sdd11") == pytest.approx([0, 0], abs=0.05)
    assert row(second, "Sdd11") == pytest.approx([half] * 4, abs=0.05)
    assert row(last, "Sdd11") == pytest.approx([third, third - half] * 2, abs=0.05)
    modes = skrf.Network(tmp_path / "b-mixed.s2p")
    assert abs(modes.s[0]) == pytest.approx(np.diag([1 / 3, 1]), abs=0.005)
    figures = json.loads((tmp_path / "b-sweep.json").read_text())
    assert figures["moved"]["by"] == pytest.approx((1 / 2 - 1 / 3) / 2, abs=0.003)
    assert figures["pairs"] == [[2, 1]] and (tmp_path / "b-mixed.png").exists()


@pytest.mark.parametrize(
    ("text", "net", "layer"),
    [
        ("a@b=c", "a@b=c", None),
        ("f.cu", None, "F.Cu"),
        ("A@B=C@B.Cu", "a@b=c", "B.Cu"),
        ("@F.Cu", None, "F.Cu"),
    ],
)
def test_a_reference_is_a_net_before_it_is_a_layer(text, net, layer, tmp_path):
    (path := tmp_path / "b.kicad_pcb").write_text(over_ground(ground="a@b=c"))
    given = Namespace(ports=["J1.1", "F.Cu@10,0"], reference={"2": "F.Cu", "f.cu@1cm,0": text})
    ports = ports_of(given, read_board(path), typed=["f.cu@1cm,0"])
    assert ports == [Port("J1.1"), Port("F.Cu@10,0", net, layer)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--resistance 50 50 50", "--resistance has 3 values"),
        ("--band 2GHz 500MHz", "give the lower first"),
        ("--pair 1 3", "--pair: .* no port '3'"),
        ("--pair 1 r1.1", "R1.1 is twice"),
        ("--reference 1=GND r1.1=GND", "as 1 and as r1.1"),
        ("--reference 1=GDN", "no net 'GDN'.*F.Cu, B.Cu"),
        ("--reference 1=GND@In1.Cu", "no copper layer 'In1.Cu'"),
        ("--part R9=0", "no footprint 'R9'"),
    ],
)
def test_what_does_not_fit_the_ports_or_the_board_is_refused(sweep, options, message):
    printed = sweep(IN_SERIES, f"--ports R1.1 J2.1 --band 1GHz 2GHz {options}", status=1)
    assert re.fullmatch(f"error: .*{message}.*\n", printed.err) and not printed.out
