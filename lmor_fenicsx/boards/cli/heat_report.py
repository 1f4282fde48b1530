"""The HTML report of a board's temperatures."""

from collections.abc import Iterator, Mapping, Sequence

from lmor_fenicsx.boards.cli import heat_text
from lmor_fenicsx.boards.cli.flags import FACES
from lmor_fenicsx.boards.cli.heat_result import HeatResult, conditions_of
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


def as_html(result: HeatResult, maps: Mapping[str, bytes], *, live: bool) -> bytes:
    """The report, with a PNG for each layer. A live one reloads itself."""
    title = f"Temperatures of {result.settings.board.name}"
    return page(title, result.status, _blocks(result, maps), live=live)


def _blocks(result: HeatResult, maps: Mapping[str, bytes]) -> Iterator[Html]:
    solved = result.temperatures
    yield paragraph(heat_text.hottest_point(solved.hottest))
    if result.warnings:
        yield section("Warnings", bullets(result.warnings, warning=True))
    top = [section("Named parts", _parts(result, solved.named))] if solved.named else []
    if result.changes:
        top.append(section("Changed by the last save", bullets(result.changes)))
    yield beside(*top)
    yield section(
        "Heat maps",
        paragraph("Every layer is seen from the top, and all have the same colour scale."),
        # The first and the last layer bear the parts.
        figures([(f"The temperature on {name}", png) for name, png in maps.items()], wide=True),
    )
    yield beside(
        section("Conditions", table(["setting", "value"], _conditions(result), texts=2)),
        section("Heat balance", _balance(result)),
    )
    yield section("Accuracy", *_accuracy(result))
    if result.others:
        yield section("Other parts, the warmest first", _parts(result, result.others))


def _parts(result: HeatResult, references: Sequence[str]) -> Html:
    def figure(value: float | None, form: str = "z.2f") -> str:
        return "" if value is None else format(value, form)

    footprints = [result.temperatures.board.footprints[name] for name in references]
    parts = [result.temperatures.parts[name] for name in references]
    words = {
        "part": list(references),
        "value": [footprint.value for footprint in footprints],
        "side": ["bottom" if each.layer == "B.Cu" else "top" for each in footprints],
    }
    numbers = {
        "mean rise, K": [figure(part.rise) for part in parts],
        "mean, °C": [figure(part.mean) for part in parts],
        "highest, °C": [figure(part.highest) for part in parts],
        "junction, °C": [figure(part.junction) for part in parts],
        "power, W": [figure(part.power or None, ".4g") for part in parts],
        "moved, K": [figure(result.moved.get(name), "+z.2f") for name in references],
    }
    columns = words | {heading: cells for heading, cells in numbers.items() if any(cells)}
    return table(list(columns), zip(*columns.values(), strict=True), texts=len(words))


def _conditions(result: HeatResult) -> Iterator[tuple[str, str]]:
    settings, given = result.settings, conditions_of(result.settings)
    yield "Ambient", f"{given['ambient']:g} °C"
    for face in FACES:
        yield f"Cooling of the {face}", f"{given[face]:g} W/(m² K)"
    for key, words, unit in [
        ("power", "Power of", "W"),
        ("sinks", "Heat sink on", "K/W"),
        ("junctions", "Junction to board of", "K/W"),
        ("held", "Held:", "°C"),
    ]:
        yield from ((f"{words} {name}", f"{value:g} {unit}") for name, value in given[key].items())
    yield result.describe_stackup()
    yield "Laminate", f"{settings.laminate:g} W/(m K)"
    yield "Plating", f"{1000 * settings.plating:g} µm"
    yield "Pitch", f"{result.temperatures.pitch:g} mm, {result.temperatures.unknowns:,} unknowns"
    yield from result.describe_crop()


def _balance(result: HeatResult) -> Html:
    balance = result.temperatures.balance
    flows = {"In from the parts": balance.power}
    flows |= {f"Out by the {way}": flow for way, flow in heat_text.ways_out(balance).items()}
    rows = [(way, f"{flow:z.4g}") for way, flow in flows.items()]
    return table(["heat", "W"], [*rows, ("Remainder", f"{balance.remainder:z.1e}")])


def _accuracy(result: HeatResult) -> Iterator[Html]:
    solved, check = result.temperatures, result.check
    yield paragraph(f"{heat_text.error_bound(solved)} {heat_text.what_the_error_omits(solved)}")
    if check:
        yield paragraph(heat_text.verdict(check))
        rises = [f"rise at {pitch:g} mm, K" for pitch in (solved.pitch, check.pitch)]
        yield table(["part", *rises, "change"], heat_text.compared_rises(solved, check))
