"""One item's view of its file's header."""

from collections.abc import Hashable
from typing import Any

from lmor_fenicsx.pcb.kicad.header import STACK, Header, Reservations, net_number
from lmor_fenicsx.pcb.kicad.names import unescaped
from lmor_fenicsx.pcb.kicad.sexpression import Node, Quoted


class Scope:
    """Looks up an item's layers and nets, and notes what it looked up and what it had to guess.

    Attributes:
        version: The format's.
        copper_layers: From top to bottom.
        reservations: Those of this item.
    """

    def __init__(self, header: Header) -> None:
        self.version, self.copper_layers = header.version, header.copper_layers
        self.reservations = Reservations()
        self._facts = header.facts
        self._used: dict[Hashable, Any] = {}

    def _fact(self, *key: Hashable) -> Any:
        self._used[key] = self._facts.get(key)
        return self._used[key]

    def close(self) -> None:
        """Let go of the header, once the item is read."""
        self._facts = {}

    def holds_under(self, header: Header) -> bool:
        """Whether the item would be read the same under this header."""
        return (self.version, self.copper_layers) == (header.version, header.copper_layers) and all(
            header.facts.get(key) == value for key, value in self._used.items()
        )

    def warn(self, node: Node, found: str, mend: str) -> None:
        """Note a reservation."""
        self.reservations.add(node.offset, found, mend)

    def layers(self, item: Node) -> tuple[str, ...]:
        """The copper layers that an item names, from top to bottom."""
        names = item.words_of("layer")[:1] + item.words_of("layers")
        return self.named_layers(item, names) if names else ()

    def named_layers(self, item: Node, names: list[str]) -> tuple[str, ...]:
        """The copper layers that some of an item's words stand for, from top to bottom."""
        meanings = {name: self._fact("layer", name) for name in names}
        found = {layer for meaning in meanings.values() for layer in meaning or ()}
        # Footprints from libraries may name technical layers that the board has switched off.
        unknown = [name for name, meaning in meanings.items() if meaning is None]
        is_track = item.head in ("segment", "arc")
        if not found and (is_track or any(n in STACK or "." not in n for n in unknown)):
            self.warn(
                item,
                "Items on a copper layer that the board does not have are left out",
                "In KiCad, move them to another layer or delete them.",
            )
        return tuple(name for name in self.copper_layers if name in found)

    def net(self, item: Node) -> str:
        """The name of an item's net as KiCad shows it, unless it shows another net the same."""
        stored = self._stored_net(item)
        shown = unescaped(stored)
        return stored if shown == stored or self._fact("shared", shown) else shown

    def _stored_net(self, item: Node) -> str:
        """From `(net 3)`, `(net 3 "GND")` or, in KiCad 10, `(net "GND")`; or a zone's name."""
        if (name := "".join(item.words_of("net_name")[:1])) or (net := item.find("net")) is None:
            return str(name)
        key, names = net.word(), net.words[1:]
        if isinstance(key, Quoted) or (number := net_number(key)) is None:
            return str(key)
        mend = "In KiCad, update the board from its schematic."
        if (declared := self._fact("net", number)) is None:
            if not names:
                self.warn(
                    net, "Nets that the file does not declare are named by their number", mend
                )
            return str(names[0] if names else number)
        if item.head == "pad" and names and names[0] != declared:
            self.warn(net, "Pads whose net's name and number disagree are on no net", mend)
            return ""
        return declared

    def default_drill(self, via: Node, net: str) -> float:
        """The drill of a via that states none: KiCad 4 and 5 leave it to the net's class."""
        key, default = ("uvia_drill", 0.1) if via.flag("micro") else ("via_drill", 0.3)
        if drill := self._fact(key, net) or self._fact(key):
            return drill
        self.warn(
            via,
            f"Vias with no drill of their own or of a net class in the file get {default} mm",
            "In KiCad, give them a drill.",
        )
        return default
