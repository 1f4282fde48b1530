"""The HTML report of a board's S-parameters."""

from collections.abc import Iterator, Mapping

from lmor_fenicsx.boards.cli import sweep_text
from lmor_fenicsx.boards.cli.changes import describe_masks
from lmor_fenicsx.boards.cli.curves import frequency_unit
from lmor_fenicsx.boards.cli.page import (
    Html,
    beside,
    bullets,
    figures,
    page,
    paragraph,
    section,
    table,
)
from lmor_fenicsx.boards.cli.sweep_result import Layout, SweepResult

_PLOTS = {
    "magnitude": "The magnitudes",
    "impedance": "The impedance along the line",
    "phase": "The phases",
    "smith": "The reflections in a Smith chart",
}


def as_html(result: SweepResult, pictures: Mapping[str, bytes], *, live: bool) -> bytes:
    """The report, with the PNGs of `SweepFiles` by their names. A live one reloads itself."""
    title = f"S-parameters of {result.settings.board.name}"
    return page(title, result.status, _blocks(result, pictures), live=live)


def _blocks(result: SweepResult, pictures: Mapping[str, bytes]) -> Iterator[Html]:
    def plots(prefix: str) -> Html:
        drawn = [name for name in _PLOTS if prefix + name in pictures]
        return figures((_PLOTS[name], pictures[prefix + name]) for name in drawn)

    layout = result.layout
    if cautions := [*result.warnings, *sweep_text.open_parts(layout)]:
        yield section("Warnings", bullets(cautions, warning=True))
    top = [section("Losses", table(*sweep_text.loss_table(result), texts=2))]
    if result.changes:
        moved = map(paragraph, sweep_text.greatest_move(result))
        top.append(section("Changed by the last save", bullets(result.changes), *moved))
    yield beside(*top)
    yield from map(paragraph, sweep_text.missing_profiles(result))
    if layout.pairs:
        yield section("Mixed-mode", bullets(sweep_text.pairs(layout)), plots("mixed-"))
    yield section("Single-ended", plots(""))
    yield beside(
        section("Ports", *_ports(layout)),
        section("Settings", table(["setting", "value"], _settings(result), texts=2)),
    )
    words = "The mesh, the nets and the ports, seen from the top"
    plan = figures([(words, pictures["model"])], wide=True)
    yield section("Model", paragraph(str(layout.budget)), plan)
    omitted = "It is that of the fields on this mesh, and leaves out the error of the mesh itself."
    yield section("Accuracy", paragraph(f"{sweep_text.error_estimate(result)} {omitted}"))


def _ports(layout: Layout) -> Iterator[Html]:
    header = ["port", "place", "net", "layer", "reference", "on", "x, mm", "y, mm", "Ω"]
    rows = [
        [str(number), port.name, port.net, port.layer, port.reference]
        + [", ".join(port.reference_layers), *(f"{x:z.3f}" for x in port.position)]
        + [f"{port.resistance:g}"]
        for number, port in enumerate(layout.ports, 1)
    ]
    yield table(header, rows, texts=6)
    yield from (paragraph(f"At {p.name}, {p.remark}.") for p in layout.ports if p.remark)


def _settings(result: SweepResult) -> Iterator[tuple[str, str]]:
    settings, (unit, size) = result.settings, frequency_unit(result.frequencies)
    low, high = result.frequencies[[0, -1]] / size
    yield "Frequencies", f"{len(result.frequencies)} from {low:g} to {high:g} {unit}"
    yield "Signal nets", ", ".join(result.layout.nets)
    yield from ((f"Part {name}", str(part)) for name, part in (settings.part or {}).items())
    yield result.describe_stackup()
    yield "Solder mask", describe_masks(result.board.stackup)
    for words, length in ("Pitch", settings.pitch), ("Thickest cell", settings.thickest):
        yield words, "chosen by the model" if length is None else f"{length:g} mm"
    yield "Air", f"at least {settings.air:g} mm"
    yield from result.describe_crop()
