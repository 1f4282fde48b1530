"""KiCad's values for the fields that a file may leave out, though KiCad itself writes them."""

from lmor_fenicsx.pcb.kicad.scope import Scope
from lmor_fenicsx.pcb.kicad.sexpression import Node

_ORIGIN = ("0", "0")
_DRAWN = {"layer": ("F.Cu",)}
_TRACK = {"start": _ORIGIN, "end": _ORIGIN, "width": ("0.2",)} | _DRAWN
_PAD = {"at": _ORIGIN, "size": ("1.524", "1.524"), "layers": ("*.Cu",)}
_DEFAULTS: dict[str, dict[str, tuple[str, ...]]] = {
    "segment": _TRACK,
    "arc": _TRACK | {"mid": _ORIGIN},
    "via": {"at": _ORIGIN, "size": ("0.2",), "layers": ("F.Cu", "B.Cu")},
    "pad": _PAD,
    "np_thru_hole": _PAD | {"drill": ("0.762",)},
}
_OF_TRACKS = {*_DEFAULTS["arc"], "layers", "net", "locked", "status", "tstamp", "uuid"}


def complete(item: Node, scope: Scope) -> None:
    """Add what a track, via, pad, zone or graphic lacks, with a warning."""
    heads = {child.head for child in item.children()}
    if item.head in ("segment", "arc") and not heads <= _OF_TRACKS:
        return  # what is missing may be misspelt
    if "layers" in heads:
        heads.add("layer")
    is_bore = item.head == "pad" and item.word(1) == "np_thru_hole"
    for head, values in _DEFAULTS.get("np_thru_hole" if is_bore else item.head, _DRAWN).items():
        if head not in heads:
            item.append(field := Node([head, *values]))
            field.offset = item.offset
            scope.warn(
                item,
                f"({item.head} ...) lacks its ({head} ...), and gets KiCad's {' '.join(values)}",
                "Check it in KiCad, and save the board there.",
            )
