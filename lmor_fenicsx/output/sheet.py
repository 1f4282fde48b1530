"""A 2D mesh gathered on one rank, and the marks that `plot` draws on it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import fem, mesh

from lmor_fenicsx.fem.nodal import lagrange_space, nodal_values, owned_cells, real_parts, tag_values
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import gather

if TYPE_CHECKING:
    from matplotlib.axes import Axes


type Entity = tuple[int, ...]


# Coarse meshes are drawn with about this many triangles: matplotlib blends colours, not values.
_TRIANGLES = 40_000


_BLANK, OUTLINE = "#f2f2f2", "#a0a0a0"


@dataclass(frozen=True)
class Sheet:
    """A whole 2D mesh, cell by cell, with a function or the subdomains' labels.

    Attributes:
        element: The Lagrange element of `nodes`, and of a function's `values`.
        nodes: Coordinates (cells, nodes, 2).
        vertices: Global numbers (cells, vertices).
        values: A function (cells, nodes, components), or labels (cells,).
    """

    element: basix.finite_element.FiniteElement
    nodes: Array
    vertices: Array
    values: Array

    def at(self, points: Array, nodal: Array) -> Array:
        """Nodal values (cells, nodes, k) at reference points, as (cells, points, k)."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ nodal

    @cached_property
    def lattice(self) -> Array:
        """The reference points at which cells are drawn."""
        steps = int(np.clip(np.sqrt(_TRIANGLES / len(self.nodes)), self.element.degree, 16))
        return basix.create_lattice(
            self.element.cell_type, steps, basix.LatticeType.equispaced, True
        )

    def shade(self, axes: "Axes", values: Array, **style: Any) -> Any:
        """Colour the cells by values (cells, lattice points)."""
        from matplotlib.tri import Triangulation

        starts = np.arange(0, values.size, len(self.lattice))
        triangles = Triangulation(*self.lattice.T).triangles + starts[:, None, None]
        x, y = self.at(self.lattice, self.nodes).reshape(-1, 2).T
        grid = Triangulation(x, y, triangles.reshape(-1, 3))
        return axes.tripcolor(grid, values.ravel(), shading="gouraud", rasterized=True, **style)

    def fill(self, axes: "Axes", values: Mapping[int, float], **style: Any) -> Any:
        """Colour the subdomains by their values, and the others grey."""
        labels, of_cell = np.unique(self.values, return_inverse=True)
        by_label = np.array([values.get(label, np.nan) for label in labels.tolist()])
        cells = np.repeat(by_label[of_cell, None], len(self.lattice), axis=1)
        collection = self.shade(axes, cells, **style)
        collection.set_cmap(collection.get_cmap().with_extremes(bad=_BLANK))
        return collection

    def centre(self, label: int) -> Array:
        """A point in a subdomain, near its middle."""
        midpoints = self.nodes[self.values == label].mean(axis=1)
        return midpoints[np.linalg.norm(midpoints - midpoints.mean(axis=0), axis=1).argmin()]

    @cached_property
    def curves(self) -> dict[Entity, Array]:
        """The edges (edges, points, 2) between two subdomains, or of one on the boundary."""
        cell = self.element.cell_type
        ends = np.array(basix.topology(cell)[1])
        pairs = np.sort(self.vertices[:, ends].reshape(-1, 2))
        keys = pairs[:, 0] * (pairs.max() + 1) + pairs[:, 1]
        _, edge, counts = np.unique(keys, return_inverse=True, return_counts=True)
        labels = np.repeat(self.values, len(ends))
        order = np.lexsort((labels, edge))
        first, last = order[np.cumsum(counts) - counts], order[np.cumsum(counts) - 1]
        kept = (counts == 1) | (labels[first] != labels[last])
        sides = np.column_stack([labels[first[kept]], labels[last[kept]]])
        cells, local = np.divmod(first[kept], len(ends))
        start, stop = basix.geometry(cell)[ends.T]
        along = np.linspace(start, stop, 4 * self.element.degree - 2, axis=1)
        points = self.at(along.reshape(-1, 2), self.nodes[cells]).reshape(-1, *along.shape)
        points = points[np.arange(len(cells)), local]
        return {
            tuple(sorted(set(pair.tolist()))): points[(sides == pair).all(axis=1)]
            for pair in np.unique(sides, axis=0)
        }

    @cached_property
    def junctions(self) -> dict[Entity, Array]:
        """The vertices (vertices, 2) at which exactly these subdomains meet."""
        labels, of_cell = np.unique(self.values, return_inverse=True)
        touches, places = np.unique(
            self.vertices * len(labels) + of_cell[:, None], return_index=True
        )
        _, starts, counts = np.unique(touches // len(labels), return_index=True, return_counts=True)
        points = self.nodes[:, : self.vertices.shape[1]].reshape(-1, 2)[places[starts]]
        found = {}
        for count in np.unique(counts[counts > 1]):
            chosen = np.flatnonzero(counts == count)
            names = labels[touches[starts[chosen, None] + np.arange(count)] % len(labels)]
            for name in np.unique(names, axis=0):
                found[tuple(name.tolist())] = points[chosen[(names == name).all(axis=1)]]
        return found

    def outline(self, axes: "Axes", colour: str) -> None:
        """Draw the subdomains' boundaries."""
        from matplotlib.collections import LineCollection

        edges = np.concatenate(list(self.curves.values()))
        axes.add_collection(LineCollection(list(edges), colors=colour, lw=0.6, clip_on=False))

    def mark(
        self,
        axes: "Axes",
        entities: Collection[Entity],
        weight: float,
        dots: bool = False,
        **style: Any,
    ) -> None:
        """Draw interfaces as lines and the rest as dots, or all as dots.

        Where `entities` is a mapping, its values choose the colours.
        """
        from matplotlib.collections import LineCollection

        width = weight * min(4.0, 26 / np.sqrt(len(np.unique(self.values))))
        lines = [] if dots else [e for e in entities if len(e) == 2 and e in self.curves]
        places = {e: self._points(e) for e in set(entities).difference(lines)}
        edges: dict[Entity, Array] = {e: self.curves[e] for e in lines}

        def colours(parts: Mapping[Entity, Array], keyword: str) -> dict[str, Any]:
            if not isinstance(entities, Mapping):
                return style
            counts = [len(part) for part in parts.values()]
            return {keyword: np.repeat([entities[e] for e in parts], counts), **style}

        if edges:
            shape: dict[str, Any] = {
                "segments": list(np.concatenate(list(edges.values()))),
                "capstyle": "round",
            }
            axes.add_collection(LineCollection(**shape, color=OUTLINE, lw=width + 1))
            axes.add_collection(LineCollection(**shape, lw=width, **colours(edges, "array")))
        if places:
            x, y = np.concatenate(list(places.values())).T
            axes.scatter(
                x,
                y,
                (2 * width) ** 2,
                edgecolors=OUTLINE,
                lw=0.5,
                zorder=3,
                **colours(places, "c"),
            )

    def paint(self, axes: "Axes", values: Mapping[Entity, float], **scale: Any) -> Any:
        """Colour interiors, interfaces and vertices on one scale."""
        colours = self.fill(axes, {e[0]: v for e, v in values.items() if len(e) == 1}, **scale)
        self.outline(axes, OUTLINE)
        self.mark(axes, {e: v for e, v in values.items() if len(e) > 1}, 1.0, **scale)
        return colours

    def _points(self, entity: Entity) -> Array:
        """Where an entity is drawn as dots (dots, 2)."""
        if len(entity) == 1:
            return self.centre(entity[0])[None]
        if entity not in self.curves:
            return self.junctions[entity]
        points = self.curves[entity].reshape(-1, 2)
        return points[None, np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]


def gather_sheet(domain: mesh.Mesh, shown: fem.Function | mesh.MeshTags) -> Sheet | None:
    """The sheet on rank 0, and None on the others."""
    parts = [part for _, part in real_parts(shown.name, shown) if isinstance(part, fem.Function)]
    space, cells = lagrange_space(domain, parts), owned_cells(domain)
    dofs = space.dofmap.list[cells]
    if isinstance(shown, mesh.MeshTags):
        values = tag_values(shown, domain)
    else:
        width = int(np.prod(shown.ufl_shape))
        values = np.hstack([nodal_values(part, space).reshape(-1, width) for part in parts])[dofs]
    corners = len(basix.geometry(domain.basix_cell()))
    local = domain.topology.connectivity(2, 0).array[: corners * len(cells)]
    vertices = domain.topology.index_map(0).local_to_global(local).reshape(-1, corners)
    pieces = gather(domain.comm, (space.tabulate_dof_coordinates()[dofs, :2], vertices, values))
    if pieces is None:
        return None
    return Sheet(space.element.basix_element, *map(np.concatenate, zip(*pieces, strict=True)))
