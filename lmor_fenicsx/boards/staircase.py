"""The thesis' staircase of voxels as a model of signals, with its ports."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from lmor_fenicsx.boards.ports import find_gap
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.references import ground_nets
from lmor_fenicsx.pcb.fitted.sites import Port, find_site
from lmor_fenicsx.pcb.fitted.sizes import unresolved_band
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import BARREL_SHARES, VoxelModel, bounds_of
from lmor_fenicsx.physics.grouped import VerticalPort, grouped_maxwell, lowest_frequency
from lmor_fenicsx.runtime.store import Store
from lmor_fenicsx.sources.local_source import FormsFunction

_SLAB = 12
"""Voxels across a subdomain, unless the user chooses."""

_PITCH, _THICKEST = 0.2, 0.3


def create_voxels(
    board: Board,
    pitch: float | None,
    thickest: float | None,
    air: float,
    subdomains: Sequence[int] | None,
    region: Bounds | None,
    nets: Iterable[str] | None,
    store: Store,
) -> VoxelModel:
    """By default the subdomains are slabs across the longer side."""
    pitch, thickest = pitch or _PITCH, _THICKEST if thickest is None else thickest
    if subdomains is None:
        box = bounds_of(board, region, air)
        sides = [box[k + 2] - box[k] for k in (0, 1)]
        subdomains = [1, 1]
        subdomains[int(np.argmax(sides))] = math.ceil(max(sides) / pitch / _SLAB)
    return VoxelModel(
        board, pitch, subdomains, thickest=thickest, air=air, region=region, nets=nets, store=store
    )


def staircase_forms(board: Board, top: float, ports: list[VerticalPort]) -> FormsFunction:
    """The forms hold the list of ports, which may be changed in place."""
    laminates = {
        layer.name: (layer.permittivity, layer.loss_tangent)
        for layer in board.stackup.layers
        if not layer.is_copper
    }
    return partial(
        grouped_maxwell,
        top=top,
        dielectrics=laminates,
        ports=ports,
        metal_facets="sheets",
        metal_cells=[f"barrel {n}" for n in range(len(BARREL_SHARES))],
    )


def mark_ports(
    model: VoxelModel, ports: Sequence[Port], resistances: Sequence[float]
) -> list[VerticalPort]:
    """Name the ports' facets in the model."""
    for port in ports:
        if port != Port(port.place) or find_site(model.board, port.place).direction:
            raise LmorError(
                f"The staircase has no port such as {port.place}. Call `s_parameters`, with the "
                "default method and the problem's own forms."
            )
    gaps = {f"port {n}": find_gap(model, port.place) for n, port in enumerate(ports, 1)}
    levels = model.lattice.shape[2]
    model.mark({}, {name: (g.axis, partial(g.marker, levels)) for name, g in gaps.items()})
    return [
        VerticalPort(name, gap.width, gap.height, resistance)
        for (name, gap), resistance in zip(gaps.items(), resistances, strict=True)
    ]


def doubts_about(model: VoxelModel, ports: Sequence[Port], top: float) -> list[str]:
    """Ports that end on no ground, and a band that the voxels cannot resolve."""
    grounds = ground_nets(model.board)
    return [
        f"The port {port.place} ends on the net {net}, which is no ground and may carry no return "
        "current. Leave `pitch` out, or choose the port's reference."
        for port in ports
        if (net := find_gap(model, port.place).reference) not in grounds
    ] + unresolved_band(model.board.stackup, top, max(model.lattice.pitch))


def check_frequency(model: VoxelModel, frequency: float) -> None:
    """Refuse a frequency at which round-off may pass a thousandth of the field."""
    lowest = lowest_frequency(np.diff(planes).min() for planes in model.lattice.planes)
    if frequency < lowest:
        raise LmorError(
            f"{frequency:g} Hz is too low for these voxels: round-off would swamp the field. Give "
            f"frequencies in hertz, from {1.05 * lowest:.2g} on, or use larger voxels."
        )
