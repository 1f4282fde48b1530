"""Whether the conditions can be applied to a board's model, and whether its crop can be trusted."""

import warnings
from collections.abc import Collection, Mapping, Sequence

import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.temperatures import PITCH_TOLERANCE, Temperatures
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.pcb.kicad.board import Board, polygons
from lmor_fenicsx.pcb.sheets.artwork import Holder, soldered_pads
from lmor_fenicsx.pcb.voxel.lattice import Bounds


def check_placement(
    board: Board,
    conditions: Conditions,
    holders: Mapping[str, Holder],
    bounds: Bounds,
    nets: Collection[str] | None,
) -> None:
    """Refuse a part outside the model, or a board that nothing cools; warn of doubtful parts."""
    inside, contacts = shapely.box(*bounds) & board.outline, {}
    for reference in conditions.parts:
        footprint = board.footprints[reference]
        pads = [pad.shape for pad in soldered_pads(footprint, nets)]
        contacts[reference] = pads or [footprint.extent]
        if not pads and footprint.extent.is_empty:
            raise _no_contact(reference)
        if not _area(contacts[reference], inside):
            raise LmorError(
                f"No voxel lies under {reference}: its pads are outside the board or the region. "
                "Widen the region, or move the part onto the board."
            )
        if not pads and conditions.source(reference) != (0, 0):
            kept = "" if nets is None else " on the nets that are kept"
            _warn(f"{reference} has no pads{kept}, so its heat enters the bare laminate under it.")
    held = {name: [each.shape for each in h.pads + h.holes] for name, h in holders.items()}
    for name, shapes in [*contacts.items(), *held.items()]:
        if 0 < _area(shapes, inside) < 0.99 * _area(shapes, board.outline):
            _warn(
                f"The region cuts off some of the pads of {name}, so all its heat passes through "
                "the others. Widen the region."
            )
    if not (conditions.top or conditions.bottom):
        cold = [board.outline.boundary] if conditions.edges else []
        cold += sum([contacts[name] for name in conditions.sinks] + list(held.values()), [])
        for island in polygons(inside).geoms:
            if not shapely.intersects(island, cold).any():
                x, y = island.representative_point().coords[0]
                raise LmorError(
                    f"Nothing cools the piece of the board around {x:.4g},{y:.4g}, so it has no "
                    "steady temperature. Give a face some convection, or hold a pad there."
                )


def check_contacts(tiles: HeatTiles, conditions: Conditions) -> None:
    """Refuse conditions that find nothing to act on, once the tiles are up to date."""
    for reference in conditions.parts:
        if reference not in tiles.areas:
            raise _no_contact(reference)
    present = {name for summary in tiles.models.summaries.values() for name in summary.holders}
    if missing := [target for target in conditions.held if target not in present]:
        raise LmorError(
            f"{missing[0]} is to be held, but the model has nothing of it; widen the region, or "
            "keep its net."
        )


def crop_warnings(cut: float, result: Temperatures, conditions: Conditions) -> list[str]:
    """A warning if the largest rise at the crop's cut is more than a little of a part's.

    The board beyond the cut has no heat of its own. So by the maximum principle, the crop changes
    no temperature by more than that rise.
    """
    rises = [abs(result.parts[name].rise) for name in conditions.parts]
    least = min(filter(None, rises), default=abs(result.hottest.temperature - result.ambient))
    if cut <= PITCH_TOLERANCE * least:
        return []
    return [
        f"The region cuts a heat path: the board is still {cut:.3g} K from the ambient temperature "
        "at the cut, which no heat passes. Temperatures may be wrong by up to that much. Widen the "
        "region, or leave it out."
    ]


def _area(shapes: Sequence[BaseGeometry], within: BaseGeometry) -> float:
    return float(shapely.area(shapely.intersection(shapes, within)).sum())


def _warn(message: str) -> None:
    warnings.warn(message, LmorWarning, stacklevel=5)


def _no_contact(reference: str) -> LmorError:
    return LmorError(
        f"{reference} has no contact with the board: no pad of at least 0.04 mm, and no laminate "
        "under it. Name another part; a bare hole can be held at a temperature."
    )
