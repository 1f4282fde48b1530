"""S-parameters of a board's region, between lumped ports on its pads."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.boards.ports import find_gap
from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.budget import budget_of
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import BARREL_SHARES, VoxelModel, bounds_of
from lmor_fenicsx.physics import Scattering
from lmor_fenicsx.physics.equation import read_band
from lmor_fenicsx.physics.grouped import VerticalPort, grouped_maxwell, lowest_frequency
from lmor_fenicsx.physics.scattering import read_frequencies, sweep_ports
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.meshed import MeshedProblem
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.store import Store

_SLAB = 12
"""Voxels across a subdomain, unless the user chooses."""


class SignalProblem(MeshedProblem):
    """Maxwell's equations on a board, with copper as perfectly conducting sheets.

    The model's outer walls are magnetic, and the field is in V/mm. Its error is an estimate.
    Assigning `board` is the edit; the ports follow their pads. Creation is collective.

    Args:
        board: From `read_board`.
        ports: Pads on an outer layer, such as "J1.1".
        band: The lowest and the highest frequency, in hertz.
        resistance: Of each port, in ohms.
        pitch: In mm. It is as for `VoxelModel`, like `thickest`, `air`, `region` and `nets`.
        subdomains: Their counts along x and y. None cuts slabs across the longer side.
        comm: The ranks that share the subdomains.
        store: A folder in which local results persist, or a `Store`.
        options: The method's settings.

    Attributes:
        model: The voxels.
        budget: Their size and the memory expected.
    """

    _fixed = ("model", "budget")

    # The reduced systems are tiny, while each enrichment has the band swept again.
    _training_share = 0.03

    def __init__(
        self,
        board: Board,
        ports: Sequence[str],
        band: tuple[float, float],
        *,
        resistance: float = 50.0,
        pitch: float = 0.2,
        thickest: float = 0.3,
        air: float = 2.0,
        subdomains: Sequence[int] | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            frequencies = read_band(band)
            if isinstance(ports, str) or not ports:
                raise LmorError(f"`ports` is {ports!r}; pass a list of pads, as ['J1.1', 'J2.1'].")
            if not all(map(is_positive, (resistance, pitch, air))):
                raise LmorError("`resistance`, `pitch` and `air` must be positive numbers.")
            if subdomains is None:
                box = bounds_of(board, region, air)
                sides = [box[k + 2] - box[k] for k in (0, 1)]
                subdomains = [1, 1]
                subdomains[int(np.argmax(sides))] = math.ceil(max(sides) / pitch / _SLAB)
            store = store if isinstance(store, Store) else Store(store)
            self.model = model = VoxelModel(
                board,
                pitch,
                subdomains,
                thickest=thickest,
                air=air,
                region=region,
                nets=nets,
                store=store,
            )
            self._pads, self._resistance = tuple(ports), float(resistance)
            self._ports: list[VerticalPort] = []
            self._place_ports()
            lowest = lowest_frequency(np.diff(planes).min() for planes in model.lattice.planes)
            _check_frequency(frequencies.low, lowest)
        self._lowest = lowest
        self.budget = budget_of(model)
        self.budget.check(comm)
        laminates = {
            layer.name: (layer.permittivity, layer.loss_tangent)
            for layer in board.stackup.layers
            if not layer.is_copper
        }
        super().__init__(
            model,
            partial(
                grouped_maxwell,
                top=frequencies.high,
                dielectrics=laminates,
                ports=self._ports,
                metal_facets="sheets",
                metal_cells=[f"barrel {n}" for n in range(len(BARREL_SHARES))],
            ),
            comm=comm,
            parameters={"frequency": frequencies, "port": Range(1, len(ports))},
            store=store,
            options=options,
        )

    @property
    def board(self) -> Board:
        """The board; assign another revision on all ranks."""
        return self.model.board

    @board.setter
    def board(self, board: Board) -> None:
        with together(self._context.comm):
            old, self.model.board = self.model.board, board
            try:
                self._place_ports()
            except LmorError:
                self.model.board = old
                raise

    def _place_ports(self) -> None:
        """The forms hold the list of ports, so it is changed in place."""
        gaps = {f"port {n}": find_gap(self.model, pad) for n, pad in enumerate(self._pads, 1)}
        self._ports[:] = [
            VerticalPort(name, gap.width, gap.height, self._resistance)
            for name, gap in gaps.items()
        ]
        levels = self.model.lattice.shape[2]
        self.model.mark({}, {name: (g.axis, partial(g.marker, levels)) for name, g in gaps.items()})

    def s_parameters(self, frequencies: Iterable[float], *, tol: float = 1e-2) -> Scattering:
        """Drive each port at each of the rising frequencies. `tol` is the fields'. Collective."""
        values = read_frequencies(frequencies)
        _check_frequency(values[0], self._lowest)
        result = sweep_ports(
            partial(self.sweep, tol=tol),
            lambda frequency, port: {"frequency": frequency, "port": port},
            values,
            np.full(len(self._ports), self._resistance),
            self._context.comm,
        )
        return replace(result, names=self._pads)


def _check_frequency(frequency: float, lowest: float) -> None:
    if frequency < lowest:
        raise LmorError(
            f"{frequency:g} Hz is too low for these voxels: round-off would swamp the field. Give "
            f"frequencies in hertz, from {1.05 * lowest:.2g} on, or use larger voxels."
        )
