"""What a board file declares ahead of its items: version, layers, nets and stack-up."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad import stackup as defaults
from lmor_fenicsx.pcb.kicad.names import ESCAPE, unescaped
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node, parse
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup

KICAD_4, KICAD_10 = 4, 20260206
# Before this version a renamed layer went by its new name alone, and only its number tells which.
_FIXED_NAMES = 20200922
STACK = ["F.Cu", *(f"In{k}.Cu" for k in range(1, 31)), "B.Cu"]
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
        self._fixed: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        meanings: dict[str, tuple[str, ...]] = {"Edge.Cuts": ()}
        for row in table.children():
            name = own_name = row.word(0)
            meanings[name] = ()
            if self.version < _FIXED_NAMES and re.fullmatch(r"[12]?[0-9]|3[01]", row.head):
                self._fixed[name] = STACK[int(row.head)]
            elif name in STACK:
                self._fixed[name] = name
                own_name = next((word for word in row.words[2:] if word != "hide"), name)
            if self._fixed.get(name, own_name) != own_name:
                self.aliases[own_name] = self._fixed[name]
        self.copper_layers = tuple(name for name in STACK if name in self._fixed.values())
        if not {"F.Cu", "B.Cu"} <= set(self.copper_layers):
            raise Malformed(table.offset, "the table of layers lacks the top or the bottom copper")
        self._fixed = self.aliases | {name: name for name in self.copper_layers} | self._fixed
        stack = self.copper_layers
        meanings |= {name: (fixed,) for name, fixed in self._fixed.items()}
        meanings |= {"*.Cu": stack, "*In.Cu": stack[1:-1], "F&B.Cu": (stack[0], stack[-1])}
        self.facts.update((("layer", name), layers) for name, layers in meanings.items())

    def _read_nets(self, text: str) -> None:
        self.facts["net", "0"] = ""
        for net in self._root.children("net"):
            if len(net.words) > 1:
                self.facts["net", net.word(0)] = str(net.word(1))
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
                    self.facts.update(((key, n.word()), drill) for n in holder.children("add_net"))
                    if holder.head == "setup" or holder.words[:1] == ["Default"]:
                        self.facts[key,] = drill

    def stackup(self) -> Stackup:
        """The file's stack-up, or evenly spaced layers in FR-4 of the file's thickness."""
        setup, general = self._root.find("setup"), self._root.find("general")
        mend = "Correct it in KiCad under Board Setup, or pass `stackup`."
        if setup and (table := setup.find("stackup")):
            try:
                layers = [layer for row in table.children("layer") for layer in self._sheets(row)]
                stackup = Stackup(layers, "file")
                if stackup.copper_layers == self.copper_layers:
                    return stackup
                cause = f"It has the copper layers {list(stackup.copper_layers)}"
            except LmorError as error:
                cause = str(error).partition(";")[0]
            self.warn(table, f"The file's stack-up is replaced by the default. {cause}", mend)
        thickness = (general and general.size("thickness", 0)) or defaults.BOARD_THICKNESS
        try:
            return replace(Stackup.uniform(self.copper_layers, thickness), origin="default")
        except LmorError as error:
            offset = (general or self._root).offset
            raise Malformed(offset, str(error).partition(";")[0], mend) from error

    def _sheets(self, row: Node) -> list[Layer]:
        """The layers in a row of the stack-up: `addsublayer` begins another of laminate."""
        name = str(row.word())
        if name in self._fixed:
            return [Layer(self._fixed[name], row.size("thickness", defaults.COPPER_THICKNESS))]
        if not name.startswith("dielectric"):
            return []
        sheets: list[dict[str, float]] = [{}]
        for item in row[2:]:
            if item == "addsublayer":
                sheets.append({})
            elif isinstance(item, Node) and item.head in ("thickness", "epsilon_r", "loss_tangent"):
                sheets[-1][item.head] = item.number()
        if any(len(sheet) < 3 for sheet in sheets):
            self.warn(
                row,
                f"Laminate that lacks its constants gets a permittivity of {defaults.PERMITTIVITY} "
                f"or a loss tangent of {defaults.LOSS_TANGENT}",
                "Enter them in KiCad under Board Setup, or pass `stackup`.",
            )
        return [
            Layer(
                f"{name}.{k + 1}" if len(sheets) > 1 else name,
                sheet.get("thickness", 0),
                sheet.get("epsilon_r", defaults.PERMITTIVITY),
                sheet.get("loss_tangent", defaults.LOSS_TANGENT),
            )
            for k, sheet in enumerate(sheets)
        ]
