"""The matrices and loads of a board's tiles, from their models and the conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.decomposition.block import InputHashes
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.fem.entries import ASYMMETRIES
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.conduction import fillings
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import key_of


@dataclass(frozen=True)
class _Setting:
    """The conditions on one tile.

    Attributes:
        sinks: By reference, the conductance to the air for each mm² of contact.
        heating: By reference, the watts for each mm² of contact.
        rises: By unknown, the rise at which it is held.
    """

    sinks: dict[str, float]
    heating: dict[str, float]
    rises: dict[int, float]


class HeatSource:
    """A `MatrixSource` for the rise above the ambient temperature.

    Cooling adds to the diagonal of a tile's conductances, and the powers and the held temperatures
    are its loads. Call `set` before each solve.

    Attributes:
        cooling: (5,) the conductance to the air for each mm² of a `TileLayout`'s surfaces.
    """

    cooling: Array

    def __init__(self, tiles: HeatTiles) -> None:
        self._tiles = tiles
        self.owners: Mapping[int, int] = tiles.owners
        self._settings: dict[int, _Setting] = {}

    def set(self, conditions: Conditions) -> None:
        """Take conditions that name the parts as the board does. The tiles must be up to date."""
        tiles, lattice = self._tiles, self._tiles.lattice
        cooling = []
        for coefficient, end in (conditions.top, 0), (conditions.bottom, -1):
            # Where the face is bare, the outer level's temperature is that of some depth.
            depth, h = (
                fillings(lattice)[end] + lattice.levels[end].thickness / 2,
                1e-6 * coefficient,
            )
            cooling += [h, h / (1 + h * depth / tiles.materials.laminate)]
        self.cooling = np.array([*cooling, 1e-6 * conditions.edges])
        sources = {name: conditions.source(name) for name in {*conditions.power, *conditions.sinks}}
        self._settings = {}
        for label, summary in sorted(tiles.models.summaries.items()):
            here = [(r, *sources[r], tiles.areas[r]) for r in summary.contacts if r in sources]
            self._settings[label] = _Setting(
                {name: conductance / area for name, _, conductance, area in here if conductance},
                {name: watts / area for name, watts, _, area in here if watts},
                {k: conditions.held[n] - conditions.ambient for n, k in summary.holders.items()},
            )

    def hashes(self) -> dict[int, InputHashes]:
        """For the tiles that the board reaches into, hashes of what they are made from."""
        found, cooling = {}, self.cooling.tolist()
        for label, setting in self._settings.items():
            summary = self._tiles.models.summaries[label]
            sinks, heating = (
                [(summary.contacts[name][1], value) for name, value in table.items()]
                for table in (setting.sinks, setting.heating)
            )
            lift = key_of("tile lift", summary.conduction, sorted(setting.rises.items()))
            matrices = key_of("tile matrix", summary.conduction, cooling, sinks)
            found[label] = InputHashes(matrices, key_of("tile loads", lift, heating), "", lift)
        return found

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that adds the cooling to a tile's conductances."""

        def create(label: int) -> LocalMatrices:
            model = self._tiles.models.results[label]
            own, size = model.conduction, len(model.conduction.scales)
            added = self.cooling @ model.layout.surfaces
            added += self._on_contacts(label, self._settings[label].sinks)
            values = own.values.copy()
            values[own.diagonal] += added
            return LocalMatrices(
                own.outline,
                own.indptr,
                own.indices,
                (values, None),
                np.array([own.scales + added, np.zeros(size)]),
                np.zeros(size, np.int8),
                np.arange(size, dtype=np.int32),
                ASYMMETRIES[0],
                digest(own.content_hash, added),
                is_dissected=True,
            )

        return create

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that gives a tile's powers and held rises."""

        def create(label: int) -> LocalLoads:
            setting = self._settings[label]
            outline = self._tiles.models.results[label].conduction.outline
            vectors = self._on_contacts(label, setting.heating)[:, None]
            lift = np.zeros(len(vectors))
            lift[list(setting.rises)] = list(setting.rises.values())
            lift = lift[outline.interior + outline.shared :].copy()
            return LocalLoads(vectors, lift, digest(vectors, lift))

        return create

    def outputs(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """There are none, since all figures are read from the field."""
        return dict[int, LocalLoads]().__getitem__

    def ordered_field_builder(self) -> Callable[[Mapping[int, Array]], dict[int, Array]]:
        """The field is the values of each of this rank's tiles."""
        return dict

    def _on_contacts(self, label: int, densities: Mapping[str, float]) -> Array:
        layout = self._tiles.models.results[label].layout
        parts = (density * layout.areas(reference) for reference, density in densities.items())
        return sum(parts, np.zeros(layout.surfaces.shape[1]))
