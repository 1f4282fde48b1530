"""What a board file declares ahead of its items: version, layers, nets and stack-up."""

import re
from dataclasses import replace

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad import stackup as defaults
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node, Quoted
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup

KICAD_4, KICAD_10 = 4, 20260206
# Before this version a renamed layer went by its new name alone, and only its number tells which.
_FIXED_NAMES = 20200922
_STACK = ["F.Cu", *(f"In{k}.Cu" for k in range(1, 31)), "B.Cu"]


class Header:
    """The tables that a file's items refer to, and the reservations met while reading them.

    Attributes:
        version: The format's: 4, or a date.
        copper_layers: The fixed names, from top to bottom.
        aliases: The designer's name -> the fixed one.
        reservations: (what was found, what to do) -> the offsets where it was found.
    """

    def __init__(self, root: Node) -> None:
        self.reservations: dict[tuple[str, str], list[int]] = {}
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
        self._nets = {"0": ""} | {
            net.word(0): net.word(1) for net in root.children("net") if len(net.words) > 1
        }

    def warn(self, node: Node, found: str, mend: str) -> None:
        """Note a reservation. Those of one kind become one warning."""
        self.reservations.setdefault((found, mend), []).append(node.offset)

    def _read_layers(self, table: Node) -> None:
        self._fixed: dict[str, str] = {}
        self.aliases: dict[str, str] = {}
        self._declared = {"Edge.Cuts"}
        for row in table.children():
            name = own_name = row.word(0)
            self._declared.add(name)
            if self.version < _FIXED_NAMES and re.fullmatch(r"[12]?[0-9]|3[01]", row.head):
                self._fixed[name] = _STACK[int(row.head)]
            elif name in _STACK:
                self._fixed[name] = name
                own_name = next((word for word in row.words[2:] if word != "hide"), name)
            if self._fixed.get(name, own_name) != own_name:
                self.aliases[own_name] = self._fixed[name]
        self.copper_layers = tuple(name for name in _STACK if name in self._fixed.values())
        if not {"F.Cu", "B.Cu"} <= set(self.copper_layers):
            raise Malformed(table.offset, "the table of layers lacks the top or the bottom copper")
        self._fixed = self.aliases | {name: name for name in self.copper_layers} | self._fixed

    def layers(self, item: Node) -> tuple[str, ...]:
        """The copper layers that an item names, from top to bottom."""
        stack = self.copper_layers
        groups = {"*.Cu": stack, "*In.Cu": stack[1:-1], "F&B.Cu": (stack[0], stack[-1])}
        found: set[str] = set()
        names = item.words_of("layer")[:1] + item.words_of("layers")
        for name in names:
            found.update(groups.get(name, ()), [self._fixed.get(name, "")])
        layers = tuple(name for name in stack if name in found)
        is_track = item.head in ("segment", "arc")
        # Footprints from libraries may name technical layers that the board has switched off.
        unknown = [name for name in names if name not in self._declared and name not in groups]
        if not layers and (is_track or any(n in _STACK or "." not in n for n in unknown)):
            self.warn(
                item,
                "Items on a copper layer that the board does not have are left out",
                "In KiCad, move them to another layer or delete them.",
            )
        return layers

    def net(self, item: Node) -> str:
        """The name of an item's net: `(net 3)`, `(net 3 "GND")` or, in KiCad 10, `(net "GND")`."""
        if (net := item.find("net")) is None:
            return next(iter(item.words_of("net_name")), "")
        key = net.word()
        if isinstance(key, Quoted) or not key.isdecimal():
            return str(key)
        if key in self._nets:
            return str(self._nets[key])
        if names := net.words[1:] + item.words_of("net_name"):
            return str(names[0])
        self.warn(
            net,
            "Nets that the file does not declare are named by their number",
            "In KiCad, update the board from its schematic.",
        )
        return key

    def default_drill(self, via: Node, net: str) -> float:
        """The drill of a via that states none: KiCad 4 and 5 leave it to the net's class."""
        key = "uvia_drill" if "micro" in via.words else "via_drill"
        classes = list(self._root.children("net_class"))
        own = [c for c in classes if any(n.words == [net] for n in c.children("add_net"))]
        default = [c for c in classes if c.words[:1] == ["Default"]]
        holders = [*own, *default, *self._root.children("setup")]
        return next((c.size(key) for c in holders if c.find(key)), None) or via.size("drill")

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
