"""From a board and its ports to the tiles' systems."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.conductors import Conductor, Copper, filled, sort_copper
from lmor_fenicsx.pcb.fitted.connections import check_breaks, check_shorts, pieces_of
from lmor_fenicsx.pcb.fitted.filling import Prisms, fill_prisms
from lmor_fenicsx.pcb.fitted.integration import Energies, integrate
from lmor_fenicsx.pcb.fitted.paths import Unresolved, part_voltage, port_voltage
from lmor_fenicsx.pcb.fitted.plan import create_plan
from lmor_fenicsx.pcb.fitted.points import create_points
from lmor_fenicsx.pcb.fitted.reach import Reach, find_reach
from lmor_fenicsx.pcb.fitted.references import PlacedPort, ground_nets, place_port
from lmor_fenicsx.pcb.fitted.sites import Port, Site, find_parts, find_site
from lmor_fenicsx.pcb.fitted.sizes import (
    Levels,
    Sizes,
    choose_sizes,
    create_levels,
    shortest_wavelength,
    unresolved_band,
)
from lmor_fenicsx.pcb.fitted.system import Band, Lumped, TileSystem, split_system
from lmor_fenicsx.pcb.fitted.tiles import Tiling, bisected_tiling, even_tiling
from lmor_fenicsx.pcb.kicad.board import Board, merged, polygons
from lmor_fenicsx.pcb.voxel.lattice import Bounds

_REFINEMENTS = 2
"""So often the cells at the copper's edges are halved, to keep a net whole and apart."""

_WIDENINGS = 2
"""So often the margin is doubled, in search of a return path."""

type SizeCheck = Callable[[float], None]
"""Refuses a model that will have at least so many unknowns, if it cannot fit."""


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
class SignalModel:
    """One revision of a board.

    Attributes:
        board: With the nets that are kept.
        ports: As placed.
        copper: The signals and the rest.
        sizes: Of the cells.
        reach: Where the model ends.
        prisms: The mesh.
        band: The weights of the terms.
        tiling: The subdomains.
        systems: Their terms.
        doubts: What the user is to be warned of.
    """

    board: Board
    ports: tuple[PlacedPort, ...]
    copper: Copper
    sizes: Sizes
    reach: Reach
    prisms: Prisms
    band: Band
    tiling: Tiling
    systems: Mapping[int, TileSystem]
    doubts: Sequence[str]


@dataclass(frozen=True)
class _Meshed:
    prisms: Prisms
    energies: Energies
    ports: list[Lumped]
    parts: list[Lumped]
    unjoined: list[str]
    """The ports whose reference the mesh does not join to that of an earlier port of that net."""


def create_model(
    board: Board, settings: Settings, check_size: SizeCheck, earlier: SignalModel | None = None
) -> SignalModel:
    """Mesh a board. The sizes and the tiles of an earlier revision stay as long as they serve."""
    board, sites, ports, copper, doubts = _with_ports(board, settings)
    wavelength = shortest_wavelength(board.stackup, settings.band[1])
    sizes = choose_sizes(board, copper, wavelength, settings.pitch)
    stackups = [(b.stackup, b.stackup.masks) for b in (board, earlier.board if earlier else board)]
    if earlier and stackups[0] == stackups[1] and _serves(earlier.sizes, sizes):
        sizes = earlier.sizes
    else:
        earlier = None
    margin, refinements, widenings = settings.air, 0, 0
    while True:
        reach = find_reach(board, copper, ports, margin, settings.region)
        levels = create_levels(board.stackup, sizes, reach.air, settings.thickest)
        check_size(_least_unknowns(copper, reach, sizes, levels))
        try:
            meshed = _mesh(
                board, sites, ports, copper, reach, sizes, levels, settings.region, check_size
            )
        except Unresolved as error:
            if (refinements := refinements + 1) > _REFINEMENTS:
                raise LmorError(
                    f"{error} Its finest cells have {1e3 * sizes.edge:.2g} µm. Widen the copper "
                    "or the clearance there, or give a finer pitch."
                ) from None
            sizes, earlier = replace(sizes, edge=sizes.edge / 2, step=sizes.step / 2), None
            continue
        is_whole = merged(reach.areas[1:-1]).covers(board.outline) or settings.region is not None
        if not meshed.unjoined or is_whole or (widenings := widenings + 1) > _WIDENINGS:
            break
        margin = 2 * max(margin, min(reach.air) or margin)
    doubts += [
        f"The model has no copper that joins the references of {names}, so the return current "
        "flows through capacitance and the absorbing walls. Choose other references, or more air."
        for names in meshed.unjoined
    ]
    doubts += unresolved_band(board.stackup, settings.band[1], sizes.step)
    prisms, (low, high) = meshed.prisms, board.stackup.z(sizes.tracked[0])
    if earlier is not None:
        tiling = earlier.tiling
    elif settings.subdomains is not None:
        tiling = even_tiling(prisms, settings.subdomains)
    else:
        tiling = bisected_tiling(prisms)
    band, labels = Band(*settings.band, high - low), tiling.labels(prisms)
    systems = split_system(meshed.energies, band, meshed.ports, meshed.parts, labels)
    return SignalModel(board, ports, copper, sizes, reach, prisms, band, tiling, systems, doubts)


def _with_ports(
    board: Board, settings: Settings
) -> tuple[Board, list[Site], tuple[PlacedPort, ...], Copper, list[str]]:
    """The board with the nets that are kept, the ports on it, its copper, and the doubts."""
    sites, grounds = [find_site(board, port.place) for port in settings.ports], ground_nets(board)
    placed = [
        place_port(board, *each, grounds)
        for each in zip(sites, settings.ports, settings.resistances, strict=True)
    ]
    ports, doubts = [port for port, _ in placed], [text for _, texts in placed for text in texts]
    for k, (site, port) in enumerate(zip(sites, ports, strict=True)):
        if any(
            other.shape.equals(site.shape) and other.layers == site.layers for other in sites[:k]
        ):
            raise LmorError(f"The port {site.name} is there twice; give it once.")
        if settings.region and not shapely.box(*settings.region).intersects(
            shapely.Point(site.position)
        ):
            raise LmorError(f"The port {site.name} is outside the region; widen that.")
        if port.reference != ports[0].reference:
            doubts.append(
                f"The ports {ports[0].name} and {port.name} end on different nets, "
                f"{ports[0].reference} and {port.reference}, which no copper joins. Choose one "
                "reference for both, unless that is meant."
            )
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
    return board, sites, remarked, copper, doubts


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


def _serves(earlier: Sizes, wanted: Sizes) -> bool:
    return earlier.edge < 1.3 * wanted.edge and {*wanted.tracked} <= {*earlier.tracked}


def _least_unknowns(copper: Copper, reach: Reach, sizes: Sizes, levels: Levels) -> float:
    """Each node has at least three unknowns in each slab of a cavity that reaches it."""
    slabs = np.bincount(levels.cavities[levels.cavities >= 0], minlength=len(reach.areas))
    nodes = np.array([area.area for area in reach.areas]) / sizes.largest**2
    for layer, name in enumerate(levels.copper):
        outlines = [each.shapes[name].boundary for each in copper.signals if name in each.shapes]
        for cavity in layer, layer + 1:
            length = sum((outline & reach.areas[cavity]).length for outline in outlines)
            nodes[cavity] = max(nodes[cavity], 2 * length / sizes.step)
    return float(3 * nodes @ slabs)


def _mesh(
    board: Board,
    sites: Sequence[Site],
    ports: Sequence[PlacedPort],
    copper: Copper,
    reach: Reach,
    sizes: Sizes,
    levels: Levels,
    region: Bounds | None,
    check_size: SizeCheck,
) -> _Meshed:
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

    meshed, returns = _Meshed(prisms, energies, [], [], []), dict[str, tuple[str, int]]()
    for site, port in zip(sites, ports, strict=True):
        ends = conductor(site, port.layer), of_nets[port.reference]
        voltage, plane, node = port_voltage(prisms, site, port, ends, sizes.edge)
        meshed.ports.append(Lumped("resistors", port.resistance, voltage))
        first, piece = returns.setdefault(port.reference, (port.name, pieces[plane, node]))
        if piece != pieces[plane, node]:
            meshed.unjoined.append(f"{first} and {port.name}")
    for part in copper.parts.values():
        one, other = (conductor(pad, pad.layers[0]) for pad in part.pads)
        voltage = part_voltage(prisms, part.pads, (one, other), sizes.edge)
        meshed.parts.append(Lumped(part.kind, part.value, voltage))
    return meshed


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
