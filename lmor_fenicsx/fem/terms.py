"""The terms of a problem, each a sum of forms, on one rank's pieces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmor_fenicsx.fem.forms import Sum
from lmor_fenicsx.fem.integrals import Part, PiecewiseForm
from lmor_fenicsx.fem.pieces import Pieces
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
    """Several sums of forms, compiled. Creation is collective; the methods are local."""

    def __init__(self, sums: Sequence[Sum], pieces: Pieces, dtype: np.dtype[Any]) -> None:
        self._sums = [[(f, PiecewiseForm(form, pieces, dtype)) for f, form in s] for s in sums]
        self._forms = [form for terms in self._sums for _, form in terms]

    def __len__(self) -> int:
        """The number of terms."""
        return len(self._sums)

    def values(self) -> list[Any]:
        """The Functions and Constants that the terms read."""
        regions = [region for form in self._forms for region in form.regions]
        return [value for r in regions for value in (*r.coefficients, *r.constants)]

    def leave_out(self, sides: Array) -> None:
        """Take facets out of all `ds` integrals, given as a mask (cells, facets per cell)."""
        regions = [r for f in self._forms for r in f.regions if r.measure == "exterior_facet"]
        for entities in (region.entities for region in regions):
            kept = {d: rows[~sides[rows[:, 0], rows[:, 1]]] for d, rows in entities.items()}
            entities.clear()
            entities.update({label: rows for label, rows in kept.items() if len(rows)})

    def reached(self, changes: Mapping[int, Array | None], moved: Array | None) -> set[int]:
        """The subdomains that an edit reaches; see `PiecewiseForm.reached`."""
        return {label for form in self._forms for label in form.reached(changes, moved)}

    def hashes(self, label: int) -> TermHashes:
        """Hashes of this rank's part of a subdomain."""
        sums = _added(
            ((term, f"{factor!r} {name}"), value)
            for term, forms in enumerate(self._sums)
            for factor, form in forms
            for name, value in form.hashes(label).items()
        )
        return TermHashes(len(self), sums)

    def assemble(self, label: int) -> list[list[Part]]:
        """This rank's parts of each term over a subdomain."""
        return [
            [
                (ids, tensor if factor == 1 else factor * tensor)
                for factor, form in forms
                for ids, tensor in form.assemble(label)
            ]
            for forms in self._sums
        ]


def _added[K](pairs: Iterable[tuple[K, Array]]) -> dict[K, Array]:
    total: dict[K, Array] = {}
    for key, value in pairs:
        total[key] = total[key] + value if key in total else value
    return total
