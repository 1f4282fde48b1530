"""The matrices and loads of a board's tiles, from their models and the conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.heat_tiles import HeatTiles
from lmor_fenicsx.boards.junctions import Junction, arranged, joined
from lmor_fenicsx.decomposition.block import InputHashes, Outline
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.fem.entries import ASYMMETRIES
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.sheets.conduction import fillings
from lmor_fenicsx.pcb.sheets.model import TileModel
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import key_of

_LEAST_RESISTANCE = 1e-4
"""In K/W. A junction is tied to its pads no more firmly, which would only add round-off."""


@dataclass(frozen=True)
class _Setting:
    """The conditions on one tile.

    Attributes:
        sinks: By reference, the conductance from each mm² of contact straight to the air.
        junctions: Those of the parts that have contact here, in the order of their references.
        heating: By reference, the watts for each mm² of contact.
        rises: By unknown, the rise at which it is held.
    """

    sinks: dict[str, float]
    junctions: list[Junction]
    heating: dict[str, float]
    rises: dict[int, float]

    def arranged(self, model: TileModel) -> tuple[Outline, Array]:
        """The outline, and where its unknowns stand among the tile's and then the junctions'."""
        outline, size = model.conduction.outline, len(model.conduction.scales)
        if self.junctions:
            return arranged(outline, size, self.junctions)
        return outline, np.arange(size, dtype=np.int32)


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
        for coefficient, layer in (
            (conditions.top, 0),
            (conditions.bottom, len(fillings(lattice)) - 1),
        ):
            # Where the face is bare, the outer level's temperature is that of some depth.
            depth = fillings(lattice)[layer] + lattice.distance(layer, *lattice.beside(layer))
            h = 1e-6 * coefficient
            cooling += [h, h / (1 + h * depth / tiles.materials.laminate)]
        self.cooling = np.array([*cooling, 1e-6 * conditions.edges])
        self._settings = {label: _Setting({}, [], {}, {}) for label in sorted(tiles.models.keys)}
        for label, summary in tiles.models.summaries.items():
            for name, unknown in summary.holders.items():
                self._settings[label].rises[unknown] = conditions.held[name] - conditions.ambient
        for reference in sorted(conditions.parts):
            self._set_part(reference, conditions)

    def hashes(self) -> dict[int, InputHashes]:
        """For the tiles that the board reaches into, hashes of what they are made from."""
        found, cooling = {}, self.cooling.tolist()
        for label, setting in self._settings.items():
            summary = self._tiles.models.summaries[label]
            sinks, heating, junctions = (
                [(name, summary.contacts[name][1], value) for name, value in pairs]
                for pairs in (
                    setting.sinks.items(),
                    setting.heating.items(),
                    ((each.reference, each) for each in setting.junctions),
                )
            )
            lift = key_of("tile lift", summary.conduction, junctions, sorted(setting.rises.items()))
            matrices = key_of("tile matrix", summary.conduction, cooling, sinks, junctions)
            found[label] = InputHashes(matrices, key_of("tile loads", lift, heating), "", lift)
        return found

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that adds the cooling and the junctions to a tile's conductances."""

        def create(label: int) -> LocalMatrices:
            model, setting = self._tiles.models.results[label], self._settings[label]
            own, layout, (outline, order) = model.conduction, model.layout, setting.arranged(model)
            added = self.cooling @ layout.surfaces
            for reference, conductance in setting.sinks.items():
                added += conductance * layout.areas(reference)
            csr, scales = (own.values.copy(), own.indices, own.indptr), own.scales + added
            csr[0][own.diagonal] += added
            content_hash = digest(own.content_hash, added)
            if setting.junctions:
                areas = np.array([layout.areas(each.reference) for each in setting.junctions])
                matrix, more = joined(scipy.sparse.csr_array(csr), setting.junctions, areas)
                matrix = matrix[order][:, order].sorted_indices()
                csr = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
                scales = (np.append(scales, np.zeros(len(areas))) + more)[order]
                content_hash = digest(content_hash, repr(setting.junctions), areas)
            return LocalMatrices(
                outline,
                csr[2],
                csr[1],
                (csr[0], None),
                np.array([scales, 0 * scales]),
                np.zeros(len(order), np.int8),
                order,
                ASYMMETRIES[0],
                content_hash,
                is_dissected=True,
            )

        return create

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that gives a tile's powers and held rises."""

        def create(label: int) -> LocalLoads:
            model, setting = self._tiles.models.results[label], self._settings[label]
            (outline, order), size = setting.arranged(model), len(model.conduction.scales)
            junctions = {each.reference: k for k, each in enumerate(setting.junctions, size)}
            watts, rises = np.zeros((2, len(order)))
            for reference, density in setting.heating.items():
                if reference in junctions:
                    watts[junctions[reference]] = density * model.layout.areas(reference).sum()
                else:
                    watts[:size] += density * model.layout.areas(reference)
            rises[list(setting.rises)] = list(setting.rises.values())
            vectors, lift = watts[order, None], rises[order[outline.interior + outline.shared :]]
            return LocalLoads(vectors, lift, digest(vectors, lift))

        return create

    def outputs(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """There are none, since all figures are read from the field."""
        return dict[int, LocalLoads]().__getitem__

    def ordered_field_builder(self) -> Callable[[Mapping[int, Array]], dict[int, Array]]:
        """The field has for each of this rank's tiles its unknowns' values, then its junctions'."""
        models = self._tiles.models.results
        places = {
            label: np.argsort(setting.arranged(models[label])[1])
            for label, setting in self._settings.items()
            if setting.junctions and label in models
        }
        return lambda values: {d: v[places[d]] if d in places else v for d, v in values.items()}

    def _set_part(self, reference: str, conditions: Conditions) -> None:
        summaries, area = self._tiles.models.summaries, self._tiles.areas[reference]
        labels = tuple(d for d in self._settings if reference in summaries[d].contacts)
        to_air = 1 / (area * conditions.sinks.get(reference, np.inf))
        for setting in (self._settings[label] for label in labels):
            if watts := conditions.power.get(reference):
                setting.heating[reference] = watts / area
            if reference in conditions.junctions:
                to_pads = 1 / (area * max(conditions.junctions[reference], _LEAST_RESISTANCE))
                setting.junctions.append(Junction(reference, labels, to_pads, to_air))
            elif to_air:
                setting.sinks[reference] = to_air
