"""The steady temperature of a board that footprints heat and the air cools."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.checks import is_finite, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.options import Options
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.budget import budget_of
from lmor_fenicsx.pcb.voxel.lattice import Bounds, Window
from lmor_fenicsx.pcb.voxel.raster import Shapes
from lmor_fenicsx.pcb.voxel.voxels import BARREL_SHARES, Marker, VoxelModel, bounds_of
from lmor_fenicsx.physics.grouped import HeatSource, grouped_heat
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.meshed import MeshedProblem
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.store import Store

COPPER, LAMINATE = 390.0, 0.3
"""Conductivities in W/(m K)."""

_SIDE = 20
"""Voxels along a subdomain's side, unless the user chooses."""


class HeatProblem(MeshedProblem):
    """The rise above the ambient temperature, in kelvin, on the thesis' staircase of voxels.

    The certified error is that against this staircase, on which vias, tracks and gaps come and go
    with the grid. For a board's temperatures use `BoardHeat`.

    A footprint's power enters the outermost voxels under its extent, and `solution.outputs` has
    their mean rise under its reference. Assigning `board` is the edit. Creation is collective.

    Args:
        board: From `read_board`.
        power: Watts by footprint.
        convection: The heat transfer coefficient on all surfaces, in W/(m² K).
        laminate: Its conductivity in W/(m K).
        pitch: In mm. It is as for `VoxelModel`, like `subdomains`, `region` and `nets`.
        comm: The ranks that share the subdomains.
        store: A folder in which local results persist, or a `Store`.
        options: The method's settings.

    Attributes:
        model: The voxels.
        budget: Their size and the memory expected.
    """

    _fixed = ("model", "budget")

    def __init__(
        self,
        board: Board,
        power: Mapping[str, float],
        *,
        convection: float = 10.0,
        laminate: float = LAMINATE,
        pitch: float = 0.2,
        subdomains: Sequence[int] | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            if not (isinstance(power, Mapping) and power and all(map(is_finite, power.values()))):
                raise LmorError(f"`power` is {power!r}; pass watts by footprint, as {{'U1': 0.5}}.")
            if not all(map(is_positive, (convection, laminate, pitch))):
                raise LmorError("`convection`, `laminate` and `pitch` must be positive numbers.")
            if subdomains is None:
                box = bounds_of(board, region)
                subdomains = [math.ceil((box[k + 2] - box[k]) / pitch / _SIDE) for k in (0, 1)]
            store = store if isinstance(store, Store) else Store(store)
            self.model = VoxelModel(board, pitch, subdomains, region=region, nets=nets, store=store)
        self._power = dict(power)
        barrels = {f"barrel {k}": laminate + COPPER * s for k, s in enumerate(BARREL_SHARES)}
        self._conduction = partial(
            grouped_heat,
            conductivities=barrels | {"copper": COPPER},
            background=laminate,
            convection=convection,
        )
        self.budget = budget_of(self.model)
        self.budget.check(comm)
        self._sources: dict[str, HeatSource] = {}
        unheated = partial(self._conduction, sources={})
        super().__init__(self.model, unheated, comm=comm, store=store, options=options)
        self.board = board

    @property
    def board(self) -> Board:
        """The board; assign another revision on all ranks."""
        return self.model.board

    @board.setter
    def board(self, board: Board) -> None:
        before = self.model.board
        try:
            with together(self._context.comm):
                self.model.board = board
                found = {name: _voxels_under(self.model, name) for name in self._power}
        except LmorError:
            self.model.board = before
            raise
        self.model.mark({f"under {name}": marker for name, (marker, _) in found.items()}, {})
        sources = {
            name: HeatSource(f"under {name}", float(self._power[name]), volume)
            for name, (_, volume) in found.items()
        }
        # Assigning forms has every subdomain hashed again, so it is done only if they differ.
        if sources != self._sources:
            self._sources = sources
            self.forms = partial(self._conduction, sources=sources)


def _voxels_under(model: VoxelModel, reference: str) -> tuple[Marker, float]:
    """The outermost voxels under a footprint, and their volume."""
    footprint, lattice = model.board.footprint(reference), model.lattice
    extent, level = Shapes(lattice, [footprint.extent]), lattice.copper[footprint.layer]
    columns = (extent.sample(lattice.whole) >= 0) & model.solid(lattice.whole)
    if not columns.any():
        raise LmorError(f"No voxel lies under {reference}; widen the region, or refine the pitch.")
    volume = columns.sum() * math.prod(lattice.pitch) * np.diff(lattice.planes[2])[level]
    return partial(_under, extent, level, lattice.shape[2]), float(volume)


def _under(extent: Shapes, level: int, levels: int, window: Window) -> Array:
    return (extent.sample(window) >= 0)[:, :, None] & (np.arange(levels) == level)
