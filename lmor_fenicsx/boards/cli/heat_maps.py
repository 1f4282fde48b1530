"""A picture of the temperature on each copper layer, seen from the top."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import shapely

from lmor_fenicsx.boards.cli.files import as_png
from lmor_fenicsx.boards.cli.labels import Box, Label, place_labels
from lmor_fenicsx.boards.temperatures import HeatMaps, Temperatures
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.drawing import add_shape, layer_title, new_figure
from lmor_fenicsx.runtime.files import AS_TEXT, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PIXELS = 1000
"""Along the longer side of the board."""
COLOURS = "inferno"
"""Its lightness rises evenly, so it reads in grey and with any colour vision."""

_DPI = 125
_MARGINS = 0.75, 0.7, 1.15, 0.55
"""Left, top, right and bottom, in inches."""
_MARK, _MARK_SIZE = "#00e5ff", 11.0


def draw_maps(solved: Temperatures, maps: HeatMaps) -> Iterator[tuple[str, bytes]]:
    """Each layer's name and PNG, one at a time and with one colour scale. Not collective."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    colours, scale = colormaps[COLOURS], Normalize(*colour_range(solved, maps))
    axes, view, point = _frame(maps.bounds, colours, scale)
    add_shape(axes, solved.board.outline, fill=False, edgecolor="#555", linewidth=0.9, zorder=2)
    _mark_hottest(axes, solved)
    left, top, right, bottom = maps.bounds
    for layer, values in maps.layers.items():
        shared = set(axes.get_children())
        pixels = colours(scale(np.ma.masked_invalid(values)), bytes=True)
        axes.imshow(pixels, extent=(left, right, bottom, top), interpolation="nearest")
        for label in _draw_parts(axes, solved, layer, view, point):
            _write(axes, label, label.text in solved.named, _is_dark(pixels, maps.bounds, label))
        warmest = np.fmax.reduce(values, axis=None)
        title = layer_title(solved.board, layer)
        if layer == solved.hottest.layer:
            warmest = solved.hottest.temperature
        axes.set_title(f"{title}, up to {warmest:z.1f} °C", loc="left", pad=24, y=1, **AS_TEXT)
        yield layer, as_png(cast("Figure", axes.figure), _DPI)
        for artist in set(axes.get_children()) - shared:
            artist.remove()


def colour_range(solved: Temperatures, maps: HeatMaps) -> tuple[float, float]:
    """From the coolest pixel of all layers to the hottest point, and at least 0.01 K."""
    ends = [f.reduce(v, axis=None) for v in maps.layers.values() for f in (np.fmin, np.fmax)]
    ends.append(solved.hottest.temperature)
    low = float(np.nanmin(ends))
    return low, max(float(np.nanmax(ends)), low + 0.01)


def _frame(bounds: Box, colours: Any, scale: Any) -> tuple["Axes", Box, float]:
    """Axes beside a colour bar, what they show, and the board's mm in a typographic point."""
    from matplotlib.cm import ScalarMappable

    left, top, right, bottom = bounds
    per_inch = max(right - left, bottom - top) * _DPI / PIXELS
    # A narrow board gets room for the title and the colour bar.
    width, height = max((right - left) / per_inch + 0.4, 4), max((bottom - top) / per_inch + 0.4, 2)
    x, y = (left + right) / 2, (top + bottom) / 2
    dx, dy = width * per_inch / 2, height * per_inch / 2
    before, above, after, below = _MARGINS
    wide, high = before + width + after, above + height + below
    figure = new_figure(figsize=(wide, high), dpi=_DPI, layout="none")
    axes = figure.add_axes((before / wide, below / high, width / wide, height / high))
    axes.set(xlim=(x - dx, x + dx), ylim=(y + dy, y - dy), xlabel="x in mm", ylabel="y in mm")
    axes.ticklabel_format(useOffset=False)
    bar = figure.add_axes(((before + width + 0.15) / wide, below / high, 0.2 / wide, height / high))
    figure.colorbar(ScalarMappable(scale, colours), cax=bar, label="temperature in °C")
    bar.ticklabel_format(useOffset=False)
    return axes, (x - dx, y - dy, x + dx, y + dy), per_inch / 72


def _mark_hottest(axes: "Axes", solved: Temperatures) -> None:
    spot = solved.hottest
    (mark,) = axes.plot(
        *spot.position, "o", color=_MARK, mfc="none", ms=_MARK_SIZE, mew=1.4, zorder=6
    )
    mark.set_path_effects(_outlined(3.0, "black"))
    words = printable(f"hottest point of the board: {spot.temperature:z.1f} °C on {spot.layer}")
    legend = axes.legend(
        [mark],
        [words],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize=9,
        borderaxespad=0,
        handlelength=1,
    )
    legend.get_texts()[0].set(**AS_TEXT)


def _draw_parts(
    axes: "Axes", solved: Temperatures, layer: str, view: Box, point: float
) -> list[Label]:
    """Outline this side's parts and, dashed if they are elsewhere, the named ones. Gives labels."""
    from matplotlib.collections import LineCollection

    named = set(solved.named)
    parts = [solved.board.footprints[reference] for reference in solved.parts]
    parts = [part for part in parts if part.layer == layer or part.reference in named]
    for is_named, here, style in [
        (False, True, {"colors": "#9aa7b0", "linewidths": 0.5}),
        (True, True, {"colors": _MARK, "linewidths": 1.0}),
        (True, False, {"colors": _MARK, "linewidths": 0.8, "linestyles": "dashed"}),
    ]:
        chosen = [p for p in parts if (p.reference in named, p.layer == layer) == (is_named, here)]
        rings = [shapely.get_coordinates(p.extent) for p in chosen if not p.extent.is_empty]
        axes.add_collection(LineCollection(rings, zorder=3, **style), autolim=False)
    (x, y), reach = solved.hottest.position, _MARK_SIZE * point / 2
    mark = x - reach, y - reach, x + reach, y + reach
    return place_labels(parts, named, view, point, mark)


def _is_dark(pixels: Array, bounds: Box, label: Label) -> bool:
    """Whether white is the better ink. Off the board the picture is white itself."""
    (x, y), (left, top, right, bottom) = label.position, bounds
    if not (left <= x < right and top <= y < bottom):
        return False
    row = int((y - top) / (bottom - top) * pixels.shape[0])
    column = int((x - left) / (right - left) * pixels.shape[1])
    *colour, opacity = pixels[min(row, len(pixels) - 1), min(column, pixels.shape[1] - 1)]
    return bool(opacity and np.dot(colour, (0.3, 0.59, 0.11)) < 125)


def _write(axes: "Axes", label: Label, is_named: bool, on_dark: bool) -> None:
    ink, rim = ("white", "black") if on_dark else ("black", "white")
    style: dict[str, Any] = {"color": ink, "path_effects": _outlined(1.2, rim), "zorder": 4}
    if is_named:
        frame = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": _MARK}
        style = {"color": "black", "fontweight": "bold", "bbox": frame, "zorder": 5}
    if label.anchor:
        axes.plot(*zip(label.position, label.anchor, strict=True), color=_MARK, lw=0.7, zorder=3)
    style |= {"ha": "center", "va": "center", "rotation": 90 * label.upright, **AS_TEXT}
    axes.text(*label.position, printable(label.text), fontsize=label.size, **style)


def _outlined(width: float, colour: str) -> list[Any]:
    """A rim, which keeps a mark legible on every colour."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground=colour)]
