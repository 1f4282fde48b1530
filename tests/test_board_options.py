"""What is typed to `lmor pcb`: units, abbreviations and the file of options."""

import argparse
from pathlib import Path

import pytest

from lmor_fenicsx import LmorError
from lmor_fenicsx.boards.cli.flags import FLAGS
from lmor_fenicsx.boards.cli.heat_result import conditions_of
from lmor_fenicsx.boards.cli.inputs import read_settings
from lmor_fenicsx.boards.cli.parser import CommandParser


def settings(command, *words):
    words = [
        part for word in words for part in (word.split() if type(word) is str else [str(word)])
    ]
    return read_settings(CommandParser(command=command).parse_args(["b.kicad_pcb", *words]))


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (
            "heat --power U1=50mW U2=0.5 u3=-2e3uW U4=1mw",
            {"U1": 0.05, "U2": 0.5, "u3": -2e-3, "U4": 1e-3},
        ),
        ("heat --power U1=50 mW U2=1 W --power U$3=2Watts", {"U1": 0.05, "U2": 1, "U$3": 2}),
        ("heat --pitch 200um", 0.2),
        ("heat --pitch 200 µm", 0.2),
        ("heat --pitch=200μm", 0.2),
        ("heat --pitch 8mils", 0.2032),
        ("heat --pitch 1MM", 1),
        ("heat --plating 1oz", 0.035),
        ("heat --ambient -40C", -40),
        ("heat --ambient −5 °C", -5),
        ("heat --ambient 300K", 26.85),
        ("heat --ambient 77degF", 25),
        ("heat --ambient 30℃", 30),
        ("heat --sink U1=20K/W U2=3°C/W", {"U1": 20, "U2": 3}),
        ("heat --hold J1.2=212F -3,4=0 1in,0=1", {"J1.2": 100, "-3,4": 0, "25.4,0": 1}),
        ("heat --top 5W/m2K", 5),
        ("heat --top 5 W/(m²·K)", 5),
        ("heat --top 5W/m^2/K", 5),
        ("heat --laminate 0.4W/m-K", 0.4),
        ("heat --tol 0.1%", 1e-3),
        ("heat --region -1e1 -5mm 20 30", [-10, -5, 20, 30]),
        ("heat --region 0 0 1in 2cm", [0, 0, 25.4, 20]),
        ("heat --net -5V --net GND", ["-5V", "GND"]),
        ("sweep --band 500MHz 2.4ghz", [5e8, 2.4e9]),
        ("sweep --band 500 MHz 3e9", [5e8, 3e9]),
        ("sweep --resistance 75Ω", 75),
        ("sweep --resistance 75 Ohms", 75),
        ("sweep --resistance 50 1kohm", [50, 1000]),
        (
            "sweep --ports U1.GND@2 F.Cu@1in,-30mm B.Cu@1, 2",
            ["U1.GND@2", "F.Cu@25.4,-30", "B.Cu@1,2"],
        ),
        (
            "sweep --reference 1=-5V J1.1=a=b@c --reference 2=B.Cu",
            {"1": "-5V", "J1.1": "a=b@c", "2": "B.Cu"},
        ),
        ("sweep --pair 1 2 --pair J1.1 F.Cu@1cm,0", [["1", "2"], ["J1.1", "F.Cu@10,0"]]),
        ("sweep --mask 20 um", [0.02, 3.3, 0]),
        ("sweep --mask 0.02:3.8:2%", [0.02, 3.8, 0.02]),
        ("info --stackup 35um 0.8mm:4.4:2% 2oz", [[0.035], [0.8, 4.4, 0.02], [0.07]]),
        ("info --store-limit 2GB", 2e9),
        ("sweep --store-limit 1.5 MiB", 1.5 * 2**20),
    ],
)
def test_units(line, value):
    command, flag, *rest = line.split()
    key = flag[2:].partition("=")[0].replace("-", "_")
    assert vars(settings(command, flag, *rest))[key] == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("heat --power U1=50MW", "MW is not mW"),
        ("heat --power U1=50m", "not a power"),
        ("heat --power U1=0,5", "decimal point"),
        ("heat --power U1=1,U2=2", "put a space"),
        ("heat --power U1=nan", "finite"),
        ("heat --power U1=1e999", "finite"),
        ("heat --power U1=1e308kW", "too large"),
        ("heat --power U1=10²", "not a power"),
        ("heat --power U1", "not like U1=0.5"),
        ("heat --power U1=1 --power U1=2", "U1 is there twice"),
        ("heat --power U1=50 U2=30 mW", "give each a unit"),
        ("heat --region 10 10 500 400mil", "give each a unit"),
        ("heat --pitch 2GHz", "--pitch: '2GHz' is not a length"),
        ("heat --plating 25", "25 mm is unlikely"),
        ("heat --top 5W/mK", "W/m2K"),
        ("heat --ambient inf", "finite"),
        ("heat --subdomains 2 1.5", "whole number"),
        ("sweep --band 500mHz 1GHz", "mHz is not MHz"),
        ("sweep --resistance 4k7", "not a resistance"),
        ("sweep --ports F.Cu@100,8,95,9", "not a point"),
        ("sweep --ports F.Cu@100", "not a point"),
        ("sweep --ports F.Cu@100,200mil", "give each a unit"),
        ("sweep --reference GND", "not like J1.1=GND"),
        ("sweep --reference 1=", "names nothing"),
        ("sweep --mask 20", "20 mm is unlikely"),
        ("sweep --part R1=1m", "milli or mega"),
        ("sweep --part R1=10n", "no value for resistors"),
        ("sweep --part R1=4,7k", "decimal point"),
        ("sweep --part R1=-1", "at least 0"),
        ("sweep --part R1=DNP", "no part's value"),
        ("sweep --part C1=100", "give the unit"),
        ("sweep --part C1=1MF", "no value for capacitors"),
        ("sweep --part C1=100f", "femtofarads or farads"),
        ("sweep --part C1=0", "a short or a gap"),
        ("sweep --part L1=4R7", "decimal point or ohms"),
        ("sweep --part CN1=10p", "what kind of part"),
        ("info --stackup 35 800 35 um", "give each a unit"),
        ("info --stackup 0.035 0.8:4.4mm 0.035", "not a number"),
    ],
)
def test_what_could_be_misread_is_refused(line, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        settings(*line.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("resistors", {"R1=0": 0, "C1=0R": 0, "L1=0": 0, "r2=4k7": 4700, "R3=4R7": 4.7}),
        ("resistors", {"R$1=1M": 1e6, "R2=10K": 1e4, "FB1=50mΩ": 0.05, "R4=2.2 kOhms": 2200}),
        ("capacitors", {"C1=100n": 1e-7, "C2=10p": 1e-11, "R1=1uF": 1e-6, "C4=4µ7": 4.7e-6}),
        ("capacitors", {"C1=100 NF": 1e-7, "D1=300fF": 3e-13, "C3=1e-9": 1e-9}),
        ("inductors", {"L1=2.2nH": 2.2e-9, "L2=2n2": 2.2e-9, "FB1=1uh": 1e-6}),
    ],
)
def test_the_values_of_parts(kind, values):
    parts = settings("sweep", "--part", *values).part
    assert parts == {typed.partition("=")[0]: (kind, value) for typed, value in values.items()}


@pytest.mark.parametrize(
    ("line", "resistance"),
    [
        ("--resistance 75 {}", 75),
        ("--resistance=75 {} --points 3", 75),
        ("--resistance 75 ohm {}", 75),
        ("--resistance 1 --resistance 50 75 {}", [50, 75]),
        ("--resistance 50 75 --points 3 {}", [50, 75]),
        ("--resistance 75 -- {}", 75),
    ],
)
@pytest.mark.parametrize("board", ["b.kicad_pcb", "4layer.kicad_pcb", "board"])
def test_the_board_may_follow_the_resistances(line, resistance, board):
    found = CommandParser(command="sweep").parse_args(line.format(board).split())
    assert (found.board, found.given["resistance"]) == (Path(board), resistance)


MODEL = "pitch=1 region=1,2,3,4 net=A subdomains=2,3 tol=0.5 store=s"
RELEASED = {
    "info": "draw=",
    "heat": f"{MODEL} power=U1=2 convection=3 laminate=4",
    "sweep": f"{MODEL} ports=J1.1 band=1,2 points=3 resistance=4 thickest=5 air=6",
}


@pytest.mark.parametrize("command", RELEASED)
def test_every_released_abbreviation_keeps_its_meaning(command, capsys):
    flags = dict(f.split("=", 1) for f in f"output=o stackup=1 {RELEASED[command]}".split())
    old = argparse.ArgumentParser()
    for name in flags:
        old.add_argument(f"--{name}", action="store_true")
    tried = 0
    for name, values in flags.items():
        words = values.replace(",", " ")
        for prefix in (name[:k] for k in range(1, len(name))):
            try:
                old.parse_args([f"--{prefix}"])
            except SystemExit:
                continue
            tried += 1
            assert settings(command, f"--{prefix}", words) == settings(command, f"--{name}", words)
    assert tried > 10
    with pytest.raises(SystemExit, match="0"):
        settings(command, "--h")
    assert "--store-limit SIZE" in capsys.readouterr().out


OPTIONS = """# For all commands
Pitch = "400 µm"
output = "results"
store_limit = "2GB"
region = "0 0 20mm 12"
ambient = "104 °F"
top = 5
watch = true
ports = ["J1.1", "J2.1"]

[power]
U1 = "50mW"
U2 = 0.1

[hold]
J1.2 = 30
"101.5,103" = "300K"

[sweep]
pitch = 0.5
band = ["500MHz", 3e9]
"""


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "options.toml").write_text(OPTIONS, "utf-8")
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_of_options(file, encoding):
    file.write_text(OPTIONS, encoding, newline="\r\n")
    heat = settings("heat", "--options", file)
    assert conditions_of(heat) == {
        "ambient": 40,
        "top": 5,
        "bottom": 10,
        "edges": 10,
        "power": {"U1": 0.05, "U2": 0.1},
        "sinks": {},
        "junctions": {},
        "held": {"J1.2": 30, "101.5,103": 26.85},
    }
    assert (heat.pitch, heat.region, heat.watch) == (0.4, [0, 0, 20, 12], True)
    sweep, info = (settings(command, "--options", file) for command in ("sweep", "info"))
    assert (sweep.pitch, sweep.band, sweep.ports) == (0.5, [5e8, 3e9], ["J1.1", "J2.1"])
    assert (info.output, info.store_limit) == (file.parent / "results", 2e9)


@pytest.mark.parametrize(
    "lines",
    [
        'ports = ["J1.1", "F.Cu@1cm, 2mm"]\nresistance = [50, "75R"]\npair = [[1, 2], ["J1.1", 4]]',
        'ports = "J1.1 F.Cu@10, 2"\nresistance = "50 75"\npair = "1 2 J1.1 4"',
    ],
)
def test_the_keys_of_a_sweep(file, lines):
    tables = '[part]\nR4 = 0\nC1 = "100 nF"\n[reference]\nJ1.1 = "GND A"\n2 = "B.Cu"'
    file.write_text(f"{lines}\nmask = 0\n{tables}")
    sweep = settings("sweep", "--part r4=1k --options", file)
    assert (sweep.ports, sweep.resistance) == (["J1.1", "F.Cu@10,2"], [50, 75])
    assert sweep.pair == [["1", "2"], ["J1.1", "4"]] and sweep.mask[0] == 0
    assert sweep.part == {"C1": ("capacitors", 1e-7), "r4": ("resistors", 1000)}
    assert sweep.reference == {"J1.1": "GND A", "2": "B.Cu"}
    assert (sweep.pitch, sweep.thickest) == (None, None)


def test_the_command_line_wins(file):
    typed = "--power u1=1 U3=2 --pitch 0.2 --convection 20 --edges 0 --no-watch --output here"
    heat = settings("heat", typed, "--options", file)
    assert heat.power == {"U2": 0.1, "u1": 1, "U3": 2}
    assert (heat.pitch, heat.watch, heat.output) == (0.2, False, Path("here"))
    assert [conditions_of(heat)[face] for face in ("top", "bottom", "edges")] == [20, 20, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pich = 1", "no option 'pich'; did you mean pitch"),
        ("[heat]\nband = [1, 2]", r"no option 'band' in \[heat\]"),
        ("\npitch = 1mm", "line 2.*'pitch = 1mm'.*quotes around units"),
        ("pitch = 0,5", "decimal point"),
        ("pitch = nan", "pitch: 'nan' is not a length"),
        ("pitch = true", "pitch: True does not fit"),
        ("pitch = 1\nPITCH = 2", "twice"),
        ("region = [1, 2, 3]", "give LEFT TOP RIGHT BOTTOM"),
        ('check = "no"', "true or false"),
        ("power = 0.5", "not like U1=0.5"),
        ("[power]\nU1 = 1\npitch = 0.5", "move it above"),
        ('board = "b.kicad_pcb"', "on the command line"),
        ("(kicad_pcb (version 1))", "no file of options"),
        (None, "No such file"),
    ],
)
def test_mistakes_in_the_file_are_named(file, text, message):
    file.unlink() if text is None else file.write_text(text)
    with pytest.raises(LmorError, match=f"options.toml: .*{message}"):
        settings("heat", "--options", file)


def test_the_manual_has_every_flag():
    page = (Path(__file__).parents[1] / "docs" / "board-commands.md").read_text("utf-8")
    assert [name for flags in FLAGS.values() for name in flags if f"`--{name}" not in page] == []
