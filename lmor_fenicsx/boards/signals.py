"""S-parameters of a board's region, between lumped ports on its pads."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.constants import speed_of_light

from lmor_fenicsx.boards.ports import Gap, find_gap
from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Parameters, Range
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.budget import budget_of
from lmor_fenicsx.pcb.voxel.lattice import Bounds, Lattice
from lmor_fenicsx.pcb.voxel.voxels import BARREL_SHARES, VoxelModel, bounds_of
from lmor_fenicsx.physics import VACUUM_IMPEDANCE, Scattering
from lmor_fenicsx.physics.equation import read_band
from lmor_fenicsx.physics.scattering import create_scattering, read_frequencies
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

    # The reduced systems are tiny, while each step of enrichment factorizes subdomains again.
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
            self._ports = tuple(ports)
            self._gaps: list[Gap] = []
            self._place_ports()
            lowest = _lowest_frequency(model.lattice)
            _check_frequency(frequencies.low, lowest)
        self._lowest, gaps = lowest, self._gaps
        self._references = np.full(len(gaps), float(resistance))
        self.budget = budget_of(model)
        self.budget.check(comm)
        laminates = [
            (layer.name, layer.permittivity, layer.loss_tangent)
            for layer in board.stackup.layers
            if not layer.is_copper
        ]
        super().__init__(
            model,
            partial(
                _forms, laminates=laminates, gaps=gaps, resistance=resistance, top=frequencies.high
            ),
            comm=comm,
            parameters={"frequency": frequencies, "port": Range(1, len(gaps))},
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
        """The forms hold the list of gaps, so it is changed in place."""
        self._gaps[:] = [find_gap(self.model, name) for name in self._ports]
        levels = self.model.lattice.shape[2]
        markers = [(gap.axis, partial(gap.marker, levels)) for gap in self._gaps]
        self.model.mark({}, {f"port {number}": each for number, each in enumerate(markers, 1)})

    def s_parameters(self, frequencies: Iterable[float], *, tol: float = 1e-2) -> Scattering:
        """Drive each port at each of the rising frequencies. `tol` is the fields'. Collective."""
        values, ports = read_frequencies(frequencies), range(1, len(self._references) + 1)
        _check_frequency(values[0], self._lowest)
        flat = self.sweep([{"frequency": f, "port": j} for f in values for j in ports], tol=tol)
        return create_scattering(values, flat, self._references, self._context.comm)


def _lowest_frequency(lattice: Lattice) -> float:
    """Where round-off may reach a thousandth of the field; see `physics.maxwell`."""
    inverse_square = sum(np.diff(planes).min() ** -2 for planes in lattice.planes)
    return math.sqrt(10 * EPS * inverse_square / 1e-3) * speed_of_light / (2e-3 * math.pi)


def _check_frequency(frequency: float, lowest: float) -> None:
    if frequency < lowest:
        raise LmorError(
            f"{frequency:g} Hz is too low for these voxels: round-off would swamp the field. Give "
            f"frequencies in hertz, from {1.05 * lowest:.2g} on, or use larger voxels."
        )


def _forms(
    data: Any,
    laminates: Sequence[tuple[str, float, float]],
    gaps: Sequence[Gap],
    resistance: float,
    top: float,
) -> dict[str, Any]:
    """`curl E · curl v − k² ε E · v`, and on a port `i k Z₀ Y E · v`, with k in 1/mm.

    A port's sheet has the admittance `Y = |height| / (width R)`. Its output is its voltage over
    `√R`, and `2 i k Z₀` times that form drives it with a unit wave.
    """
    domain, k = data.mesh, 2e-3 * math.pi * top / speed_of_light
    V, Q = (fem.functionspace(domain, element) for element in (("N1curl", 1), ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 2})
    dS = ufl.Measure(
        "dS", domain, subdomain_data=data.facet_tags, metadata={"quadrature_degree": 2}
    )
    inertia, losses = fem.Function(Q), fem.Function(Q)
    inertia.x.array[:] = k**2
    for name, permittivity, tangent in laminates:
        cells = Q.dofmap.list[data.cells(name), 0]
        inertia.x.array[cells], losses.x.array[cells] = k**2 * permittivity * np.c_[[1, tangent]]
    sheets, outputs = [], {}
    for number, gap in enumerate(gaps, 1):
        on = dS(data.tag(f"port {number}"))
        admittance = abs(gap.height) / (gap.width * resistance)
        scale, weight = (
            fem.Constant(domain, inertia.dtype.type(admittance * factor))
            for factor in (k * VACUUM_IMPEDANCE, math.sqrt(resistance) / gap.height)
        )
        # Only the component along the gap meets the resistor.
        sheets.append(scale * ufl.inner(u[2]("+"), v[2]("+")) * on)
        outputs[f"port {number}"] = ufl.inner(weight, v[2]("+")) * on
    a = [
        (1.0, ufl.inner(ufl.curl(u), ufl.curl(v)) * dx),
        (lambda p: -((p["frequency"] / top) ** 2), inertia * ufl.inner(u, v) * dx),
        (lambda p: 1j * (p["frequency"] / top) ** 2, losses * ufl.inner(u, v) * dx),
        (lambda p: 1j * p["frequency"] / top, sum(sheets)),
    ]

    def drive(number: int, p: Parameters) -> complex:
        return 2j * k * VACUUM_IMPEDANCE * p["frequency"] / top * (p["port"] == number)

    barrels = np.concatenate([data.cells(f"barrel {n}") for n in range(len(BARREL_SHARES))])
    domain.topology.create_connectivity(3, 3)
    metal = np.union1d(
        fem.locate_dofs_topological(V, 2, data.facets("sheets")),
        fem.locate_dofs_topological(V, 3, barrels),
    )
    return {
        "a": a,
        "L": [(partial(drive, n), form) for n, form in enumerate(outputs.values(), 1)],
        "bcs": [fem.dirichletbc(fem.Function(V), metal)],
        "product": sum(form for _, form in a),
        "outputs": outputs,
    }
