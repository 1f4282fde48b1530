"""A board with its ports and parts attached, as far as that needs no mesh."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import shapely

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.conductors import Copper, sort_copper
from lmor_fenicsx.pcb.fitted.references import PlacedPort, ground_nets, place_port
from lmor_fenicsx.pcb.fitted.sites import Port, Site, find_parts, find_site
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.lattice import Bounds


@dataclass(frozen=True)
class Settings:
    """The arguments of `BoardSignals` that the model depends on. `values` are by kind of part."""

    ports: Sequence[Port]
    resistances: Sequence[float]
    band: tuple[float, float]
    values: Mapping[str, Any]
    pitch: float | None
    thickest: float | None
    air: float
    subdomains: Sequence[int] | None
    region: Bounds | None
    nets: Collection[str] | None


@dataclass(frozen=True)
class Circuit:
    """What is to be meshed.

    Attributes:
        board: With the nets that are kept.
        sites: The ports'.
        ports: As placed.
        copper: The signals and the rest.
        doubts: What the user is to be warned of.
    """

    board: Board
    sites: Sequence[Site]
    ports: tuple[PlacedPort, ...]
    copper: Copper
    doubts: Sequence[str]


def create_circuit(board: Board, settings: Settings) -> Circuit:
    """Place the ports and the parts, and find the copper that they drive."""
    sites = [find_site(board, port.place) for port in settings.ports]
    for k, site in enumerate(sites):
        if any(each.shape.equals(site.shape) and each.layers == site.layers for each in sites[:k]):
            raise LmorError(f"The port {site.name} is there twice; give it once.")
    grounds = ground_nets(board, {site.net for site in sites})
    placed = [
        place_port(board, site, port, resistance, grounds)
        for site, port, resistance in zip(sites, settings.ports, settings.resistances, strict=True)
    ]
    ports, doubts = [port for port, _ in placed], [text for _, texts in placed for text in texts]
    doubts += [
        f"The ports {ports[0].name} and {port.name} end on different nets, {ports[0].reference} "
        f"and {port.reference}, which no copper joins. Choose one reference for both, unless that "
        "is meant."
        for port in ports
        if port.reference != ports[0].reference
    ]
    if settings.nets is not None:
        board = _with_nets(board, {board.net(net) for net in settings.nets}, ports)
    parts, references = find_parts(board, settings.values), [port.reference for port in ports]
    copper = sort_copper(board, sites, parts, references, grounds)
    doubts += [
        f"{name} is on none of the ports' nets, so its value is not used."
        for name in parts
        if name not in copper.parts
    ]
    remarked = tuple(replace(port, remark=copper.remarks.get(port.name, "")) for port in ports)
    circuit = Circuit(board, sites, remarked, copper, doubts)
    if settings.region is not None:
        _check_region(circuit, shapely.box(*settings.region))
    return circuit


def _check_region(circuit: Circuit, region: shapely.Polygon) -> None:
    pads = [pad for part in circuit.copper.parts.values() for pad in part.pads]
    for site in (*circuit.sites, *pads):
        if not shapely.intersects_xy(region, *site.position):
            raise LmorError(f"{site.name} is outside the region; widen that.")
    for port in circuit.ports:
        for layer in port.reference_layers:
            if not region.intersects(circuit.board.net_copper[layer][port.reference]):
                raise LmorError(
                    f"The port {port.name} ends on {port.reference} on {layer}, which is outside "
                    "the region; widen that."
                )


def _with_nets(board: Board, nets: set[str], ports: Sequence[PlacedPort]) -> Board:
    for port in ports:
        if dropped := [net for net in (port.net, port.reference) if net not in nets]:
            raise LmorError(
                f"The port {port.name} ends on the net {dropped[0]}; add it to the nets kept."
            )
    copper = {
        layer: {net: shape for net, shape in by_net.items() if net in nets}
        for layer, by_net in board.net_copper.items()
    }
    vias, holes = (
        tuple(h for h in each if h.net in nets) for each in (board.vias, board.pad_holes)
    )
    return replace(board, net_copper=copper, vias=vias, pad_holes=holes)
