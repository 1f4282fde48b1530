"""From a circuit and the cells' sizes to the equations, checked against the copper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from lmor_fenicsx.pcb.fitted.circuit import Circuit
from lmor_fenicsx.pcb.fitted.conductors import Conductor, filled
from lmor_fenicsx.pcb.fitted.connections import check_breaks, check_shorts, pieces_of
from lmor_fenicsx.pcb.fitted.filling import Prisms, fill_prisms
from lmor_fenicsx.pcb.fitted.integration import Energies, integrate
from lmor_fenicsx.pcb.fitted.paths import exposed_plane, nodes_of, part_voltage, port_voltage
from lmor_fenicsx.pcb.fitted.plan import create_plan
from lmor_fenicsx.pcb.fitted.points import create_points
from lmor_fenicsx.pcb.fitted.reach import Reach
from lmor_fenicsx.pcb.fitted.sites import Site
from lmor_fenicsx.pcb.fitted.sizes import Levels, Sizes
from lmor_fenicsx.pcb.fitted.system import Lumped
from lmor_fenicsx.pcb.kicad.board import Board, merged, polygons
from lmor_fenicsx.pcb.voxel.lattice import Bounds

type SizeCheck = Callable[[float], None]
"""Refuses a model that will have at least so many unknowns, if it cannot fit."""


@dataclass(frozen=True)
class Discretization:
    """A circuit on one mesh.

    Attributes:
        prisms: The mesh.
        energies: The weights on it.
        ports: Their resistors.
        parts: The other lumped elements.
        unjoined: Pairs of ports or pads, in words, that end on one net but on two of its pieces.
    """

    prisms: Prisms
    energies: Energies
    ports: Sequence[Lumped]
    parts: Sequence[Lumped]
    unjoined: Sequence[str]


def discretize(
    circuit: Circuit,
    reach: Reach,
    sizes: Sizes,
    levels: Levels,
    region: Bounds | None,
    check_size: SizeCheck,
) -> Discretization:
    """Raises `Unresolved` where the mesh does not have the signals as the board does."""
    board, ports, copper = circuit.board, circuit.ports, circuit.copper
    others = _within_reach(board, copper.others, reach, sizes)
    references = {port.reference for port in ports}
    plan = create_plan(
        create_points(board, copper.signals, others, references, reach, sizes, region)
    )
    check_size(len(plan.points) * len(levels.z) / 2)
    of_nets = {each.net: k for k, each in enumerate(others, len(copper.signals))}
    signals = [
        (k if each.ground is None else of_nets[each.ground], each)
        for k, each in enumerate(copper.signals)
    ]
    numbered = [*signals, *((of_nets[each.net], each) for each in others)]
    prisms, yielded = fill_prisms(board, plan, levels, reach, numbered)
    check_shorts(prisms, yielded, signals)
    energies = integrate(prisms, board.stackup, sizes, region)
    pieces = pieces_of(prisms, energies.skins > 0)
    check_breaks(prisms, pieces, signals, region)

    def conductor(site: Site, layer: str) -> int:
        on_layer = ((k, each.shapes[layer]) for k, each in signals if layer in each.shapes)
        barrels = (
            (k, hole.shape) for k, each in signals for hole in each.holes if layer in hole.layers
        )
        met = (k for k, shape in (*on_layer, *barrels) if shape.dwithin(site.shape, 2e-3))
        return next(met, of_nets[site.net])

    resistors, parts, ends = [], [], list[tuple[str, str, int]]()
    for site, port in zip(circuit.sites, ports, strict=True):
        numbers = conductor(site, port.layer), of_nets[port.reference]
        voltage, plane, node = port_voltage(prisms, site, port, numbers, sizes.edge)
        resistors.append(Lumped("resistors", port.resistance, voltage))
        ends.append((port.reference, port.name, pieces[plane, node]))
    for part in copper.parts.values():
        plane = exposed_plane(prisms, part.pads[0].layers[0])
        numbered_pads = [(pad, conductor(pad, pad.layers[0])) for pad in part.pads]
        nodes = [nodes_of(prisms, pad, k, plane, sizes.edge) for pad, k in numbered_pads]
        parts.append(
            Lumped(part.kind, part.value, part_voltage(prisms, part.pads, nodes, sizes.edge))
        )
        ends += [
            (pad.net, pad.name, pieces[plane, own[0]])
            for (pad, k), own in zip(numbered_pads, nodes, strict=True)
            if k == of_nets[pad.net]
        ]
    firsts = {net: (name, piece) for net, name, piece in ends[::-1]}
    unjoined = [
        f"{firsts[net][0]} and {name}" for net, name, piece in ends if piece != firsts[net][1]
    ]
    return Discretization(prisms, energies, resistors, parts, unjoined)


def _within_reach(
    board: Board, others: Sequence[Conductor], reach: Reach, sizes: Sizes
) -> list[Conductor]:
    """Their copper in a box that is well beyond the reach, with its plated holes as metal."""
    area = merged(reach.areas).buffer(2 * sizes.step, quad_segs=2)
    box = shapely.box(
        *np.array(area.bounds) + 2 * min(sizes.largest, 5.0) * np.array([-1, -1, 1, 1])
    )
    shapely.prepare(area)
    found = []
    for each in others:
        holes = [hole for hole in each.holes if area.intersects(hole.shape)]
        shapes = {
            layer: filled(polygons(shape & box), holes, layer)
            for layer, shape in each.shapes.items()
            if area.intersects(shape)
        }
        found.append(Conductor(each.net, shapes, holes))
    return found
