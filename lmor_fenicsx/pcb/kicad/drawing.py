"""Pictures of a board's copper layers."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.board import Board, merged, polygons
from lmor_fenicsx.runtime.files import AS_TEXT, printable, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LAMINATE, _EDGE, _COPPER, _MARKED = "#e3ecd9", "#30402a", "#b8672b", "#1f5fbf"


def draw_layers(
    board: Board, folder: str | os.PathLike[str], *, nets: str | Iterable[str] = (), dpi: int = 200
) -> list[Path]:
    """Draw each copper layer, seen from the top, to a PNG such as `F_Cu.png`. Not collective.

    Args:
        board: From `read_board`.
        folder: Made if it is missing.
        nets: These are drawn in blue.
        dpi: The pictures' longer side is 9 inches.

    Returns:
        The files, from the top layer to the bottom one.
    """
    nets = [nets] if isinstance(nets, str) else list(nets)
    left, top, right, bottom = board.outline.bounds
    longer = max(right - left, bottom - top)
    inches = [max(1 + 8 * side / longer, 2.5) for side in (right - left, bottom - top)]
    paths = []
    for layer in board.copper_layers:
        figure = new_figure(figsize=(inches[0], inches[1]), layout="constrained")
        axes = figure.subplots()
        holes = merged(hole.shape for hole in board.holes if layer in hole.layers)
        add_shape(axes, board.outline, facecolor=_LAMINATE)
        add_shape(axes, board.copper(layer), facecolor=_COPPER)
        add_shape(axes, board.copper(layer, nets), facecolor=_MARKED)
        add_shape(axes, holes, facecolor="white")
        add_shape(axes, board.outline, fill=False, edgecolor=_EDGE, linewidth=0.6)
        margin = 0.02 * longer
        axes.set_title(layer_title(board, layer), **AS_TEXT)
        axes.set(xlim=(left - margin, right + margin), ylim=(bottom + margin, top - margin))
        axes.set(aspect="equal", xlabel="x in mm", ylabel="y in mm")
        paths.append(path := Path(folder) / f"{layer.replace('.', '_')}.png")
        with writing(path):
            figure.savefig(path, dpi=dpi)
    return paths


def new_figure(**settings: Any) -> "Figure":
    """A figure that no window shows."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise LmorError("Drawing needs matplotlib: pip install matplotlib") from error
    return Figure(**settings)


def layer_title(board: Board, layer: str) -> str:
    """A copper layer's fixed name, and the designer's if it has one."""
    own_names = [own for own, fixed in board.layer_aliases.items() if fixed == layer]
    return printable(": ".join([layer, *own_names]))


def add_shape(axes: "Axes", shape: BaseGeometry, **style: Any) -> None:
    """Draw a shape's areas with their holes. `style` is that of a matplotlib patch."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Curve

    # matplotlib leaves a hole open only if it runs against the ring around it.
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygons(shape))))
    if len(rings):
        curve = Curve.make_compound_path(*(Curve(ring.coords, closed=True) for ring in rings))
        axes.add_artist(PathPatch(curve, **{"linewidth": 0, **style}))
