"""The plots of a sweep. The curves of the result before are dashed, in the same colours."""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from lmor_fenicsx.boards.cli.curves import (
    COMMON,
    CONVERSION,
    COUPLING,
    REFLECTION,
    TRANSMISSION,
    Curves,
    Entry,
    decibels,
    frequency_unit,
)
from lmor_fenicsx.boards.cli.impedance import Profile
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.drawing import new_figure
from lmor_fenicsx.runtime.files import AS_TEXT, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 10
"""In one panel: as many as there are colours."""
_LONGEST_LABEL = 60
_FLOOR = -100.0
"""In dB. What lies below is the noise of a coupling that symmetry forbids."""
_CEILING = 4
"""Times the reference: where the impedance's axis ends if the line is open."""
_BEFORE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1, "alpha": 0.7}

type Line = tuple[Array, Array]


def has_scikit_rf() -> bool:
    """Whether the Smith chart and the impedance can be drawn."""
    return find_spec("skrf") is not None


def draw_plots(curves: Curves) -> Iterator[tuple[str, "Figure"]]:
    """Those of `PLOTS` that can be drawn, one at a time and with their names. Not collective."""
    for name, draw in PLOTS.items():
        if figure := draw(curves):
            yield name, figure


def magnitude(curves: Curves) -> "Figure":
    """In dB, with a panel for each kind of S-parameter."""
    kinds = REFLECTION, TRANSMISSION, CONVERSION, COMMON, COUPLING
    figure = _over_frequency(curves, kinds, "magnitude / dB", lambda f, s: (f, decibels(s)))
    for axes in figure.axes:
        low, high = axes.get_ylim()
        if low < _FLOOR < high - 10:
            axes.set_ylim(_FLOOR, min(high, axes.dataLim.ymax + 5))
    return figure


def phase(curves: Curves) -> "Figure":
    """Of the reflections and transmissions, from -180 to 180 degrees."""

    def line(f: Array, s: Array) -> Line:
        degrees = np.angle(s, deg=True)
        wraps = 1 + np.flatnonzero(np.abs(np.diff(degrees)) > 180)
        return np.insert(f, wraps, np.nan), np.insert(degrees, wraps, np.nan)

    figure = _over_frequency(curves, (REFLECTION, TRANSMISSION), "phase / degrees", line)
    for axes in figure.axes:
        axes.set(ylim=(-190, 190), yticks=range(-180, 181, 90))
    return figure


def smith_chart(curves: Curves) -> "Figure | None":
    """Of the reflections, each relative to its own reference."""
    if not has_scikit_rf():
        return None
    from skrf.plotting import smith

    title = "Reflection, from the dot at the lowest frequency"
    reflections = [entry for entry in curves.entries if entry.i == entry.j]
    figure, [(axes, entries)] = _panels(curves, {title: reflections}, height=4.8)
    # The constrained layout does not reckon with a legend beside axes of a fixed shape.
    width, height = figure.get_size_inches()
    figure.set_layout_engine("none")
    axes.set_position((0.3 / width, 0.02, 5.7 / width, 1 - 0.45 / height))
    smith(ax=axes, draw_labels=True)
    for text in axes.texts:
        text.set(fontsize=8, color="#555")
    for patch in axes.patches:
        patch.set(linewidth=0.5)
    lines = [[None if s is None else (s.real, s.imag) for s in curves.values(e)] for e in entries]
    _draw(axes, entries, lines, marker="o", markevery=[0])
    return figure


def impedance(curves: Curves) -> "Figure | None":
    """Along the line from each port that has a profile, with a panel for each mode."""
    profiles = {entry: p for entry, p in curves.profiles.items() if isinstance(p, Profile)}
    if not profiles:
        return None
    rise = f"for a step that rises in {1e12 * next(iter(profiles.values())).rise:.0f} ps"
    titles = {"s": "Impedance", "d": "Differential impedance", "c": "Common-mode impedance"}
    groups = {
        f"{title}, {rise}": [entry for entry in profiles if curves.terminals[entry.i].mode == mode]
        for mode, title in titles.items()
    }
    figure, panels = _panels(curves, groups)
    for axes, entries in panels:
        references = curves.now.references[[entry.i for entry in entries]]
        ceiling = _CEILING * references.max()
        both = [(profiles[entry], curves.profile_before(entry)) for entry in entries]
        lines = [
            [(1e9 * p.times, p.ohms.clip(0, 2 * ceiling)) if p else None for p in pair]
            for pair in both
        ]
        _draw(axes, entries, lines)
        low, high = axes.dataLim.intervaly
        high, margin = min(high, ceiling), 0.05 * references.max()
        axes.set(ylabel="impedance / Ω", ylim=(max(low - margin, 0), high + margin))
        axes.grid(alpha=0.3)
    figure.axes[-1].set_xlabel("time there and back / ns")
    return figure


def plan(draw: Callable[["Axes"], None]) -> "Figure":
    """What `BoardSignals.draw` shows, in a figure of its proportions."""
    figure = new_figure(figsize=(9, 6), layout="constrained")
    draw(axes := figure.subplots())
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    figure.set_size_inches(9, np.clip(1 + 8 * height / width, 2, 7))
    return figure


PLOTS: dict[str, Callable[[Curves], "Figure | None"]] = {
    "magnitude": magnitude,
    "impedance": impedance,
    "phase": phase,
    "smith": smith_chart,
}


def _over_frequency(
    curves: Curves, kinds: Sequence[str], label: str, line: Callable[[Array, Array], Line]
) -> "Figure":
    unit, size = frequency_unit(curves.now.frequencies)
    f = curves.now.frequencies / size
    groups = {kind: [entry for entry in curves.entries if entry.kind == kind] for kind in kinds}
    figure, panels = _panels(curves, groups)
    for axes, entries in panels:
        lines = [[None if s is None else line(f, s) for s in curves.values(e)] for e in entries]
        _draw(axes, entries, lines, marker="o" if len(f) < 12 else "")
        axes.set_ylabel(label)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
    figure.axes[-1].set_xlabel(f"frequency / {unit}")
    return figure


def _panels(
    curves: Curves, groups: dict[str, list[Entry]], height: float = 2.4
) -> tuple["Figure", list[tuple["Axes", list[Entry]]]]:
    """A panel for each title that has entries, and those of them that it has room for."""
    shown = {}
    for title, entries in groups.items():
        strongest = sorted(entries, key=lambda each: -np.abs(curves.values(each)[0]).max())
        if len(entries) > _MOST_CURVES:
            title += f": the {_MOST_CURVES} strongest of {len(entries)}"
        if entries:
            shown[title] = [entry for entry in entries if entry in strongest[:_MOST_CURVES]]
    letters = max(len(_label(entry)) for entries in shown.values() for entry in entries)
    size = 6.6 + 0.07 * max(letters, 20), max(0.5 + height * len(shown), 3.8)
    figure = new_figure(figsize=size, layout="constrained")
    column = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, title in zip(column, shown, strict=True):
        axes.set_title(title, loc="left", fontsize=11)
    return figure, list(zip(column, shown.values(), strict=True))


def _draw(
    axes: "Axes", entries: Sequence[Entry], lines: Sequence[Sequence[Line | None]], **style: Any
) -> None:
    """Each entry's line now and before, and a legend beside the panel."""
    for k, (entry, (now, before)) in enumerate(zip(entries, lines, strict=True)):
        common = {"color": f"C{k}", "markersize": 4, **style}
        if before:
            axes.plot(*before, **common, **_BEFORE, fillstyle="none")
        # Curves often coincide, so each is a little thinner than the one below it.
        width = np.interp(k, [0, max(len(entries) - 1, 1)], [2.2, 1.1])
        axes.plot(*now or (), **common, linewidth=width, label=_label(entry))
    if any(before for _, before in lines):
        axes.plot([], [], color="#444", **_BEFORE, label="before the last save")
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8.5)
    for text in legend.get_texts():
        text.set(**AS_TEXT)


def _label(entry: Entry) -> str:
    label = printable(f"{entry.symbol}: {entry.driven} to {entry.to}")
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
