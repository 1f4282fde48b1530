"""`read_board` on files that are incomplete, foreign, damaged or saved in another way."""

import importlib
import random
import re
import sys
import warnings

import pytest
import shapely

from kicad_files import KICAD_4, KICAD_10, SQUARE, STACKUP, board_text, footprint, segment
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb import read_board


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "board.kicad_pcb"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_board(path, **options)

    return read


def contents(board):
    return board.net_copper, board.outline, board.stackup, board.holes, board.footprints


@pytest.mark.parametrize(
    "saved",
    [
        KICAD_10.replace("\n", "\r\n").encode("utf-8-sig"),
        KICAD_10.replace("\n", "\r").encode("utf-16"),
        KICAD_10.encode("utf-32"),
        "\n# a comment (\n" + KICAD_10.replace("\n", "\n\t# don't\n"),
        KICAD_10.replace("\n", " ").strip(),
    ],
    ids=["Windows", "UTF-16", "UTF-32", "comments", "one line"],
)
def test_encodings_and_line_ends(read, saved):
    assert contents(read(saved)) == contents(read(KICAD_10))


def test_a_code_page_is_not_guessed(read):
    with pytest.warns(LmorWarning, match="not UTF-8.*line 13, column 63"):
        assert "A \\xb5" in read(KICAD_10.encode("cp1252")).nets


UNFILLED = f"(zone (net 1) (layer F.Cu) (fill) (polygon {SQUARE}))"
VIA = "(via (at 0 0) (size 1) (drill 0.5) (layers F.Cu B.Cu) {})"


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (UNFILLED * 2, "not filled.*2 times, first at line 5, column 1.*Fill All Zones"),
        (UNFILLED.replace("(fill)", "(fill yes)"), "not filled"),
        ('(gr_text "hide" (at 0 0) (layer "B.Cu" knockout))', "Text on a copper.*redraw"),
        (footprint("(fp_text user x (layer F.Cu))"), "Text on a copper.*line 6"),
        ("(barcode (layer F.Cu))", r"\(barcode ...\) on a copper layer is not understood"),
        (segment(layer="In7.Cu"), "layer that the board does not have"),
        (segment(net="9"), "does not declare"),
        (f"(gr_poly {SQUARE} (fill cross_hatch) (layer F.Cu))", "Hatched"),
        (f"(gr_poly {SQUARE} (stroke (width 1) (type dash)) (layer F.Cu))", "Dashed"),
        (footprint("(pad 1 smd star (at 0 0) (size 1 1) (layers F.Cu))"), "'star'.*rectangles"),
        (VIA.format("(backdrill (size 0.6) (layers B.Cu In2.Cu))"), "Back-drilled"),
        (STACKUP.replace("(epsilon_r 4)", ""), "permittivity of 4.5.*line 9"),
        (STACKUP.replace("(thickness 1)", "(thickness 0)"), "by the default.*'dielectric 2' is 0"),
    ],
)
def test_what_is_left_out_or_guessed_is_said(read, item, message):
    with pytest.warns(LmorWarning, match=message) as caught:
        read(board_text(item))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_newer_format_warns_and_hidden_text_does_not(read):
    hidden = footprint("(fp_text user x (layer F.Cu) hide) (property a b (layer F.Cu) (hide yes))")
    with pytest.warns(LmorWarning, match="newer than KiCad 10"):
        read(board_text(hidden, version=20270101))


FAULTS = {
    "empty": ("", "line 1, column 1: .*it is empty"),
    "schematic": ("\n (kicad_sch (version 1))", "line 2, column 2: .*a schematic"),
    "image": (b"\x89PNG\r\n\x1a\n\0\0", "line 1, column 1: .*not a KiCad board"),
    "old": (board_text(version=3), "line 1, column 12: .*older than KiCad 4"),
    "truncated": (board_text(segment())[:-14], "line 5, column 52: .*3 brackets open.*truncated"),
    "open string": (board_text('(net 3 "C)'), "line 5, column 8: .*string is not closed"),
    "extra bracket": (board_text(")", segment()), "line 5, column 1: .*more text follows"),
    "deep": (board_text("(" * 10**6), "line 5, column 32: .*limit of 32"),
    "decimal comma": (board_text(segment("1,5 0")), "line 5, column 10: .*'1,5'"),
    "nan": (board_text(segment("nan 0")), "line 5, column 10: .*'nan'"),
    "far": (board_text(segment("1e9 0")), "line 5, column 10: .*'1e9'.*2147"),
    "short": (board_text(segment("1")), "line 5, column 10: .*too few"),
    "long": (board_text(segment("1 500 0")), "line 5, column 10: .*too many"),
    "no width": (board_text(segment().replace("width", "w")), r"line 5.*lacks its \(width"),
    "no copper": (board_text(layers=""), "line 2, column 1: .*top or the bottom copper"),
    "nothing": (board_text(edge=""), "neither an outline nor copper"),
    "via": (board_text(VIA.format("").replace("B.Cu", "")), "line 5.*two of the board's"),
    "transform": (board_text(footprint("(transform)")), "line 6, column 1: .*after KiCad 10"),
    "swallowed": (
        board_text(segment()[:-1], segment() + ")"),
        r"line 6, column 1: .*inside \(segment",
    ),
}


@pytest.mark.parametrize(("content", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(LmorError, match=message):
        read(content)


def test_the_size_limit_and_paths_that_are_no_file(read, tmp_path):
    read(KICAD_4, max_bytes=len(KICAD_4))
    with pytest.raises(LmorError, match=f"byte {len(KICAD_4) - 1}.*`max_bytes`"):
        read(KICAD_4, max_bytes=len(KICAD_4) - 1)
    for path in (tmp_path, tmp_path / "missing", None):
        with pytest.raises(LmorError, match="[Pp]ass"):
            read_board(path)


def test_every_truncation_is_refused(read):
    for end in range(0, len(KICAD_10.rstrip()), 7):
        with pytest.raises(LmorError, match=r"line \d+, column \d+"):
            read(KICAD_10[:end])


NUMBERS = ["0", "-1", "1e-9", "1e-6", "0.001", "0.5", "1", "2", "90", "360", "2000", "1e999"]
WORDS = ["(", ")", "()", '"', '""', "\\", "'", "#", "\0", "\n", "é", "٣", "nan", "(xy)"]


def mutated(text, seed):
    """One to three edits: of a number, a word, a whole list or a byte."""
    rng = random.Random(seed)
    for _ in range(rng.randint(1, 3)):
        pattern, choices = rng.choice(
            [(r"(?<= )-?[\d.]+", NUMBERS)] * 3
            + [(r"[^\s()]+", None), (r"\([^()]*\)", None), (r"\([^()]*\)", [""]), (".", WORDS)]
        )
        matches = list(re.finditer(pattern, text))
        start, end = rng.choice(matches).span()
        text = text[:start] + rng.choice(choices or [m[0] for m in matches]) + text[end:]
    data = bytearray(text.encode())
    if rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


@pytest.mark.parametrize("text", [KICAD_4, KICAD_10], ids=["KiCad 4", "KiCad 10"])
def test_a_mutated_board_is_valid_or_is_refused_with_a_place(read, text):
    refused = 0
    for seed in range(100):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", LmorWarning)
                board = read(mutated(text, seed))
        except LmorError as error:
            assert re.search(r"line \d+, column \d+", str(error)), seed
            refused += 1
        else:
            assert board.outline.area > 0, seed
            shapes = [board.outline, *map(board.copper, board.copper_layers)]
            assert shapely.is_valid(shapes).all(), seed
    assert 10 < refused < 90


def test_the_import_says_how_to_get_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "sexpdata", None)
    monkeypatch.delitem(sys.modules, "lmor_fenicsx.pcb")
    with pytest.raises(ImportError, match=r"needs sexpdata.*pip install '\.\[pcb\]'"):
        importlib.import_module("lmor_fenicsx.pcb")
