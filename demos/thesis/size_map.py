"""Maps of the local bases' sizes, for side x side subdomains of the unit square."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

STYLES = {"cell": ("square", 9), "interface": ("circle", 7), "vertex": ("round", 5)}
"""For each kind of space, the shape around its number and the size of the font."""


def size_rows(sizes, side):
    """One row for each space: its kind, the middle (x, y) of its subdomains, and its size.

    Args:
        sizes: The number of functions of each space, named by the subdomains that share it.
        side: The number of subdomains along a side. They are numbered along x first.
    """
    rows = []
    for name, size in sizes.items():
        y, x = (np.mean(np.divmod(name, side), axis=1) + 0.5) / side
        kind = {1: "cell", 2: "interface", 4: "vertex"}[len(name)]
        rows.append({"kind": kind, "x": x, "y": y, "size": size})
    return rows


def summarize(rows):
    """A line for each kind of space, with the number of spaces and their sizes."""
    sizes = {kind: [row["size"] for row in rows if row["kind"] == kind] for kind in STYLES}
    return "\n".join(
        f"{len(each)} {kind} spaces, {each.count(0)} of them empty: {sum(each)} functions, "
        f"median {np.median(each):g}, at most {max(each)}"
        for kind, each in sizes.items()
        if each
    )


def draw_sizes(axes, rows, side, shaded, largest):
    """Write each space's size at its place, with a red frame if its row is `trained_again`.

    Args:
        axes: To draw into.
        rows: From `size_rows`.
        side: The number of subdomains along a side.
        shaded: Tells which of the points (2, n) are drawn grey, to show the geometry.
        largest: The size at the end of the colour scale.
    """
    pixels = (np.arange(600) + 0.5) / 600
    grey = shaded(np.reshape(np.meshgrid(pixels, pixels), (2, -1))).reshape(len(pixels), -1)
    axes.imshow(grey, "Greys", vmin=0, vmax=3, origin="lower", extent=(0, 1, 0, 1))
    scale = ScalarMappable(Normalize(0, largest), colormaps["YlGnBu"])
    for row in rows:
        (shape, font), size = STYLES[row["kind"]], row["size"]
        frame = {"ec": "red", "lw": 1.3} if row.get("trained_again") else {"ec": "grey", "lw": 0.4}
        box = {"boxstyle": f"{shape},pad=0.2", "fc": scale.to_rgba(size), **frame}
        ink = "white" if size > largest / 2 else "black"
        axes.text(row["x"], row["y"], size, ha="center", va="center", size=font, c=ink, bbox=box)
    for ticks in axes.set_xticks, axes.set_yticks:
        ticks([0, 1])
        ticks(np.arange(1, side) / side, minor=True)
    axes.grid(which="minor", color="grey", linewidth=0.4)
    axes.figure.colorbar(scale, ax=axes, shrink=0.8, ticks=MaxNLocator(integer=True))
