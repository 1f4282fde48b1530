"""From a board and its ports to the tiles' systems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.circuit import Circuit, Settings, create_circuit
from lmor_fenicsx.pcb.fitted.conductors import Copper
from lmor_fenicsx.pcb.fitted.discretization import Discretization, SizeCheck, discretize
from lmor_fenicsx.pcb.fitted.filling import Prisms
from lmor_fenicsx.pcb.fitted.paths import Unresolved
from lmor_fenicsx.pcb.fitted.reach import Reach, find_reach
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.fitted.sizes import (
    Levels,
    Sizes,
    choose_sizes,
    create_levels,
    shortest_wavelength,
    unresolved_band,
)
from lmor_fenicsx.pcb.fitted.system import Band, TileSystem, split_system
from lmor_fenicsx.pcb.fitted.tiles import Tiling, bisected_tiling, even_tiling
from lmor_fenicsx.pcb.kicad.board import Board

_REFINEMENTS = 2
"""So often the cells at the copper's edges are halved, to keep a net whole and apart."""

_WIDENINGS = 3
"""So often the margin is doubled, in search of a return path."""


@dataclass(frozen=True)
class SignalModel:
    """One revision of a board.

    Attributes:
        board: With the nets that are kept.
        ports: As placed.
        copper: The signals and the rest.
        sizes: Of the cells.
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
    prisms: Prisms
    band: Band
    tiling: Tiling
    systems: Mapping[int, TileSystem]
    doubts: Sequence[str]


def create_model(
    board: Board, settings: Settings, check_size: SizeCheck, earlier: SignalModel | None = None
) -> SignalModel:
    """Mesh a board. The sizes and the tiles of an earlier revision stay as long as they serve."""
    circuit = create_circuit(board, settings)
    board, ports, copper, doubts = circuit.board, circuit.ports, circuit.copper, [*circuit.doubts]
    wavelength = shortest_wavelength(board.stackup, settings.band[1])
    sizes = choose_sizes(board, copper, wavelength, settings.pitch)
    stackups = [(b.stackup, b.stackup.masks) for b in (board, earlier.board if earlier else board)]
    if earlier and stackups[0] == stackups[1] and _serves(earlier.sizes, sizes):
        sizes = earlier.sizes
    reach = find_reach(board, copper, ports, settings.air, settings.region)
    sizes, meshed = _resolved(circuit, settings, reach, sizes, check_size)
    for margin in (2**k * settings.air for k in range(1, _WIDENINGS + 1)):
        if meshed.unjoined:
            # The return current is in the copper, so the air stays as high as it is.
            wider = replace(
                find_reach(board, copper, ports, margin, settings.region), air=reach.air
            )
            if not (found := _resolved(circuit, settings, wider, sizes, check_size))[1].unjoined:
                sizes, meshed = found
    doubts += [
        f"The model has no copper that joins the references of {names}, so the return current "
        "flows through capacitance and the absorbing walls. If the board has such copper, give "
        "more air or a finer pitch. Otherwise choose other references."
        for names in meshed.unjoined
    ]
    doubts += unresolved_band(board.stackup, settings.band[1], sizes.step)
    prisms, (low, high) = meshed.prisms, board.stackup.z(sizes.tracked[0])
    if earlier is not None and sizes is earlier.sizes:
        tiling = earlier.tiling
    elif settings.subdomains is not None:
        tiling = even_tiling(prisms, settings.subdomains)
    else:
        tiling = bisected_tiling(prisms)
    band, labels = Band(*settings.band, high - low), tiling.labels(prisms)
    systems = split_system(meshed.energies, band, meshed.ports, meshed.parts, labels)
    return SignalModel(board, ports, copper, sizes, prisms, band, tiling, systems, doubts)


def _resolved(
    circuit: Circuit, settings: Settings, reach: Reach, sizes: Sizes, check_size: SizeCheck
) -> tuple[Sizes, Discretization]:
    """The first mesh that keeps the signals whole and apart, from these sizes down."""
    refinements = 0
    while True:
        levels = create_levels(circuit.board.stackup, sizes, reach.air, settings.thickest)
        check_size(_least_unknowns(circuit.copper, reach, sizes, levels))
        try:
            return sizes, discretize(circuit, reach, sizes, levels, settings.region, check_size)
        except Unresolved as error:
            if (refinements := refinements + 1) > _REFINEMENTS:
                raise LmorError(
                    f"{error} Its finest cells have {1e3 * sizes.edge:.2g} µm. Widen the copper "
                    "or the clearance there, or give a finer pitch."
                ) from None
        sizes = replace(sizes, edge=sizes.edge / 2, step=sizes.step / 2)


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
