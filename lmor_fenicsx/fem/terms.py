"""The terms of a problem, each a sum of forms, on one rank's pieces."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.fem.compilation import DEFAULTS, CompilerOptions
from lmor_fenicsx.fem.forms import Sum
from lmor_fenicsx.fem.integrals import create_regions
from lmor_fenicsx.fem.parts import Integral, Part, Parts, Pending, on_interior_facets
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.probes import separate_probes
from lmor_fenicsx.linalg.dense import Array


@dataclass(frozen=True)
class TermHashes:
    """Hashes of what some terms are assembled from, on a subdomain or on a rank's part of it.

    Attributes:
        count: The number of terms.
        sums: By term and integrand, a (2,) `hash_set` of its cells or facets.
    """

    count: int
    sums: Mapping[tuple[int, str], Array]

    def __add__(self, other: "TermHashes") -> "TermHashes":
        """The hashes of the union of two parts."""
        return TermHashes(self.count, _added([*self.sums.items(), *other.sums.items()]))

    def named(self, first: int = 0) -> dict[str, Array]:
        """The sums under names that count the terms from `first`."""
        return {f"{first + term} {name}": value for (term, name), value in self.sums.items()}

    def flat(self) -> str:
        """All of it as one text."""
        return repr((self.count, sorted((*key, *v.tolist()) for key, v in self.sums.items())))


class Terms:
    """Several sums of forms, compiled. Creation is collective.

    Args:
        sums: The terms.
        rank: 2 for bilinear forms, 1 for linear ones.
        pieces: This rank's.
        dtype: The scalar type in which they are assembled.
        options: For the compilers.

    Attributes:
        count: The number of terms.
        regions: Those of all the forms, each with its term's number and its form's factor.
    """

    def __init__(
        self,
        sums: Sequence[Sum],
        rank: int,
        pieces: Pieces,
        dtype: np.dtype[Any],
        options: CompilerOptions = DEFAULTS,
    ) -> None:
        self.count, self._rank, self._pieces = len(sums), rank, pieces
        self.regions = [
            (term, factor if scale == 1 else factor * scale, region)
            for term, forms in enumerate(sums)
            for factor, form in forms
            for scale, part in separate_probes(form)
            for region in create_regions(part, pieces, dtype, options)
        ]

    def leave_out(self, sides: Array) -> None:
        """Take facets out of all `ds` integrals, given as a mask (cells, facets per cell)."""
        for entities in (r.entities for _, _, r in self.regions if r.measure == "exterior_facet"):
            kept = {d: rows[~sides[rows[:, 0], rows[:, 1]]] for d, rows in entities.items()}
            entities.clear()
            entities.update({label: rows for label, rows in kept.items() if len(rows)})

    def follow_probes(self) -> set[int]:
        """After the mesh has moved; returns this rank's subdomains that may differ. Collective."""
        return {label for _, _, region in self.regions for label in region.follow_probe()}

    def hashes(self, label: int) -> TermHashes:
        """Hashes of this rank's part of a subdomain."""
        found = [
            (t, factor, *r.hash(label)) for t, factor, r in self.regions if label in r.entities
        ]
        sums = _added(((term, f"{factor!r} {name}"), value) for term, factor, name, value in found)
        return TermHashes(self.count, sums)

    def parts(self, label: int) -> Parts:
        """This rank's parts of a subdomain. Most of the work is left until they are summed."""
        pieces, by_sides = self._pieces, defaultdict(list)
        for term, factor, region in self.regions:
            if label in region.entities:
                integral = Integral(term, factor, region.kernel, region.entities[label])
                by_sides[region.kernel.sides].append(integral)
        parts: list[Part] = []
        # A matrix has the pattern of all the subdomain's cells, with integrals on them or not.
        if by_sides[1] or (self._rank == 2 and label in pieces.cells):
            parts.append(Pending(pieces, label, self._rank, self.count, by_sides[1]))
        if by_sides[2]:
            parts.append(on_interior_facets(pieces, label, self.count, by_sides[2]))
        return Parts(self.count, parts)


def _added[K](pairs: Iterable[tuple[K, Array]]) -> dict[K, Array]:
    total: dict[K, Array] = {}
    for key, value in pairs:
        total[key] = total[key] + value if key in total else value
    return total
