"""The terms of the wave operator, with ports and lumped parts, and their split into tiles."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.constants import epsilon_0, mu_0, speed_of_light

from lmor_fenicsx.decomposition.block import Entity, Outline
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.decomposition.topology import entity_order
from lmor_fenicsx.fem.entries import ASYMMETRIES
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pcb.fitted.integration import Energies
from lmor_fenicsx.runtime.records import digest

CONDUCTIVITY = 5.8e7
"""Of copper, in S/m."""

LEAST_IMPEDANCE = 1e-3
"""In ohms. A lumped part has at least this, since less would only add round-off."""

_IMPEDANCE = mu_0 * speed_of_light
_STIFFNESS, _INERTIA, _LOSS, _DAMPING, _SKIN = range(_TERMS := 5)


@dataclass(frozen=True)
class Band:
    """How the terms depend on the frequency. They hold its top, so their weights are of size one.

    Attributes:
        low: In hertz.
        top: In hertz.
        thickness: Of the copper, in mm.
    """

    low: float
    top: float
    thickness: float

    @property
    def wavenumber(self) -> float:
        """At the top, in 1/mm."""
        return 2e-3 * math.pi * self.top / speed_of_light

    def skin(self, frequency: float) -> complex:
        """`i ω μ / Z` in 1/mm, for the surface impedance `Z` of a foil between two fields."""
        gamma = 1e-3 * cmath.sqrt(2j * math.pi * frequency * mu_0 * CONDUCTIVITY)
        return gamma * cmath.tanh(gamma * self.thickness / 2)

    def weights(self, frequency: float) -> Weights:
        """Of the terms, and 0 for the product."""
        r = frequency / self.top
        return 1.0, -(r**2), 1j * r**2, 1j * r, self.skin(frequency) / abs(self.skin(self.top)), 0.0

    def drive(self, frequency: float) -> complex:
        """The factor of a port's load that sends in a unit wave."""
        return 2j * self.wavenumber * _IMPEDANCE * frequency / self.top

    def lumped(self, kind: str, value: float) -> tuple[int, float]:
        """The term of a lumped part, and the factor of its squared voltage in it."""
        if kind == "inductors":
            return _STIFFNESS, 1e-3 * mu_0 / max(value, LEAST_IMPEDANCE / (2 * math.pi * self.top))
        if kind == "capacitors":
            largest = 1 / (2 * math.pi * self.low * LEAST_IMPEDANCE)
            return _INERTIA, self.wavenumber**2 * 1e3 * min(value, largest) / epsilon_0
        return _DAMPING, self.wavenumber * _IMPEDANCE / max(value, LEAST_IMPEDANCE)


@dataclass(frozen=True)
class Lumped:
    """A `value` of a `kind` such as "resistors", across a `voltage` that is a sparse row."""

    kind: str
    value: float
    voltage: Any


@dataclass(frozen=True)
class TileSystem:
    """A tile's share of the terms: `Σ weights (rows x)²` in the term of each row, and a diagonal.

    Attributes:
        edges: (n,) the numbers of its unknowns among all edges, the interior ones first.
        entities: The number of its unknowns that each entity has, in their order.
        rows: Sparse (m, n).
        weights: (m,).
        terms: (m,).
        diagonals: (terms, n).
        ports: (n, ports) the outputs, and the loads up to a factor.
    """

    edges: Array
    entities: dict[Entity, int]
    rows: Any
    weights: Array
    terms: Array
    diagonals: Array
    ports: Array

    def content_hash(self) -> str:
        """Of all that the matrices depend on."""
        rows = self.rows.indptr, self.rows.indices, self.rows.data
        return digest([*self.entities.items()], rows, self.weights, self.terms, self.diagonals)

    def loads(self) -> LocalLoads:
        """The ports."""
        return LocalLoads(self.ports, np.zeros(0), digest(self.ports))

    def matrices(self) -> LocalMatrices:
        """The terms, and last their sum as the product."""
        size, moduli = len(self.edges), abs(self.rows)
        pattern = (moduli.T @ moduli + scipy.sparse.eye_array(size)).tocsr().sorted_indices()
        indptr, indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        keys = np.repeat(np.arange(size), np.diff(indptr)) * size + indices
        values, scales = np.zeros((_TERMS + 1, len(keys))), np.zeros((_TERMS + 1, size))
        values[:-1, keys.searchsorted(np.arange(size) * (size + 1))] = scales[:-1] = self.diagonals
        for term in np.unique(self.terms):
            weights = self.weights * (self.terms == term)
            matrix = (self.rows.T @ self.rows.multiply(weights[:, None]).tocsr()).tocoo()
            places = keys.searchsorted(matrix.row.astype(int) * size + matrix.col)
            values[term, places] += matrix.data
            scales[term] += moduli.T @ (weights * moduli.sum(axis=1))
        values[-1], scales[-1] = values.sum(axis=0), scales.sum(axis=0)
        present, count = tuple(values.any(axis=1).tolist()), len(self.entities)
        sizes = tuple(self.entities.values())
        outline = Outline(
            size - sum(sizes),
            sizes,
            (*self.entities,),
            (False,) * count,
            present,
            (),
            (True,) * len(present),
        )
        return LocalMatrices(
            outline,
            indptr,
            indices,
            tuple(each.copy() if each.any() else None for each in values),
            scales,
            np.full(size, -1, np.int8),
            np.arange(size, dtype=np.int32),
            ASYMMETRIES[0],
            self.content_hash(),
        )


def split_system(
    energies: Energies,
    band: Band,
    ports: Sequence[Lumped],
    parts: Sequence[Lumped],
    tiles: Array,
) -> dict[int, TileSystem]:
    """By label, the tiles that have any unknown. `tiles` has the label of each prism.

    A face goes to one tile, and so does a lumped element, which may reach into others. An edge
    belongs to all tiles whose faces or elements have it, and these share its own weights equally.
    """
    elements, faces = [*ports, *parts], energies.circulations
    labels = tiles.ravel()[energies.prisms]
    a_tile = np.zeros(faces.shape[1], int)
    a_tile[faces.indices] = np.repeat(labels, np.diff(faces.indptr))
    labels = np.append(labels, [a_tile[each.voltage.indices[0]] for each in elements])
    rows = scipy.sparse.vstack([faces, *(each.voltage for each in elements)], "csr")
    lumped_terms, factors = zip(*(band.lumped(e.kind, e.value) for e in elements), strict=True)
    weights = np.append(energies.reluctances, factors)
    terms = np.append(np.full(faces.shape[0], _STIFFNESS), lumped_terms).astype(np.int8)
    holders = scipy.sparse.csr_array(
        (np.ones(rows.nnz, bool), (rows.indices, np.repeat(labels, np.diff(rows.indptr))))
    )
    counts, (names, entity) = np.diff(holders.indptr), _entities(holders)
    k, skin = band.wavenumber, abs(band.skin(band.top))
    diagonals = np.zeros((_TERMS, rows.shape[1]))
    diagonals[_INERTIA], diagonals[_LOSS] = k**2 * energies.permittivities, k**2 * energies.losses
    diagonals[_DAMPING], diagonals[_SKIN] = k * energies.walls, skin * energies.skins
    of_ports, roots = faces.shape[0] + np.arange(len(ports)), np.sqrt([p.value for p in ports])
    by_tile, places, systems = holders.tocsc(), np.zeros(rows.shape[1], np.int32), {}
    for label in np.unique(labels).tolist():
        edges = by_tile.indices[by_tile.indptr[label] : by_tile.indptr[label + 1]]
        edges = edges[np.argsort(entity[edges], kind="stable")]
        places[edges] = np.arange(len(edges))
        chosen = rows[own := np.flatnonzero(labels == label)]
        csr = chosen.data, places[chosen.indices], chosen.indptr.astype(np.int32)
        loads = np.where(labels[of_ports] == label, rows[of_ports][:, edges].toarray().T / roots, 0)
        numbers, sizes = np.unique(entity[edges], return_counts=True)
        systems[label] = TileSystem(
            edges,
            {names[n]: int(size) for n, size in zip(numbers, sizes, strict=True) if n >= 0},
            scipy.sparse.csr_array(csr, (len(own), len(edges))),
            weights[own],
            terms[own],
            diagonals[:, edges] / counts[edges],
            np.ascontiguousarray(loads),
        )
    return systems


def _entities(holders: Any) -> tuple[list[Entity], Array]:
    """The sets of tiles that share edges, in their order, and each edge's number there, or -1."""
    counts = np.diff(holders.indptr)
    shared, entity = np.flatnonzero(counts > 1), np.full(len(counts), -1)
    columns = np.minimum(np.arange(counts.max()), counts[shared, None] - 1)
    table = holders.indices[holders.indptr[shared, None] + columns]
    rows, inverse = np.unique(table, axis=0, return_inverse=True)
    names = [tuple(dict.fromkeys(row)) for row in rows.tolist()]
    ordered = sorted(names, key=entity_order)
    entity[shared] = np.array([ordered.index(name) for name in names], int)[inverse]
    return ordered, entity
