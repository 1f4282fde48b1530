"""A board file as nested lists that know their place in the text."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sexpdata

from lmor_fenicsx.errors import LmorError

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 32
# KiCad keeps lengths as 32-bit counts of nanometres.
MAX_LENGTH = 2**31 * 1e-6

_RESAVE = "Open the board in KiCad and save it again, or restore it from a backup."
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
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)

# Lisp gives meaning to characters that KiCad 4 and 5 leave bare in names, as in /D[0] or 0.1".
# These, and brackets in strings, are hidden from sexpdata as lone surrogates: no text has those.
_SPECIAL = re.compile(
    r"""(?<![^\s()])"(?:[^"\\\n]|\\.)*+(?P<closed>"?)|^[ \t]*+(?P<comment>#.*)|['\[\];\\"]""",
    re.ASCII | re.MULTILINE,
)
_HIDE = {ord(character): 0xD800 + ord(character) for character in "()'[];\\\""}
_HIDE_BRACKETS = {code: _HIDE[code] for code in b"()"}
_REVEAL = {hidden: code for code, hidden in _HIDE.items()}


class Malformed(Exception):
    """A fault at an offset in the text, which `Source.error` turns into line and column."""

    def __init__(self, offset: int, cause: str, mend: str = _RESAVE) -> None:
        super().__init__(f"{cause}. {mend}")
        self.offset = offset


class Quoted(str):
    """A word that stood in quotation marks."""


class Node(list["Node | str"]):
    """`(head word ... (child ...) ...)`. Numbers stay words, since pad 1.10 is not pad 1.1."""

    __slots__ = ("offset",)
    offset: int

    @property
    def head(self) -> str:
        """The first word."""
        return self[0] if self and isinstance(self[0], str) else ""

    @property
    def words(self) -> list[str]:
        """The other words."""
        return [item for item in self[1:] if isinstance(item, str)]

    def children(self, *heads: str) -> Iterator["Node"]:
        """The lists inside: all, or those with one of these heads."""
        for item in self:
            if isinstance(item, Node) and (not heads or item.head in heads):
                yield item

    def find(self, head: str) -> "Node | None":
        """The first child with this head."""
        for item in self:
            if isinstance(item, Node) and item and item[0] == head:
                return item
        return None

    def need(self, head: str) -> "Node":
        """The first child with this head, which must be there."""
        if (child := self.find(head)) is None:
            raise Malformed(self.offset, f"({self.head} ...) lacks its ({head} ...)")
        return child

    def words_of(self, head: str) -> list[str]:
        """The words of a child, if there is one."""
        return child.words if (child := self.find(head)) else []

    def word(self, index: int = 0) -> str:
        """One of `words`, which must be there."""
        if index >= len(words := self.words):
            raise Malformed(self.offset, f"({self.head} ...) has too few values")
        return words[index]

    def flag(self, name: str) -> bool:
        """Whether `name`, `(name)` or `(name yes)` is there."""
        child = self.find(name)
        return child.words != ["no"] if child else name in self.words

    def number(self, index: int = 0, least: float = -MAX_LENGTH, most: float = MAX_LENGTH) -> float:
        """One of `words` as a number in a range."""
        word = self.word(index)
        if not (len(word) < 64 and _NUMBER.fullmatch(word) and least <= float(word) <= most):
            raise Malformed(
                self.offset,
                f"({self.head} ...) has {word[:40]!r} in place of a number from {least:g} to "
                f"{most:g}",
            )
        return float(word)

    def size(self, head: str, default: float | None = None) -> float:
        """A child's number, which is not negative. Without a default the child must be there."""
        if default is not None and self.find(head) is None:
            return default
        return self.need(head).number(least=0)

    def point(self, head: str | None = None) -> tuple[float, float]:
        """The two numbers of a child, or of this list."""
        node = self.need(head) if head else self
        if len(node) > 3:
            raise Malformed(node.offset, f"({node.head} ...) has too many values")
        return node.number(0), node.number(1)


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
        self.text = text.replace("\r\n", "\n").replace("\r", "\n")

    def place(self, offset: int) -> str:
        """Such as "line 3, column 14"."""
        line = self.text.count("\n", 0, offset) + 1
        return f"line {line}, column {offset - self.text.rfind('\n', 0, offset)}"

    def error(self, fault: Malformed) -> LmorError:
        """The error to raise."""
        return LmorError(f"{self.path}, {self.place(fault.offset)}: {fault}")

    def parse(self) -> Node:
        """The list `(kicad_pcb ...)`."""
        _check_start(self.text)
        text = _SPECIAL.sub(_hide, self.text)
        self._check_brackets(text)
        return _Parser(text, string_to=lambda word: Quoted(word.translate(_REVEAL))).parse()[0]

    def _check_brackets(self, text: str) -> None:
        """Find what would stop the parser, in a small part of its time."""
        codes = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
        offsets = np.flatnonzero((codes == ord("(")) | (codes == ord(")")))
        depths = np.cumsum(np.where(codes[offsets] == ord("("), 1, -1))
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
        if text[end + 1 :].strip(" \t\n"):
            raise Malformed(end, "this ')' ends the board, but more text follows")


class _Parser(sexpdata.Parser):
    def atom(self, token: str) -> str:
        return token if token.isascii() else token.translate(_REVEAL)

    def parse_sexp(self, i: int) -> tuple[int, Any]:
        end, items = super().parse_sexp(i)
        node = Node(items)
        node.offset = i - 1
        return end, node


def _check_start(text: str) -> None:
    blank = re.match(r"(?:[ \t\n]++|(?m:^)#.*+)*+", text)
    offset = blank.end() if blank else 0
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


def _hide(match: re.Match[str]) -> str:
    if match["comment"]:
        return " " * len(match[0])
    if match["closed"] is None:
        return match[0].translate(_HIDE)
    if not match["closed"]:
        raise Malformed(
            match.start(), "this string is not closed, so the file is truncated or damaged"
        )
    return match[0].translate(_HIDE_BRACKETS)
