"""A board's S-parameters in words: the terminal's lines, and the sentences of the report."""

from collections import defaultdict

from lmor_fenicsx.boards.cli.changes import listing
from lmor_fenicsx.boards.cli.columns import aligned
from lmor_fenicsx.boards.cli.curves import frequency_unit
from lmor_fenicsx.boards.cli.sweep_result import Layout, Loss, SweepResult
from lmor_fenicsx.runtime.files import printable


def introduction(layout: Layout) -> list[str]:
    """The lines that are printed before the solve, but for the budget's."""
    ports = [f"Port {number} at {port}" for number, port in enumerate(layout.ports, 1)]
    return [printable(line) for line in [*ports, *pairs(layout), *open_parts(layout)]]


def pairs(layout: Layout) -> list[str]:
    """A line for each differential pair."""
    lines = []
    for number, pair in enumerate(layout.pairs, 1):
        positive, negative = (f"{(p := layout.ports[k - 1]).name} ({p.net})" for k in pair)
        lines.append(f"Pair {number}: {positive} is positive, and {negative} is negative.")
    return lines


def open_parts(layout: Layout) -> list[str]:
    """A line on the parts that have no value, if there are any."""
    if not (names := layout.open_parts):
        return []
    value = {"C": "100nF", "L": "2.2nH"}.get(names[0][:1].upper(), "0R")
    mend = f"Give values as in --part {names[0]}={value}."
    return [f"Left open, for want of a value: {', '.join(names)}. {mend}"]


def summary(result: SweepResult, work: object) -> list[str]:
    """The lines that are printed for a result."""
    header, rows = loss_table(result)
    table = aligned([[printable(cell) for cell in row] for row in (header, *rows)], texts=2)
    return [*table, *greatest_move(result), f"{error_estimate(result)} {work}"]


def loss_table(result: SweepResult) -> tuple[list[str], list[list[str]]]:
    """Its header and its rows, of which two columns are words."""
    frequencies = [_frequency(result, f) for f in result.frequencies[result.columns]]
    corner = "in dB" if result.views[0].before is None else "in dB (moved by)"
    return [corner, "", *frequencies, "worst"], [_row(loss) for loss in result.losses]


def greatest_move(result: SweepResult) -> list[str]:
    """A line on how far the last edit moved the curves, if there was one."""
    if (move := result.greatest_move()) is None:
        return []
    size, entry, frequency = move
    where = f"at {_frequency(result, frequency)}"
    return [f"Of the complex S-parameters, {entry.symbol} moved most: by {size:.2g} {where}."]


def missing_profiles(result: SweepResult) -> list[str]:
    """A line for each reason why an impedance along the line is not drawn."""
    symbols = defaultdict(list)
    for curves in result.views:
        for entry, profile in curves.profiles.items():
            if isinstance(profile, str):
                symbols[profile].append(entry.symbol)
    return [
        f"There is no impedance along the line from {listing(names)}: {reason}."
        for reason, names in symbols.items()
    ]


def error_estimate(result: SweepResult) -> str:
    """The greatest error of a field."""
    return f"Error {result.error:.1e} (estimated)."


def _frequency(result: SweepResult, hertz: float) -> str:
    unit, size = frequency_unit(result.frequencies)
    return f"{hertz / size:.5g} {unit}"


def _row(loss: Loss) -> list[str]:
    cells = [f"{figure:z.2f}" for figure in loss.figures]
    if loss.moved is not None:
        cells = [f"{cell} ({moved:+z.2f})" for cell, moved in zip(cells, loss.moved, strict=True)]
    entry = loss.entry
    route = f"at {entry.driven}" if entry.driven == entry.to else f"{entry.driven} to {entry.to}"
    return [f"{entry.symbol} {loss.name}", route, *cells]
