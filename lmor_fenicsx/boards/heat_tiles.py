"""The models of a board's tiles on all ranks, made again only where an edit reaches."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.artwork import Artwork, Holder
from lmor_fenicsx.pcb.sheets.conduction import Materials
from lmor_fenicsx.pcb.sheets.lattice import SheetLattice
from lmor_fenicsx.pcb.sheets.model import TileModel, create_tile_model
from lmor_fenicsx.pcb.sheets.rasters import FACING, Rasters, Rims, rims_of
from lmor_fenicsx.pcb.sheets.tile import Tile
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged, share_out
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import Stage, key_of


@dataclass(frozen=True)
class TileSummary:
    """What all ranks know of a tile.

    Attributes:
        conduction: The hash of its conductances and surfaces.
        unknowns: Their number, with a share of those that other tiles have too.
        contacts: By reference, the area of a footprint's contact, and the contact's hash.
        holders: By name, the unknown of each that ties anything.
    """

    conduction: str
    unknowns: float
    contacts: Mapping[str, tuple[float, str]]
    holders: Mapping[str, int]


class HeatTiles:
    """All methods are collective.

    Args:
        context: The ranks and the store.
        lattice: The tiles.
        materials: Their conductivities.
        nets: Those whose copper is kept; None keeps all.

    Attributes:
        owners: The rank of each tile, empty or not.
        rasters: The images of this rank's tiles.
        models: Of the tiles that the board reaches into.
        areas: By reference, the area through which a footprint's heat enters.
    """

    def __init__(
        self,
        context: Context,
        lattice: SheetLattice,
        materials: Materials,
        nets: Collection[str] | None,
    ) -> None:
        self.context, self.lattice, self.materials, self.nets = context, lattice, materials, nets
        self.owners = share_out(dict.fromkeys(range(len(lattice)), 1.0), context.leaders)
        mine = [label for label, rank in self.owners.items() if rank == context.comm.rank]
        self._artwork = Artwork(lattice, nets)
        self.rasters = Rasters(lattice, mine, context.store, None if nets is None else sorted(nets))
        self.models: Stage[int, TileModel, TileSummary] = Stage(
            context, "meshes", lambda label: (label,), self.owners, _summarize
        )
        self.areas: dict[str, float] = {}
        layers = [(layer.name, layer.thickness) for layer in lattice.stackup.layers]
        self._setting = key_of("tile setting", lattice.pitch, lattice.pixels, layers, materials)
        # For each tile the hash of its images, its rims, and the hash of each of these.
        self._drawn: dict[int, tuple[str, Rims | None, list[str]]] = {}

    def update(self, board: Board, holders: Mapping[str, Holder]) -> None:
        """Bring the models up to date with a revision of the board."""
        context, lattice = self.context, self.lattice
        with context.tally.phase("geometry"):
            with together(context.comm):
                sheets, features = self._artwork.convert(board, holders)
                self.rasters.draw(sheets)
                news = {}
                for label, raster in self.rasters.tiles.items():
                    if label not in self._drawn or self._drawn[label][0] != raster.content_hash:
                        rims = rims_of(raster, lattice.pixels)
                        news[label] = raster.content_hash, rims, [*map(digest, rims or ())]
            self._drawn |= merged(context.comm, news)
            keys = {
                label: key_of("tile model", self._inputs(label), features[label].content_hashes())
                for label, (_, rims, _) in sorted(self._drawn.items())
                if rims is not None
            }

        def create(label: int) -> TileModel:
            around = [None if d < 0 else self._drawn[d][1] for d in lattice.around(label)]
            tile = Tile(lattice, label, self.rasters.tiles[label], around)
            return create_tile_model(tile, features[label], self.materials)

        self.models.update(keys, lambda _: create)
        areas: dict[str, float] = defaultdict(float)
        for label in keys:
            for reference, (area, _) in self.models.summaries[label].contacts.items():
                areas[reference] += area
        self.areas = dict(areas)

    def _inputs(self, label: int) -> tuple[object, ...]:
        """A tile's place and images, and the rims that face it."""
        around = self.lattice.around(label)
        rims = [
            self._drawn[d][2][side : side + 1]
            for d, side in zip(around, FACING, strict=True)
            if d >= 0 and d != label
        ]
        return self._setting, self.lattice.cells(label), around, self._drawn[label][0], rims


def _summarize(model: TileModel) -> TileSummary:
    layout, outline = model.layout, model.conduction.outline
    shares = (
        size / len(entity) for entity, size in zip(outline.entities, outline.sizes, strict=True)
    )
    areas = {reference: layout.areas(reference) for reference in layout.parts}
    return TileSummary(
        digest(model.conduction.content_hash, layout.surfaces),
        outline.interior + sum(shares),
        {name: (float(np.sum(each)), digest(each)) for name, each in areas.items()},
        layout.holders,
    )
