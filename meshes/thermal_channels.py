"""The thermal channels: two conducting bars and three thin channels in the unit square.

The geometry is the second example in A. Buhr, "Towards Automatic and Reliable Localized Model
Order Reduction", Münster 2019. Three small gaps between the bars and the channels conduct or do
not, which makes the five `GEOMETRIES`.

    python meshes/thermal_channels.py channels.msh --n 200 --subdomains 8
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lmor_fenicsx.meshing.session import private_model

# Rectangles as (x from, x to, y from, y to).
RECTANGLES = {
    "conductor": [
        (0.0, 0.1, 0.0, 1.0),
        (0.9, 1.0, 0.0, 1.0),
        (0.11, 0.89, 0.475, 0.485),
        (0.11, 0.89, 0.495, 0.505),
        (0.11, 0.89, 0.515, 0.525),
    ],
    "gap_middle_left": [(0.1, 0.11, 0.495, 0.505)],
    "gap_middle_right": [(0.89, 0.9, 0.495, 0.505)],
    "gap_upper_left": [(0.1, 0.11, 0.515, 0.525)],
}
MATERIALS = ("background", *RECTANGLES)

# The materials that conduct in each geometry.
GEOMETRIES = {
    1: ("conductor", "gap_middle_left", "gap_middle_right"),
    2: ("conductor", "gap_middle_right"),
    3: ("conductor",),
    4: ("conductor", "gap_upper_left"),
    5: ("conductor", "gap_upper_left", "gap_middle_right"),
}

GMSH_LINE, GMSH_TRIANGLE = 1, 2


def material(name: str, x: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Which of the midpoints `x`, of shape (2 or 3, n), lie in the material `name`.

    Every point lies in exactly one of the `MATERIALS`.
    """
    if name not in MATERIALS:
        raise ValueError(f"There is no material {name!r}; there are {', '.join(MATERIALS)}.")
    if name == "background":
        return ~np.any([material(other, x) for other in RECTANGLES], axis=0)
    # On coarse meshes midpoints fall on the rectangles' sides, where round-off must not decide.
    px, py = np.round(x[:2], 12)
    inside = [
        (x0 <= px) & (px < x1) & (y0 <= py) & (py < y1) for x0, x1, y0, y1 in RECTANGLES[name]
    ]
    return np.any(inside, axis=0)


def crossed_square(n: int) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
    """The unit square as n x n squares, each cut into four triangles.

    Returns:
        The points (nodes, 3), the triangles (4 n², 3), and the number of the node at
        (i / n, j / n) as an array indexed by [i, j].
    """
    corners = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    centres = corners.size + np.arange(n * n).reshape(n, n)
    points = np.zeros((corners.size + centres.size, 3))
    points[corners, :2] = np.moveaxis(np.indices(corners.shape), 0, -1) / n
    points[centres, :2] = (np.moveaxis(np.indices(centres.shape), 0, -1) + 0.5) / n
    ring = [corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]]
    triangles = [np.stack([ring[k], ring[(k + 1) % 4], centres], axis=-1) for k in range(4)]
    return points, np.stack(triangles, axis=2).reshape(-1, 3), corners


def write_mesh(path: str | Path, n: int = 200, subdomains: int = 8) -> None:
    """Write the mesh as a binary .msh file. Under MPI, call it on one rank.

    The physical groups are the `MATERIALS`, the curves "left" and "right", and "subdomain_<k>",
    where k = column + subdomains * row counts from 0 at the lower left. Cells are assigned by
    their midpoints.

    Args:
        path: The file to write.
        n: Squares along each side. Multiples of 200 resolve the materials exactly. On a coarse
            mesh a material may get no cell; its group is then empty.
        subdomains: Subdomains along each side.
    """
    if not 1 <= subdomains <= n:
        raise ValueError(f"Need 1 <= subdomains <= n, got subdomains={subdomains} and n={n}.")
    points, triangles, corners = crossed_square(n)
    midpoints = points[triangles].mean(axis=1).T
    column, row = np.floor(np.round(midpoints[:2] * subdomains, 9)).astype(int)
    materials = np.argmax([material(name, midpoints) for name in MATERIALS], axis=0)
    # gmsh groups surfaces, not cells: there is a surface for each material in each subdomain.
    surface_of_cell = (column + subdomains * row) * len(MATERIALS) + materials
    order = np.argsort(surface_of_cell, kind="stable")
    surfaces, starts = np.unique(surface_of_cell[order], return_index=True)
    subdomain_of_surface, material_of_surface = np.divmod(surfaces, len(MATERIALS))
    tags = np.arange(1, len(surfaces) + 1)

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with private_model({"Mesh.Binary": 1, "Mesh.MshFileVersion": 4.1}) as gmsh:
        model = gmsh.model
        for tag in tags:
            model.addDiscreteEntity(2, tag)
        model.mesh.addNodes(2, 1, np.arange(1, len(points) + 1), points.ravel())
        for tag, cells in zip(tags, np.split(order, starts[1:]), strict=True):
            model.mesh.addElementsByType(tag, GMSH_TRIANGLE, [], triangles[cells].ravel() + 1)
        for k, name in enumerate(MATERIALS):
            model.addPhysicalGroup(2, tags[material_of_surface == k], k + 1, name)
        for k in range(subdomains**2):
            model.addPhysicalGroup(2, tags[subdomain_of_surface == k], 100 + k, f"subdomain_{k}")
        for tag, name, nodes in [(11, "left", corners[0]), (12, "right", corners[-1])]:
            model.addDiscreteEntity(1, tag)
            lines = np.column_stack([nodes[:-1], nodes[1:]])
            model.mesh.addElementsByType(tag, GMSH_LINE, [], lines.ravel() + 1)
            model.addPhysicalGroup(1, [tag], tag, name)
        gmsh.write(str(path))


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the mesh of the thermal channels.")
    parser.add_argument("path", type=Path, help="the .msh file to write")
    parser.add_argument("--n", type=int, default=200, help="squares along each side")
    parser.add_argument("--subdomains", type=int, default=8, help="subdomains along each side")
    arguments = parser.parse_args()
    try:
        write_mesh(arguments.path, arguments.n, arguments.subdomains)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
