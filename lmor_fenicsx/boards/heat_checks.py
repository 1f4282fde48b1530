"""Whether the conditions can be applied to a board's model, and whether its crop can be trusted."""

import warnings
from collections.abc import Collection

import shapely

from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.temperatures import PITCH_TOLERANCE, Temperatures
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.artwork import soldered_pads
from lmor_fenicsx.pcb.voxel.lattice import Bounds


def check_placement(
    board: Board, conditions: Conditions, bounds: Bounds, nets: Collection[str] | None
) -> None:
    """Refuse a named part that lies outside the model, and warn of one that has no pads in it."""
    inside = shapely.box(*bounds) & board.outline
    for reference in _coupled(conditions):
        footprint = board.footprints[reference]
        pads = [pad.shape for pad in soldered_pads(footprint, nets)]
        if not shapely.area(shapely.intersection(pads or [footprint.extent], inside)).any():
            raise _no_contact(reference)
        if not pads and conditions.source(reference) != (0, 0):
            kept = "" if nets is None else " on the nets that are kept"
            warnings.warn(
                f"{reference} has no pads{kept}, so its heat enters the bare laminate under it.",
                LmorWarning,
                stacklevel=4,
            )


def check_contacts(tiles: HeatTiles, conditions: Conditions) -> None:
    """Refuse conditions that find nothing to act on, once the tiles are up to date."""
    for reference in _coupled(conditions):
        if reference not in tiles.areas:
            raise _no_contact(reference)
    present = {name for summary in tiles.models.summaries.values() for name in summary.holders}
    if missing := [target for target in conditions.held if target not in present]:
        raise LmorError(
            f"{missing[0]} is to be held, but the model has nothing of it; widen the region, or "
            "keep its net."
        )


def crop_warnings(cut: float, result: Temperatures) -> list[str]:
    """A warning if the largest rise at the crop's cut is more than a little of a named part's.

    The board beyond the cut has no heat of its own. So by the maximum principle, the crop changes
    no temperature by more than that rise.
    """
    rises = [abs(result.parts[name].rise) for name in result.named]
    least = min(filter(None, rises), default=abs(result.hottest.temperature - result.ambient))
    if cut <= PITCH_TOLERANCE * least:
        return []
    return [
        f"The region cuts a heat path: the board is still {cut:.3g} K from the ambient temperature "
        "at the cut, which no heat passes. Temperatures may be wrong by up to that much. Widen the "
        "region, or leave it out."
    ]


def _coupled(conditions: Conditions) -> list[str]:
    return list(dict.fromkeys([*conditions.power, *conditions.sinks, *conditions.junctions]))


def _no_contact(reference: str) -> LmorError:
    return LmorError(
        f"No voxel lies under {reference}: its pads are outside the board or the region. Widen the "
        "region, or move the part onto the board."
    )
