"""Assigning each cell to a subdomain: by tags, by boxes, or by METIS."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem, mesh

from lmor_fenicsx.checks import is_count
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.messages import gather, scatter
from lmor_fenicsx.runtime.collective import together

_C = Loops(__file__)

# Unknowns in a subdomain, where the user names no count. Smaller subdomains make the reduced
# system dear, and larger ones the local work.
_DEFAULT_SIZE = {1: 200, 2: 2500, 3: 8000}


def check_subdomains(subdomains: Any, domain: mesh.Mesh) -> None:
    """Refuse a `subdomains` argument that cannot divide the mesh. Collective, and cheap."""
    cell_map = domain.topology.index_map(domain.topology.dim)
    if isinstance(subdomains, mesh.MeshTags):
        if subdomains.dim != domain.topology.dim:
            raise LmorError(
                f"`subdomains` tags entities of dimension {subdomains.dim}; pass tags of the cells."
            )
        if subdomains._cpp_object.topology is not domain.topology._cpp_object:
            raise LmorError("`subdomains` tags another mesh; tag the mesh of the forms.")
        tagged = np.zeros(cell_map.size_local + cell_map.num_ghosts, dtype=bool)
        tagged[subdomains.indices] = True
        if missing := domain.comm.allreduce(int((~tagged[: cell_map.size_local]).sum())):
            raise LmorError(
                f"{missing} of {cell_map.size_global} cells are untagged in `subdomains`; "
                "give every cell a tag."
            )
    elif subdomains is not None:
        boxes = isinstance(subdomains, tuple | list)
        counts = subdomains if boxes else [subdomains]
        if not all(is_count(count, 1) for count in counts):
            raise LmorError(
                f"`subdomains` is {subdomains!r}; pass cell MeshTags, a tuple of positive box "
                "counts, or a positive count."
            )
        if boxes and len(counts) != domain.geometry.dim:
            raise LmorError(
                f"`subdomains` is {subdomains!r}; pass one box count for each of the "
                f"{domain.geometry.dim} coordinates."
            )
        if (total := math.prod(map(int, counts))) > cell_map.size_global:
            raise LmorError(
                f"There are more subdomains ({total}) than cells ({cell_map.size_global}); "
                "ask for fewer."
            )


def cell_labels(subdomains: Any, space: fem.FunctionSpace) -> Array:
    """The subdomain of each cell that this rank owns. It does not depend on the ranks."""
    domain = space.mesh
    cell_map = domain.topology.index_map(domain.topology.dim)
    if isinstance(subdomains, mesh.MeshTags):
        labels = np.zeros(cell_map.size_local + cell_map.num_ghosts, dtype=np.int64)
        labels[subdomains.indices] = subdomains.values
        return labels[: cell_map.size_local]
    if isinstance(subdomains, tuple | list):
        return _boxes(domain, np.array(subdomains, np.int32))
    if subdomains is None:
        unknowns = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        wanted = round(unknowns / _DEFAULT_SIZE[domain.topology.dim])
        subdomains = min(max(wanted, 4), cell_map.size_global)
    return _graph_partition(domain, int(subdomains))


def _midpoints(domain: mesh.Mesh) -> Array:
    tdim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(tdim).size_local, dtype=np.int32)
    domain.topology.create_connectivity(tdim, tdim)
    return mesh.compute_midpoints(domain, tdim, cells)[:, : domain.geometry.dim]


def _boxes(domain: mesh.Mesh, counts: Array) -> Array:
    """Boxes are numbered along x first."""
    x, nodes = domain.geometry.x, domain.geometry.dofmaps[0]
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    _C.bound_mesh_points(len(x), x, low, high)
    domain.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    domain.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    boxes = np.empty(domain.topology.index_map(domain.topology.dim).size_local, np.int32)
    grid = len(counts), low, np.where(high > low, high - low, 1.0), counts
    _C.find_cell_boxes(len(boxes), nodes.shape[1], nodes, x, *grid, boxes)
    return boxes


def _graph_partition(domain: mesh.Mesh, count: int) -> Array:
    comm, topology, tdim = domain.comm, domain.topology, domain.topology.dim
    midpoints = _midpoints(domain)
    if count == 1:
        return np.zeros(len(midpoints), dtype=np.int64)
    topology.create_connectivity(tdim, tdim - 1)
    links = topology.connectivity(tdim, tdim - 1)
    facets = topology.index_map(tdim - 1).local_to_global(
        links.array[: links.offsets[len(midpoints)]]
    )
    gathered = gather(comm, (midpoints, facets))
    parts = None
    with together(comm):
        if comm.rank == 0:
            midpoints, facets = map(np.concatenate, zip(*gathered, strict=True))
            labels = _metis(midpoints, facets, count)
            parts = np.split(labels, np.cumsum([len(points) for points, _ in gathered])[:-1])
    return scatter(comm, parts)


def _metis(midpoints: Array, facets: Array, count: int) -> Array:
    """Partition the graph of cells that share a facet, numbered by position."""
    import pymetis

    order = np.lexsort(midpoints.T)
    rows = facets.reshape(len(order), -1)[order]
    cells = scipy.sparse.csr_array(
        (np.ones(rows.size, np.int8), rows.ravel(), np.arange(0, rows.size + 1, rows.shape[1]))
    )
    graph = cells @ cells.T
    graph.setdiag(0)
    graph.eliminate_zeros()
    graph.sort_indices()
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    labels = np.empty(len(order), dtype=np.int64)
    labels[order] = pymetis.part_graph(count, adjacency=adjacency).vertex_part
    return labels
