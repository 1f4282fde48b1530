"""The items of a board file as nested lists that know their place in the text."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import sexpdata
from numpy.typing import NDArray

# KiCad keeps lengths as 32-bit counts of nanometres.
MAX_LENGTH = 2**31 * 1e-6

_RESAVE = "Open the board in KiCad and save it again, or restore it from a backup."
NUMBER = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?", re.ASCII)

_IN_QUOTES = r'(?:[^"\\\n]++|\\.)*+'
# Strings with nothing between them. A quotation mark inside a bare word, as in 0.1", begins none.
STRINGS = re.compile(
    rf'"(?<![^\s()]")(?:{_IN_QUOTES}"(?:"{_IN_QUOTES}")*+(?!")|(?P<open>))', re.ASCII
)
_XY = r"\(xy -?\d{1,3}+(?:\.\d{1,20}+)?+ -?\d{1,3}+(?:\.\d{1,20}+)?+\)"
# Lisp gives meaning to characters that KiCad 4 and 5 leave bare in names, as in /D[0], and has
# other escapes. Such characters are hidden from sexpdata as lone surrogates: no text has those.
_SPECIAL = re.compile(
    rf"""(?=["'\[\];\\(])(?:{STRINGS.pattern}|[^(]|(?<=\s)(?P<xy>{_XY}(?:\s*+{_XY}){{7,}}+))""",
    re.ASCII,
)
_HIDE = {ord(character): 0xD800 + ord(character) for character in "'[];\\\""}
_REVEAL = {hidden: code for code, hidden in _HIDE.items()}
_XY_MARK = "\ud800"
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{0,2})|([0-7]{1,3})|(.))")
_CONTROLS = dict(zip(b'abfnrtv"\\', b'\a\b\f\n\r\t\v"\\', strict=True))


class Malformed(Exception):
    """A fault at an offset in the text, which `Source.error` turns into line and column."""

    def __init__(self, offset: int, cause: str, mend: str = _RESAVE) -> None:
        super().__init__(f"{cause}. {mend}")
        self.offset = offset


class Quoted(str):
    """A word that stood in quotation marks."""


class Coordinates(str):
    """A run of `(xy x y)` as one word. Most of a board is such runs, which NumPy reads faster."""

    def points(self) -> NDArray[np.float64]:
        """Of shape (n, 2)."""
        numbers = self[2:].replace("(xy", " ").replace(")", " ").split()
        return np.array(numbers, float).reshape(-1, 2).round(6)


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
        """The child with this head. Of several it is the last, as in KiCad."""
        for item in reversed(self):
            if isinstance(item, Node) and item and item[0] == head:
                return item
        return None

    def need(self, head: str) -> "Node":
        """The child with this head, which must be there."""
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
        if child := self.find(name):
            return child.words not in (["no"], ["false"])
        return any(word == name and not isinstance(word, Quoted) for word in self.words)

    def number(self, index: int = 0, least: float = -MAX_LENGTH, most: float = MAX_LENGTH) -> float:
        """One of `words` as a number in a range."""
        word = self.word(index)
        if not (NUMBER.fullmatch(word) and least <= float(word) <= most):
            raise Malformed(
                self.offset,
                f"({self.head} ...) has {word[:40]!r} in place of a number from {least:g} to "
                f"{most:g}",
            )
        return float(word)

    def length(self, index: int = 0) -> float:
        """One of `words` in mm, rounded to whole nanometres as in KiCad."""
        return round(self.number(index) * 1e6) / 1e6

    def size(self, head: str, default: float | None = None) -> float:
        """A child's length, or 0 if that is negative. Without a default the child must be there."""
        if default is not None and self.find(head) is None:
            return default
        return max(self.need(head).length(), 0.0)

    def point(self, head: str | None = None) -> tuple[float, float]:
        """The two numbers of a child, or of this list."""
        node = self.need(head) if head else self
        if len(node) > 3:
            raise Malformed(node.offset, f"({node.head} ...) has too many values")
        return node.length(0), node.length(1)


def parse(text: str, offset: int = 0) -> Node:
    """A list whose brackets and quotation marks are in pairs. Its offsets begin at `offset`."""
    return _Parser(_SPECIAL.sub(_hide, text), offset).parse()[0]


class _Parser(sexpdata.Parser):
    def __init__(self, text: str, offset: int) -> None:
        super().__init__(text, string_to=_string)
        self.offset = offset

    def atom(self, token: str) -> str:
        return token if token.isascii() else token.translate(_REVEAL)

    def parse_sexp(self, i: int) -> tuple[int, Any]:
        end, items = super().parse_sexp(i)
        node = Node(items)
        node.offset = self.offset + i - 1
        return end, node


def _hide(match: re.Match[str]) -> str:
    """A text of the same length, which sexpdata cuts into words as KiCad cuts the match."""
    text = match[0]
    if match["xy"]:
        return f'"{_XY_MARK}{text[2:-1]}"'
    if len(text) == 1:
        return text.translate(_HIDE)
    return re.sub(r"\\.", lambda pair: pair[0].translate(_HIDE), text) if "\\" in text else text


def _string(text: str) -> str:
    if text.isascii():
        return Quoted(text)
    if text.startswith(_XY_MARK):
        return Coordinates(text)
    data = _ESCAPE.sub(_unescape, text.translate(_REVEAL).encode())
    return Quoted(data.decode("utf-8", "backslashreplace"))


def _unescape(match: re.Match[bytes]) -> bytes:
    hexadecimal, octal, other = match.groups()
    if other:
        return bytes([_CONTROLS[other[0]]]) if other[0] in _CONTROLS else match[0]
    if octal:
        return bytes([int(octal, 8) % 256])
    return bytes([int(hexadecimal, 16)]) if hexadecimal else b"x"
