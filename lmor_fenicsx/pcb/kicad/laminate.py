"""The stack-up that a board file states, or the default."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad import stackup as defaults
from lmor_fenicsx.pcb.kicad.header import Header
from lmor_fenicsx.pcb.kicad.sexpression import Malformed, Node
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup

_MEND = "Correct it in KiCad under Board Setup, or pass `stackup`."
_COATINGS = {f"{side}.{kind}" for side in "FB" for kind in ("SilkS", "Paste", "Mask")}


def read_stackup(root: Node, header: Header) -> Stackup:
    """The file's stack-up, or evenly spaced layers in FR-4 of the file's thickness."""
    setup = root.find("setup")
    if setup and (table := setup.find("stackup")):
        try:
            layers = _named_apart(list(_layers(table, header)))
            stackup = Stackup(layers, "file", (_mask(table, "F.Mask"), _mask(table, "B.Mask")))
            if stackup.copper_layers == header.copper_layers:
                return stackup
            cause = f"It has the copper layers {list(stackup.copper_layers)}"
        except LmorError as error:
            cause = str(error).partition(";")[0]
        header.warn(table, f"The file's stack-up is replaced by the default. {cause}", _MEND)
    top, bottom = (
        Layer(name, defaults.MASK_THICKNESS, defaults.MASK_PERMITTIVITY, 0.0)
        for name in ("F.Mask", "B.Mask")
    )
    stackup = _uniform(root.find("general") or root, header)
    return replace(stackup, origin="default", masks=(top, bottom))


def _mask(table: Node, name: str) -> Layer | None:
    """KiCad leaves out the constants that the designer has not changed."""
    for row in table.children("layer"):
        if row.words[:1] == [name]:
            thickness, permittivity, loss = (
                _constant(row, head) for head in ("thickness", "epsilon_r", "loss_tangent")
            )
            if (thickness := defaults.MASK_THICKNESS if thickness < 0 else thickness) >= 1e-6:
                permittivity = permittivity if permittivity >= 1 else defaults.MASK_PERMITTIVITY
                return Layer(name, thickness, permittivity, max(loss, 0.0))
    return None


def _constant(row: Node, head: str) -> float:
    """Of a mask; -1 if it is missing or unreadable, which is no reason to refuse a board."""
    try:
        return field.number() if (field := row.find(head)) else -1
    except Malformed:
        return -1


def _uniform(general: Node, header: Header) -> Stackup:
    thickness, count = general.size("thickness", 0), len(header.copper_layers)
    if thickness < 1e-3:
        thickness = defaults.BOARD_THICKNESS
    copper = defaults.COPPER_THICKNESS
    if thickness < count * (copper + 1e-6):
        copper = thickness / (2 * count)
        found = f"A board of {thickness:g} mm is too thin for the default copper"
        header.warn(general, f"{found}, so that is {copper:.3g} mm thick", _MEND)
    return Stackup.uniform(header.copper_layers, thickness, copper_thickness=copper)


def _layers(table: Node, header: Header) -> Iterator[Layer]:
    """From the top copper to the bottom copper. Any other row but a coating's is laminate."""
    rows: list[tuple[str | None, Node]] = []
    for row in table.children("layer"):
        name = str(row.word())
        copper = header.fixed_names.get(name, name if name.endswith(".Cu") else None)
        if copper and any(copper == seen for seen, _ in rows):
            break  # appending a board could repeat the whole table
        if copper or (rows and name not in _COATINGS):
            rows.append((copper, row))
    while rows and rows[-1][0] is None:
        rows.pop()
    for copper, group in groupby(rows, key=lambda row: row[0]):
        between = [row for _, row in group]
        if copper:
            yield _copper(copper, between[0], header)
        elif sheets := [sheet for row in between for sheet in _sheets(row, header)]:
            yield from sheets
        else:
            raise LmorError(f"The thickness of the layer {between[0].word()!r} is 0")


def _copper(name: str, row: Node, header: Header) -> Layer:
    if not (thickness := row.size("thickness", defaults.COPPER_THICKNESS)):
        thickness = defaults.COPPER_THICKNESS
        header.warn(row, f"Copper of no thickness gets {thickness} mm", _MEND)
    return Layer(name, thickness)


def _sheets(row: Node, header: Header) -> list[Layer]:
    """The laminate in a row that has a thickness: `addsublayer` begins another sheet."""
    sheets = [Node(["sheet"])]
    for item in row[2:]:
        if item == "addsublayer":
            sheets.append(Node(["sheet"]))
        else:
            sheets[-1].append(item)
    sheets = [sheet for sheet in sheets if sheet.size("thickness", 0)]
    layers = []
    for k, sheet in enumerate(sheets):
        permittivity, loss = (
            field.number() if (field := sheet.find(head)) else -1
            for head in ("epsilon_r", "loss_tangent")
        )
        if permittivity < 1 or loss < 0:
            header.warn(
                row,
                f"Laminate that lacks its constants gets a permittivity of {defaults.PERMITTIVITY} "
                f"or a loss tangent of {defaults.LOSS_TANGENT}",
                "Enter them in KiCad under Board Setup, or pass `stackup`.",
            )
        layers.append(
            Layer(
                f"{row.word()}.{k + 1}" if len(sheets) > 1 else str(row.word()),
                sheet.size("thickness"),
                permittivity if permittivity >= 1 else defaults.PERMITTIVITY,
                loss if loss >= 0 else defaults.LOSS_TANGENT,
            )
        )
    return layers


def _named_apart(layers: list[Layer]) -> list[Layer]:
    """KiCad tells laminates apart by their place, so a file may give several one name."""
    counts: Counter[str] = Counter()
    named = []
    for layer in layers:
        counts[layer.name] += 1
        count = counts[layer.name]
        named.append(replace(layer, name=f"{layer.name}#{count}") if count > 1 else layer)
    return named
