"""One rank's parts of a subdomain's matrices or vectors, and their sum."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import ufl

from lmor_fenicsx.fem.entries import Batch, Entries, merge_entries, sum_matrices, sum_vectors
from lmor_fenicsx.fem.kernels import Kernel
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.positions import round_off_groups
from lmor_fenicsx.linalg.dense import EPS, Array

_BATCH = 2**17
"""So many entries of cell tensors fit a processor's cache."""


@dataclass(frozen=True)
class Integral:
    """A kernel on some entities, which adds with a factor to the term of that number."""

    term: int
    factor: complex
    kernel: Kernel
    rows: Array

    def tensors(self, at: slice = slice(None)) -> Array:
        """The tensors of some of the entities, with the factor."""
        tensors = self.kernel.tensors(self.rows[at])
        return tensors if self.factor == 1 else self.factor * tensors


@dataclass(frozen=True)
class Assembled:
    """`Entries` or vectors (unknowns, terms), on the unknowns with the global numbers `ids`."""

    ids: Array
    sums: Any

    def assembled(self) -> "Assembled":
        """This part itself, since it is assembled already."""
        return self


@dataclass(frozen=True)
class Pending:
    """Integrals over a piece's cells and exterior facets, to be assembled in any numbering."""

    pieces: Pieces
    label: int
    rank: int
    terms: int
    integrals: list[Integral]

    @property
    def ids(self) -> Array:
        """The global numbers of the piece's unknowns."""
        return self.pieces.global_ids(self.pieces.dofs[self.label])

    def assembled(self) -> Assembled:
        """The sums in the piece's own numbering. Vectors are cut to the rows that are not zero."""
        ids = self.ids
        sums = self.on(np.arange(len(ids), dtype=np.int32), len(ids))
        if isinstance(sums, Entries):
            return Assembled(ids, sums)
        kept = sums.any(axis=1)
        return Assembled(ids[kept], sums[kept])

    def on(self, places: Array, size: int) -> Any:
        """`Entries` or vectors with `size` rows, of which the piece's unknowns are `places`."""
        cells = self.pieces.cell_places(self.label, places, self.pieces.cells[self.label])
        batches = self._batches(places, cells, max(_BATCH, 16 * size))
        if self.rank == 1:
            return sum_vectors(size, self.terms, batches)
        groups = round_off_groups(self.pieces.space.ufl_element())
        return sum_matrices(size, self.terms, cells, groups, batches)

    def _batches(self, places: Array, all_cells: Array, entries: int) -> Iterator[Batch]:
        pieces = self.pieces
        for integral in self.integrals:
            rows, dofs = integral.rows, all_cells
            if rows.shape[1] > 1 or not np.array_equal(rows[:, 0], pieces.cells[self.label]):
                dofs = pieces.cell_places(self.label, places, rows[:, 0].copy())
            step = max(entries // prod(integral.kernel.shape), 1)
            for start in range(0, len(rows), step):
                at = slice(start, start + step)
                tensors = integral.tensors(at)
                if rows.shape[1] > 1:
                    _clear_noise(pieces, tensors)
                yield integral.term, dofs if step >= len(rows) else dofs[at], tensors


type Part = Assembled | Pending


@dataclass(frozen=True)
class Parts:
    """All that adds to a subdomain's matrices or vectors, of which there are `terms`."""

    terms: int
    parts: Sequence[Part]

    def assembled(self) -> "Parts":
        """These parts as plain arrays, which can be sent or outlive the mesh."""
        return Parts(self.terms, [part.assembled() for part in self.parts])

    def matrices(self, find: Callable[[Array], Array], size: int) -> Entries:
        """The sums of matrices, with the rows that `find` gives for global numbers."""
        first, *others = self.parts
        if isinstance(first, Pending) and not others:
            return first.on(find(first.ids), size)
        parts = [part.assembled() for part in self.parts]
        return merge_entries(size, [(find(part.ids), part.sums) for part in parts])

    def vectors(self, find: Callable[[Array], Array], size: int) -> Array:
        """(size, terms) the sums of vectors, with the rows that `find` gives for global numbers."""
        total = np.zeros((size, self.terms))
        for part in self.parts:
            rows = find(part.ids)
            at, sums = (
                (slice(None), part.on(rows, size))
                if isinstance(part, Pending)
                else (rows, part.sums)
            )
            total = total.astype(np.result_type(total, sums), copy=False)
            total[at] += sums
        return total


def on_interior_facets(
    pieces: Pieces, label: int, terms: int, integrals: Sequence[Integral]
) -> Assembled:
    """The sums of a subdomain's dS integrals, on the unknowns that they reach."""
    batches = [
        (each.term, *_trimmed(pieces, label, each.rows, each.tensors())) for each in integrals
    ]
    dofs = np.unique(np.concatenate([rows for _, rows, _ in batches]))
    batches = [(t, np.searchsorted(dofs, rows).astype(np.int32), a) for t, rows, a in batches]
    if len(integrals[0].kernel.shape) == 1:
        return Assembled(pieces.global_ids(dofs), sum_vectors(len(dofs), terms, batches))
    facets = np.concatenate([rows for _, rows, _ in batches])
    groups = np.tile(round_off_groups(pieces.space.ufl_element()), 2)
    sums = sum_matrices(len(dofs), terms, facets, groups, batches)
    return Assembled(pieces.global_ids(dofs), sums)


def _clear_noise(pieces: Pieces, tensors: Array) -> None:
    """Zero the rows and columns of edge elements' facet matrices that are all round-off.

    The tangential trace of a function off the facet vanishes only by cancellation. What is left
    would make a port's or a wall's term neither symmetric nor semi-definite on its own scale.
    """
    if tensors.ndim == 3 and pieces.space.ufl_element().sobolev_space == ufl.HCurl:
        sizes = np.maximum(abs(tensors).max(axis=1), abs(tensors).max(axis=2))
        noise = sizes <= 64 * EPS * sizes.max(axis=1, keepdims=True)
        tensors[noise] = tensors.swapaxes(1, 2)[noise] = 0


def _trimmed(pieces: Pieces, label: int, rows: Array, tensors: Array) -> tuple[Array, Array]:
    """The facets' unknowns and tensors, without what is round-off in a neighbour's cell.

    Those unknowns lie off the facet. Their entries become zeros on an unknown of the own cell.
    """
    _clear_noise(pieces, tensors)
    cells, each = rows[:, ::2], np.arange(len(rows))
    dofs = pieces.cell_dofs(cells.ravel()).reshape(len(rows), -1)
    sizes = abs(tensors) if tensors.ndim == 2 else abs(tensors).sum(1) + abs(tensors).sum(2)
    own = np.repeat(pieces.labels_with_ghosts[cells] == label, dofs.shape[1] // 2, axis=1)
    dropped = ~own & (sizes <= 1e-13 * sizes.max(axis=1, keepdims=True))
    tensors[dropped] = tensors.swapaxes(1, -1)[dropped] = 0
    return np.where(dropped, dofs[each, own.argmax(axis=1), None], dofs), tensors
