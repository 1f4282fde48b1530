"""A matrix kept as a sum of small dense ones, as a finite element code has it before assembly.

Neighbouring elements are stacked, so that all work on them is batched BLAS. Solves first eliminate
the unknowns that belong to one element alone, and then go up the tree of `dissection`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array, times
from lmor_fenicsx.linalg.factorization import Solve
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.reduced.dissection import (
    Front,
    Group,
    Numbering,
    Tree,
    bottom_up,
    dissect,
    substitute,
)

type Terms = tuple[Array | None, ...]
"""An element's matrices, None where zero, on its groups, its private unknowns and the constant."""

_KEPT = 3
"""Combinations that a stack remembers: a solve uses an operator, an energy and a product."""


@dataclass(frozen=True)
class _Condensed:
    """A stack without its private unknowns `P`: `A_PP⁻¹`, `A_SP`, `A_PP⁻¹ A_PS`, and the sum."""

    inverse: Array
    lower: Array
    upper: Array
    schur: Array


class Stack:
    """Elements padded to one size, each in the order: shared, private, constant.

    Attributes:
        terms: By element.
        outer: Their groups.
        shared: The padded count of an element's shared unknowns.
        slots: For each element, where its unknowns lie in the padded order.
        is_real: Whether all terms are.
    """

    def __init__(
        self,
        terms: Mapping[int, Terms],
        groups: Mapping[int, Sequence[Group]],
        sizes: Mapping[Group, int],
    ) -> None:
        self.terms, self.members = dict(terms), frozenset(terms)
        names = sorted({g for d in terms for g in groups[d]}, key=lambda g: (self._leaves(g), g))
        self.outer = Numbering({group: sizes[group] for group in names})
        self._all = Numbering(self.outer.sizes | {(d,): sizes[d,] for d in terms})
        counts = [sum(sizes[group] for group in groups[d]) for d in terms]
        self.shared = max(counts)
        n = self.shared + max(sizes[d,] for d in terms) + 1
        used = [q for q, each in enumerate(zip(*terms.values(), strict=True)) if _any(each)]
        given = [matrix for each in terms.values() for matrix in each if matrix is not None]
        self._used, self.is_real = used, not any(map(np.iscomplexobj, given))
        self._places = np.full((len(terms), n), self._all.size + 1)
        self._places[:, -1] = self._all.size
        self.slots = []
        for row, (d, count) in enumerate(zip(terms, counts, strict=True)):
            own = Numbering({group: sizes[group] for group in (*groups[d], (d,))})
            slot = np.r_[:count, self.shared : self.shared + sizes[d,], n - 1]
            self._places[row, slot[:-1]] = own.within(self._all.starts)
            self.slots.append(slot)
        self._combined: dict[Weights, Array] = {}
        self._condensed: tuple[Array, _Condensed] | None = None

    @cached_property
    def _values(self) -> Array:
        """(terms present, elements, n, n), made on the ranks that solve."""
        shape = len(self._used), *self._places.shape, self._places.shape[1]
        values = np.zeros(shape, float if self.is_real else complex)
        for row, (matrices, slot) in enumerate(zip(self.terms.values(), self.slots, strict=True)):
            for k, term in enumerate(self._used):
                if matrices[term] is not None:
                    values[k, row, slot[:, None], slot] = matrices[term]
        return values

    def places(self, whole: Numbering) -> Array:
        """(elements, n) the unknowns. The constant comes after all others, and then the padding."""
        return np.append(self._all.within(whole.starts), [whole.size, whole.size + 1])[self._places]

    def combined(self, weights: Weights) -> Array:
        """(elements, n, n); real if the weights of the terms present are."""
        factors = tuple(weights[q] for q in self._used)
        values = self._combined.pop(factors, None)
        if values is None and factors == (1,):
            values = self._values[0]
        elif values is None:
            used = np.flatnonzero(factors)
            terms = slice(used[0], used[-1] + 1) if len(used) else slice(0)
            columns = self._values.reshape(len(factors), self._places.size * self._places.shape[1])
            values = times(columns[terms].T, np.array(factors)[terms, None])
            values = values.reshape(self._values.shape[1:])
        self._combined = dict([*self._combined.items(), (factors, values)][-_KEPT:])
        return values

    def condensed(self, values: Array) -> _Condensed:
        """Eliminate the private unknowns of a combination, and add up what is left."""
        if self._condensed is None or self._condensed[0] is not values:
            shared, private = slice(self.shared), slice(self.shared, -1)
            block = values[:, private, private].copy()
            np.einsum("kii->ki", block)[self._places[:, private] > self._all.size] = 1.0
            inverse, lower = np.linalg.inv(block), values[:, shared, private]
            upper = inverse @ values[:, private, shared]
            schur = np.zeros((self.outer.size + 1,) * 2, values.dtype)
            parts = values[:, shared, shared] - lower @ upper
            at = self._places[:, shared].clip(max=self.outer.size)
            entries = at[:, :, None] * len(schur) + at[:, None, :]
            np.add.at(schur.reshape(-1), entries.ravel(), parts.ravel())
            self._condensed = values, _Condensed(inverse, lower, upper, schur[:-1, :-1])
        return self._condensed[1]

    def _leaves(self, group: Group) -> bool:
        return not self.members.issuperset(group)


class Layout:
    """The elements in their stacks and fronts. What an earlier layout has of them is taken over.

    The unknowns are the shared groups, each element's private group `(label,)`, and at `size` a
    constant that every element has and that is not solved for.

    Args:
        terms: By element. An element has changed unless its tuple is the very same.
        groups: Each element's shared groups, in the order of its matrices.
        numbering: All groups.
        earlier: The layout before some elements changed.

    Attributes:
        places: By element, where its unknowns lie.
    """

    def __init__(
        self,
        terms: Mapping[int, Terms],
        groups: Mapping[int, Sequence[Group]],
        numbering: Numbering,
        earlier: "Layout | None" = None,
    ) -> None:
        self.size = numbering.size
        if earlier is None or earlier.places.keys() != terms.keys():
            self._tree, known = dissect(groups), dict[Tree, Front]()
        else:
            self._tree, known = earlier._tree, earlier._fronts
        self.stacks: list[Stack] = []
        self._fronts: dict[Tree, Front] = {}
        for tree in bottom_up(self._tree):
            parts: list[Any] = list(known[tree].parts) if tree in known else []
            if isinstance(tree, frozenset):
                own = {d: terms[d] for d in sorted(tree)}
                if not (parts and all(map(is_, own.values(), parts[0].terms.values()))):
                    parts = [Stack(own, groups, numbering.sizes)]
                self.stacks += parts
            else:
                parts = [self._fronts[half] for half in tree]
            same = tree in known and all(map(is_, parts, known[tree].parts))
            self._fronts[tree] = known[tree] if same else Front(parts)
        self.fronts = [
            (front, front.inner.within(numbering.starts), front.outer.within(numbering.starts))
            for front in self._fronts.values()
        ]
        self.padded = [stack.places(numbering) for stack in self.stacks]
        self.shared = [p[:, : s.shared] for s, p in zip(self.stacks, self.padded, strict=True)]
        self.private = [p[:, s.shared : -1] for s, p in zip(self.stacks, self.padded, strict=True)]
        self.places: dict[int, Array] = {
            label: row[slot]
            for stack, padded in zip(self.stacks, self.padded, strict=True)
            for label, row, slot in zip(stack.terms, padded, stack.slots, strict=True)
        }
        self.scatter = _scatter(self.padded, self.size + 2)
        self.scatter_shared = _scatter(self.shared, self.size + 2)


class ElementSum:
    """One combination of the terms. Vectors are columns of length `size`."""

    def __init__(self, layout: Layout, weights: Weights) -> None:
        self._layout = layout
        self._values = [stack.combined(weights) for stack in layout.stacks]
        self.shape = layout.size, layout.size

    def __matmul__(self, vectors: Array) -> Array:
        """The product with vectors whose constant is 0."""
        return self.apply(vectors, 0.0)

    def apply(self, vectors: Array, constant: float) -> Array:
        """The product with vectors that have the given constant."""
        layout, whole = self._layout, _extended(vectors, constant)
        parts = [times(v, whole.take(at, 0)) for at, v in self._with_places()]
        return times(layout.scatter, _flat(parts))[: layout.size]

    def energies(self, vector: Array) -> Array:
        """Each element's quadratic form at a vector whose constant is 1, in `places`' order."""
        whole = _extended(vector[:, None], 1.0)
        parts = [(whole[at].conj() * times(v, whole[at])).real for at, v in self._with_places()]
        return np.concatenate([part.sum(axis=(1, 2)) for part in parts])

    def diagonal(self) -> Array:
        """The diagonal."""
        parts = [values.diagonal(0, 1, 2)[:, :, None] for values in self._values]
        return (self._layout.scatter @ _flat(parts))[: self._layout.size, 0]

    def tocsr(self) -> Any:
        """The assembled matrix."""
        size, triplets = self._layout.size, []
        for at, values in self._with_places():
            rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None, :])
            keep = (rows < size) & (columns < size)
            triplets.append((values[keep], rows[keep], columns[keep]))
        data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape=(size, size))

    def factorized(self) -> Solve:
        """The solve. Without pivoting between elements or fronts, it may need refinement.

        Raises:
            numpy.linalg.LinAlgError: If the matrix, or a part that is eliminated, is singular.
        """
        layout = self._layout
        stacks = [s.condensed(v) for s, v in zip(layout.stacks, self._values, strict=True)]
        schurs: dict[Any, Array] = {s: c.schur for s, c in zip(layout.stacks, stacks, strict=True)}
        steps = []
        for front, inner, outer in layout.fronts:
            factors = front.factors([schurs[part] for part in front.parts])
            schurs[front] = factors.schur
            if len(inner):
                steps.append((factors, inner, outer))
        dtype = np.result_type(*{values.dtype for values in self._values})

        def solve(rhs: Array) -> Array:
            whole = _extended(rhs.astype(np.result_type(rhs, dtype)), 0.0)
            own = [
                times(stack.inverse, whole.take(at, 0))
                for stack, at in zip(stacks, layout.private, strict=True)
            ]
            moved = [times(stack.lower, part) for stack, part in zip(stacks, own, strict=True)]
            whole -= times(layout.scatter_shared, _flat(moved))
            substitute(steps, whole)
            for k, stack in enumerate(stacks):
                shared = whole.take(layout.shared[k], 0)
                whole[layout.private[k]] = own[k] - times(stack.upper, shared)
            if not np.isfinite(whole).all():
                raise np.linalg.LinAlgError("the matrix is singular")
            return whole[: layout.size]

        return solve

    def _with_places(self) -> Any:
        return zip(self._layout.padded, self._values, strict=True)


def _any(matrices: Sequence[Array | None]) -> bool:
    return any(matrix is not None for matrix in matrices)


def _scatter(places: list[Array], size: int) -> Any:
    rows = np.concatenate([each.ravel() for each in places])
    columns = np.arange(len(rows) + 1)
    return scipy.sparse.csc_array((np.ones(len(rows)), rows, columns), (size, len(rows)))


def _extended(vectors: Array, constant: float) -> Array:
    whole = np.empty((len(vectors) + 2, vectors.shape[1]), vectors.dtype)
    whole[:-2], whole[-2], whole[-1] = vectors, constant, 0.0
    return whole


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([part.reshape(-1, part.shape[2]) for part in parts])
