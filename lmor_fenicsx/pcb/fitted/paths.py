"""The paths along which ports and lumped parts take their voltage and drive their current.

Such an element's voltage is a mean over some paths, among which its current is shared out. It is
exact at low frequencies whatever the paths pass, and needs no cells of its own.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import dijkstra

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.filling import NO_METAL, Prisms
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.fitted.sites import Site

_MOST_PATHS = 12
_DETOUR = 1.5
"""Beside the shortest path, a port takes others that are at most so many times as long."""

type Path = tuple[float, list[int], list[int]]
"""Its share, its edges, and the sign of each."""


class Unresolved(LmorError):
    """The mesh does not have the copper as the board has it. A finer one might."""


def nodes_of(prisms: Prisms, site: Site, conductor: int, plane: int, edge: float) -> Array:
    """The nodes that a site's conductor has within the site, in one plane."""
    own = np.flatnonzero(prisms.owners[plane] == conductor)
    own = own[shapely.dwithin(site.shape, shapely.points(prisms.plan.points[own]), 9 * edge)]
    apart = shapely.distance(site.shape, shapely.points(prisms.plan.points[own]))
    if not len(own):
        x, y = site.position
        raise Unresolved(f"The mesh has no node on {site.name}, at {x:.3f},{y:.3f}.")
    return np.asarray(own[apart <= apart.min() + 0.4 * edge])


def port_voltage(
    prisms: Prisms, site: Site, port: PlacedPort, conductors: tuple[int, int], edge: float
) -> tuple[Any, int, int]:
    """The voltage as a sparse row, and the plane and node of one end on the reference.

    Args:
        prisms: The mesh.
        site: The port's.
        port: As placed.
        conductors: The numbers of its signal and of its reference.
        edge: The size of the smallest cells.
    """
    paths: list[Path] = []
    slab, points = prisms.levels.copper[port.layer], prisms.plan.points
    for layer in port.reference_layers:
        other = prisms.levels.copper[layer]
        start, end = slab + (other > slab), other + (other < slab)
        if other == slab:
            start = end = exposed_plane(prisms, port.layer)
        low, high = sorted((start, end))
        is_end = prisms.owners[end] == conductors[1]
        is_end &= (prisms.owners[low + 1 : high] == NO_METAL).all(axis=0)
        for between in range(low, high):
            is_end &= prisms.is_unknown[prisms.upright(between, np.arange(len(points)))]
        own = nodes_of(prisms, site, conductors[0], start, edge)
        if not port.gap and len(straight := own[is_end[own]]):
            routes = [[node] for node in _central(prisms, site, straight)]
        else:
            routes = _routes(prisms, start, own, is_end, site, edge)
        if not routes:
            raise Unresolved(
                f"The port {port.name} has no clear way to {port.reference} on {layer}."
            )
        # Of two planes, the nearer one carries more of the current.
        share = 1 / (abs(prisms.levels.z[start] - prisms.levels.z[end]) or 1.0)
        for route in routes:
            edges, signs = _flat_path(prisms, start, route)
            edges += prisms.upright(np.arange(low, high), np.array(route[-1])).tolist()
            signs += [1 if end > start else -1] * (high - low)
            paths.append((share / len(routes), edges, signs))
    return _row(prisms, paths), end, routes[0][-1]


def part_voltage(
    prisms: Prisms, pads: tuple[Site, Site], nodes: Sequence[Array], edge: float
) -> Any:
    """The voltage between two pads with these nodes, along the board's face, as a sparse row."""
    plane, points = exposed_plane(prisms, pads[0].layers[0]), prisms.plan.points
    start = nodes[0][[np.hypot(*(points[nodes[0]] - pads[0].position).T).argmin()]]
    is_end = np.isin(np.arange(len(points)), nodes[1])
    if not (routes := _routes(prisms, plane, start, is_end, pads[0], edge)):
        raise Unresolved(f"The mesh has no way from {pads[0].name} to {pads[1].name}.")
    return _row(prisms, [(1.0, *_flat_path(prisms, plane, routes[0]))])


def exposed_plane(prisms: Prisms, layer: str) -> int:
    """A copper layer's face to the air, or the upper one of an inner layer."""
    return prisms.levels.copper[layer] + (layer == list(prisms.levels.copper)[-1])


def _central(prisms: Prisms, site: Site, nodes: Array) -> Array:
    """Some of the nodes: across a track, or in the disc that fits into a pad."""
    apart = np.hypot(*(prisms.plan.points[nodes] - site.position).T)
    if site.direction is None:
        radius = site.shape.boundary.distance(shapely.Point(site.position))
        nodes = nodes[apart <= max(1.05 * radius, 1.2 * apart.min())]
    return np.asarray(nodes[:: math.ceil(len(nodes) / _MOST_PATHS)])


def _routes(
    prisms: Prisms, plane: int, starts: Array, is_end: Array, site: Site, edge: float
) -> list[list[int]]:
    """The shortest chain of nodes to an end, and those in other directions that are as good."""
    plan, count = prisms.plan, len(prisms.plan.points)
    usable = prisms.is_unknown[prisms.flat(plane, np.arange(len(plan.edges)))]
    graph = scipy.sparse.csr_array((plan.lengths[usable], plan.edges[usable].T), (count, count))
    lengths, previous, _ = dijkstra(graph, False, starts, True, min_only=True)
    ends = np.flatnonzero(is_end & np.isfinite(lengths))
    ends = ends[lengths[ends] <= _DETOUR * lengths[ends].min(initial=np.inf) + edge]
    offsets = plan.points[ends] - site.position
    costs, routes = lengths[ends] + np.hypot(*offsets.T) / 4, []
    while len(ends):
        route, heading = [int(ends[best := costs.argmin()])], offsets[best]
        while previous[route[-1]] >= 0:
            route.append(int(previous[route[-1]]))
        routes.append(route[::-1])
        is_elsewhere = offsets @ heading < 0.25 * np.hypot(*offsets.T) * np.hypot(*heading)
        ends, offsets, costs = ends[is_elsewhere], offsets[is_elsewhere], costs[is_elsewhere]
    return routes


def _flat_path(prisms: Prisms, plane: int, route: list[int]) -> tuple[list[int], list[int]]:
    nodes, count, edges = np.array(route), len(prisms.plan.points), prisms.plan.edges
    keys = np.minimum(nodes[:-1], nodes[1:]) * count + np.maximum(nodes[:-1], nodes[1:])
    found = np.searchsorted(edges[:, 0] * count + edges[:, 1], keys)
    return prisms.flat(plane, found).tolist(), np.sign(np.diff(nodes)).tolist()


def _row(prisms: Prisms, paths: list[Path]) -> Any:
    total = sum(share for share, _, _ in paths)
    edges = np.concatenate([edges for _, edges, _ in paths]).astype(int)
    values = np.concatenate([share / total * np.array(signs) for share, _, signs in paths])
    return scipy.sparse.csr_array((values, (0 * edges, edges)), (1, len(prisms.is_unknown)))
