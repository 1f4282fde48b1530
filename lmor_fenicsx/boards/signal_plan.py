"""A picture of a signal model from above."""

from typing import Any

import numpy as np
import shapely

from lmor_fenicsx.pcb.fitted.conductors import on_layer
from lmor_fenicsx.pcb.fitted.linework import sides_of
from lmor_fenicsx.pcb.fitted.model import SignalModel
from lmor_fenicsx.runtime.files import AS_TEXT


def draw_plan(model: SignalModel, axes: Any) -> None:
    """The plane mesh within the reach, the signals layer by layer, and the ports' numbers."""
    from matplotlib.collections import LineCollection
    from shapely.plotting import patch_from_polygon

    plan = model.prisms.plan
    is_used = np.logical_or(*plan.beside(model.prisms.field.any(axis=0)[None], False))[0]
    lines = plan.points[plan.edges[is_used]]
    axes.add_collection(LineCollection(list(lines), colors="0.6", linewidths=0.25))
    outline = sides_of(shapely.multipolygons(shapely.get_parts(model.board.outline)))
    axes.add_collection(LineCollection(list(outline), colors="k", linewidths=0.8))
    for k, layer in enumerate(model.sizes.tracked):
        shape = on_layer(model.copper.signals, layer)
        if not shape.is_empty:
            style = {"facecolor": f"C{3 - k}" if k < 4 else f"C{k}", "alpha": 0.7, "linewidth": 0}
            axes.add_patch(patch_from_polygon(shapely.orient_polygons(shape), label=layer, **style))
    for number, port in enumerate(model.ports, 1):
        axes.plot(*port.position, "k.")
        axes.annotate(str(number), port.position, (3, 3), textcoords="offset points", **AS_TEXT)
    (left, top), (right, bottom) = lines.min(axis=(0, 1)), lines.max(axis=(0, 1))
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect=1, xlabel="x / mm", ylabel="y / mm")
    axes.legend(loc="upper right", fontsize="small")
