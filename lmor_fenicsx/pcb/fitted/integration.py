"""Maxwell's equations on the prisms, by finite integration: the energies as sums of squares.

This is Yee's scheme on a Delaunay mesh. Unlike edge elements with their full mass matrix, it stays
accurate in cells that are long along a track and narrow across it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.filling import NO_METAL, Prisms, on_planes
from lmor_fenicsx.pcb.fitted.sizes import Sizes
from lmor_fenicsx.pcb.kicad.stackup import Stackup
from lmor_fenicsx.pcb.voxel.lattice import Bounds

_THIN, _THICK = 0.55, 0.71
"""The factors on the weights at a corner of copper that is much thinner than a cell, or as thick.

The field is singular there, so differences overrate its energy. With these factors the impedances
of cross-sections on such graded cells agree with those on cells a hundred times finer.
"""


@dataclass(frozen=True)
class Energies:
    """In millimetres, on all edges of the prisms.

    Attributes:
        circulations: Sparse (faces, edges): the voltage around each face that touches the field.
        reluctances: (faces,) `∫ |curl E|²` is their sum with the squared circulations.
        prisms: (faces,) the number of a prism of the field that has each face.
        permittivities: (edges,) `∫ ε' |E|²` is their sum with the squared voltages.
        losses: (edges,) likewise for `∫ ε'' |E|²`.
        walls: (edges,) likewise for `∫ √ε |E × n|²` over the absorbing walls.
        skins: (edges,) likewise for `∫ |E × n|²` over the copper.
    """

    circulations: Any
    reluctances: Array
    prisms: Array
    permittivities: Array
    losses: Array
    walls: Array
    skins: Array


def integrate(prisms: Prisms, stackup: Stackup, sizes: Sizes, region: Bounds | None) -> Energies:
    """The walls absorb, but for those of the region, which are magnetic."""
    plan, field, dz = prisms.plan, prisms.field, prisms.levels.thicknesses[:, None]
    is_metal = prisms.metal != NO_METAL
    upper, lower, upright = _permittivities(prisms, stackup, sizes.edge)
    flat = np.pad(upper * dz / 2, [(0, 1), (0, 0)]) + np.pad(lower * dz / 2, [(1, 0), (0, 0)])
    at_cells, at_edges, at_sides, at_nodes = _corner_factors(prisms, stackup, sizes)
    real, lossy = (
        _joined(at_edges * plan.of_edges(part(flat)), at_nodes * plan.of_nodes(part(upright)) / dz)
        for part in (np.real, np.imag)
    )
    lids = at_cells * on_planes(field * dz / 2) / plan.areas
    sides = at_sides * plan.of_edges(field) / dz
    is_open = np.ones(len(plan.edges), bool)
    if region is not None:
        ends = plan.points[plan.edges]
        is_open = ~(np.abs(np.tile(ends, 2) - region) < sizes.edge).all(axis=1).any(axis=1)
    walls = _surface(prisms, np.sqrt(upright.real), ~field & ~is_metal, True, is_open)
    skins = _surface(prisms, field, is_metal, False, np.ones_like(is_open))
    return Energies(*_faces(prisms, lids, sides), real, lossy, walls, skins)


def _joined(flat: Array, upright: Array) -> Array:
    return np.concatenate([flat.ravel(), upright.ravel()])


def _faces(prisms: Prisms, lids: Array, sides: Array) -> tuple[Any, Array, Array]:
    """The circulations, reluctances and prisms of the flat faces, and then of the upright ones."""
    plan, count = prisms.plan, len(prisms.is_unknown)
    plane, cell = np.nonzero(lids)
    rows = plan.curl[cell]
    around = prisms.flat(np.repeat(plane, np.diff(rows.indptr)), rows.indices)
    flat = scipy.sparse.csr_array((rows.data, around, rows.indptr), (len(cell), count))
    slab, edge = np.nonzero(sides)
    start, end = (prisms.upright(slab, nodes) for nodes in plan.edges[edge].T)
    around = np.column_stack([prisms.flat(slab, edge), prisms.flat(slab + 1, edge), start, end])
    signs, starts = np.tile([1.0, -1.0, -1.0, 1.0], len(edge)), 4 * np.arange(len(edge) + 1)
    upright = scipy.sparse.csr_array((signs, around.ravel(), starts), (len(edge), count))
    is_last = ~np.pad(prisms.field, [(0, 1), (0, 0)])[plane, cell]
    one, other = plan.sides[edge].T
    beside = np.where((one >= 0) & prisms.field[slab, one], one, other)
    return (
        scipy.sparse.vstack([flat, upright], "csr"),
        np.append(lids[plane, cell], sides[slab, edge]),
        np.append(plane - is_last, slab) * len(plan.areas) + np.append(cell, beside),
    )


def _surface(prisms: Prisms, values: Array, beyond: Array, outside: bool, counted: Array) -> Array:
    """The weights of the surface between the field and other prisms.

    Args:
        prisms: The mesh.
        values: (slabs, cells) the surface's coefficient in the field, and 0 elsewhere.
        beyond: (slabs, cells) the other prisms.
        outside: Whether all around the mesh counts among them.
        counted: (edges,) whether upright faces on this edge may be part of the surface.
    """
    plan, dz = prisms.plan, prisms.levels.thicknesses[:, None]
    own = np.pad(values.astype(float), [(1, 1), (0, 0)])
    other = np.pad(beyond, [(1, 1), (0, 0)], constant_values=outside)
    flat = plan.of_edges(own[1:] * other[:-1] + own[:-1] * other[1:])
    (a, b), (is_a, is_b) = plan.beside(own[1:-1], 0.0), plan.beside(beyond, outside)
    faces = (a * is_b + b * is_a) * counted
    rows, shape = np.repeat(np.arange(len(plan.edges)), 2), (len(plan.edges), len(plan.points))
    halves = scipy.sparse.csr_array((plan.lengths[rows] / 2, (rows, plan.edges.ravel())), shape)
    return _joined(flat + on_planes(faces * dz / 2) / plan.lengths, faces @ halves / dz)


def _permittivities(prisms: Prisms, stackup: Stackup, edge: float) -> tuple[Array, Array, Array]:
    """(slabs, cells) `ε' + i ε''` for flat edges at a prism's top and bottom, and for upright ones.

    The solder mask has no slab of its own. It coats the laminate and the copper, in parallel with
    the air for a field along the coat, and in series for one across it.
    """
    levels, plan = prisms.levels, prisms.plan
    by_slab = [
        1 if f is None else f.permittivity * (1 + 1j * f.loss_tangent) for f in levels.fillings
    ]
    bare = np.where(prisms.on_board, np.array(by_slab, complex)[:, None], 1) * prisms.field
    upper, lower, upright = bare.copy(), bare.copy(), bare
    outer = stackup.copper_layers[0], stackup.copper_layers[-1]
    for mask, layer, way in zip(stackup.masks, outer, (1, -1), strict=True):
        if mask is None:
            continue
        slab, value = levels.copper[layer], mask.permittivity * (1 + 1j * mask.loss_tangent)
        coated = slice(0, slab + 1) if way > 0 else slice(slab, None)
        is_metal = prisms.metal[slab] != NO_METAL
        low, high = stackup.z(layer)[::way]
        start = way * np.where(is_metal, high, low)
        tops, bottoms = way * levels.z[:-1, None][coated], way * levels.z[1:, None][coated]
        shares = []
        for face in tops, bottoms:
            ends = np.sort([face, (tops + bottoms) / 2], axis=0)
            overlap = np.minimum(ends[1], start + mask.thickness) - np.maximum(ends[0], start)
            shares.append(prisms.on_board * overlap.clip(0) / (ends[1] - ends[0]))
        upper[coated] *= 1 + (value - 1) * shares[0]
        lower[coated] *= 1 + (value - 1) * shares[1]
        upright[coated] /= 1 + (1 / value - 1) * (shares[0] + shares[1]) / 2
        is_rim = np.logical_xor(*plan.beside(is_metal[None], False))[0]
        rim = abs(plan.curl) @ (is_rim * plan.lengths)
        flank = prisms.on_board * np.minimum(
            mask.thickness * rim / plan.areas, mask.thickness / edge
        )
        for half in upper, lower:
            own = np.where(prisms.field[slab], half[slab], 1)
            half[slab] /= 1 + (own / value - 1) * flank.clip(max=1)
    return upper, lower, upright


def _corner_factors(prisms: Prisms, stackup: Stackup, sizes: Sizes) -> tuple[Array, ...]:
    """The factors on flat faces, flat edges, upright faces and upright edges."""
    plan, slabs = prisms.plan, len(prisms.field)
    cells, edges = np.ones((slabs + 1, len(plan.areas))), np.ones((slabs + 1, len(plan.edges)))
    sides, nodes = np.ones((slabs, len(plan.edges))), np.ones((slabs, len(plan.points)))
    for layer in sizes.tracked:
        slab, (low, high) = prisms.levels.copper[layer], stackup.z(layer)
        factor = _THIN + (_THICK - _THIN) * min((high - low) / sizes.edge, 1) ** 0.5
        metal = np.logical_or(*plan.beside(prisms.metal[None, slab] != NO_METAL, False))[0]
        is_rim = metal & np.logical_or(*plan.beside(prisms.field[None, slab], False))[0]
        on_rim = np.isin(np.arange(len(plan.points)), plan.edges[is_rim])
        next_slabs = [k for k in (slab - 1, slab + 1) if 0 <= k < slabs]
        cells[slab : slab + 2, (abs(plan.curl) @ is_rim > 0) & prisms.field[slab]] = factor
        edges[slab : slab + 2, on_rim[plan.edges].any(axis=1) & ~metal] = factor
        sides[np.ix_(next_slabs, is_rim)] = nodes[np.ix_(next_slabs, on_rim)] = factor
    return cells, edges, sides, nodes
