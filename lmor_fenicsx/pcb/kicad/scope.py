"""One item's view of its file's header."""

from collections.abc import Hashable
from typing import Any

from lmor_fenicsx.pcb.kicad.header import STACK, Header, Reservations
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
        if not (names := item.words_of("layer")[:1] + item.words_of("layers")):
            if item.head not in ("segment", "arc"):
                return ()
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
        """From `(net 3)`, `(net 3 "GND")` or, in KiCad 10, `(net "GND")`."""
        if (net := item.find("net")) is None:
            return str(next(iter(item.words_of("net_name")), ""))
        key = net.word()
        if isinstance(key, Quoted) or not key.isdecimal():
            return str(key)
        if (name := self._fact("net", key)) is not None:
            return name
        if names := net.words[1:] + item.words_of("net_name"):
            return str(names[0])
        self.warn(
            net,
            "Nets that the file does not declare are named by their number",
            "In KiCad, update the board from its schematic.",
        )
        return key

    def default_drill(self, via: Node) -> float:
        """The drill of a via that states none: KiCad 4 and 5 leave it to the net's class."""
        key = "uvia_drill" if "micro" in via.words else "via_drill"
        return self._fact(key, self._stored_net(via)) or self._fact(key) or via.size("drill")
