"""Pictures of 2D fields, and of what the method did where.

Every function is collective: rank 0 gathers the mesh and draws. Its `target` is the path of an
image, or matplotlib axes to draw into, which only rank 0 need have. Titles are plain text.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.output.sheet import OUTLINE, Sheet, gather_sheet
from lmor_fenicsx.problems.localized import LocalizedProblem
from lmor_fenicsx.problems.solution import Solution
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import AS_TEXT, printable, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basis_sizes", "field", "indicators", "recomputed", "subdomains"]

type Target = str | os.PathLike[str] | Axes | None

_WORK_COLOURS = {
    "cell_bases": "#c6dbef",
    "assemblies": "#4292c6",
    "factorizations": "#08519c",
    "trainings": "#d94801",
    "opened": "#f0027f",
    "closed": "#fdae6b",
    "constants": "#252525",
    "enrichments": "#41ab5d",
}
_ALWAYS_IN_LEGEND = ("cell_bases", "assemblies", "trainings", "enrichments")


def field(function: fem.Function, target: Target, *, title: str | None = None) -> None:
    """Draw a function of any element: its magnitude, if it is complex or not scalar."""
    if not isinstance(function, fem.Function):
        raise LmorError(
            f"The field is of type {type(function).__name__}; pass a DOLFINx Function, such as "
            "`solution.function`, or `solution.function.merged()[1]` if it was meshed locally."
        )
    if function.ufl_element().is_mixed:
        raise LmorError("The field is mixed; draw one of its parts, such as `function.sub(0)`.")

    def draw(axes: "Axes", sheet: Sheet) -> None:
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

    def draw(axes: "Axes", sheet: Sheet) -> None:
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

    def draw(axes: "Axes", sheet: Sheet) -> None:
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        sizes = solution.basis_sizes
        labels = tuple(sorted(set[int]().union(*sizes)))
        if sizes.get(labels) == solution.size:  # a wave's functions live on all subdomains
            sizes = {(label,): solution.size for label in labels}
        scale = {"cmap": "YlGnBu", "norm": Normalize(0, max([1, *sizes.values()]))}
        _colorbar(axes, sheet.paint(axes, sizes, **scale), ticks=MaxNLocator(integer=True))

    _map(problem, solution, target, title, draw)


def indicators(
    problem: LocalizedProblem,
    solution: Solution,
    target: Target,
    *,
    title: str = "Error indicators",
) -> None:
    """Draw each subdomain's share of the error, and any patch's where its subdomains meet."""

    def draw(axes: "Axes", sheet: Sheet) -> None:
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

    def draw(axes: "Axes", sheet: Sheet) -> None:
        from matplotlib.colors import ListedColormap
        from matplotlib.lines import Line2D

        where, colours = solution.work.where, _WORK_COLOURS
        filled = ["cell_bases", "assemblies", "factorizations"]
        kinds = {label: k for k, name in enumerate(filled) for label in where[name]}
        fills = ListedColormap([colours[name] for name in filled])
        sheet.fill(axes, kinds, cmap=fills, clim=(0, 2))
        sheet.outline(axes, OUTLINE)
        for name in ("trainings", "closed", "opened"):
            sheet.mark(axes, where[name], 1.0, color=colours[name])
        enriched = {tuple(np.atleast_1d(name).tolist()) for name in where["enrichments"]}
        sheet.mark(axes, enriched, 1.6, dots=True, color=colours["enrichments"])
        sheet.mark(axes, where["constants"], 0.7, dots=True, color=colours["constants"])
        markers = dict(zip(colours, "sss___oo", strict=True))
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
            if where[name] or name in _ALWAYS_IN_LEGEND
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


type _Drawing = Callable[[Axes, Sheet], None]


def _map(problem: Any, solution: Any, target: Target, title: str, draw: _Drawing) -> None:
    """A picture on the subdomains of a problem."""
    if not (isinstance(problem, LocalizedProblem) and isinstance(solution, Solution | None)):
        raise LmorError(
            "Pass the LocalizedProblem first, and then what its `solve` returned. Of a problem "
            "that is meshed locally, only the field is drawn."
        )
    domain = problem.mesh
    _check_flat(domain)

    def checked(axes: "Axes", sheet: Sheet) -> None:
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


def _picture(
    domain: mesh.Mesh,
    shown: fem.Function | mesh.MeshTags,
    target: Target,
    title: str,
    draw: _Drawing,
) -> None:
    _check_flat(domain)
    sheet = gather_sheet(domain, shown)
    with together(domain.comm):
        if sheet is not None:
            _render(sheet, target, title, draw)


def _render(sheet: Sheet, target: Target, title: str, draw: _Drawing) -> None:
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
    axes.set_title(printable(title), **AS_TEXT)
    axes.set(aspect="equal", xlim=xlim, ylim=ylim, frame_on=False)
    axes.tick_params(labelsize="small")
    if not isinstance(target, Axes):
        with writing(Path(target)):
            figure.savefig(target, dpi=150, bbox_inches="tight")


def _colorbar(axes: "Axes", colours: Any, **style: Any) -> None:
    # Inset axes follow the picture's height, whatever the mesh's aspect.
    bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)), **style)
    bar.ax.tick_params(labelsize="small")
