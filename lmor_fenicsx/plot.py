"""Pictures of 2D fields, and of what the method did where.

Every function is collective: rank 0 gathers the mesh and draws. Its `target` is the path of an
image, or matplotlib axes to draw into, which only rank 0 need have.
"""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import fem, mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.paraview import (
    lagrange_space,
    nodal_values,
    owned_cells,
    real_parts,
    tag_values,
    writing,
)
from lmor_fenicsx.problem import LocalizedProblem
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basis_sizes", "field", "indicators", "recomputed", "subdomains"]

type Target = str | os.PathLike[str] | Axes | None
type Entity = tuple[int, ...]

# Coarse meshes are drawn with about this many triangles: matplotlib blends colours, not values.
_TRIANGLES = 40_000
_BLANK, _OUTLINE = "#f2f2f2", "#a0a0a0"
_WORK_COLOURS = {
    "cell_bases": "#c6dbef",
    "assemblies": "#4292c6",
    "trainings": "#d94801",
    "constants": "#252525",
    "enrichments": "#41ab5d",
}


def field(function: fem.Function, target: Target, *, title: str | None = None) -> None:
    """Draw a function of any element: its magnitude, if it is complex or not scalar."""
    if not isinstance(function, fem.Function):
        raise LmorError(
            f"The field is of type {type(function).__name__}; pass a DOLFINx Function, such as "
            "`solution.function`."
        )
    if function.ufl_element().is_mixed:
        raise LmorError("The field is mixed; draw one of its parts, such as `function.sub(0)`.")

    def draw(axes: "Axes", sheet: _Sheet) -> None:
        if not np.isfinite(sheet.values).all():
            raise LmorError("The field has NaN or infinite values; replace them to draw it.")
        values = sheet.at(sheet.lattice, sheet.values)
        if not values[..., 1:].any() and not function.ufl_shape:
            values, label = values[..., 0], None
        else:
            values, label = np.linalg.norm(values, axis=-1), "magnitude"
        signed = values.min() < -0.01 * values.max() < 0
        limit = abs(values).max()
        scale = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {}
        _colorbar(axes, sheet.shade(axes, values, **scale), label=label)

    title = function.name if title is None else title
    _picture(function.function_space.mesh, function, target, title, draw)


def subdomains(problem: LocalizedProblem, target: Target, *, title: str = "Subdomains") -> None:
    """Draw the subdomains, with their labels if there are at most 150."""

    def draw(axes: "Axes", sheet: _Sheet) -> None:
        labels = np.unique(sheet.values).tolist()
        sheet.fill(axes, {d: k % 9 for k, d in enumerate(labels)}, cmap="Pastel1", clim=(-0.5, 8.5))
        sheet.outline(axes, "black")
        for label in labels if len(labels) <= 150 else []:
            x, y = sheet.centre(label)
            axes.text(x, y, str(label), ha="center", va="center", fontsize=7)

    _map(problem, None, target, title, draw)


def basis_sizes(
    problem: LocalizedProblem, solution: Solution, target: Target, *, title: str = "Basis sizes"
) -> None:
    """Draw the number of reduced functions of each interior, interface and vertex."""

    def draw(axes: "Axes", sheet: _Sheet) -> None:
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        scale = {"cmap": "YlGnBu", "norm": Normalize(0, max([1, *solution.basis_sizes.values()]))}
        _colorbar(
            axes, sheet.paint(axes, solution.basis_sizes, **scale), ticks=MaxNLocator(integer=True)
        )

    _map(problem, solution, target, title, draw)


def indicators(
    problem: LocalizedProblem,
    solution: Solution,
    target: Target,
    *,
    title: str = "Error indicators",
) -> None:
    """Draw each interior's share of the error, and each patch's where its subdomains meet."""

    def draw(axes: "Axes", sheet: _Sheet) -> None:
        from matplotlib.colors import LogNorm

        top = max(solution.indicators.values(), default=0.0) or 1.0
        shares = {name: max(share, top / 1e3) for name, share in solution.indicators.items()}
        colours = sheet.paint(axes, shares, cmap="YlOrRd", norm=LogNorm(top / 1e3, top))
        _colorbar(axes, colours, extend="min")

    _map(problem, solution, target, title, draw)


def recomputed(
    problem: LocalizedProblem, solution: Solution, target: Target, *, title: str = "Recomputed"
) -> None:
    """Draw what the call that returned `solution` computed. What it reused is left grey."""

    def draw(axes: "Axes", sheet: _Sheet) -> None:
        from matplotlib.colors import ListedColormap
        from matplotlib.lines import Line2D

        where, colours = solution.work.where, _WORK_COLOURS
        filled = ["cell_bases", "assemblies"]
        kinds = {label: k for k, name in enumerate(filled) for label in where[name]}
        fills = ListedColormap([colours[name] for name in filled])
        sheet.fill(axes, kinds, cmap=fills, clim=(0, 1))
        sheet.outline(axes, _OUTLINE)
        sheet.mark(axes, where["trainings"], 1.0, color=colours["trainings"])
        enriched = {tuple(np.atleast_1d(name).tolist()) for name in where["enrichments"]}
        sheet.mark(axes, enriched, 1.6, dots=True, color=colours["enrichments"])
        sheet.mark(axes, where["constants"], 0.7, dots=True, color=colours["constants"])
        markers = dict(zip(colours, "ss_oo", strict=True))
        keys = [
            Line2D(
                [],
                [],
                color=colour,
                marker=markers[name],
                mew=2,
                ls="",
                label=f"{name.replace('_', ' ')}: {len(where[name])}",
            )
            for name, colour in colours.items()
        ]
        axes.legend(
            handles=keys,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            handletextpad=0.3,
            fontsize="small",
        )

    _map(problem, solution, target, title, draw)


@dataclass(frozen=True)
class _Sheet:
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
            axes.add_collection(LineCollection(**shape, color=_OUTLINE, lw=width + 1))
            axes.add_collection(LineCollection(**shape, lw=width, **colours(edges, "array")))
        if places:
            x, y = np.concatenate(list(places.values())).T
            axes.scatter(
                x,
                y,
                (2 * width) ** 2,
                edgecolors=_OUTLINE,
                lw=0.5,
                zorder=3,
                **colours(places, "c"),
            )

    def paint(self, axes: "Axes", values: Mapping[Entity, float], **scale: Any) -> Any:
        """Colour interiors, interfaces and vertices on one scale."""
        colours = self.fill(axes, {e[0]: v for e, v in values.items() if len(e) == 1}, **scale)
        self.outline(axes, _OUTLINE)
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


type _Drawing = Callable[[Axes, _Sheet], None]


def _map(problem: Any, solution: Any, target: Target, title: str, draw: _Drawing) -> None:
    """A picture on the subdomains of a problem."""
    if not (isinstance(problem, LocalizedProblem) and isinstance(solution, Solution | None)):
        raise LmorError("Pass the LocalizedProblem first, and then what its `solve` returned.")
    domain = problem.mesh
    _check_flat(domain)

    def checked(axes: "Axes", sheet: _Sheet) -> None:
        labels = set(np.unique(sheet.values).tolist())
        if solution is not None and labels != set().union(*solution.basis_sizes):
            raise LmorError("The solution has other subdomains; pass the problem that gave it.")
        draw(axes, sheet)

    _picture(domain, problem.subdomains, target, title, checked)


def _check_flat(domain: mesh.Mesh) -> None:
    points = domain.geometry.x
    boxes = np.array(
        domain.comm.allgather(
            [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        )
    )
    extent = boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)
    if domain.topology.dim != 2 or extent[2] > 1e-10 * extent.max():
        raise LmorError(
            f"Only 2D meshes parallel to the xy plane are drawn, and this {domain.topology.dim}D "
            "mesh is not one. Use lmor.write_paraview."
        )


def _gather(domain: mesh.Mesh, shown: fem.Function | mesh.MeshTags) -> _Sheet | None:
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
    pieces = domain.comm.gather((space.tabulate_dof_coordinates()[dofs, :2], vertices, values))
    if pieces is None:
        return None
    return _Sheet(space.element.basix_element, *map(np.concatenate, zip(*pieces, strict=True)))


def _picture(
    domain: mesh.Mesh,
    shown: fem.Function | mesh.MeshTags,
    target: Target,
    title: str,
    draw: _Drawing,
) -> None:
    _check_flat(domain)
    sheet = _gather(domain, shown)
    with together(domain.comm):
        if sheet is not None:
            _render(sheet, target, title, draw)


def _render(sheet: _Sheet, target: Target, title: str, draw: _Drawing) -> None:
    try:
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure
    except ImportError as error:
        raise LmorError("Drawing needs matplotlib: pip install matplotlib") from error
    if not isinstance(target, str | os.PathLike | Axes):
        raise LmorError(f"The target is {target!r}; pass the path of an image, or matplotlib axes.")
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = target if isinstance(target, Axes) else figure.subplots()
    draw(axes, sheet)
    points = sheet.at(sheet.lattice, sheet.nodes).reshape(-1, 2)
    xlim, ylim = zip(points.min(axis=0), points.max(axis=0), strict=True)
    axes.set(title=title, aspect="equal", xlim=xlim, ylim=ylim, frame_on=False)
    axes.tick_params(labelsize="small")
    if not isinstance(target, Axes):
        with writing(Path(target)):
            figure.savefig(target, dpi=150, bbox_inches="tight")


def _colorbar(axes: "Axes", colours: Any, **style: Any) -> None:
    # Inset axes follow the picture's height, whatever the mesh's aspect.
    bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)), **style)
    bar.ax.tick_params(labelsize="small")
