"""The conductances within a tile, in W/K. docs/heat-model.md has the energy that they make up."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.artwork import Features, Patch, Wall
from lmor_fenicsx.pcb.sheets.elements import integrals, mass, slopes_at, stiffness, values_at
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.tile import Tile

type Blocks = tuple[Array, Array]
"""The unknowns (k, d) and the matrices (k, d, d) of some elements."""

_FRINGE, _FLANK = 0.45, 5.5
"""An edge of copper, `t` thick, couples to the laminate by `k (_FRINGE + _FLANK t / pitch)`.

That is the part of its fringing field which is too fine for the cells. The two numbers are fitted
to resolved models of tracks and gaps; the term's effect shrinks with the pitch.
"""

_WALL = 6.0
"""A wall couples to the laminate as if across a sixth of a cell."""

_HOLD = 64.0
"""Held copper takes its temperature within an eighth of a cell. A stiffer tie would hold the whole
of each cell that the pad reaches into.
"""

_OPPOSED = np.array([[1.0, -1.0], [-1.0, 1.0]])


@dataclass(frozen=True)
class Materials:
    """The conductivities in W/(mm K), and the thickness of a barrel in mm."""

    copper: float
    laminate: float
    plating: float


def conduction_matrix(tile: Tile, features: Features, materials: Materials) -> tuple[Any, Array]:
    """The sparse matrix, and the scale of its round-off.

    The tile's unknowns are followed by one for each of its holders, in the order of their names.
    """
    blocks = [
        *_in_the_laminate(tile, materials.laminate),
        *_in_the_copper(tile, materials),
        *_in_the_barrels(tile, features.barrels, materials),
    ]
    for unknown, name in enumerate(sorted(features.holders), tile.size):
        for held in features.holders[name]:
            blocks += _to_a_holder(tile, held, unknown, materials)
    size = tile.size + len(features.holders)
    blocks.append((np.arange(size, dtype=np.int32)[:, None], np.zeros((size, 1, 1))))
    rows = np.concatenate([unknowns.repeat(unknowns.shape[1]) for unknowns, _ in blocks])
    columns = np.concatenate([np.tile(each, each.shape[1]).ravel() for each, _ in blocks])
    values = np.concatenate([matrices.ravel() for _, matrices in blocks])
    matrix = scipy.sparse.coo_array((values, (rows, columns)), (size, size)).tocsr()
    return matrix, np.bincount(rows, np.abs(values), size)


def fillings(lattice: SheetLattice) -> list[float]:
    """For each copper layer, how much of its thickness lies towards each level beside it."""
    first, *inner, last = (layer.thickness for layer in lattice.stackup.layers if layer.is_copper)
    return [first, *(thickness / 2 for thickness in inner), last]


def bare_areas(tile: Tile, layer: int) -> Array:
    """(pieces of laminate, 4) the corners' shares of the area that a layer leaves bare, in mm²."""
    areas = integrals(tile.moments[-1])
    np.subtract.at(areas, tile.laminate_at(layer), integrals(tile.moments[layer]))
    return areas.clip(min=0.0) * tile.lattice.pitch**2


def heights(lattice: SheetLattice) -> list[float]:
    """The levels' thicknesses, with the resin that fills the copper layers beside them."""
    found = [level.thickness for level in lattice.levels]
    for layer, filling in enumerate(fillings(lattice)):
        for k in lattice.beside(layer):
            found[k] += filling
    return found


def _in_the_laminate(tile: Tile, conductivity: float) -> Iterator[Blocks]:
    """Along each level, and from level to level wherever no copper lies between."""
    levels, corners = tile.lattice.levels, tile.corners[tile.layers :]
    along, whole = stiffness(tile.moments[-1]), integrals(tile.moments[-1]) * tile.lattice.pitch**2
    for unknowns, height in zip(corners, heights(tile.lattice), strict=True):
        yield unknowns, conductivity * height * along
    _, first, node = np.unique(corners[0].ravel(), return_index=True, return_inverse=True)
    for k, (upper, lower) in enumerate(zip(levels, levels[1:], strict=False)):
        areas = whole if upper.gap == lower.gap else bare_areas(tile, lower.gap)
        conductances = conductivity / (upper.z - lower.z) * np.bincount(node, areas.ravel())
        pairs = np.stack([corners[k].ravel()[first], corners[k + 1].ravel()[first]], axis=1)
        yield pairs, conductances[:, None, None] * _OPPOSED


def _in_the_copper(tile: Tile, materials: Materials) -> Iterator[Blocks]:
    """Along each layer, and from its faces and edges into the levels beside it."""
    lattice, pitch = tile.lattice, tile.lattice.pitch
    layers = [layer for layer in lattice.stackup.layers if layer.is_copper]
    for k, (layer, filling) in enumerate(zip(layers, fillings(lattice), strict=True)):
        moments, under = tile.moments[k], tile.laminate_at(k)
        yield tile.corners[k], materials.copper * layer.thickness * stiffness(moments)
        edges = (_FRINGE * pitch + _FLANK * filling) * tile.sheets[k].rim_moments(tile.sheets[-1])
        for level in lattice.beside(k):
            faces = pitch**2 / lattice.distance(k, level) * moments
            unknowns = np.hstack([tile.corners[k], tile.corners[tile.layers + level][under]])
            yield unknowns, _between(materials.laminate * mass(faces + edges), _OPPOSED)


def _in_the_barrels(tile: Tile, walls: Sequence[Wall], materials: Materials) -> Iterator[Blocks]:
    """From each copper layer to the next, and from there into the levels between the two."""
    lattice, stackup = tile.lattice, tile.lattice.stackup
    z = [sum(stackup.z(name)) / 2 for name in stackup.copper_layers]
    passing: dict[int, list[Wall]] = defaultdict(list)
    for wall in walls:
        for gap in range(*wall.layers):
            passing[gap].append(wall)
    for gap, group in passing.items():
        levels = [k for k, level in enumerate(lattice.levels) if level.gap == gap]
        planes = [gap, gap + 1, *(tile.layers + k for k in levels)]
        unknowns, along = _along_walls(tile, group, planes)
        length = z[gap] - z[gap + 1]
        conductance = materials.copper * materials.plating / length
        yield unknowns[:, :2].reshape(-1, 8), _between(conductance * along, _OPPOSED)
        for wall in (wall for wall in group if wall.radius):
            yield from _around_a_barrel(
                tile, wall, gap, materials.copper * materials.plating, length
            )
        for place, level in enumerate((lattice.levels[k] for k in levels), 2):
            depth = (z[gap] - level.z) / length
            signs = np.array([1 - depth, depth, -1.0])
            conductance = _WALL * materials.laminate * level.thickness / lattice.pitch
            matrices = _between(conductance * along, np.outer(signs, signs))
            yield unknowns[:, [0, 1, place]].reshape(-1, 12), matrices


def _around_a_barrel(
    tile: Tile, wall: Wall, gap: int, sheet: float, height: float
) -> Iterator[Blocks]:
    """Along a hollow barrel's circumference. An end has half its height, at most its radius."""
    found, unknowns, places = tile.locate(wall.points, [gap, gap + 1])
    slopes = slopes_at(places, wall.tangents[found]) / tile.lattice.pitch
    conductance = sheet * wall.radius * np.tanh(height / 2 / wall.radius) * wall.length
    for end in range(2):
        yield unknowns[:, end], conductance * (slopes[:, :, None] * slopes[:, None, :])


def _to_a_holder(
    tile: Tile, held: Patch | Wall, holder: int, materials: Materials
) -> Iterator[Blocks]:
    """Ties copper, or the wall of an unplated hole, to the unknown that has its temperature."""
    lattice = tile.lattice
    if isinstance(held, Patch):
        plane, pieces, moments = tile.within(held)
        bottom, top = lattice.stackup.z(lattice.stackup.copper_layers[plane])
        conductance = _HOLD * materials.copper * (top - bottom)
        ties = [(tile.corners[plane][pieces], conductance * mass(moments))]
    else:
        unknowns, along = _along_walls(tile, [held], range(tile.layers, len(tile.corners)))
        conductance = _WALL * materials.laminate / lattice.pitch
        ties = [(unknowns[:, k], conductance * h * along) for k, h in enumerate(heights(lattice))]
    difference = np.hstack([np.eye(4), -np.ones((4, 1))])
    for unknowns, matrices in ties:
        yield np.insert(unknowns, 4, holder, axis=1), difference.T @ matrices @ difference


def _along_walls(tile: Tile, walls: Sequence[Wall], planes: Sequence[int]) -> tuple[Array, Array]:
    """The unknowns (k, planes, 4) at the walls' points, and `φ_i φ_j` times their lengths."""
    lengths = np.concatenate([np.full(len(wall.points), wall.length) for wall in walls])
    found, unknowns, places = tile.locate(np.vstack([wall.points for wall in walls]), planes)
    values = values_at(places)
    return unknowns, lengths[found, None, None] * (values[:, :, None] * values[:, None, :])


def _between(matrices: Array, signs: Array) -> Array:
    """Each matrix (k, 4, 4) times each of the signs (m, m), as blocks of one matrix."""
    size = 4 * len(signs)
    return (signs[:, None, :, None] * matrices[:, None, :, None, :]).reshape(-1, size, size)
