"""What a board file declares ahead of its items: version, layers, nets and net classes."""

import re
from collections import Counter
from collections.abc import Hashable
from itertools import takewhile

from lmor_fenicsx.pcb.kicad.names import ESCAPE, unescaped
from lmor_fenicsx.pcb.kicad.sexpression import NUMBER, Malformed, Node, parse

KICAD_4, KICAD_10 = 4, 20260206
STACK = ["F.Cu", *(f"In{k}.Cu" for k in range(1, 31)), "B.Cu"]
_COPPER_TYPES = ("signal", "power", "mixed", "jumper")
# With the Italian, Polish and French names that early versions wrote.
EDGE_CUTS = {"Edge.Cuts", "Contorno.scheda", "Krawedziowa", "Contours.Ci"}
# The top-level lists that make up the header.
HEADS = ("version", "general", "layers", "setup", "net", "net_class")
_NET_NAME = re.compile(r'\(\s*net(?:_name)?\s+(?:\d+\s+)?("(?:[^"\\\n]|\\.)*+"|[^\s()"]+)')


class Reservations(dict[tuple[str, str], list[int]]):
    """(What was found, what to do) -> the offsets where it was found. Each becomes one warning."""

    def add(self, offset: int, found: str, mend: str) -> None:
        """Note one more place."""
        self.setdefault((found, mend), []).append(offset)


class Header:
    """The tables that a file's items refer to.

    Attributes:
        version: The format's: 4, or a date.
        copper_layers: The fixed names, from top to bottom.
        aliases: The designer's name -> the fixed one.
        fixed_names: Any name of a copper layer -> the fixed one.
        facts: All else that an item may look up: ("layer", name) -> the copper layers that it
            stands for; ("net", number) -> its name; ("shared", name) -> True if KiCad shows
            several nets so; ("via_drill" or "uvia_drill", [net]) -> the default.
        reservations: Those of the header itself.
    """

    def __init__(self, root: Node, text: str) -> None:
        self.reservations = Reservations()
        self.facts: dict[Hashable, object] = {}
        self._root = root
        version = root.need("version")
        self.version = int(version.number(least=0, most=1e8))
        if self.version < KICAD_4:
            raise Malformed(version.offset, f"the format {self.version} is older than KiCad 4")
        if self.version > KICAD_10:
            self.warn(
                version,
                "The format is newer than KiCad 10",
                "Draw the layers, and compare them with what KiCad shows.",
            )
        self._read_layers(root.need("layers"))
        self._read_nets(text)
        self._read_drills()

    def warn(self, node: Node, found: str, mend: str) -> None:
        """Note a reservation."""
        self.reservations.add(node.offset, found, mend)

    def _read_layers(self, table: Node) -> None:
        rows = list(table.children())
        copper = list(takewhile(lambda row: set(row.words[1:2]) & set(_COPPER_TYPES), rows))
        copper += [row for row in rows[len(copper) :] if row.word() in STACK]
        names = fixed = [str(row.word()) for row in copper]
        if not set(names) <= set(STACK) and 2 <= len(names) <= len(STACK):
            # Up to KiCad 5 a renamed layer went by its new name alone, and its place tells which.
            fixed = [*STACK[: len(names) - 1], "B.Cu"]
        self.copper_layers = tuple(name for name in STACK if name in fixed)
        if not {"F.Cu", "B.Cu"} <= set(self.copper_layers):
            raise Malformed(table.offset, "the table of layers lacks the top or the bottom copper")
        stored = {name: layer for name, layer in zip(names, fixed, strict=True) if layer in STACK}
        self.aliases: dict[str, str] = {}
        for row in (row for row in copper if row.word() in stored):
            own = str(next((word for word in row.words[2:] if word != "hide"), row.word()))
            if own != stored[row.word()]:
                self.aliases[own] = stored[row.word()]
        self.fixed_names = self.aliases | {name: name for name in self.copper_layers} | stored
        stack = self.copper_layers
        meanings: dict[str, tuple[str, ...]] = {row.word(): () for row in rows}
        meanings |= {name: (layer,) for name, layer in self.fixed_names.items()}
        meanings |= {"*.Cu": stack, "*In.Cu": stack[1:-1], "F&B.Cu": (stack[0], stack[-1])}
        self.facts.update((("layer", name), layers) for name, layers in meanings.items())

    def _read_nets(self, text: str) -> None:
        for net in self._root.children("net"):
            if len(net.words) > 1 and (number := net_number(net.word())):
                self.facts["net", number] = str(net.word(1))
        self.facts["net", 0] = ""
        if ESCAPE.search(text):
            # KiCad 10 has no table of nets, so the names are gathered from all items.
            words = set(_NET_NAME.findall(text))
            stored = {parse(f"(net {w})").word() if "\\" in w else w.strip('"') for w in words}
            counts = Counter(map(unescaped, stored))
            self.facts.update((("shared", name), True) for name in counts if counts[name] > 1)

    def _read_drills(self) -> None:
        for holder in [*self._root.children("setup"), *self._root.children("net_class")]:
            for key in ("via_drill", "uvia_drill"):
                if holder.find(key):
                    drill = holder.size(key)
                    for name in (net.word() for net in holder.children("add_net")):
                        self.facts.setdefault((key, unescaped(name)), drill)
                        self.facts[key, name] = drill
                    if holder.head == "setup" or holder.words[:1] == ["Default"]:
                        self.facts[key,] = drill


def net_number(word: str) -> int | None:
    """The whole number that a number begins with, as KiCad reads it. A negative one is no net."""
    if not NUMBER.fullmatch(word):
        return None
    digits = re.match(r"\+?0*(\d{1,18})", word)
    return int(digits[1]) if digits else 0
