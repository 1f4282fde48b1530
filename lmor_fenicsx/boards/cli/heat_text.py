"""A board's temperatures in words: the terminal's table, and the sentences of the report."""

from lmor_fenicsx.boards.cli.columns import aligned
from lmor_fenicsx.boards.cli.heat_result import HeatResult
from lmor_fenicsx.boards.temperatures import (
    PITCH_TOLERANCE,
    HeatBalance,
    HotSpot,
    PitchCheck,
    Temperatures,
)
from lmor_fenicsx.runtime.files import printable


def summary(result: HeatResult) -> list[str]:
    """The lines that are printed for a result."""
    solved = result.temperatures
    shown = [*solved.named, *(result.others if result.settings.all_parts else ())]
    lines = aligned([_row(result, reference) for reference in shown])
    if rest := [reference for reference in result.moved if reference not in shown]:
        most = max(rest, key=lambda reference: abs(result.moved[reference]))
        lines.append(f"Of the other parts, {most} moved most: {result.moved[most]:+z.2f} K.")
    lines += [
        hottest_point(solved.hottest),
        _balance(solved.balance),
        f"{error_bound(solved)} {solved.work}",
        what_the_error_omits(solved),
    ]
    return [printable(line) for line in lines]


def comparison(solved: Temperatures, check: PitchCheck) -> list[str]:
    """The lines that are printed for `--check`."""
    rows = [
        [f"  {name}", f"{coarse} K", f"-> {fine} K", change]
        for name, coarse, fine, change in compared_rises(solved, check)
    ]
    heading = f"Rises at a pitch of {solved.pitch:g} mm and of {check.pitch:g} mm:"
    return [printable(line) for line in [heading, *aligned(rows), verdict(check)]]


def compared_rises(solved: Temperatures, check: PitchCheck) -> list[list[str]]:
    """Reference, both rises and their change, for the named parts and the one that changed most."""
    return [
        [r, f"{solved.parts[r].rise:z.2f}", f"{check.rises[r]:z.2f}", percent(check.changes[r])]
        for r in dict.fromkeys([*solved.named, check.worst])
        if r in check.changes and r in solved.parts
    ]


def verdict(check: PitchCheck) -> str:
    """Whether the pitch is fine enough."""
    change = f"{check.worst}'s rise by {100 * abs(check.changes[check.worst]):.2f} %"
    allowed = f"{100 * PITCH_TOLERANCE:g} %"
    if check.passed:
        return f"Check passed: halving the pitch changes {change}, and no other by more."
    return f"Check failed: halving the pitch changes {change}, which is more than {allowed}."


def hottest_point(spot: HotSpot) -> str:
    """Its temperature and its place."""
    x, y = spot.position
    part = f", at {spot.part}" if spot.part else ""
    place = f"x = {x:z.2f}, y = {y:z.2f} mm on {spot.layer}{part}"
    return f"The hottest point has {spot.temperature:z.2f} °C: {place}."


def error_bound(solved: Temperatures) -> str:
    """The error, and whether it is proven."""
    return f"Error {solved.error:.1e} ({'certified' if solved.certified else 'estimated'})."


def what_the_error_omits(solved: Temperatures) -> str:
    """The reservation that goes with the error."""
    return f"This leaves out the error of the {solved.pitch:g} mm pitch, which --check measures."


def ways_out(balance: HeatBalance) -> dict[str, float]:
    """The watts that leave by each way. Sinks and held pads are left out if there are none."""
    faces = {"top": balance.top, "bottom": balance.bottom, "edges": balance.edges}
    more = {"heat sinks": balance.sinks, "held pads and holes": balance.held}
    return faces | {way: flow for way, flow in more.items() if flow}


def watts(power: float) -> str:
    """With its unit."""
    return f"{power:z.4g} W"


def percent(share: float) -> str:
    """With its sign."""
    return f"{100 * share:+z.1f} %"


def _balance(balance: HeatBalance) -> str:
    ways = ", ".join(f"{way} {watts(flow)}" for way, flow in ways_out(balance).items())
    remainder = f"remainder {balance.remainder:z.1e} W"
    return f"Heat balance: {watts(balance.power)} in; out by {ways}; {remainder}."


def _row(result: HeatResult, reference: str) -> list[str]:
    part, moved = result.temperatures.parts[reference], result.moved.get(reference)
    return [
        f"{reference}: {part.rise:z.2f} K above ambient",
        f"mean {part.mean:z6.2f} °C",
        f"highest {part.highest:z6.2f} °C",
        "" if part.junction is None else f"junction {part.junction:z6.2f} °C",
        watts(part.power),
        "" if moved is None else f"moved {moved:+z.2f} K",
    ]
