"""The text of a board file, checked and cut into its top-level items."""

import codecs
import re
from pathlib import Path

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.sexpression import STRINGS, Malformed

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 32

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_OTHER_FORMATS = {
    "(kicad_sch": "a schematic",
    "(footprint": "a single footprint",
    "(module": "a single footprint",
    "PCBNEW-BOARD": "a board from before KiCad 4, which KiCad can convert",
    "version https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces",
    "PK\x03\x04": "a zip archive",
    "{": "JSON, like a project file",
}
# KiCad 9.0 left out the '(' of a teardrop's setting, and KiCad takes any of them without it.
_UNOPENED = r"(?:best_\w+_ratio|max_length|max_width|curve_points|filter_ratio)\s++[^\s()]++\s*+\)"
_TEARDROPS = re.compile(rf"\(\s*+teardrops(?:\s++|\([^()]*+\)|{_UNOPENED}|[^\s()]++)*+")
_SETTING = re.compile(rf"(?!^)\([^()]*+\)|(?P<unopened>{_UNOPENED})")
_COMMENT = re.compile(r"\n[ \t]*+#.*")


class Source:
    """The text of a board file.

    Attributes:
        undecodable: The offset of the first byte that is not of the file's encoding, if any.
    """

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        data = bytearray()
        try:
            with path.open("rb") as file:
                while len(data) <= max_bytes and (block := file.read(2**20)):
                    data += block
        except (OSError, ValueError) as error:
            raise LmorError(f"Cannot read {path}: {error}. Pass a .kicad_pcb file.") from error
        if len(data) > max_bytes:
            raise LmorError(
                f"{path} goes on past the limit at byte {max_bytes}. If it is a board, raise "
                "`max_bytes` of `read_board`, or remove its embedded files in KiCad."
            )
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        self.undecodable = None
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            before = bytes(error.object[: error.start]).decode(encoding, "replace")
            self.undecodable = len(before.replace("\r\n", "\n"))
            text = data.decode(encoding, "backslashreplace")
        self.text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", " ")

    def place(self, offset: int) -> str:
        """Such as "line 3, column 14"."""
        line = self.text.count("\n", 0, offset) + 1
        return f"line {line}, column {offset - self.text.rfind('\n', 0, offset)}"

    def error(self, fault: Malformed) -> LmorError:
        """The error to raise."""
        return LmorError(f"{self.path}, {self.place(fault.offset)}: {fault}")

    def items(self) -> tuple[int, list[tuple[int, str]]]:
        """The offset of `(kicad_pcb ...)`, and the offset and the text of each list in it."""
        text = _COMMENT.sub(lambda match: "\n".ljust(len(match[0])), "\n" + self.text)[1:]
        _check_start(text)
        text = _TEARDROPS.sub(lambda match: _SETTING.sub(_blank_unopened, match[0]), text)
        codes = np.frombuffer(STRINGS.sub(_blank, text).encode("ascii", "replace"), np.uint8)
        offsets = np.flatnonzero((codes == ord("(")) | (codes == ord(")")))
        opens = codes[offsets] == ord("(")
        depths = np.cumsum(np.where(opens, 1, -1))
        self._check_brackets(text, offsets, depths)
        count = np.argmax(depths == 0)
        offsets, opens, depths = offsets[:count], opens[:count], depths[:count]
        starts, ends = offsets[opens & (depths == 2)], offsets[~opens & (depths == 1)] + 1
        spans = zip(starts.tolist(), ends.tolist(), strict=True)
        return int(offsets[0]), [(start, text[start:end]) for start, end in spans]

    def _check_brackets(self, text: str, offsets: np.ndarray, depths: np.ndarray) -> None:
        """Find what would stop the parser, from each bracket's offset and the depth after it."""
        if depths.max() > MAX_DEPTH:
            offset = int(offsets[np.argmax(depths > MAX_DEPTH)])
            raise Malformed(offset, f"brackets are nested deeper than the limit of {MAX_DEPTH}")
        if depths.min() > 0:
            last = int(offsets[np.flatnonzero(depths == 1)[-1]])
            raise Malformed(
                len(text.rstrip()),
                f"the file ends with {depths[-1]} brackets open, so it is truncated or lacks a ')' "
                f"after {self.place(last)}",
            )
        end = int(offsets[np.argmax(depths == 0)])
        # KiCad ignores what follows. If that has lists, a ')' too many has cut off some items.
        if "(" in text[end:]:
            raise Malformed(end, "this ')' ends the board, but more text follows")


def _blank_unopened(setting: re.Match[str]) -> str:
    return " " * len(setting[0]) if setting["unopened"] else setting[0]


def _blank(strings: re.Match[str]) -> str:
    if strings["open"] is not None:
        cause = "this string is not closed, so the file is truncated or damaged"
        raise Malformed(strings.start(), cause)
    return " " * len(strings[0])


def _check_start(text: str) -> None:
    offset = len(text) - len(text.lstrip(" \t\n"))
    start = text[offset : offset + 200]
    if re.match(r"\(\s*kicad_pcb(?![^\s()])", start, re.ASCII):
        return
    kinds = [f"it is {kind}" for mark, kind in _OTHER_FORMATS.items() if start.startswith(mark)]
    found = kinds[0] if kinds else f"it begins with {start[:20]!r}" if start else "it is empty"
    raise Malformed(
        offset,
        f"this is not a KiCad board: {found}",
        "Pass a .kicad_pcb file, which begins with '(kicad_pcb'.",
    )
