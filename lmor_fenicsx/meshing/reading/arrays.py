"""A gmsh model's mesh and physical groups as plain arrays."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from lmor_fenicsx.errors import LmorError

Indices = NDArray[np.int64]

# By dimension and number of vertices.
CELL_TYPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}


@dataclass(frozen=True, order=True)
class Group:
    """A physical group of gmsh: its dimension, its number, and its name, which may be empty."""

    dim: int
    tag: int
    name: str = ""

    def __str__(self) -> str:
        return f"{self.name!r} ({self.tag})" if self.name else str(self.tag)


@dataclass(frozen=True)
class MeshArrays:
    """A whole mesh on one process.

    Attributes:
        cell_type: "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        degree: Polynomial degree of the cells' geometry.
        points: Coordinates, (nodes, 2) for a mesh in the plane z = 0 and otherwise (nodes, 3).
        cells: Rows of `points` in DOLFINx's order, vertices first, (cells, nodes per cell).
        cell_facets: The number of each facet of each cell, (cells, facets per cell).
        groups: The numbers of each group's cells or facets. Groups of points, and of curves in
            3D, are listed without members.
        partitions: gmsh's partition of each cell, if the model is partitioned.
    """

    cell_type: str
    degree: int
    points: NDArray[np.float64]
    cells: Indices
    cell_facets: Indices
    groups: dict[Group, Indices]
    partitions: Indices | None = None

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(reference_topology(self.cell_type)) - 1


@dataclass(frozen=True)
class _Block:
    """The elements of one type on one of gmsh's entities."""

    element_type: int
    nodes: Indices
    groups: set[int]
    partition: int


def reference_topology(cell_type: str) -> list[list[list[int]]]:
    """The vertices of the reference cell's entities, by dimension."""
    return basix.topology(basix.CellType[cell_type])


def extract_arrays(model: Any, names: Mapping[tuple[int, int], str] | None = None) -> MeshArrays:
    """Copy the mesh of gmsh's current model, without changing the model.

    Every element of the highest dimension becomes a cell, whether it is in a group or not.

    Args:
        model: `gmsh.model`.
        names: Group names by (dimension, number), to use in place of the model's.

    Raises:
        LmorError: If DOLFINx cannot hold the mesh, or a group's facets are not the mesh's.
    """
    dim = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), None)
    if dim is None:
        raise LmorError(
            "The mesh has no surface or volume elements. Generate it in 2D or 3D. If it has "
            "physical groups, gmsh saves only their elements: add a Physical Surface or Physical "
            "Volume, or set Mesh.SaveAll = 1."
        )
    blocks = _blocks(model, dim)
    cell_type, degree, node_order = _reference_cell(model, blocks)
    topology = reference_topology(cell_type)

    # MSH 2 repeats an element for each group that it is in.
    elements = np.concatenate([block.nodes for block in blocks])[:, node_order]
    cell_of_element, first = number_sets(elements[:, : len(topology[0])])
    cells = elements[first]
    members = _members(dim, blocks, cell_of_element)
    cell_facets, facet_members = _facets(model, dim - 1, cells[:, topology[-2]])
    members |= facet_members

    if names is None:
        names = {
            (d, abs(tag)): model.getPhysicalName(d, abs(tag)) or model.getPhysicalName(d, -abs(tag))
            for d, tag in model.getPhysicalGroups()
        }
    groups = {
        Group(d, tag, names.get((d, tag), "")): members.get((d, tag), np.empty(0, dtype=np.int64))
        for d, tag in sorted({*names, *members})
    }
    _require_facets_in_mesh(groups)
    partitions = np.repeat([b.partition for b in blocks], [len(b.nodes) for b in blocks])[first]
    points, cells = _used_points(model, cells, dim)
    return MeshArrays(
        cell_type,
        degree,
        points,
        cells,
        cell_facets,
        groups,
        partitions if partitions.all() else None,
    )


def number_sets(rows: Indices) -> tuple[Indices, Indices]:
    """Number the distinct rows, taken as sets, in the order in which they first appear.

    Returns:
        Each row's number, and for each number the index of its first row.
    """
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    starts = np.concatenate([[True], np.diff(rows[order], axis=0).any(axis=1)])
    first_equal = np.empty(len(rows), dtype=np.int64)
    first_equal[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first_equal == np.arange(len(rows))
    return (np.cumsum(is_first) - 1)[first_equal], np.flatnonzero(is_first)


def _blocks(model: Any, dim: int) -> list[_Block]:
    blocks = []
    for _, entity in model.getEntities(dim):
        # Partitioning adds copies of cells, and interfaces that inherit the cells' groups.
        if model.getType(dim, entity).startswith("Ghost") or model.getParent(dim, entity)[0] > dim:
            continue
        # A negative number only says that the entity is reversed in the group.
        groups = {abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)}
        partition = int(next(iter(model.getPartitions(dim, entity)), 0))
        for element_type, tags, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            rows = nodes.astype(np.int64).reshape(len(tags), -1)
            blocks.append(_Block(int(element_type), rows, groups, partition))
    return blocks


def _reference_cell(model: Any, blocks: list[_Block]) -> tuple[str, int, Indices]:
    """The cell type, its degree, and gmsh's place for each of DOLFINx's nodes."""
    counts: dict[int, int] = defaultdict(int)
    for block in blocks:
        counts[block.element_type] += len(block.nodes)
    properties = {kind: model.mesh.getElementProperties(kind) for kind in counts}
    if len(counts) > 1:
        found = " and ".join(f"{counts[kind]} of type {properties[kind][0]!r}" for kind in counts)
        raise LmorError(
            f"The mesh has mixed cell types: {found}. DOLFINx needs a single type. Mesh without "
            "Recombine, or set Mesh.SubdivisionAlgorithm to 1 (quadrilaterals) or 2 (hexahedra)."
        )
    ((name, dim, degree, size, coordinates, vertices),) = properties.values()
    if (dim, vertices) not in CELL_TYPES:
        raise LmorError(
            f"The cells are of type {name!r}. Prisms and pyramids have two kinds of facet, which "
            "DOLFINx cannot tag. Mesh with tetrahedra (extrude without Recombine) or hexahedra."
        )
    cell_type = CELL_TYPES[dim, vertices]
    wanted = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
    ).points
    if len(wanted) != size:
        raise LmorError(
            f"The cells are of the incomplete type {name!r}, where DOLFINx needs {len(wanted)} "
            "nodes. Mesh with Mesh.SecondOrderIncomplete = 0."
        )
    given = np.reshape(coordinates, (size, dim))
    if vertices == 2**dim:
        given = (given + 1) / 2  # gmsh's reference square and cube span [-1, 1]
    return cell_type, degree, np.linalg.norm(wanted[:, None] - given, axis=2).argmin(axis=1)


def _members(dim: int, blocks: list[_Block], numbers: Indices) -> dict[tuple[int, int], Indices]:
    """For each group the distinct `numbers`, given one for each element, of its elements."""
    parts = defaultdict(list)
    start = 0
    for block in blocks:
        for tag in block.groups:
            parts[dim, tag].append(numbers[start : start + len(block.nodes)])
        start += len(block.nodes)
    return {key: np.unique(np.concatenate(part)) for key, part in parts.items()}


def _facets(model: Any, dim: int, sides: Indices) -> tuple[Indices, dict[tuple[int, int], Indices]]:
    """Number the cells' `sides`, (cells, facets, vertices), and find the groups' among them.

    An element that is no side of a cell gets the number -1.
    """
    cells, facets, vertices = sides.shape
    blocks = [block for block in _blocks(model, dim) if block.groups]
    rows = [sides.reshape(-1, vertices)]
    for block in blocks:
        fits = model.mesh.getElementProperties(block.element_type)[5] == vertices
        rows.append(
            block.nodes[:, :vertices] if fits else np.full((len(block.nodes), vertices), -1)
        )
    numbers, _ = number_sets(np.concatenate(rows))
    cell_facets, tagged = np.split(numbers, [cells * facets])
    tagged[tagged > cell_facets.max()] = -1
    return cell_facets.reshape(cells, facets), _members(dim, blocks, tagged)


def _require_facets_in_mesh(groups: dict[Group, Indices]) -> None:
    for group, members in groups.items():
        if (members < 0).any():
            entity, host = ("curve", "surface") if group.dim == 1 else ("surface", "volume")
            raise LmorError(
                f"The physical {entity} {group} has elements that are not sides of any cell. "
                f"Embed the {entity} in its {host} (BooleanFragments does), put the {host} that it "
                "bounds in a physical group, or remove it from the group."
            )


def _used_points(model: Any, cells: Indices, dim: int) -> tuple[NDArray[np.float64], Indices]:
    """The coordinates of the nodes that cells use, and the cells in terms of their rows."""
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    used, rows = np.unique(cells, return_inverse=True)
    _, found, _ = np.intersect1d(tags.astype(np.int64), used, return_indices=True)
    if len(found) != len(used):
        raise LmorError("Some cells refer to nodes that the mesh lacks. Generate it again.")
    points = coordinates.reshape(-1, 3)[found]
    if not np.isfinite(points).all():
        raise LmorError("Some nodes' coordinates are not finite. Generate the mesh again.")
    if dim == 2 and np.abs(points[:, 2]).max() <= 1e-12 * np.ptp(points, axis=0).max():
        points = points[:, :2]
    return np.ascontiguousarray(points), rows.reshape(cells.shape)
