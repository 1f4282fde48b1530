"""A board as a staircase mesh of hexahedra, made subdomain by subdomain."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np
import shapely

from lmor_fenicsx.checks import is_finite
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import LocalMesh, create_local_mesh
from lmor_fenicsx.meshing.reading.arrays import Group
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.lattice import Bounds, Window, create_lattice
from lmor_fenicsx.pcb.voxel.raster import Raster
from lmor_fenicsx.runtime.attributes import Guarded
from lmor_fenicsx.runtime.records import digest, record
from lmor_fenicsx.runtime.stage import key_of
from lmor_fenicsx.runtime.store import Store

SLACK = 0.01
"""Copper that has moved by less than this, in mm, has not changed. Refilled zones jitter so."""

PLATING = 0.025
"""The thickness of a plated hole's wall, in mm."""

BARREL_SHARES = 2.0 ** (-np.arange(24) / 4)
"""The shares of copper that a barrel's voxels can have."""

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1)[::-1].T

type Marker = Callable[[Window], Array]
"""Which voxels (x, y, z) of a window belong to a group."""


@record
class Staircase:
    """(layers, x, y) which of a subdomain's columns had copper, and an edge within `SLACK`."""

    copper: Array
    marginal: Array


class VoxelModel(Guarded):
    """A `Mesher` for a board. Assigning `board` is the edit; the lattice stays.

    The cell groups are the laminates by name, "air", "copper" and "barrel 0", "barrel 1", ... by
    their share of copper. Where copper is a sheet, it is the facet group "sheets".

    Args:
        board: From `read_board`.
        pitch: The most that a voxel measures along x and y in mm, or the counts of voxels.
        subdomains: Their counts along x and y.
        thickest: The most that a voxel of laminate measures along z.
        air: None meshes the board alone, with copper at its thickness. A length makes copper a
            sheet, and puts that much air above and below, and around a whole board.
        region: (left, top, right, bottom) to crop to.
        nets: The nets to keep; None keeps all copper.
        store: Remembers the last staircase, so that a later process overlooks the same jitter.
    """

    _fixed = ("lattice",)

    def __init__(
        self,
        board: Board,
        pitch: float | Sequence[int],
        subdomains: Sequence[int],
        *,
        thickest: float = 0.4,
        air: float | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        store: Store | None = None,
    ) -> None:
        if not isinstance(board, Board):
            raise LmorError(f"`board` is {board!r}; pass the result of read_board.")
        bounds = bounds_of(board, region, air if air and is_finite(air) else 0.0)
        self.lattice = create_lattice(board.stackup, bounds, pitch, subdomains, thickest, air)
        self._cell_markers: Mapping[str, Marker] = {}
        self._facet_markers: Mapping[str, tuple[int, Marker]] = {}
        self._nets: Collection[str] | None = None
        if nets is not None:
            self._nets = {nets} if isinstance(nets, str) else {*nets}
        self._store, self._stackup = store or Store(), board.stackup
        self._staircases: dict[int, Staircase] = {}
        self.board = board
        self._sealed = True

    @property
    def grid(self) -> Grid:
        """The subdomains."""
        return self.lattice.grid

    @property
    def board(self) -> Board:
        """The board. Another one must have the same stack-up."""
        return self._board

    @board.setter
    def board(self, board: Board) -> None:
        if not isinstance(board, Board) or board.stackup.layers != self._stackup.layers:
            raise LmorError("The new board must be a Board with the same stack-up; or start anew.")
        if self._nets is not None:
            self._nets = {board.net(name) for name in self._nets}
        self._board, self._raster = board, Raster(board, self.lattice, self._nets)
        self._keys: dict[int, str] = {}
        area = math.prod(self.lattice.pitch)
        shares = [h.shape.length * PLATING / max(h.shape.area, area) for h in self._raster.holes]
        self._barrel_kinds = np.abs(np.log(np.c_[shares] / BARREL_SHARES)).argmin(axis=1)

    def mark(self, cells: Mapping[str, Marker], facets: Mapping[str, tuple[int, Marker]]) -> None:
        """Set further groups by name. Facets are given by an axis, and the voxels above them."""
        self._cell_markers, self._facet_markers, self._keys = dict(cells), dict(facets), {}

    def keeps(self, net: str) -> bool:
        """Whether a net's copper is in the model."""
        return self._nets is None or net in self._nets

    def check(self) -> None:
        """Warn where the staircase shorts two nets or breaks one."""
        shorts, broken = self._raster.faults()
        for kind, names in (("shorts", [" and ".join(s) for s in shorts]), ("breaks", broken)):
            if names:
                more = f", and {len(names) - 5} more" if len(names) > 5 else ""
                warnings.warn(
                    f"The grid of {max(self.lattice.pitch):.3g} mm {kind} the nets "
                    f"{', '.join(names[:5])}{more}. Use a finer pitch where that matters.",
                    LmorWarning,
                    stacklevel=2,
                )

    def groups(self) -> list[Group]:
        """The groups of the whole model."""
        barrels = [f"barrel {k}" for k in range(len(BARREL_SHARES))]
        laminates = [layer.name for layer in self._stackup.layers if not layer.is_copper]
        cells = [*laminates, "air", *barrels, "copper", *self._cell_markers]
        facets = ["sheets", *self._facet_markers]
        return [Group(3, k, name) for k, name in enumerate(cells, 1)] + [
            Group(2, k, name) for k, name in enumerate(facets, len(cells) + 1)
        ]

    def keys(self, labels: Iterable[int]) -> dict[int, str]:
        """A hash of the voxels of each subdomain that has any."""
        for label in (label for label in labels if label not in self._keys):
            solid, cells, facets = self._voxels(label)
            corners = [self.lattice.planes[k][part] for k, part in enumerate(self._span(label))]
            self._keys[label] = digest(corners, solid, cells, facets) if cells else ""
        return {label: key for label in labels if (key := self._keys[label])}

    def mesh(self, label: int) -> LocalMesh:
        """A subdomain's hexahedra."""
        solid, cells, facets = self._voxels(label)
        own = solid[1:-1, 1:-1, None].repeat(self.lattice.shape[2], axis=2)
        axes = [self.lattice.planes[k][part] for k, part in enumerate(self._span(label))]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        nodes = np.arange(points.size // 3).reshape(points.shape[:3])

        def corners(voxels: Array, offsets: Array) -> Array:
            return nodes[tuple(np.moveaxis(np.argwhere(voxels)[:, None] + offsets, 2, 0))]

        cut = []
        for axis in (0, 1):
            for side, (edge, beyond) in enumerate([(0, 0), (-1, -1)]):
                facing = np.zeros_like(own)
                neighbours = solid.take(beyond, axis)[1:-1, None]
                np.moveaxis(facing, axis, 0)[edge] = own.take(edge, axis) & neighbours
                cut.append(corners(facing, _CORNERS[_CORNERS[:, axis] == side]))
        return create_local_mesh(
            points.reshape(-1, 3),
            corners(own, _CORNERS),
            np.vstack(cut),
            {name: np.flatnonzero(voxels[own]) for name, voxels in cells.items()},
            {n: corners(v, _CORNERS[_CORNERS[:, axis] == 0]) for n, (axis, v) in facets.items()},
        )

    def release(self) -> None:
        """Nothing is held between meshes."""

    def solid(self, window: Window) -> Array:
        """Which columns of a window are in the model."""
        x, y = self.lattice.centres(window)
        (left, right), (top, bottom) = (planes[[0, -1]] for planes in self.lattice.planes[:2])
        inside = (left < x) & (x < right) & (top < y) & (y < bottom)
        return (
            inside if self.lattice.sheets else inside & (self._raster.outline.sample(window) >= 0)
        )

    def metal(self, window: Window) -> tuple[Array, Array]:
        """The voxels (x, y, z) of a window that have a copper sheet below, and those in barrels."""
        shape = *(w.stop - w.start for w in window), self.lattice.shape[2]
        sheets, barrels = np.zeros((2, *shape), dtype=bool)
        for label in range(len(self.grid)):
            own = self.lattice.window(label)
            common = [
                (max(w.start, o.start), min(w.stop, o.stop))
                for w, o in zip(window, own, strict=True)
            ]
            if any(start >= stop for start, stop in common):
                continue
            here, there = (
                tuple(slice(a - w.start, b - w.start) for (a, b), w in zip(common, ws, strict=True))
                for ws in (window, own)
            )
            _, cells, facets = self._voxels(label)
            if "sheets" in facets:
                sheets[here] = facets["sheets"][1][there]
            for name in (name for name in cells if name.startswith("barrel ")):
                barrels[here] |= cells[name][there]
        return sheets, barrels

    def _span(self, label: int) -> list[slice]:
        return [*(slice(w.start, w.stop + 1) for w in self.lattice.window(label)), slice(None)]

    def _voxels(self, label: int) -> tuple[Array, dict[str, Array], dict[str, tuple[int, Array]]]:
        """The solid columns with a rim of the neighbours', and the groups that are not empty."""
        lattice, raster = self.lattice, self._raster
        x, y = window = lattice.window(label)
        solid = self.solid((slice(x.start - 1, x.stop + 1), slice(y.start - 1, y.stop + 1)))
        own = solid[1:-1, 1:-1, None]
        board = raster.outline.sample(window)[:, :, None] >= 0
        fillings = np.array([name or "" for name in lattice.fillings])
        cells = {name: board & (fillings == name) for name in set(fillings.tolist()) - {""}}
        cells["air"] = ~board | (fillings == "")
        copper = np.zeros(cells["air"].shape, dtype=bool)
        for layer, columns in zip(lattice.copper, self._staircase(label), strict=True):
            copper[:, :, lattice.copper[layer]] = columns
        facets = {
            name: (axis, marker(window)) for name, (axis, marker) in self._facet_markers.items()
        }
        if lattice.sheets:
            facets["sheets"] = 2, copper
        else:
            cells["copper"] = copper
        barrels = raster.barrels.sample(window)
        for k in np.unique(barrels[barrels >= 0]):
            top, bottom = (lattice.copper[raster.holes[k].layers[end]] for end in (0, -1))
            group = cells.setdefault(f"barrel {self._barrel_kinds[k]}", np.zeros_like(copper))
            group[barrels == k, bottom : top + (not lattice.sheets)] = True
        cells |= {name: marker(window) for name, marker in self._cell_markers.items()}
        return (
            solid,
            {name: voxels & own for name, voxels in cells.items() if (voxels & own).any()},
            {name: (axis, v & own) for name, (axis, v) in facets.items() if (v & own).any()},
        )

    def _staircase(self, label: int) -> Array:
        """A subdomain's copper. The last one stands if it differs only where edges have jittered.

        Such a column is marginal on both boards. On the new one alone, the edge may have come
        from as far as a pitch away.
        """
        lattice, window = self.lattice, self.lattice.window(label)
        layers = [self._raster.copper[layer] for layer in lattice.copper]
        new = np.array([shapes.sample(window) >= 0 for shapes in layers])
        x, y = lattice.centres(window)
        key = key_of("staircase", digest(x, y), list(lattice.copper), sorted(self._nets or ()))
        old = self._staircases.get(label) or self._store.get(key)
        if old is None or (new != old.copper).any():
            marginal = np.array([shapes.near_an_edge(window, SLACK) for shapes in layers])
            if old is None or ((new != old.copper) & ~(marginal & old.marginal)).any():
                self._store.put(key, old := Staircase(new, marginal))
        self._staircases[label] = old
        return old.copper


def bounds_of(board: Board, region: Bounds | None, margin: float = 0.0) -> Bounds:
    """The region, or else the outline's bounding box with a margin."""
    if region is None:
        left, top, right, bottom = board.outline.bounds
        return left - margin, top - margin, right + margin, bottom + margin
    if not (
        len(region) == 4
        and all(map(is_finite, region))
        and region[0] < region[2]
        and region[1] < region[3]
        and (shapely.box(*region) & board.outline).area > 0
    ):
        within = ", ".join(f"{value:g}" for value in board.outline.bounds)
        raise LmorError(f"The region is {region!r}; pass left, top, right, bottom within {within}.")
    return region
